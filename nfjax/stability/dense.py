"""The conventional method: all eigenvalues of the discretised field, as an independent check.

It differentiates the simulation's own vector field, and for an orbit Diffrax's steps on it. In
a frame that moves, the field gains the term velocity · ∇, by FFT.
"""

import math
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._compile import lean_jit
from .._errors import SizeLimitError
from .._records import cached
from ..coupling.modes import mode_angles, quarter_wave
from ..coupling.shifts import Multiplier, fading
from ..interface.field import AbstractField
from ..interface.layout import drift_of, grid_transform
from ..interface.links import time_constants
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from ..simulation.vector_field import Field
from .conditioning import eigenpairs
from .flow_solver import FlowSolver
from .problem import MAX_MATRIX, AbstractSolver
from .roots import PHASES, TIED, TINY, Logs, Roots, SearchRegion, deepest_leading, time_unit

# The steps in the time constant of the fastest filter.
_STEPS_A_FILTER = 5
# The steps in the time in which a frame moves by one cell.
_STEPS_A_CELL = 6

# [Re z, Im z, the filters].
State = Float[Array, " states"]


class _Linearised(NamedTuple):
    # The monodromy, or a steady state's Jacobian.
    matrix: Float[Array | np.ndarray, "states states"]
    to_drive: Float[Array | np.ndarray, "phases drives modes states"]
    # ∫ μ dt, or a steady state's μ.
    uncoupled: Complex[Array | np.ndarray, "populations points"]


@lean_jit
def _linearise(
    model: AbstractField, points: int, start: np.ndarray, period: np.ndarray, substeps: int
) -> _Linearised:
    """The linearisation, with `substeps` steps between phases. A steady state has none."""
    field = Field.of(Sites.grid(model, points), grid_transform(model, points), {})
    shape = (model.n_populations, field.sites.count)
    count = math.prod(shape)
    drift = drift_of(model)
    modes = model.domain.size(field.transform.modes)

    def unpack(y: State) -> tuple[Array, Array]:
        real, imag, stages = jnp.split(y, [count, 2 * count])
        return jax.lax.complex(real, imag).reshape(shape), stages.reshape(-1, modes)

    def velocity(t: Scalar, y: State) -> State:
        z, stages = unpack(y)
        rates = field.rates(t, z, stages, None)
        of_z = rates.z
        of_stages = rates.stages
        if drift is not None:
            factors = Multiplier.advection(drift, shape[1]).factors + fading(drift, shape[1])
            of_z -= Multiplier(factors, dim=len(drift))(z)
            of_stages += mode_angles(field.transform.modes, drift) * quarter_wave(stages.T).T
        return jnp.concatenate([of_z.real.ravel(), of_z.imag.ravel(), of_stages.ravel()])

    def drive(t: Scalar, y: State) -> Float[Array, "drives modes"]:
        return field.rates(t, *unpack(y), None).drive

    def mu(t: Scalar, y: State) -> Complex[Array, "populations points"]:
        on_grid = field.transform.to_grid(drive(t, y))
        return field.sites.coefficients(on_grid, t).slope(unpack(y)[0])

    def at_rest(y: State) -> tuple[tuple[State, Array], Array]:
        t = jnp.zeros(())
        return (velocity(t, y), drive(t, y)[None]), mu(t, y)

    def over_period(y: State) -> tuple[tuple[State, Array], Array]:
        h = period / (len(PHASES) * substeps)

        def step(y: State, t: Scalar) -> tuple[State, Array]:
            # A fixed interval of rescaled time keeps Diffrax's run-time checks out of the program.
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(lambda s, y, _: h * velocity(t + h * s, y)),
                diffrax.Tsit5(),
                t0=0.0,
                t1=1.0,
                dt0=1.0,
                y0=y,
                max_steps=1,
                adjoint=diffrax.ForwardMode(),
                throw=False,
            )
            return solution.ys[0], mu(t, y) * h  # pyright: ignore[reportOptionalSubscript]

        def to_next_phase(y: State, t: Scalar) -> tuple[State, tuple[Array, Array]]:
            end, growth = jax.lax.scan(step, y, t + h * jnp.arange(substeps))
            return end, (drive(t, y), growth.sum(axis=0))

        end, (drives, growth) = jax.lax.scan(to_next_phase, y, jnp.asarray(period * PHASES))
        return (end, drives), growth.sum(axis=0)

    function = over_period if substeps else at_rest
    (matrix, to_drive), uncoupled = jax.jacfwd(function, has_aux=True)(jnp.asarray(start))
    return _Linearised(matrix=matrix, to_drive=to_drive, uncoupled=uncoupled)


class DenseSolver(AbstractSolver):
    """In its result, the essential spectrum is every eigenvalue inside the circle."""

    def applies(self) -> bool:
        # The user has asked for it, so a problem that does not suit it gets an error.
        return True

    @cached
    def _linearised(self) -> _Linearised:
        problem = self.problem
        solution = problem.solution
        if any(link.lag or link.spread for link in problem.links):
            raise ValueError('The dense method cannot handle a delay. Use method="structured".')
        if problem.states > MAX_MATRIX:
            raise SizeLimitError(
                f"The dense method would need a matrix of size {problem.states}, beyond the limit "
                f'of {MAX_MATRIX}. Use method="structured", or a solution on fewer points.'
            )
        state = solution.field_state(problem.model, solution.points)
        start = np.concatenate([np.real(state.z), np.imag(state.z), state.filters], axis=None)
        period = float(solution.period)
        substeps = 0
        if problem.periodic:
            fastest = min(time_constants(problem.links), default=np.inf)
            steps = max(solution.resolution.steps, _STEPS_A_FILTER * period / fastest)
            drift = drift_of(problem.model)
            if drift is not None:
                cells = period * solution.points * float(abs(drift).sum())
                steps = max(steps, _STEPS_A_CELL * cells)
            substeps = math.ceil(steps / len(PHASES))
        found = _linearise(problem.model, solution.points, start, np.array(period), substeps)
        return jax.device_get(found)

    def roots(self, region: SearchRegion) -> Roots:
        matrix, to_drive, uncoupled = map(np.asarray, self._linearised)
        periodic = self.problem.periodic
        floor = np.real(uncoupled).max()
        if self.problem.solution.moves:
            floor = FlowSolver(self.problem).essential_growth() * float(
                self.problem.solution.period
            )
        if periodic:
            unit = float(self.problem.solution.period)
            edge = float(np.log(region.radius(np.exp(floor))))
        else:
            unit = time_unit(uncoupled)
            edge = unit * region.edge(floor, deepest=deepest_leading(uncoupled))

        def to_logs(values: np.ndarray) -> Logs:
            return np.log(values + TINY) if periodic else unit * values

        every, pairs = eigenpairs(matrix, lambda values: np.real(to_logs(values)) > edge)
        inside = to_logs(every)[np.real(to_logs(every)) <= edge]
        scale = 1 / np.maximum(abs(pairs.values), 1) if periodic else unit
        return Roots(
            logs=to_logs(pairs.values),
            drives=np.einsum("kdsn,nr->rdsk", to_drive, pairs.vectors),
            states=pairs.vectors[: 2 * uncoupled.size].T.reshape(-1, 2, *uncoupled.shape),
            conditions=pairs.conditions,
            rounding=pairs.rounding * scale,
            time_errors=np.zeros(len(pairs.values)),
            essential=inside,
            edge=edge,
            unit=unit,
            inner=inside,
            depth=-np.inf,
        )

    def listed(self, roots: Roots, region: SearchRegion) -> Roots:
        shown = super().listed(roots, region)
        edge = shown.edge + TIED if region.leading else shown.edge
        hidden = roots.logs[np.real(roots.logs) <= edge]
        return shown._replace(essential=np.append(hidden, roots.inner))
