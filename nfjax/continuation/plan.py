"""What a call asks of one branch, once its arguments have been checked."""

from collections.abc import Iterable
from typing import NamedTuple

from .._errors import ConvergenceError
from .._tracing import require_values
from ..curves.branch import Branch, unwrap_branch
from ..curves.curve import Curve, origin_of
from ..curves.no_condition import NoCondition
from ..curves.point import BranchData, End, Setting
from ..curves.torus_condition import TorusCondition
from ..solutions.adopt import adopt, read_pins
from ..solutions.results import AnySolution, read_solution, wrap
from ..solutions.solution import Solution
from .arguments import Bounds, read_bounds, read_rules, read_stop_at, setting_of
from .run import begin, first_point, resume
from .walker import Rules, Walker


class Options(NamedTuple):
    """The arguments of `continue_branch` that shape a branch, as the user gave them."""

    tol: float
    points: int | None
    harmonics: int | None
    steps: int | None
    max_period: float | None
    stability: bool
    max_step: float
    max_steps: int
    stop_at: str | Iterable[str]


class Plan(NamedTuple):
    start: Solution
    # The start with the pinned sizes.
    guess: Solution
    # The branch to extend, if the start was one.
    earlier: BranchData | None
    setting: Setting
    rules: Rules
    pins: dict[str, int]

    @classmethod
    def of(
        cls,
        start: AnySolution | Branch,
        parameter: str,
        bounds: Bounds,
        options: Options,
        caller: str,
    ) -> "Plan":
        """Check the arguments. `caller` names the public function, for the errors."""
        earlier = unwrap_branch(start) if isinstance(start, Branch) else None
        given = origin_of(earlier) if earlier else read_solution(start, caller, or_torus=True)
        require_values(caller, given, "Transform `solve` instead.")
        bounds = read_bounds(given.model, parameter, bounds)
        pins = read_pins(given.model, options.points, options.harmonics, options.steps)
        guess = adopt(given.model, given, pins)
        angle = given.frame.angle
        condition = NoCondition() if angle is None else TorusCondition(angle.terms, angle.leads)
        setting = setting_of(
            given, parameter, bounds, pinned=guess.pinned, tol=options.tol, condition=condition
        )
        rules = read_rules(
            given,
            {parameter: bounds},
            max_step=options.max_step,
            max_period=options.max_period,
            max_steps=options.max_steps,
            stability=options.stability,
            stop_at=read_stop_at(options.stop_at, condition, guess.periodic, options.stability),
        )
        if earlier is not None and earlier.setting.path != parameter:
            raise ValueError(
                f"The branch runs in {earlier.setting.path!r}. Start from one of its points "
                "instead."
            )
        return cls(
            start=given, guess=guess, earlier=earlier, setting=setting, rules=rules, pins=pins
        )

    def _curve(self) -> Curve:
        return Curve(self.setting, self.guess.periodic, self.rules.one_sign)

    def walker(self, saved: BranchData | None) -> Walker:
        """Solve the first point, or go on from the `saved` branch or the earlier one."""
        earlier = saved or self.earlier
        if earlier is not None:
            return resume(earlier, self.setting, self.rules, self.pins)
        curve = self._curve()
        try:
            origin = first_point(curve, curve.point(self.guess))
        except ConvergenceError as error:
            raise ConvergenceError(
                f"The branch cannot start. If the start is at a bifurcation, or has a symmetry "
                f"that {self.setting.path!r} breaks, move it slightly. {error}",
                wrap(self.guess),
            ) from None
        return begin(curve, origin, self.rules)

    def unstarted(self, end: End) -> BranchData:
        """What is known of a branch that has taken no step: its start, with this end both ways."""
        if self.earlier is not None:
            return self.earlier._replace(ends=(end, end))
        start = self._curve().point(self.guess)
        return BranchData(
            points=(start,), events=(), ends=(end, end), setting=self.setting, origin=0
        )
