"""How many solutions each device works on at once."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from .._arguments import whole_number
from .._devices import Device, memory_of
from .._errors import SizeLimitError
from .._schedule import schedule
from ..equations.krylov import cycle_length
from ..equations.resolution import matrix_entries, prefers_matrix
from .solution import Solution

# A batch of the default size may take this share of a device's memory. The estimate is rough, and a
# branch can refine its solution.
_USUAL_SHARE = 0.4
# It has at most this many members on each device, which fill a GPU.
_MOST_MEMBERS = 64
# From this version of JAX on, a batched LAPACK call does not wait for other threads.
_LAPACK_STAYS_ON_ITS_THREAD = (0, 11, 2)

# Rough counts of the numbers that a solve holds.
# For each population and time step at each point of one chunk, and with GMRES at every point too.
_NUMBERS_PER_CHUNK_POINT = 64
_NUMBERS_PER_POINT = 32
# The vectors of unknowns, besides a Krylov basis.
_WORK_VECTORS = 40
# The copies of the model, as its line, its state and their derivatives.
_MODEL_COPIES = 6
_BYTES_PER_NUMBER = 8


def member_bytes(start: Solution) -> int:
    """Roughly what one solve holds: its Jacobian, or its linearisation and a Krylov basis."""
    model = start.model
    resolution = start.resolution
    samples_at_a_point = max(resolution.steps, 1) * model.n_populations
    numbers = _NUMBERS_PER_CHUNK_POINT * samples_at_a_point * start.grid().width
    numbers += _MODEL_COPIES * sum(np.size(leaf) for leaf in jax.tree.leaves(model))
    if prefers_matrix(model, resolution) and not start.moves:
        numbers += matrix_entries(model, resolution)
    else:
        unknowns = start.series.size
        numbers += unknowns * (2 * cycle_length(unknowns, resolution.harmonics) + _WORK_VECTORS)
        numbers += _NUMBERS_PER_POINT * samples_at_a_point * resolution.points**model.domain.dim
    return _BYTES_PER_NUMBER * numbers


def _batches_could_hang(devices: Sequence[Device]) -> bool:
    """Whether several devices are parts of one CPU, under a JAX whose LAPACK calls can hang there.

    Those calls hand a batch to the CPU's pool of threads, and wait for it on a thread of the same
    pool. If every device waits like that, no thread may be left to do the work.
    """
    owners = [device.process_index for device in devices if device.platform == "cpu"]
    return len(owners) > len(set(owners)) and jax.__version_info__ < _LAPACK_STAYS_ON_ITS_THREAD


def members_per_device(
    start: Solution, members: int, devices: Sequence[Device], batch_size: int | None
) -> int:
    """The user's `batch_size` or its default, cut down to each device's share of the members."""
    own = [device for device in devices if device.process_index == jax.process_index()]
    memory = min(map(memory_of, own or jax.local_devices()))
    if batch_size is None:
        # In a batch every member pays for the slowest. Only a saving in launches wins that back.
        batch_size = 1
        if schedule(devices[0].platform).launches_are_dear:
            fitting = int(_USUAL_SHARE * memory / member_bytes(start))
            batch_size = max(1, min(fitting, _MOST_MEMBERS))
    batch_size = min(whole_number("batch_size", batch_size), math.ceil(members / len(devices)))
    if _batches_could_hang(devices):
        return 1
    if batch_size > 1 and batch_size * member_bytes(start) > memory:
        raise SizeLimitError(
            f"batch_size = {batch_size} needs about {batch_size * member_bytes(start) / 2**30:.0f} "
            f"GiB on each device, which has {memory / 2**30:.0f}. Ask for a smaller one."
        )
    return batch_size
