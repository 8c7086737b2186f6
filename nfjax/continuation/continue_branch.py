"""`continue_branch`: the driver that steps along a curve in both directions."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._display import progress_bar
from .._errors import AccuracyWarning, ConvergenceError, positive_number, whole_number
from .._tracing import require_values
from ..models.field import AbstractField
from ..models.parameters import limits as domain_of
from ..solutions.find_orbit import adopt, read_pins
from ..solutions.refine import check_tol
from ..solutions.solution import require_solution
from .branch import Branch
from .checkpoint import Checkpoint
from .curve import Curve, Setting
from .events import slope
from .stability import with_stability
from .stepping import Limits
from .walker import Rules, Walker


def continue_branch(
    start: Any,
    parameter: str,
    *,
    bounds: tuple[float, float],
    tol: float = 1e-6,
    points: int | None = None,
    harmonics: int | None = None,
    steps: int | None = None,
    max_period: float | None = None,
    stability: bool = True,
    checkpoint: str | os.PathLike | None = None,
    max_step: float = 0.1,
    max_steps: int = 1000,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = True,
) -> Branch:
    """Follow an orbit or a steady state through a parameter, both ways, by pseudo-arclength.

    It does not raise once it is under way. Each of the branch's `ends` says why it stopped there;
    a failure also gives an `AccuracyWarning`, and Ctrl-C returns the points so far.

    Args:
        start: An `Orbit` or a `SteadyState`; or a `Branch`, to extend it.
        parameter: A dotted path, such as `"eta0"` or `"synapse.tau"`.
        bounds: The range of the parameter, which must hold the start.
        tol: The relative error allowed in each point and each event.
        points: Pins the number of grid points, which otherwise grows as `tol` needs.
        harmonics: Pins the number of harmonics.
        steps: Pins the number of time steps in a period.
        max_period: Stop at the first point with a longer period. The default is ten times the
            start's.
        stability: Whether to compute multipliers. Without them, only folds and simple branch points
            are found.
        checkpoint: A file to save to as the run goes. If it exists, the run resumes from it, with
            the settings of this call.
        max_step: The longest step, as a relative change in the drive and the period or as a
            fraction of the parameter's range.
        max_steps: The most points to take in each direction.
        callback: Called with each new solution. The run stops if it returns a true value.
        progress: Whether to show a progress bar.
    """
    earlier = start if isinstance(start, Branch) else None
    start = start if earlier is None else earlier[earlier._origin]
    require_solution(start, "continue_branch")
    require_values("continue_branch", start, "Transform `solve` instead.")
    value = _read_parameter(start.model, parameter)
    low, high = _read_bounds(parameter, value, bounds)
    pins = read_pins(start.model, points, harmonics, steps)
    guess = adopt(start.model, start, pins)
    setting = Setting(
        model=start.model,
        path=parameter,
        pinned=guess._pinned,
        tol=check_tol(tol),
        parameter_scale=min(high - low, 2 * max(abs(value), 1.0)),
        drive_floor=max(0.1 * float(np.linalg.norm(start.coefficients)), 0.05),
        cycles=float(start._cycles),
    )
    floor, inclusive = domain_of(start.model, parameter)
    # A parameter that must stay positive is followed to a hundredth of its value.
    least = floor if inclusive or np.isinf(floor) else value / 100
    rules = Rules(
        Limits(low if low > floor else least, high, positive_number("max_step", max_step)),
        cut_short=low < floor or (low == floor and not inclusive),
        max_period=positive_number(
            "max_period", 10 * start._period if max_period is None else max_period
        ),
        max_steps=whole_number("max_steps", max_steps),
        stability=stability,
    )
    saver = Checkpoint(checkpoint)
    if earlier is not None and earlier.path != parameter:
        raise ValueError(
            f"The branch runs in {earlier.path!r}. Start from one of its points instead."
        )
    earlier = saver.resume(start, parameter) or earlier
    if earlier is None:
        curve = Curve(setting, bool(guess._resolution.steps))
        walker = Walker.begin(curve, _first_point(curve, guess, rules), rules)
    else:
        kept = earlier._setting._replace(pinned=setting.pinned, tol=setting.tol)
        walker = Walker.resume(earlier, Curve(kept, bool(guess._resolution.steps)), rules, pins)
    saver.save(walker.branch, force=True)
    try:
        with progress_bar(progress, f"continuing in {parameter}", unit=" points") as bar:
            for point in walker.walk():
                period = "" if np.isnan(point.period) else f", period = {point.period:.5g}"
                bar.set_postfix_str(f"{parameter} = {point.parameter:.6g}{period}", refresh=False)
                bar.update()
                saver.save(walker.branch)
                if callback is not None and callback(walker.curve.solution(point)):
                    walker.halt("stopped", "The callback stopped the run.")
                    break
    except KeyboardInterrupt:
        warnings.warn("Interrupted: the branch holds the points so far.", stacklevel=2)
    finally:
        branch = walker.branch()
        saver.save(lambda: branch, force=True)
    _warn(branch, stability)
    return branch


def _read_parameter(model: AbstractField, path: str) -> float:
    value = model.get(path)
    if isinstance(value, int):
        raise ValueError(f"{path!r} is a whole number, so it cannot vary continuously.")
    if not isinstance(value, jax.Array) or value.ndim:
        hint = (
            f" Name one entry, such as '{path}.0'." if isinstance(value, jax.Array | tuple) else ""
        )
        raise ValueError(f"{path!r} is not a single number, so it cannot be continued in.{hint}")
    return float(value)


def _read_bounds(path: str, value: float, bounds: Any) -> tuple[float, float]:
    try:
        low, high = sorted(map(float, bounds))
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"bounds must be two different, finite numbers; got {bounds!r}.")
    if not low <= value <= high:
        raise ValueError(
            f"The bounds ({low:g}, {high:g}) exclude the start, at {path} = {value:g}."
        )
    return low, high


def _first_point(curve: Curve, guess: Any, rules: Rules) -> Any:
    start = curve.point(guess)
    try:
        point = curve.correct(start, max_jacobians=25)
        # Where the parameter hardly moves, holding it fixed would magnify every error.
        steep = slope(curve, point) < 0.1
        point = curve.settle(point if steep else point._replace(tangent=start.tangent))
        point = curve.correct(point, exact=True) if steep else point
    except ConvergenceError as error:
        raise ConvergenceError(
            f"The branch cannot start. If the start is at a bifurcation, or has a symmetry that "
            f"{curve.setting.path!r} breaks, move it slightly. {error}",
            guess,
        ) from None
    point = point._replace(step=rules.limits.max_step / 8)
    return with_stability(curve, point) if rules.stability else point


def _warn(branch: Branch, stability: bool) -> None:
    for end in branch.ends:
        if end.kind in ("failure", "max_steps"):
            warnings.warn(f"The branch ended early. {end.message}", AccuracyWarning, stacklevel=3)
    doubtful = ~branch.certain
    # One such point is no news: it lies at a bifurcation.
    if stability and (doubtful[1:] & doubtful[:-1]).any():
        warnings.warn(
            f"The stability of {doubtful.sum()} points is uncertain (see `branch.certain`), and "
            "bifurcations among them may be missed. Try a smaller tol.",
            AccuracyWarning,
            stacklevel=3,
        )
