"""The derivative of a solution in its model's numbers θ: R(y, θ) = 0 gives dy = −J⁻¹ ∂R/∂θ dθ."""

import functools
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Float

from .._tracing import is_traced
from ..equations.grid import Grid, Resolution
from ..equations.jacobian import linearise
from ..equations.line import Line, along_leaf
from ..equations.linear import EXACT, Inverse, Vector
from ..equations.local import Series, harmonics_of
from ..equations.newton import newton, tangent_at
from ..equations.system import Problem, System
from ..equations.unknowns import unpack
from ..interface.field import AbstractField, forcing_period
from ..parameters.parts import Scalar

# The drive, the period and the rotation; at a bifurcation, also its parameter and frequency as the
# `Unknowns` hold them.
_State = tuple[Series, Scalar, Scalar | None, Float[Array, " 2"] | None]
_Found = tuple[Problem, _State]
# Up to this many parameters, a Jacobian for each costs about as much as one adjoint.
_FEW = 4


@eqx.filter_custom_jvp
def with_derivative(model: AbstractField, found: _Found, grid: Grid) -> _State:
    """The solution that has been `found`, as a function of the model."""
    return found[1]


@with_derivative.def_jvp
def _jvp(
    primals: tuple[AbstractField, _Found, Grid], tangents: tuple[AbstractField, object, object]
) -> tuple[_State, _State]:
    model, found, grid = primals
    # Going through `with_derivative` again gives derivatives of every order.
    state = with_derivative(model, found, grid)
    given = jax.tree.leaves(tangents[0], is_leaf=lambda x: x is None)
    if (moved := _by_columns(model, given, found, grid)) is not None:
        return state, moved
    # As one vector, so that a single compilation serves every choice of parameters.
    numbers = jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array), is_leaf=lambda x: x is None)
    change = jnp.concatenate(
        [
            _reals(np.zeros(number.shape, number.dtype) if tangent is None else tangent)
            for number, tangent in zip(numbers, given, strict=True)
            if number is not None
        ]
    )
    # The Jacobian is a kernel of its own, which forward and reverse mode share.
    y, inverse = _linearise(model, state, found[0], grid)
    return state, _tangent(model, change, y, inverse, found[0], grid)


def _by_columns(
    model: AbstractField, given: list[Array | None], found: _Found, grid: Grid
) -> _State | None:
    """A first derivative in a few numbers outside `jit`, which compiles nothing new.

    Along each number, it is the tangent of the branch, and Newton's kernel gives that.
    """
    problem, (series, period, rotation, _) = found
    varied = {n: change for n, change in enumerate(given) if change is not None}
    few = 0 < len(varied) <= (1 if grid.matrix_free else _FEW)
    plain = all(change.ndim == 0 and not jnp.iscomplexobj(change) for change in varied.values())
    if not (few and plain) or problem.critical is not None or is_traced((model, found)):
        return None
    # Under JAX's trace of this rule, even a kernel with known arguments is compiled again.
    with eval_context():
        sizes = Resolution(int(grid.points), harmonics_of(series), grid.steps)
        grid = Grid.of(model, sizes).by(grid.method)
        start = problem.unknowns(series, period, rotation, 0.0)
        lines = (Line(model, along_leaf(model, n)) for n in varied)
        columns = np.array([_column(problem._replace(line=line), grid, start) for line in lines])
    moved = _combined(columns, list(varied.values()), series.shape)
    return moved[0], moved[1], None if rotation is None else moved[2], None


def _column(problem: Problem, grid: Grid, start: Vector) -> Float[np.ndarray, " values"]:
    """The change in the drive, the period and the rotation along the problem's line."""
    root = newton(problem, grid, start)
    rate = unpack(np.asarray(tangent_at(root, EXACT)), len(problem.symmetries.in_space))
    period, forced = float(root.period), forcing_period(cast(AbstractField, problem.line.direction))
    slope = period * rate.log_period if forced is None else float(problem.cycles) * float(forced)
    turning = float(problem.rate) * rate.rotation
    # NaN where the solve failed.
    return np.append(float(problem.scale) * rate.drive, np.array([slope, turning])) + 0 * period


@functools.partial(jax.jit, static_argnums=2)
def _combined(
    columns: Float[np.ndarray, "few values"], changes: list[Scalar], shape: tuple[int, ...]
) -> tuple[Series, Scalar, Scalar]:
    values = jnp.stack(changes) @ columns
    return values[:-2].reshape(shape), values[-2], values[-1]


def _reals(array: np.ndarray | Array) -> np.ndarray | Array:
    flat = array.ravel()
    return jnp.concatenate([np.real(flat), np.imag(flat)]) if jnp.iscomplexobj(flat) else flat


def _from_reals(reals: Array, like: Array) -> Array:
    flat = jax.lax.complex(*jnp.split(reals, 2)) if jnp.iscomplexobj(like) else reals
    return flat.reshape(like.shape)


@eqx.filter_jit
def _linearise(
    model: AbstractField, state: _State, problem: Problem, grid: Grid
) -> tuple[Vector, Inverse]:
    y = problem.unknowns(*state[:3], 0.0)
    if state[3] is not None:
        parts = unpack(y, len(problem.symmetries.in_space))
        y = parts._replace(parameter=state[3][0], frequency=state[3][1]).pack()
    return y, linearise(problem.at(model).system(grid), y)[1]


@eqx.filter_jit
def _tangent(
    model: AbstractField,
    change: Float[Array, " parameters"],
    y: Vector,
    inverse: Inverse,
    problem: Problem,
    grid: Grid,
) -> _State:
    numbers, rest = eqx.partition(model, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(numbers)
    pieces = jnp.split(change, np.cumsum([len(_reals(leaf)) for leaf in leaves])[:-1])
    tangent = jax.tree.unflatten(structure, map(_from_reals, pieces, leaves))

    def system(numbers: AbstractField) -> System:
        return problem.at(eqx.combine(numbers, rest)).system(grid)

    def state(numbers: AbstractField, y: Vector) -> _State:
        moved = system(numbers)
        unknowns = moved.unpack(y)
        place = jnp.stack([unknowns.parameter, unknowns.frequency])
        place = None if problem.critical is None else place
        return *moved.state(unknowns)[1:], moved.rotation(unknowns), place

    _, push = jax.jvp(lambda numbers: system(numbers).residual(y)[0], (numbers,), (tangent,))
    dy = -inverse.solve_differentiably(push)
    _, moved = jax.jvp(state, (numbers, y), (tangent, dy))
    # NaN where the solve failed, even for a forced period, which needs no solve.
    return moved[0], moved[1] * (1 + 0 * y[0]), moved[2], moved[3]
