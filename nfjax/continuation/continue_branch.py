"""`continue_branch`."""

import os
from collections.abc import Iterable

from .._display import status_line
from ..curves.branch import Branch, wrap_branch
from ..solutions.results import AnySolution, Measure
from .checkpoint import Checkpoint
from .plan import Options, Plan
from .run import run


def continue_branch(
    start: AnySolution | Branch,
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
    callback: Measure | None = None,
    progress: bool = True,
    stop_at: str | Iterable[str] = (),
) -> Branch:
    """Follow a steady state, an orbit or a torus through a parameter, both ways.

    It steps by pseudo-arclength, and does not raise once it is under way. Each of the branch's
    `ends` says why it stopped there. A failure also gives an `AccuracyWarning`, and Ctrl-C returns
    the points so far.

    Args:
        start: An `Orbit`, a `SteadyState` or a `QuasiPeriodicOrbit`; or a `Branch`, to extend it.
            Tori end where their rhythms lock over a range that matters at `tol`.
        parameter: A dotted path, such as `"eta0"` or `"synapse.tau"`.
        bounds: The range of the parameter, which must hold the start.
        tol: The relative error allowed in each point, and in the parameter of each event.
        points: Pins the number of grid points, which otherwise grows as `tol` needs.
        harmonics: Pins the number of harmonics.
        steps: Pins the number of time steps in a period.
        max_period: Stop at the first point with a longer period. The default is ten times the
            sum of the start's and the slowest synapse's mean time.
        stability: Whether to compute multipliers. Without them, only folds, and branch points of
            odd multiplicity, are found.
        checkpoint: A file to save to as the run goes. If it exists, the run resumes from it, with
            the settings of this call.
        max_step: The longest step, as a relative change in the drive and the period or as a
            share of the parameter's range (of its size, if the range is far larger). The spectrum
            shortens steps further.
        max_steps: The most points to take in each direction.
        callback: Called with each new solution. The run stops if it returns a true value.
        progress: Whether to show a progress bar.
        stop_at: Kinds of event, such as `("hopf", "fold")`. Each direction ends at its first event
            of one of them, which is then its last point. "mirror" is a pitchfork met from its side
            branch, beyond which lies that branch's mirror image.
    """
    options = Options(
        tol=tol,
        points=points,
        harmonics=harmonics,
        steps=steps,
        max_period=max_period,
        stability=stability,
        max_step=max_step,
        max_steps=max_steps,
        stop_at=stop_at,
    )
    plan = Plan.of(start, parameter, bounds, options, "continue_branch")
    # A diagram passes its own checkpoint.
    file = checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)
    with status_line(progress, "solving the first point"):
        walker = plan.walker(file.resume(plan.start, plan.setting))
    report = callback and (lambda point: callback(walker.curve.result(point)))
    return wrap_branch(run(walker, file, progress, report))
