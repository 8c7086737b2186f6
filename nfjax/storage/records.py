"""Spectra and trajectories as arrays."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .._errors import require_x64
from ..interface.field import AbstractField
from ..interface.layout import layout
from ..simulation.history import History
from ..simulation.memory import FieldState
from ..simulation.trajectory import Trajectory, require_one
from ..spiking.trajectory import NetworkTrajectory
from ..stability.spectrum import Spectrum
from .archive import Arrays, fields_of
from .equations import decode_checked_model, encode_checked_model


def encode_spectrum(spectrum: Spectrum) -> Arrays:
    return {name: value for name, value in fields_of(spectrum).items() if value is not None}


def decode_spectrum(arrays: Arrays) -> Spectrum:
    """Rebuild a spectrum. A field that has no entry was `None`."""
    # A steady state's spectrum has no period, and that field has no default.
    fields: Arrays = {"period": None}
    for field in dataclasses.fields(Spectrum):
        value = arrays.get(field.name.lstrip("_"))
        if value is not None:
            fields[field.name] = value if value.ndim else value.item()
    return Spectrum(**fields)


def encode_trajectory(trajectory: Trajectory) -> Arrays:
    """The entries of a trajectory, with the final state from which it can carry on."""
    require_x64(trajectory)
    require_one(trajectory, "save")
    fields = fields_of(trajectory)
    final: FieldState = fields["final"]
    history = {} if final.history is None else final.history._asdict()
    return {
        **encode_checked_model(trajectory.model),
        "ts": trajectory.ts,
        "z": trajectory.z,
        "points": trajectory.points,
        "drive": fields["drive_modes"],
        "final.t": final.t,
        "final.z": final.z,
        "final.filters": final.filters,
        **{f"history.{name}": value for name, value in history.items()},
    }


def decode_trajectory(arrays: Arrays, like: AbstractField | None) -> Trajectory:
    """Rebuild a trajectory. Each `reshape` raises if an entry does not fit the model."""
    model = decode_checked_model(arrays, like)
    points = int(arrays["points"])
    sizes = layout(model, points)
    times = len(arrays["ts"])
    state_shape = (model.n_populations, points**model.domain.dim)
    history = None
    if "history.starts" in arrays:
        history = History(**{name: arrays[f"history.{name}"] for name in History._fields})
    final = FieldState(
        t=float(arrays["final.t"]),
        z=arrays["final.z"].reshape(state_shape),
        filters=arrays["final.filters"],
        history=history,
    )
    return Trajectory(
        model=model,
        ts=jnp.asarray(arrays["ts"]),
        z=jnp.asarray(arrays["z"].reshape(times, *state_shape)),
        points=points,
        _drive_modes=jnp.asarray(arrays["drive"].reshape(times, sizes.drives, sizes.size)),
        _final=final,
    )


def encode_network_trajectory(trajectory: NetworkTrajectory) -> Arrays:
    fields = fields_of(trajectory)
    arrays = {name: fields[name] for name in ("ts", "phases", "offsets", "step", "points", "slow")}
    if fields["spikes"] is not None:
        arrays["spikes.times"], arrays["spikes.neurons"] = fields["spikes"]
    return encode_checked_model(trajectory.model) | arrays


def decode_network_trajectory(arrays: Arrays, like: AbstractField | None) -> NetworkTrajectory:
    """Rebuild a network's trajectory. Each `reshape` raises if two entries do not fit."""
    spikes = None
    if "spikes.times" in arrays:
        times = arrays["spikes.times"]
        spikes = times, arrays["spikes.neurons"].reshape(np.shape(times))
    return NetworkTrajectory(
        model=decode_checked_model(arrays, like),
        ts=arrays["ts"],
        phases=arrays["phases"].reshape(len(arrays["ts"]), *arrays["offsets"].shape),
        offsets=arrays["offsets"],
        step=float(arrays["step"]),
        points=int(arrays["points"]),
        _spikes=spikes,
        _slow=arrays["slow"],
    )
