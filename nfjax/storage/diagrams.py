"""A diagram as arrays: its branches, each under a prefix."""

import numpy as np

from ..curves.branch import Branch, unwrap_branch
from ..curves.diagram import Diagram
from .archive import Arrays
from .branches import encode_branch


def encode_diagram(diagram: Diagram) -> Arrays:
    places = {
        event: (number, place)
        for number, branch in enumerate(diagram.branches)
        for place, event in enumerate(branch.events)
    }
    encoded = [encode_branch(unwrap_branch(branch)) for branch in diagram.branches]
    arrays = {
        f"branches.{number}.{name}": array
        for number, branch in enumerate(encoded)
        for name, array in branch.items()
        if name != "nfjax_format"
    }
    origins = np.array([(-1, -1) if e is None else places[e] for e in diagram.origins], int)
    return arrays | {
        "nfjax_format": max([2, *(branch.get("nfjax_format", 1) for branch in encoded)]),
        "origins": origins,
        "failures": np.array(diagram.failures, str),
    }


def branch_arrays(arrays: Arrays) -> list[Arrays]:
    """Each branch as a file of its own would hold it."""
    prefixes = [f"branches.{number}." for number in range(len(arrays["origins"]))]
    return [
        {"kind": "Branch", "nfjax_format": arrays["nfjax_format"]}
        | {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}
        for prefix in prefixes
    ]


def decode_diagram(arrays: Arrays, branches: tuple[Branch, ...]) -> Diagram:
    places = arrays["origins"].tolist()
    origins = tuple(None if number < 0 else branches[number].events[i] for number, i in places)
    return Diagram(branches, origins, tuple(arrays["failures"].tolist()))
