"""The events of a branch, a curve or a diagram."""

from collections.abc import Iterable
from typing import SupportsIndex, overload

import jax
import numpy as np

from .._tables import Columns, html_table
from .event import Event


@jax.tree_util.register_pytree_node_class
class Events(tuple[Event, ...]):
    """A tuple of events that is also a table."""

    @property
    def columns(self) -> Columns:
        """The table with a row for each event, which `pandas.DataFrame` takes as it is."""
        kinds = {"kind": np.array([event.kind for event in self], str)}
        others = {
            "period": np.array([event.period for event in self], float),
            "multiplicity": np.array([event.multiplicity for event in self], int),
            "certain": np.array([event.certain for event in self], bool),
            "index": np.array([event.index for event in self], int),
        }
        parameters = {}
        for path in self[0].parameters if self else ():
            name = f"parameter {path}" if path in kinds | others else path
            parameters[name] = np.array([event.parameters[path] for event in self])
        return kinds | parameters | others

    @overload
    def __getitem__(self, index: SupportsIndex) -> Event: ...

    @overload
    def __getitem__(self, index: slice) -> "Events": ...

    def __getitem__(self, index: SupportsIndex | slice) -> "Event | Events":
        if isinstance(index, slice):
            return Events(super().__getitem__(index))
        return super().__getitem__(index)

    def _repr_html_(self) -> str:
        def cell(value: object) -> str:
            if isinstance(value, float):
                return "" if np.isnan(value) else f"{value:.7g}"
            return str(value)

        columns = self.columns
        rows = [list(map(cell, row)) for row in zip(*columns.values(), strict=True)]
        return html_table(f"{len(self)} event(s)", list(columns), rows)

    def tree_flatten(self) -> tuple[tuple[Event, ...], None]:
        return tuple(self), None

    @classmethod
    def tree_unflatten(cls, _: None, events: Iterable[Event]) -> "Events":
        return cls(events)
