"""Pictures of a field in space and time."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jaxtyping import Float

from .._arguments import UserArray, positive_number, whole_number
from ..simulation.trajectory import Trajectory
from ..solutions.results import Orbit, QuasiPeriodicOrbit, SteadyState
from ._legend import place_legend
from ._quantities import (
    Field,
    Layer,
    View,
    choose_times,
    is_at_rest,
    is_wave,
    layers,
    require_single,
)
from ._style import (
    ColourMap,
    Panels,
    by_population,
    colour,
    label_position,
    panel,
    panels,
    read_scale,
    require_kind,
    unwrapped,
)

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.figure import Figure

# The sizes of new figures, in inches for each panel.
_TIME_SERIES_SIZE = (6.5, 2.6)
_SPACE_TIME_SIZE = (4.8, 3.4)
_PICTURE_SIZE = (4.2, 3.4)
_PROFILE_SIZE = (4.5, 3.4)
_FILM_SIZE = (5.0, 4.0)
# A snapshot has this width, and a height that follows the torus's shape within these limits.
_SNAPSHOT_WIDTH = 2.3
_SNAPSHOT_HEIGHTS = (1.2, 4.6)
# A figure of snapshots is this much wider for its colour bars, and taller for its labels.
_COLOUR_BAR_WIDTH = 1.5
_LABEL_HEIGHT = 0.7

_DEFAULT_SNAPSHOTS = 4
# More than these in a row would be too small to read.
_MAX_SNAPSHOTS = 16
_MAX_FRAMES = 10_000

# For each quantity, the rows of it that are shown.
Layers = list[list[Layer]]


def _flattened(by_quantity: Layers) -> list[Layer]:
    return [layer for rows in by_quantity for layer in rows]


def _default_quantities(result: Field, ax: "Panels | None") -> Sequence[str]:
    """Two quantities that suit the model, or only the first if the user has given one axes."""
    pair = ("firing_rate", "voltage") if result.points == 1 else ("phase", "modulus")
    single_panel = ax is not None and np.asarray(ax, object).size == 1
    return pair[:1] if single_panel else pair


def _curves(ax: "Axes", along: np.ndarray, rows: list[Layer], **style: Any) -> None:
    """Draw each row of one quantity as a curve, against time or against position."""
    for layer in rows:
        x = np.asarray(along, dtype=float)
        y = layer.values.ravel()
        if layer.quantity == "phase":
            # A gap, and not a vertical line, where the phase wraps.
            wraps = np.flatnonzero(abs(np.diff(y)) > np.pi) + 1
            x = np.insert(x, wraps, np.nan)
            y = np.insert(y, wraps, np.nan)
        ax.plot(x, y, color=colour(layer.row), label=layer.name, **style)
    ax.set_ylabel(rows[0].label)
    rows[0].scale.limit(ax)


def _add_legends(axes: np.ndarray, by_quantity: Layers) -> None:
    """Name the curves in each panel that has several, once all the panels are drawn."""
    for subplot, rows in zip(axes.flat, by_quantity, strict=True):
        if len(rows) > 1:
            place_legend(subplot)


def _image(result: Field, layer: Layer, index: int) -> Float[np.ndarray, "y x"]:
    """The values on a torus at the time numbered `index`, laid out as `pcolormesh` takes them."""
    return layer.values[index].reshape(result.points, result.points).T


def _snapshot(ax: "Axes", result: Field, layer: Layer, index: int, title: str) -> "QuadMesh":
    """Draw the values on a torus at the time numbered `index`."""
    x, y = np.asarray(result.x).reshape(2, result.points, result.points)
    values = _image(result, layer, index)
    mesh = ax.pcolormesh(x[:, 0], y[0], values, rasterized=True, **layer.colouring)
    ax.set(xlabel="$x$", ylabel="$y$", aspect="equal", title=title)
    return mesh


def _time_series(ax: "Panels | None", ts: np.ndarray, by_quantity: Layers) -> np.ndarray:
    """Draw a model on one point, with a panel for each quantity."""
    axes = panels(ax, len(by_quantity), 1, _TIME_SERIES_SIZE)
    for subplot, rows in zip(axes.flat, by_quantity, strict=True):
        _curves(subplot, ts, rows)
        subplot.set(xlabel="time $t$", xlim=(ts[0], ts[-1]))
    _add_legends(axes, by_quantity)
    return axes


def _snapshots(
    ax: "Panels | None", result: Field, ts: np.ndarray, by_quantity: Layers
) -> np.ndarray:
    """Draw a model on a torus, with a row of panels for each layer and a column for each time."""
    shown = _flattened(by_quantity)
    width, height = np.ptp(np.asarray(result.x), axis=1)
    picture_height = float(np.clip(_SNAPSHOT_WIDTH * height / width, *_SNAPSHOT_HEIGHTS))
    size = (
        _SNAPSHOT_WIDTH + _COLOUR_BAR_WIDTH / len(ts),
        picture_height + _LABEL_HEIGHT / len(shown),
    )
    axes = panels(ax, len(shown), len(ts), size)
    for (row, column), subplot in np.ndenumerate(axes):
        layer = shown[row]
        # Every panel has the same axes, so only the outer ones are labelled.
        at_bottom = row == len(shown) - 1
        at_left = column == 0
        title = f"$t$ = {ts[column]:.4g}" if row == 0 else ""
        mesh = _snapshot(subplot, result, layer, column, title)
        subplot.set(xlabel="$x$" if at_bottom else "", ylabel="$y$" if at_left else "")
        subplot.tick_params(labelbottom=at_bottom, labelleft=at_left)
        if column == len(ts) - 1:
            layer.colour_bar(mesh, list(axes[row]), named=True)
    return axes


def _space_time(
    ax: "Panels | None", result: Field, ts: np.ndarray, by_quantity: Layers
) -> np.ndarray:
    """Draw a model on a ring or a `Network`, with a space-time picture for each layer."""
    shown = _flattened(by_quantity)
    # Each quantity gets a column if all have equally many rows. Otherwise they share one.
    equally_many = len({len(rows) for rows in by_quantity}) == 1
    columns = len(by_quantity) if equally_many else 1
    axes = panels(ax, len(shown) // columns, columns, _SPACE_TIME_SIZE)
    x = np.asarray(result.x)
    for subplot, layer in zip(axes.T.flat, shown, strict=True):
        mesh = subplot.pcolormesh(ts, x, layer.values.T, rasterized=True, **layer.colouring)
        subplot.set(xlabel="time $t$", title=layer.name)
        label_position(subplot.yaxis, result.model)
        layer.colour_bar(mesh, subplot)
    return axes


def _require_motion(function: str, result: object) -> None:
    if not is_wave(result):
        require_kind(
            function,
            result,
            Orbit | QuasiPeriodicOrbit | Trajectory,
            "an Orbit or a Trajectory, or a wave or a torus",
        )
    require_single(function, result)


def orbit(
    orbit: Field,
    quantity: str | Sequence[str] | None = None,
    *,
    t: UserArray | None = None,
    frame: View = "rest",
    population: int | None = None,
    cmap: ColourMap = None,
    vmin: float | None = None,
    vmax: float | None = None,
    ax: "Panels | None" = None,
) -> "Axes | np.ndarray":
    """Draw an orbit over one period, or a trajectory.

    A ring or a `Network` gives a space-time picture for each quantity and population, a torus
    gives a row of snapshots for each, and a model on one point gives time series.

    Args:
        orbit: An `Orbit`, a `Trajectory`, or a wave, which is shown while it goes once round.
            A `QuasiPeriodicOrbit` is shown for a few cycles of its slower rhythm.
        quantity: One or several of "phase" (arg z), "modulus" (|z|), "firing_rate", "voltage",
            "drive", "outputs" and the names of slow variables. The default is phase and modulus,
            or on one point rate and voltage; with a single `ax` it is the first of these.
        t: The times to show, which on a torus are those of the snapshots.
        frame: "rest" shows a pattern as it moves, and "moving" in the frame that moves with it.
        population: Show only this population, or this drive or output.
        cmap: A Matplotlib colour map for pictures, or its name.
        vmin: The least value shown: the bottom of the colour scale, or of the vertical axis.
        vmax: The greatest value shown.
        ax: One axes for each panel.

    Returns:
        The axes, in an array if there are several.
    """
    _require_motion("orbit", orbit)
    at_rest = is_at_rest(orbit, frame)
    on_torus = orbit.model.domain.dim == 2 and orbit.points > 1
    if on_torus:
        several_panels = ax is None or np.asarray(ax, object).size > 1
        ts = choose_times(orbit, t, count=_DEFAULT_SNAPSHOTS if several_panels else 1)
        if len(ts) > _MAX_SNAPSHOTS:
            raise ValueError(
                f"t must give at most {_MAX_SNAPSHOTS} snapshots; `animate` shows more."
            )
    else:
        ts = choose_times(orbit, t, count=None)
        if len(ts) < 2:
            raise ValueError("t must give at least two times.")
    quantity = _default_quantities(orbit, ax) if quantity is None else quantity
    by_quantity = layers(orbit, quantity, ts, population, read_scale(cmap, vmin, vmax), at_rest)
    if orbit.points == 1:
        return unwrapped(_time_series(ax, ts, by_quantity))
    if on_torus:
        return unwrapped(_snapshots(ax, orbit, ts, by_quantity))
    return unwrapped(_space_time(ax, orbit, ts, by_quantity))


def steady_state(
    state: SteadyState,
    quantity: str | Sequence[str] | None = None,
    *,
    population: int | None = None,
    cmap: ColourMap = None,
    vmin: float | None = None,
    vmax: float | None = None,
    ax: "Panels | None" = None,
) -> "Axes | np.ndarray":
    """Draw a steady state against position, or on a torus as a picture.

    Args:
        state: A `SteadyState`.
        quantity: As in `orbit`.
        population: Show only this population, or this drive or output.
        cmap: A Matplotlib colour map for pictures, or its name.
        vmin: The least value shown: the bottom of the colour scale, or of the vertical axis.
        vmax: The greatest value shown.
        ax: One axes for each panel.

    Returns:
        The axes, in an array if there are several.
    """
    require_kind("steady_state", state, SteadyState, "a SteadyState")
    require_single("steady_state", state)
    quantity = _default_quantities(state, ax) if quantity is None else quantity
    by_quantity = layers(state, quantity, np.zeros(1), population, read_scale(cmap, vmin, vmax))
    domain = state.model.domain
    if domain.dim == 2 and state.points > 1:
        shown = _flattened(by_quantity)
        axes = panels(ax, 1, len(shown), _PICTURE_SIZE)
        for subplot, layer in zip(axes.flat, shown, strict=True):
            mesh = _snapshot(subplot, state, layer, index=0, title=layer.name)
            layer.colour_bar(mesh, subplot)
        return unwrapped(axes)

    axes = panels(ax, 1, len(by_quantity), _PROFILE_SIZE)
    for subplot, rows in zip(axes.flat, by_quantity, strict=True):
        if state.points == 1:
            by_population(subplot, [layer.values.item() for layer in rows], rows[0].kind)
            subplot.set(ylabel=rows[0].label, xticklabels=[layer.row for layer in rows])
            rows[0].scale.limit(subplot)
        else:
            # The nodes of a `Network` have no order, so no line joins them.
            style = {} if domain.translations else {"linestyle": "none", "marker": "o"}
            _curves(subplot, np.asarray(state.x), rows, **style)
            label_position(subplot.xaxis, state.model)
    if state.points > 1:
        _add_legends(axes, by_quantity)
    return unwrapped(axes)


def animate(
    orbit: Field,
    quantity: str = "phase",
    *,
    frames: int = 60,
    fps: float = 20.0,
    frame: View = "rest",
    population: int = 0,
    cmap: ColourMap = None,
    vmin: float | None = None,
    vmax: float | None = None,
    ax: "Axes | None" = None,
) -> "FuncAnimation":
    """Animate an orbit over one period, or a trajectory: a picture on a torus, else a profile.

    Args:
        orbit: An `Orbit`, a `Trajectory`, or a wave, which is shown while it goes once round.
        quantity: One of the quantities of `orbit`.
        frames: How many evenly spaced times to show. A trajectory shows at most those it saved.
        fps: Frames a second.
        frame: As in `orbit`.
        population: The population, drive or output to show.
        cmap: A Matplotlib colour map for pictures, or its name.
        vmin: The least value shown: the bottom of the colour scale, or of the vertical axis.
        vmax: The greatest value shown.
        ax: The axes to draw on.

    Returns:
        Matplotlib's animation. Keep it in a variable, and call its `save` or `to_jshtml`.
    """
    from matplotlib.animation import FuncAnimation

    _require_motion("animate", orbit)
    at_rest = is_at_rest(orbit, frame)
    if orbit.points == 1:
        raise ValueError("A model on one point has nothing to animate. Use plot.orbit.")
    milliseconds = 1000 / positive_number("fps", fps)
    ts = choose_times(orbit, None, count=whole_number("frames", frames, 1, _MAX_FRAMES))
    layer = layers(orbit, [quantity], ts, population, read_scale(cmap, vmin, vmax), at_rest)[0][0]
    subplot = panel(ax, _FILM_SIZE)
    if orbit.model.domain.dim == 2:
        redraw = _moving_picture(subplot, orbit, layer)
    else:
        redraw = _moving_profile(subplot, orbit, layer)

    def show(index: int) -> list["Artist"]:
        time = f"$t$ = {ts[index]:.2f}"
        title = f"{layer.name}, {time}" if layer.name else time
        return [redraw(index), subplot.set_title(title)]

    show(0)
    # The axes may be in a subfigure, and an animation needs the whole figure.
    figure = cast("Figure", subplot.figure.figure)
    return FuncAnimation(figure, show, frames=len(ts), interval=milliseconds)


def _moving_picture(ax: "Axes", result: Field, layer: Layer) -> Callable[[int], "Artist"]:
    """Draw the first frame on a torus, and return a function that changes it to any other."""
    mesh = _snapshot(ax, result, layer, index=0, title="")
    layer.colour_bar(mesh, ax)

    def redraw(index: int) -> "Artist":
        mesh.set_array(_image(result, layer, index))
        return mesh

    return redraw


def _moving_profile(ax: "Axes", result: Field, layer: Layer) -> Callable[[int], "Artist"]:
    """Draw the first frame against position, and return a function that changes it to any other."""
    (dots,) = ax.plot(np.asarray(result.x), layer.values[0], ".", color=colour(layer.row))
    # The limits must hold every frame.
    ax.update_datalim([(0, layer.values.min()), (0, layer.values.max())])
    ax.autoscale_view()
    layer.scale.limit(ax)
    ax.set_ylabel(layer.label)
    label_position(ax.xaxis, result.model)

    def redraw(index: int) -> "Artist":
        dots.set_ydata(layer.values[index])
        return dots

    return redraw
