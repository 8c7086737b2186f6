"""The labels of pandas' and xarray's arrays, kept long enough to notice a shuffle.

Entries are read by position, so arrays that list the same nodes in different orders make another
model than their user meant. Labels cannot be part of a model: as structure they would make it
compile anew. So they are kept beside the array that was read, for as long as it lives.
"""

import sys
import weakref
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import TypeVar, cast

import jax
import numpy as np

from .._arguments import MAX_NODES
from .._errors import warn
from .trees import named_children

T = TypeVar("T")
Labels = tuple[Hashable, ...]
# The labels along each axis of an array, which are empty if it has none.
Axes = tuple[Labels, ...]

# The labels of each living array that has some, by the array's identity.
_axes: dict[int, Axes] = {}


def _normalised(label: object) -> Hashable:
    """A label in a form that survives a CSV file, where the row 7 is the column "07"."""
    if isinstance(label, tuple):
        return tuple(map(_normalised, label))
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    text = text.strip()
    try:
        number = float(text)
    except ValueError:
        return text
    if text.isdecimal():
        # A float would round a long identifier.
        return int(text)
    return number if np.isfinite(number) else text


def _read_axes(source: object) -> Axes:
    """Read the labels along each axis of a user's input.

    A list has no labels along its own axis. After that empty entry come the axes of each row.
    """
    if isinstance(source, list | tuple):
        rows = (row for row in source if type(row) not in (int, float))
        row_axes = [axis for row in rows for axis in _read_axes(row)]
        return ((), *row_axes)
    # Neither library is a dependency. If one has not been imported, no input can come from it.
    pandas = sys.modules.get("pandas")
    xarray = sys.modules.get("xarray")
    indexes: Sequence[Collection[object]] = []
    if pandas is not None and isinstance(source, pandas.Series | pandas.DataFrame):
        indexes = source.axes  # pyright: ignore[reportAttributeAccessIssue]
    elif xarray is not None and isinstance(source, xarray.DataArray):
        indexes = [source.indexes.get(name, ()) for name in source.dims]  # pyright: ignore[reportAttributeAccessIssue]
    return tuple(map(_node_labels, indexes))


def _node_labels(index: Collection[object]) -> Labels:
    """The labels in one index, or none if it is too long to be a list of nodes."""
    return tuple(map(_normalised, index)) if len(index) <= MAX_NODES else ()


def _attach(array: T, axes: Axes) -> T:
    """Keep `axes` as the labels of `array` until it is freed, and return the array."""
    if any(axes) and isinstance(array, jax.Array) and id(array) not in _axes:
        _axes[id(array)] = axes
        weakref.finalize(array, _axes.pop, id(array), None)
    return array


def with_labels_of(source: object, array: T) -> T:
    """Give `array` the labels of `source`, the input that it was made from, and return it."""
    if isinstance(source, jax.Array):
        return _attach(array, _axes.get(id(source), ()))
    return _attach(array, _read_axes(source))


def _is_shuffle(first: Labels, second: Labels) -> bool:
    """Whether these are the same labels in different orders."""
    return first != second and Counter(first) == Counter(second)


def in_row_order(name: str, matrix: T) -> T:
    """Reorder a table's columns, with a warning, if their labels are a shuffle of its rows'.

    Anything else comes back as it is.
    """
    axes = _axes.get(id(matrix), ())
    if len(axes) != 2 or not isinstance(matrix, jax.Array):
        return matrix
    rows, columns = axes
    if not _is_shuffle(rows, columns):
        return matrix
    column_of = {label: place for place, label in enumerate(columns)}
    # If a label comes twice, there is no telling which column goes with which row.
    if matrix.shape != (len(column_of), len(column_of)):
        return matrix
    warn(
        f"{name} has the same labels on its rows and columns, but in another order. Its columns "
        "have been put in the order of its rows. Reorder them yourself to be rid of this warning."
    )
    order = [column_of[label] for label in rows]
    ordered = jax.device_put(np.asarray(matrix)[:, order])
    return cast(T, _attach(ordered, (rows, rows)))


def _labelled_axes(node: object, path: str) -> Iterator[tuple[str, Labels]]:
    """The labels along each axis of each array in `node`, with the path of the array."""
    for labels in _axes.get(id(node), ()):
        yield path, labels
    for name, child in named_children(node).items():
        yield from _labelled_axes(child, f"{path}.{name}" if path else name)


def check_node_order(model: object, nodes: int) -> None:
    """Warn if two of a network's arrays list the same nodes in different orders."""
    if not _axes:
        return
    seen: list[tuple[str, Labels]] = []
    for path, labels in _labelled_axes(model, ""):
        if len(labels) != nodes:
            continue
        for other_path, other in seen:
            if _is_shuffle(other, labels):
                place = next(n for n in range(nodes) if other[n] != labels[n])
                warn(
                    f"{other_path} and {path} have the same labels, but in another order: node "
                    f"{place} is {other[place]!r} in one and {labels[place]!r} in the other. "
                    "Entries are read by position, so put them in one order, with `.loc` or `.sel`."
                )
                return
        seen.append((path, labels))
