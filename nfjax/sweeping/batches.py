"""Solving many members at once: under `vmap`, in batches of bounded size, sharded over devices."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from .._arguments import whole_number
from .._errors import SizeLimitError
from ..equations.grid import matrix_entries, prefers_matrix
from ..equations.krylov import cycle_length
from ..solutions.solution import Solution
from ..solutions.solve import solve_near

# Sizes on one device. They are constants so that every process of a cluster chooses alike.
# The bytes that a batch of the default size may take.
_USUAL_MEMORY = 2**31
# The bytes beyond which a batch size that the user asks for is refused.
_MAX_MEMORY = 2**34
# The largest default batch on an accelerator.
_MAX_USUAL_BATCH = 64

# Rough counts of the numbers that a solve by GMRES holds, besides its Krylov basis.
# For each population and time step: at each point of the grid, and at each point of one chunk.
_NUMBERS_PER_POINT = 32
_NUMBERS_PER_CHUNK_POINT = 64
# The vectors of unknowns.
_WORK_VECTORS = 40
_BYTES_PER_NUMBER = 8

# `jax.Device` comes from a compiled extension, so type checkers do not take it as a type.
Device = Any
T = TypeVar("T")
Numbers = TypeVar("Numbers", np.ndarray, Array)


class Members(NamedTuple, Generic[Numbers]):
    """The numbers in which the solutions of a sweep differ. A failed one has a period of NaN."""

    values: Float[Numbers, "*members parameters"]
    series: Float[Numbers, "*members drives modes terms"]
    period: Float[Numbers, "*members"]
    rotation: Float[Numbers, "*members"]

    @staticmethod
    def of(values: Float[Array | np.ndarray, " parameters"], solution: Solution) -> "Members":
        """One member, from its parameter values and its solution."""
        # A steady state's nominal period is 1 even when it has failed. The series is NaN then.
        period = solution.period + 0 * solution.series[0, 0, 0]
        rotation = 0 * period if solution.rotation is None else solution.rotation
        return Members(
            values=jnp.asarray(values), series=solution.series, period=period, rotation=rotation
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
    neighbour = start._replace(model=guess_model).but(guess.series, guess.period, guess.rotation)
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


def member_bytes(start: Solution) -> int:
    """Roughly what one solve holds: its Jacobian, or its linearisation and a Krylov basis."""
    model = start.model
    resolution = start.resolution
    if prefers_matrix(model, resolution):
        return _BYTES_PER_NUMBER * matrix_entries(model, resolution)
    unknowns = start.series.size
    vectors = 2 * cycle_length(unknowns, resolution.harmonics) + _WORK_VECTORS
    on_grid = _NUMBERS_PER_POINT * resolution.points**model.domain.dim
    in_chunk = _NUMBERS_PER_CHUNK_POINT * start.grid().width
    linearisation = max(resolution.steps, 1) * model.n_populations * (on_grid + in_chunk)
    return _BYTES_PER_NUMBER * (unknowns * vectors + linearisation)


def _read_devices(devices: Sequence[Device] | None) -> Sequence[Device]:
    chosen = jax.devices() if devices is None else devices
    is_list = isinstance(chosen, Sequence) and all(isinstance(d, jax.Device) for d in chosen)
    if not is_list or not chosen:
        raise TypeError(f"devices must be a list such as jax.devices()[:2]; got {devices!r}.")
    return chosen


def _members_per_device(
    start: Solution, members: int, devices: Sequence[Device], batch_size: int | None
) -> int:
    """The user's `batch_size` or its default, cut down to each device's share of the members."""
    if batch_size is None:
        # Under `vmap` every member pays for the slowest, and for a Jacobian at each
        # iteration. Only an accelerator wins that back.
        most = 1 if devices[0].platform == "cpu" else _MAX_USUAL_BATCH
        batch_size = max(1, min(most, _USUAL_MEMORY // member_bytes(start)))
    share = math.ceil(members / len(devices))
    batch_size = min(whole_number("batch_size", batch_size), share)
    if batch_size > 1:
        needed = batch_size * member_bytes(start)
        if needed > _MAX_MEMORY:
            raise SizeLimitError(
                f"batch_size = {batch_size} needs about {needed / 2**30:.0f} GiB on each device, "
                f"beyond the limit of {_MAX_MEMORY // 2**30}. Ask for a smaller one."
            )
    return batch_size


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
        devices = _read_devices(devices)
        self.start = start
        self.paths = paths
        # The members in one batch, over all the devices.
        self.size = _members_per_device(start, members, devices, batch_size) * len(devices)
        self.mesh = Mesh(np.array(devices), ("members",))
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
        guesses = self._place(guesses.take(rows), "members")
        values = self._place(values[rows], "members")
        return self._place(self.start), self.paths, guesses, values, self.mesh

    def _place(self, tree: T, *axes: str) -> T:
        """Split the arrays of `tree` over these axes of the mesh. With none, copy them to all."""
        sharding = NamedSharding(self.mesh, PartitionSpec(*axes))

        def place(leaf: Array | np.ndarray) -> Array:
            # Each process holds the whole array, and hands its own devices their parts.
            whole = np.asarray(leaf)
            return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

        return jax.tree.map(lambda leaf: place(leaf) if eqx.is_array(leaf) else leaf, tree)
