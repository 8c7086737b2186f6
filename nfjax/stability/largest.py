"""A known number of the largest eigenpairs of a real operator, by ARPACK."""

import contextlib
import inspect
from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float
from scipy.sparse import linalg as sparse

from .conditioning import Eigenpairs

Vectors = Float[np.ndarray, "size some"]
Operator = Callable[[Vectors], Vectors]

# The relative residual of a pair that is accepted.
_TOL = 1e-11
# The restarts that ARPACK may take, and the spare vectors that it gets in each attempt.
_RESTARTS = 60
_ROOM = (40, 120, 400)
# The same for a resolvent, which shows the pairs at once or is not worth going on with.
_RESOLVENT_RESTARTS = 2
_RESOLVENT_ROOM = 12
# The operator can magnify its resolvent's residual, so that must be smaller.
_RESOLVENT_TOL = _TOL / 100
# ARPACK draws a new vector when it meets an invariant space. From SciPy 1.17 that needs a seed.
_SEED = {"rng": 0} if "rng" in inspect.signature(sparse.eigs).parameters else {}


def _arpack(
    operator: Operator, size: int, count: int, *, room: int, restarts: int, tol: float
) -> tuple[Complex[np.ndarray, " count"], Complex[np.ndarray, "size count"]]:
    linear = sparse.LinearOperator(
        (size, size),
        lambda v: operator(v.reshape(-1, 1)),
        dtype=float,  # pyright: ignore
    )
    values, vectors, *_ = sparse.eigs(
        linear,
        count,
        v0=np.random.default_rng(room).normal(size=size),
        ncv=min(2 * count + room, size),
        maxiter=restarts,
        tol=tol,  # pyright: ignore[reportArgumentType]
        **_SEED,  # pyright: ignore[reportArgumentType]
    )
    return values, vectors


def _well_conditioned(
    values: Complex[np.ndarray, " count"], vectors: Complex[np.ndarray, "size count"]
) -> Eigenpairs:
    return Eigenpairs(
        values=values, vectors=vectors, conditions=np.ones(len(values)), rounding=_TOL * abs(values)
    )


def largest(operator: Operator, size: int, count: int, least: float) -> Eigenpairs | None:
    """The `count` largest pairs, if they are found and all lie beyond `least`.

    They are taken to be well conditioned.
    """
    if not count:
        return Eigenpairs.none(size)
    for room in _ROOM:
        with contextlib.suppress(sparse.ArpackError):
            values, vectors = _arpack(
                operator, size, count, room=room, restarts=_RESTARTS, tol=_TOL
            )
            if abs(values).min() > least:
                return _well_conditioned(values, vectors)
    return None


def nearest(
    operator: Operator, resolvent: Operator, shift: float, size: int, count: int, least: float
) -> Eigenpairs | None:
    """The `count` pairs nearest to `shift`, if they are found at once and all lie beyond `least`.

    `resolvent` is (shift − operator)⁻¹. Its eigenvalues are 1/(shift − λ), so it sets those beside
    the shift far apart from the rest.
    """
    try:
        inverses, vectors = _arpack(
            resolvent,
            size,
            count,
            room=_RESOLVENT_ROOM,
            restarts=_RESOLVENT_RESTARTS,
            tol=_RESOLVENT_TOL,
        )
    except sparse.ArpackError:
        return None
    values = shift - 1 / inverses
    images = operator(np.real(vectors)) + 1j * operator(np.imag(vectors))
    is_accurate = np.linalg.norm(images - values * vectors, axis=0) <= _TOL * abs(values)
    if is_accurate.all() and abs(values).min() > least:
        return _well_conditioned(values, vectors)
    return None
