"""Dealing branches out to the processes of a cluster, and exchanging the results."""

import io
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._devices import Device
from ..storage.branch_lists import encode_branch_list, listed_entries
from ..storage.branches import decode_branch
from .many import Outcome
from .plan import Plan


def is_shared(devices: Sequence[Device]) -> bool:
    """Whether other processes take part. If any does, all must."""
    processes = {device.process_index for device in devices}
    if processes == {jax.process_index()}:
        return False
    if len(processes) < jax.process_count():
        raise ValueError(
            "devices must all be this process's own, or include some of every process's; got "
            f"{devices!r}."
        )
    return True


def own_numbers(count: int, devices: Sequence[Device]) -> list[int]:
    """The branches that this process grows. They are dealt to the devices in turn."""
    owners = [devices[number % len(devices)].process_index for number in range(count)]
    return [number for number, owner in enumerate(owners) if owner == jax.process_index()]


def _from_every_process(message: bytes) -> list[bytes]:
    lengths = np.ravel(multihost_utils.process_allgather(np.array(len(message))))
    padded = np.zeros(lengths.max(), np.uint8)
    padded[: len(message)] = np.frombuffer(message, np.uint8)
    rows = np.asarray(multihost_utils.process_allgather(padded))
    return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]


def exchanged(own: Mapping[int, Outcome], plans: Sequence[Plan]) -> dict[int, Outcome]:
    """The outcomes of all the processes. They travel in the form that a file has."""
    arrays = encode_branch_list({n: outcome.branch for n, outcome in own.items()}, len(plans))
    doubts = {f"doubts.{n}": np.array(outcome.doubts, str) for n, outcome in own.items()}
    buffer = io.BytesIO()
    np.savez(buffer, **arrays, **doubts)  # pyright: ignore[reportArgumentType]
    outcomes = {}
    for message in _from_every_process(buffer.getvalue()):
        with np.load(io.BytesIO(message), allow_pickle=False) as archive:
            received = dict(archive)
        for number, entries in listed_entries(received).items():
            branch = decode_branch(entries, plans[number].start.model)
            outcomes[number] = Outcome(branch, received[f"doubts.{number}"].tolist())
    return outcomes


def wait_for_others() -> None:
    multihost_utils.sync_global_devices("nfjax checkpoint")
