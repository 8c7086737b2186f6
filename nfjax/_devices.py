"""The devices that share a batch: checking a user's list, their memory, and placing arrays."""

import os
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

# `jax.Device` comes from a compiled extension, so type checkers do not take it as a type.
Device = Any
T = TypeVar("T")

# The name of the axis that runs over the members of a batch.
MEMBERS = "members"
# The bytes that a device is taken to have if nothing says.
_USUAL_MEMORY = 2**34


def read_devices(devices: Sequence[Device] | None) -> Sequence[Device]:
    """A user's list of devices. By default it is all of them, on every host."""
    chosen = jax.devices() if devices is None else devices
    is_list = isinstance(chosen, Sequence) and all(isinstance(d, jax.Device) for d in chosen)
    if not is_list or not chosen:
        raise TypeError(f"devices must be a list such as jax.devices()[:2]; got {devices!r}.")
    return chosen


def memory_of(device: Device) -> int:
    """The bytes that JAX may use on one of this process's devices."""
    stats = device.memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"]
    try:
        whole = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        whole = _USUAL_MEMORY
    # The devices into which a CPU is split share its memory.
    return whole // len(jax.local_devices(backend=device.platform))


def mesh_of(devices: Sequence[Device]) -> Mesh:
    return Mesh(np.array(devices), (MEMBERS,))


def place(tree: T, mesh: Mesh, *axes: str) -> T:
    """Split the arrays of `tree` over these axes of the mesh. With none, copy them to all."""
    sharding = NamedSharding(mesh, PartitionSpec(*axes))

    def place_array(leaf: Array | np.ndarray) -> Array:
        # Each process holds the whole array, and hands its own devices their parts.
        whole = np.asarray(leaf)
        return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

    return jax.tree.map(lambda leaf: place_array(leaf) if eqx.is_array(leaf) else leaf, tree)
