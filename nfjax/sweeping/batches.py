"""Solving many members at once: under `vmap`, in batches of bounded size, sharded over devices."""

import functools
from collections.abc import Sequence
from typing import Generic, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from .._devices import MEMBERS, Device, mesh_of, place, read_devices
from .._tracing import Numbers
from ..solutions.batch_size import members_per_device
from ..solutions.solution import Solution
from ..solutions.solve import solve_near


class Members(NamedTuple, Generic[Numbers]):
    """The numbers in which the solutions of a sweep differ. A failed one has a period of NaN."""

    values: Float[Numbers, "*members parameters"]
    series: Float[Numbers, "*members drives modes terms"]
    period: Float[Numbers, "*members"]
    rotation: Float[Numbers, "*members"]
    velocity: Float[Numbers, "*members dim"]

    @staticmethod
    def of(values: Float[Array | np.ndarray, " parameters"], solution: Solution) -> "Members":
        """One member, from its parameter values and its solution."""
        # A steady state's nominal period is 1 even when it has failed. The series is NaN then.
        period = solution.period + 0 * solution.series[0, 0, 0]
        rotation, velocity, _ = solution.frame
        return Members(
            values=jnp.asarray(values),
            series=solution.series,
            period=period,
            rotation=0 * period if rotation is None else rotation,
            velocity=period * np.zeros(solution.model.domain.dim) if velocity is None else velocity,
        )

    def as_batch(self) -> "Members[np.ndarray]":
        """One member as a batch of one, on the host."""
        return Members._make(np.asarray(part)[None] for part in self)

    def take(self, index: int | slice | np.ndarray) -> "Members[Numbers]":
        return Members._make(part[index] for part in self)

    def put(self, index: int | slice | np.ndarray, others: "Members") -> None:
        """Overwrite some members in place, which needs NumPy's arrays."""
        for part, new in zip(self, others, strict=True):
            cast(np.ndarray, part)[index] = new


def solve_member(
    start: Solution,
    paths: tuple[str, ...],
    guess: Members,
    values: Float[Array | np.ndarray, "..."],
) -> Members:
    """The solution at `values`. `start` supplies the other parameters and the resolution."""
    guess_model = start.model.replace(dict(zip(paths, guess.values, strict=True)))
    model = start.model.replace(dict(zip(paths, values, strict=True)))
    frame = start.frame.like(guess.rotation, guess.velocity)
    neighbour = start._replace(model=guess_model).but(guess.series, guess.period, frame)
    solution, _ = solve_near(model, neighbour)
    return Members.of(values, solution)


@eqx.filter_jit
def solve_batch(
    start: Solution,
    paths: tuple[str, ...],
    guesses: Members,
    values: Float[Array | np.ndarray, "..."],
    mesh: Mesh,
) -> Members:
    """`solve_member` for each guess and each row of `values`, on the devices of `mesh`."""
    solved = jax.vmap(functools.partial(solve_member, start, paths))(guesses, values)
    # Every process gets every result, since each of them plans the next batch.
    return jax.lax.with_sharding_constraint(solved, NamedSharding(mesh, PartitionSpec()))


class Batches:
    """Solves any number of members, in batches of one size so that it compiles once."""

    def __init__(
        self,
        start: Solution,
        paths: tuple[str, ...],
        members: int,
        devices: Sequence[Device] | None,
        batch_size: int | None,
    ):
        devices = read_devices(devices)
        self.start = start
        self.paths = paths
        per_device = members_per_device(start, members, devices, batch_size)
        if len({device.process_index for device in devices}) == jax.process_count() > 1:
            # The processes run each batch together, and their memories may differ.
            per_device = int(np.min(multihost_utils.process_allgather(np.array(per_device))))
        # The members in one batch, over all the devices.
        self.size = per_device * len(devices)
        self.mesh = mesh_of(devices)
        # One member at a time on the usual device needs only the kernel that `solve` has compiled.
        self.unbatched = self.size == 1 and devices[0] == jax.local_devices()[0]

    def __call__(
        self, guesses: Members, values: Float[np.ndarray, "members parameters"]
    ) -> Members:
        """Solve up to `size` members, each from its guess, and return them on the host."""
        if self.unbatched:
            return solve_member(self.start, self.paths, guesses.take(0), values[0]).as_batch()
        padded = solve_batch(*self.arguments(guesses, values))
        return Members._make(map(np.asarray, padded)).take(slice(len(values)))

    def arguments(
        self, guesses: Members, values: np.ndarray
    ) -> tuple[Solution, tuple[str, ...], Members, np.ndarray, Mesh]:
        """The arguments of `solve_batch`, padded to a whole batch and placed on the devices."""
        # Copies of the last member fill the batch.
        rows = np.minimum(np.arange(self.size), len(values) - 1)
        guesses = place(guesses.take(rows), self.mesh, MEMBERS)
        values = place(values[rows], self.mesh, MEMBERS)
        return place(self.start, self.mesh), self.paths, guesses, values, self.mesh
