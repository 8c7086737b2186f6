"""The number that stands for a solution in a diagram."""

import numpy as np

from ..solutions.results import Measure, Orbit, SteadyState

# The labels of the two default measures.
PERIOD = "period"
RATE = "mean firing rate"


def default_measure(steady_state: Orbit | SteadyState) -> float:
    """What steady states are drawn by, since they have no period."""
    return float(np.mean(steady_state.firing_rate()))


def measure_label(label: str | None, measure: Measure | None, periodic: bool) -> str:
    """The given label, or else the name of the measure."""
    if label is not None:
        return label
    if measure is None:
        return PERIOD if periodic else RATE
    name = getattr(measure, "__name__", "")
    return name.replace("_", " ").strip() if name.isidentifier() else "measure"
