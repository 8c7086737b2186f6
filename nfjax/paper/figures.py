"""One function for each figure. It draws the figure, and returns the numbers that it shows.

The docstring of each is its line in the program's help. The numbers in each are that figure's
parameters, ranges and grids.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plot
from ..continuation.continue_branch import continue_branch
from ..coupling.synapses import Delay
from ..curves.branch import Branch
from ..search.find_orbit import find_orbit
from ..search.find_steady_state import find_steady_state
from ..solutions.results import Orbit, SteadyState
from ..spiking.simulate import simulate_network
from ..stability.floquet import floquet
from .cases import (
    Measured,
    bump,
    lopsided_bump,
    measure,
    theta,
    theta_orbit,
    two_populations,
    wave,
    winfree,
)

# The columns of one series, by name.
Table = Mapping[str, np.ndarray | Array | list[float]]
# The series of one figure, by name.
Data = Mapping[str, Table]

# The tolerances of the branches. Long periods are costly, and smaller errors do not show in a plot.
_PLOT_TOL = 1e-3
_FINE_PLOT_TOL = 1e-4
# A mean drive that varies by less than this share of itself counts as constant.
_CONSTANT_DRIVE = 1e-2

# Sizes in inches. A single panel gets some extra width.
_PANEL_WIDTH = 4.8
_EXTRA_WIDTH = 1.4
_HEIGHT = 4.0
# The style of the values that come from simulation.
_CIRCLES: dict[str, Any] = {"marker": "o", "linestyle": "", "color": "black", "fillstyle": "none"}


def _panel(figure: Figure) -> Axes:
    figure.set_size_inches(_PANEL_WIDTH + _EXTRA_WIDTH, _HEIGHT)
    return figure.subplots()


def _panels(figure: Figure, count: int) -> list[Axes]:
    """Two or three panels side by side, lettered as in the paper."""
    figure.set_size_inches(_PANEL_WIDTH * count, _HEIGHT)
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for letter, ax in zip("abc", axes, strict=False):
        ax.set_title(f"({letter})", loc="left")
    return axes


def _picture_times(orbit: Orbit, periods: int) -> np.ndarray:
    """The times at which a space-time picture shows an orbit."""
    return np.linspace(0, periods * float(orbit.period), 400)


def _space_time_tables(orbit: Orbit) -> dict[str, Table]:
    """The phase and the modulus of z over one period, as a table for each population."""
    t = np.linspace(0, orbit.period, 101)
    x = np.linspace(0, 2 * np.pi, 128, endpoint=False)
    z = np.asarray(orbit.z(t, x=x))
    t_grid, x_grid = np.meshgrid(t, x, indexing="ij")
    return {
        f"population {p}": {
            "t": t_grid,
            "x": x_grid,
            "arg_z": np.angle(z[:, p]),
            "abs_z": np.abs(z[:, p]),
        }
        for p in range(z.shape[1])
    }


def _draw_periods(figure: Figure, branch: Branch, values: np.ndarray, periods: list[float]) -> Data:
    """Draw the period along a branch, with circles for the `periods` simulated at `values`."""
    path = branch.path
    ax = _panel(figure)
    ax.plot(values, periods, label="simulation", **_CIRCLES)
    plot.branch(branch, ax=ax)
    ax.set_xlabel({"eta0": r"$\eta_0$", "epsilon": r"$\epsilon$"}[path])

    data: dict[str, Table] = {}
    data["branch"] = {name: branch.columns[name] for name in (path, "period", "n_unstable")}
    for number, event in enumerate(branch.events):
        data[f"{event.kind} {number}"] = {path: [event.parameter], "period": [event.period]}
    data["simulation"] = {path: values, "period": periods}
    return data


def symm(figure: Figure) -> Data:
    """Alternating bumps, in the field and in a network of 4096 neurons."""
    orbit = theta_orbit(eta0=-0.7)
    phase_ax, modulus_ax, network_ax = _panels(figure, 3)
    t = _picture_times(orbit, periods=3)
    plot.orbit(orbit, t=t, ax=[phase_ax, modulus_ax])

    network = simulate_network(
        orbit.model, orbit, t[-1], neurons=4096, key=jax.random.key(0), spikes=False
    )
    # The network's phases are not wrapped, and the colours run from −π to π.
    phases = np.angle(np.exp(1j * network.phases[:, 0]))
    mesh = network_ax.pcolormesh(
        network.ts,
        network.x,
        phases.T,
        rasterized=True,
        cmap=phase_ax.collections[0].cmap,
        vmin=-np.pi,
        vmax=np.pi,
    )
    network_ax.set(xlabel=phase_ax.get_xlabel(), ylabel=phase_ax.get_ylabel())
    figure.colorbar(mesh, label=r"$\theta_j$")

    # The table holds every second time and every 32nd neuron.
    t_grid, x_grid = np.meshgrid(network.ts[::2], network.x[::32], indexing="ij")
    network_table = {"t": t_grid, "x": x_grid, "theta": phases[::2, ::32]}
    return _space_time_tables(orbit) | {"network": network_table}


def symmperiod(figure: Figure) -> Data:
    """The period of the alternating bumps against eta0."""
    start = find_orbit(theta(), bump, tol=_PLOT_TOL)
    branch = continue_branch(start, "eta0", bounds=(-2.5, -0.4), tol=_PLOT_TOL, max_period=25)
    values = np.array([-2.3, -2.2, -2.0, -1.8, -1.6, -1.4, -1.2, -1.0, -0.8, -0.6])
    periods = [measure(theta(eta0), bump, points=1024).period for eta0 in values]
    return _draw_periods(figure, branch, values, periods)


def asymm(figure: Figure) -> Data:
    """The breathing bump."""
    orbit = theta_orbit(eta0=-2.5)
    plot.orbit(orbit, t=_picture_times(orbit, periods=3), ax=_panels(figure, 2))
    return _space_time_tables(orbit)


def asymmperiod(figure: Figure) -> Data:
    """The period of the breathing bump against eta0."""
    start = find_orbit(theta(eta0=-2.5), bump, tol=_PLOT_TOL)
    branch = continue_branch(start, "eta0", bounds=(-3.4, -2.2), tol=_PLOT_TOL, max_period=20)
    values = np.array([-3.0, -2.9, -2.8, -2.7, -2.6, -2.5, -2.4, -2.35])
    periods = [measure(theta(eta0), bump, points=2048).period for eta0 in values]
    return _draw_periods(figure, branch, values, periods)


def spec(figure: Figure) -> Data:
    """The essential spectrum of the alternating bumps, and the multipliers of the dense method."""
    orbit = find_orbit(theta(), theta_orbit(eta0=-0.7), points=512)
    data: dict[str, Table] = {}
    for ax, method in zip(_panels(figure, 2), ("structured", "dense"), strict=True):
        spectrum = floquet(orbit, method=method)  # pyright: ignore[reportArgumentType]
        plot.spectrum(spectrum, ax=ax)
        ax.set_title(f"{method} method")
        values = np.concatenate([spectrum.trivial, spectrum.multipliers, spectrum.essential])
        data[method] = {"real": np.real(values), "imag": np.imag(values)}
    return data


def freq(figure: Figure) -> Data:
    """The mean firing rate at eta0 = -0.9, predicted and in a network of 2^14 neurons."""
    orbit = theta_orbit(eta0=-0.9)
    duration = 15 * float(orbit.period)
    network = simulate_network(orbit.model, orbit, duration, neurons=2**14, spikes=False)
    bins = 64
    plot.rates(orbit, network, points=bins, ax=_panel(figure))
    return {
        "field": {"x": orbit.x, "rate": orbit.firing_rate()},
        "network": {
            "x": np.asarray(orbit.model.domain.grid(bins)),
            "rate": network.firing_rate(points=bins),
        },
    }


def _range_of_mean_drive(solution: Orbit | SteadyState) -> tuple[float, float]:
    """The least and the greatest value in time of the drive's mean over space."""
    # Any times will do for a steady state, which has no period.
    t = np.linspace(0, getattr(solution, "period", 1.0), 200)
    mean = np.mean(solution.drive(t), axis=(1, 2))
    return mean.min(), mean.max()


def delay(figure: Figure) -> Data:
    """The range of the mean drive against the delay."""
    model = theta(eta0=-2.0, gamma=0.1, synapse=Delay(tau=1.0))
    path = "synapse.tau"
    ax = _panel(figure)

    delays = np.arange(0.25, 2.6, 0.25)
    simulated = [measure(model.replace({path: tau}), bump, points=256) for tau in delays]
    lowest = [run.lowest for run in simulated]
    highest = [run.highest for run in simulated]
    ax.plot(np.tile(delays, 2), np.append(lowest, highest), label="simulation", **_CIRCLES)
    data: dict[str, Table] = {"simulation": {path: delays, "min": lowest, "max": highest}}

    starts = {"orbit": find_orbit(model, bump), "steady": find_steady_state(model, bump)}
    for name, start in starts.items():
        branch = continue_branch(start, path, bounds=(0, 2.5))
        plot.branch(branch, _range_of_mean_drive, ax=ax)
        lowest, highest = np.transpose(branch.measure(_range_of_mean_drive))
        data[name] = {
            path: branch.parameter,
            "min": lowest,
            "max": highest,
            "n_unstable": branch.n_unstable,
        }
    ax.set(xlabel=r"delay $\tau$", ylabel="least and greatest mean drive")
    return data


def twopop(figure: Figure) -> Data:
    """A modulated travelling wave in two populations."""
    orbit = find_orbit(two_populations(), wave)
    plot.orbit(orbit, "modulus", t=_picture_times(orbit, periods=3), ax=_panels(figure, 2))
    return _space_time_tables(orbit)


def varyep(figure: Figure) -> Data:
    """The period of that wave against the heterogeneity epsilon."""
    start = find_orbit(two_populations(epsilon=0.0), wave)
    # Beyond this period, the branch meets a standing wave and returns as its own mirror image.
    last_period = 6.93
    branch = continue_branch(
        start,
        "epsilon",
        bounds=(0, 0.06),
        tol=_FINE_PLOT_TOL,
        callback=lambda orbit: orbit.period < last_period,
    )
    values = np.linspace(0, 0.045, 10)
    periods = []
    for epsilon in values:
        # Each starts from the wave at a smaller epsilon, since a standing wave is stable here too.
        nearby_wave = branch.at(max(epsilon - 0.005, 0))[0]
        periods.append(measure(two_populations(epsilon), nearby_wave, points=256).period)
    return _draw_periods(figure, branch, values, periods)


def winexam(figure: Figure) -> Data:
    """A periodic state of Winfree oscillators."""
    orbit = find_orbit(winfree(), bump)
    plot.orbit(orbit, t=_picture_times(orbit, periods=2), ax=_panels(figure, 2))
    return _space_time_tables(orbit)


def _is_modulated(run: Measured) -> bool:
    """Whether the mean drive varies in time, which in a uniformly travelling wave it does not."""
    return run.highest - run.lowest > _CONSTANT_DRIVE * abs(run.highest)


def winper(figure: Figure) -> Data:
    """The period of that state against the coupling epsilon."""
    start = find_orbit(winfree(), bump, tol=_FINE_PLOT_TOL)
    branch = continue_branch(start, "epsilon", bounds=(1.7, 2.2), tol=_FINE_PLOT_TOL, max_period=30)
    values = np.arange(1.9, 2.13, 0.025)
    simulated = [measure(winfree(epsilon), lopsided_bump, points=256) for epsilon in values]
    # Uniformly travelling waves get no circle, as in the paper.
    periods = [run.period if _is_modulated(run) else np.nan for run in simulated]
    return _draw_periods(figure, branch, values, periods)


# By the paper's own labels, in its order.
FIGURES: dict[str, Callable[[Figure], Data]] = {
    "symm": symm,
    "symmperiod": symmperiod,
    "asymmA": asymm,
    "asymmperiod": asymmperiod,
    "spec": spec,
    "freq": freq,
    "delayB": delay,
    "twopop": twopop,
    "varyep": varyep,
    "winexam": winexam,
    "winper": winper,
}
