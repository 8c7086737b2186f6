"""An event as arrays: those of a branch or curve that has only this event, and its point."""

import numpy as np

from ..curves.event import Event, on_host, unwrap_event
from ..curves.point import BranchData, End
from ..interface.field import AbstractField
from ..solutions.results import unwrap
from .archive import Arrays
from .branches import decode_branch, encode_branch
from .models import borrows
from .solutions import require_same_equations

# A branch must have these, and they mean nothing for one event.
_ENDS = End("event", ""), End("event", "")
_UNUSED: Arrays = {"ends": np.array(_ENDS), "origin": 0}


def encode_event(event: Event) -> Arrays:
    if np.ndim(event.parameter) or not event.converged:
        raise ValueError(f"save needs one event that has converged; got {event}.")
    setting, found = unwrap_event(event)
    found = on_host(found)
    alone = BranchData(
        points=(found.point,), events=((event.index, found),), ends=_ENDS, setting=setting, origin=0
    )
    arrays = {name: array for name, array in encode_branch(alone).items() if name not in _UNUSED}
    held = [path for path in event.parameters if path not in setting.paths]
    return arrays | {"held": np.array(held, str)}


def decode_event(arrays: Arrays, like: AbstractField | None) -> Event:
    alone = decode_branch(arrays | _UNUSED, like)
    ((index, found),) = alone.events
    event = Event(index, found, alone.setting, _held=tuple(arrays["held"].tolist()))
    if borrows(arrays):
        require_same_equations(unwrap(event.solution))
    return event
