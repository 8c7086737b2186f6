"""A model's coupling as plain numbers, for code that runs on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._compile import lean_jit
from ..coupling.connection import synapse_of
from ..coupling.gains import local_gain
from ..coupling.kernels import AbstractKernel
from ..coupling.modes import Modes
from ..coupling.operator import Path
from ..coupling.spread import Spread, Taps
from ..parameters.parts import Scalar
from ..parameters.ranges import admissible
from .field import AbstractField
from .layout import connections, layout


class Link(NamedTuple):
    """A connection in plain numbers."""

    source: int
    target: int
    # The weight times the kernel, on the spatial modes.
    matrix: Float[np.ndarray, "modes modes"]
    lag: float
    # The time constant of each filter.
    stages: list[float]
    # Whether it has a delay, even one of zero.
    delayed: bool
    # Whether it is the loop by which a slow variable feeds itself.
    slow: bool = False
    # Whether its kernel has a part by which a point feeds itself.
    local: bool = False
    # If the kernel conducts, this stands for the weight, the kernel and the synapse's delay.
    spread: Spread | None = None

    @property
    def reach(self) -> float:
        """The longest delay."""
        return self.lag if self.spread is None else self.spread.reach


class _Arrays(NamedTuple):
    """What a `Link` is made from."""

    path: Path
    weight: Scalar
    matrix: Float[Array | np.ndarray, "modes modes"]
    # The kernel, if it conducts.
    conducting: AbstractKernel | None
    local_gain: Scalar | None


@lean_jit
def _arrays(model: AbstractField, modes: Modes | None) -> list[_Arrays]:
    """Compiled, since a model's `coupling` is slow to call outside `jit`."""
    found = []
    for connection in connections(model):
        kernel = connection.kernel
        matrix = np.zeros((0, 0))
        if modes is not None and not kernel.conducts:
            matrix = connection.weight * kernel.matrix(model.domain, modes)
        arrays = _Arrays(
            path=Path.of(connection),
            weight=connection.weight,
            matrix=matrix,
            conducting=kernel if kernel.conducts else None,
            local_gain=local_gain(kernel),
        )
        found.append(arrays)
    return found


def links_of(model: AbstractField, points: int | None = None, *, waves: Modes = ()) -> list[Link]:
    """The model's connections, followed by the loops of its slow variables.

    Args:
        model: A model whose numbers are known.
        points: The grid on whose modes the kernels act. Without it the matrices are left empty.
        waves: The modes for a kernel that conducts, if no `points` are given.
    """
    modes = None if points is None else layout(model, points).modes
    found = _arrays(model, modes)
    first_slow = len(found) - len(model.slow_variables())
    links = []
    for number, (path, weight, matrix, conducting, gain) in enumerate(found):
        lag = 0.0 if path.lag is None else float(path.lag)
        spread = None
        if conducting is not None:
            spread = conducting.spread(model.domain, modes or waves)
            spread = spread.but(weight=float(weight), offset=lag)
        link = Link(
            source=path.source,
            target=path.target,
            matrix=np.asarray(matrix),
            lag=lag if spread is None else spread.lag,
            stages=[float(tau) for tau in path.stages],
            delayed=path.delayed,
            slow=number >= first_slow,
            local=gain is not None,
            spread=spread,
        )
        if lag < 0 or min(link.stages, default=1.0) <= 0:
            _refuse_times(model, number, lag, link.stages)
        links.append(link)
    return links


def _refuse_times(model: AbstractField, number: int, lag: float, stages: list[float]) -> None:
    """Raise for a synapse whose lag or stages are impossible, though its fields are in range.

    A model with a field out of range is a solver's trial, which that solver rejects itself.
    """
    if not admissible(model):
        return
    synapse = synapse_of(connections(model)[number])
    raise ValueError(
        f"{synapse!r} has the lag {lag:g} and the stages {stages}. A lag must not be negative, and "
        "each stage must be positive. List the synapse's fields in `positive` or `nonnegative`."
    )


def delays(links: list[Link]) -> list[float]:
    """The lag of each link that has a delay."""
    return [link.lag for link in links if link.delayed]


def longest_delay(links: list[Link]) -> float:
    return max(link.reach for link in links)


def taps_of(links: list[Link], panel: float) -> dict[int, Taps]:
    """The taps of each link whose kernel conducts, by the link's number."""
    return {
        number: link.spread.taps(panel).padded()
        for number, link in enumerate(links)
        if link.spread is not None
    }


def time_constants(links: list[Link]) -> list[float]:
    """The time constant of every filter, those of the slow variables included."""
    return [tau for link in links for tau in link.stages]


def filter_decays(links: list[Link]) -> list[float]:
    """The exponent of each filter on its own. A slow variable's filter never is on its own."""
    return [-1 / tau for link in links if not link.slow for tau in link.stages]
