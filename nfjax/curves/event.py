"""A bifurcation, as users see it."""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._tracing import is_traced, namespace, require_values
from ..equations.resolution import Resolution
from ..equations.unknowns import Unknowns, pack, unpack
from ..interface.field import AbstractField
from ..interface.layout import layout
from ..solutions.results import AnySolution
from ..solutions.solution import Solution
from .criticality import criticality
from .curve import Curve
from .point import RESONANCES, Bifurcation, Point, Setting


def _number(value: ArrayLike) -> float:
    """A float, unless it is traced or a batch."""
    return cast(float, value) if is_traced(value) or np.ndim(value) else float(cast(float, value))


class _Static(NamedTuple):
    """The part of an `Event` that JAX does not trace."""

    position: int
    kind: str
    multiplicity: int
    certain: bool
    resolution: Resolution
    # It has no model.
    setting: Setting
    held: tuple[str, ...]


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Event:
    """A bifurcation on a branch, or a point of codimension two on a `BifurcationCurve`.

    Attributes:
        index: How many of the branch's points come before it.
    """

    index: int
    _found: Bifurcation
    _setting: Setting
    # The other parameter of the curve that it was taken from.
    _held: tuple[str, ...] = ()

    @property
    def _parts(self) -> Unknowns[np.ndarray]:
        """The unknowns. A batch of events has its own axes last here, and first elsewhere."""
        return unpack(self._found.point.x.T)

    @property
    def kind(self) -> str:
        """On a branch: "fold", "hopf", "torus", "period_doubling" or "branch_point".

        On a branch of tori, "torus_instability" is a Lyapunov exponent that passes zero.

        On a curve: "cusp", "bogdanov_takens", "bautin", "zero_hopf", "double_hopf", "resonance", or
        one of the rarer kinds that the manual lists. A point of a homoclinic curve is "homoclinic".
        """
        return self._found.kind

    @property
    def parameter(self) -> float:
        """The value of the branch's parameter."""
        return _number(self._parts.parameter.T)

    @property
    def parameters(self) -> dict[str, float]:
        """The same by its path, with the other parameter if the event comes from a curve."""
        both = (self.parameter, self._parts.second.T)
        values = dict(zip(self._setting.paths, both, strict=False))
        values |= {path: self._setting.model.get(path) for path in self._held}
        return {path: _number(value) for path, value in values.items()}

    @property
    def period(self) -> float:
        """The orbit's period; at a Hopf point, that of the orbit born there. Otherwise NaN."""
        xp = namespace(self)
        angle = self._setting.condition.second_angle(1.0)
        if angle is not None and angle.leads:
            return _number(xp.exp(self._parts.log_second_period.T))
        if self._found.point.resolution.periodic:
            return _number(xp.exp(self._parts.log_period.T))
        frequency = xp.imag(self._found.log)
        return _number(2 * np.pi / xp.where(frequency > 0, frequency, np.nan))

    @property
    def multiplicity(self) -> int:
        """How many real multipliers, or complex pairs, cross together, as symmetry can cause."""
        return self._found.multiplicity

    @property
    def certain(self) -> bool:
        """False if the condition that defines it could not be confirmed, so it may not exist."""
        return self._found.certain

    @property
    def order(self) -> int | None:
        """At a 1:n resonance, n. Otherwise None."""
        if self.kind != "resonance":
            return None
        angles = {1: 0.0, 2: np.pi, **RESONANCES}
        return min(angles, key=lambda n: abs(angles[n] - self._found.log.imag))

    @property
    def converged(self) -> bool:
        """False if `solve` has failed to move it. Its numbers are then NaN."""
        finite = abs(self.parameter) < np.inf
        return finite if is_traced(finite) or np.ndim(finite) else bool(finite)

    @functools.cached_property
    def criticality(self) -> str | None:
        """ "supercritical" or "subcritical", for a Hopf or torus point, a doubling or a pitchfork.

        It is supercritical if the branch that `switch_branch` gives lies on the side where the
        critical exponent is unstable. Other events have None, as has one too close to a change of
        criticality to tell. It is computed on request.
        """
        if self._setting.condition.follows != "solution" or self.kind in ("fold", "homoclinic"):
            return None
        return criticality(*read_event(self, "criticality"))

    @property
    def solution(self) -> AnySolution:
        """The solution at the event. At a Hopf point it is the steady state."""
        if self._found.point.x.ndim > 1:
            return jax.vmap(lambda one: one.solution)(self)
        parts = self._parts
        resolution = self._found.point.resolution
        model = self._setting.model_at(parts.parameter, parts.second)
        solution = Solution.of(
            model=model,
            series=parts.drive.reshape(resolution.series_shape(layout(model, resolution.points))),
            period=namespace(self).exp(parts.log_period),
            resolution=resolution,
            pinned=self._setting.pinned,
            frame=self._setting.frame(parts),
        )
        return self._setting.result(solution, self.converged)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.parameter):
            return f"<{self.kind} at {self._setting.path} = {self.parameter}>"
        name = self.kind if self.order is None else f"1:{self.order} {self.kind}"
        place = ", ".join(f"{path} = {value:.7g}" for path, value in self.parameters.items())
        period = "" if np.isnan(self.period) else f", period {self.period:.7g}"
        times = f", multiplicity {self.multiplicity}" if self.multiplicity > 1 else ""
        doubt = "" if self.certain else ", unconfirmed"
        return f"<{name} at {place}{period}{times}{doubt}>"

    def tree_flatten(self) -> tuple[tuple[object, ...], _Static]:
        """For JAX, so that an event can pass in and out of `jit` and `vmap`."""
        found = self._found
        numbers = (found.point.x, found.point.tangent, found.log, self._setting.model)
        static = _Static(
            position=self.index,
            kind=found.kind,
            multiplicity=found.multiplicity,
            certain=found.certain,
            resolution=found.point.resolution,
            setting=self._setting._replace(model=None),  # pyright: ignore[reportArgumentType]
            held=self._held,
        )
        return numbers, static

    @classmethod
    def tree_unflatten(cls, static: _Static, numbers: tuple) -> "Event":
        x, tangent, log, model = numbers
        found = Bifurcation(
            kind=static.kind,
            point=Point(x=x, tangent=tangent, resolution=static.resolution),
            log=log,
            multiplicity=static.multiplicity,
            certain=static.certain,
        )
        return cls(static.position, found, static.setting._replace(model=model), static.held)


def unwrap_event(event: Event) -> tuple[Setting, Bifurcation]:
    return event._setting, event._found


def require_codimension_one(event: object, user: str) -> None:
    """Refuse anything but an event of codimension one, as an argument of the function `user`."""
    if not isinstance(event, Event):
        raise TypeError(f"{user} needs one of a branch's `events`; got {type(event).__name__}.")
    if unwrap_event(event)[0].condition.codimension > 0:
        raise ValueError(
            f"{user} needs a bifurcation of codimension one, and a {event.kind} point is "
            "degenerate. Take one beside it from its curve, with `at`."
        )
    if event.kind == "homoclinic" and user != "continue_bifurcation":
        raise ValueError(
            f"{user} cannot take a homoclinic orbit. Its `solution` is an orbit of long period, "
            "which `continue_branch` follows, and its curve's `at` gives others."
        )
    if unwrap_event(event)[1].point.resolution.is_torus:
        raise ValueError(
            f"{user} needs a bifurcation of an orbit or a steady state, and this {event.kind} is "
            "one of a torus. `simulate` from its `solution` shows what lies beyond it."
        )


def read_event(event: Event, user: str) -> tuple[Curve, Bifurcation]:
    """One converged event of codimension one, with the curve of solutions that it lies on."""
    require_codimension_one(event, user)
    require_values(user, event, "Transform `solve` instead.")
    if np.ndim(event.parameter) or not event.converged:
        raise ValueError(f"{user} needs one event that has converged; got {event}.")
    setting, found = unwrap_event(event)
    return Curve(setting, found.point.resolution.periodic), on_host(found)


def on_host(found: Bifurcation) -> Bifurcation:
    """The bifurcation in NumPy's arrays. One that has been through `jit` holds JAX's."""
    x = np.asarray(found.point.x)
    tangent = np.asarray(found.point.tangent)
    return found._replace(point=found.point._replace(x=x, tangent=tangent), log=complex(found.log))


def moved_event(
    event: Event, model: AbstractField, x: Float[Array, " unknowns"], log: Complex[Array, ""]
) -> Event:
    """The same kind of event, in another model."""
    setting, found = unwrap_event(event)
    setting = setting._replace(model=model)
    setting = setting._replace(model=setting.model_at(unpack(x).parameter))
    no_drive = np.zeros(len(unpack(x).drive))
    tangent = pack(no_drive, log_period=0.0, parameter=setting.parameter_scale)
    point = Point(x=cast(np.ndarray, x), tangent=tangent, resolution=found.point.resolution)
    found = found._replace(point=point, log=cast(complex, log))
    if not is_traced((x, log)):
        found = on_host(found)
    return dataclasses.replace(event, _found=found, _setting=setting)
