"""The number that stands for a solution in a diagram."""

from collections.abc import Callable
from typing import Any

import numpy as np


def default_measure(steady_state: Any) -> float:
    """What steady states are drawn by, since they have no period."""
    return float(np.mean(steady_state.firing_rate()))


def measure_label(label: str | None, measure: Callable[..., Any] | None, periodic: bool) -> str:
    if label is not None:
        return label
    if measure is None:
        return "period" if periodic else "mean firing rate"
    name = getattr(measure, "__name__", "")
    return name.replace("_", " ").strip() if name.isidentifier() else "measure"
