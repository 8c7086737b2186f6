"""A sweep as arrays."""

import numpy as np

from ..interface.field import AbstractField
from ..solutions.solution import Solution
from ..solutions.sweeps import Sweep
from .archive import Arrays, fields_of
from .models import borrows
from .solutions import decode_solution, encode_solution, require_same_equations

# The entries that differ from member to member. The file has the start's as "start.period" etc.
_MEMBERS = ("coefficients", "period", "rotation", "velocity")


def start_of(sweep: Sweep) -> Solution:
    """The solution from which the sweep has spread."""
    return fields_of(sweep)["start"]


def encode_sweep(sweep: Sweep) -> Arrays:
    """The entries of the start, followed by the grid and the numbers of every member."""
    fields = fields_of(sweep)
    start = start_of(sweep)
    arrays = {
        f"start.{name}" if name in _MEMBERS else name: array
        for name, array in encode_solution(start).items()
    }
    if start.moves:
        arrays["velocity"] = fields["velocities"]
    return arrays | {
        "paths": np.array(list(sweep.parameters), str),
        **{f"values.{axis}": values for axis, values in enumerate(sweep.parameters.values())},
        "converged": sweep.converged,
        "complete": sweep.complete,
        "coefficients": fields["coefficients"],
        "period": fields["periods"] if start.periodic else np.full(sweep.shape, np.nan),
        "rotation": fields["rotations"],
    }


def decode_sweep(arrays: Arrays, like: AbstractField | None) -> Sweep:
    """Rebuild a sweep, and check its start if `like` has supplied a value."""
    start_arrays = {
        name.removeprefix("start."): array for name, array in arrays.items() if name not in _MEMBERS
    }
    start = decode_solution(start_arrays, like)
    if borrows(arrays):
        require_same_equations(start)
    paths = arrays["paths"].tolist()
    parameters = {path: arrays[f"values.{axis}"] for axis, path in enumerate(paths)}
    shape = tuple(map(len, parameters.values()))
    converged = arrays["converged"].reshape(shape)
    # A steady state has a nominal period of 1.
    periods = arrays["period"] if start.periodic else np.where(converged, 1.0, np.nan)
    return Sweep(
        parameters=parameters,
        converged=converged,
        complete=bool(arrays["complete"]),
        _start=start,
        _coefficients=arrays["coefficients"].reshape(shape + start.series.shape),
        _periods=periods.reshape(shape),
        _rotations=arrays["rotation"].reshape(shape),
        _velocities=arrays["velocity"].reshape(*shape, -1) if start.moves else None,
    )
