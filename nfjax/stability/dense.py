"""The conventional method: all eigenvalues of the discretised field, as a cross-check."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..models.field import AbstractField
from ..models.parameters import Scalar
from ..models.sites import Sites, layout
from ..simulation.stepper import field_rates
from ..solutions.solution import AbstractSolution
from .roots import PHASES, Reach, Roots, links_of

MAX_SIZE = 4200


@eqx.filter_jit
def _linearise(
    model: AbstractField, points: int, y0: Any, period: Any, substeps: int
) -> tuple[Array, Array, Array]:
    """The monodromy (with no substeps, the Jacobian), the drive's answer, and ∫ μ dt."""
    sizes = layout(model, points)
    sites = Sites.grid(model, sizes.modes, points)
    count = model.n_populations * sites.count

    def rates(t: Scalar, y: Array) -> tuple[Array, Array, Array]:
        real, imag, filters = jnp.split(y, [count, 2 * count])
        z = jax.lax.complex(real, imag).reshape(-1, sites.count)
        dz, changes, drive = field_rates(sites, sizes, t, z, filters.reshape(-1, sizes.size), None)
        slope = sites.coefficients(drive @ sites.basis, t).slope(z)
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
        (y, integral), drives = jax.lax.scan(stretch, (y, zero), period * PHASES)
        return (y, drives), integral

    (matrix, drives), essential = jax.jacfwd(over_period if substeps else at_rest, has_aux=True)(y0)
    return matrix, drives, essential


def dense_roots(solution: AbstractSolution, reach: Reach) -> Roots:
    """The essential part of the result holds every eigenvalue inside the circle."""
    model, (points, _, steps) = solution.model, solution._resolution
    links = links_of(model, points)
    if any(link.lag for link in links):
        raise ValueError('The dense method cannot handle a delay. Use method="structured".')
    stages = [tau for link in links for tau in link.stages]
    count = model.n_populations * points**model.domain.dim
    if (size := 2 * count + len(stages) * len(links[0].matrix)) > MAX_SIZE:
        raise ValueError(
            f"The dense method would need a matrix of size {size}, beyond the limit of {MAX_SIZE}. "
            'Use method="structured", or a solution on fewer points.'
        )
    state, period = solution._resume(model, points), float(solution._period)
    y = np.concatenate([np.real(state.z).ravel(), np.imag(state.z).ravel(), state.filters.ravel()])
    needed = max(2 * steps, 8 * period / min(stages, default=np.inf))
    substeps = math.ceil(needed / len(PHASES)) if steps else 0
    matrix, drives, local = map(
        np.asarray, _linearise(model, points, y, np.array(period), substeps)
    )
    values, vectors = np.linalg.eig(matrix)
    if steps:
        logs = np.log(values.astype(complex) + 1e-300)
        radius = reach.radius(np.exp(np.real(local).max()))
    else:
        logs, radius = values.astype(complex), np.exp(reach.edge(np.real(local).max()))
    outside = np.real(logs) > np.log(radius)
    vectors = vectors[:, outside].astype(complex)
    return Roots(
        logs[outside],
        np.einsum("kdsn,nr->rdsk", drives, vectors),
        vectors[: 2 * count].T.reshape(-1, 2, *local.shape),
        logs[~outside],
        float(radius),
    )
