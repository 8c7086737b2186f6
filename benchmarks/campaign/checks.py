"""Comparing what nfjax says of one model with what the dense code finds."""

import enum
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import nfjax as nf

from .dense import Field, NoReference, on_branch
from .draws import Draw, Solution, times

# The dense code looks at this many places in each step of a branch.
_PLACES = 4
# It confirms an event from this far on either side, as a share of the branch's length.
_WINDOW = 1e-4
# An event's state moves by less than this share of the fastest rate.
_AT_REST = 1e-6


class Outcome(enum.IntEnum):
    """From best to worst. A model counts as its worst result."""

    RIGHT = 0
    # nfjax warned, said that it was uncertain, or gave up with one of its own errors.
    FLAGGED = 1
    # The dense code failed.
    UNCHECKED = 2
    WRONG = 3


class Finding(NamedTuple):
    subject: str
    outcome: Outcome
    note: str = ""


class Wrong(Exception):
    """A claim is false. No warning excuses that."""


class Missed(Exception):
    """Something is left out, which only a warning excuses."""


class Unsure(Exception):
    """A result says that it is not certain."""


def _lifted(draw: Draw, field: Field, solution: Solution) -> np.ndarray:
    """A solution as a guess for the dense code."""
    z = np.asarray(solution.z(times(solution), x=draw.x)).swapaxes(0, 1)
    period = float(solution.period) if isinstance(solution, nf.Orbit) else 1.0
    return field.completed(draw.variables(z, solution, draw.x), period)


def _check_error(claimed: float, true: float, floor: float) -> None:
    if not true <= claimed + floor:
        raise Wrong(f"the error is {true:.2e}, and is said to be {claimed:.2e}")


def check_state(draw: Draw, field: Field, state: nf.SteadyState, exact: np.ndarray) -> None:
    drives = field.drives(exact)
    gap = np.asarray(state.drive(x=draw.x))[: len(drives)] - drives
    miss, size = (np.sqrt(np.sum(draw.shares * rows**2)) for rows in (gap, drives))
    _check_error(float(state.error), miss / max(size, 1e-3), draw.floor)
    if draw.moving:
        # The error of a velocity is relative to it, unless it is next to nothing.
        miss = abs(float(state.velocity) - exact[-1]) / max(abs(exact[-1]), 0.1)
        _check_error(float(state.error), miss, draw.floor)


def check_spectrum(draw: Draw, field: Field, spectrum: nf.Spectrum, exact: np.ndarray) -> None:
    """`exact` holds eigenvalues, or multipliers without the trivial one."""
    periodic = spectrum.period is not None
    listed = spectrum.multipliers if periodic else spectrum.exponents
    growth = np.log(abs(exact) + 1e-300) / spectrum.period if periodic else exact.real
    if spectrum.certain and spectrum.n_unstable != (count := np.sum(growth > 0)):
        # A continuum that is unstable in itself has as many as there are points.
        continuum = draw.x is not None and spectrum.essential_exponents.real.max() > 0
        if not (continuum and count):
            raise Wrong(f"{count} grow, and {spectrum.n_unstable} are said to")
    # The nodes of a dense field do not resolve what lies close to the essential spectrum.
    edge = spectrum.cutoff + abs(spectrum.cutoff) * (
        0.5 if field.nodes > 1 and draw.x is not None else 0.02
    )
    near = exact[growth > spectrum.cutoff - abs(spectrum.cutoff) - spectrum.error]
    for value in listed[spectrum.exponents.real > edge][:200]:
        scale = max(abs(value), 1) if periodic else 1
        miss = abs(near - value).min(initial=np.inf) / scale
        _check_error(spectrum.error, miss, 10 * draw.floor)
    for link in field.links:
        # The decay of a filter that no loop passes through is not listed.
        growth = growth[abs(1 + growth * link.tau) > 1e-6]
    if not spectrum.certain:
        raise Unsure("the verdict is uncertain")
    if (count := np.sum(growth > edge + spectrum.error)) > len(listed):
        raise Wrong(f"{count} lie beyond the cutoff, and {len(listed)} are listed")


class _Path:
    """The dense branch along the one that nfjax found, by the share of its length.

    The events are among its corners, since a chord would cut across a sharp fold.
    """

    def __init__(self, draw: Draw, branch: nf.Branch):
        self.draw = draw
        before = np.array([event.index for event in branch.events], int)
        points = np.array([self.lifted(solution) for solution in branch])
        events = np.array([self.lifted(event.solution) for event in branch.events])
        events = events.reshape(len(before), points.shape[1])
        self.events = events
        corners = np.insert(points, before, events, axis=0)
        is_event = np.insert(np.zeros(len(points), bool), before, True)
        # A branch that stops at an event has it as a point too.
        distinct = np.append(True, np.diff(corners, axis=0).any(axis=1))
        self.corners = corners[distinct]
        self.chords = np.diff(self.corners, axis=0)
        self.weights = self._weights()
        lengths = np.linalg.norm(self.chords * self.weights, axis=1)
        self.shares = np.append(0, np.cumsum(lengths)) / lengths.sum()
        places = self.shares[np.cumsum(distinct) - 1]
        self.point_shares = places[~is_event]
        self.event_shares = places[is_event]

    def _weights(self) -> np.ndarray:
        """The state and the parameter count alike."""
        spans = np.ptp(self.corners, axis=0)
        state = max(np.linalg.norm(spans[:-1]), 1e-3 * np.linalg.norm(self.corners[0, :-1]))
        return 1 / np.append(np.full(len(spans) - 1, state), spans[-1])

    def lifted(self, solution: Solution) -> np.ndarray:
        value = float(solution.model.get(self.draw.path))
        return np.append(_lifted(self.draw, self.draw.field(value), solution), value)

    def eigenvalues(self, share: float) -> np.ndarray:
        step = np.clip(np.searchsorted(self.shares, share) - 1, 0, len(self.chords) - 1)
        along = (share - self.shares[step]) / np.diff(self.shares)[step]
        guess = self.corners[step] + along * self.chords[step]
        point = on_branch(self.draw.field, guess, self.chords[step] * self.weights**2)
        return self.draw.field(point[-1]).eigenvalues(point[:-1])

    def count(self, share: float) -> int:
        return int(np.sum(self.eigenvalues(share).real > 0))


def _crossing_size(event: nf.Event) -> int:
    return event.multiplicity * (2 if event.kind == "hopf" else 1)


def _confirm(path: _Path, event: nf.Event, point: np.ndarray, share: float) -> None:
    """As many eigenvalues as the event claims lie on the axis, and leave it on either side."""
    name = f"the {event.kind} at {float(event.parameter):.7g}"
    # Newton's method is singular at a branch point, so the event's own state is checked.
    field, state = path.draw.field(point[-1]), point[:-1]
    if (speed := abs(field.velocity(state)).max()) > _AT_REST * abs(field.jacobian(state)).max():
        raise Wrong(f"{name} is no steady state, but moves at {speed:.1e}")
    spectra = (
        path.eigenvalues(share - _WINDOW),
        field.eigenvalues(state),
        path.eigenvalues(share + _WINDOW),
    )
    before, at, after = (
        values[np.argsort(abs(values.real))][: _crossing_size(event)] for values in spectra
    )
    if abs(at.real).max() > 0.2 * max(abs(before.real).max(), abs(after.real).max()):
        raise Wrong(f"{name} has the eigenvalues {at}")
    if (abs(at.imag).min() > 1e-4) != (event.kind == "hopf"):
        raise Wrong(f"{name} is of another kind, with the eigenvalues {at}")


def check_branch(draw: Draw, branch: nf.Branch) -> None:
    path = _Path(draw, branch)
    places = path.event_shares
    sizes = np.array([_crossing_size(event) for event in branch.events])
    for event, point, share in zip(branch.events, path.events, places, strict=True):
        if event.certain:
            _confirm(path, event, point, share)
    steps = np.arange(_PLACES * (len(branch) - 1) + 1) / _PLACES
    samples = np.interp(steps, np.arange(len(branch)), path.point_shares)
    apart = abs(samples[:, None] - places).min(axis=1, initial=1) > _WINDOW
    steps, samples = steps[apart], samples[apart]
    counts = np.array([path.count(share) for share in samples])
    for step, count in zip(steps[steps % 1 == 0].astype(int), counts[steps % 1 == 0], strict=True):
        if branch.certain[step] and branch.n_unstable[step] != count:
            raise Wrong(f"{count} grow at point {step}, and {branch.n_unstable[step]} are said to")
    for n, change in enumerate(abs(np.diff(counts))):
        if change > sizes[(samples[n] < places) & (places < samples[n + 1])].sum():
            place = branch.parameter[int(steps[n])]
            raise Missed(f"{change} cross after the point at {place:.7g}, with no event")


def _judged(subject: str, check: Callable[[], None]) -> Finding:
    """Any other exception is a fault in nfjax, and counts as wrong."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fault = None
        try:
            check()
        except Exception as error:
            fault = error
    warned = [str(one.message) for one in caught if one.category is nf.AccuracyWarning]
    if isinstance(fault, NoReference):
        return Finding(subject, Outcome.UNCHECKED, str(fault))
    if isinstance(fault, Unsure | nf.ConvergenceError):
        return Finding(subject, Outcome.FLAGGED, str(fault))
    if fault is not None and not (isinstance(fault, Missed) and warned):
        return Finding(subject, Outcome.WRONG, f"{type(fault).__name__}: {fault}")
    return Finding(subject, Outcome.FLAGGED if warned else Outcome.RIGHT, " ".join(warned))


class Trial:
    """The checks of one model, each of which needs what the one before has found."""

    def __init__(self, draw: Draw):
        self.draw = draw
        self.field = draw.field(float(draw.model.get(draw.path)))
        self.state = None
        self.eigenvalues = None
        self.orbit = None
        self.multipliers = None
        self.events = 0

    def _start(self, find: Callable[..., Solution], start: object) -> object:
        return start if self.draw.easier is None else find(self.draw.easier, start, progress=False)

    def _state(self) -> None:
        start = self._start(nf.find_steady_state, self.draw.start)
        self.state = nf.find_steady_state(
            self.draw.model, start, moving=self.draw.moving, progress=False
        )
        exact = self.field.steady(_lifted(self.draw, self.field, self.state))
        self.eigenvalues = self.field.eigenvalues(exact)
        check_state(self.draw, self.field, self.state, exact)

    def _eigenvalues(self) -> None:
        spectrum = nf.floquet(self.state, progress=False)
        check_spectrum(self.draw, self.field, spectrum, self.eigenvalues)

    def _branch(self) -> None:
        draw = self.draw
        options = {"bounds": draw.bounds, "stop_at": draw.stop_at, "progress": False}
        branch = nf.continue_branch(self.state, draw.path, **options)
        self.events = len(branch.events)
        check_branch(draw, branch)

    def _orbit(self) -> None:
        # Near the state, and as uniform as it is.
        start = self._start(nf.find_orbit, 0.9 * complex(self.state.z()[0, 0]))
        if self.draw.moving:
            start = self.state
        self.orbit = nf.find_orbit(self.draw.model, start, progress=False)
        guess = _lifted(self.draw, self.field, self.orbit)
        period, multipliers = self.field.orbit(guess, float(self.orbit.period))
        self.multipliers = np.delete(multipliers, np.argmin(abs(multipliers - 1)))
        miss = abs(float(self.orbit.period) / period - 1)
        _check_error(float(self.orbit.error), miss, self.draw.floor)

    def _multipliers(self) -> None:
        spectrum = nf.floquet(self.orbit, progress=False)
        check_spectrum(self.draw, self.field, spectrum, self.multipliers)

    def findings(self) -> Iterator[Finding]:
        yield _judged("state", self._state)
        if self.eigenvalues is None:
            return
        yield _judged("eigenvalues", self._eigenvalues)
        if self.draw.bounds is not None:
            yield _judged("branch", self._branch)
        oscillates = np.any((self.eigenvalues.real > 0.02) & (self.eigenvalues.imag != 0))
        if self.draw.rhythm and oscillates:
            yield _judged("orbit", self._orbit)
        if self.multipliers is not None:
            yield _judged("multipliers", self._multipliers)
