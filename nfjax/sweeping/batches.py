"""Solving many members at once: under `vmap`, in batches of bounded size, sharded over devices."""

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

# Bytes on one device. They are constants so that every process of a cluster chooses alike.
_USUAL_MEMORY = 2**31
_MAX_MEMORY = 2**34
_MAX_USUAL_BATCH = 64

T = TypeVar("T")
Numbers = TypeVar("Numbers", np.ndarray, Array)


class Members(NamedTuple, Generic[Numbers]):
    """Solutions, by the numbers in which they differ. The period is NaN where there is none."""

    values: Float[Numbers, "*members parameters"]
    series: Float[Numbers, "*members drives modes terms"]
    period: Float[Numbers, "*members"]
    rotation: Float[Numbers, "*members"]

    @staticmethod
    def of(values: Float[Array | np.ndarray, " parameters"], solution: Solution) -> "Members":
        # A steady state's nominal period is 1 even when it has failed.
        period = solution.period + 0 * solution.series[0, 0, 0]
        rotation = 0 * period if solution.rotation is None else solution.rotation
        return Members(jnp.asarray(values), solution.series, period, rotation)

    def take(self, index: int | slice | np.ndarray) -> "Members[Numbers]":
        return Members(*(part[index] for part in self))

    def put(self, index: int | slice | np.ndarray, others: "Members") -> None:
        for part, new in zip(self, others, strict=True):
            cast(np.ndarray, part)[index] = new


def solve_member(
    start: Solution,
    paths: tuple[str, ...],
    guess: Members,
    values: Float[Array | np.ndarray, "..."],
) -> Members:
    """The solution at `values`. `start` supplies the other parameters and the resolution."""
    origin, model = (
        start.model.replace(dict(zip(paths, v, strict=True))) for v in (guess.values, values)
    )
    return Members.of(values, solve_near(model, start._replace(model=origin).but(*guess[1:]))[0])


@eqx.filter_jit
def solve_batch(
    start: Solution,
    paths: tuple[str, ...],
    guesses: Members,
    values: Float[Array | np.ndarray, "..."],
    mesh: Mesh,
) -> Members:
    found = jax.vmap(lambda *member: solve_member(start, paths, *member))(guesses, values)
    # Every process gets every result, since each of them plans the next batch.
    return jax.lax.with_sharding_constraint(found, NamedSharding(mesh, PartitionSpec()))


def member_bytes(start: Solution) -> int:
    """Roughly what one solve holds: its Jacobian, or its linearisation and a Krylov basis."""
    (points, harmonics, steps), model, unknowns = start.resolution, start.model, start.series.size
    if prefers_matrix(model, start.resolution):
        return 8 * matrix_entries(model, start.resolution)
    per_step = model.n_populations * (32 * points**model.domain.dim + 64 * start.grid().width)
    return 8 * (unknowns * (2 * cycle_length(unknowns, harmonics) + 40) + max(steps, 1) * per_step)


class Batches:
    """Solves any number of members, in batches of one size so that it compiles once."""

    def __init__(
        self,
        start: Solution,
        paths: tuple[str, ...],
        members: int,
        devices: Sequence[Any] | None,
        batch_size: int | None,
    ):
        chosen = jax.devices() if devices is None else devices
        listed = isinstance(chosen, Sequence) and all(isinstance(d, jax.Device) for d in chosen)
        if not listed or not chosen:
            raise TypeError(f"devices must be a list such as jax.devices()[:2]; got {devices!r}.")
        if batch_size is None:
            # Under `vmap` every member pays for the slowest, and for a Jacobian at each
            # iteration. Only an accelerator wins that back.
            most = 1 if chosen[0].platform == "cpu" else _MAX_USUAL_BATCH
            batch_size = max(1, min(most, _USUAL_MEMORY // member_bytes(start)))
        batch_size = min(whole_number("batch_size", batch_size), -(-members // len(chosen)))
        if batch_size > 1 and (needed := batch_size * member_bytes(start)) > _MAX_MEMORY:
            raise SizeLimitError(
                f"batch_size = {batch_size} needs about {needed / 2**30:.0f} GiB on each device, "
                f"beyond the limit of {_MAX_MEMORY // 2**30}. Ask for a smaller one."
            )
        self.start, self.paths, self.size = start, paths, batch_size * len(chosen)
        self.mesh = Mesh(np.array(chosen), ("members",))
        # One member at a time on the usual device needs only the kernel that `solve` has compiled.
        self.plain = self.size == 1 and chosen[0] == jax.local_devices()[0]

    def __call__(
        self, guesses: Members, values: Float[np.ndarray, "members parameters"]
    ) -> Members:
        """Solve up to `size` members."""
        if self.plain:
            found = solve_member(self.start, self.paths, guesses.take(0), values[0])
            return Members(*(np.asarray(part)[None] for part in found))
        found = solve_batch(*self.arguments(guesses, values))
        return Members(*map(np.asarray, found)).take(slice(len(values)))

    def arguments(
        self, guesses: Members, values: np.ndarray
    ) -> tuple[Solution, tuple[str, ...], Members, np.ndarray, Mesh]:
        """The arguments of `solve_batch`, padded to a whole batch and placed on the devices."""
        padded = np.minimum(np.arange(self.size), len(values) - 1)
        guesses, values = self._place((guesses.take(padded), values[padded]), "members")
        return self._place(self.start), self.paths, guesses, values, self.mesh

    def _place(self, tree: T, *axes: str) -> T:
        sharding = NamedSharding(self.mesh, PartitionSpec(*axes))

        def place(leaf: Array | np.ndarray) -> Array:
            # Each process holds the whole array, and hands its own devices their parts.
            whole = np.asarray(leaf)
            return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

        return jax.tree.map(lambda leaf: place(leaf) if eqx.is_array(leaf) else leaf, tree)
