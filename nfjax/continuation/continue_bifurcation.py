"""`continue_bifurcation`."""

import os
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from .._display import status_line
from .._errors import ConvergenceError
from ..curves.bifurcation_curve import BifurcationCurve, event_at, unwrap_curve, wrap_curve
from ..curves.curve import Curve, Unfolded
from ..curves.event import Event, read_event, unwrap_event
from ..curves.locus import LocusCurve, curve_of, origin_of
from ..curves.point import OSCILLATORY, Bifurcation, Locus, Point, Setting
from ..equations.symmetry import phase_conditions
from ..interface.field import AbstractField
from ..interface.scales import typical_rate
from ..solutions.adopt import adopt, read_pins
from ..solutions.solution import Solution
from .arguments import Bounds, read_bounds, read_kinds, read_rules, scale_of, setting_of
from .checkpoint import Checkpoint
from .degeneracies import DEGENERATE_KINDS, SPECTRAL_KINDS
from .run import begin, first_point, resume, run

# How far from a double root, in units of its pace, the curve of complex ones is started.
_ASIDE = 0.06


def continue_bifurcation(
    event: Event | BifurcationCurve,
    parameter: str,
    *,
    bounds: Mapping[str, Bounds],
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
            a 1:1 or 1:2 resonance, starts the other curve through it. A `BifurcationCurve` is
            extended.
        parameter: The dotted path of the second parameter.
        bounds: The range of each of the two parameters, by path.
        stability: Whether to compute the other multipliers. Without them, the points at which two
            bifurcations meet, such as "zero_hopf" and "double_hopf", are not found.
        callback: Called with the `Event` at each new point. The run stops if it returns a true
            value.
        stop_at: Kinds of point, such as `("cusp", "bautin")`, at which a direction ends.
    """
    earlier = unwrap_curve(event) if isinstance(event, BifurcationCurve) else None
    if isinstance(event, BifurcationCurve):
        given, old, found = origin_of(unwrap_curve(event)), unwrap_curve(event).setting, None
        kind, multiplicity, frequency = event.kind, 1, 1.0
    else:
        (source, found), old = _read_start(event), unwrap_event(event)[0]
        given, kind = source.solution(found.point), found.kind
        multiplicity, frequency = found.multiplicity, found.log.imag
    # Of a curve's two parameters, either can be named as the second.
    first = old.paths[-1] if earlier is None and parameter == old.path else old.path
    ranges = _read_ranges(given.model, first, parameter, bounds)
    if earlier is not None and old.paths != tuple(ranges):
        raise ValueError(f"The curve runs in {old.paths}. Start from one of its points instead.")
    pins = read_pins(given.model, points, harmonics, steps)
    guess = adopt(given.model, given, pins)
    unit = 1.0 if guess.periodic else frequency / 2 or typical_rate(guess.model, guess.points) / 4
    locus = Locus(
        kind, multiplicity, parameter, scale_of(given.model, parameter, ranges[parameter]), unit
    )
    setting = setting_of(given, first, ranges[first], guess.pinned, tol)._replace(locus=locus)
    kinds = read_kinds(stop_at, DEGENERATE_KINDS, () if stability else SPECTRAL_KINDS)
    rules = read_rules(given, ranges, max_step, max_period, max_steps, stability, kinds)
    saver = Checkpoint(checkpoint)
    with status_line(progress, "solving the first point"):
        if found is None:
            assert earlier is not None
            walker = resume(saver.resume(given, old) or earlier, setting, rules, pins)
        else:
            curve, origin = _start(setting, rules.one_sign, guess, frequency, old.locus is not None)
            earlier = saver.resume(given, curve.setting)
            walker = (
                begin(curve, origin, rules)
                if earlier is None
                else resume(earlier, setting, rules, pins)
            )
    report = callback and (lambda point: callback(event_at(walker.curve.setting, point)))
    return wrap_curve(run(walker, saver, progress, report))


def _read_start(event: Event) -> tuple[Curve, Bifurcation]:
    """The event; or at a double root, the other bifurcation that passes through it."""
    if not isinstance(event, Event) or not (
        event.kind == "bogdanov_takens" or event.order in (1, 2)
    ):
        return read_event(event, "continue_bifurcation")
    setting, found = unwrap_event(event)
    periodic, met = found.point.resolution.periodic, setting.locus and setting.locus.kind
    kind = "torus" if periodic else "hopf"
    if met in OSCILLATORY:
        kind = "period_doubling" if event.order == 2 else "branch_point"
    return curve_of(setting, periodic), found._replace(kind=kind)


def _read_ranges(
    model: AbstractField, first: str, second: str, bounds: Mapping[str, Bounds]
) -> dict[str, Bounds]:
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
    if missing := [path for path in (first, second) if path not in bounds]:
        raise ValueError(f"bounds needs a range for {missing[0]!r} too.")
    return {path: read_bounds(model, path, bounds[path]) for path in (first, second)}


def _start(
    setting: Setting, one_sign: tuple[bool, ...], guess: Solution, frequency: float, double: bool
) -> tuple[LocusCurve, Point]:
    """The curve and its first point. `double` says that the critical root is a double one."""
    curve = LocusCurve(setting, guess.periodic, one_sign)
    (first, second), locus = setting.paths, curve.locus
    start = curve.point(guess).moved(frequency=frequency)
    try:
        _require_symmetries(curve, start)
        start = curve.with_borders(start)
        if double and locus.kind in OSCILLATORY:
            return curve, _beside(curve, start)
        point = first_point(curve, start)
        if locus.multiplicity > 1:
            _trial_step(curve, point)
        return curve, point
    except ConvergenceError as error:
        if double and locus.kind == "branch_point" and locus.multiplicity == 1:
            # No symmetry holds the solution in place, so the real root is that of a fold.
            fold = setting._replace(locus=locus._replace(kind="fold"))
            return _start(fold, one_sign, guess, frequency, double)
        if isinstance(error, Unfolded):
            raise ValueError(
                f"{second!r} breaks the symmetry that this {locus.kind} needs, so it does not "
                f"persist. Choose a parameter that keeps it; or change {second!r} a little, run "
                f"`continue_branch` in {first!r} again, and follow the events that it finds."
            ) from None
        raise ConvergenceError(
            f"The curve cannot start. The {locus.kind} may be degenerate, or lie at a point of "
            f"codimension two: find it again with {second!r} moved slightly. {error}"
        ) from None


def _require_symmetries(curve: LocusCurve, start: Point) -> None:
    """A pattern that is free to move is pinned, at a few places only, by the least unevenness."""
    alone = Curve(curve.setting._replace(locus=None), start.resolution.periodic).symmetries
    series, modes = curve.series(start.x, start.resolution), curve.layout(start.resolution).modes
    if (alone.in_space != curve.symmetries.in_space).any():
        moving = phase_conditions(series, modes, alone).space_active  # pyright: ignore
        if np.any(moving & ~curve.symmetries.in_space):
            raise Unfolded("")


def _trial_step(curve: LocusCurve, point: Point) -> None:
    """Only a step shows whether the copies of a multiple root stay together."""
    for step in (0.01, -0.01):
        try:
            curve.correct(point._replace(x=point.x + step * point.tangent))
        except Unfolded:
            raise
        except ConvergenceError:
            continue
        return


def _beside(curve: LocusCurve, double: Point) -> Point:
    """A point at which the double root has become a complex pair."""
    away = double._replace(x=0 * double.x).moved(frequency=curve.locus.pace).x
    away, failure = (-away if double.frequency else away), ConvergenceError("No curve leaves it.")
    for size in _ASIDE / 3 ** np.arange(5):
        try:
            point = curve.refine(
                double._replace(x=double.x + size * away, tangent=away), max_jacobians=12
            )
        except ConvergenceError as error:
            failure = error
            continue
        if curve.distance(double, point) < 1.2 * size:
            return curve.correct(point, exact=True)
    raise failure
