"""`save` and `load`."""

import os
from collections.abc import Callable

from .._errors import warn
from .._tracing import require_values
from ..curves.bifurcation_curve import BifurcationCurve, unwrap_curve, wrap_curve
from ..curves.branch import Branch, unwrap_branch, wrap_branch
from ..curves.curve import origin_of
from ..curves.diagram import Diagram
from ..curves.event import Event
from ..curves.point import BranchData
from ..interface.field import AbstractField
from ..interface.inputs import AbstractInput
from ..simulation.trajectory import Trajectory
from ..solutions.results import (
    AbstractSolution,
    AnySolution,
    read_solution,
    wrap,
)
from ..solutions.sweeps import Sweep
from ..spiking.trajectory import NetworkTrajectory
from ..stability.spectrum import Spectrum
from . import records
from .archive import Arrays, read, write
from .branch_lists import encode_branch_list, listed_entries
from .branches import decode_branch, encode_branch
from .diagrams import branch_arrays, decode_diagram, encode_diagram
from .equations import decode_checked_model, encode_checked_model
from .events import decode_event, encode_event
from .models import borrows, decode_model, encode_model
from .solutions import decode_solution, decoding, encode_solution, require_same_equations
from .sweeps import decode_sweep, encode_sweep

Saved = (
    AnySolution
    | Branch
    | list[Branch]
    | BifurcationCurve
    | Diagram
    | Event
    | Sweep
    | Spectrum
    | Trajectory
    | NetworkTrajectory
    | AbstractField
    | AbstractInput
)


def save(path: str | os.PathLike, thing: Saved) -> None:
    """Save a model, or a result with its model, as an `.npz` that NumPy can read.

    The file is replaced in one step, so an interrupted save leaves the old one whole.

    Args:
        path: The file's name, used exactly as given.
        thing: An `Orbit`, a `SteadyState`, a `QuasiPeriodicOrbit`, a `Branch` or a list of them, a
            `BifurcationCurve`, a `Diagram`, an `Event`, a `Sweep`, a `Spectrum`, a `Trajectory`, a
            `NetworkTrajectory`, a model, or an input such as a `Stimulus`.
    """
    require_values("save", thing, "Return the result, and save it outside.")
    kind, arrays = _encode(thing)
    write(path, kind, arrays)


def load(path: str | os.PathLike, like: AbstractField | None = None) -> Saved:
    """Open a file from `save`, or a checkpoint. No code in the file is run.

    Args:
        path: The file's name.
        like: For your own model, any instance of it. The parameters come from the file, and
            fields that are functions from this.
    """
    arrays = read(path)
    with decoding(path):
        return _DECODERS[str(arrays["kind"])](arrays, like)


def _encode(thing: Saved) -> tuple[str, Arrays]:
    """The kind of the file, and its entries."""
    match thing:
        case AbstractSolution():
            return type(thing).__name__, encode_solution(
                read_solution(thing, "save", or_torus=True)
            )
        case Branch():
            return "Branch", encode_branch(unwrap_branch(thing))
        case list() if thing and all(isinstance(one, Branch) for one in thing):
            numbered = dict(enumerate(map(unwrap_branch, thing)))
            return "Branches", encode_branch_list(numbered, len(thing))
        case BifurcationCurve():
            return "BifurcationCurve", encode_branch(unwrap_curve(thing))
        case Diagram():
            return "Diagram", encode_diagram(thing)
        case Event():
            return "Event", encode_event(thing)
        case Sweep():
            return "Sweep", encode_sweep(thing)
        case Spectrum():
            return "Spectrum", records.encode_spectrum(thing)
        case Trajectory():
            return "Trajectory", records.encode_trajectory(thing)
        case NetworkTrajectory():
            return "NetworkTrajectory", records.encode_network_trajectory(thing)
        case AbstractField():
            return "Model", encode_checked_model(thing)
        case AbstractInput():
            return "Input", encode_model(thing)
    raise TypeError(
        "save(path, thing) takes an Orbit, a SteadyState, a QuasiPeriodicOrbit, a Branch or a list "
        "of branches, a BifurcationCurve, a Diagram, an Event, a Sweep, a Spectrum, a Trajectory, "
        f"a NetworkTrajectory, a model or its input; got {type(thing).__name__}."
    )


def _checked_solution(arrays: Arrays, like: AbstractField | None) -> AnySolution:
    """Decode a solution, and check that it solves the model if `like` has supplied a value."""
    solution = decode_solution(arrays, like)
    if borrows(arrays):
        require_same_equations(solution)
    return wrap(solution)


def _checked_branch(arrays: Arrays, like: AbstractField | None) -> BranchData:
    """Decode a branch or a curve, and check its first point as `_checked_solution` does."""
    branch = decode_branch(arrays, like)
    if borrows(arrays):
        require_same_equations(origin_of(branch))
    return branch


def _checked_list(arrays: Arrays, like: AbstractField | None) -> list[Branch]:
    listed = listed_entries(arrays)
    count = int(arrays["count"])
    if len(listed) < count:
        warn(
            f"This checkpoint holds the branches of the starts {list(listed)} only, out of "
            f"{count}. So a branch's place in this list may not be that of its start. Call "
            "`continue_branches` again to add the rest."
        )
    return [wrap_branch(_checked_branch(part, like)) for part in listed.values()]


def _checked_diagram(arrays: Arrays, like: AbstractField | None) -> Diagram:
    branches = (wrap_branch(_checked_branch(part, like)) for part in branch_arrays(arrays))
    return decode_diagram(arrays, tuple(branches))


# How to read each kind of file.
_DECODERS: dict[str, Callable[[Arrays, AbstractField | None], Saved]] = {
    "Orbit": _checked_solution,
    "SteadyState": _checked_solution,
    "QuasiPeriodicOrbit": _checked_solution,
    "Branch": lambda arrays, like: wrap_branch(_checked_branch(arrays, like)),
    "BifurcationCurve": lambda arrays, like: wrap_curve(_checked_branch(arrays, like)),
    "Branches": _checked_list,
    "Diagram": _checked_diagram,
    "Event": decode_event,
    "Sweep": decode_sweep,
    "Spectrum": lambda arrays, like: records.decode_spectrum(arrays),
    "Trajectory": records.decode_trajectory,
    "NetworkTrajectory": records.decode_network_trajectory,
    "Model": decode_checked_model,
    "Input": decode_model,
}
