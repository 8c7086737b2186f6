"""Reading the arguments that every continuation takes."""

from collections.abc import Iterable, Mapping
from typing import cast

import jax
import numpy as np

from .._arguments import Misread, positive_number, real_number, whole_number
from .._errors import suggestion
from ..curves.condition import Condition
from ..curves.point import Setting
from ..equations.symmetry import velocity_unit
from ..interface.field import AbstractField
from ..interface.links import links_of
from ..interface.scales import drive_unit
from ..parameters.ranges import range_of
from ..parameters.trees import set_paths
from ..solutions.refine import check_tol
from ..solutions.solution import Solution
from ..solutions.solve import solve_near
from .stepping import Limits
from .walker import Rules

Bounds = tuple[float, float]

# Within very wide bounds, a parameter's size counts as at least this share of their range.
_LEAST_SHARE_OF_RANGE = 1 / 20
# The drive's scale never falls below this share of the start's drive, which it may leave for zero.
_FLOOR_BY_START = 0.1
# Nor does it fall below this share of the model's own unit, in case the start has no drive.
_FLOOR_BY_MODEL = 0.05
# A parameter that must stay positive is followed down to its value at the start over this.
_MOST_REDUCTION = 100
# By default the period may grow to this many times the start's longest time scale.
PERIOD_GROWTH = 10
# To see what a parameter does, it is moved by the first of these shares of its scale that works.
_PROBES = np.array([1e-2, -1e-2, 1e-4, -1e-4])


def _read_parameter(model: AbstractField, path: str) -> float:
    """The parameter's value, if it is one that can vary continuously."""
    value = model.get(path)
    if isinstance(value, int):
        raise ValueError(
            f"{path!r} is a whole number, so it cannot vary continuously. If it should, give it "
            f"as {float(value)}, in a field that is not static."
        )
    if isinstance(value, float):
        raise ValueError(f"{path!r} is declared static, so it is structure and cannot vary.")
    if isinstance(value, jax.Array) and value.dtype.kind == "c":
        raise ValueError(f"{path!r} is complex. Continue in '{path}.real' or '{path}.imag'.")
    if not isinstance(value, jax.Array) or value.ndim:
        has_entries = isinstance(value, jax.Array | tuple)
        hint = f" Name one entry, such as '{path}.0'." if has_entries else ""
        raise ValueError(f"{path!r} is not a single number, so it cannot be continued in.{hint}")
    if path.startswith("domain."):
        # A kernel that was sampled on this domain refuses any other, so try one before the run.
        model.replace({path: 1.001 * value})
    return float(value)


def read_bounds(model: AbstractField, path: str, bounds: Iterable[float]) -> Bounds:
    """Check a parameter and its bounds, and put those in order."""
    value = _read_parameter(model, path)
    try:
        low, high = sorted(real_number("bounds", bound) for bound in bounds)
    except Misread:
        raise
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"bounds must be two different, finite numbers; got {bounds!r}.")
    if not low <= value <= high:
        raise ValueError(
            f"The bounds ({low:g}, {high:g}) exclude the start, at {path} = {value:g}."
        )
    return low, high


def read_stop_at(
    given: str | Iterable[str], condition: Condition, periodic: bool, stability: bool
) -> tuple[str, ...]:
    """Check that this run can find each kind of event in `stop_at`."""
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    kinds = tuple(given) if is_several else (given,)
    known = condition.stop_kinds
    for kind in kinds:
        if kind not in known:
            raise ValueError(f"stop_at has no kind {kind!r}. {suggestion(str(kind), known)}")
        if not stability and kind in condition.spectral_kinds(periodic):
            raise ValueError(
                f"Only the multipliers show a {kind}, so stop_at needs stability=True."
            )
    return cast(tuple[str, ...], kinds)


def scale_of(model: AbstractField, path: str, bounds: Bounds) -> float:
    """The change in a parameter that counts as a length of 1: its range, or twice its size."""
    low, high = bounds
    width = high - low
    size = max(abs(float(model.get(path))), 1.0, _LEAST_SHARE_OF_RANGE * width)
    return min(width, 2 * size)


def setting_of(
    start: Solution,
    path: str,
    bounds: Bounds,
    *,
    pinned: tuple[str, ...],
    tol: float,
    condition: Condition,
) -> Setting:
    """The setting of a curve through `start`, whose first parameter is `path`."""
    setting = Setting(
        model=start.model,
        path=path,
        pinned=pinned,
        tol=check_tol(tol),
        parameter_scale=scale_of(start.model, path, bounds),
        drive_floor=max(
            _FLOOR_BY_START * float(np.linalg.norm(start.series)),
            _FLOOR_BY_MODEL * min(drive_unit(start.model, start.points), 1.0),
        ),
        cycles=float(start.cycles),
        condition=condition,
    )
    if not start.moves:
        return setting
    return setting._replace(
        velocity_unit=float(velocity_unit(start.model, start.series)),
        still=_stays_still(start, setting),
    )


def _stays_still(start: Solution, setting: Setting) -> bool:
    """Whether a solution is at rest, and is so too with each parameter moved a little.

    That takes a symmetry. Solving for the velocity would only add the pull of the grid to it.
    """
    if not start.is_still():
        return False
    for path, scale in zip(setting.paths, setting.scales, strict=True):
        value = float(start.model.get(path))
        for change in scale * _PROBES:
            model = set_paths(start.model, {path: jax.device_put(np.array(value + change))})
            moved, root = solve_near(model, start)
            if root.converged:
                break
        else:
            return False
        if not moved.is_still():
            return False
    return True


def read_rules(
    start: Solution,
    bounds: Mapping[str, Bounds],
    *,
    max_step: float,
    max_period: float | None,
    max_steps: int,
    stability: bool,
    stop_at: tuple[str, ...],
) -> Rules:
    """Check a run's limits, and cut the bounds to the values that the model allows."""
    limits = []
    cut_short = []
    for path, (low, high) in bounds.items():
        floor, positive, ceiling = range_of(start.model, path)
        if low > floor:
            least = low
        elif positive:
            least = float(start.model.get(path)) / _MOST_REDUCTION
        else:
            least = floor
        limits.append((least, min(high, ceiling)))
        cut_short.append((low < floor or (low == floor and positive), high > ceiling))
    if max_period is None:
        # A slow synapse can draw a rhythm out far beyond the period that it is born with.
        slowest = max(link.lag + sum(link.stages) for link in links_of(start.model))
        max_period = PERIOD_GROWTH * (float(start.period) + slowest)
    lows, highs = np.array(limits, float).T
    return Rules(
        limits=Limits(low=lows, high=highs, max_step=positive_number("max_step", max_step)),
        cut_short=np.array(cut_short).T,
        one_sign=tuple(low * high > 0 for low, high in bounds.values()),
        max_period=positive_number("max_period", max_period),
        max_steps=whole_number("max_steps", max_steps),
        stability=stability,
        stop_at=stop_at,
    )
