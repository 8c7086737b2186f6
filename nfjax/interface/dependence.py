"""Reading from a function's trace whether its result depends on some of its arguments.

No number of trial values can show that it does not, since a narrow term may lie between them. So
each entry of each array in the trace gets a level, `ZERO`, `FIXED` or `MOVING`, which holds for all
values of the arguments. What the function closes over, such as a model's parameters, is evaluated.
A term whose amplitude is zero therefore does not count.

The answer errs on one side only. An operation that has no rule here passes on the highest level of
its inputs, and terms that cancel, as in cos² x + sin² x, are taken to move.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, ArrayLike, Bool, Float

# The level of an entry that is always zero.
ZERO = 0.0
# That of an entry that does not depend on the arguments in question.
FIXED = 1.0
# That of an entry that may depend on them.
MOVING = 2.0

Levels = Float[Array, "*shape"]

# These operations call another trace, which is their parameter with this name.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# These only move entries about.
_REARRANGING = {
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze"),
    *("stack", "tile", "transpose", "unstack"),
}
# These do so with their first input, at places that the others give.
_INDEXING = {"dynamic_slice", "gather"}
# These work entry by entry, and give zero if all their inputs are zero.
_ZERO_PRESERVING = {
    *("abs", "add", "complex", "conj", "convert_element_type", "copy", "imag", "max", "min"),
    *("neg", "real", "sin", "sqrt", "square", "sub", "tanh"),
}
# These work entry by entry, but can give something else than zero from zeros.
_ENTRYWISE = {
    *("and", "cos", "eq", "exp", "floor", "ge", "gt", "integer_pow", "le", "log", "lt", "ne"),
    *("not", "or", "pow", "rem", "round", "sign"),
}


class _Entry(NamedTuple):
    """What is known of one array in a trace."""

    levels: Levels
    # The array itself, if it depends on no argument.
    value: ArrayLike | None = None


def _constant(value: ArrayLike) -> _Entry:
    """The entry for an array whose value is known."""
    array = jnp.asarray(value)
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return _Entry(jnp.full(array.shape, FIXED), value)
    return _Entry(jnp.where(array == 0, ZERO, FIXED), value)


def _apply(equation: JaxprEqn, inputs: Sequence[ArrayLike | None]) -> list[Array]:
    """Run one operation of a trace on these inputs."""
    primitive = equation.primitive
    result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def _highest(levels: Sequence[Levels | float]) -> Levels:
    return jnp.asarray(functools.reduce(jnp.maximum, levels))


def _selected(which: _Entry, cases: Sequence[_Entry]) -> Levels:
    """The levels of a `where`. The condition does not matter if the cases are equal."""
    levels = [case.levels for case in cases]
    if which.value is not None:
        return jax.lax.select_n(which.value, *levels)
    equal = _highest(levels) == ZERO
    if all(case.value is not None for case in cases):
        equal = jnp.all(jnp.array([case.value == cases[0].value for case in cases]), axis=0)
    return jnp.where(equal, levels[0], _highest([which.levels, *levels, FIXED]))


def _contracted(equation: JaxprEqn, first: Levels, second: Levels) -> Levels:
    """The levels of a product of matrices."""

    def meet(left: Array, right: Array) -> Array:
        """Where the product has a term in which both masks are true."""
        axes = equation.params["dimension_numbers"]
        return jax.lax.dot_general(left.astype(float), right.astype(float), axes) > 0

    moves = meet(first == MOVING, second > ZERO) | meet(first > ZERO, second == MOVING)
    return jnp.where(moves, MOVING, jnp.where(meet(first > ZERO, second > ZERO), FIXED, ZERO))


def _levels_after(equation: JaxprEqn, inputs: Sequence[_Entry]) -> list[Levels]:
    """The levels of one operation's results, up to broadcasting."""
    name = equation.primitive.name
    levels = [entry.levels for entry in inputs]
    if name in _REARRANGING:
        return _apply(equation, levels)
    if name in _INDEXING and all(entry.value is not None for entry in inputs[1:]):
        picked = _apply(equation, [levels[0], *(entry.value for entry in inputs[1:])])
        # An index that is out of range can read NaN, which is a constant.
        return [jnp.nan_to_num(picked[0], nan=FIXED)]
    if name in _ZERO_PRESERVING:
        return [_highest(levels)]
    if name in _ENTRYWISE:
        return [_highest([*levels, FIXED])]
    if name == "mul":
        return [jnp.where(jnp.minimum(*levels) == ZERO, ZERO, _highest(levels))]
    if name == "div":
        return [jnp.where(levels[0] == ZERO, ZERO, _highest(levels))]
    if name == "select_n":
        return [_selected(inputs[0], inputs[1:])]
    if name == "reduce_sum":
        return [levels[0].max(axis=equation.params["axes"], initial=ZERO)]
    if name == "dot_general":
        return [_contracted(equation, *levels)]
    # With no rule, any entry of the results may depend on any entry of the inputs.
    highest = _highest([level.max(initial=FIXED) for level in levels])
    return [highest] * len(equation.outvars)


def _follow(trace: ClosedJaxpr, arguments: Sequence[_Entry]) -> list[_Entry]:
    """Carry the levels of the arguments through a trace, and return those of its results."""
    jaxpr = trace.jaxpr
    known = dict(zip(jaxpr.constvars, map(_constant, trace.consts), strict=True))
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Var | Literal) -> _Entry:
        return _constant(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        if not equation.outvars:
            continue
        inputs = [read(variable) for variable in equation.invars]
        if all(entry.value is not None for entry in inputs):
            results = map(_constant, _apply(equation, [entry.value for entry in inputs]))
        elif equation.primitive.name in _CALLS:
            results = _follow(equation.params[_CALLS[equation.primitive.name]], inputs)
        else:
            after = _levels_after(equation, inputs)
            results = [
                _Entry(jnp.broadcast_to(levels, getattr(variable.aval, "shape", ())))
                for levels, variable in zip(after, equation.outvars, strict=True)
            ]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


class Trace:
    """A function of arrays, traced once."""

    def __init__(self, function: Callable[..., Sequence[Array]], *arguments: Array):
        self._trace = jax.make_jaxpr(function)(*arguments)
        self._shapes = [argument.shape for argument in arguments]

    def reads(self, argument: int) -> bool:
        """Whether the argument with this number reaches the result at all, for any parameters."""
        jaxpr = self._trace.jaxpr
        _, is_used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
        return is_used[argument]

    def moves(self, levels: Sequence[ArrayLike]) -> Bool[Array, ""]:
        """Whether the result may depend on the entries of the arguments that are `MOVING`."""
        arguments = [
            _Entry(jnp.broadcast_to(jnp.asarray(level, float), shape))
            for level, shape in zip(levels, self._shapes, strict=True)
        ]
        results = _follow(self._trace, arguments)
        return jnp.any(jnp.array([jnp.any(entry.levels == MOVING) for entry in results]))
