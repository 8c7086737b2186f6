"""A diagram as arrays: its branches, each under a prefix."""

import numpy as np

from ..curves.branch import Branch, unwrap_branch
from ..curves.diagram import Diagram
from .archive import Arrays
from .branch_lists import encode_numbered, entries_of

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
    arrays = encode_numbered(dict(enumerate(map(unwrap_branch, diagram.branches))))
    origins = [_NO_ORIGIN if event is None else places[event] for event in diagram.origins]
    return arrays | {
        "nfjax_format": max(_FIRST_FORMAT, arrays["nfjax_format"]),
        "origins": np.array(origins, int),
        "failures": np.array(diagram.failures, str),
    }


def branch_arrays(arrays: Arrays) -> list[Arrays]:
    """Each branch as a file of its own would hold it."""
    return [entries_of(arrays, number) for number in range(len(arrays["origins"]))]


def decode_diagram(arrays: Arrays, branches: tuple[Branch, ...]) -> Diagram:
    places = arrays["origins"].tolist()
    origins = tuple(None if number < 0 else branches[number].events[i] for number, i in places)
    return Diagram(branches=branches, origins=origins, failures=tuple(arrays["failures"].tolist()))
