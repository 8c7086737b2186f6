"""Bifurcation diagrams in one parameter."""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from ..curves.branch import Branch, unwrap_branch
from ..curves.diagram import Diagram
from ..curves.event import Event
from ..solutions.results import AnySolution, Measure, Orbit, SteadyState, unwrap, wrap
from ._lines import draw, legend, mark, verdicts_of
from ._measures import PERIOD, RATE, default_measure, measure_label
from ._quantities import LABELS, layers
from ._style import colour, panel, require_kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


def _is_periodic(branch: Branch) -> bool:
    return unwrap_branch(branch).periodic


def _solution_at(branch: Branch, event: Event) -> AnySolution:
    if not (_is_periodic(branch) and event.kind == "hopf"):
        return event.solution
    # A measure of orbits may not suit a steady state, so give it the orbit of zero amplitude.
    still = unwrap(event.solution).recast(unwrap(branch[-1 if event.index else 0]).resolution)
    return wrap(still._replace(period=jnp.asarray(event.period)))


def _measured(branch: Branch, measure: Measure) -> Iterable[object]:
    """The measure at the points, and then at the events."""
    at_events = (_solution_at(branch, event) for event in branch.events)
    return map(measure, itertools.chain(branch, at_events))


def _draw(
    ax: "Axes", branch: Branch, values: Iterable[object], color: "ColorType | None", text: bool
) -> None:
    """Draw the `values` that `_measured` gives. With `text`, the events are labelled."""
    events = branch.events
    values = list(values)
    y = np.array([np.ravel(np.asarray(value)) for value in values])
    if y.dtype.kind not in "biuf":
        raise ValueError(f"measure must return real numbers; got {values[0]!r:.80}.")
    x = np.array([*branch.parameter, *(event.parameter for event in events)])
    verdicts = [*verdicts_of(branch), *(None for _ in events)]
    positions = [*range(len(branch)), *(event.index - 0.5 for event in events)]
    order = np.argsort(positions, kind="stable")
    draw(ax, x[order], y[order], [verdicts[i] for i in order], color)
    for node, event in enumerate(events, len(branch)):
        mark(ax, event, x[node], y[node], text)
    ax.set_xlabel(branch.path)


def branch(
    branch: Branch,
    measure: Measure | None = None,
    *,
    label: str | None = None,
    color: "ColorType | None" = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a branch: solid where stable, dashed where unstable and dotted where that is unknown.

    Args:
        branch: The result of `continue_branch`.
        measure: A function of an `Orbit` or `SteadyState` that gives the number to draw, or
            several for several curves. The default is the period, or for steady states the firing
            rate averaged over positions and populations. Orbits that join steady states on the
            same axes are drawn by that rate too.
        label: The name of the measure. Without it, axes that have a label keep theirs.
        color: The colour. By default each branch on the same axes has its own.
        ax: The axes to draw on.
    """
    require_kind("branch", branch, Branch, "the result of continue_branch")
    periodic = _is_periodic(branch)
    # With no measure given, the label of the axes says which is in use.
    shown = ""
    if measure is None and ax is not None and hasattr(ax, "get_ylabel"):
        shown = ax.get_ylabel()
    if shown == PERIOD and not periodic:
        raise ValueError(
            "These axes show periods, and steady states have none. Draw the steady branch first, "
            "or give both branches the same `measure`."
        )
    if measure is None and periodic and shown != RATE:
        values = [*branch.period, *(event.period for event in branch.events)]
    else:
        values = _measured(branch, measure or default_measure)
    ax = panel(ax)
    _draw(ax, branch, values, color, text=False)
    if label is not None or not ax.get_ylabel():
        ax.set_ylabel(measure_label(label, measure, periodic))
    legend(ax)
    return ax


def diagram(
    diagram: Diagram,
    quantity: str | Measure = "firing_rate",
    *,
    population: int = 0,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw every branch of a diagram, with orbits by their least and greatest values in time.

    Steady states are black. The line styles are those of `branch`, and the events are labelled.

    Args:
        diagram: The result of `bifurcation_diagram`.
        quantity: A name as for `orbit`, whose mean over the positions is drawn; or a function of a
            solution, as the `measure` of `branch`.
        population: Which population, drive or output a named quantity is taken from.
        label: The name of the vertical axis.
        ax: The axes to draw on.
    """
    require_kind("diagram", diagram, Diagram, "the result of bifurcation_diagram")

    def extremes(solution: Orbit | SteadyState) -> np.ndarray:
        mean = layers(solution, str(quantity), None, population)[0][0].values.mean(axis=1)
        return np.array([mean.min(), mean.max()] if isinstance(solution, Orbit) else [mean.min()])

    measure = quantity if callable(quantity) else extremes
    measured = [list(_measured(branch, measure)) for branch in diagram.branches]
    ax = panel(ax)
    colours = map(colour, itertools.count())
    for branch, values in zip(diagram.branches, measured, strict=True):
        color = next(colours) if _is_periodic(branch) else "black"
        _draw(ax, branch, values, color, text=True)
    name = None if callable(quantity) else LABELS.get(quantity, quantity)
    ax.set_ylabel(measure_label(label or name, measure, periodic=False))
    legend(ax)
    return ax
