"""An orthonormal basis that grows by blocks of vectors. A large one stays on the device.

A block is orthogonalised by Gram-Schmidt in blocks, twice: against the basis by matrix products,
and then within itself. The first pass leaves rounding errors of the size of what it has removed,
and the second removes those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ._compile import in_place_jit, lean_jit
from ._tracing import namespace

Block = Float[Array | np.ndarray, "vectors size"]
Rows = Float[Array | np.ndarray, "room size"]

# A vector of which less than this share is new adds nothing to the basis.
_SPENT = 1e-12
# Shorter vectors than this are kept on the host, where their algebra takes less than compiling it.
_LONG = 2**13
# The basis starts with room for this many vectors, which doubles whenever it runs out.
_FIRST_ROOM = 32


class _Pass(NamedTuple):
    """block = old @ basis + triangle @ new, where each row of `new` is of unit length, or zero."""

    new: Block
    old: Float[Array | np.ndarray, "vectors room"]
    triangle: Float[Array | np.ndarray, "vectors vectors"]


def _transposed(matrix: Block) -> Block:
    """XLA would fold a plain `.T` into a product, which then takes a CPU 4 to 6 times as long."""
    if isinstance(matrix, np.ndarray):
        return matrix.T
    return jax.lax.optimization_barrier(jax.lax.optimization_barrier(matrix).T)


def _one_pass(basis: Rows, block: Block) -> _Pass:
    xp = namespace(basis, block)
    lengths = xp.linalg.norm(block, axis=1)
    old = _transposed(basis @ block.T)
    units = np.eye(len(block))

    def orthonormalise(number: Array | int, so_far: _Pass) -> _Pass:
        """Finish one row, and take it out of the later ones."""
        unit = xp.asarray(units)[number]
        vector = so_far.new[number]
        length = xp.linalg.norm(vector)
        is_new = length > _SPENT * lengths[number]
        vector = vector * is_new / xp.where(is_new, length, 1.0)
        shares = (so_far.new @ vector) * (np.arange(len(block)) > number)
        rows = xp.where(unit[:, None] > 0, vector, so_far.new - xp.outer(shares, vector))
        column = shares + unit * length * is_new
        return _Pass(new=rows, old=old, triangle=so_far.triangle + xp.outer(column, unit))

    found = _Pass(new=block - old @ basis, old=old, triangle=xp.zeros_like(units))
    if xp is jnp:
        return jax.lax.fori_loop(0, len(block), orthonormalise, found)
    for number in range(len(block)):
        found = orthonormalise(number, found)
    return found


def _two_passes(basis: Rows, block: Block) -> _Pass:
    first = _one_pass(basis, block)
    second = _one_pass(basis, first.new)
    return _Pass(
        new=second.new,
        old=first.old + first.triangle @ second.old,
        triangle=first.triangle @ second.triangle,
    )


def _is_kept(found: _Pass) -> Bool[Array | np.ndarray, " vectors"]:
    return found.triangle.diagonal() > 0


@in_place_jit
def _extended(basis: Rows, count: np.ndarray, block: Block) -> tuple[Rows, _Pass]:
    """The basis with the new rows after its first `count`, and the block's coordinates."""
    found = _two_passes(basis, block)
    kept = _is_kept(found)
    places = jnp.where(kept, count + jnp.cumsum(kept) - 1, len(basis))
    extended = jnp.asarray(basis).at[places].set(found.new, mode="drop")
    return extended, found._replace(new=found.new[:0])


@lean_jit
def _with_room(basis: Rows, room: int) -> Rows:
    return jnp.pad(basis, ((0, room - len(basis)), (0, 0)))


@lean_jit
def _rows(basis: Rows, first: np.ndarray, count: int) -> Block:
    return jax.lax.dynamic_slice_in_dim(basis, first, count)


class Basis:
    """Orthonormal vectors of one size.

    Attributes:
        count: How many there are.
    """

    def __init__(self, size: int, width: int):
        """A block has `width` rows. Fewer vectors are filled up with rows of zeros."""
        self.count = 0
        self._width = width
        self._on_device = size >= _LONG
        # The rows beyond `count` are zero.
        self._rows: Rows = np.zeros((_FIRST_ROOM, size))

    def _make_room(self) -> None:
        """Make sure that a block can be read from any vector on, after one more is added."""
        room = len(self._rows)
        if self.count + 2 * self._width <= room:
            return
        if self._on_device:
            self._rows = _with_room(self._rows, 2 * room)
        else:
            self._rows = np.pad(self._rows, ((0, room), (0, 0)))

    def append(self, block: Block) -> Float[np.ndarray, "vectors count"]:
        """Add what is new in a block, and give the block's coordinates in the longer basis."""
        self._make_room()
        before = self.count
        if self._on_device:
            self._rows, found = _extended(self._rows, np.array(before), block)
            found = _Pass._make(map(np.asarray, found))
        else:
            with np.errstate(all="ignore"):
                found = _two_passes(self._rows[:before], np.asarray(block))
            new = found.new[_is_kept(found)]
            self._rows[before : before + len(new)] = new  # pyright: ignore[reportIndexIssue]
        kept = _is_kept(found)
        self.count += int(kept.sum())
        return np.hstack([found.old[:, :before], found.triangle[:, kept]])

    def block(self, first: int) -> Block:
        """The block of vectors from `first` on."""
        if self._on_device:
            return _rows(self._rows, np.array(first), self._width)
        return self._rows[first : first + self._width]

    def combined(
        self, coordinates: Float[np.ndarray, "some count"]
    ) -> Float[np.ndarray, "some size"]:
        """The vectors that have these coordinates."""
        return coordinates @ np.asarray(self._rows)[: coordinates.shape[1]]
