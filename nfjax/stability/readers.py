"""Reading delayed signals from the past of a perturbation, within a Runge-Kutta step.

The past holds what a source sent at the start of earlier steps. The `age` of one of those is the
number of steps since it was sent. Delayed signals are interpolated between them, so the map of a
step is linear and fixed. A step looks at three times, and the past is read once for all of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..coupling.modes import convolve, wave_of
from ..coupling.spread import Taps
from ..equations.flow import Signal
from ..parameters.parts import Scalar

# A delayed output is interpolated from this many steps, which keeps the order of the steps.
STENCIL = 6
# The times that a step looks at, in steps after age 0.
_AHEAD = (0.0, 0.5, 1.0)

History = Float[Array, "ages columns points"]
# What arrives at each of the three times.
Arrivals = Float[Array, "3 columns points"]


class Reader(NamedTuple):
    """What one delayed connection receives."""

    # From its source's past, and the place of age 0 in that.
    from_past: Callable[[History, Int[Array, ""]], Arrivals]
    # At one of the three times, from what its source sends then.
    from_present: Callable[[int, Signal], Signal | float]


def _lagrange(
    age: Float[Array, "*lags"],
) -> tuple[Int[Array, "*lags stencil"], Float[Array, "*lags stencil"]]:
    """The ages of the steps round a given age, and their weights in Lagrange's polynomial."""
    youngest = jnp.maximum(jnp.floor(age) - (STENCIL // 2 - 1), 0)
    places = np.arange(STENCIL)
    same = np.eye(STENCIL, dtype=bool)
    gaps = np.where(same, 1, places[:, None] - places)
    factors = ((age - youngest)[..., None, None] - places) / gaps
    weights = jnp.where(same, 1.0, factors).prod(axis=-1)
    return youngest.astype(int)[..., None] + places, weights


def one_lag(age: Float[Array, ""]) -> Reader:
    ages, weights = _lagrange(age - np.array(_AHEAD))

    def from_past(past: History, zero: Array) -> Arrivals:
        return jnp.einsum("hs,hscn->hcn", weights, past[(ages + zero) % len(past)])

    return Reader(from_past=from_past, from_present=lambda time, now: 0.0)


class _Stencils(NamedTuple):
    """How the signal at each lag of a kernel that conducts is read."""

    ages: Int[Array, "rows #modes stencil"]
    weights: Float[Array, "rows #modes stencil"]
    # The weight of the signal that is sent now.
    present: Float[Array, "rows #modes"]

    @classmethod
    def of(cls, taps: Taps, h: Scalar, ahead: float) -> "_Stencils":
        """For a time `ahead` steps after age 0.

        A lag shorter than that lies beyond the past, so the present is one more node of its
        polynomial. In Newton's form, that adds a multiple of what the polynomial of the past
        misses at the present.
        """
        age = jnp.asarray(taps.lags) / h - ahead
        ages, weights = _lagrange(age)
        if not ahead:
            return cls(ages=ages, weights=weights, present=jnp.zeros_like(age))
        places = np.arange(STENCIL)
        present = (age < 0) * jnp.prod((age[..., None] - places) / (-ahead - places), axis=-1)
        _, extrapolation = _lagrange(jnp.array(-ahead))
        return cls(ages=ages, weights=weights - present[..., None] * extrapolation, present=present)


def lag_for_each_pair(taps: Taps, h: Scalar) -> Reader:
    """The reader of a network, on which node i receives from each node j at a lag of its own.

    The three stencils of a pair lie within one window of ages, which is fetched in one piece.
    """
    stencils = [_Stencils.of(taps, h, ahead) for ahead in _AHEAD]
    nodes = len(taps.even)
    youngest = stencils[-1].ages[..., 0]
    window = youngest[..., None] + np.arange(STENCIL + 1)

    def on_window(one: _Stencils) -> Float[Array, "nodes nodes window"]:
        return jnp.sum(one.weights[..., None] * (one.ages[..., None] == window[:, :, None]), axis=2)

    gains = jnp.stack([on_window(one) * taps.even[..., None] for one in stencils], axis=1)
    gains = gains.reshape(nodes, len(_AHEAD), -1)

    def from_past(past: History, zero: Array) -> Arrivals:
        ages, columns, _ = past.shape
        by_node_and_age = jnp.roll(past, -zero, axis=0).transpose(2, 0, 1).reshape(-1, columns)

        def fetch(first: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(by_node_and_age, first, STENCIL + 1)

        sent = jax.vmap(fetch)((ages * jnp.arange(nodes) + youngest).ravel())
        return (gains @ sent.reshape(nodes, -1, columns)).transpose(1, 2, 0)

    def from_present(time: int, now: Signal) -> Signal | float:
        return now @ (stencils[time].present * taps.even).T if time else 0.0

    return Reader(from_past=from_past, from_present=from_present)


def lags_for_each_wave(taps: Taps, h: Scalar, length: int) -> Reader:
    """The reader of a ring or a torus, on which each wave has a filter over `length` ages."""
    stencils = [_Stencils.of(taps, h, ahead) for ahead in _AHEAD]
    gains = jnp.stack([taps.even, jnp.asarray(taps.odd)], axis=1)
    waves = wave_of(2 * gains.shape[2] - 1)
    ones = np.ones(gains.shape[2])

    def filters_of(one: _Stencils) -> Float[Array, "ages 2 modes"]:
        weighted = one.weights[:, 0, :, None, None] * gains[:, None]
        return jnp.zeros((length, *gains.shape[1:])).at[one.ages[:, 0]].add(weighted)[..., waves]

    filters = [filters_of(one) for one in stencils]
    at_once = [jnp.tensordot(one.present[:, 0], gains, 1)[..., waves] for one in stencils]

    def joined(even: Signal, odd: Signal) -> Signal:
        # The odd part turns each cosine into its sine.
        return even + convolve(odd.T, 0 * ones, ones).T

    def from_past(past: History, zero: Array) -> Arrivals:
        def filtered(by_age: Float[Array, "ages modes"]) -> Signal:
            rolled = jnp.roll(by_age, zero, axis=0)
            return jnp.sum(rolled[:, None] * past[..., : len(waves)], axis=0)

        return jnp.stack([joined(filtered(one[:, 0]), filtered(one[:, 1])) for one in filters])

    def from_present(time: int, now: Signal) -> Signal:
        even_gains, odd_gains = at_once[time]
        sent = now[:, : len(waves)]
        return joined(even_gains * sent, odd_gains * sent)

    return Reader(from_past=from_past, from_present=from_present)
