"""The field equation linearised about a solution, in time and on the whole grid.

Autodiff gives each point's linear system, in the form that control theory uses:

    δz' = mu · δz + input_gains · δdrive
    δsignals = Re(output_gains · δz) + feedthrough · δdrive

Only slow variables bring a feedthrough. They are the last drives, and their loops' signals are the
last signals. The model's own outputs read no drive but the slow variables.

`simulation/vector_field.py` closes the loop through the coupling, as it does for a simulation. A
perturbation is a real array whose rows are Re δz, Im δz, the filters and the slow variables.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._compile import lean_jit
from .._control import map_tiles
from .._records import record
from ..coupling.on_grid import GridCoupling
from ..coupling.operator import Past
from ..coupling.shifts import Multiplier
from ..coupling.transform import Transform
from ..interface.field import AbstractField
from ..interface.layout import drift_of, own_coupling
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from ..simulation.vector_field import slow_rows, vector_field
from .grid import Grid
from .local import Mesh, Series, at_starts, local_nodes

Node = int | Int[Array, ""]
# Several perturbations go side by side, as columns.
Perturbation = Float[Array, "rows columns points"]
Signals = Float[Array, "signals columns points"]
Signal = Float[Array, "columns points"]


class LocalSystem(NamedTuple):
    """Each point's linear system, at evenly spaced nodes in time or at a single time."""

    mu: Complex[Array, "*nodes populations points"]
    input_gains: Complex[Array, "*nodes drives populations points"]
    output_gains: Complex[Array, "*nodes signals populations points"]
    feedthrough: Float[Array, "*nodes signals drives points"] | None

    @classmethod
    def of(
        cls,
        sites: Sites,
        series: Series,
        period: Scalar,
        z: Complex[Array, "nodes populations points"],
    ) -> "LocalSystem":
        """The system at each node where `z` is given. A steady state has one."""
        drive, ts = at_starts(sites, series, period, Mesh.uniform(len(z)))
        return cls.along(sites, drive, ts, z)

    @classmethod
    def along(
        cls,
        sites: Sites,
        drive: Float[Array, "nodes drives points"],
        ts: Float[Array, " nodes"],
        z: Complex[Array, "nodes populations points"],
    ) -> "LocalSystem":
        """The system at any nodes, given the drive, the time and z at each."""

        def velocity(drive: Array) -> Array:
            return jax.vmap(sites.coefficients)(drive, ts).velocity(z)

        def input_gain(unit: Float[Array, " drives"]) -> Array:
            # A point reads only its own drive, so one tangent serves all points.
            change = jnp.broadcast_to(unit[:, None], drive.shape)
            return jax.jvp(velocity, (drive,), (change,))[1]

        return cls(
            mu=jax.vmap(sites.coefficients)(drive, ts).slope(z),
            input_gains=jax.vmap(input_gain, out_axes=1)(jnp.eye(drive.shape[1])),
            output_gains=jax.vmap(sites.output_gains)(z, drive, ts),
            feedthrough=jax.vmap(sites.feedthrough)(z, drive, ts),
        )

    def at(self, node: Node) -> "LocalSystem":
        """The system at one node. The nodes repeat with the period."""
        return jax.tree.map(lambda table: table[node % len(table)], self)


class _LinearPoints(NamedTuple):
    """The `Points` of the linearised equation. Their state has the rows Re δz and Im δz."""

    system: LocalSystem
    slow_taus: tuple[Scalar, ...]
    # An input from outside that adds to each drive, if there is one.
    forcing: Signals | None

    @property
    def slow(self) -> int:
        return len(self.slow_taus)

    def _forced(self, drive: Signals) -> Signals:
        """The last few drives, with their forcing."""
        if self.forcing is None:
            return drive
        return drive + self.forcing[len(self.forcing) - len(drive) :]

    def outputs(self, z: Perturbation, slow: Signals) -> Signals:
        """All the signals, given the last few drives. The slow variables do for the outputs."""
        real, imag = jnp.split(z, 2)
        signals = jnp.zeros(())
        # These sums are short, and XLA fuses them better than it does a contraction.
        for population in range(len(real)):
            gains = self.system.output_gains[:, population, None]
            signals += gains.real * real[population] - gains.imag * imag[population]
        if self.system.feedthrough is not None:
            for row, values in enumerate(self._forced(slow), start=-len(slow)):
                signals += self.system.feedthrough[:, row, None] * values
        return signals

    def rates(self, z: Perturbation, drive: Signals) -> tuple[Perturbation, list[Signal]]:
        real, imag = jnp.split(z, 2)
        mu = self.system.mu[:, None]
        real_rate = mu.real * real - mu.imag * imag
        imag_rate = mu.imag * real + mu.real * imag
        for gains, values in zip(self.system.input_gains, self._forced(drive), strict=True):
            real_rate += gains.real[:, None] * values
            imag_rate += gains.imag[:, None] * values
        # Each slow variable relaxes towards its loop's signal.
        signals = self.outputs(z, drive)
        slow_rates = [
            (signals[row] - drive[row]) / tau
            for row, tau in enumerate(self.slow_taus, start=-self.slow)
        ]
        return jnp.concatenate([real_rate, imag_rate]), slow_rates


class FlowMatrices(NamedTuple):
    """A flow with few states as x' = A x + B u and δdrive = C x + D u, for a forcing u."""

    a: Float[Array, "states states nodes"]
    b: Float[Array, "states inputs nodes"]
    # C and D side by side.
    to_drive: Float[Array, "inputs states+inputs nodes"]


@record
class Flow:
    """The linearised field equation. It is that at rest, even if the solution's frame moves."""

    system: LocalSystem
    coupling: GridCoupling
    slow_taus: tuple[Scalar, ...]
    transform: Transform
    # The velocity of that frame, in sides of the domain for each unit of time. The nodes then end
    # with one more, at which the pattern has moved on from the first.
    drift: Float[Array, " dim"] | None

    @classmethod
    def of(cls, model: AbstractField, grid: Grid, chunks: LocalSystem) -> "Flow":
        """From the local systems of all the grid's chunks, stacked along a first axis."""
        transform = grid.transform(model)
        count = cast(int, grid.points) ** model.domain.dim

        def joined(table: Array) -> Array:
            padded = jnp.moveaxis(table, 0, -2).reshape(*table.shape[1:-1], -1)
            return padded[..., :count]

        return cls(
            system=jax.tree.map(joined, chunks),
            coupling=GridCoupling.of(own_coupling(model, transform.modes), transform),
            slow_taus=tuple(jnp.asarray(tau, float) for tau in model.slow_variables().values()),
            transform=transform,
            drift=drift_of(model),
        )

    @property
    def z_rows(self) -> int:
        """The rows of a perturbation that hold Re δz and Im δz."""
        return 2 * self.system.mu.shape[1]

    @property
    def rows(self) -> int:
        filters = sum(len(path.stages) for path in self.coupling.paths)
        return self.z_rows + filters + len(self.slow_taus)

    @property
    def points(self) -> int:
        return self.system.mu.shape[2]

    def outputs(self, node: Node, x: Perturbation) -> Signals:
        """What the model's own connections read."""
        points = _LinearPoints(self.system.at(node), slow_taus=self.slow_taus, forcing=None)
        return points.outputs(x[: self.z_rows], slow_rows(points, x))

    def rates(
        self, node: Node, x: Perturbation, past: Past | None, forcing: Signals | None = None
    ) -> tuple[Perturbation, Signals]:
        """x' and δdrive at a node. A `forcing` adds to the drive that the points receive."""
        points = _LinearPoints(self.system.at(node), slow_taus=self.slow_taus, forcing=forcing)
        found = vector_field(points, self.coupling, x[: self.z_rows], x[self.z_rows :], past)
        return jnp.concatenate([found.z, found.stages]), found.drive

    def matrices(self) -> FlowMatrices:
        """The flow as matrices at each node. It must have few states and no delay."""
        nodes, drives = self.system.input_gains.shape[:2]
        states = self.rows * self.points
        # One column for each state, and then for each input.
        units = np.eye((self.rows + drives) * self.points)
        units = units.reshape(self.rows + drives, self.points, -1).swapaxes(1, 2)
        x = jnp.asarray(units[: self.rows])
        forcing = jnp.asarray(units[self.rows :])
        rates, drive = jax.vmap(lambda node: self.rates(node, x, None, forcing))(jnp.arange(nodes))

        def as_matrices(images: Float[Array, "nodes rows columns points"]) -> Array:
            return jnp.transpose(images, (1, 3, 2, 0)).reshape(-1, images.shape[2], nodes)

        both = as_matrices(rates)
        return FlowMatrices(a=both[:, :states], b=both[:, states:], to_drive=as_matrices(drive))

    def no_faster_than(self, time: Scalar) -> "Flow":
        """A rough copy in which nothing changes in less than `time`."""
        mu = self.system.mu / jnp.maximum(time * abs(self.system.mu), 1)

        def slowed(taus: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
            return tuple(jnp.maximum(tau, time) for tau in taus)

        paths = tuple(
            dataclasses.replace(path, stages=slowed(path.stages)) for path in self.coupling.paths
        )
        return dataclasses.replace(
            self,
            system=self.system._replace(mu=mu),
            coupling=dataclasses.replace(self.coupling, paths=paths),
            slow_taus=slowed(self.slow_taus),
        )


@lean_jit
def linear_flow(model: AbstractField, grid: Grid, series: Series, period: Scalar) -> Flow:
    """The flow about a solution, with a node for each step of a matrix-free grid."""
    sampled = grid.sampled(model)

    def chunk(number: Array, own: Series) -> LocalSystem:
        sites, _ = grid.chunk(sampled, number)
        return LocalSystem.of(sites, own, period, local_nodes(sites, own, period, grid.steps))

    return Flow.of(model, grid, map_tiles(chunk, grid.to_tiles(model, series)))


@lean_jit
def moving_flow(
    model: AbstractField, grid: Grid, series: Series, period: Scalar, nodes: int
) -> Flow:
    """The flow at rest while a pattern passes, at `nodes` + 1 times from 0 to the `period`.

    An orbit's grid has that many steps. A wave's has none, and any time can serve as its period.
    """
    sites, _ = grid.chunk(grid.sampled(model), np.array(0))
    (own,) = grid.to_tiles(model, series)
    z = local_nodes(sites, own, period, grid.steps)
    drive, _ = at_starts(sites, own, period, Mesh.uniform(len(z)))
    numbers = np.arange(nodes + 1)
    ts = period * numbers / nodes
    to_rest = Multiplier.shift(jnp.outer(ts, cast(Array, drift_of(model))), sites.count)
    numbers = numbers % len(z)
    system = LocalSystem.along(sites, to_rest(drive[numbers]), ts, to_rest(z[numbers]))
    return Flow.of(model, grid, jax.tree.map(lambda table: table[None], system))


def runge_kutta(
    rates: Callable[[int, Array], Array], x: Array, h: Scalar, first_rate: Array | None = None
) -> Array:
    """One classical Runge-Kutta step of length `h`, which spans three nodes of a flow.

    Diffrax takes the same step more slowly: `docs/performance.md` has the measurement.

    Args:
        rates: The rate of change, from the node (0, 1 or 2) and the state there.
        x: The state at node 0.
        h: The time from node 0 to node 2.
        first_rate: `rates(0, x)`, if that is known.
    """
    k1 = rates(0, x) if first_rate is None else first_rate
    k2 = rates(1, x + h / 2 * k1)
    k3 = rates(1, x + h / 2 * k2)
    k4 = rates(2, x + h * k3)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
