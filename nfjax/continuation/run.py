"""A continuation from its first point to its warnings, in one parameter or in two."""

import warnings
from collections.abc import Callable

import numpy as np

from .._display import progress_bar
from .._errors import AccuracyWarning
from ..curves.curve import Curve
from ..curves.locus import curve_of
from ..curves.point import TURN, BranchData, Point, Setting
from ..curves.spectra import with_stability
from ..interface.probe import doubt_about_time
from ..solutions.refine import explain_loss
from .checkpoint import Checkpoint
from .walker import Rules, Walker


def first_point(curve: Curve, start: Point) -> Point:
    """The solution at the value that `start` has of the last parameter."""
    point = curve.correct(start, max_jacobians=25)
    # Where that parameter hardly moves, holding it fixed would magnify every error.
    steep = curve.slope(point, -1) < 0.1
    point = curve.refine(point if steep else point._replace(tangent=start.tangent))
    return curve.correct(point, exact=True) if steep else point


def begin(curve: Curve, origin: Point, rules: Rules) -> Walker:
    origin = origin._replace(step=rules.limits.max_step / 4)
    return Walker.begin(curve, with_stability(curve, origin) if rules.stability else origin, rules)


def resume(earlier: BranchData, setting: Setting, rules: Rules, pins: dict[str, int]) -> Walker:
    kept = earlier.setting._replace(pinned=setting.pinned, tol=setting.tol)
    return Walker.resume(earlier, curve_of(kept, earlier.periodic, rules.one_sign), rules, pins)


def run(
    walker: Walker, saver: Checkpoint, progress: bool, callback: Callable[[Point], object] | None
) -> BranchData:
    curve, title = walker.curve, f"continuing in {' and '.join(walker.curve.setting.paths)}"
    saver.save(walker.branch, force=True)
    try:
        with progress_bar(progress, title, unit=" points") as bar:
            for _ in walker.catch_up():
                bar.update()
                saver.save(walker.branch)
            for point in walker.walk():
                period = "" if np.isnan(point.period) else f", period = {point.period:.5g}"
                bar.set_postfix_str(curve.describe(point, 6) + period, refresh=False)
                bar.update()
                saver.save(walker.branch)
                if callback is not None and callback(point):
                    walker.stop()
                    break
    except KeyboardInterrupt:
        warnings.warn("Interrupted: the branch holds the points so far.", stacklevel=3)
    finally:
        saver.save(walker.branch, force=True)
    for doubt in _doubts(walker):
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)
    return walker.branch()


def _doubts(walker: Walker) -> list[str]:
    curve, branch, steps, doubts = walker.curve, walker.branch(), walker.control.doubts, []
    setting = curve.setting
    # An amplitude of zero at the start hides a term in t from the search's own check.
    ends = (curve.model_of(branch.points[end]) for end in (0, -1))
    if in_time := next(filter(None, map(doubt_about_time, ends)), None):
        doubts.append(in_time)
    if curve.lost.total():
        errors = [found.point.error for _, found in branch.events if found.kind != TURN]
        located = f" The events are located to {np.nanmax(errors):.1e}." if errors else ""
        doubts.append(explain_loss(curve.lost, setting.tol) + located)
    if steps:
        spans = [
            " to ".join(f"{x:.7g}" for x in sorted((a.parameter, b.parameter))) for a, b in steps
        ]
        doubts.append(
            f"Bifurcations may be missed for {setting.path} from {', '.join(spans[:4])}"
            f"{' and elsewhere' * (len(spans) > 4)}. A multiplier or the branch itself bends too "
            "sharply there to follow, as where two bifurcations meet. Try a smaller tol, or move "
            "another parameter slightly."
        )
    crowds = [
        point.parameter
        for point in branch.points
        if point.outlook is not None and point.outlook.crowded and point.n_unstable
    ]
    if crowds:
        low = f"{min(crowds):.7g}"
        high = f"{max(crowds):.7g}"
        values = f"near {low}" if low == high else f"from {low} to {high}"
        doubts.append(
            f"For {setting.path} {values} the state is "
            "unstable, with too many waves to list the bifurcation of each. The changes of "
            "stability are listed. `dispersion` shows every wave, and a smaller domain has fewer."
        )
    held_to_tol = not setting.pinned and not curve.lost.total()
    for _, found in branch.events:
        # The estimate is generous, by a factor of three at the least.
        error = found.point.error / 3
        if not found.certain:
            doubts.append(
                f"The {found.kind} at {curve.describe(found.point)} may be false: the condition "
                "that defines it could not be confirmed there, so its `certain` is false. Try a "
                "smaller max_step or tol. `floquet` of its `solution` shows what is near."
            )
        elif error > setting.tol and found.kind != TURN and held_to_tol:
            doubts.append(
                f"The {found.kind} at {curve.describe(found.point)} could be located only to "
                f"{error:.1e}, and tol is {setting.tol:g}. The multiplier crosses too slowly for "
                "its own accuracy."
            )
    failed = (end for end in branch.ends if end.kind in ("failure", "max_steps"))
    doubts += [f"The branch ended early. {end.message}" for end in failed]
    unsure = np.array([not (p.certain or any(b.x is p.x for _, b in steps)) for p in branch.points])
    # One such point is no news: it lies at a bifurcation.
    if walker.rules.stability and (unsure[1:] & unsure[:-1]).any():
        doubts.append(
            f"The stability of {unsure.sum()} points is uncertain (see `branch.certain`), and "
            "bifurcations among them may be missed. Try a smaller tol. Where `n_unstable` is −1, "
            "`floquet` of that point names the cause, or shows an unstable essential spectrum."
        )
    return doubts
