"""Telling values from tracers."""

from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")


def concrete(value: object) -> np.ndarray | None:
    """The numbers in `value`, or `None` under `jit` and `vmap`. Plain `grad` has them."""
    if isinstance(value, Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def runs_now(arguments: object) -> bool:
    """Whether an operation on these would be carried out, and not recorded in some trace."""
    with eval_context():
        outermost = get_opaque_trace_state()
    if get_opaque_trace_state() == outermost:
        return True
    # Within `jit` even a constant is traced, and within plain `grad` it is not.
    return not is_traced((arguments, jax.lax.neg(np.float32(0))))


def namespace(*values: object) -> ModuleType:
    """NumPy for known values, since each new operation of JAX's would compile. Otherwise `jnp`."""
    return jnp if is_traced(values) else np


def detach(tree: T) -> T:
    """`tree` with no derivatives attached."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, Tracer) else x, tree)


def require_values(name: str, tree: object, instead: str) -> None:
    """Refuse tracers in a function that makes its decisions in Python."""
    if is_traced(tree):
        raise TypeError(
            f"{name} adapts as it runs, so it cannot be used under jit, vmap or grad. {instead}"
        )
