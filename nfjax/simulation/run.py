"""A simulation in progress: where it starts from, and how it chooses its intervals."""

import abc
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ..models.field import AbstractField
from ..models.probe import check_model, default_points
from ..models.sites import Sites, check_points, layout
from ..models.states import points_of, read_state, regrid, state_array
from .memory import FieldState, Synapses, state_after
from .stepper import Block, advance, block_length


class AbstractStart(eqx.Module):
    """A result that a simulation can start from, with its past."""

    model: eqx.AbstractVar[AbstractField]
    points: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _resume(self, model: AbstractField, points: int) -> FieldState:
        """The state for `model`, which may differ from the result's own."""


def check_compatible(model: AbstractField, other: AbstractField) -> None:
    shapes = [
        f"{m.n_populations} population(s) on a {type(m.domain).__name__}" for m in (model, other)
    ]
    if shapes[0] != shapes[1]:
        raise ValueError(f"The model has {shapes[0]}, but the start has {shapes[1]}.")


def choose_points(model: AbstractField, start: Any, points: int | None) -> int:
    """The grid for a simulation: the one asked for, else the start's own, else the default."""
    check_model(model)
    if isinstance(start, AbstractStart):
        check_compatible(model, start.model)
    if points is None:
        if isinstance(start, AbstractStart):
            points = start.points
        elif callable(start):
            sample = read_state(model, start, default_points(model, uniform_start=False))
            points = default_points(model, uniform_start=bool((sample == sample[:, :1]).all()))
        else:
            points = points_of(model, state_array(model, start))
        points = default_points(model) if points == 1 else points
    return check_points(model, points)


def still(model: AbstractField, z: Complex[np.ndarray, "populations points"]) -> FieldState:
    """The state `z`, after a past in which it never changed."""
    return state_after(model, points_of(model, z), z, z[None], 1.0)


def initial_state(model: AbstractField, start: Any, points: int) -> FieldState:
    if isinstance(start, AbstractStart):
        return start._resume(model, points)
    return still(model, read_state(model, start, points))


def move(model: AbstractField, state: FieldState, points: int) -> FieldState:
    """`state` on another grid. The synapses keep their memory, unless their modes change."""
    z = regrid(model, state.z, points)
    if layout(model, points).size == state.filters.shape[1]:
        return state._replace(z=z)
    return restart(model, z, state.t)


def restart(
    model: AbstractField, z: Complex[np.ndarray, "populations points"], t: float
) -> FieldState:
    """`still` at time `t`."""
    state = still(model, z)
    past = state.history
    return state._replace(t=t, history=past and past._replace(starts=past.starts + t))


@eqx.filter_jit
def _pace(model: AbstractField, points: int) -> Array:
    sizes = layout(model, points)
    sites = Sites.grid(model, (), points)
    c = sites.coefficients(jnp.zeros((sizes.drives, sites.count)), jnp.zeros(()))
    return jnp.max(abs(c.c0) + abs(c.c1) / 2 + abs(c.c2))


def pace(model: AbstractField, points: int) -> float:
    """A rough speed of the local dynamics, which sets the default scales of time."""
    speed = float(_pace(model, points))
    return speed if 1e-8 < speed < np.inf else 1.0


class Run:
    """Advances a state, keeping the intervals short enough for the history of a delay."""

    def __init__(self, model: AbstractField, state: FieldState, tol: float):
        self.model, self.state, self.tol = model, state, tol
        self.lags = Synapses.of(model).lags
        self._began = state.t
        self._pace = pace(model, points_of(model, state.z)) if self.lags else 1.0

    def _overreach(self, block: Block, width: float) -> float:
        """The error from reading the history beyond its end, over the error allowed."""
        past, count = block.state.history, len(block.steps)
        assert past is not None
        span = max(count * width, 0.1 / self._pace)
        allowed = 100 * self.tol * span * (abs(past.ends[:, ::2]).max() or 1.0)
        return float(past.misses(count).sum() * width / allowed)

    def _too_coarse(self, block: Block, width: float) -> bool:
        delays = [lag for lag in self.lags if lag > 0]
        if not delays:
            return False
        # A delay shorter than the interval extrapolates the history, which suits tiny ones only.
        if min(delays) < width and self._overreach(block, width) > 1:
            return True
        # The start echoes as a kink after each delay, and no interval is short enough for that.
        echoes = self._began + np.outer([1, 2, 3], delays).ravel()
        smooth = np.abs(block.ts[:-1, None] + width / 2 - echoes).min(axis=1) > width
        if smooth.mean() < 0.5 and width * self._pace > 0.125:
            return True
        return bool((block.steps[smooth] > 2).any())

    def _too_fine(self, block: Block, width: float) -> bool:
        """Whether intervals twice as long would do, now that the kink at the start has passed."""
        tiny = any(0 < lag < 2 * width for lag in self.lags)
        return tiny and block.steps.max() == 1 and self._overreach(block, width) < 1 / 32

    def blocks(self, duration: float, samples: int) -> Iterator[Block]:
        """Advance by `duration`, in blocks that hold the start and `samples` equal steps on."""
        points, reach = points_of(self.model, self.state.z), max(self.lags, default=0.0)
        split, done, longest = 1, 0, block_length(self.state.z)
        while done < samples * split:
            width, count = duration / (samples * split), min(longest, samples * split - done)
            if split > 1 and done + count < samples * split:
                count -= (done + count) % 2
            block = advance(self.model, points, self.state, width, count, self.tol, reach)
            if split < 2**30 and self._too_coarse(block, width):
                split, done = 2 * split, 2 * done
                continue
            keep = (done + np.arange(count + 1)) % split == 0
            keep[0] = done == 0
            self.state, done = block.state, done + count
            if split > 1 and done % 2 == 0 and self._too_fine(block, width):
                split, done = split // 2, done // 2
            yield Block(block.ts[keep], block.z[keep], block.drive[keep], block.steps, block.state)
