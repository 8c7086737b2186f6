"""The results: periodic orbits and steady states."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from .._display import Summarised
from .._tracing import concrete, detach, is_traced
from ..models.field import AbstractField, forcing_period
from ..models.parameters import Scalar
from ..models.sites import layout
from ..simulation.memory import FieldState, Synapses, state_after
from ..simulation.run import AbstractStart
from .accuracy import Errors, defects, weigh
from .evaluate import Quantity, evaluate
from .grid import Grid, Resolution
from .local import Series
from .newton import Root, newton, walk
from .system import drive_scale

MAX_VALUES = 2**27


class AbstractSolution(Summarised, AbstractStart):
    """What orbits and steady states share. Both hold only the coefficients of their drive.

    Attributes:
        model: The model that this solves.
        coefficients: The drive in the spatial and temporal Fourier bases, with shape
            (drives, modes, 2·harmonics + 1).
        converged: Whether the solve succeeded. If not, the numbers are NaN.
        points: The number of grid points along a side.
    """

    model: AbstractField
    coefficients: Series
    converged: Bool[Array, ""]
    points: int = eqx.field(static=True)
    # The parts of the resolution that the user has fixed.
    _pinned: tuple[str, ...] = eqx.field(static=True)

    __repr__ = Summarised.__repr__

    @property
    def _period(self) -> Scalar:
        """The period; for a steady state, a unit of time."""
        raise NotImplementedError

    @property
    def _resolution(self) -> Resolution:
        raise NotImplementedError

    @property
    def x(self) -> Float[Array, "..."]:
        """The positions of the grid points: shape (points,), or (2, points²) on a torus."""
        return self._each(lambda one: jnp.asarray(one.model.domain.grid(one.points)))

    @property
    def error(self) -> Scalar:
        """The estimated relative error of the drive and the period, against the continuum.

        It counts every part of the resolution, pinned or not, and is computed on request.
        """

        def one(solution: "AbstractSolution") -> Scalar:
            total = solution._errors(solution._newton()).total()
            return jnp.where(solution.converged, total, jnp.nan)

        return detach(self)._each(one)

    def _each(self, function: Callable[[Self], Any]) -> Any:
        """`function` of each member, if `vmap` or `sweep` has made this a batch."""
        for _ in range(self.converged.ndim):
            function = eqx.filter_vmap(function)
        return function(self)

    def _grid(self, *, fixed: bool = False) -> Grid:
        return Grid.of(self.model, self.points, self._resolution.steps, fixed=fixed)

    @property
    def _cycles(self) -> Any:
        """How many periods of the forcing the period holds."""
        forced = forcing_period(self.model)
        if forced is None:
            return np.ones(self.converged.shape)
        return jnp.maximum(jnp.round(detach(self._period / forced)), 1.0)

    def _newton(self) -> Root:
        problem = walk(self.model, self.model, self.coefficients, self._period, self._cycles)
        return newton(problem, self._grid())

    def _errors(self, root: Root) -> Errors:
        series = self.coefficients
        found = defects(self.model, self._grid(), series, self._period)
        return weigh(found, root, series, drive_scale(series), np.ones(len(root.y) - series.size))

    def _field(self, quantity: Quantity, t: Any, x: Any) -> Inexact[Array, "..."]:
        ts = None if t is None else jnp.asarray(t, dtype=float)
        count = self.points**self.model.domain.dim if x is None else np.shape(x)[-1:] or (1,)
        values = np.prod(count) * self.converged.size * (1 if ts is None else ts.size)
        if values * self.model.n_populations > MAX_VALUES:
            raise ValueError(
                f"That is {values * self.model.n_populations:.3g} values, beyond the limit of "
                f"{MAX_VALUES:.3g}. Ask for fewer times or positions at once."
            )

        def one(solution: "AbstractSolution") -> Array:
            model, resolution = solution.model, solution._resolution
            where = solution.points if x is None else model.domain.locate(x)
            flat = None if ts is None else ts.ravel()
            result = evaluate(
                model, solution.coefficients, solution._period, resolution, quantity, flat, where
            )
            return result if ts is None else result.reshape(*ts.shape, *result.shape[1:])

        return self._each(one)

    def _resume(self, model: AbstractField, points: int) -> FieldState:
        require_solution(self, "A simulation")
        synapses, steps = Synapses.of(model), self._resolution.steps
        times = steps if synapses.lags or synapses.stages else 1
        ts = float(self._period) * np.arange(times) / times if steps else None
        z = evaluate(self.model, self.coefficients, self._period, self._resolution, "z", ts, points)
        past = np.asarray(z).reshape(-1, *z.shape[-2:])
        return state_after(model, points, past[0], past, float(self._period))

    def _summary(self) -> tuple[str, dict[str, str]]:
        title, resolution = type(self).__name__, str(self._resolution)
        if is_traced(self):
            return f"{title} (traced)", {"resolution": resolution}
        if self.converged.ndim:
            done = f"{int(self.converged.sum())} of {self.converged.size}"
            return f"{title} batch {self.converged.shape}", {
                "converged": done,
                "resolution": resolution,
            }
        rows = {"model": repr(self.model)}
        if not self.converged:
            return f"{title} (not converged)", rows
        if self._resolution.steps:
            rows["period"] = f"{self._period:.9g}"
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
        return self.coefficients.shape[-1] // 2

    @property
    def _period(self) -> Scalar:
        return self.period

    @property
    def _resolution(self) -> Resolution:
        return Resolution(self.points, self.harmonics, self.steps)

    def z(self, t: ArrayLike, *, x: ArrayLike | None = None) -> Complex[Array, "..."]:
        """The local order parameter."""
        return self._field("z", t, x)

    def firing_rate(
        self, t: ArrayLike | None = None, *, x: ArrayLike | None = None
    ) -> Float[Array, "..."]:
        """The firing rate at times `t`, or averaged over a period."""
        return self._field("firing_rate", t, x)

    def voltage(
        self, t: ArrayLike | None = None, *, x: ArrayLike | None = None
    ) -> Float[Array, "..."]:
        """The mean voltage tan(θ/2) at times `t`, or averaged over a period."""
        return self._field("voltage", t, x)

    def drive(
        self, t: ArrayLike | None = None, *, x: ArrayLike | None = None
    ) -> Float[Array, "..."]:
        """The input from the coupling, one row a drive, at times `t` or averaged."""
        return self._field("drive", t, x)

    def outputs(
        self, t: ArrayLike | None = None, *, x: ArrayLike | None = None
    ) -> Float[Array, "..."]:
        """The signals sent, one row an output, at times `t` or averaged."""
        return self._field("outputs", t, x)


class SteadyState(AbstractSolution):
    """A stationary solution, with the same methods as an `Orbit`. For them `t` is optional."""

    __repr__ = Summarised.__repr__

    @property
    def _period(self) -> Any:
        return np.ones(self.converged.shape)

    @property
    def _resolution(self) -> Resolution:
        return Resolution(self.points, 0, 0)

    def _field(self, quantity: Quantity, t: Any, x: Any) -> Inexact[Array, "..."]:
        values, batch = super()._field(quantity, None, x), self.converged.shape
        times = () if t is None else np.shape(t)
        values = values.reshape(*batch, *(1,) * len(times), *values.shape[-2:])
        return jnp.broadcast_to(values, (*batch, *times, *values.shape[-2:]))

    def z(self, t: ArrayLike | None = None, *, x: ArrayLike | None = None) -> Complex[Array, "..."]:
        """The local order parameter, with shape (populations, points)."""
        return self._field("z", t, x)

    firing_rate = Orbit.firing_rate
    voltage = Orbit.voltage
    drive = Orbit.drive
    outputs = Orbit.outputs


def assemble(
    model: AbstractField,
    series: Any,
    period: Any,
    resolution: Resolution,
    pinned: tuple[str, ...] = (),
    converged: Any = True,
) -> Any:
    """An orbit, or a steady state if the resolution has no steps."""
    shared: dict[str, Any] = {
        "model": model,
        "coefficients": jnp.asarray(series),
        "converged": jnp.asarray(converged),
        "points": resolution.points,
        "_pinned": pinned,
    }
    if not resolution.steps:
        return SteadyState(**shared)
    return Orbit(**shared, period=jnp.asarray(period, dtype=float), steps=resolution.steps)


def transfer(series: Any, source: Any, target: Any, harmonics: int) -> Any:
    """`series` in another `Layout`, with another number of harmonics. New terms are zero."""
    if source.modes == target.modes and series.shape[-1] == 2 * harmonics + 1:
        return series
    xp = jnp if is_traced(series) else np
    series = xp.asarray(series)[..., : 2 * harmonics + 1]
    series = xp.pad(series, ((0, 0), (0, 1), (0, 2 * harmonics + 1 - series.shape[-1])))
    if source.modes == target.modes:
        return series[:, :-1]
    place = {k: 2 * index + 1 for index, k in enumerate(source.modes)}
    pairs = ([place[k], place[k] + 1] if k in place else [-1, -1] for k in target.modes)
    return series[:, np.array([0, *(row for pair in pairs for row in pair)])]


def recast(solution: Any, model: AbstractField, resolution: Resolution) -> Any:
    """A solution as a guess for another model or resolution."""
    old, new = layout(solution.model, solution.points), layout(model, resolution.points)
    if old.drives != new.drives or (old.size != new.size and old.modes == new.modes):
        raise ValueError(
            f"The guess has {old.drives} drive(s) with {old.size} mode(s), but the model has "
            f"{new.drives} with {new.size}. Start afresh with `find_orbit`."
        )
    series = transfer(solution.coefficients, old, new, resolution.harmonics)
    return assemble(
        model, series, solution._period, resolution, solution._pinned, solution.converged
    )


def require_solution(solution: Any, user: str) -> None:
    """Refuse anything but one converged orbit or steady state."""
    if not isinstance(solution, AbstractSolution):
        raise TypeError(
            f"{user} needs an Orbit or a SteadyState, from `find_orbit` or `find_steady_state`; "
            f"got {type(solution).__name__}."
        )
    if solution.converged.ndim:
        raise ValueError(
            f"{user} needs one solution, not a batch of shape {solution.converged.shape}. Pick "
            "one with jax.tree.map(lambda x: x[i], batch)."
        )
    if (converged := concrete(solution.converged)) is not None and not converged:
        raise ValueError(f"{user} needs a converged solution, and this one has converged=False.")
