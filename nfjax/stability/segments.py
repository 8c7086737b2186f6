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
from jaxtyping import Array, Bool, Complex, Float

from .._compile import lean_jit
from .._errors import SizeLimitError
from .._fourier import derivative, fit, sample
from .._records import cached
from ..equations.flow import Flow, LocalSystem
from ..equations.local import harmonics_of, local_nodes
from ..equations.resolution import is_small_ode
from ..equations.shooting import cyclic, in_segments, propagators, step_matrices
from ..interface.field import forcing_period
from ..interface.frame import InFrame
from ..interface.sites import Sites
from ..solutions.solution import Solution
from .conditioning import eigenpairs
from .problem import MAX_FLOW_STEPS, AbstractSolver
from .roots import (
    DEEPEST,
    PHASES,
    TINY,
    Logs,
    PerRoot,
    Roots,
    SearchRegion,
    logs_of,
    nearest_inside,
    with_conjugates,
)
from .triangular import Part, strongly_connected

# A segment starts at each of the `PHASES`.
_SEGMENTS = len(PHASES)
# The segments are joined into this many groups, which keeps the cyclic matrix small.
_GROUPS = 16
# A logarithm this close to ±iπ is that of a negative multiplier.
_ON_CUT = 1e-7
# Exponents are clipped to these, so that eigenvectors and ratios of multipliers cannot overflow.
_MOST_GROWTH = 100
_MOST_RATIO = 30

Propagators = Float[np.ndarray, "segments n n"]
Directions = Float[np.ndarray, "segments n"]


class _Segments(NamedTuple):
    """The linearised flow over each segment of the period."""

    fine: Propagators
    # With steps of twice the length.
    coarse: Propagators
    # At each segment's start: the orbit's own velocity, and the map from the state to the drive.
    direction: Directions
    to_drive: Float[np.ndarray, "segments drives n"]
    # ∫ μ dt.
    uncoupled: Complex[np.ndarray, "populations points"]


@lean_jit
def _segments(orbit: Solution, nodes: int) -> tuple[Array, ...]:
    """The fields of `_Segments`, from a flow with this many nodes."""
    model = orbit.model
    period = orbit.period
    grid = orbit.grid(fixed=True)
    # Each mode of the drive is one point here.
    series = orbit.series * math.sqrt(orbit.points)
    sites = Sites.grid(model, orbit.points)
    z = local_nodes(sites, series, period, nodes)
    system = LocalSystem.of(sites, series, period, z)
    matrices = Flow.of(model, grid, jax.tree.map(lambda table: table[None], system)).matrices()

    def over_segments(stride: int) -> Array:
        steps = step_matrices(matrices.a[..., ::stride], 2 * stride * period / nodes)
        to_end, _ = propagators(in_segments(steps, _SEGMENTS))
        return jnp.moveaxis(to_end, -1, 0)

    # The filters are linear, so their rates are what they make of the signals' rates.
    ts = period * np.arange(nodes) / nodes
    velocity = jax.vmap(sites.coefficients)(sample(series, nodes), ts).velocity(z)
    signal_rates = jnp.sum(system.output_gains * velocity[:, None], axis=2).real
    if system.feedthrough is not None:
        harmonics = np.arange(1, harmonics_of(series) + 1)
        drive_rates = sample(derivative(series, harmonics) * 2 * np.pi / period, nodes)
        signal_rates += jnp.sum(system.feedthrough * drive_rates[:, None], axis=2)
    stage_rates = grid.coupling(model).periodic_stages(fit(signal_rates, nodes // 2 - 1), period)
    rows = [velocity.real, velocity.imag, *(sample(one, nodes)[:, None] for one in stage_rates)]

    starts = slice(None, None, nodes // _SEGMENTS)
    direction = jnp.concatenate(rows, axis=1)[starts].reshape(_SEGMENTS, -1)
    to_drive = jnp.moveaxis(matrices.to_drive[:, : len(matrices.a), starts], -1, 0)
    return over_segments(1), over_segments(2), direction, to_drive, period * system.mu.mean(axis=0)


class _Product(NamedTuple):
    """The eigenvalues of a product of propagators, by their logarithms."""

    logs: Logs
    # At each segment's start.
    vectors: Complex[np.ndarray, "roots segments n"]
    conditions: PerRoot
    # The error of the logarithms.
    rounding: PerRoot


def _product(segments: Propagators) -> _Product:
    """The spectrum of the segments' product, from the cyclic matrix of their groups."""
    n = segments.shape[1]
    # From the start of each group to that of each of its segments, and then to its end.
    partial = [np.broadcast_to(np.eye(n), (_GROUPS, n, n))]
    for factor in segments.reshape(_GROUPS, -1, n, n).swapaxes(0, 1):
        partial.append(factor @ partial[-1])
    groups = partial.pop()

    def is_principal(roots: Complex[np.ndarray, " all"]) -> Bool[np.ndarray, " all"]:
        # A negative multiplier has a root at each end of this range, and one of them is taken.
        return abs(_GROUPS * np.angle(roots) - _ON_CUT) <= np.pi

    _, pairs = eigenpairs(np.asarray(cyclic(np.moveaxis(groups, 0, -1))), is_principal)
    logs = _GROUPS * logs_of(pairs.values)
    # The cyclic matrix's eigenvectors are divided by their growth so far.
    growth = np.clip(np.real(logs), -_MOST_GROWTH, _MOST_GROWTH) + 1j * np.imag(logs)
    starts = pairs.vectors.T.reshape(-1, _GROUPS, n)
    starts = starts * np.exp(np.outer(growth, np.arange(_GROUPS) / _GROUPS))[..., None]
    return _Product(
        logs=np.where(np.imag(logs) > np.pi - _ON_CUT, np.real(logs) + 1j * np.pi, logs),
        vectors=np.einsum("lgij,rgj->rgli", partial, starts).reshape(len(logs), -1, n),
        conditions=pairs.conditions,
        rounding=_GROUPS * pairs.rounding / np.maximum(abs(pairs.values), TINY),
    )


def _flow_defect(segments: Propagators, direction: Directions) -> float:
    """How far the propagators are from carrying the orbit's velocity into itself."""
    following = np.roll(direction, -1, axis=0)
    misses = np.linalg.norm(np.einsum("sij,sj->si", segments, direction) - following, axis=1)
    sizes = np.linalg.norm(segments, axis=(1, 2)) * np.linalg.norm(direction, axis=1)
    return float(np.linalg.norm(misses / sizes)) if sizes.all() else np.inf


def _pacemaker(segments: Propagators, direction: Directions) -> tuple[Part, float]:
    """The strongly connected part that oscillates by itself, and its `_flow_defect`."""
    parts = strongly_connected(abs(segments).max(axis=0) > 0)
    defects = [_flow_defect(segments[:, p[:, None], p], direction[:, p]) for p in parts]
    return parts[int(np.argmin(defects))], min(defects)


def _across(segments: Propagators, direction: Directions, pacemaker: Part) -> Propagators:
    """The propagators in the planes normal to the orbit's velocity.

    Only the pacemaker has the trivial multiplier. So only its variables are mixed, and what it
    exchanges with other parts, which changes no multiplier, is left out.
    """
    planes = np.linalg.qr(direction[:, pacemaker, None], "complete")[0][..., 1:]
    reduced = np.roll(planes, -1, axis=0).mT @ segments[:, pacemaker[:, None], pacemaker] @ planes
    others = np.setdiff1d(np.arange(direction.shape[1]), pacemaker)
    if not len(others):
        return reduced
    blocks = zip(reduced, segments[:, others[:, None], others], strict=True)
    return np.array([scipy.linalg.block_diag(*pair) for pair in blocks])


def _distances(logs: Logs, others: Logs) -> Float[np.ndarray, "roots others"]:
    """The distances between two sets of multipliers, relative for those beyond 1."""
    ratios = others - logs[:, None]
    ratios = np.minimum(np.real(ratios), _MOST_RATIO) + 1j * np.imag(ratios)
    return abs(np.expm1(ratios)) * _moduli_up_to_one(logs)[:, None]


def _moduli_up_to_one(logs: Logs) -> PerRoot:
    return np.exp(np.minimum(np.real(logs), 0))


class SegmentSolver(AbstractSolver):
    def applies(self) -> bool:
        orbit = self.problem.solution
        # A turning frame has a second neutral direction, and only one is taken out here.
        if not orbit.periodic or isinstance(orbit.model, InFrame):
            return False
        # A rhythm is sharp if it has too many harmonics for Newton's method to form its matrix.
        return is_small_ode(orbit.model, orbit.points) and orbit.grid().matrix_free

    @cached
    def _segments(self) -> _Segments:
        orbit = self.problem.solution
        steps = self.problem.flow_steps(max(orbit.resolution.steps / 2, 2 * _SEGMENTS))
        if steps > MAX_FLOW_STEPS:
            raise SizeLimitError(
                f"Stability needs {steps} time steps, beyond the limit of {MAX_FLOW_STEPS}. Use a "
                "larger tol, or drop a very fast synapse."
            )
        return _Segments._make(map(np.asarray, _segments(orbit._replace(pinned=()), 2 * steps)))

    def roots(self, region: SearchRegion) -> Roots:
        orbit = self.problem.solution
        fine, coarse, direction, to_drive, uncoupled = self._segments
        # Only the whole product has eigenvectors in the flow's own variables.
        whole = _product(fine)
        found = whole
        defect = 0.0
        unforced = forcing_period(orbit.model) is None
        if unforced:
            pacemaker, defect = _pacemaker(fine, direction)
            found = _product(_across(fine, direction, pacemaker))
            coarse = _across(coarse, direction, pacemaker)

        edge = math.log(region.radius(np.exp(np.real(uncoupled).max())))
        inner, depth = nearest_inside(found.logs, edge, min(edge, DEEPEST))
        kept = np.real(found.logs) > edge
        logs = found.logs[kept]
        # Double steps have 16 times the error.
        time_errors = _distances(logs, _product(coarse).logs).min(axis=1) / 15 + defect
        rounding = found.rounding[kept] * _moduli_up_to_one(logs)
        conditions = found.conditions[kept]
        vectors = whole.vectors[_distances(logs, whole.logs).argmin(axis=1)]
        if unforced:
            # The trivial multiplier, which was taken out.
            logs = np.append(0j, logs)
            vectors = np.concatenate([direction[None], vectors])
            time_errors = np.append(defect, time_errors)
            rounding = np.append(0.0, rounding)
            conditions = np.append(1.0, conditions)
        drives = np.einsum("sdn,rsn->rds", to_drive, vectors)
        return Roots(
            logs=logs,
            drives=drives.reshape(len(logs), *orbit.series.shape[:2], _SEGMENTS),
            states=vectors[:, 0, : 2 * uncoupled.size].reshape(-1, 2, *uncoupled.shape),
            conditions=conditions,
            rounding=rounding,
            time_errors=time_errors,
            essential=logs_of(np.exp(with_conjugates(uncoupled))),
            edge=edge,
            unit=float(orbit.period),
            inner=inner,
            depth=depth,
        )
