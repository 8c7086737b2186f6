"""The multipliers of a neural mass's sharp rhythm, from its propagators over parts of the period.

Beside a canard, perturbations grow and shrink by many orders within a period. The product of the
propagators would lose the small multipliers, and magnify the error of the trivial one. So the
direction of the flow is taken out of each propagator, and the product is never formed: the cyclic
matrix of S propagators has the S-th roots of the multipliers as its eigenvalues.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Float

from .._compile import lean_jit
from .._errors import SizeLimitError
from .._fourier import derivative, sample
from ..equations.flow import Flow, LocalSystem
from ..equations.local import harmonics_of, local_nodes
from ..equations.shooting import cyclic, in_segments, propagators, step_matrices
from ..interface.field import forcing_period
from ..interface.links import links_of
from ..interface.sites import Sites
from ..solutions.solution import Solution
from .conditioning import eigenpairs
from .leading import MAX_FLOW_STEPS
from .roots import DEEPEST, PHASES, Roots, SearchRegion, logs_of, nearest_inside
from .triangular import Part, strongly_connected

# The propagators are joined into this many.
_GROUPS = 16

Propagators = Float[np.ndarray, "segments n n"]
Directions = Float[np.ndarray, "segments n"]


@lean_jit
def _segments(orbit: Solution, nodes: int) -> tuple[Array, Array, Array, Array, Array]:
    """Propagators with single and double steps; the flow and δdrive at their starts; ∫ μ dt."""
    model, series, period = orbit.model, orbit.series * math.sqrt(orbit.points), orbit.period
    sites, every = Sites.grid(model, orbit.points), nodes // len(PHASES)
    z = local_nodes(sites, series, period, nodes)
    tables = LocalSystem.of(sites, series, period, z)
    flow = Flow.of(model, orbit.grid(fixed=True), jax.tree.map(lambda table: table[None], tables))
    both, _, to_drive = flow.matrices()

    def by(stride: int) -> Array:
        steps = step_matrices(both[..., ::stride], 2 * stride * period / nodes)
        return jnp.moveaxis(propagators(in_segments(steps, len(PHASES))), -1, 0)

    ts = period * np.arange(nodes) / nodes
    velocity = jax.vmap(sites.coefficients)(sample(series, nodes), ts).velocity(z)
    sent = jnp.sum(tables.output_gains * velocity[:, None], axis=2).real
    if tables.feedthrough is not None:
        rates = derivative(series, np.arange(1, harmonics_of(series) + 1)) * 2 * np.pi / period
        sent += jnp.sum(tables.feedthrough * sample(rates, nodes)[:, None], axis=2)
    sent = jnp.fft.rfft(sent, axis=0)
    s, rows = 2j * np.pi * np.arange(len(sent))[:, None] / period, [velocity.real, velocity.imag]
    for link in orbit.grid().coupling(model).paths:
        signal = sent[:, link.source]
        for tau in link.stages:
            rows.append(jnp.fft.irfft(signal := signal / (1 + s * tau), axis=0)[:, None])
    direction = jnp.concatenate(rows, axis=1)[::every].reshape(len(PHASES), -1)
    drive = jnp.moveaxis(to_drive[:, : len(both), ::every], -1, 0)
    return by(1), by(2), direction, drive, period * tables.mu.mean(axis=0)


class _Product(NamedTuple):
    """The eigenvalues of a product of propagators, by their logarithms."""

    logs: Complex[np.ndarray, " n"]
    # At each segment's start.
    vectors: Complex[np.ndarray, "n segments n"]
    conditions: Float[np.ndarray, " n"]
    # Of the logarithms.
    rounding: Float[np.ndarray, " n"]


def _eigen(segments: Propagators) -> _Product:
    n, length = segments.shape[1], len(segments) // _GROUPS
    partial = [np.broadcast_to(np.eye(n), (_GROUPS, n, n))]
    for factor in segments.reshape(_GROUPS, length, n, n).swapaxes(0, 1):
        partial.append(factor @ partial[-1])

    def one_of_each(roots: np.ndarray) -> np.ndarray:
        # A negative multiplier has two roots at the ends of this range.
        return abs(_GROUPS * np.angle(roots) - 1e-7) <= np.pi

    found = eigenpairs(np.asarray(cyclic(np.moveaxis(partial.pop(), 0, -1))), one_of_each)[1]
    logs, starts = _GROUPS * logs_of(found.values), found.vectors.T.reshape(-1, _GROUPS, n)
    # The cyclic matrix's eigenvectors are divided by their growth so far.
    growth = np.clip(np.real(logs), -100, 100) + 1j * np.imag(logs)
    starts = starts * np.exp(np.outer(growth, np.arange(_GROUPS) / _GROUPS))[..., None]
    return _Product(
        logs=np.where(np.imag(logs) > np.pi - 1e-7, np.real(logs) + 1j * np.pi, logs),
        vectors=np.einsum("lgij,rgj->rgli", partial, starts).reshape(len(logs), -1, n),
        conditions=found.conditions,
        rounding=_GROUPS * found.rounding / np.maximum(abs(found.values), 1e-300),
    )


def _flow_defect(segments: Propagators, direction: Directions) -> float:
    """How far the propagators are from carrying the flow itself."""
    following = np.roll(direction, -1, axis=0)
    misses = np.linalg.norm(np.einsum("sij,sj->si", segments, direction) - following, axis=1)
    sizes = np.linalg.norm(segments, axis=(1, 2)) * np.linalg.norm(direction, axis=1)
    return float(np.linalg.norm(misses / sizes)) if sizes.all() else np.inf


def _pacemaker(segments: Propagators, direction: Directions) -> tuple[Part, float]:
    """The strongly connected part that carries the flow by itself, and its `_flow_defect`."""
    parts = strongly_connected(abs(segments).max(axis=0) > 0)
    defects = [_flow_defect(segments[:, p[:, None], p], direction[:, p]) for p in parts]
    return parts[int(np.argmin(defects))], min(defects)


def _across(segments: Propagators, direction: Directions, pacemaker: Part) -> Propagators:
    """The propagators across the flow.

    Only the pacemaker has the flow's multiplier. So only its variables are mixed, and what it
    exchanges with other parts, which changes no multiplier, is left out.
    """
    frames = np.linalg.qr(direction[:, pacemaker, None], "complete")[0][..., 1:]
    own = np.roll(frames, -1, axis=0).mT @ segments[:, pacemaker[:, None], pacemaker] @ frames
    others = np.setdiff1d(np.arange(direction.shape[1]), pacemaker)
    blocks = zip(own, segments[:, others[:, None], others], strict=True)
    return np.array([scipy.linalg.block_diag(*pair) for pair in blocks]) if len(others) else own


def small_ode_roots(orbit: Solution, halvings: int, region: SearchRegion) -> Roots:
    period, free = float(orbit.period), forcing_period(orbit.model) is None
    times = [tau for link in links_of(orbit.model) for tau in link.stages]
    needed = max(orbit.resolution.steps / 2, period / min(times, default=np.inf), 2 * len(PHASES))
    if (steps := 2 ** (math.ceil(math.log2(needed)) + halvings)) > MAX_FLOW_STEPS:
        raise SizeLimitError(
            f"Stability needs {steps} time steps, beyond the limit of {MAX_FLOW_STEPS}. Use a "
            "larger tol, or drop a very fast synapse."
        )
    tables = _segments(orbit._replace(pinned=()), 2 * steps)
    fine, coarse, direction, to_drive, own = map(np.asarray, tables)
    whole = _eigen(fine)
    defect = 0.0
    if free:
        pacemaker, defect = _pacemaker(fine, direction)
        fine, coarse = (_across(segments, direction, pacemaker) for segments in (fine, coarse))
    found = _eigen(fine) if free else whole
    edge = math.log(region.radius(np.exp(np.real(own).max())))
    inner, depth = nearest_inside(found.logs, edge, min(edge, DEEPEST))
    kept = np.real(found.logs) > edge
    logs = found.logs[kept]

    def gaps(others: np.ndarray) -> np.ndarray:
        """The distances between multipliers, relative for those beyond 1."""
        ratios = np.subtract.outer(others, logs).T
        ratios = np.minimum(np.real(ratios), 30) + 1j * np.imag(ratios)
        return abs(np.expm1(ratios)) * np.exp(np.minimum(np.real(logs), 0))[:, None]

    # Double steps have 16 times the error.
    time_errors = gaps(_eigen(coarse).logs).min(axis=1) / 15 + defect
    rounding = found.rounding[kept] * np.exp(np.minimum(np.real(logs), 0))
    conditions = found.conditions[kept]
    vectors = whole.vectors[gaps(whole.logs).argmin(axis=1)]
    if free:
        logs = np.append(0j, logs)
        vectors = np.concatenate([direction[None], vectors])
        time_errors = np.append(defect, time_errors)
        rounding = np.append(0.0, rounding)
        conditions = np.append(1.0, conditions)
    drives = np.einsum("sdn,rsn->rds", to_drive, vectors)
    return Roots(
        logs=logs,
        drives=drives.reshape(len(logs), *orbit.series.shape[:2], len(PHASES)),
        states=vectors[:, 0, : 2 * own.size].reshape(-1, 2, *own.shape),
        conditions=conditions,
        rounding=rounding,
        time_errors=time_errors,
        essential=logs_of(np.exp(np.concatenate([own.ravel(), own.ravel().conj()]))),
        edge=edge,
        unit=period,
        inner=inner,
        depth=depth,
    )
