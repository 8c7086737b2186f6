"""The result of a simulation."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._arguments import UserArray, as_vector, positive_number, real_array
from .._compile import lean_jit
from .._display import Summarised
from .._errors import AccuracyWarning, require_x64, warn
from .._interpolation import are_evenly_spaced, interpolate
from .._tables import Labelled, WithAxes, of_field
from .._tracing import concrete, is_traced, known_values, outside_trace, require_values
from ..interface.field import AbstractField
from ..interface.inputs import longest_period
from ..interface.layout import layout
from ..interface.sites import Sites, voltage
from ..interface.states import regrid, slow_row
from .memory import FieldState, longest_lag, on_grid, slow_values
from .section import NODES, upward_zeros
from .start import AbstractStart, move, still

# A section warns if interpolation may have left a larger error in z than this.
_SECTION_ERROR = 1e-3
# A time that lies beyond an end by this share of the spacing does so by rounding.
_ROUNDING = 1e-6


class Trajectory(Summarised, WithAxes, AbstractStart):
    """The result of `simulate`. It is a pytree, so JAX transformations pass through it.

    Attributes:
        model: The model that was simulated.
        ts: Evenly spaced times, both ends included. A `section` has those of its passages.
        z: The order parameter, with shape (times, populations, points).
        points: The number of grid points along a side.
    """

    model: AbstractField
    ts: Float[Array, " times"]
    z: Complex[Array, "times populations points"]
    points: int = eqx.field(static=True)
    _drive_modes: Float[Array, "times drives modes"]
    _final: FieldState

    __repr__ = Summarised.__repr__

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the run succeeded. Under `jit` and `vmap` a failure gives NaN, not an error."""
        return jnp.isfinite(self.z[..., -1, 0, 0])

    @property
    def x(self) -> Float[Array, "..."]:
        """The positions of the grid points."""
        return self._each(lambda one: jnp.asarray(one.model.domain.grid(one.points)))

    def _each(self, function: Callable[["Trajectory"], Array]) -> Array:
        """Apply `function` to this trajectory, or to each member if `vmap` has made it a batch."""
        require_x64(self)
        for _ in self.z.shape[:-3]:
            function = eqx.filter_vmap(function)
        return function(self)

    def _field(self, quantity: Literal["drive", "outputs", "firing_rate"]) -> Array:
        return self._each(
            lambda one: _evaluate(one.model, one.points, one.ts, one.z, one._drive_modes, quantity)
        )

    def drive(self) -> Float[Array, "times drives points"]:
        """The input that each point receives from the coupling."""
        with_slow = self._field("drive")
        return with_slow[..., : with_slow.shape[-2] - len(self.model.slow_variables()), :]

    def variable(self, name: str) -> Float[Array, "times points"]:
        """One of the model's slow variables."""
        return self._field("drive")[..., slow_row(self.model, name), :]

    def outputs(self) -> Float[Array, "times outputs points"]:
        """The signals that each point sends."""
        return self._field("outputs")

    def firing_rate(self) -> Float[Array, "times populations points"]:
        """The firing rate at each time."""
        return self._field("firing_rate")

    def voltage(self) -> Float[Array, "times populations points"]:
        """The mean voltage tan(θ/2) at each time."""
        return voltage(self.z)

    def section(self, at: UserArray | None = None) -> "Trajectory":
        """A Poincaré section: the trajectory at only the times when it passes through that.

        The values are interpolated between the saved times. It warns if those are too far apart.

        Args:
            at: A number takes the times that are multiples of it. A value for each of the times
                `ts`, such as `run.voltage()[:, 0, 0]`, takes those at which it rises through zero.
                The default is the period of the forcing. With no forcing, it is the mean firing
                rate of the first population, less its average over the run.
        """
        require_values("section", (self, at), "Take the section outside.")
        require_one(self, "A section")
        ts = np.asarray(self.ts)
        if len(ts) < NODES or not are_evenly_spaced(ts):
            raise ValueError(f"A section needs at least {NODES} evenly spaced times.")
        at = longest_period(self.model) if at is None else at
        if at is None:
            rate = np.asarray(self.firing_rate())[:, 0].mean(axis=1)
            at = rate - rate.mean()
        places, rougher = _passages(ts, as_vector(np.asarray(real_array("at", at))))
        z = interpolate(np.asarray(self.z), places, NODES)
        error = abs(z - interpolate(np.asarray(self.z), rougher, NODES - 2)).max(initial=0)
        if error > _SECTION_ERROR:
            warn(
                f"The saved times are so sparse that z may be off by {error:.1e} on the section. "
                "Simulate with a smaller dt.",
                AccuracyWarning,
            )
        return Trajectory(
            model=self.model,
            ts=jnp.asarray(interpolate(ts, places, NODES)),
            z=jnp.asarray(z),
            points=self.points,
            _drive_modes=jnp.asarray(interpolate(np.asarray(self._drive_modes), places, NODES)),
            _final=self._final,
        )

    def _memory_suits(self, model: AbstractField) -> bool:
        """Whether the final filters and history mean the same for `model`, and reach far enough."""
        is_alike = (
            type(model) is type(self.model)
            and layout(model, self.points) == layout(self.model, self.points)
            and list(model.slow_variables()) == list(self.model.slow_variables())
        )
        known = known_values((model, self.model))
        # A traced run finds out for itself whether the past is long enough.
        if not is_alike or known is None:
            return is_alike
        with outside_trace():
            new, old = map(longest_lag, known)
            return bool(new <= old)

    def _resume(self, model: AbstractField, points: int, rows: int | None = None) -> FieldState:
        """The final state. If its memory does not suit `model`, it gets a constant past."""
        require_one(self, "A simulation")
        state = self._final
        if not is_traced(state):
            # What `jit` has returned is on the device, and its history has spare rows.
            state = jax.device_get(state)
            history = None if state.history is None else state.history.in_use()
            state = state._replace(t=float(state.t), history=history)
        if self._memory_suits(model):
            return move(model, state, points)
        slow = {
            name: regrid(model, values[None], points)[0]
            for name, values in slow_values(self.model, state).items()
            if name in model.slow_variables()
        }
        return still(model, regrid(model, state.z, points), slow, state.t)

    def _labelled(self) -> Labelled:
        require_one(self, "A table")
        fields = {"firing_rate": self.firing_rate(), "voltage": self.voltage(), "z": self.z}
        slow = {name: self.variable(name) for name in self.model.slow_variables()}
        return of_field(self.ts, self.x, fields, slow)

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {"z": f"shape {self.z.shape}"}
        if is_traced(self):
            return "Trajectory (traced)", rows
        if self.z.ndim > 3:
            done = f"{int(self.converged.sum())} of {self.converged.size}"
            return f"Trajectory batch {self.converged.shape}", {"converged": done} | rows
        title = "Trajectory" if self.converged else "Trajectory (not converged)"
        time = f"{self.ts[0]:g} to {self.ts[-1]:g}, at {len(self.ts)} times"
        return title, {"model": repr(self.model), "time": time} | rows


def _passages(
    ts: Float[np.ndarray, " times"], at: Float[np.ndarray, "..."]
) -> tuple[Float[np.ndarray, " some"], Float[np.ndarray, " some"]]:
    """The places among the saved times of a `section`, and the same from a rougher interpolant."""
    spacing = (ts[-1] - ts[0]) / (len(ts) - 1)
    if at.shape == ts.shape and np.isfinite(at).all():
        places = upward_zeros(at), upward_zeros(at, NODES - 2)
    elif at.ndim:
        raise ValueError(
            f"`at` must be a period, or a finite value for each of the {len(ts)} times; got shape "
            f"{at.shape}."
        )
    else:
        period = positive_number("at", at)
        if period < spacing / 2:
            raise ValueError(
                f"The period {period:g} is shorter than dt. Simulate with a smaller dt."
            )
        slack = _ROUNDING * spacing
        multiples = np.arange(np.ceil((ts[0] - slack) / period), (ts[-1] + slack) // period + 1)
        places = ((period * multiples - ts[0]) / spacing,) * 2
    if not len(places[0]):
        raise ValueError("The trajectory never passes through this section.")
    return places


def require_one(trajectory: Trajectory, user: str) -> None:
    """Refuse a batch of trajectories, or one that is known to have failed."""
    if trajectory.z.ndim > 3:
        raise ValueError(
            f"{user} needs one trajectory, not a batch of shape {trajectory.z.shape[:-3]}. Pick "
            "one with jax.tree.map(lambda x: x[i], batch)."
        )
    converged = concrete(trajectory.converged)
    if converged is not None and not converged:
        raise ValueError(f"{user} needs a converged trajectory, and this has converged=False.")


@lean_jit
def _evaluate(
    model: AbstractField,
    points: int,
    ts: Float[Array, " times"],
    z: Complex[Array, "times populations points"],
    drive_modes: Float[Array, "times drives modes"],
    quantity: str,
) -> Float[Array, "times rows points"]:
    """A quantity on the grid. The slow variables count as the last drives."""
    sites = Sites.grid(model, points).in_time()
    drive = on_grid(model, drive_modes, points)
    if quantity == "outputs":
        return jax.vmap(sites.outputs)(z, drive)
    return jax.vmap(sites.firing_rate)(z, drive, ts) if quantity == "firing_rate" else drive
