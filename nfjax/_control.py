"""Loops and branches that are Python's own outside a trace, and XLA's within one.

A `staged` function is written once with these, and runs both ways.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Int, PyTree

from ._compile import in_place_jit, small_jit
from ._threads import in_waves
from ._tracing import is_tracing

T = TypeVar("T")
Flag = bool | Bool[Array | np.ndarray, ""]
# The index of a chunk.
Number = Int[Array | np.ndarray, ""]


def either(flag: Flag, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """The result of one of two cheap functions. Within a trace, both are computed."""
    if not is_tracing():
        return if_true() if flag else if_false()

    def choose(first: Array, second: Array) -> Array:
        # What is the same in both is not worth copying.
        return first if first is second else jnp.where(flag, first, second)

    return jax.tree.map(choose, if_true(), if_false())


def only_if(wanted: Flag, function: Callable[[], T], otherwise: T | None = None) -> T:
    """`function()` if it is wanted, and else `otherwise`.

    Without that, an unwanted result is of no use: it is None, or zeros within a trace. Under `vmap`
    the function runs only if some member of the batch wants it.
    """
    if isinstance(wanted, bool) or not is_tracing():
        return function() if wanted else cast(T, otherwise)
    if otherwise is not None:

        def for_those_that_want_it() -> T:
            return either(wanted, function, lambda: otherwise)

        return jax.lax.cond(unvmap_any(wanted), for_those_that_want_it, lambda: otherwise)
    # Jitted, so that finding its shapes and running it share one trace.
    traced = jax.jit(function)

    def zeros() -> T:
        return jax.tree.map(jnp.zeros_like, traced.eval_shape())

    return jax.lax.cond(unvmap_any(wanted), traced, zeros)


def while_loop(unfinished: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
    """Apply `step` to the state for as long as it is `unfinished`."""
    if is_tracing():
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def total(term: Callable[[Number], T], count: int | Number, first: int | Number = 0) -> T:
    """The sum of `term(number)` over `count` numbers from `first` on.

    Outside a trace, threads compute the terms, and the host adds them up in order.
    """
    if not is_tracing():
        if count == 1:
            return term(np.array(first))
        terms = in_waves(lambda number: _on_host(term(np.array(first + number))), int(count))
        sums = next(terms)
        for one in terms:
            sums = jax.tree.map(np.add, sums, one)
        return sums
    first = jnp.asarray(first, int)
    if isinstance(count, int) and count == 1:
        return term(first)
    # Jitted, so that finding its shapes and running it share one trace.
    traced = jax.jit(term)
    zero = jax.tree.map(jnp.zeros_like, traced.eval_shape(first))
    # Reverse mode recomputes each term, so its memory does not grow with their number.
    term = jax.checkpoint(traced) if isinstance(count, int) else traced

    def add(number: Array, sums: T) -> T:
        return jax.tree.map(jnp.add, sums, term(first + number))

    return jax.lax.fori_loop(0, count, add, zero)


def _on_host(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)


def map_tiles(function: Callable[..., T], *tiles: PyTree[Array]) -> T:
    """`function(number, *tiles)` for each entry along the tiles' first axis, stacked likewise."""
    count = len(jax.tree.leaves(tiles)[0])
    if not is_tracing():
        return _map_in_threads(function, tiles, count)
    if count == 1:
        only = function(jnp.zeros((), int), *jax.tree.map(lambda x: x[0], tiles))
        return jax.tree.map(lambda x: x[None], only)
    # Reverse mode recomputes each entry, so that it keeps no more than the tiles.
    on_entry = jax.checkpoint(lambda arguments: function(*arguments))
    return jax.lax.map(on_entry, (jnp.arange(count), *tiles))


def _map_in_threads(function: Callable[..., T], tiles: PyTree[Array], count: int) -> T:
    def on_entry(number: int) -> T:
        index = np.array(number)
        return jax.block_until_ready(function(index, *_entry(tiles, index)))

    results = in_waves(on_entry, count)
    stack = _repeated(next(results), count)
    for number, result in enumerate(results, start=1):
        stack = _with_entry(stack, np.array(number), result)
    return stack


@small_jit
def _entry(stack: T, number: Number) -> T:
    return jax.tree.map(lambda x: x[number], stack)


@small_jit
def _repeated(entry: T, count: int) -> T:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), entry)


@in_place_jit
def _with_entry(stack: T, number: Number, entry: T) -> T:
    """The stack's memory is reused, so it is never held twice."""
    return jax.tree.map(lambda x, new: x.at[number].set(new), stack, entry)
