"""The warnings that a finished run gives about its accuracy."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..curves.curve import Curve
from ..curves.point import TURN, BranchData
from ..interface.promises import doubt_about_time
from ..solutions.refine import explain_loss
from .control import Step, StepControl
from .walker import Walker

# A warning names no more than this many steps.
_MOST_NAMED = 4
# The estimate of an event's error is generous, by this factor at the least.
_OVERESTIMATE = 3


def doubts_about(walker: Walker) -> list[str]:
    """The text of each warning."""
    curve = walker.curve
    branch = walker.branch()
    early_ends = [end for end in branch.ends if end.kind in ("failure", "max_steps")]
    return [
        *_about_time(curve, branch),
        *_about_sampling(curve, branch),
        *_about_steps(curve.setting.path, walker.control.uncleared),
        *_about_crowds(branch),
        *_about_events(curve, branch),
        *(f"The branch ended early. {end.message}" for end in early_ends),
        *_about_stability(walker.control, branch),
    ]


def _about_time(curve: Curve, branch: BranchData) -> Iterator[str]:
    # An amplitude of zero at the start hides a term in t from the search's own check.
    for end in (branch.points[0], branch.points[-1]):
        doubt = doubt_about_time(curve.model_of(end))
        if doubt:
            yield doubt
            return


def _about_sampling(curve: Curve, branch: BranchData) -> Iterator[str]:
    if curve.lost.total():
        errors = [event.point.error for _, event in branch.events if event.kind != TURN]
        located = f" The events are located to {np.nanmax(errors):.1e}." if errors else ""
        yield explain_loss(curve.lost, curve.setting.tol) + located


def _about_steps(path: str, uncleared: Sequence[Step]) -> Iterator[str]:
    if not uncleared:
        return
    spans = []
    for step in uncleared[:_MOST_NAMED]:
        low, high = sorted((step.start.parameter, step.end.parameter))
        spans.append(f"{low:.7g} to {high:.7g}")
    others = " and elsewhere" if len(uncleared) > _MOST_NAMED else ""
    yield (
        f"Bifurcations may be missed for {path} from {', '.join(spans)}{others}. A multiplier or "
        "the branch itself bends too sharply there to follow, as where two bifurcations meet. Try "
        "a smaller tol, or move another parameter slightly."
    )


def _about_crowds(branch: BranchData) -> Iterator[str]:
    crowded = [
        point.parameter
        for point in branch.points
        if point.spectrum is not None and point.spectrum.crowded and point.n_unstable
    ]
    if not crowded:
        return
    low = f"{min(crowded):.7g}"
    high = f"{max(crowded):.7g}"
    values = f"near {low}" if low == high else f"from {low} to {high}"
    yield (
        f"For {branch.setting.path} {values} the state is unstable, with too many waves to list "
        "the bifurcation of each. The changes of stability are listed. `dispersion` shows every "
        "wave, and a smaller domain has fewer."
    )


def _about_events(curve: Curve, branch: BranchData) -> Iterator[str]:
    tol = curve.setting.tol
    held_to_tol = not curve.setting.pinned and not curve.lost.total()
    for _, event in branch.events:
        name = f"The {event.kind} at {curve.describe(event.point)}"
        error = event.point.error / _OVERESTIMATE
        if not event.certain:
            yield (
                f"{name} may be false: the condition that defines it could not be confirmed "
                "there, so its `certain` is false. Try a smaller max_step or tol. `floquet` of its "
                "`solution` shows what is near."
            )
        elif error > tol and event.kind != TURN and held_to_tol:
            yield (
                f"{name} could be located only to {error:.1e}, and tol is {tol:g}. The multiplier "
                "crosses too slowly for its own accuracy."
            )


def _about_stability(control: StepControl, branch: BranchData) -> Iterator[str]:
    # An uncleared step has a warning of its own.
    uncertain = np.array(
        [not (point.certain or control.ends_uncleared_step(point)) for point in branch.points]
    )
    # One such point is no news: it lies at a bifurcation.
    two_in_a_row = (uncertain[1:] & uncertain[:-1]).any()
    if control.stability and two_in_a_row:
        yield (
            f"The stability of {uncertain.sum()} points is uncertain (see `branch.certain`), and "
            "bifurcations among them may be missed. Try a smaller tol. Where `n_unstable` is −1, "
            "`floquet` of that point names the cause, or shows an unstable essential spectrum."
        )
