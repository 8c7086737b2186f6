"""The results: steady states, periodic orbits and tori."""

import math
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, PyTree

from .._arguments import UserArray, real_array
from .._display import Summarised
from .._errors import SizeLimitError, require_x64
from .._tables import Labelled, WithAxes, of_field
from .._tracing import Numbers, concrete, detach, is_traced
from ..equations.local import Series, harmonics_of
from ..equations.resolution import Resolution
from ..interface.field import AbstractField
from ..interface.frame import Frame
from ..interface.inputs import SecondAngle
from ..interface.states import slow_row
from ..parameters.parts import Scalar
from ..simulation.memory import FieldState
from ..simulation.start import AbstractStart
from .evaluate import Quantity
from .solution import Solution
from .waves import large_wave

# The most values that one call returns. As complex numbers they fill 2 GB.
MAX_VALUES = 2**27


def check_values(count: int) -> None:
    """Refuse a result that would have too many values, before it is computed."""
    if count > MAX_VALUES:
        raise SizeLimitError(
            f"That is {count:.3g} values, beyond the limit of {MAX_VALUES:.3g}. Ask for fewer "
            "times or positions at once."
        )


def as_given(velocities: Numbers) -> Numbers:
    """Velocities as users get them: the last axis holds a torus's pair, and a ring has none."""
    return cast(Numbers, velocities[..., 0]) if velocities.shape[-1] == 1 else velocities


class AbstractSolution(Summarised, WithAxes, AbstractStart):
    """What steady states, orbits and tori share. They hold only the coefficients of their drive.

    Attributes:
        model: The model that this solves.
        coefficients: The drive in the spatial and temporal Fourier bases, with shape
            (drives, modes, 2·harmonics + 1). Any slow variables follow the drives.
        converged: Whether the solve succeeded. If not, the numbers are NaN.
        points: The number of grid points along a side.
    """

    model: AbstractField
    coefficients: Series
    converged: Bool[Array, ""]
    points: int = eqx.field(static=True)
    # The parts of the resolution that the user has fixed.
    _pinned: tuple[str, ...] = eqx.field(static=True)
    _rotation: Scalar | None = eqx.field(default=None, kw_only=True)
    _velocity: Float[Array, " dim"] | None = eqx.field(default=None, kw_only=True)

    __repr__ = Summarised.__repr__

    @property
    def x(self) -> Float[Array, "..."]:
        """The positions of the grid points: shape (points,), or (2, points²) on a torus."""
        return self._each(lambda one: jnp.asarray(one.model.domain.grid(one.points)))

    @property
    def rotation(self) -> Scalar:
        """The angular speed of the frame in which this is steady or periodic.

        It is 0 unless the model is unchanged by z → exp(iφ) z. All values but the firing rate are
        those in the frame, so a simulation shows exp(i · rotation · t) z(t). For an orbit it is
        defined only up to multiples of 2π/period.
        """
        return jnp.zeros(self.converged.shape) if self._rotation is None else self._rotation

    @property
    def velocity(self) -> Float[Array, "..."]:
        """The velocity of the frame in which this is steady or periodic: a pair on a torus.

        It is 0 at rest. All values are those in the frame, so at the position x a simulation shows
        z(t, x=x − velocity · t). For an orbit it is defined only up to multiples of length/period.
        """
        at_rest = jnp.zeros((*self.converged.shape, self.model.domain.dim))
        return as_given(at_rest if self._velocity is None else self._velocity)

    @property
    def error(self) -> Scalar:
        """The estimated relative error of the drive, period and velocity, against the continuum.

        It counts every part of the resolution, pinned or not, and what sampling the model's
        functions has lost. It is computed on request.
        """

        def one(solution: "AbstractSolution") -> Scalar:
            given = unwrap(solution)
            return jnp.where(solution.converged, (large_wave(given) or given).error(), jnp.nan)

        require_x64(self)
        # A copy would not find the estimate that is kept for this very solution.
        solutions = detach(self) if is_traced(self) else self
        return solutions._each(one)

    def _each(self, function: Callable[[Self], Array]) -> Array:
        """Apply `function` to this solution, or to each member if `vmap` has made it a batch."""
        for _ in range(self.converged.ndim):
            function = eqx.filter_vmap(function)
        return function(self)

    def _field(
        self, quantity: Quantity, t: UserArray | None, x: UserArray | None, at_rest: bool = False
    ) -> Inexact[Array, "..."]:
        """A quantity at the user's times and positions. Without `t` it is the mean in time.

        The positions move with the frame, unless they are `at_rest`.
        """
        require_x64(self)
        ts = None if t is None else real_array("t", t)
        positions = None if x is None else real_array("x", x)
        dim = self.model.domain.dim
        count = self.points**dim if positions is None else positions.size // dim
        times = 1 if ts is None else ts.size
        check_values(self.converged.size * times * self.model.n_populations * count)

        def one(solution: "AbstractSolution") -> Array:
            where = None if positions is None else solution.model.domain.locate(positions)
            if ts is None:
                return unwrap(solution).evaluate(quantity, None, where)
            values = unwrap(solution).evaluate(quantity, ts.ravel(), where, at_rest)
            return values.reshape(*ts.shape, *values.shape[1:])

        return self._each(one)

    def _resume(self, model: AbstractField, points: int, rows: int | None = None) -> FieldState:
        solution = read_solution(self, "A simulation", or_torus=True)
        return (large_wave(solution) or solution).field_state(model, points, rows)

    def _labelled(self) -> Labelled:
        """A steady state's values, or an orbit's at the start of each step."""
        solution = read_solution(self, "A table", or_torus=True)
        steps = solution.resolution.steps
        ts = float(solution.period) * np.arange(steps) / steps if solution.periodic else None
        quantities: tuple[Quantity, ...] = ("firing_rate", "voltage", "z")
        fields = {name: self._field(name, ts, None) for name in quantities}
        names = self.model.slow_variables()
        drive = self._field("drive", ts, None) if names else np.zeros(0)
        slow = {name: drive[..., slow_row(self.model, name), :] for name in names}
        return of_field(ts, self.x, fields, slow)

    def _summary(self) -> tuple[str, dict[str, str]]:
        """The title and the rows that are shown for this solution."""
        title = type(self).__name__
        resolution = unwrap(self).describe()
        if is_traced(self):
            return f"{title} (traced)", {"resolution": resolution}
        if self.converged.ndim:
            done = f"{int(self.converged.sum())} of {self.converged.size}"
            rows = {"converged": done, "resolution": resolution}
            return f"{title} batch {self.converged.shape}", rows
        rows = {"model": repr(self.model)}
        if not self.converged:
            return f"{title} (not converged)", rows
        if isinstance(self, Orbit):
            rows["period"] = f"{self.period:.9g}"
        if isinstance(self, QuasiPeriodicOrbit):
            rows["frequencies"] = ", ".join(f"{one:.9g}" for one in self.frequencies)
        if self._rotation is not None:
            rows["rotation"] = f"{self._rotation:.9g}"
        if self._velocity is not None:
            rows["velocity"] = ", ".join(f"{part:.9g}" for part in self._velocity)
        pinned = f" ({' and '.join(self._pinned)} pinned)" if self._pinned else ""
        return title, rows | {"error": f"{self.error:.1e}", "resolution": resolution + pinned}


class Orbit(AbstractSolution):
    """A periodic solution. It is a pytree, so JAX transformations pass through it.

    Its methods take a time `t`, a number or an array of any shape, and return arrays of shape
    (*t.shape, populations, points). Those with a default for `t` then return the mean over a
    period. With `x` they evaluate at those positions and not on the grid.

    Attributes:
        period: The period, in the model's own time.
        steps: The number of time steps in a period.
    """

    period: Scalar
    steps: int = eqx.field(static=True)

    __repr__ = Summarised.__repr__

    @property
    def harmonics(self) -> int:
        """The number of harmonics in the drive."""
        return harmonics_of(self.coefficients)

    def z(self, t: UserArray, *, x: UserArray | None = None) -> Complex[Array, "..."]:
        """The local order parameter."""
        return self._field("z", t, x)

    def firing_rate(
        self, t: UserArray | None = None, *, x: UserArray | None = None
    ) -> Float[Array, "..."]:
        """The firing rate at times `t`, or averaged over a period."""
        return self._field("firing_rate", t, x)

    def voltage(
        self, t: UserArray | None = None, *, x: UserArray | None = None
    ) -> Float[Array, "..."]:
        """The mean voltage tan(θ/2) at times `t`, or averaged over a period."""
        return self._field("voltage", t, x)

    def drive(
        self, t: UserArray | None = None, *, x: UserArray | None = None
    ) -> Float[Array, "..."]:
        """The input from the coupling, one row a drive, at times `t` or averaged."""
        with_slow = self._field("drive", t, x)
        slow = len(self.model.slow_variables())
        return with_slow[..., :-slow, :] if slow else with_slow

    def variable(
        self, name: str, t: UserArray | None = None, *, x: UserArray | None = None
    ) -> Float[Array, "..."]:
        """One of the model's slow variables, with shape (*t.shape, points), or averaged."""
        row = slow_row(self.model, name)
        return self._field("drive", t, x)[..., row, :]

    def outputs(
        self, t: UserArray | None = None, *, x: UserArray | None = None
    ) -> Float[Array, "..."]:
        """The signals sent, one row an output, at times `t` or averaged."""
        return self._field("outputs", t, x)


class SteadyState(AbstractSolution):
    """A solution that is stationary in its frame, as a wave of constant shape is.

    It has the same methods as an `Orbit`. For them `t` is optional.
    """

    __repr__ = Summarised.__repr__

    def _field(
        self, quantity: Quantity, t: UserArray | None, x: UserArray | None, at_rest: bool = False
    ) -> Inexact[Array, "..."]:
        """The constant values, repeated for each of the times `t`."""
        if at_rest and t is not None and self._velocity is not None:
            return super()._field(quantity, t, x, at_rest)
        values = super()._field(quantity, None, x)
        batch = self.converged.shape
        times = () if t is None else real_array("t", t).shape
        check_values(values.size * math.prod(times))
        values = values.reshape(*batch, *(1,) * len(times), *values.shape[-2:])
        return jnp.broadcast_to(values, (*batch, *times, *values.shape[-2:]))

    def z(self, t: UserArray | None = None, *, x: UserArray | None = None) -> Complex[Array, "..."]:
        """The local order parameter, with shape (populations, points)."""
        return self._field("z", t, x)

    firing_rate = Orbit.firing_rate
    voltage = Orbit.voltage
    drive = Orbit.drive
    variable = Orbit.variable
    outputs = Orbit.outputs


class QuasiPeriodicOrbit(AbstractSolution):
    """Motion on a torus, with two frequencies that have no common period. It is a pytree.

    It has the methods of an `Orbit`. They take any times, and their means are over all time. Its
    `coefficients` have `angles` rows for each drive: a Fourier series in the second angle.

    Attributes:
        steps: The number of time steps while one of its two angles turns once.
        angles: The number of values that the other angle is resolved by.
    """

    _period: Scalar
    _angle: SecondAngle
    steps: int = eqx.field(static=True)
    angles: int = eqx.field(static=True)

    __repr__ = Summarised.__repr__

    @property
    def frequencies(self) -> Float[Array, " 2"]:
        """The two frequencies, in cycles per unit of time. A forcing's comes first.

        Every frequency in the motion is a sum of whole multiples of these.
        """
        return frequencies_of(self._period, self._angle)

    harmonics = Orbit.harmonics
    z = Orbit.z
    firing_rate = Orbit.firing_rate
    voltage = Orbit.voltage
    drive = Orbit.drive
    variable = Orbit.variable
    outputs = Orbit.outputs


def frequencies_of(period: Numbers, angle: SecondAngle) -> Numbers:
    """The two frequencies of a torus in the order that users get, along a new last axis."""
    xp = np if isinstance(period, np.ndarray) else jnp
    periods = [angle.period, period] if angle.leads else [period, angle.period]
    return cast(Numbers, 1 / xp.stack(periods, axis=-1))


AnySolution = Orbit | SteadyState | QuasiPeriodicOrbit

# A user's function from a result to numbers. It may accept only orbits or only steady states.
Measure = Callable[[Any], PyTree[ArrayLike]]
Result = TypeVar("Result", bound=AbstractSolution)


def wrap(solution: Solution, converged: ArrayLike = True) -> AnySolution:
    """Turn a working value into the result that a user gets."""
    rotation, velocity, angle = jax.tree.map(jnp.asarray, solution.frame)
    shared: dict[str, Any] = {
        "model": solution.model,
        "coefficients": jnp.asarray(solution.series),
        "converged": jnp.asarray(converged),
        "points": solution.points,
        "_pinned": solution.pinned,
        "_rotation": rotation,
        "_velocity": velocity,
    }
    if not solution.periodic:
        return SteadyState(**shared)
    period = jnp.asarray(solution.period, dtype=float)
    _, _, steps, angles = solution.resolution
    if angle is None:
        return Orbit(**shared, period=period, steps=steps)
    return QuasiPeriodicOrbit(**shared, _period=period, _angle=angle, steps=steps, angles=angles)


def unwrap(result: AbstractSolution) -> Solution:
    """The working value that a result holds. `read_solution` checks it as well."""
    frame = Frame(rotation=result._rotation, velocity=result._velocity)
    if isinstance(result, QuasiPeriodicOrbit):
        return Solution(
            model=result.model,
            series=result.coefficients,
            period=result._period,
            resolution=Resolution(result.points, result.harmonics, result.steps, result.angles),
            pinned=result._pinned,
            frame=frame._replace(angle=result._angle),
        )
    if not isinstance(result, Orbit):
        return Solution.of(
            model=result.model,
            series=result.coefficients,
            period=1.0,
            resolution=Resolution.constant(result.points),
            pinned=result._pinned,
            frame=frame,
        )
    return Solution(
        model=result.model,
        series=result.coefficients,
        period=result.period,
        resolution=Resolution(points=result.points, harmonics=result.harmonics, steps=result.steps),
        pinned=result._pinned,
        frame=frame,
    )


def read_solution(solution: object, user: str, *, or_torus: bool = False) -> Solution:
    """The working value of one converged orbit or steady state. Anything else is refused.

    `user` names the caller, for the message. With `or_torus` it takes a torus too.
    """
    if isinstance(solution, QuasiPeriodicOrbit) and not or_torus:
        raise TypeError(
            f"{user} needs an Orbit or a SteadyState, and cannot take a torus. For the stability "
            "of a torus use `lyapunov_exponents`, and for other parameters `solve` or "
            "`continue_branch`."
        )
    if not isinstance(solution, AbstractSolution):
        raise TypeError(
            f"{user} needs an Orbit or a SteadyState, from `find_orbit` or `find_steady_state`; "
            f"got {type(solution).__name__}."
        )
    require_x64(solution)
    if solution.converged.ndim:
        raise ValueError(
            f"{user} needs one solution, not a batch of shape {solution.converged.shape}. Pick "
            "one with jax.tree.map(lambda x: x[i], batch)."
        )
    converged = concrete(solution.converged)
    if converged is not None and not converged:
        raise ValueError(f"{user} needs a converged solution, and this one has converged=False.")
    return unwrap(solution)
