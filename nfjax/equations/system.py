"""The self-consistency equation for the drive, with its phase conditions.

The last unknown is a parameter p that moves the model along a line. Continuation leaves it free.
`solve` uses it too, to go from the guess's model to the new one: the residual is far more nonlinear
off a branch than along it, so the first step follows the tangent.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._compile import lean_jit
from .._tracing import namespace
from ..coupling.synapses import nearest_delays
from ..interface.field import AbstractField, forcing_period
from ..interface.frame import in_frame, rotates
from ..interface.scales import rotation_unit
from ..parameters.parts import Scalar
from .critical import Characteristic, Critical, Loop, Nulls
from .grid import Grid
from .line import Line, towards
from .linear import Vector
from .local import Series, drive_scale, harmonics_of
from .loop import Moments, output_moments
from .symmetry import PhaseConditions, Symmetries, find_symmetries, phase_conditions
from .unknowns import Unknowns, pack, places, unpack


class System(eqx.Module):
    """The equations near a given guess. Their unknowns hold the drive divided by `scale`."""

    line: Line
    grid: Grid
    scale: Scalar
    # The same for the rotation.
    rate: Scalar
    phases: PhaseConditions
    # For a forced orbit, the number of forcing periods in its own.
    cycles: Scalar
    # The last equation is normal · y = level.
    normal: Vector
    level: Scalar
    shape: tuple[int, ...] = eqx.field(static=True)
    turning: Float[Array | np.ndarray, "drives drives"]
    guess: Vector
    critical: Critical | None

    @property
    def translations(self) -> int:
        return len(self.phases.in_space)

    def unpack(self, y: Vector) -> Unknowns[Array]:
        return unpack(y, self.translations)

    def rotation(self, unknowns: Unknowns[Array]) -> Scalar | None:
        return self.rate * unknowns.rotation if rotates(self.line.base) else None

    def state(self, unknowns: Unknowns[Array]) -> tuple[AbstractField, Series, Scalar]:
        """The model in its frame, the drive and the period that the unknowns stand for."""
        model = in_frame(self.line.at(unknowns.parameter, unknowns.second), self.rotation(unknowns))
        forced = forcing_period(model)
        period = jnp.exp(unknowns.log_period) if forced is None else self.cycles * forced
        return model, self.scale * unknowns.drive.reshape(self.shape), period

    def characteristic(self, unknowns: Unknowns[Array]) -> Characteristic:
        """The operator that is to be singular."""
        assert self.critical is not None
        model, series, period = self.state(unknowns)
        rate = jnp.divide(self.critical.frequency_unit, period)
        loop = Loop(model, self.grid, series, period, 1j * rate * unknowns.frequency)
        phases = self.phases if self.critical.deflated else None
        return Characteristic(loop, phases, self.turning, rate)

    def hold(self) -> Float[Array, "2 m size"] | None:
        """Where branches cross, V and W. The drive's equations gain Wᵀ V (drive − guess)."""
        critical = self.critical
        return None if critical is None else jnp.real(critical.borders) * critical.crossed

    def held(self, drive: Float[Array, " size"]) -> Float[Array, " size"] | float:
        hold = self.hold()
        return 0.0 if hold is None else hold[0] @ (drive - self.unpack(self.guess).drive) @ hold[1]

    def close(self, unknowns: Unknowns[Array], outputs: Array) -> Vector:
        """The residual, given the outputs that the points produce, but for a bifurcation's rows."""
        model, _, period = self.state(unknowns)
        drive, phases = unknowns.drive, self.phases
        caused = self.grid.coupling(model).periodic(outputs, period).ravel() / self.scale
        # A guess is orthogonal to its own derivative, so the phase conditions have no constant.
        # An unknown that has no condition is held at zero.
        return Unknowns(
            drive=drive - caused + unknowns.unfoldings @ phases.in_space + self.held(drive),
            log_period=jnp.where(phases.time_active, phases.in_time @ drive, unknowns.log_period),
            rotation=jnp.where(phases.phase_active, phases.in_phase @ drive, unknowns.rotation),
            frequency=unknowns.frequency - self.unpack(self.guess).frequency,
            second=unknowns.second,
            unfoldings=jnp.where(phases.space_active, phases.in_space @ drive, unknowns.unfoldings),
            parameter=self.normal @ unknowns.pack() - self.level,
        ).pack()

    def finish(self, unknowns: Unknowns[Array], outputs: Array) -> tuple[Vector, Nulls | None]:
        """The whole residual, and at a bifurcation the null vectors that gave its condition."""
        residual = self.close(unknowns, outputs)
        if self.critical is None:
            return residual, None
        nulls, parts = (
            self.characteristic(unknowns).nulls(self.critical.borders),
            self.unpack(residual),
        )
        frequency = jnp.where(self.critical.free, nulls.g.imag, parts.frequency)
        return parts._replace(second=nulls.g.real, frequency=frequency).pack(), nulls

    def residual(self, y: Vector) -> tuple[Vector, Moments]:
        unknowns = self.unpack(y)
        model, series, period = self.state(unknowns)
        sums = output_moments(model, self.grid, series, period, harmonics_of(series))
        return self.finish(unknowns, sums.outputs)[0], sums

    def unit(self, name: str) -> Vector:
        """The vector that picks the unknown "log_period" or "parameter", or its equation."""
        index = getattr(places(math.prod(self.shape), self.translations), name)
        return jnp.zeros_like(self.normal).at[index].set(1.0)


class Problem(NamedTuple):
    """A guess, and what picks one solution from the curve of solutions near it."""

    line: Line
    symmetries: Symmetries
    y: Vector
    normal: Vector
    level: Scalar
    scale: Scalar
    rate: Scalar
    cycles: Scalar
    max_jacobians: Int[Array, ""]
    # Newton's method stops when its next step would be shorter than this.
    step_tol: Scalar
    critical: Critical | None = None

    def system(self, grid: Grid) -> System:
        drive = unpack(self.y, len(self.symmetries.in_space)).drive
        series = drive.reshape(grid.layout.drives, grid.layout.size, -1)
        phases = phase_conditions(series, grid.layout.modes, self.symmetries, 1.0)
        plane = self.normal, self.level
        rest = series.shape, self.symmetries.turning, self.y, self.critical
        return System(self.line, grid, self.scale, self.rate, phases, self.cycles, *plane, *rest)

    def unknowns(
        self, series: Series, period: Scalar, rotation: Scalar | None, p: ArrayLike
    ) -> Vector:
        """The vector that stands for these."""
        xp = namespace(self, series, period, rotation, p)
        log_period = xp.where(self.symmetries.in_time, xp.log(period), 0.0)
        speed = 0.0 if rotation is None else xp.divide(rotation, xp.asarray(self.rate))
        drive = xp.asarray(series) / xp.asarray(self.scale)
        return pack(drive, log_period, p, np.zeros(len(self.symmetries.in_space)), speed)

    def at(self, model: AbstractField) -> "Problem":
        """The same for one model, which only the parameter of a bifurcation moves."""
        return self._replace(
            line=Line(model, None if self.critical is None else self.line.direction)
        )


# The effort of `solve`: Jacobians enough for a guess that is far off, and steps down to rounding.
MAX_JACOBIANS, STEP_TOL = 25, 1e-10


@lean_jit
def pose(
    model: AbstractField,
    origin: AbstractField,
    series: Series,
    period: Scalar,
    rotation: Scalar | None,
    cycles: Scalar,
) -> Problem:
    """The problem of solving `model`, from a solution of `origin`, which has the same structure."""
    periodic = bool(harmonics_of(series))
    # A frame does feel a whole period of delay.
    if periodic and rotation is None:
        origin = nearest_delays(origin, model, period)
    direction, distance = towards(model, origin)
    symmetries, scale = find_symmetries(model, periodic), drive_scale(series)
    # The plane p = 0, which is `model` itself.
    normal = pack(jnp.zeros(series.size), 0.0, 1.0, np.zeros(len(symmetries.in_space)))
    effort = jnp.array(MAX_JACOBIANS, int), jnp.array(STEP_TOL, float)
    units = jnp.asarray(scale), jnp.asarray(rotation_unit(model))
    problem = Problem(
        Line(model, direction), symmetries, normal, normal, jnp.zeros(()), *units, cycles, *effort
    )
    return problem._replace(y=problem.unknowns(series, period, rotation, -distance))
