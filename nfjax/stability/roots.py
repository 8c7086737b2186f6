"""What every method of finding the spectrum takes and gives."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from ..models.field import AbstractField
from ..models.sites import connections, layout

# The fractions of a period at which eigenfunctions are compared with the symmetries.
PHASES = np.arange(64) / 64


class Roots(NamedTuple):
    """All the multipliers outside a circle, trivial ones included."""

    # The logarithms of the multipliers, which for a steady state are its eigenvalues.
    logs: Complex[np.ndarray, " roots"]
    drives: Complex[np.ndarray, "roots drives modes phases"]
    # The changes in Re z and Im z at time zero, each complex if the multiplier is.
    states: Complex[np.ndarray, "roots 2 populations points"]
    essential: Complex[np.ndarray, " essential"]
    radius: float
    # How far the eigenfunctions are from being resolved in time.
    roughness: float = 0.0


class Link(NamedTuple):
    """A connection in plain numbers."""

    source: int
    target: int
    matrix: Float[np.ndarray, "modes modes"]
    lag: float
    stages: list[float]


@eqx.filter_jit
def _link_numbers(model: AbstractField, modes: tuple) -> list[tuple[Array, ...]]:
    return [
        (
            c.source,
            c.target,
            c.weight * c.kernel.matrix(model.domain, modes),
            c._filter.lag,
            c._filter.stages,
        )  # pyright: ignore
        for c in connections(model)
    ]


def links_of(model: AbstractField, points: int) -> list[Link]:
    numbers = _link_numbers(model, layout(model, points).modes)
    return [
        Link(int(source), int(target), np.asarray(matrix), float(lag or 0), [*map(float, stages)])
        for source, target, matrix, lag, stages in numbers
    ]


class Reach(NamedTuple):
    """How far inside the unit circle to search."""

    # The user's own radius.
    wanted: float | None = None
    # Whether only multipliers that are about to matter are wanted, which is cheaper.
    shallow: bool = False

    def radius(self, essential: float, lag: float = 0.0) -> float:
        """For an orbit with this radius of the essential spectrum, and a delay of `lag` periods."""
        if self.wanted is None:
            halfway = (1 + essential) / 2
            usual = max(halfway, 0.6) if self.shallow else max(min(1.05 * essential, halfway), 0.05)
            return max(usual, float(np.exp(_crowd(lag))))
        if not essential < self.wanted < 1:
            raise ValueError(
                f"radius must lie between that of the essential spectrum, {essential:.6g}, and 1; "
                f"got {self.wanted:g}."
            )
        return self.wanted

    def edge(self, essential: float, lag: float = 0.0) -> float:
        """The same for a steady state, as real parts of eigenvalues."""
        if self.wanted is not None:
            return float(np.log(self.radius(np.exp(essential))))
        return max(essential * (0.5 if self.shallow else 0.8), _crowd(lag))


def _crowd(lag: float) -> float:
    """A delay has infinitely many exponents, which crowd in to the left of this."""
    return -1 / lag if lag else -np.inf
