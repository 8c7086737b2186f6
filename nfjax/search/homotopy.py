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

# A point y = (u, λ): the flattened drive, in units of its size at the anchor, and then λ.
Vector = Float[np.ndarray, " unknowns"]
# The drive u alone, flattened and in those units.
FlatDrive = Float[np.ndarray, " size"]
# A constant drive as the model takes it.
Drive = Float[np.ndarray, "drives modes 1"]
# Takes the right-hand side of a linear system, and returns its solution.
Solver = Callable[[Vector], Vector]

# The longest step, relative to the size of the point or to 1.
_LONGEST_STEP = 0.25
# A path that needs shorter steps than this has met a singularity.
_SHORTEST_STEP = 1e-9
# The most steps of one attempt, those that are rejected included. It ends a path that goes nowhere.
_MAX_STEPS = 5000
# A path that passes this many times the anchor's size is on its way to infinity.
_UNBOUNDED = 1e8
# For each attempt, the most that the tangent may turn in a step, in radians. A step that turns
# further may have jumped to another part of the path.
_TURNS = (0.4, 0.15, 0.05)
# Later attempts move the anchor at random by this share of its size, off any special position.
_SHIFT = 0.01
# The most Newton corrections of one step. If more are needed, a shorter step is cheaper.
_MAX_CORRECTIONS = 8
# A point is on the path when its last correction is below this share of the step.
_ON_PATH = 1e-4
# The relative residual of a solve by GMRES, well below what `_ON_PATH` asks of a correction.
_GMRES_TOL = 1e-6
# The products in one cycle of GMRES, each of which keeps a vector.
_GMRES_CYCLE = 100
# The most cycles. A solve that needs more counts as failed, and the step is shortened.
_GMRES_CYCLES = 5


@lean_jit
def _caused(model: AbstractField, grid: Grid, drive: Drive | Series) -> Series:
    """G: the drive that a constant drive causes."""
    period = jnp.ones(())
    outputs = output_moments(model, grid, jnp.asarray(drive), period, 0).outputs
    return grid.coupling(model).periodic(outputs, period)


@lean_jit
def _caused_matrix(model: AbstractField, grid: Grid, drive: Drive) -> Float[Array, "size size"]:
    """G', the derivative of G at `drive`, as a matrix on flattened drives."""
    jacobian = jax.jacfwd(lambda u: _caused(model, grid, u))(drive)
    return jacobian.reshape(drive.size, drive.size)


@lean_jit
def _caused_change(model: AbstractField, grid: Grid, drive: Drive, change: Drive) -> Series:
    """G' times a `change` of the drive, without the matrix."""
    _, caused_change = jax.jvp(lambda u: _caused(model, grid, u), (drive,), (change,))
    return caused_change


def _size(drive: Drive | Series) -> float:
    return float(drive_scale(cast(Series, drive)))


class _Point(NamedTuple):
    """A point on the path."""

    y: Vector
    # Of length 1, in the direction of travel.
    tangent: Vector

    @property
    def coupling(self) -> float:
        """λ, the share of the coupling that is on."""
        return self.y[-1]


class _Homotopy:
    """The equations H = 0 for one anchor, at the resolution of `guess`."""

    def __init__(self, guess: Solution, anchor: Drive):
        self._model = guess.framed().model
        self._grid = guess.grid()
        self._shape = anchor.shape
        caused = _caused(self._model, self._grid, anchor)
        self._scale = max(_size(anchor), _size(caused))
        self._anchor = anchor.ravel() / self._scale

    def drive(self, y: Vector) -> Drive:
        """The drive at y, in the model's own shape and units."""
        return self._scale * y[:-1].reshape(self._shape)

    def start(self) -> _Point:
        """The point at λ = 0. There u = a, and du/dλ = G(a) − a."""
        y = np.append(self._anchor, 0.0)
        tangent = np.append(self._caused_at(y) - self._anchor, 1.0)
        return _Point(y=y, tangent=tangent / np.linalg.norm(tangent))

    def step(self, point: _Point, length: float) -> _Point | None:
        """Step along the tangent, and correct by Newton's method in the plane normal to it.

        The result is None unless the first correction is below half of the step, and each of the
        others below half of the one before.
        """
        y = point.y + length * point.tangent
        longest_correction = length / 2
        for _ in range(_MAX_CORRECTIONS):
            u = y[:-1]
            coupling = y[-1]
            caused = self._caused_at(y)
            residual = u - coupling * caused - (1 - coupling) * self._anchor
            solve = self._solver(y, caused, point.tangent)
            correction = solve(np.append(-residual, 0.0))
            size = float(np.linalg.norm(correction))
            # Written so that NaN, from a failed solve, also rejects the step.
            if not size < longest_correction:
                return None
            y = y + correction
            if size < _ON_PATH * length:
                # Along the path H stays zero, and the last row keeps the direction of travel.
                tangent = solve(np.append(np.zeros_like(residual), 1.0))
                return _Point(y=y, tangent=tangent / np.linalg.norm(tangent))
            longest_correction = size / 2
        return None

    def _caused_at(self, y: Vector) -> FlatDrive:
        """G(u), in the form and the units of u."""
        caused = _caused(self._model, self._grid, self.drive(y))
        return np.ravel(np.asarray(caused)) / self._scale

    def _solver(self, y: Vector, caused: FlatDrive, normal: Vector) -> Solver:
        """A solver for the derivative of H at y, bordered by `normal`. A failed solve gives NaN.

        The matrix is

            [ I − λ G'(u)   a − G(u) ]
            [          normal        ]
        """
        by_coupling = self._anchor - caused
        # The grid knows whether G' is too large to be worth forming.
        if self._grid.matrix_free:
            return self._gmres_solver(y, by_coupling, normal)
        return self._lu_solver(y, by_coupling, normal)

    def _lu_solver(self, y: Vector, by_coupling: FlatDrive, normal: Vector) -> Solver:
        """Form the matrix of `_solver`, and factorise it."""
        coupling = y[-1]
        slopes = np.asarray(_caused_matrix(self._model, self._grid, self.drive(y)))
        rows = np.column_stack([np.eye(len(slopes)) - coupling * slopes, by_coupling])
        with warnings.catch_warnings():
            # A singular matrix gives a correction that is not finite, which rejects the step.
            warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
            factors = scipy.linalg.lu_factor(np.vstack([rows, normal]), check_finite=False)
        return lambda b: scipy.linalg.lu_solve(factors, b, check_finite=False)

    def _gmres_solver(self, y: Vector, by_coupling: FlatDrive, normal: Vector) -> Solver:
        """Solve with the matrix of `_solver` from its products with vectors alone."""
        coupling = y[-1]
        drive = self.drive(y)

        def product(v: Vector) -> Vector:
            u_change = v[:-1]
            coupling_change = v[-1]
            caused = _caused_change(self._model, self._grid, drive, u_change.reshape(self._shape))
            rows = u_change - coupling * np.asarray(caused).ravel() + coupling_change * by_coupling
            return np.append(rows, normal @ v)

        def solve(b: Vector) -> Vector:
            operator = LinearOperator((len(y), len(y)), product, dtype=float)  # pyright: ignore
            x, failed = gmres(
                operator, b, rtol=_GMRES_TOL, restart=_GMRES_CYCLE, maxiter=_GMRES_CYCLES
            )
            return np.full_like(b, np.nan) if failed else x

        return solve


def follow_homotopy(guess: Solution, report: Report) -> Solution:
    """Find a steady state at the resolution of `guess`, whose drive is the anchor.

    If the path is lost, it is tried again with shorter steps and a slightly different anchor.

    Raises:
        ConvergenceError: If no attempt reaches the full coupling.
    """
    # A start at z = −1 fires infinitely fast.
    first_anchor = np.nan_to_num(np.asarray(guess.series), nan=0.0, posinf=0.0, neginf=0.0)
    rng = np.random.default_rng(0)
    anchor = first_anchor
    failure = ""
    for max_turn in _TURNS:
        try:
            return _follow(guess, _Homotopy(guess, anchor), max_turn, report)
        except ConvergenceError as error:
            failure = str(error)
        shift = rng.normal(size=first_anchor.shape)
        anchor = first_anchor + _SHIFT * _size(first_anchor) * shift / np.linalg.norm(shift)
    raise ConvergenceError(f"Turning the coupling up from nothing failed too: {failure}")


def _follow(guess: Solution, homotopy: _Homotopy, max_turn: float, report: Report) -> Solution:
    """Follow one path from λ = 0 to λ = 1, in steps that turn by less than `max_turn`."""
    point = homotopy.start()
    length = max_turn * _LONGEST_STEP
    # How the last try to finish at λ = 1 failed, which says more than that the path was lost.
    finishing_error = None
    for _ in range(_MAX_STEPS):
        size = max(float(np.linalg.norm(point.y)), 1.0)
        report(f"turning up the coupling, at {point.coupling:.1%}")
        if size > _UNBOUNDED:
            raise ConvergenceError(
                f"the drive or a slow variable grows without bound at {point.coupling:.1%} of the "
                "coupling, so the model may have no steady state."
            )
        if length < _SHORTEST_STEP * size or point.coupling < 0:
            break
        length = min(length, _LONGEST_STEP * size)
        new = homotopy.step(point, length)
        if new is None or not _turn(point, new) < max_turn:
            length /= 2
        elif new.coupling < 1:
            if _turn(point, new) < max_turn / 2:
                length *= 2
            point = new
        else:
            try:
                return _finish(guess, homotopy, point, new)
            except ConvergenceError as error:
                finishing_error = error
                length /= 2
    if finishing_error is not None:
        raise finishing_error
    raise ConvergenceError(
        f"the path was lost at {point.coupling:.1%} of the coupling. The model may have no steady "
        "state, or equations that are not smooth. Try another start."
    )


def _turn(old: _Point, new: _Point) -> float:
    """The angle between the tangents at two points, in radians."""
    return float(np.arccos(min(new.tangent @ old.tangent, 1.0)))


def _finish(guess: Solution, homotopy: _Homotopy, before: _Point, after: _Point) -> Solution:
    """Solve at the full coupling, from where the line between two points crosses λ = 1.

    The usual solver takes this last step, since it knows of the model's symmetries.
    """
    share = (1 - before.coupling) / (after.coupling - before.coupling)
    drive = homotopy.drive(before.y + share * (after.y - before.y))
    state, _ = converge(guess.but(series=drive, period=1.0, frame=guess.frame))
    return state
