"""Straight lines through the space of models. A parameter to vary is a direction there."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..interface.field import AbstractField
from ..parameters.parts import Scalar
from ..parameters.trees import set_paths


class Line(NamedTuple):
    """The models base + p · direction, or with a second parameter q, plus q · across."""

    base: AbstractField
    # A model whose numbers are changes, or None to stay put.
    direction: AbstractField | None
    across: AbstractField | None = None

    def at(self, p: ArrayLike, q: ArrayLike = 0.0) -> AbstractField:
        model = self.base
        for size, change in ((p, self.direction), (q, self.across)):
            if change is not None:
                model = jax.tree.map(functools.partial(_moved, size), model, change)
        return model


def _moved(size: ArrayLike, base: Array, step: Array) -> Array:
    return base + size * step if eqx.is_inexact_array(base) else base


def towards(model: AbstractField, origin: AbstractField) -> tuple[AbstractField, Scalar]:
    """The direction from `origin` to `model`, and the distance along it."""
    numbers = (jax.tree.leaves(eqx.filter(m, eqx.is_inexact_array)) for m in (model, origin))
    new, old = (jnp.concatenate([x.ravel() for x in leaves]) for leaves in numbers)
    distance = jnp.max(abs(new - old) / (1 + abs(old))) + 1e-300
    direction = jax.tree.map(
        lambda new, old: (new - old) / distance if eqx.is_inexact_array(new) else new, model, origin
    )
    return direction, distance


def along_leaf(model: AbstractField, number: int | None) -> AbstractField:
    """The direction in which one leaf changes by 1, or none does. `None` counts as a leaf."""
    leaves, structure = jax.tree.flatten(model, is_leaf=lambda x: x is None)
    changes = (
        jax.device_put(np.full(x.shape, n == number, x.dtype)) if eqx.is_inexact_array(x) else x
        for n, x in enumerate(leaves)
    )
    return jax.tree.unflatten(structure, changes)


def along(model: AbstractField, path: str, length: float) -> AbstractField:
    """The direction in which one parameter changes by `length`."""
    return set_paths(along_leaf(model, None), {path: jax.device_put(np.array(length, float))})
