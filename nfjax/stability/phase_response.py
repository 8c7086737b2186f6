"""The phase response curve, by the adjoint of the self-consistency equation.

A weak periodic input f added to z' changes the period by −∫ mean_x Re(conj(Z) f) dt. So the phase
response Z is the gradient of the period with respect to such an input, and one reverse pass gives
it at every point and time, with delays and filters included.
"""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._arguments import UserArray, real_array
from .._blocks import WORK, in_blocks
from .._compile import lean_jit
from .._display import Summarised
from .._errors import ConvergenceError
from .._fourier import sample
from .._tables import Labelled, WithAxes, of_field
from .._tracing import require_values
from ..equations.grid import Grid
from ..equations.jacobian import linearise
from ..equations.ladder import fewest_steps
from ..equations.linear import Vector
from ..equations.local import Mesh, Series, harmonics_of, magnus_samples, signals_at
from ..equations.loop import output_moments
from ..equations.system import Problem, System
from ..interface.field import forcing_period
from ..interface.sites import Sites, map_sites
from ..riccati.magnus import periodic_nodes
from ..solutions.results import Orbit, read_solution

# By default there are at least this many kicks in a period, enough for a smooth plot.
_FEWEST_KICKS = 128


class PhaseResponse(Summarised, WithAxes, eqx.Module):
    """The result of `phase_response`: how far small kicks advance the rhythm, in units of time.

    Attributes:
        ts: The times of the kicks.
        x: The positions of the grid points.
        z: A kick δz at time `ts[k]` advances it by the sum over populations of the mean over points
            of Re(conj(z[k]) δz). The shape is (times, populations, points).
        voltage: The same for a kick δv to the mean voltage, which is what a brief current gives:
            the advance is the sum over populations of the mean over points of `voltage[k] * δv`.
    """

    ts: Float[Array, " times"]
    x: Float[Array, "..."]
    z: Complex[Array, "times populations points"]
    voltage: Float[Array, "times populations points"]

    __repr__ = Summarised.__repr__

    def _labelled(self) -> Labelled:
        return of_field(self.ts, self.x, {"z": self.z, "voltage": self.voltage})

    def _summary(self) -> tuple[str, dict[str, str]]:
        means = np.asarray(self.voltage).mean(axis=-1).T
        ranges = ", ".join(f"{row.min():.4g} to {row.max():.4g}" for row in means)
        return "PhaseResponse", {"shape": str(self.z.shape), "to a uniform kick in v": ranges}


def _output_weights(system: System, y: Vector, grid: Grid) -> Series:
    """How the logarithm of the period answers a change in each coefficient of the outputs."""
    model, series, period = system.state(system.unpack(y))
    _, inverse = linearise(system, y)
    by_equation = system.unpack(inverse.solve_transposed(system.unit("log_period")))
    by_drive = by_equation.drive.reshape(series.shape) / system.scale
    harmonics = harmonics_of(series)
    outputs = jax.eval_shape(lambda: output_moments(model, grid, series, period, harmonics)).outputs
    coupling = grid.coupling(model)
    _, transposed = jax.vjp(lambda x: coupling.periodic(x, period), jnp.zeros(outputs.shape))
    return transposed(by_drive)[0]


@lean_jit
def _adjoint(
    problem: Problem, grid: Grid, ts: Float[Array, " times"]
) -> Complex[Array, "times populations points"]:
    """Z at the times `ts`, from the period's gradient in kicks at the nodes of each time step."""
    system = problem.at(problem.line.base).system(grid)
    model, series, period = system.state(system.unpack(problem.y))
    steps = 2 * grid.steps
    mesh = Mesh.uniform(steps)
    harmonics = np.fft.fftfreq(steps, 1 / steps)
    resolved = abs(harmonics) < grid.steps / 2

    def chunk(sites: Sites, rows: Series) -> Array:
        drive, output_weights = jnp.split(rows, [len(series)])
        samples = magnus_samples(sites, drive, period, mesh)
        weights = sites.spread(sample(output_weights, steps))

        def lengthening(kicks: list[Array]) -> Array:
            kicked = [
                (c0 + kick, c1, c2) for (c0, c1, c2), kick in zip(samples, kicks, strict=True)
            ]
            sent = signals_at(sites, drive, period, periodic_nodes(*kicked))
            return period * jnp.vdot(weights, sent) / len(sent)

        no_kick = jnp.zeros_like(samples[0][0])
        gradients = jax.grad(lengthening)([no_kick, no_kick])
        # Each Gauss node carries half of a step's kick. Their errors cancel in the Fourier series.
        spectrum = jnp.zeros(())
        for gradient, phases in zip(gradients, mesh.phases, strict=True):
            delay = np.exp(-2j * np.pi * harmonics * phases[0])
            spectrum += jnp.fft.fft(-gradient.conj(), axis=0) * delay[:, None, None]

        def at(times: Array) -> Array:
            basis = jnp.exp(2j * np.pi * times[:, None] / period * harmonics[resolved])
            return jnp.tensordot(basis, spectrum[resolved], 1) / steps

        return in_blocks(at, ts, WORK // max(grid.steps, spectrum[0].size))

    rows = jnp.concatenate([series, _output_weights(system, problem.y, grid)])
    return map_sites(chunk, model, grid.layout.modes, rows, cast(int, grid.points), grid.width)


def phase_response(orbit: Orbit, t: UserArray | None = None) -> PhaseResponse:
    """The infinitesimal phase response curve, resolved in space.

    Args:
        orbit: An orbit of a model without forcing. The result has the orbit's resolution, and is
            usually a digit or two less accurate than it.
        t: The times of the kicks. By default they are evenly spaced over one period.
    """
    solution = read_solution(orbit, "phase_response")
    require_values("phase_response", orbit, "Call it on a solved orbit.")
    if not isinstance(orbit, Orbit):
        raise ValueError(
            "phase_response needs an orbit of an unforced model, and a steady state has no phase "
            "to shift. Find one with `find_orbit`."
        )
    if forcing_period(orbit.model) is not None:
        raise ValueError(
            "Only an orbit of an unforced model has a phase to shift. Use forcing=None."
        )
    if not solution.is_still():
        raise ValueError(
            "phase_response needs an orbit at rest, and this one drifts. Compare two runs of "
            "`simulate`, one with a `Pulse`."
        )
    solution = solution.at_rest()
    count = max(fewest_steps(orbit.harmonics), _FEWEST_KICKS)
    given = orbit.period * np.arange(count) / count if t is None else t
    ts = jnp.ravel(real_array("t", given))
    z = orbit.z(ts)
    response = _adjoint(solution.problem(), solution.grid(fixed=True), ts)
    if not jnp.isfinite(response).all():
        raise ConvergenceError(
            "The phase response was not found: the Jacobian is singular or its linear solve has "
            "stalled. The orbit may be at a bifurcation: move the parameters slightly."
        )
    # A kick δv moves z by i (1 + z)² δv/2.
    to_voltage = (response.conj() * 0.5j * (1 + z) ** 2).real
    return PhaseResponse(ts=ts, x=orbit.x, z=response, voltage=to_voltage)
