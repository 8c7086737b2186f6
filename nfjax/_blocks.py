"""Working through a long axis a block at a time, so that memory follows the size of the result."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Shaped

# The entries in one work array of a block: 4 MiB of floats. A block holds some tens of such arrays.
WORK = 2**19


def in_blocks(
    function: Callable[[Array], Array], items: Shaped[Array, " items"], size: int, axis: int = 0
) -> Array:
    """Compute `function(items)` in a loop over blocks of the items.

    Args:
        function: Takes some items, and returns an array with one entry along `axis` for each.
        items: All the items, such as times.
        size: The number of items in a block.
        axis: The axis of the result that runs over the items.
    """
    count = len(items)
    size = max(size, 1)
    if count <= size:
        return function(items)
    # Jitted, so that finding the result's shape and running the loop share one trace.
    jitted = jax.jit(function)
    one_block = jitted.eval_shape(items[:size])
    shape = list(one_block.shape)
    shape[axis] = count

    def fill(number: Array, result: Array) -> Array:
        # The last block overlaps the one before, so that nothing is padded or copied.
        first = jnp.minimum(number * size, count - size)
        block_items = jax.lax.dynamic_slice_in_dim(items, first, size)
        # Reverse mode recomputes each block, and so does not keep the work arrays of them all.
        block = jax.checkpoint(jitted)(block_items)
        return jax.lax.dynamic_update_slice_in_dim(result, block, first, axis)

    blocks = math.ceil(count / size)
    return jax.lax.fori_loop(0, blocks, fill, jnp.zeros(shape, one_block.dtype))


def round_up(count: float) -> int:
    """Round a size up to two leading bits, so that compilations are few."""
    unit = 2 ** max(math.ceil(count).bit_length() - 2, 0)
    return unit * math.ceil(count / unit)
