"""The derivative of a solution in its model's numbers θ, by the implicit function theorem.

The residual R(y, θ) stays zero, so dy = −J⁻¹ ∂R/∂θ dθ, where J is the Jacobian in the unknowns y.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Float

from .._tracing import is_traced
from ..equations.grid import Fusion, Grid
from ..equations.jacobian import linear_solver, linearise
from ..equations.line import Line, along_leaf
from ..equations.linear import EXACT, Inverse, Vector
from ..equations.local import Series, harmonics_of
from ..equations.newton import newton, tangent_at
from ..equations.resolution import Resolution
from ..equations.system import Problem, System
from ..equations.unknowns import unpack
from ..interface.field import AbstractField
from ..interface.frame import Frame
from ..interface.inputs import periods_of
from ..parameters.parts import Scalar


class Solved(NamedTuple):
    """The numbers that a solve gives, or their changes."""

    series: Series
    period: Scalar
    frame: Frame
    # At a bifurcation, its parameter and its frequency, in the units of the `Unknowns`.
    bifurcation: Float[Array, " 2"] | None


# A problem and its solution. Any tuple with the fields of `Solved` will do.
_Found = tuple[Problem, tuple[Series, Scalar, Frame, Float[Array, " 2"] | None]]
# A tangent for each leaf of a model, or None where it has none.
_Tangents = list[Array | None]


@eqx.filter_custom_jvp
def with_derivative(model: AbstractField, found: _Found, grid: Grid) -> Solved:
    """Return the solution in `found` unchanged, but as a differentiable function of the model."""
    _, solved = found
    return Solved._make(solved)


@with_derivative.def_jvp
def _jvp(
    primals: tuple[AbstractField, _Found, Grid], tangents: tuple[AbstractField, object, object]
) -> tuple[Solved, Solved]:
    """The rule for the derivative. Only the model's tangent counts."""
    model, found, grid = primals
    problem, _ = found
    # Going through `with_derivative` again gives derivatives of every order.
    solved = with_derivative(model, found, grid)
    leaf_tangents = _leaves(tangents[0])
    if _newton_suffices(model, leaf_tangents, found, grid):
        return solved, _by_newton(model, leaf_tangents, found, grid)
    change = _as_vector(model, leaf_tangents)
    # The Jacobian is a kernel of its own, which forward and reverse mode share.
    y, inverse = _linearise(model, solved, problem, grid)
    return solved, _tangent(model, change, y, inverse, problem, grid)


def _leaves(model: AbstractField) -> list[Array | None]:
    """The leaves, with each `None` counted as one, so that a model and its tangent line up."""
    return jax.tree.leaves(model, is_leaf=lambda x: x is None)


def _newton_suffices(model: AbstractField, tangents: _Tangents, found: _Found, grid: Grid) -> bool:
    """Whether this is a first derivative of a solution in a few real numbers, outside `jit`."""
    problem, _ = found
    varied = [tangent for tangent in tangents if tangent is not None]
    are_few = 0 < len(varied) <= linear_solver(grid).cheap_tangents
    are_real_numbers = all(one.ndim == 0 and not jnp.iscomplexobj(one) for one in varied)
    if not (are_few and are_real_numbers):
        return False
    is_plain = problem.critical is None and problem.angle is None
    return is_plain and not is_traced((model, found))


def _by_newton(model: AbstractField, tangents: _Tangents, found: _Found, grid: Grid) -> Solved:
    """The derivative from Newton's kernel, which is already compiled.

    The derivative in one number is the tangent of the branch along that number.
    """
    problem, (series, period, frame, _) = found
    varied = {number: tangent for number, tangent in enumerate(tangents) if tangent is not None}
    # Under JAX's trace of this rule, even a kernel with known arguments would be compiled again.
    with eval_context():
        # `grid` has a static number of points. Newton's kernel was compiled for the default grid.
        resolution = Resolution(
            points=int(grid.points), harmonics=harmonics_of(series), steps=grid.steps
        )
        often = grid.fusion is Fusion.NEWTON
        newtons_grid = Grid.of(model, resolution, often=often, moving=grid.moves).by(grid.method)
        start = problem.unknowns(series, period, frame, 0.0)
        lines = [Line(base=model, direction=along_leaf(model, number)) for number in varied]
        slopes = [_slopes(problem._replace(line=line), newtons_grid, start) for line in lines]
    change = _combined(np.array(slopes), list(varied.values()), series.shape)
    rotation, velocity, _ = change.frame
    frame = Frame(
        rotation=None if frame.rotation is None else rotation,
        velocity=None if frame.velocity is None else velocity[: problem.translations],
    )
    return change._replace(frame=frame)


def _slopes(problem: Problem, grid: Grid, start: Vector) -> Float[np.ndarray, " values"]:
    """The derivatives of the drive, the period and the frame along the problem's line.

    They are packed as the unknowns are, with the period in the place of its logarithm.
    """
    root = newton(problem, grid, start)
    tangent = unpack(np.asarray(tangent_at(root, EXACT)), problem.translations)
    period = float(root.period)
    forcing_periods = periods_of(problem.line.base)
    if forcing_periods:
        longest = int(np.argmax(np.array(forcing_periods)))
        period_slope = float(problem.cycles) * float(periods_of(problem.line.direction)[longest])
    else:
        period_slope = period * tangent.log_period
    drive_slope = float(problem.scale) * tangent.drive
    rotation_slope = float(problem.rate) * tangent.rotation
    velocity_slope = (0.0 if problem.speed is None else float(problem.speed)) * tangent.velocity
    slopes = tangent._replace(
        drive=drive_slope,
        log_period=period_slope,
        rotation=rotation_slope,
        velocity=velocity_slope,
        unfoldings=np.zeros(0),
    )
    # The last term makes everything NaN if the solve has failed.
    return slopes.pack() + 0 * period


@functools.partial(jax.jit, static_argnums=2)
def _combined(
    slopes: Float[np.ndarray, "few values"], changes: list[Scalar], shape: tuple[int, ...]
) -> Solved:
    """The change in the solution, from the `_slopes` in a few numbers and their changes."""
    values = unpack(jnp.stack(changes) @ slopes)
    return Solved(
        series=values.drive.reshape(shape),
        period=values.log_period,
        frame=Frame(rotation=values.rotation, velocity=values.velocity),
        bifurcation=None,
    )


def _reals(array: np.ndarray | Array) -> np.ndarray | Array:
    """An array as a real vector, with any imaginary parts last."""
    flat = array.ravel()
    return jnp.concatenate([np.real(flat), np.imag(flat)]) if jnp.iscomplexobj(flat) else flat


def _from_reals(reals: Array, like: Array) -> Array:
    """The inverse of `_reals`."""
    if not jnp.iscomplexobj(like):
        return reals.reshape(like.shape)
    real, imag = jnp.split(reals, 2)
    return jax.lax.complex(real, imag).reshape(like.shape)


def _as_vector(model: AbstractField, tangents: _Tangents) -> Float[Array, " parameters"]:
    """The tangent of all the model's numbers, with zeros for those that are not varied.

    As one vector, it lets a single compilation serve every choice of parameters.
    """
    numbers = _leaves(eqx.filter(model, eqx.is_inexact_array))
    pieces = [
        _reals(np.zeros(number.shape, number.dtype) if tangent is None else tangent)
        for number, tangent in zip(numbers, tangents, strict=True)
        if number is not None
    ]
    return jnp.concatenate(pieces)


def _from_vector(numbers: AbstractField, change: Float[Array, " parameters"]) -> AbstractField:
    """The inverse of `_as_vector`, as a pytree like `numbers`."""
    leaves, structure = jax.tree.flatten(numbers)
    ends = np.cumsum([len(_reals(leaf)) for leaf in leaves])
    pieces = jnp.split(change, ends[:-1])
    return jax.tree.unflatten(structure, map(_from_reals, pieces, leaves))


@eqx.filter_jit
def _linearise(
    model: AbstractField, solved: Solved, problem: Problem, grid: Grid
) -> tuple[Vector, Inverse]:
    """The solution as a vector of unknowns, and the inverse of the Jacobian there."""
    y = problem.unknowns(solved.series, solved.period, solved.frame, 0.0)
    if solved.bifurcation is not None:
        parameter, frequency = solved.bifurcation
        unknowns = unpack(y, problem.translations)
        y = unknowns._replace(parameter=parameter, frequency=frequency).pack()
    _, inverse = linearise(problem.at(model).system(grid), y)
    return y, inverse


@eqx.filter_jit
def _tangent(
    model: AbstractField,
    change: Float[Array, " parameters"],
    y: Vector,
    inverse: Inverse,
    problem: Problem,
    grid: Grid,
) -> Solved:
    """The change in the solution `y` under a change in the model's numbers."""
    numbers, rest = eqx.partition(model, eqx.is_inexact_array)
    numbers_change = _from_vector(numbers, change)

    def system_of(numbers: AbstractField) -> System:
        return problem.at(eqx.combine(numbers, rest)).system(grid)

    def residual(numbers: AbstractField) -> Vector:
        return system_of(numbers).residual(y)[0]

    def solved(numbers: AbstractField, y: Vector) -> Solved:
        system = system_of(numbers)
        unknowns = system.unpack(y)
        state = system.state(unknowns)
        bifurcation = None
        if problem.critical is not None:
            bifurcation = jnp.stack([unknowns.parameter, unknowns.frequency])
        return Solved(
            series=state.series,
            period=state.period,
            frame=system.frame(unknowns),
            bifurcation=bifurcation,
        )

    _, residual_change = jax.jvp(residual, (numbers,), (numbers_change,))
    dy = -inverse.solve_differentiably(residual_change)
    _, moved = jax.jvp(solved, (numbers, y), (numbers_change, dy))
    # A forced period needs no solve, but its derivative must be NaN too if the solve has failed.
    return moved._replace(period=moved.period * (1 + 0 * y[0]))
