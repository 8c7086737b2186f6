"""Poincaré sections of tori and of trajectories."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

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
# A quantity is constant on a section if it varies there by less than this share of its whole range.
_CONSTANT = 1e-3
_SIZE = (4.5, 4.0)
_PLANE: tuple[Quantity, Quantity] = ("firing_rate", "voltage")
_AXES = [LABELS[name] for name in _PLANE]


def _of_torus(torus: QuasiPeriodicOrbit, quantity: Quantity) -> np.ndarray:
    """A quantity while the second of its two phases goes round, and the first is zero."""
    solution = unwrap(torus)
    angle = torus._angle
    turns = np.linspace(0, 1, max(_POINTS_PER_ANGLE * torus.angles, torus.steps) + 1)
    if not angle.leads:
        return np.asarray(solution.evaluate(quantity, 0 * turns, lead=turns))
    ts = float(solution.period) * turns
    return np.asarray(solution.evaluate(quantity, ts, lead=-ts / float(angle.period)))


def _draw_dots(ax: "Axes", dots: np.ndarray, ranges: np.ndarray, color: "ColorType") -> None:
    """Draw the two rows of `dots` against each other, or the return map of the one that varies."""
    labels = _AXES
    varying = np.flatnonzero(np.ptp(dots, axis=1) > _CONSTANT * ranges)
    if len(varying) == 1:
        (row,) = varying
        dots = np.stack([dots[row, :-1], dots[row, 1:]])
        labels = [labels[row], f"next {labels[row]}"]
    elif not len(varying):
        # The axes would otherwise magnify an orbit's rounding errors into a cloud.
        ax.update_datalim([dots[:, 0] - ranges / 2, dots[:, 0] + ranges / 2])
    ax.plot(*dots, ".", markersize=2, color=color)
    ax.set(xlabel=labels[0], ylabel=labels[1])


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
    trajectory gives a dot for each time of its `section`. If the section fixes one of the two
    quantities, the dots are the return map of the other: each value against the next.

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

    def shown(values: Iterable[ArrayLike]) -> np.ndarray:
        return np.stack([np.asarray(one)[:, population, where].mean(axis=1) for one in values])

    if isinstance(motion, Trajectory):
        dots, whole = (shown([r.firing_rate(), r.voltage()]) for r in (motion.section(at), motion))
        ax = panel(ax, size=_SIZE)
        _draw_dots(ax, dots, np.ptp(whole, axis=1), color or colour(1))
        return ax
    if at is not None:
        raise ValueError("`at` is for a trajectory. Simulate from the torus to cut it elsewhere.")
    ax = panel(ax, size=_SIZE)
    ax.plot(*shown(_of_torus(motion, name) for name in _PLANE), color=color or colour(0))
    ax.set(xlabel=_AXES[0], ylabel=_AXES[1])
    return ax
