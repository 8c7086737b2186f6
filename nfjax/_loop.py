"""A loop of unknown length that has derivatives in both modes, in little memory.

JAX's `while_loop` has no reverse mode, and Equinox's checkpointed loop has no forward mode. So the
value comes from a `while_loop`, and a derivative from nested scans of fixed length that skip what
is not needed. Reverse mode keeps one state for each iteration of each scan, and recomputes the
rest. With `levels` scans of n iterations, that is levels · n states for n^levels blocks of steps.
"""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import equinox as eqx
import jax
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool

State = TypeVar("State")

# One scan keeps about this many bytes of states at most, within the next two limits on its length.
_KEPT_BYTES = 2**26
_LONGEST_SCAN = 128
_SHORTEST_SCAN = 16


class Stepper(Protocol[State]):
    """A pytree that advances a state by a few time steps, and leaves a finished one as it is."""

    def unfinished(self, state: State) -> Bool[Array, ""]: ...

    def take_steps(self, state: State, differentiable: bool) -> State: ...

    def kept_bytes(self, state: State) -> int:
        """The size of the part of the state on which later steps depend."""
        ...


def run_to_end(stepper: Stepper[State], state: State, most_calls: int | None) -> State:
    """Call `take_steps` until the state is finished. A derivative stops after `most_calls`.

    Without that limit it has only forward mode, which then costs less.
    """
    if most_calls is None:
        return _while_unfinished(stepper, state)
    return _run(stepper, state, most_calls=most_calls)


def size_in_bytes(tree: object) -> int:
    return sum(array.size * array.dtype.itemsize for array in jax.tree.leaves(tree))


def _while_unfinished(stepper: Stepper[State], state: State) -> State:
    # Under `vmap`, a condition for each member would copy the whole state in each iteration.
    return jax.lax.while_loop(
        lambda state: unvmap_any(stepper.unfinished(state)),
        lambda state: stepper.take_steps(state, differentiable=False),
        state,
    )


@eqx.filter_custom_jvp
def _run(stepper: Stepper[State], state: State, *, most_calls: int) -> State:
    return _while_unfinished(stepper, state)


@_run.def_jvp
def _run_jvp(
    primals: tuple[Stepper[State], State], tangents: tuple[object, object], *, most_calls: int
) -> tuple[State, State]:
    def by_scans(stepper: Stepper[State], state: State) -> State:
        def take_steps(state: State) -> State:
            return stepper.take_steps(state, differentiable=True)

        affordable = _KEPT_BYTES // stepper.kept_bytes(state)
        longest = min(max(affordable, _SHORTEST_SCAN), _LONGEST_SCAN)
        levels = max(math.ceil(math.log(most_calls, longest)), 1)
        length = math.ceil(most_calls ** (1 / levels))
        run = take_steps
        for _ in range(levels):
            run = _repeated(run, stepper.unfinished, length)
        return run(state)

    return eqx.filter_jvp(by_scans, primals, tangents)


def _repeated(
    function: Callable[[State], State], unfinished: Callable[[State], Bool[Array, ""]], length: int
) -> Callable[[State], State]:
    """`function`, applied up to `length` times."""

    def once(state: State, _: None) -> tuple[State, None]:
        return jax.lax.cond(unvmap_any(unfinished(state)), function, lambda x: x, state), None

    def repeat(state: State) -> State:
        return jax.lax.scan(jax.checkpoint(once, prevent_cse=False), state, length=length)[0]

    return repeat
