"""A diagram as arrays: its branches, each under a prefix."""

import numpy as np

from ..curves.branch import Branch, unwrap_branch
from ..curves.diagram import Diagram
from .archive import Arrays
from .branches import encode_branch

# The first format that had diagrams.
_FIRST_FORMAT = 2
# The origin of a branch that has none.
_NO_ORIGIN = (-1, -1)


def encode_diagram(diagram: Diagram) -> Arrays:
    # An origin is saved as the number of a branch, and its place among that branch's events.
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
    origins = [_NO_ORIGIN if event is None else places[event] for event in diagram.origins]
    formats = [branch.get("nfjax_format", 1) for branch in encoded]
    return arrays | {
        "nfjax_format": max(_FIRST_FORMAT, *formats),
        "origins": np.array(origins, int),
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
    return Diagram(branches=branches, origins=origins, failures=tuple(arrays["failures"].tolist()))
