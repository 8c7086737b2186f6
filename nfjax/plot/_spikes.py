"""Spikes and firing rates."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._arguments import real_number, whole_number
from ..interface.field import AbstractField
from ..simulation.trajectory import Trajectory
from ..solutions.results import AbstractSolution
from ..spiking.trajectory import NetworkTrajectory
from ._legend import place_legend
from ._quantities import Field, require_single
from ._style import by_population, colour, label_position, panel, require_kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The size of a new raster, in inches.
_RASTER_SIZE = (7.0, 4.0)
# A raster's dots have this diameter in points, divided by the square root of their number. So they
# cover about the same area however many there are.
_DOT_SCALE = 130
_SMALLEST_DOT = 1
_LARGEST_DOT = 4
# A network's rates are averaged on at most this many points along a side, to smooth them.
_RATE_POINTS = 128


class _MeanRate(NamedTuple):
    """The firing rate of one result, averaged over time."""

    model: AbstractField
    is_network: bool
    # The points of its grid along a side.
    side: int
    values: Float[np.ndarray, "populations points"]

    @property
    def name(self) -> str:
        return "network" if self.is_network else "field"


def raster(
    network: NetworkTrajectory,
    *,
    population: int = 0,
    neurons: int = 1024,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a dot for each spike, against position on a ring and otherwise against the neuron.

    Args:
        network: A `NetworkTrajectory`.
        population: The population to show.
        neurons: Show at most this many, spread over the network.
        ax: The axes to draw on.
    """
    require_kind("raster", network, NetworkTrajectory, "the result of simulate_network")
    times, fired = network.spikes(population)
    count = min(whole_number("neurons", neurons), network.neurons)
    # One from each run of neighbours. A fixed stride could resonate with the order of quantiles.
    edges = np.arange(count + 1) * network.neurons // count
    shown = np.isin(fired, np.random.default_rng(0).integers(edges[:-1], edges[1:]))
    by_position = network.points == network.neurons and network.model.domain.dim == 1
    heights = network.x if by_position else np.arange(network.neurons)
    dot_size = np.clip(_DOT_SCALE / np.sqrt(shown.sum() + 1), _SMALLEST_DOT, _LARGEST_DOT)

    ax = panel(ax, _RASTER_SIZE)
    ax.plot(
        times[shown],
        heights[fired[shown]],
        "o",
        rasterized=True,
        markersize=float(dot_size),
        markeredgewidth=0,
        color=colour(population),
    )
    # The heights are even and start at 0, so the second is their spacing.
    margin = (heights[1] if len(heights) > 1 else 1) / 2
    ax.set(xlabel="time $t$", xlim=network.ts[[0, -1]], ylim=(-margin, heights[-1] + margin))
    if by_position:
        label_position(ax.yaxis, network.model)
    else:
        ax.set_ylabel("neuron")
    return ax


def _mean_rate(
    result: Field | NetworkTrajectory, since: float | None, points: int | None
) -> _MeanRate:
    """Average a result's rate over time. A field keeps its grid, and a network gets `points`."""
    model = result.model
    if isinstance(result, NetworkTrajectory):
        if points is None:
            points = (
                min(result.points, _RATE_POINTS) if model.domain.translations else result.points
            )
        values = result.firing_rate(since=since, points=points)
        return _MeanRate(model=model, is_network=True, side=points, values=values)
    if isinstance(result, Trajectory):
        values = _mean_over_time(result, since)
    else:
        values = np.asarray(result.firing_rate())
    return _MeanRate(model=model, is_network=False, side=result.points, values=values)


def _mean_over_time(
    trajectory: Trajectory, since: float | None
) -> Float[np.ndarray, "populations points"]:
    ts = np.asarray(trajectory.ts)
    kept = ts >= (ts[0] if since is None else real_number("since", since))
    if kept.sum() < 2:
        raise ValueError(f"since must be at most {ts[-2]:g}; got {since!r}.")
    total = np.trapezoid(np.asarray(trajectory.firing_rate())[kept], ts[kept], axis=0)
    return total / np.ptp(ts[kept])


def rates(
    *results: Field | NetworkTrajectory,
    since: float | None = None,
    points: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the time-averaged firing rate against position: fields as lines, networks as dots.

    On a torus the rate is also averaged over y.

    Args:
        *results: Any of `Orbit`, `SteadyState`, `Trajectory` and `NetworkTrajectory`.
        since: Average simulations from this time, to leave out a transient.
        points: The grid on which a network's neurons are averaged; 128 at most by default.
        ax: The axes to draw on.
    """
    kinds = AbstractSolution | Trajectory | NetworkTrajectory
    wanted = "an orbit, a steady state, or a field or network simulation"
    # A call with no results is refused in the same words as one with `None`.
    for result in results or [None]:
        require_kind("rates", result, kinds, wanted)
        require_single("rates", result)
    means = [_mean_rate(result, since, points) for result in results]
    finest = max(means, key=lambda mean: mean.side)

    ax = panel(ax)
    label = "mean firing rate"
    if finest.side == 1:
        for number, mean in enumerate(means):
            _markers(ax, mean, number)
    else:
        for number, mean in enumerate(means):
            _profiles(ax, mean, number)
        label_position(ax.xaxis, finest.model)
        if finest.model.domain.dim == 2:
            label += ", averaged over $y$"
    # The axis of the rate reaches down to zero.
    ax.update_datalim([(0.0, 0.0)], updatex=False)
    ax.autoscale_view()
    ax.set_ylabel(label)
    if len(ax.get_lines()) > 1:
        place_legend(ax)
    return ax


def _markers(ax: "Axes", mean: _MeanRate, number: int) -> None:
    """Draw the rates of a result on one point: a dot for a network, and a dash for a field."""
    by_population(
        ax,
        mean.values[:, 0],
        marker="o" if mean.is_network else "_",
        markersize=6 if mean.is_network else 30,
        color=colour(number),
        label=mean.name,
    )


def _profiles(ax: "Axes", mean: _MeanRate, number: int) -> None:
    """Draw each population's rate against x. A single one takes the colour of its result."""
    domain = mean.model.domain
    populations = len(mean.values)
    x = np.asarray(domain.grid(mean.side)).reshape(domain.dim, mean.side, -1)[0, :, 0]
    over_y = mean.values.reshape(populations, mean.side, -1).mean(axis=2)
    for population, rate in enumerate(over_y):
        style: dict[str, Any] = {"label": mean.name, "color": colour(number)}
        if populations > 1:
            style = {"label": f"{mean.name}, population {population}", "color": colour(population)}
        if mean.side == 1:
            ax.axhline(rate[0], linestyle=":" if mean.is_network else "-", **style)
        elif mean.is_network:
            ax.plot(x, rate, "o", markersize=4, markerfacecolor="none", **style)
        else:
            ax.plot(x, rate, "-" if domain.translations else "_", markersize=12, **style)
