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
from ..interface.links import links_of, longest_delay
from ..interface.scales import typical_rate
from ..interface.sites import Sites, voltage
from ..interface.states import points_of, read_slow, read_state, regrid, slow_row, split_start
from .memory import FieldState, on_grid, slow_values, with_slow
from .run import AbstractStart, Run, Start, choose_points, initial_state, move, still
from .stepper import Block

MAX_SAVED = 2**27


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

    def _felt(self) -> Float[Array, "times drives points"]:
        """The drives, and then the slow variables."""
        require_x64(self)
        return on_grid(self.model, self._drive_modes, self.points)

    def drive(self) -> Float[Array, "times drives points"]:
        """The input that each point receives from the coupling."""
        return self._felt()[:, : -len(self.model.slow_variables()) or None]

    def variable(self, name: str) -> Float[Array, "times points"]:
        """One of the model's slow variables."""
        return self._felt()[:, slow_row(self.model, name)]

    def outputs(self) -> Float[Array, "times outputs points"]:
        """The signals that each point sends."""
        return jax.vmap(self._sites().outputs)(self.z, self._felt())

    def firing_rate(self) -> Float[Array, "times populations points"]:
        """The firing rate at each time."""
        return jax.vmap(self._sites().firing_rate)(self.z, self._felt(), self.ts)

    def voltage(self) -> Float[Array, "times populations points"]:
        """The mean voltage tan(θ/2) at each time."""
        return voltage(self.z)

    def _resume(self, model: AbstractField, points: int) -> FieldState:
        state, new, old = self._final, links_of(model), links_of(self.model)
        same_memory = (
            type(model) is type(self.model)
            and layout(model, self.points) == layout(self.model, self.points)
            and [c.spread is None for c in new if c.stages]
            == [c.spread is None for c in old if c.stages]
            and list(model.slow_variables()) == list(self.model.slow_variables())
            and longest_delay(new) <= longest_delay(old)
        )
        if same_memory:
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
    columns = zip(*((block.ts, block.z, block.drive) for block in blocks), strict=True)
    ts, z, drive = (jnp.asarray(np.concatenate(column)) for column in columns)
    final = blocks[-1].state
    return Trajectory(model=model, ts=ts, z=z, points=points, _drive_modes=drive, _final=final)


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
        wanted = max(200, 8 * duration * typical_rate(model, points_of(model, state.z)))
        samples = math.ceil(min(wanted, max(MAX_SAVED // 16 // state.z.size, 20)))
    else:
        samples = math.ceil(duration / positive_number("dt", dt) * (1 - 1e-12))
    if (samples + 1) * state.z.size > MAX_SAVED:
        raise SizeLimitError(
            f"The trajectory would hold {(samples + 1) * state.z.size:.3g} values, beyond the "
            f"limit of {MAX_SAVED:.3g}. Raise dt, or use fewer points."
        )
    return samples
