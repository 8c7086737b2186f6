"""Poincaré sections of tori and of trajectories."""

from typing import TYPE_CHECKING, cast

import numpy as np

from .._arguments import UserArray, whole_number
from ..simulation.trajectory import Trajectory
from ..solutions.evaluate import Quantity
from ..solutions.results import QuasiPeriodicOrbit, unwrap
from ._quantities import LABELS, require_single
from ._style import colour, panel, require_kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

# The section of a torus is drawn at this many points for each of its angles.
_POINTS_PER_ANGLE = 16


def _of_torus(torus: QuasiPeriodicOrbit, quantity: Quantity) -> np.ndarray:
    """A quantity while the second of its two phases goes round, and the first is zero."""
    solution = unwrap(torus)
    angle = torus._angle
    turns = np.linspace(0, 1, max(_POINTS_PER_ANGLE * torus.angles, torus.steps) + 1)
    if not angle.leads:
        return np.asarray(solution.evaluate(quantity, 0 * turns, lead=turns))
    ts = float(solution.period) * turns
    return np.asarray(solution.evaluate(quantity, ts, lead=-ts / float(angle.period)))


def section(
    motion: QuasiPeriodicOrbit | Trajectory,
    at: UserArray | None = None,
    *,
    population: int = 0,
    point: int | None = None,
    color: "ColorType | None" = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a Poincaré section in the plane of the firing rate and the mean voltage.

    A torus gives a closed curve: its states once in each period of its first frequency. A
    trajectory gives a dot for each time of its `section`.

    Args:
        motion: A `QuasiPeriodicOrbit` or a `Trajectory`.
        at: For a trajectory, the argument of its `section`.
        population: The population to show.
        point: The number of the grid point or node to show. The default is the mean over all.
        color: The colour.
        ax: The axes to draw on.
    """
    kinds = QuasiPeriodicOrbit | Trajectory
    require_kind("section", motion, kinds, "a QuasiPeriodicOrbit or a Trajectory")
    require_single("section", motion)
    population = whole_number("population", population, 0, motion.model.n_populations - 1)
    count = motion.points**motion.model.domain.dim
    where = slice(None) if point is None else [whole_number("point", point, 0, count - 1)]
    if isinstance(motion, Trajectory):
        dots = motion.section(at)
        values = [np.asarray(dots.firing_rate()), np.asarray(dots.voltage())]
    elif at is None:
        values = [_of_torus(motion, cast(Quantity, name)) for name in ("firing_rate", "voltage")]
    else:
        raise ValueError("`at` is for a trajectory. Simulate from the torus to cut it elsewhere.")
    ax = panel(ax, size=(4.5, 4.0))
    rate, voltage = (one[:, population, where].mean(axis=1) for one in values)
    if isinstance(motion, Trajectory):
        ax.plot(rate, voltage, ".", markersize=2, color=color or colour(1))
    else:
        ax.plot(rate, voltage, color=color or colour(0))
    ax.set(xlabel=LABELS["firing_rate"], ylabel=LABELS["voltage"])
    return ax
