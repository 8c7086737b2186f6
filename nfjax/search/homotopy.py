"""A steady state by a homotopy from no coupling, which needs no good guess.

A steady drive u causes itself: u = G(u). For a fixed drive a, the anchor, follow the solutions of

    H(u, λ) = u − λ G(u) − (1 − λ) a = 0

from λ = 0, where the coupling is off and u = a, to λ = 1. For almost every anchor they form a
smooth path (Sard's theorem). It cannot come back to λ = 0, where the solution is unique. If G grows
more slowly than u, as firing rates do, it cannot leave for infinity either. So it reaches λ = 1,
though it may fold on the way, and is therefore followed by its arclength.

A slow variable y has G = y + τ y'. Its row of H is (1 − λ)(y − a) − λ τ y', which keeps y bounded
if y' points back whenever y is large.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float
from scipy.sparse.linalg import LinearOperator, gmres

from .._compile import lean_jit
from .._display import Report
from .._errors import ConvergenceError
from ..equations.grid import Grid
from ..equations.local import Series, drive_scale
from ..equations.loop import output_moments
from ..interface.field import AbstractField
from ..solutions.refine import converge
from ..solutions.solution import Solution

# The flattened drive in units of its size at the anchor, and then λ.
Vector = Float[np.ndarray, " unknowns"]
Drive = Float[np.ndarray, "drives modes 1"]

# The longest step, relative to the size of the point or to 1.
_LONGEST_STEP = 0.25
# A path that needs shorter steps than this has met a singularity.
_SHORTEST_STEP = 1e-9
_MAX_STEPS = 5000
# A path that passes this many times the anchor's size is on its way to infinity.
_UNBOUNDED = 1e8
# For each attempt, the most that the tangent may turn in a step, in radians. A step that turns
# further may have jumped to another part of the path.
_TURNS = (0.4, 0.15, 0.05)
# Later attempts move the anchor at random by this share of its size, off any special position.
_SHIFT = 0.01
_MAX_CORRECTIONS = 8
# A point is on the path when its last correction is below this share of the step.
_ON_PATH = 1e-4
# The relative residual of a solve by GMRES, and the length and number of its cycles.
_GMRES_TOL = 1e-6
_GMRES_CYCLE = 100
_GMRES_CYCLES = 5


@lean_jit
def _caused(model: AbstractField, grid: Grid, drive: Drive | Series) -> Series:
    """G: the drive that a constant drive causes."""
    period = jnp.ones(())
    outputs = output_moments(model, grid, jnp.asarray(drive), period, 0).outputs
    return grid.coupling(model).periodic(outputs, period)


@lean_jit
def _caused_matrix(model: AbstractField, grid: Grid, drive: Drive) -> Float[Array, "size size"]:
    return jax.jacfwd(lambda u: _caused(model, grid, u))(drive).reshape(drive.size, drive.size)


@lean_jit
def _caused_change(model: AbstractField, grid: Grid, drive: Drive, change: Drive) -> Series:
    return jax.jvp(lambda u: _caused(model, grid, u), (drive,), (change,))[1]


def _size(drive: Drive | Series) -> float:
    return float(drive_scale(cast(Series, drive)))


class _Point(NamedTuple):
    y: Vector
    # Of length 1.
    tangent: Vector


class _Homotopy:
    """The equations H = 0 for one anchor."""

    def __init__(self, guess: Solution, anchor: Drive):
        self._model = guess.framed().model
        self._grid = guess.grid()
        self._shape = anchor.shape
        caused = _caused(self._model, self._grid, anchor)
        self._scale = max(_size(anchor), _size(caused))
        self._anchor = anchor.ravel() / self._scale

    def drive(self, y: Vector) -> Drive:
        return self._scale * y[:-1].reshape(self._shape)

    def start(self) -> _Point:
        y = np.append(self._anchor, 0.0)
        tangent = np.append(self._loop(y) - self._anchor, 1.0)
        return _Point(y, tangent / np.linalg.norm(tangent))

    def step(self, point: _Point, length: float) -> _Point | None:
        """The next point, if Newton's method finds it in the plane normal to the tangent."""
        y = point.y + length * point.tangent
        longest = length / 2
        for _ in range(_MAX_CORRECTIONS):
            caused = self._loop(y)
            residual = y[:-1] - y[-1] * caused - (1 - y[-1]) * self._anchor
            solve = self._solver(y, caused, point.tangent)
            correction = solve(np.append(-residual, 0.0))
            size = float(np.linalg.norm(correction))
            if not size < longest:
                return None
            y = y + correction
            if size < _ON_PATH * length:
                # Along the path H stays zero, and the last row keeps the direction of travel.
                tangent = solve(np.append(np.zeros_like(residual), 1.0))
                return _Point(y, tangent / np.linalg.norm(tangent))
            longest = size / 2
        return None

    def _loop(self, y: Vector) -> Float[np.ndarray, " size"]:
        return np.ravel(np.asarray(_caused(self._model, self._grid, self.drive(y)))) / self._scale

    def _solver(
        self, y: Vector, caused: Float[np.ndarray, " size"], normal: Vector
    ) -> Callable[[Vector], Vector]:
        """Solves with the derivative of H, and `normal` as a last row. A failure gives NaN."""
        drive = self.drive(y)
        by_coupling = self._anchor - caused
        if not self._grid.matrix_free:
            loop = np.asarray(_caused_matrix(self._model, self._grid, drive))
            rows = np.column_stack([np.eye(len(loop)) - y[-1] * loop, by_coupling])
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
                factors = scipy.linalg.lu_factor(np.vstack([rows, normal]), check_finite=False)
            return lambda b: scipy.linalg.lu_solve(factors, b, check_finite=False)

        def product(v: Vector) -> Vector:
            change = _caused_change(self._model, self._grid, drive, v[:-1].reshape(self._shape))
            rows = v[:-1] - y[-1] * np.asarray(change).ravel() + v[-1] * by_coupling
            return np.append(rows, normal @ v)

        def solve(b: Vector) -> Vector:
            operator = LinearOperator((len(y), len(y)), product, dtype=float)  # pyright: ignore
            x, failed = gmres(
                operator, b, rtol=_GMRES_TOL, restart=_GMRES_CYCLE, maxiter=_GMRES_CYCLES
            )
            return np.full_like(b, np.nan) if failed else x

        return solve


def follow_homotopy(guess: Solution, report: Report) -> Solution:
    """A steady state at the resolution of `guess`, whose drive is the anchor.

    Raises:
        ConvergenceError: If the path does not reach the full coupling.
    """
    # A start at z = −1 fires infinitely fast.
    given = np.nan_to_num(np.asarray(guess.series), nan=0.0, posinf=0.0, neginf=0.0)
    rng = np.random.default_rng(0)
    anchor = given
    failure = ""
    for turn in _TURNS:
        try:
            return _follow(guess, _Homotopy(guess, anchor), turn, report)
        except ConvergenceError as error:
            failure = str(error)
        shift = rng.normal(size=given.shape)
        anchor = given + _SHIFT * _size(given) * shift / np.linalg.norm(shift)
    raise ConvergenceError(f"Turning the coupling up from nothing failed too: {failure}")


def _follow(guess: Solution, homotopy: _Homotopy, max_turn: float, report: Report) -> Solution:
    point = homotopy.start()
    length = max_turn * _LONGEST_STEP
    refusal = None
    for _ in range(_MAX_STEPS):
        coupling = point.y[-1]
        size = max(float(np.linalg.norm(point.y)), 1.0)
        report(f"turning up the coupling, at {coupling:.1%}")
        if size > _UNBOUNDED:
            raise ConvergenceError(
                f"the drive or a slow variable grows without bound at {coupling:.1%} of the "
                "coupling, so the model may have no steady state."
            )
        if length < _SHORTEST_STEP * size or coupling < 0:
            break
        length = min(length, _LONGEST_STEP * size)
        new = homotopy.step(point, length)
        turn = np.nan if new is None else np.arccos(min(new.tangent @ point.tangent, 1.0))
        if new is None or not turn < max_turn:
            length /= 2
        elif new.y[-1] < 1:
            point = new
            length *= 2 if turn < max_turn / 2 else 1
        else:
            # The usual solver takes the last step, since it knows of the model's symmetries.
            share = (1 - coupling) / (new.y[-1] - coupling)
            drive = homotopy.drive(point.y + share * (new.y - point.y))
            try:
                return converge(guess.but(drive, 1.0, guess.rotation))[0]
            except ConvergenceError as error:
                refusal = error
                length /= 2
    raise refusal or ConvergenceError(
        f"the path was lost at {point.y[-1]:.1%} of the coupling. The model may have no steady "
        "state, or equations that are not smooth. Try another start."
    )
