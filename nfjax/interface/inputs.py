"""What forcings, pulses and stimuli have in common, and their sums."""

import abc
import dataclasses
import inspect
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._records import record
from .._tracing import namespace
from ..coupling.domains import AbstractDomain
from ..parameters.parts import Part, Scalar, Spatial, as_parameter, label_of, parts, require
from ..parameters.trees import rebuild

T = TypeVar("T")

# One period divides another if their ratio is this close to a whole number.
_WHOLE = 1e-12
# Fewer values than this are more likely a wrong number of populations than a grid.
FEWEST_POINTS = 8


class Reading(NamedTuple):
    """Where and how a solver reads an input."""

    domain: AbstractDomain
    populations: int
    # The positions, as fractions of the domain's sides.
    units: Float[Array, "dim points"]
    # A solver with fixed steps gets the mean over this long a time round t, so no charge is lost.
    window: Scalar | None


class AbstractInput(Part):
    """A current from outside, which a model holds as its `forcing`. Inputs can be added."""

    @abc.abstractmethod
    def __call__(self, t: Float[ArrayLike, ""], population: int = 0) -> Float[Array, "..."]:
        """The input to one population at time `t`, for use in a model's `coefficients`."""

    def __add__(self, other: object) -> "InputSum":
        if not isinstance(other, AbstractInput):
            return NotImplemented
        return InputSum((*terms_of(self), *terms_of(other)))

    def __radd__(self, other: object) -> "AbstractInput":
        # The built-in `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented


class AbstractTerm(AbstractInput):
    """An input that is no sum. Solvers reach its private methods through this package alone."""

    amplitude: eqx.AbstractVar[Spatial | tuple[Spatial, ...]]

    profiles = ("amplitude",)
    _per_population = ("amplitude",)
    _fewest_points = FEWEST_POINTS

    def _amplitude(self, population: int) -> Spatial:
        amplitude = self.amplitude
        return amplitude[population] if isinstance(amplitude, tuple) else amplitude

    def _for_model(self, populations: int, domain: AbstractDomain) -> Self:
        """This input, checked against the model that is to hold it."""
        label = label_of(self, "amplitude")
        amplitude = by_population(self.amplitude, populations, domain, label, self._fewest_points)
        return rebuild(self, {"amplitude": amplitude})

    def _read(self, t: Scalar, population: int, reading: Reading) -> Float[Array, "..."]:
        """The input as a solver gets it."""
        return self(t, population)

    def _period(self) -> Scalar | None:
        """The time after which it repeats, or `None` if it never does."""
        return None

    def _detail(self) -> Scalar | float:
        """The longest fixed step that passes over no feature, given the mean over each step."""
        return np.inf

    def _next_edge(self, t: Scalar) -> Scalar | None:
        """The first jump or kink after `t`, or infinity. It is `None` if there never is one."""
        return None

    def _nudged(self, start: Scalar, width: Scalar) -> Self:
        """A copy that starts later and lasts longer by these times, if it has edges."""
        return self


class InputSum(AbstractInput):
    """What `a + b` gives. Its paths read `terms.0.amplitude` and `terms.1.start`."""

    terms: tuple[AbstractTerm, ...] = eqx.field(converter=as_parameter)

    def _settle(self) -> None:
        super()._settle()
        is_list = isinstance(self.terms, tuple) and len(self.terms) > 0
        if not is_list or not all(isinstance(term, AbstractTerm) for term in self.terms):
            raise TypeError(
                "The terms of a sum must each be a Forcing, a Pulse or a Stimulus; got "
                f"{self.terms!r:.80}."
            )

    def __call__(self, t: Float[ArrayLike, ""], population: int = 0) -> Float[Array, "..."]:
        return sum((term(t, population) for term in self.terms), jnp.zeros(()))

    def _is_consistent(self, for_orbits: bool) -> Bool[Array, ""] | bool:
        return not for_orbits or share_a_period(periods_of(self))


def by_population(
    amplitude: T,
    populations: int,
    domain: AbstractDomain,
    label: str,
    fewest_points: int = FEWEST_POINTS,
) -> T | tuple[Spatial, ...]:
    """Turn an amplitude with one row for each population into a tuple of those rows."""
    rows = amplitude
    if isinstance(amplitude, jax.Array) and amplitude.shape[:1] == (populations,):
        rows = tuple(amplitude)
    if isinstance(rows, tuple) and len(rows) != populations:
        raise ValueError(f"{label} has {len(rows)} entries for {populations} population(s).")
    entries = len(rows) if isinstance(rows, jax.Array) and rows.ndim == 1 else 1
    if domain.translations and 1 < entries < fewest_points:
        raise ValueError(
            f"{label} has {entries} entries for {populations} population(s). To vary it in space, "
            f"give a function of x, or samples on at least {fewest_points} points."
        )
    return rows


def terms_of(node: object) -> list[AbstractTerm]:
    """Every forcing, pulse and stimulus that a model or an input holds."""
    return [part for part in parts(node) if isinstance(part, AbstractTerm)]


def map_terms(node: T, function: Callable[[AbstractTerm], object]) -> T:
    """Copy a model or an input, with `function(term)` in place of each of its `terms_of`."""

    def is_term(part: object) -> bool:
        return isinstance(part, AbstractTerm)

    return jax.tree.map(lambda x: function(x) if is_term(x) else x, node, is_leaf=is_term)


@record
class SecondAngle:
    """The angle that a torus has besides its phase in time. It turns at a constant speed."""

    period: Scalar
    # The inputs that turn with it, by their numbers in `terms_of`. With none its rhythm is free.
    terms: tuple[int, ...] = eqx.field(static=True)
    # Whether users get its frequency as the first of the two.
    leads: bool = eqx.field(static=True)

    def with_period(self, period: ArrayLike) -> "SecondAngle":
        return dataclasses.replace(self, period=period)

    def parted(self, node: object) -> tuple[list[AbstractTerm], list[AbstractTerm]]:
        """A model's inputs that go with the phase in time, and those that go with this angle."""
        terms = terms_of(node)
        others = [term for number, term in enumerate(terms) if number not in self.terms]
        return others, [terms[number] for number in self.terms]


def periods_of(node: object) -> list[Scalar]:
    """The period of each term that has one."""
    periods = (term._period() for term in terms_of(node))
    return [period for period in periods if period is not None]


def longest_period(node: object) -> Scalar | None:
    """The longest of those, or `None` if there are none."""
    periods = periods_of(node)
    if len(periods) < 2:
        return periods[0] if periods else None
    # Of equal periods it takes the first, where `max` would share the derivative among them.
    xp = namespace(periods)
    stacked = xp.stack(periods)
    return xp.asarray(stacked[xp.argmax(stacked)])


def share_a_period(periods: list[Scalar]) -> Bool[Array, ""] | bool:
    """Whether each of the periods divides the longest."""
    if len(periods) < 2:
        return True
    xp = namespace(periods)
    ratios = xp.stack(periods).max() / xp.stack(periods)
    return xp.all(abs(ratios - xp.round(ratios)) <= _WHOLE * ratios)


def aperiodic_terms(node: object) -> list[AbstractTerm]:
    """The terms that never repeat."""
    return [term for term in terms_of(node) if term._period() is None]


def finest_detail(node: object) -> Scalar | float:
    """The longest time step that passes over no feature of any term, or infinity."""
    details = [term._detail() for term in terms_of(node)]
    xp = namespace(details)
    return xp.min(xp.array([np.inf, *details]))


def next_edge(node: object, t: Scalar) -> Scalar | None:
    """The first jump or kink of any term after `t`. It is `None` if no term can have one."""
    edges = [term._next_edge(t) for term in terms_of(node)]
    edges = [edge for edge in edges if edge is not None]
    return jnp.stack(edges).min() if edges else None


def with_edges_apart(node: T, gap: Scalar) -> T:
    """A copy in which every edge is later by a different multiple of `gap`.

    An edge's derivative comes from the step that ends on it. So no two edges may coincide, as they
    do where one pulse ends and the next begins, and none may lie on a saved time.
    """
    multiples = iter(range(1, 2 * len(terms_of(node)), 2))
    return map_terms(node, lambda term: term._nudged(next(multiples) * gap, gap))


class StandIn:
    """What a model's own code finds in place of an input, while a solver reads it.

    Args:
        given: The model's input, or `None`.
        reading: Where and how it is read.
        current: A further current for each population, such as noise.
        clock: Gives the time at which each point reads the input, if that is not t itself.
    """

    def __init__(
        self,
        given: AbstractInput | None,
        reading: Reading,
        current: Float[Array, "populations points"] | None = None,
        clock: Callable[[Scalar], Float[Array, "..."]] = jnp.asarray,
    ):
        self._clock = clock
        self._given = given
        self._reading = reading
        self._current = current

    def __call__(self, t: Scalar, population: int = 0) -> Float[Array, "..."]:
        times = self._clock(t)
        values = [term._read(times, population, self._reading) for term in terms_of(self._given)]
        if self._current is not None:
            values.append(self._current[population])
        return sum(values[1:], values[0])

    def __getattr__(self, name: str) -> object:
        return getattr(self._given, name)


def for_model(given: T, populations: int, domain: AbstractDomain) -> T:
    """An input, checked against the model that is to hold it."""
    return map_terms(given, lambda term: term._for_model(populations, domain))


def require_input(model: Part) -> None:
    """Raise unless the `forcing` of a built-in model is an input or `None`."""
    example = "Forcing(0.1, 5.0), Pulse(1.0, 5.0, 2.0), Stimulus(values, 0.1) or None"
    require(model, "forcing", AbstractInput | None, example)


def inherited_input(model: Part, base: type, t: Scalar, population: int = 0) -> Spatial | float:
    """The `forcing` of a model at time `t`, if that field is the one that the class `base` has.

    Some built-in models were released without the field. A user's subclass of one may therefore
    declare it and add it to the current itself, and must not get it twice.
    """
    forcing = getattr(model, "forcing", None)
    below_base = type(model).__mro__[: type(model).__mro__.index(base)]
    if forcing is None or any("forcing" in inspect.get_annotations(cls) for cls in below_base):
        return 0.0
    return forcing(t, population)
