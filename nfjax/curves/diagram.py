"""The result of `bifurcation_diagram`."""

import dataclasses

import numpy as np

from .._display import Summarised
from ..solutions.results import unwrap
from .branch import Branch, unwrap_branch
from .event import Event
from .event_list import Events
from .likeness import fingerprint, unlikeness
from .result import event_label

# Two events are at one place if their parameters agree to this many times the tolerance.
_SAME_PER_TOL = 100
# They also are if they agree to this, however tight the tolerance is.
_SAME = 1e-5
# A parameter near zero counts as this share of its range.
_LEAST_PARAMETER = 1 / 100
# A drive near zero counts as this large.
_LEAST_DRIVE = 1e-3


def same_place(first: Event, second: Event, scale: float, tol: float) -> bool:
    """Whether two events are one, or mirror images. `scale` is the range of the parameter."""
    close = max(_SAME_PER_TOL * tol, _SAME)
    size = min(scale, abs(first.parameter) + _LEAST_PARAMETER * scale)
    same_parameter = abs(first.parameter - second.parameter) < close * size
    if first.kind != second.kind or not same_parameter:
        return False
    # Where a branch turns, the solution is known only to the square root of that.
    rough = np.sqrt(close)
    a = unwrap(first.solution)
    b = unwrap(second.solution)
    if not np.isclose(first.period, second.period, rtol=rough, atol=0, equal_nan=True):
        return False
    return bool(unlikeness(a, b) <= rough * max(np.linalg.norm(fingerprint(a)), _LEAST_DRIVE))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagram(Summarised):
    """Branches that are born from one another, in one parameter.

    Attributes:
        branches: The first branch, and then the others in the order in which they were found.
        origins: For each, the event at which it is born; None for the first.
        failures: A sentence for each branch that could not be started, or was not yet, and for
            each multiple bifurcation at which further branches may be born.
    """

    branches: tuple[Branch, ...]
    origins: tuple[Event | None, ...]
    failures: tuple[str, ...]

    @property
    def events(self) -> Events:
        """The bifurcations of all the branches. One at which two meet stands once."""
        setting = unwrap_branch(self.branches[0]).setting
        kept: list[Event] = []

        def is_known(event: Event) -> bool:
            return any(same_place(old, event, setting.parameter_scale, setting.tol) for old in kept)

        for branch in self.branches:
            # Only those of earlier branches count, so a branch keeps its own mirror images.
            kept += [event for event in branch.events if not is_known(event)]
        return Events(kept)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The points of all the branches, with the number of each one's, for `pandas.DataFrame`."""
        tables = [branch.columns for branch in self.branches]
        numbers = np.repeat(np.arange(len(tables)), [len(branch) for branch in self.branches])
        columns = {"branch": numbers}
        for name in tables[0]:
            parts = [table[name] for table in tables]
            masked = any(np.ma.isMA(part) for part in parts)
            columns[name] = np.ma.concatenate(parts) if masked else np.concatenate(parts)
        return columns

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {}
        for number, (branch, origin) in enumerate(zip(self.branches, self.origins, strict=True)):
            kind = "orbits" if unwrap_branch(branch).periodic else "steady states"
            born = "" if origin is None else f" from the {origin.kind} at {origin.parameter:.7g}"
            events = ", ".join(
                f"{event_label(e.kind, e.certain)} {e.parameter:.7g}" for e in branch.events
            )
            ends = " and ".join(end.kind for end in branch.ends)
            rows[str(number)] = (
                f"{len(branch)} {kind}{born}; events: {events or 'none'}; ends: {ends}"
            )
        rows |= {f"failure {number}": text for number, text in enumerate(self.failures, 1)}
        return f"Diagram of {len(self.branches)} branch(es) in {self.branches[0].path}", rows
