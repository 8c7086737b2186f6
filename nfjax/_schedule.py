"""How the work is arranged for the device that it runs on.

A schedule changes the order of the arithmetic, and so its rounding. It changes no method, no limit
and no result beyond that. `NFJAX_SCHEDULE` picks one on any device, which lets a CPU test a GPU's.
"""

import os
from typing import NamedTuple

import jax


class Schedule(NamedTuple):
    """The sizes in which work is handed to a device."""

    name: str
    # A period is cut into segments of this many steps, which are worked on side by side.
    segment_steps: int
    # The points × populations × steps of a chunk whose stages are called one by one. On a CPU they
    # must be worth a call from Python.
    staged_samples: int
    # The same within a fused kernel, where on a CPU they should fit the cache.
    fused_samples: int
    # The same on a large grid, where on a GPU they should fill it.
    large_samples: int
    # A Jacobian carries many changes in z through each step. It cuts the period only until it has
    # this many points × segments, since more of those changes would leave a cache.
    response_lanes: int
    # Whether many small operations in a row cost more than one large one that does needless work.
    launches_are_dear: bool


CPU = Schedule(
    name="cpu",
    segment_steps=32,
    staged_samples=2**15,
    fused_samples=2**14,
    large_samples=2**14,
    response_lanes=128,
    launches_are_dear=False,
)
GPU = Schedule(
    name="gpu",
    segment_steps=4,
    staged_samples=2**16,
    fused_samples=2**16,
    large_samples=2**20,
    response_lanes=2**14,
    launches_are_dear=True,
)
_BY_NAME = {CPU.name: CPU, GPU.name: GPU}


def default_platform() -> str:
    """The kind of device on which JAX puts new work, such as "cpu" or "gpu"."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


def schedule(platform: str | None = None) -> Schedule:
    """The schedule that `NFJAX_SCHEDULE` names, or else that of a platform or the default one."""
    name = os.environ.get("NFJAX_SCHEDULE")
    if not name:
        return CPU if (platform or default_platform()) == "cpu" else GPU
    if name not in _BY_NAME:
        raise ValueError(f'NFJAX_SCHEDULE must be "cpu" or "gpu", or be unset; got {name!r}.')
    return _BY_NAME[name]
