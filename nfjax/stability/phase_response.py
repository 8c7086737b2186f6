"""The phase response curve, by the adjoint of the self-consistency equation.

A weak periodic input f added to z' changes the period by −∫ mean_x Re(conj(Z) f) dt. So the phase
response Z is the gradient of the period with respect to such an input, and one reverse pass gives
it at every point and time, with delays and filters included.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._display import Summarised
from .._tracing import require_values
from ..models.field import forcing_period
from ..models.sites import Sites
from ..riccati.magnus import periodic_nodes
from ..solutions.accuracy import fewest_steps
from ..solutions.grid import Grid
from ..solutions.local import Mesh, magnus_samples
from ..solutions.newton import Problem, walk
from ..solutions.solution import MAX_VALUES, Orbit, require_solution
from ..solutions.system import Line, couple, moments


class PhaseResponse(Summarised, eqx.Module):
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

    def _summary(self) -> tuple[str, dict[str, str]]:
        means = np.asarray(self.voltage).mean(axis=-1).T
        ranges = ", ".join(f"{row.min():.4g} to {row.max():.4g}" for row in means)
        return "PhaseResponse", {"shape": str(self.z.shape), "to a uniform kick in v": ranges}


@eqx.filter_jit
def _adjoint(problem: Problem, grid: Grid, ts: Float[Array, " times"]) -> Array:
    model = problem.line.base
    system = problem._replace(line=Line(model, None)).system(grid)
    _, series, period = system.unpack(problem.y)
    harmonics, mesh = series.shape[-1] // 2, Mesh.uniform(2 * grid.steps)
    # How the logarithm of the period answers a change in each of the drive's equations.
    row = jnp.linalg.solve(system.jacobian(problem.y)[1].T, jnp.eye(len(problem.y))[system.size])
    row = row[: system.size].reshape(series.shape) / system.scale

    def chunk(sites: Sites) -> Array:
        samples = magnus_samples(sites, series, period, mesh)

        def lengthening(kicks: list[Array]) -> Array:
            first, second = (
                (c0 + kick, c1, c2) for (c0, c1, c2), kick in zip(samples, kicks, strict=True)
            )
            z = periodic_nodes(first, second)
            outputs = moments(sites, jnp.ones(sites.count), z, harmonics, grid.points).outputs
            return period * jnp.vdot(row, couple(model, grid.modes, outputs, period))

        gradients = jax.grad(lengthening)([jnp.zeros_like(samples[0][0])] * 2)
        # Each Gauss node carries half of a step's kick. Their errors cancel in the Fourier series.
        waves = np.fft.fftfreq(2 * grid.steps, 1 / (2 * grid.steps))
        spectrum = sum(
            jnp.fft.fft(-gradient.conj(), axis=0)
            * np.exp(-2j * np.pi * waves * phases[0])[:, None, None]
            for gradient, phases in zip(gradients, mesh.phases, strict=True)
        )
        basis = jnp.exp(2j * np.pi * ts[:, None] / period * waves) * (abs(waves) < grid.steps / 2)
        return jnp.tensordot(basis, spectrum, 1) / len(waves)

    return Sites.grid(model, grid.modes, grid.points).map(chunk, grid.width)


def phase_response(orbit: Orbit, t: ArrayLike | None = None) -> PhaseResponse:
    """The infinitesimal phase response curve, resolved in space.

    Args:
        orbit: An orbit of a model without forcing. The result has the orbit's resolution, and is
            usually a digit or two less accurate than it.
        t: The times of the kicks. By default they are evenly spaced over one period.
    """
    require_solution(orbit, "phase_response")
    require_values("phase_response", orbit, "Call it on a solved orbit.")
    if not isinstance(orbit, Orbit) or forcing_period(orbit.model) is not None:
        raise ValueError(
            "Only an orbit of an unforced model has a phase to shift. Use forcing=None."
        )
    count = max(fewest_steps(orbit.harmonics), 128)
    given: Any = orbit.period * np.arange(count) / count if t is None else t
    ts = jnp.ravel(jnp.asarray(given, dtype=float))
    if len(ts) * orbit.steps > MAX_VALUES // 4:
        raise ValueError(
            f"{len(ts)} times are beyond the limit of {MAX_VALUES // 4 // orbit.steps}."
        )
    z = orbit.z(ts)
    problem = walk(orbit.model, orbit.model, orbit.coefficients, orbit.period, orbit._cycles)
    response = _adjoint(problem, orbit._grid(fixed=True), ts)
    # A kick δv moves z by i (1 + z)² δv/2.
    return PhaseResponse(ts, orbit.x, response, (response.conj() * 0.5j * (1 + z) ** 2).real)
