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
from .linear import TINY


class Line(NamedTuple):
    """The models base + p · direction, or with a second parameter q, plus q · across."""

    base: AbstractField
    # A model whose numbers are changes, or None to stay put.
    direction: AbstractField | None
    across: AbstractField | None = None

    def at(self, p: ArrayLike, q: ArrayLike = 0.0) -> AbstractField:
        """The model at the parameters p and q."""
        model = self.base
        for size, change in ((p, self.direction), (q, self.across)):
            if change is not None:
                model = jax.tree.map(functools.partial(_moved, size), model, change)
        return model


def _moved(size: ArrayLike, base: Array, step: Array) -> Array:
    return base + size * step if eqx.is_inexact_array(base) else base


def _numbers(model: AbstractField) -> Array:
    """All the numbers of a model, as one vector."""
    leaves = jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))
    return jnp.concatenate([leaf.ravel() for leaf in leaves])


def towards(model: AbstractField, origin: AbstractField) -> tuple[AbstractField, Scalar]:
    """The direction from `origin` to `model`, and the distance along it.

    The distance is the largest change in any number, relative to 1 + |that number|.
    """
    start = _numbers(origin)
    distance = jnp.max(abs(_numbers(model) - start) / (1 + abs(start))) + TINY

    def slope(new: Array, old: Array) -> Array:
        return (new - old) / distance if eqx.is_inexact_array(new) else new

    return jax.tree.map(slope, model, origin), distance


def along_leaf(model: AbstractField, number: int | None) -> AbstractField:
    """The direction in which the leaf with this number changes by 1, or with `None` the zero one.

    The leaves are numbered with each `None` in the model counted as one.
    """
    leaves, structure = jax.tree.flatten(model, is_leaf=lambda x: x is None)
    for place, leaf in enumerate(leaves):
        if eqx.is_inexact_array(leaf):
            change = 1 if place == number else 0
            leaves[place] = jax.device_put(np.full(leaf.shape, change, leaf.dtype))
    return jax.tree.unflatten(structure, leaves)


def along(model: AbstractField, path: str, length: float) -> AbstractField:
    """The direction in which one parameter changes by `length`."""
    return set_paths(along_leaf(model, None), {path: jax.device_put(np.array(length, float))})
