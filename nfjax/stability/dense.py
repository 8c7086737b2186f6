"""The conventional method: all eigenvalues of the discretised field, as a cross-check."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile import lean_jit
from .._errors import SizeLimitError
from ..interface.field import AbstractField
from ..interface.layout import grid_transform, layout
from ..interface.links import links_of
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from ..simulation.vector_field import Field
from ..solutions.solution import Solution
from .conditioning import eigenpairs
from .roots import PHASES, TIED, Roots, SearchRegion
from .state_matrix import MAX_SIZE
from .stationary import time_unit


@lean_jit
def _linearise(
    model: AbstractField, points: int, y0: np.ndarray, period: np.ndarray, substeps: int
) -> tuple[Array, Array, Array]:
    """The monodromy (with no substeps, the Jacobian), the drive's answer, and ∫ μ dt."""
    sizes = layout(model, points)
    sites, transform = Sites.grid(model, points), grid_transform(model, points)
    count = model.n_populations * sites.count

    def rates(t: Scalar, y: Array) -> tuple[Array, Array, Array]:
        real, imag, filters = jnp.split(y, [count, 2 * count])
        z = jax.lax.complex(real, imag).reshape(-1, sites.count)
        dz, changes, drive = Field.of(sites, transform, {}).rates(
            t, z, filters.reshape(-1, sizes.size), None
        )
        slope = sites.coefficients(transform.to_grid(drive), t).slope(z)
        return jnp.concatenate([dz.real.ravel(), dz.imag.ravel(), changes.ravel()]), drive, slope

    def at_rest(y: Array) -> tuple[tuple[Array, Array], Array]:
        change, drive, slope = rates(jnp.zeros(()), y)
        return (change, drive[None]), slope

    def over_period(y: Array) -> tuple[tuple[Array, Array], Array]:
        h = period / (len(PHASES) * substeps)

        def runge_kutta(carry: tuple[Array, Array], t: Scalar) -> tuple[tuple[Array, Array], None]:
            y, integral = carry
            k1, _, slope = rates(t, y)
            k2 = rates(t + h / 2, y + h / 2 * k1)[0]
            k3 = rates(t + h / 2, y + h / 2 * k2)[0]
            k4 = rates(t + h, y + h * k3)[0]
            return (y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), integral + h * slope), None

        def stretch(carry: tuple[Array, Array], t: Scalar) -> tuple[tuple[Array, Array], Array]:
            ts = t + h * jnp.arange(substeps)
            return jax.lax.scan(runge_kutta, carry, ts)[0], rates(t, carry[0])[1]

        zero = jnp.zeros((model.n_populations, sites.count), complex)
        (y, integral), drives = jax.lax.scan(stretch, (y, zero), jnp.asarray(period * PHASES))
        return (y, drives), integral

    (matrix, drives), essential = jax.jacfwd(over_period if substeps else at_rest, has_aux=True)(
        jnp.asarray(y0)
    )
    return matrix, drives, essential


def dense_roots(solution: Solution, region: SearchRegion) -> Roots:
    """The essential part of the result holds every eigenvalue inside the circle."""
    solution = solution.framed()
    model, (points, _, steps) = solution.model, solution.resolution
    links = links_of(model)
    if any(link.lag or link.spread for link in links):
        raise ValueError('The dense method cannot handle a delay. Use method="structured".')
    stages = [tau for link in links for tau in link.stages]
    count = model.n_populations * points**model.domain.dim
    if (size := 2 * count + len(stages) * layout(model, points).size) > MAX_SIZE:
        raise SizeLimitError(
            f"The dense method would need a matrix of size {size}, beyond the limit of {MAX_SIZE}. "
            'Use method="structured", or a solution on fewer points.'
        )
    state, period = solution.field_state(model, points), float(solution.period)
    y = np.concatenate([np.real(state.z).ravel(), np.imag(state.z).ravel(), state.filters.ravel()])
    needed = max(2 * steps, 8 * period / min(stages, default=np.inf))
    substeps = math.ceil(needed / len(PHASES)) if solution.periodic else 0
    matrix, drives, local = map(
        np.asarray, _linearise(model, points, y, np.array(period), substeps)
    )
    if solution.periodic:
        unit = period
        edge = float(np.log(region.radius(np.exp(np.real(local).max()))))
    else:
        unit = time_unit(local)
        edge = unit * region.edge(np.real(local).max(), deepest=-2 * abs(local).max())

    def to_logs(values: np.ndarray) -> np.ndarray:
        return np.log(values + 1e-300) if solution.periodic else unit * values

    every, found = eigenpairs(matrix, lambda values: np.real(to_logs(values)) > edge)
    inside = to_logs(every)[np.real(to_logs(every)) <= edge]
    scale = 1 / np.maximum(abs(found.values), 1) if solution.periodic else unit
    roots = Roots(
        logs=to_logs(found.values),
        drives=np.einsum("kdsn,nr->rdsk", drives, found.vectors),
        states=found.vectors[: 2 * count].T.reshape(-1, 2, *local.shape),
        conditions=found.conditions,
        rounding=found.rounding * scale,
        time_errors=np.zeros(len(found.values)),
        essential=inside,
        edge=edge,
        unit=unit,
        inner=inside,
        depth=-np.inf,
    ).without_idle_filters(links, solution.periodic)
    shown = roots.leading() if region.leading else roots
    hidden = roots.logs[np.real(roots.logs) <= shown.edge + TIED * region.leading]
    return shown._replace(essential=np.append(hidden, roots.inner))
