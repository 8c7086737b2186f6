"""The eigenvalues of a `RestLoop`, as zeros of det F or from its state matrix."""

import contextlib

import numpy as np
from jaxtyping import Bool, Complex, Float

from .._errors import ConvergenceError, SizeLimitError
from .conditioning import Eigenpairs, eigenpairs, null_vectors_at, of_zeros
from .contour import Evaluated, MatrixFunction, Points, follow, on_some_contour, zeros_in
from .problem import MAX_MATRIX, matrix_cost
from .rest_loop import RestLoop
from .roots import (
    TIED,
    Roots,
    SearchRegion,
    deepest_leading,
    inner_depth,
    nearest_inside,
    time_unit,
)
from .triangular import strongly_connected, within_parts

Eigenvalues = Complex[np.ndarray, " roots"]

# The longest delay, in radians of the fastest eigenvalue that the loop's gain allows.
MAX_PHASE = 100_000
# A delay that spans fewer radians than this would make the state matrix lose digits.
_TINY_DELAY = 1e-3
# The rectangle reaches below the real axis by this share of the edge, which is no round number.
_BELOW_AXIS = 0.731
# A zero this close to the real axis, as a share of the rectangle's size, is real.
_ON_AXIS = 1e-9
# Beyond this size of F, looking for hints would cost more than the eigenvalues.
_HINT_ORDER = 64


def contour_cost(order: int, terms: int, phase: float) -> float:
    """Rough nanoseconds for finding the zeros of det F.

    Args:
        order: The size of F.
        terms: The multiplications that it takes to form F.
        phase: The radians that the longest delay spans, of which every π brings a zero.
    """
    zeros = order / 4 + phase / np.pi
    evaluations = 500 + 60 * zeros
    overhead = 40_000
    return evaluations * (overhead + terms + order**3)


def _matrix_is_cheaper(loop: RestLoop, far: float) -> bool:
    size = loop.state_space(far).size
    if size > MAX_MATRIX or any(0 < link.lag * far < _TINY_DELAY for link in loop.links):
        return False
    terms = loop.response.right.size * loop.response.left.shape[1]
    return matrix_cost(size) < contour_cost(loop.order, terms, far * loop.lag)


def by_matrix(loop: RestLoop, edge: float, far: float) -> tuple[Eigenvalues, Eigenpairs]:
    """Every eigenvalue for which the state matrix holds, and the pairs of those beyond `edge`.

    With a delay it holds within `far` of zero. The vectors are [Re δz, Im δz, the drive].
    """

    def holds(values: Eigenvalues) -> Bool[np.ndarray, " roots"]:
        return (abs(values) <= far) | (loop.lag == 0)

    matrix, to_drive = loop.state_matrix(far)
    values, pairs = eigenpairs(matrix, lambda values: holds(values) & (np.real(values) > edge))
    vectors = np.vstack([pairs.vectors[: len(loop.poles)], to_drive @ pairs.vectors])
    return values[holds(values)], pairs._replace(vectors=vectors)


def _diagonal_blocks(loop: RestLoop, far: float) -> MatrixFunction | None:
    """F without what one strongly connected part feeds to another, if it has several.

    That leaves det F as it is, and keeps a chain of equal nodes well conditioned.
    """
    generic = loop(np.array([complex(far, far)])).value[0]
    parts = strongly_connected(generic != 0)
    if len(parts) == 1:
        return None
    within = within_parts(parts)

    def blocks(z: Points) -> Evaluated:
        value, slope, reach = loop(z)
        return Evaluated(value=value * within, slope=slope * within, reach=reach)

    return blocks


def _by_contour(loop: RestLoop, edge: float) -> Eigenpairs:
    """The pairs beyond `edge`, as the zeros of det F in a rectangle."""
    far = loop.bound(edge)
    blocks = _diagonal_blocks(loop, far)
    function = blocks or loop
    # The lower side runs just below the real axis. Conjugates are filled in afterwards.
    zeros = zeros_in(function, complex(edge, -_BELOW_AXIS * abs(edge)), complex(far, far))
    real = [zero for zero in zeros if abs(zero.z.imag) <= _ON_AXIS * far]
    upper = [zero for zero in zeros if zero.z.imag > _ON_AXIS * far]
    values = np.array([zero.z.real for zero in real] + [zero.z for zero in upper], complex)
    if blocks is not None and len(values):
        nulls = null_vectors_at(loop, values)
    else:
        nulls = np.array([zero.null_vector for zero in real + upper], complex)
        nulls = nulls.reshape(-1, loop.order).T
    drives = nulls[: loop.drives * loop.modes]
    # The eigenfunction's δz, and what stands for its conjugate.
    dz, twin = np.vsplit(loop.response.left @ drives / (values - loop.poles[:, None]), 2)
    conditions, rounding = of_zeros(function, values)
    return Eigenpairs(
        values=values,
        vectors=np.vstack([(dz + twin) / 2, (dz - twin) / 2j, drives]),
        conditions=conditions,
        rounding=rounding,
    ).with_conjugates()


def _hints(loop: RestLoop, known: Eigenvalues, edge: float) -> Eigenvalues:
    """Rough places of zeros to the left of the edge, where they come cheaply."""
    if loop.order <= _HINT_ORDER:
        far = loop.bound(edge)
        with contextlib.suppress(ConvergenceError):
            return follow(loop, lambda s: edge + 1j * far * s).hints(known)
    return known[:0]


def _far_with_delay(loop: RestLoop, depth: float) -> float:
    """How far from zero the delays must be represented. Without any, it does not matter."""
    far = loop.bound(depth) if loop.lag else 0.0
    if far * loop.lag > MAX_PHASE:
        raise SizeLimitError(
            f"The delay of {loop.lag:g} spans {far * loop.lag:.3g} radians of the fastest "
            f"eigenvalue, beyond the limit of {MAX_PHASE} for stability."
        )
    return far


def rest_roots(
    loop: RestLoop,
    region: SearchRegion,
    discrete: bool,
    other_essential: Complex[np.ndarray, " essential"] | Float[np.ndarray, " essential"],
) -> Roots:
    """The eigenvalues in a region.

    Args:
        loop: The steady state's loop.
        region: Where to search.
        discrete: Whether the poles stand for themselves, and for no continuum of points.
        other_essential: Any essential spectrum besides the poles, which the edge must clear.
    """
    unit = time_unit(loop.poles)
    tie = TIED / unit
    essential = np.append(loop.poles, other_essential)
    floor = float(np.real(essential).max())
    edge = region.edge(floor, loop.lag, deepest_leading(loop.poles))
    depth = edge
    if region.shallow and discrete:
        depth = min(edge, inner_depth(deepest_leading(loop.poles), loop.lag))
    far = _far_with_delay(loop, depth)

    # A contour cannot enclose the poles.
    if edge <= floor or _matrix_is_cheaper(loop, far):
        searched = edge - 2 * tie
        every, pairs = by_matrix(loop, searched, far)
    else:
        pairs, searched = on_some_contour(lambda edge: _by_contour(loop, edge), edge, floor)
        every = pairs.values
        depth = edge
    # Rounding would decide on which side an eigenvalue on the edge lies, so the edge gives way.
    if (abs(np.real(pairs.values) - edge) < tie).any():
        edge = max(edge - 2 * tie, searched)
        depth = min(depth, edge)
    pairs = pairs.only(np.real(pairs.values) > edge)
    inner, depth = nearest_inside(every, edge, depth)

    blind_inside = region.shallow and depth == edge
    hints = _hints(loop, pairs.values, edge) if blind_inside else pairs.values[:0]
    needs_band = region.shallow and any(link.delayed for link in loop.links)
    states, drives = np.hsplit(pairs.vectors.T, [len(loop.poles)])
    return Roots(
        logs=pairs.values * unit,
        drives=drives.reshape(-1, loop.drives, loop.modes, 1),
        states=states.reshape(-1, 2, *loop.system.mu.shape),
        conditions=pairs.conditions,
        rounding=pairs.rounding * unit,
        time_errors=np.zeros(len(pairs.values)),
        essential=essential * unit,
        edge=edge * unit,
        unit=unit,
        inner=inner * unit,
        depth=depth * unit,
        hints=hints * unit,
        decays=np.array(loop.idle_decays, complex) * unit,
        band=loop.band() if needs_band else 0.0,
    )
