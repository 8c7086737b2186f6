"""What a curve is made of: its points, its bifurcations, its ends and its setting."""

import functools
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._tracing import is_traced, namespace
from ..equations.resolution import Resolution
from ..equations.unknowns import Unknowns, unpack
from ..interface.field import AbstractField
from ..interface.frame import Frame
from ..parameters.parts import Scalar
from ..parameters.trees import set_paths
from ..solutions.refine import refine
from ..solutions.results import AnySolution, SteadyState, wrap
from ..solutions.saddle import saddle_of
from ..solutions.solution import Solution

if TYPE_CHECKING:
    from .condition import Condition

# The `Unknowns` in their own units, without the unfoldings.
Coordinates = Float[np.ndarray, " unknowns"]
# The bifurcations at which a complex pair crosses.
OSCILLATORY = ("hopf", "torus")
# On a curve of bifurcations, a place where one parameter turns back. It is located, but no event.
TURN = "turn"
# The angles of the multiplier at the strong resonances that a torus curve can pass, by order.
RESONANCES = {3: 2 * np.pi / 3, 4: np.pi / 2}
# An exponent within this many times its estimated error of a value cannot be told from it.
ERROR_MARGIN = 3
# Added to a divisor that can be zero.
TINY = 1e-300
# No exponent moves this far in one step.
_FAR_BELOW = 100.0


class PointSpectrum(NamedTuple):
    """The exponents that the step control follows, in the units of the point's `logs`."""

    # Every exponent that is not trivial and whose real part is above `depth`.
    values: Complex[np.ndarray, " roots"]
    depth: float
    error: float
    # The highest frequency at which the length of a delay matters.
    max_frequency: float
    # Rough places of deeper exponents, down to `hint_depth`, which may be on their way out.
    hints: Complex[np.ndarray, " hints"]
    hint_depth: float
    # The decay rates of filters that no loop passes through.
    decays: Complex[np.ndarray, " decays"] = np.zeros(0, complex)
    # Whether the exponents are too many to follow one by one, as the waves on a large torus can be.
    crowded: bool = False

    @classmethod
    def complete(cls, values: Complex[np.ndarray, " roots"], error: float) -> "PointSpectrum":
        """That of a curve whose points all have as many exponents, so that none can hide."""
        depth = np.real(values).min(initial=0) - _FAR_BELOW
        return cls(values, depth, error, max_frequency=0.0, hints=values[:0], hint_depth=depth)


class Saddle(NamedTuple):
    """The eigenvalues of a saddle that are nearest to the imaginary axis."""

    leaving: complex
    nearing: complex
    # How many are unstable, apart from those along which a symmetry moves the orbit.
    unstable: int
    # False if `nearing` is only a bound on how slowly the saddle attracts.
    certain: bool

    @property
    def slower(self) -> complex:
        return min(self.leaving, self.nearing, key=lambda value: abs(value.real))

    @property
    def knows_slower(self) -> bool:
        return self.certain or self.slower == self.leaving


class TestFunctions(NamedTuple):
    """Numbers that change sign along a curve of bifurcations, at points of codimension two."""

    # Zero where a real critical root becomes a double one.
    simplicity: float
    # At a Hopf point: the first Lyapunov coefficient, and a factor that cancels its poles.
    lyapunov: float
    determinant: float


def _both_parameters(vector: Coordinates) -> Float[np.ndarray, " 2"]:
    parts = unpack(vector)
    return np.array([parts.parameter, parts.second])


class Point(NamedTuple):
    """A solution on a curve."""

    x: Coordinates
    # It has unit length, and points in the direction of travel.
    tangent: Coordinates
    resolution: Resolution
    error: float = np.nan
    # The bordered Jacobian's determinant, which changes sign at a branch point.
    det_sign: float = 1.0
    det_log: float = 0.0
    # The length of the step to try next.
    step: float = 0.0
    # The logarithms of the multipliers near or beyond the unit circle, largest first. For a steady
    # state they are its eigenvalues.
    logs: Complex[np.ndarray, " roots"] | None = None
    certain: bool = False
    # This is not saved, and is computed again on resuming.
    spectrum: PointSpectrum | None = None
    # A lower resolution that the error estimate suggests for the next point. It is not saved.
    coarser: Resolution | None = None
    # On a curve of bifurcations: approximate right and left null vectors.
    borders: Complex[np.ndarray, "2 multiplicity size"] | None = None
    test_functions: TestFunctions | None = None
    # On a curve of homoclinic orbits: the saddle, and a shorter period that would do for the next
    # point. They are not saved.
    saddle: Saddle | None = None
    enough_period: float | None = None

    @property
    def parameter(self) -> float:
        return float(unpack(self.x).parameter)

    @property
    def values(self) -> Float[np.ndarray, " 2"]:
        """The two parameters. The second is zero on a curve that has only one."""
        return _both_parameters(self.x)

    @property
    def parameter_rate(self) -> float:
        """How fast the first parameter changes along the tangent."""
        return float(unpack(self.tangent).parameter)

    @property
    def parameter_rates(self) -> Float[np.ndarray, " 2"]:
        """How fast each of the two parameters changes along the tangent."""
        return _both_parameters(self.tangent)

    @property
    def frequency(self) -> float:
        """Im λ of the critical exponent, times the period if there is one."""
        return float(unpack(self.x).frequency)

    @property
    def period(self) -> float:
        return float(np.exp(unpack(self.x).log_period)) if self.resolution.periodic else np.nan

    @property
    def second_period(self) -> float:
        return float(np.exp(unpack(self.x).log_second_period))

    @property
    def rotation(self) -> float:
        return float(unpack(self.x).rotation)

    @property
    def velocity(self) -> Float[np.ndarray, " 2"]:
        return unpack(self.x).velocity

    @property
    def n_unstable(self) -> int:
        """The number of unstable exponents, or −1 if they are unknown."""
        return -1 if self.logs is None else int(np.sum(np.real(self.logs) > 0))

    def moved(self, **parts: np.ndarray | float) -> "Point":
        """A copy with other values for some of the `Unknowns`."""
        return self._replace(x=unpack(self.x)._replace(**parts).pack())

    def reversed(self) -> "Point":
        """A copy that heads the other way. The tangent is a row of the bordered Jacobian."""
        return self._replace(tangent=-self.tangent, det_sign=-self.det_sign)


class Locus(NamedTuple):
    """The bifurcation that a curve in two parameters follows."""

    kind: str
    multiplicity: int
    # The second parameter, and the change in it that counts as a length of 1.
    path: str
    scale: float
    # The least change in the frequency that counts as a length of 1.
    frequency_unit: float


class Setting(NamedTuple):
    """What stays the same along a curve."""

    model: AbstractField
    path: str
    pinned: tuple[str, ...]
    tol: float
    # The change in the parameter that counts as a length of 1.
    parameter_scale: float
    # The least change in the drive that does.
    drive_floor: float
    # For a forced orbit, the number of forcing periods in its own.
    cycles: float
    # What the points must meet, besides being solutions.
    condition: "Condition"
    # If the solutions may move, the least change in the velocity that counts as a length of 1.
    velocity_unit: float | None = None
    # Whether a symmetry keeps them at rest all the same. They are then solved for at rest.
    still: bool = False

    @property
    def moves(self) -> bool:
        """Whether the velocity is solved for."""
        return self.velocity_unit is not None and not self.still

    def frame(self, parts: Unknowns[np.ndarray]) -> Frame:
        """The frame of the point that has these parts."""
        velocity = cast(Array, parts.velocity[: self.model.domain.dim]) if self.moves else None
        angle = self.condition.second_angle(namespace(parts).exp(parts.log_second_period))
        return Frame(rotation=cast(Scalar, parts.rotation), velocity=velocity, angle=angle)

    def result(self, solution: Solution, converged: ArrayLike = True) -> AnySolution:
        """One of the curve's solutions, as a user gets it."""
        return wrap(solution.set_free() if self.still else solution, converged)

    @property
    def paths(self) -> tuple[str, ...]:
        """The names of all the parameters that vary."""
        return (self.path, *self.condition.extra_parameters)

    @property
    def scales(self) -> tuple[float, ...]:
        """The change in each parameter that counts as a length of 1."""
        return (self.parameter_scale, *self.condition.extra_parameters.values())

    def model_at(self, *values: ArrayLike) -> AbstractField:
        """The model at these values of the parameters. Any values to spare are ignored."""
        numbers = (v if is_traced(v) else jax.device_put(np.array(v, float)) for v in values)
        return set_paths(self.model, dict(zip(self.paths, numbers, strict=False)))


class Bifurcation(NamedTuple):
    """A located bifurcation. Its point's `error` covers that of the parameter."""

    kind: str
    point: Point
    # The logarithm of the critical multiplier; for a steady state, the critical eigenvalue.
    log: complex = 0j
    multiplicity: int = 1
    # False if its defining condition could be neither confirmed nor refuted.
    certain: bool = True


class _Reason(NamedTuple):
    kind: str
    message: str


class End(_Reason):
    """Why a branch stops on one side.

    Attributes:
        kind: "bound"; "domain" (the parameter can go no further); "hopf" (the orbit shrank to a
            steady state, or a rotating state to incoherence); "branch_point" (the latter, in a
            frame at rest); "period_doubling" (it merged with an orbit of half its period);
            "torus" (a torus shrank to an orbit); "resonance" (its rhythms are about to lock);
            "event" (one in `stop_at`); "max_period"; "closed"; "max_steps"; "failure"; "stopped"
            (by the callback); or "interrupted" (by Ctrl-C, or not yet finished when a checkpoint
            was written). A curve of bifurcations can also end in a point of codimension two, and
            then it is that point's kind. One of homoclinic orbits can also end in a "fold".
        message: The same in a sentence, with what to try after a failure.
        growth: "homoclinic" or "snic" if the period grows as it does towards a homoclinic orbit or
            a saddle-node on an invariant circle. Otherwise None. `continue_bifurcation` follows a
            homoclinic end in a second parameter.
        limit: The estimated parameter at which it is then infinite. Otherwise NaN.
    """

    growth: str | None = None
    limit: float = np.nan
    # At a homoclinic end: the last orbit, with the setting of its branch.
    _last: tuple[Solution, Setting] | None = None

    @functools.cached_property
    def saddle(self) -> SteadyState | None:
        """At a homoclinic end, the steady state by which the orbits linger. Otherwise None.

        Of mirror images it is one. It is computed on request, at the parameter `limit`.
        """
        if self._last is None:
            return None
        orbit, setting = self._last
        state = refine(saddle_of(orbit, setting.model_at(self.limit)), setting.tol)
        return cast(SteadyState, setting.result(state))


# A bifurcation, with the number of points that come before it.
Placed = tuple[int, Bifurcation]


class BranchData(NamedTuple):
    """A curve as the solvers see it. `Branch` or `BifurcationCurve` wraps it for users."""

    points: tuple[Point, ...]
    events: tuple[Placed, ...]
    ends: tuple[End, End]
    setting: Setting
    # The index of the start. Tangents point away from it.
    origin: int

    @property
    def periodic(self) -> bool:
        return self.points[0].resolution.periodic
