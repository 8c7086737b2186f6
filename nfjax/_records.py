"""Plain pytrees for the solvers' own values, and attributes that are computed once.

An Equinox module builds a new module each time that one of its methods is looked up. That takes as
long as a small kernel runs, so only what users hold is a module.
"""

import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar, dataclass_transform

import equinox as eqx
import jax

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
def record(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is a pytree. `eqx.field(static=True)` marks a static field."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class cached(Generic[T]):
    """`functools.cached_property`, without the lock that Python 3.11 shares among all instances.

    With that lock, threads that each build their own solver would take turns.
    """

    def __init__(self, compute: Callable[..., T]):
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return self  # pyright: ignore[reportReturnType]
        # The instance's own entry hides this descriptor from now on.
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
