"""Direct simulation of the field."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._arguments import positive_number
from .._display import Summarised, progress_bar
from .._errors import ConvergenceError, SizeLimitError, require_x64
from .._tracing import require_values
from ..interface.field import AbstractField
from ..interface.layout import layout
from ..interface.links import Link, links_of, longest_delay
from ..interface.scales import typical_rate
from ..interface.sites import Sites, voltage
from ..interface.states import points_of, read_slow, read_state, regrid, slow_row, split_start
from .memory import FieldState, on_grid, slow_values, with_slow
from .run import AbstractStart, Run, Start, choose_points, initial_state, move, still
from .stepper import Block

# The most values of z that a trajectory can hold, which take 2 GiB.
MAX_SAVED = 2**27
# Without `dt`, at least this many times are saved, so that a plot looks smooth.
_USUAL_SAMPLES = 200
# A longer run saves this many for each unit of the model's time scale.
_SAMPLES_PER_TIME_SCALE = 8
# Those defaults give way once they would hold this many values.
_USUAL_SAVED = MAX_SAVED // 16
# Even a very large field is saved this many times.
_FEWEST_SAMPLES = 20
# A duration that exceeds a multiple of `dt` by this share is rounding, and gets no extra sample.
_ROUNDING = 1e-12


class Trajectory(Summarised, AbstractStart):
    """The result of `simulate`.

    Attributes:
        model: The model that was simulated.
        ts: Evenly spaced times, both ends included.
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
    def x(self) -> Float[Array, "..."]:
        """The positions of the grid points."""
        return jnp.asarray(self.model.domain.grid(self.points))

    def _sites(self) -> Sites:
        require_x64(self)
        return Sites.grid(self.model, self.points)

    def _drives_and_slow(self) -> Float[Array, "times drives points"]:
        """The drives, and then the slow variables."""
        require_x64(self)
        return on_grid(self.model, self._drive_modes, self.points)

    def drive(self) -> Float[Array, "times drives points"]:
        """The input that each point receives from the coupling."""
        values = self._drives_and_slow()
        return values[:, : values.shape[1] - len(self.model.slow_variables())]

    def variable(self, name: str) -> Float[Array, "times points"]:
        """One of the model's slow variables."""
        return self._drives_and_slow()[:, slow_row(self.model, name)]

    def outputs(self) -> Float[Array, "times outputs points"]:
        """The signals that each point sends."""
        return jax.vmap(self._sites().outputs)(self.z, self._drives_and_slow())

    def firing_rate(self) -> Float[Array, "times populations points"]:
        """The firing rate at each time."""
        return jax.vmap(self._sites().firing_rate)(self.z, self._drives_and_slow(), self.ts)

    def voltage(self) -> Float[Array, "times populations points"]:
        """The mean voltage tan(θ/2) at each time."""
        return voltage(self.z)

    def _memory_suits(self, model: AbstractField) -> bool:
        """Whether the final filters and history mean the same for `model`, and reach far enough."""
        new = links_of(model)
        old = links_of(self.model)

        def filters_after_kernel(links: list[Link]) -> list[bool]:
            # A filter holds a signal after its kernel if that conducts, and otherwise before it.
            return [link.spread is not None for link in links if link.stages]

        return (
            type(model) is type(self.model)
            and layout(model, self.points) == layout(self.model, self.points)
            and filters_after_kernel(new) == filters_after_kernel(old)
            and list(model.slow_variables()) == list(self.model.slow_variables())
            and longest_delay(new) <= longest_delay(old)
        )

    def _resume(self, model: AbstractField, points: int) -> FieldState:
        """The final state. If its memory does not suit `model`, it gets a constant past."""
        state = self._final
        if self._memory_suits(model):
            return move(model, state, points)
        slow = {
            name: regrid(model, values[None], points)[0]
            for name, values in slow_values(self.model, state).items()
            if name in model.slow_variables()
        }
        return still(model, regrid(model, state.z, points), slow, state.t)

    def _summary(self) -> tuple[str, dict[str, str]]:
        return "Trajectory", {
            "model": repr(self.model),
            "time": f"{self.ts[0]:g} to {self.ts[-1]:g}, at {len(self.ts)} times",
            "z": f"shape {self.z.shape}",
        }


def gather(model: AbstractField, points: int, blocks: list[Block]) -> Trajectory:
    """Join the consecutive blocks of a run into a trajectory."""
    return Trajectory(
        model=model,
        ts=jnp.asarray(np.concatenate([block.ts for block in blocks])),
        z=jnp.asarray(np.concatenate([block.z for block in blocks])),
        points=points,
        _drive_modes=jnp.asarray(np.concatenate([block.drive for block in blocks])),
        _final=blocks[-1].state,
    )


def simulate(
    model: AbstractField,
    z0: Start,
    t1: float,
    *,
    points: int | None = None,
    dt: float | None = None,
    history: AbstractStart | None = None,
    tol: float = 1e-9,
    progress: bool = True,
) -> Trajectory:
    """Integrate the field from time 0 to `t1`.

    Args:
        model: Any model.
        z0: The start: a number, an array of shape (points,) or (populations, points), or a
            function of x, taken to have been constant before time 0. A dict such as
            `{"z": 0.5, "w": 0.1}` sets slow variables too, which otherwise start at rest. Or an
            `Orbit`, a `SteadyState` or a `Trajectory`, which bring their own past. A trajectory
            carries on from its last time.
        t1: The final time.
        points: The grid. By default it is that of `z0`; failing that, 256 on a ring, 32 a side on
            a torus, more for a narrow patch, and one point if nothing varies in space.
        dt: The largest spacing of the saved times. It does not limit the accuracy.
        history: An orbit, steady state or trajectory that supplies the past of delays and filters
            while `z0` supplies the present. Use it to kick a solution.
        tol: The error allowed in each step.
        progress: Whether a long run shows a progress bar.

    Raises:
        ConvergenceError: If the model is too stiff. Its `best` is the trajectory so far.
    """
    require_values("simulate", (model, z0, t1), "For derivatives of an orbit, use `solve`.")
    with progress_bar(progress, "simulate") as bar:
        state = _read_start(model, z0, history, points)
        points = points_of(model, state.z)
        duration = positive_number("t1", t1) - state.t
        if duration <= 0:
            raise ValueError(f"t1 must be later than {state.t:g}, where the trajectory ends.")
        samples = _count_samples(model, state, duration, dt)
        bar.total = samples + 1
        run = Run(model, state, positive_number("tol", tol))
        blocks = []
        try:
            for block in run.blocks(duration, samples):
                blocks.append(block)
                bar.set_postfix_str(f"t = {block.state.t:.4g}", refresh=False)
                bar.update(len(block.ts))
        except ConvergenceError as error:
            error.best = gather(model, points, blocks) if blocks else None
            raise
    return gather(model, points, blocks)


def _read_start(
    model: AbstractField, z0: Start, history: AbstractStart | None, points: int | None
) -> FieldState:
    """The state that the arguments of `simulate` describe."""
    if history is None:
        return initial_state(model, z0, choose_points(model, z0, points))
    if not isinstance(history, AbstractStart):
        raise TypeError("history must be an Orbit, a SteadyState or a Trajectory.")
    points = choose_points(model, history, points)
    z, slow = split_start(model, z0)
    state = initial_state(model, history, points)._replace(z=read_state(model, z, points))
    return with_slow(model, state, read_slow(model, slow, points))


def _count_samples(
    model: AbstractField, state: FieldState, duration: float, dt: float | None
) -> int:
    """How many times are saved after the start."""
    if dt is None:
        rate = typical_rate(model, points_of(model, state.z))
        wanted = max(_USUAL_SAMPLES, _SAMPLES_PER_TIME_SCALE * duration * rate)
        affordable = max(_USUAL_SAVED // state.z.size, _FEWEST_SAMPLES)
        samples = math.ceil(min(wanted, affordable))
    else:
        samples = math.ceil(duration / positive_number("dt", dt) * (1 - _ROUNDING))
    if (samples + 1) * state.z.size > MAX_SAVED:
        raise SizeLimitError(
            f"The trajectory would hold {(samples + 1) * state.z.size:.3g} values, beyond the "
            f"limit of {MAX_SAVED:.3g}. Raise dt, or use fewer points."
        )
    return samples
