"""Solving many members at once: under `vmap`, in batches of bounded size, sharded over devices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from .._errors import whole_number
from ..models.sites import layout
from ..solutions.grid import chunk_width
from ..solutions.solution import AbstractSolution, assemble
from ..solutions.solve import solve

# Bytes on one device. They are constants so that every process of a cluster chooses alike.
_USUAL_MEMORY = 2**31
_MAX_MEMORY = 2**34
_MAX_USUAL_BATCH = 64


class Members(NamedTuple):
    """Solutions, by the numbers in which they differ. The period is NaN where there is none."""

    values: Float[Any, "*members parameters"]
    series: Float[Any, "*members drives modes terms"]
    period: Float[Any, "*members"]

    def take(self, index: Any) -> "Members":
        return Members(*(part[index] for part in self))

    def put(self, index: Any, others: "Members") -> None:
        for part, new in zip(self, others, strict=True):
            part[index] = new


def solve_member(
    start: AbstractSolution, paths: tuple[str, ...], guess: Members, values: Any
) -> Members:
    """The solution at `values`. `start` supplies the other parameters and the resolution."""
    origin, model = (
        start.model.replace(dict(zip(paths, v, strict=True))) for v in (guess.values, values)
    )
    found = solve(model, assemble(origin, *guess[1:], start._resolution), throw=False)
    # A steady state's nominal period is 1 even when it has failed.
    return Members(values, found.coefficients, found._period + 0 * found.coefficients[0, 0, 0])


@eqx.filter_jit
def solve_batch(
    start: AbstractSolution, paths: tuple[str, ...], guesses: Members, values: Any, mesh: Mesh
) -> Members:
    found = jax.vmap(lambda *member: solve_member(start, paths, *member))(guesses, values)
    # Every process gets every result, since each of them plans the next batch.
    return jax.lax.with_sharding_constraint(found, NamedSharding(mesh, PartitionSpec()))


def member_bytes(start: AbstractSolution) -> int:
    """Roughly what one solve holds: its Jacobian, that Jacobian's work array, and the steps."""
    (points, harmonics, steps), model = start._resolution, start.model
    sizes, width = layout(model, points), chunk_width(model, points, steps)
    columns = sizes.drives * (2 * harmonics + 1)
    per_step = 4 * columns * min(sizes.size**2, width) + 64 * model.n_populations * width
    return 8 * (6 * (columns * sizes.size) ** 2 + max(steps, 1) * per_step)


class Batches:
    """Solves any number of members, in batches of one size so that it compiles once."""

    def __init__(
        self,
        start: AbstractSolution,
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
            raise ValueError(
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

    def arguments(self, guesses: Members, values: np.ndarray) -> tuple[Any, ...]:
        """The arguments of `solve_batch`, padded to a whole batch and placed on the devices."""
        padded = np.minimum(np.arange(self.size), len(values) - 1)
        guesses, values = self._place((guesses.take(padded), values[padded]), "members")
        return self._place(self.start), self.paths, guesses, values, self.mesh

    def _place(self, tree: Any, *axes: str) -> Any:
        sharding = NamedSharding(self.mesh, PartitionSpec(*axes))

        def place(leaf: Any) -> Any:
            # Each process holds the whole array, and hands its own devices their parts.
            whole = np.asarray(leaf)
            return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

        return jax.tree.map(lambda leaf: place(leaf) if eqx.is_array(leaf) else leaf, tree)
