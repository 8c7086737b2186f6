"""Covering all frequencies with panels, on each of which a function is nearly a polynomial.

The angular frequency is ω = rate · u/(1 − u), for u from 0 to 1. A panel has Gauss's nodes in u.
The last two Legendre coefficients of a function there say how far it is from a polynomial. That is
far more than the error of Gauss's rule, which is about its square.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import legendre

from ..parameters.parts import Scalar

T = TypeVar("T")

NODES = 24
MOST_PANELS = 1024
_FIRST_WIDTH = 0.25
# A resonance that needs a narrower panel than this cannot be told from a pole on the axis.
_LEAST_WIDTH = 1e-11
# A panel that fails is tried again at a share of its width between these two.
_MOST_SHRINKING = 0.25
_LEAST_SHRINKING = 0.6
# After one that passes, the next is at most this much wider.
_MOST_GROWTH = 2.0
# The error goes roughly as this power of the width, and the next panel aims at this share of the
# width that would just pass.
_ORDER = 12
_SAFETY = 0.85
# A panel is stretched by up to this factor, if it then reaches infinity.
_STRETCH = 1.25


class Panel(NamedTuple):
    start: Scalar
    width: Scalar

    def frequencies(self, rate: Scalar) -> Float[Array, " nodes"]:
        """The angular frequencies at the nodes."""
        return rate * self._nodes / (1 - self._nodes)

    def stretch(self, rate: Scalar) -> Float[Array, " nodes"]:
        """dω/du at the nodes, times the width."""
        return self.width * rate / (1 - self._nodes) ** 2

    @property
    def _nodes(self) -> Float[Array, " nodes"]:
        return self.start + self.width * (legendre.leggauss(NODES)[0] + 1) / 2


@functools.cache
def rules() -> Float[np.ndarray, "3 nodes"]:
    """The weights that give a function's mean over a panel, and its last two coefficients."""
    nodes, weights = legendre.leggauss(NODES)
    degrees = np.array([0, NODES - 2, NODES - 1])
    return (degrees[:, None] + 0.5) * weights * legendre.legvander(nodes, NODES - 1).T[degrees]


class Covered(NamedTuple, Generic[T]):
    """What `cover` has found."""

    total: T
    # Rows beyond `passed` are padding.
    panels: Panel
    passed: Int[Array, ""]
    next: Panel

    @property
    def is_whole(self) -> Bool[Array, ""]:
        return self.next.start >= 1


def cover(add: Callable[[T, Panel], tuple[T, Scalar]], total: T) -> Covered[T]:
    """Go through the frequencies from zero up, in panels as wide as `add` allows.

    Args:
        add: Takes the total so far and a panel. It returns the new total, and the panel's error
            over the error that is allowed. A NaN there ends the search.
        total: The total before the first panel.
    """

    def unfinished(now: Covered[T]) -> Bool[Array, ""]:
        return ~now.is_whole & (now.passed < MOST_PANELS) & (now.next.width > _LEAST_WIDTH)

    def try_next(now: Covered[T]) -> Covered[T]:
        panel = now.next
        total, excess = add(now.total, panel)
        passes = excess <= 1
        factor = _SAFETY * excess ** (-1 / _ORDER)
        most = jnp.where(passes, _MOST_GROWTH, _LEAST_SHRINKING)
        width = panel.width * jnp.clip(factor, _MOST_SHRINKING, most)
        end = jnp.where(panel.width == 1 - panel.start, 1.0, panel.start + panel.width)
        start = jnp.where(passes, end, panel.start)
        return Covered(
            total=jax.tree.map(lambda new, old: jnp.where(passes, new, old), total, now.total),
            panels=jax.tree.map(lambda rows, new: rows.at[now.passed].set(new), now.panels, panel),
            passed=now.passed + passes,
            next=Panel(start, jnp.where(_STRETCH * width >= 1 - start, 1 - start, width)),
        )

    first = Panel(start=jnp.zeros(()), width=jnp.full((), _FIRST_WIDTH, float))
    padding = jax.tree.map(lambda number: jnp.full(MOST_PANELS, number), first)
    nothing = Covered(total=total, panels=padding, passed=jnp.zeros((), int), next=first)
    return jax.lax.while_loop(unfinished, try_next, nothing)
