"""Several branches as arrays, each under a prefix with its number."""

from collections.abc import Mapping

import numpy as np

from ..curves.point import BranchData
from .archive import Arrays
from .branches import encode_branch


def encode_numbered(branches: Mapping[int, BranchData]) -> Arrays:
    """The entries of the branches, marked with the oldest format that can hold them all."""
    arrays: Arrays = {"nfjax_format": 1}
    for number, branch in branches.items():
        entries = encode_branch(branch)
        arrays["nfjax_format"] = max(arrays["nfjax_format"], entries.pop("nfjax_format", 1))
        arrays |= {f"branches.{number}.{name}": array for name, array in entries.items()}
    return arrays


def entries_of(arrays: Arrays, number: int) -> Arrays:
    """One branch as a file of its own would hold it."""
    prefix = f"branches.{number}."
    own = {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}
    return {"kind": "Branch", "nfjax_format": arrays["nfjax_format"]} | own


def encode_branch_list(branches: Mapping[int, BranchData], count: int) -> Arrays:
    """A list of `count` branches. A checkpoint lacks those that have not been started."""
    numbers = np.array(sorted(branches), int)
    return encode_numbered(branches) | {"numbers": numbers, "count": count}


def listed_entries(arrays: Arrays) -> dict[int, Arrays]:
    """The entries of each branch that a list holds, by its place in the list."""
    return {number: entries_of(arrays, number) for number in arrays["numbers"].tolist()}
