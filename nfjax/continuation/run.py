"""A continuation from its first point to its result, in one parameter or in two."""

import warnings
from collections.abc import Callable

import numpy as np

from .._display import progress_bar
from .._errors import AccuracyWarning
from ..curves.curve import Curve
from ..curves.point import BranchData, Point, Setting
from ..curves.spectra import with_stability
from .checkpoint import Checkpoint
from .doubts import doubts_about
from .walker import Rules, Walker

# The start may be far from the curve, and no shorter step can help, so it gets more Jacobians.
_JACOBIANS_AT_START = 25
# Where a parameter has a smaller slope than this, holding it fixed would magnify every error.
_LEAST_SLOPE_TO_HOLD = 0.1
# The first step is this share of `max_step`.
_FIRST_STEP = 1 / 4


def first_point(curve: Curve, start: Point) -> Point:
    """Solve and refine at the value that `start` has of the last parameter."""
    point = curve.correct(start, max_jacobians=_JACOBIANS_AT_START)
    if curve.slope(point, axis=-1) < _LEAST_SLOPE_TO_HOLD:
        return curve.correct(curve.refine(point), exact=True)
    return curve.refine(point._replace(tangent=start.tangent))


def begin(curve: Curve, origin: Point, rules: Rules) -> Walker:
    """Start a run from its first point."""
    origin = origin._replace(step=_FIRST_STEP * rules.limits.max_step)
    if rules.stability:
        origin = with_stability(curve, origin)
    return Walker.begin(curve, origin, rules)


def resume(earlier: BranchData, setting: Setting, rules: Rules, pins: dict[str, int]) -> Walker:
    """Go on with an earlier run. It keeps its metric, and takes the new pins and tolerance."""
    kept = earlier.setting._replace(pinned=setting.pinned, tol=setting.tol)
    return Walker.resume(earlier, Curve(kept, earlier.periodic, rules.one_sign), rules, pins)


def run(
    walker: Walker,
    checkpoint: Checkpoint,
    progress: bool,
    callback: Callable[[Point], object] | None,
) -> BranchData:
    """Walk to both ends, saving on the way, and then warn of what is in doubt."""
    curve = walker.curve
    title = f"continuing in {' and '.join(curve.setting.paths)}"
    checkpoint.save(walker.branch, force=True)
    try:
        with progress_bar(progress, title, unit=" points") as bar:
            for _ in walker.catch_up():
                bar.update()
                checkpoint.save(walker.branch)
            for point in walker.walk():
                period = "" if np.isnan(point.period) else f", period = {point.period:.5g}"
                bar.set_postfix_str(curve.describe(point, digits=6) + period, refresh=False)
                bar.update()
                checkpoint.save(walker.branch)
                if callback is not None and callback(point):
                    walker.stop()
                    break
    except KeyboardInterrupt:
        warnings.warn("Interrupted: the branch holds the points so far.", stacklevel=3)
    finally:
        checkpoint.save(walker.branch, force=True)
    for doubt in doubts_about(walker):
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)
    return walker.branch()
