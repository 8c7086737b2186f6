"""`continue_bifurcation`."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from .._display import status_line
from .._errors import suggestion
from ..curves.bifurcation_curve import BifurcationCurve, event_at, unwrap_curve, wrap_curve
from ..curves.critical_condition import CriticalCondition, locus_of
from ..curves.curve import Curve, origin_of
from ..curves.event import Event, read_event, unwrap_event
from ..curves.homoclinic_condition import HomoclinicCondition
from ..curves.point import OSCILLATORY, End, Locus, Setting
from ..interface.field import AbstractField
from ..interface.scales import typical_rate
from ..solutions.adopt import adopt, read_pins
from ..solutions.results import unwrap
from ..solutions.solution import Solution
from .arguments import (
    PERIOD_GROWTH,
    Bounds,
    read_bounds,
    read_rules,
    read_stop_at,
    scale_of,
    setting_of,
)
from .checkpoint import Checkpoint
from .critical_start import start_curve
from .homoclinic_start import first_loop, orbit_beside
from .run import begin, resume, run
from .walker import Rules


def continue_bifurcation(
    event: Event | End | BifurcationCurve,
    parameter: str,
    *,
    bounds: Mapping[str, Bounds],
    kind: str | None = None,
    tol: float = 1e-6,
    points: int | None = None,
    harmonics: int | None = None,
    steps: int | None = None,
    max_period: float | None = None,
    stability: bool = True,
    checkpoint: str | os.PathLike | None = None,
    max_step: float = 0.1,
    max_steps: int = 1000,
    callback: Callable[[Event], object] | None = None,
    progress: bool = True,
    stop_at: str | Iterable[str] = (),
) -> BifurcationCurve:
    """Follow a bifurcation through the plane of its own parameter and a second one, both ways.

    It runs as `continue_branch` does, and the arguments not listed here mean the same.

    Args:
        event: One of a branch's `events`, or one from a curve's `at`. A Bogdanov-Takens point, or
            a 1:1 or 1:2 resonance, starts the other curve through it. One of a branch's `ends`
            whose `growth` is "homoclinic" starts the curve of homoclinic orbits. A
            `BifurcationCurve` is extended.
        parameter: The dotted path of the second parameter.
        bounds: The range of each of the two parameters, by path.
        kind: At a Bogdanov-Takens point, "homoclinic" starts the curve of homoclinic orbits.
        tol: The relative error allowed. A homoclinic orbit is computed as an orbit whose period is
            long enough for its parameters to meet this.
        stability: Whether to compute the other multipliers. Without them, the points at which two
            bifurcations meet, such as "zero_hopf" and "double_hopf", are not found.
        callback: Called with the `Event` at each new point. The run stops if it returns a true
            value.
        stop_at: Kinds of point, such as `("cusp", "bautin")`, at which a direction ends.
    """
    earlier = unwrap_curve(event) if isinstance(event, BifurcationCurve) else None
    start = _read_start(event)
    _check_kind(event, start, kind)
    given = start.solution
    first = start.setting.path
    if earlier is None and parameter == first:
        # Of a curve's two parameters, either can be named as the second.
        first = start.setting.paths[-1]
    ranges = _read_ranges(given.model, first, parameter, bounds)
    if earlier is not None and start.setting.paths != tuple(ranges):
        raise ValueError(
            f"The curve runs in {start.setting.paths}. Start from one of its points instead."
        )
    pins = read_pins(given.model, points, harmonics, steps)
    guess = adopt(given.model, given, pins)
    scale = scale_of(given.model, parameter, ranges[parameter])
    locus = Locus(
        kind="hopf" if kind == "homoclinic" else start.kind,
        multiplicity=start.multiplicity,
        path=parameter,
        scale=scale,
        frequency_unit=_frequency_unit(guess, start.frequency),
    )
    is_homoclinic = "homoclinic" in (kind, start.kind)
    condition = HomoclinicCondition(parameter, scale) if is_homoclinic else CriticalCondition(locus)
    setting = setting_of(
        given, first, ranges[first], pinned=guess.pinned, tol=tol, condition=condition
    )
    rules = read_rules(
        given,
        ranges,
        max_step=max_step,
        max_period=max_period,
        max_steps=max_steps,
        stability=stability,
        stop_at=read_stop_at(stop_at, condition, guess.periodic, stability),
    )
    file = Checkpoint(checkpoint)
    with status_line(progress, "solving the first point"):
        if earlier is not None:
            walker = resume(file.resume(given, start.setting) or earlier, setting, rules, pins)
        else:
            if is_homoclinic and start.double:
                guess = _orbit_beside(setting, locus, guess, rules, pins)
                setting = setting._replace(model=guess.model, pinned=guess.pinned)
                rules = rules._replace(max_period=max_period or PERIOD_GROWTH * float(guess.period))
            if is_homoclinic:
                curve, origin = first_loop(setting, rules, guess)
                given = curve.solution(origin)
            else:
                # Only the first point settles which kind of curve leaves a double root.
                curve, origin = start_curve(
                    setting, rules.one_sign, guess, start.frequency, double=start.double
                )
            saved = file.resume(given, curve.setting)
            if saved is None:
                walker = begin(curve, origin, rules)
            else:
                walker = resume(saved, setting, rules, pins)
    report = callback and (lambda point: callback(event_at(walker.curve.setting, point)))
    return wrap_curve(run(walker, file, progress, report))


class _Start(NamedTuple):
    """The bifurcation to follow."""

    solution: Solution
    # That of the branch or curve that it comes from.
    setting: Setting
    kind: str
    # A curve that is extended keeps its own locus, so it needs none of the rest.
    multiplicity: int = 1
    frequency: float = 1.0
    # Whether its critical root is a double one.
    double: bool = False


def _orbit_beside(
    setting: Setting, locus: Locus, double: Solution, rules: Rules, pins: dict[str, int]
) -> Solution:
    """A long orbit beside a Bogdanov-Takens point. The locus is that of its Hopf curve."""
    of_hopfs = setting._replace(condition=CriticalCondition(locus))
    hopfs, hopf = start_curve(of_hopfs, rules.one_sign, double, 0.0, double=True)
    orbit = orbit_beside(hopfs, hopfs.point(double), hopf, rules)
    return adopt(orbit.model, orbit, pins)


def _check_kind(event: object, start: _Start, kind: str | None) -> None:
    """Raise unless a curve of this kind leaves the start."""
    is_takens = isinstance(event, Event) and event.kind == "bogdanov_takens"
    kinds = [start.kind, *(["homoclinic"] if is_takens else [])]
    # Only its first point tells a curve of folds from one of branch points.
    kinds += ["fold"] if start.double and start.kind == "branch_point" else []
    if kind is not None and kind not in kinds:
        raise ValueError(f"No {kind!r} curve starts here. {suggestion(str(kind), kinds)}")


def _read_start(event: Event | End | BifurcationCurve) -> _Start:
    """Read the event; or at a double root, the other bifurcation that passes through it."""
    if isinstance(event, End):
        if event._last is None:
            raise ValueError(
                'Of a branch\'s ends, only one whose `growth` is "homoclinic" starts a curve, and '
                f"this has {event.growth!r}. A larger max_period may show it. For a saddle-node on "
                "an invariant circle, follow the fold of the steady states."
            )
        return _Start(*event._last, kind="homoclinic")
    if isinstance(event, BifurcationCurve):
        data = unwrap_curve(event)
        return _Start(solution=origin_of(data), setting=data.setting, kind=event.kind)
    double = isinstance(event, Event) and (event.kind == "bogdanov_takens" or event.order in (1, 2))
    if double:
        setting, bifurcation = unwrap_event(event)
        periodic = bifurcation.point.resolution.periodic
        curve = Curve(setting, periodic)
        if locus_of(setting).kind in OSCILLATORY:
            kind = "period_doubling" if event.order == 2 else "branch_point"
        else:
            kind = "torus" if periodic else "hopf"
    else:
        curve, bifurcation = read_event(event, "continue_bifurcation")
        kind = bifurcation.kind
    return _Start(
        solution=unwrap(curve.result(bifurcation.point)),
        setting=curve.setting,
        kind=kind,
        multiplicity=bifurcation.multiplicity,
        frequency=bifurcation.log.imag,
        double=double,
    )


def _frequency_unit(guess: Solution, frequency: float) -> float:
    """The least change in the frequency that counts as a length of 1."""
    if guess.periodic:
        # There it is an angle.
        return 1.0
    if frequency:
        return frequency / 2
    return typical_rate(guess.model, guess.points) / 4


def _read_ranges(
    model: AbstractField, first: str, second: str, bounds: Mapping[str, Bounds]
) -> dict[str, Bounds]:
    """Check the two parameters, and the bounds of each."""
    # This raises if the model has no such path.
    model.get(second)
    if second == first:
        raise ValueError(f"The event's own parameter is {first!r}. Name another as the second.")
    if not isinstance(bounds, Mapping):
        raise TypeError(
            f"bounds must be a dict, as in {{{first!r}: (low, high), {second!r}: (low, high)}}; "
            f"got {bounds!r:.80}."
        )
    for path in bounds:
        if path not in (first, second):
            raise ValueError(
                f"bounds has {path!r}, which is neither parameter: the event's own is {first!r}, "
                f"and the second is {second!r}. A curve's `at` gives events in either of its two."
            )
    for path in (first, second):
        if path not in bounds:
            raise ValueError(f"bounds needs a range for {path!r} too.")
    return {path: read_bounds(model, path, bounds[path]) for path in (first, second)}
