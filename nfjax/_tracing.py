"""Telling known values from the tracers that stand for them under `jit`, `vmap` and `grad`."""

from contextlib import AbstractContextManager
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
# NumPy's arrays in the drivers, and JAX's in the kernels.
Numbers = TypeVar("Numbers", np.ndarray, jax.Array)

# An array in a `staged` function, which may be NumPy's outside a trace. Such code uses only what
# the two have in common, so the type checker takes it for JAX's.
if TYPE_CHECKING:
    StagedArray = jax.Array
else:
    StagedArray = jax.Array | np.ndarray


def concrete(value: object) -> np.ndarray | None:
    """The numbers in `value` as a NumPy array, or `None` if they are not known.

    They are not known under `jit` and `vmap`. Under `grad` alone, a tracer still carries them.
    """
    if isinstance(value, Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def is_traced(tree: object) -> bool:
    """Whether any leaf of `tree` is a tracer."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


with eval_context():
    _NO_TRACE = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether this thread is within `jit`, `vmap` or `grad`."""
    return get_opaque_trace_state() != _NO_TRACE


def runs_now(arguments: object) -> bool:
    """Whether an operation on `arguments` would run at once, and not be recorded in a trace."""
    if not is_tracing():
        return True
    # Within `jit` even a constant is traced, and within plain `grad` it is not.
    constant = jax.lax.neg(np.float32(0))
    return not is_traced((arguments, constant))


def namespace(*values: object) -> ModuleType:
    """The array library for `values`: `jax.numpy` if any is traced, and otherwise NumPy.

    Outside `jit`, JAX compiles each operation for each new shape, which NumPy avoids.
    """
    return jnp if is_traced(values) else np


def known_values(tree: T) -> T | None:
    """`tree` with the numbers of its tracers in their place, or `None` if some are not known."""
    leaves, structure = jax.tree.flatten(tree)
    values = [x.to_concrete_value() if isinstance(x, Tracer) else x for x in leaves]
    return None if any(value is None for value in values) else structure.unflatten(values)


def with_values(tree: T) -> T:
    """`tree` without tracers, for a choice that its structure mostly decides.

    Numbers that are not known get made-up ones, which are positive and vary smoothly.
    """

    def value_of(leaf: object) -> object:
        if not isinstance(leaf, Tracer):
            return leaf
        known = leaf.to_concrete_value()
        wave = np.cos(np.linspace(0, 2 * np.pi, leaf.size, endpoint=False)).reshape(leaf.shape)
        return jax.device_put((0.5 + wave / 4).astype(leaf.dtype)) if known is None else known

    with outside_trace():
        return jax.tree.map(value_of, tree)


def outside_trace() -> AbstractContextManager[None]:
    """A context in which work on known numbers runs at once, even within `jit`."""
    return eval_context()


def detach(tree: T) -> T:
    """Apply `stop_gradient` to the tracers in `tree`, and leave its other leaves as they are."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, Tracer) else x, tree)


def require_values(name: str, tree: object, instead: str) -> None:
    """Refuse tracers in the arguments of a function that makes its decisions in Python.

    Args:
        name: The function's name.
        tree: Its arguments.
        instead: A sentence that tells the user what to do in place of that.
    """
    if is_traced(tree):
        raise TypeError(
            f"{name} adapts as it runs, so it cannot be used under jit, vmap or grad. {instead}"
        )
