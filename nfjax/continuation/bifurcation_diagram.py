"""`bifurcation_diagram`."""

import collections
import functools
import os
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .._arguments import whole_number
from .._errors import AccuracyWarning
from ..curves.birth import AMPLITUDE
from ..curves.branch import Branch, unwrap_branch
from ..curves.curve import FAILURES
from ..curves.diagram import Diagram
from ..curves.event import Event, read_event
from ..curves.offspring import offspring
from ..interface.field import AbstractField, forcing_period, require_model
from ..search.find_orbit import find_orbit
from ..search.find_steady_state import find_steady_state
from ..simulation.start import Start
from ..solutions.results import AnySolution, SteadyState, unwrap
from .arguments import Bounds, read_bounds
from .continue_branch import continue_branch
from .diagram_checkpoint import DiagramCheckpoint, Grown
from .seeds import beside_end, is_end, is_same, lies_on, meets
from .switch import switch_branch

# The kinds of event at which other branches are born.
_BRANCHING_KINDS = ("hopf", "period_doubling", "branch_point")
# No more branches than this are followed from one event.
_MOST_BRANCHES = 24


def bifurcation_diagram(
    model: AbstractField,
    start: Start,
    parameter: str,
    *,
    bounds: Bounds,
    depth: int = 2,
    tol: float = 1e-6,
    points: int | None = None,
    moving: bool = False,
    max_period: float | None = None,
    max_step: float = 0.1,
    max_steps: int = 1000,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Diagram:
    """Find a steady branch, the branches that are born at its bifurcations, and theirs in turn.

    Each branch appears once, and its copies under a symmetry not at all. One that cannot be
    started is named in the result's `failures`, with a warning. So is a multiple bifurcation that
    may have more branches than were found. Ctrl-C returns what is done. The arguments not listed
    here are those of `continue_branch`.

    Args:
        model: Any model. With forcing, the first branch is one of orbits.
        start: As for `find_steady_state`, or with forcing as for `find_orbit`.
        parameter: A dotted path.
        bounds: The range of the parameter, which must hold the model's value.
        depth: How many generations follow the first branch. With 1, only its own bifurcations
            give branches.
        moving: As for `find_steady_state`, so that waves are steady states with a `velocity`. A
            start that has been found in that way implies it.
        checkpoint: A file to save the diagram to as it grows. If it exists, the run resumes from
            it, with the settings of this call.
    """
    require_model(model)
    bounds = read_bounds(model, parameter, bounds)
    depth = whole_number("depth", depth, 0)
    file = DiagramCheckpoint(checkpoint)
    follow = functools.partial(
        continue_branch,
        parameter=parameter,
        bounds=bounds,
        tol=tol,
        points=points,
        max_period=max_period,
        max_step=max_step,
        max_steps=max_steps,
        progress=progress,
        stop_at="mirror",
        checkpoint=file,
    )
    moving = moving or (isinstance(start, SteadyState) and unwrap(start).moves)
    find_state = functools.partial(find_steady_state, moving=moving)
    find = find_state if forcing_period(model) is None else find_orbit
    first = find(model, start, tol=tol, points=points, progress=progress)
    saved = file.open(unwrap(first), parameter)
    tree = _Tree(follow, file, bounds, depth)
    tree.add(first if saved is None else saved, origin=None, generation=0)
    try:
        tree.grow()
    except KeyboardInterrupt:
        warnings.warn("Interrupted: the diagram holds the branches so far.", stacklevel=2)
    left = [f"The run was interrupted before {entry.event}." for entry in tree.waiting]
    diagram = file.diagram((*tree.failures, *dict.fromkeys(left)))
    file.finish(diagram)
    for failure in tree.failures:
        warnings.warn(failure, AccuracyWarning, stacklevel=2)
    return diagram


class _BranchingEvent(NamedTuple):
    """An event at which other branches meet its own."""

    parent: Branch
    event: Event
    # The generation of the branches that are born there.
    generation: int


class _Tree:
    """The branches of a diagram as they are found, a generation at a time."""

    def __init__(
        self,
        follow: Callable[[AnySolution | Branch], Branch],
        file: DiagramCheckpoint,
        bounds: Bounds,
        depth: int,
    ):
        self.follow = follow
        self.file = file
        self.bounds = bounds
        self.depth = depth
        self.waiting: collections.deque[_BranchingEvent] = collections.deque()
        self.failures: list[str] = []
        # The events whose branches have all been looked for.
        self._searched: list[Event] = []

    def add(self, start: AnySolution | Branch, origin: Event | None, generation: int) -> None:
        """Follow one branch, and queue its events."""
        self.file.origin = origin
        try:
            branch = self.follow(start)
        except BaseException:
            if isinstance(start, Branch):
                # It came from the file, which must not lose it.
                self.file.saved.append(Grown(start, origin))
            raise
        self.file.grown.append(Grown(branch, origin))
        if generation < self.depth:
            branching = (event for event in branch.events if event.kind in _BRANCHING_KINDS)
            self.waiting += [_BranchingEvent(branch, event, generation + 1) for event in branching]

    def grow(self) -> None:
        """Work through the queue. An event stays in it until all its branches are done."""
        while self.waiting and not self._is_interrupted():
            entry = self.waiting[0]
            event = entry.event
            if not any(is_same(entry.parent, event, known) for known in self._searched):
                try:
                    self._branch_out(entry)
                except FAILURES as error:
                    self._searched.append(event)
                    self.failures.append(f"No branch was started at {event}. {error}")
            if not self._is_interrupted():
                self.waiting.popleft()

    def _is_interrupted(self) -> bool:
        return any(end.kind == "interrupted" for end in self.file.grown[-1].branch.ends)

    def _branch_out(self, entry: _BranchingEvent) -> None:
        """Follow each branch through an event that the diagram lacks."""
        event = entry.event
        followed = 0
        for seed in self._seeds(entry):
            value = float(seed.model.get(entry.parent.path))
            if any(lies_on(branch, seed, event) for branch in self._branches_at(event)):
                continue
            if followed == _MOST_BRANCHES:
                self.failures.append(f"Only {followed} of the branches at {event} were followed.")
                return
            if not self.bounds[0] <= value <= self.bounds[1]:
                self.failures.append(
                    f"A branch that is born at {event} leaves the bounds at once. Widen them."
                )
                continue
            followed += 1
            saved = self.file.take(unwrap(seed), event)
            try:
                self.add(seed if saved is None else saved, event, entry.generation)
            except FAILURES as error:
                self.failures.append(f"No branch was started at {event}. {error}")
            if self._is_interrupted():
                return

    def _branches_at(self, event: Event) -> list[Branch]:
        """The branches so far that have this event, or are born at it."""
        return [
            branch
            for branch, origin in self.file.grown
            if meets(branch, event) or (origin is not None and is_same(branch, origin, event))
        ]

    def _seeds(self, entry: _BranchingEvent) -> Iterator[AnySolution]:
        """A solution on each other branch through an event. Some may be in the diagram already."""
        parent = entry.parent
        event = entry.event
        met = any(branch is not parent for branch in self._branches_at(event))
        if is_end(parent, event):
            # Any other branches there are born from the one that this shrinks into.
            if not met:
                yield beside_end(parent, event)
        elif event.multiplicity > 1:
            found = offspring(*read_event(event, "bifurcation_diagram"))
            if not found.from_side:
                self._searched.append(event)
            if not found.complete:
                self.failures.append(
                    f"Further branches may be born at {event}. Those that were found are in the "
                    "diagram, but its symmetry does not show that they are all. To look for "
                    "others, use `find_steady_state` or `find_orbit` from several starts beside it."
                )
            yield from map(unwrap_branch(parent).setting.result, found.seeds)
        else:
            self._searched.append(event)
            # A branch stops where it turns in a pitchfork, and what lies beyond need be no copy.
            two_sided = event.kind == "branch_point" and not unwrap_branch(parent).periodic
            if two_sided or not met:
                yield switch_branch(event)
            if two_sided:
                yield switch_branch(event, amplitude=-AMPLITUDE)
