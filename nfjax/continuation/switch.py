"""`switch_branch`."""

from .._arguments import positive_number
from ..curves.birth import AMPLITUDE, newborn
from ..curves.drift import born_solution
from ..curves.event import Event, read_event
from ..solutions.results import AnySolution


def switch_branch(
    event: Event, *, amplitude: float = AMPLITUDE, travelling: bool = False
) -> AnySolution:
    """The first solution on the branch born at an event. Pass it to `continue_branch`.

    A Hopf point gives a small orbit, a period doubling the doubled orbit, a torus point a thin
    torus, and a branch point a solution on the other branch. Where an orbit starts to drift, that
    has a `velocity`. Where a steady pattern does, it is a travelling wave: a `SteadyState` with a
    `velocity` if the branch comes from moving=True, and otherwise the `Orbit` that the wave is at
    rest. Where incoherence loses stability, it is a state with a `rotation`.

    Args:
        event: One of a branch's `events`.
        amplitude: How far to go, as a relative change in the drive. It is shortened if need be.
            At a branch point, a negative value goes the other way. For a drift it sets the speed.
        travelling: Where a uniform state loses stability to waves, standing and travelling ones
            are born together. This picks the latter.

    Raises:
        ConvergenceError: If no new solution is found.
    """
    old_curve, bifurcation = read_event(event, "switch_branch")
    if event.kind == "fold":
        raise ValueError(
            "No branch is born at a fold: the branch turns, and `continue_branch` follows it."
        )
    positive_number("The size of amplitude", abs(amplitude))
    curve, point = newborn(old_curve, bifurcation, amplitude, travelling)
    if event.kind == "torus":
        return curve.result(point)
    return old_curve.setting.result(born_solution(old_curve, curve, point))
