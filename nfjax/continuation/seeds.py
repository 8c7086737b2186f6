"""Where a diagram starts its further branches."""

import contextlib

import numpy as np

from ..curves.birth import AMPLITUDE
from ..curves.branch import Branch, unwrap_branch
from ..curves.curve import FAILURES
from ..curves.diagram import same_place
from ..curves.event import Event
from ..curves.likeness import fingerprint, unlikeness
from ..curves.solve import solve
from ..solutions.results import AnySolution, unwrap

# A solution lies on a branch if it is this much nearer to it than to the event of its birth.
_NEARER = 0.01
# Two solutions that each meet `tol` can differ by this many times as much.
_SLACK = 10
# A looser `tol` counts as this, so that it does not make different branches look the same.
_LOOSEST_TOL = 1e-6


def is_end(branch: Branch, event: Event) -> bool:
    """Whether the branch has shrunk away there, into another."""
    return event.index in (0, len(branch)) and branch.ends[event.index > 0].kind == event.kind


def is_same(branch: Branch, first: Event, second: Event) -> bool:
    """Whether two events are one, or copies of one, at the scale and tolerance of a branch."""
    setting = unwrap_branch(branch).setting
    return same_place(first, second, setting.parameter_scale, setting.tol)


def meets(branch: Branch, event: Event) -> bool:
    """Whether the branch has this event, or a copy of it."""
    return any(is_same(branch, event, own) for own in branch.events)


def beside_end(branch: Branch, end: Event) -> AnySolution:
    """A solution on the branch that this one shrinks into. None can start at the end itself."""
    value = branch.parameter[-1 if end.index else 0]
    return solve(end.solution.model.replace({branch.path: value}), end.solution)


def lies_on(branch: Branch, seed: AnySolution, origin: Event) -> bool:
    """Whether a solution that was born at `origin`, or a copy of it, lies on the branch."""
    data = unwrap_branch(branch)
    own = unwrap(seed)
    if data.periodic != own.periodic:
        return False
    size = max(float(np.linalg.norm(fingerprint(own))), data.setting.drive_floor)
    grown = min(unlikeness(own, unwrap(origin.solution)), AMPLITUDE * size)
    close = max(_NEARER * grown, _SLACK * min(data.setting.tol, _LOOSEST_TOL) * size)
    # If the branch cannot be solved there, it is better to follow it twice than not at all.
    with contextlib.suppress(*FAILURES):
        others = branch.at(float(own.model.get(branch.path)))
        return any(unlikeness(own, unwrap(other)) < close for other in others)
    return False
