"""`save` and `load`."""

import os
from typing import Any

from .continuation.branch import Branch
from .continuation.saving import decode_branch, encode_branch
from .models.field import AbstractField
from .solutions.solution import AbstractSolution, require_solution
from .storage.archive import read, write
from .storage.solutions import decode_solution, decoding, encode_solution


def save(path: str | os.PathLike, thing: Any) -> None:
    """Save an orbit, a steady state or a branch, with its model, as an `.npz` that NumPy can read.

    The file is replaced in one step, so an interrupted save leaves the old one whole.

    Args:
        path: The file's name, used exactly as given.
        thing: An `Orbit`, a `SteadyState` or a `Branch`.
    """
    if isinstance(thing, Branch):
        return write(path, "Branch", encode_branch(thing))
    if not isinstance(thing, AbstractSolution):
        raise TypeError(
            "save(path, thing) takes an Orbit, a SteadyState or a Branch; "
            f"got {type(thing).__name__}."
        )
    require_solution(thing, "save")
    write(path, type(thing).__name__, encode_solution(thing))


def load(path: str | os.PathLike, like: AbstractField | None = None) -> Any:
    """Open a file from `save`, or a checkpoint. No code in the file is run.

    Args:
        path: The file's name.
        like: For your own model, any instance of it. The parameters come from the file.
    """
    arrays = read(path)
    with decoding(path):
        decode = {"Branch": decode_branch, "Orbit": decode_solution, "SteadyState": decode_solution}
        return decode[str(arrays["kind"])](arrays, like)
