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

# By the identity of the array.
_axes: dict[int, Axes] = {}


def _plain(label: object) -> Hashable:
    """A label in a form that survives a CSV file, where the row 7 is the column "07"."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    text = (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()
    try:
        number = float(text)
    except ValueError:
        return text
    if text.isdecimal():
        return int(text)
    return number if np.isfinite(number) else text


def _read_axes(given: object) -> Axes:
    """A list has no labels of its own. The axes of each of its rows follow in turn."""
    if isinstance(given, list | tuple):
        rows = (row for row in given if type(row) not in (int, float))
        return (), *(axis for row in rows for axis in _read_axes(row))
    # Neither library is a dependency. If one has not been imported, nothing can be its.
    pandas = sys.modules.get("pandas")
    xarray = sys.modules.get("xarray")
    indexes: Sequence[Collection[object]] = []
    if pandas is not None and isinstance(given, pandas.Series | pandas.DataFrame):
        indexes = given.axes  # pyright: ignore[reportAttributeAccessIssue]
    elif xarray is not None and isinstance(given, xarray.DataArray):
        indexes = [given.indexes.get(name, ()) for name in given.dims]  # pyright: ignore[reportAttributeAccessIssue]
    return tuple(tuple(map(_plain, index)) if len(index) <= MAX_NODES else () for index in indexes)


def _attach(array: T, axes: Axes) -> T:
    if any(axes) and isinstance(array, jax.Array) and id(array) not in _axes:
        _axes[id(array)] = axes
        weakref.finalize(array, _axes.pop, id(array), None)
    return array


def with_labels_of(given: object, array: T) -> T:
    """`array`, which was made from `given`, with the labels of that kept beside it."""
    if isinstance(given, jax.Array):
        return _attach(array, _axes.get(id(given), ()))
    return _attach(array, _read_axes(given))


def _is_shuffle(first: Labels, second: Labels) -> bool:
    return first != second and Counter(first) == Counter(second)


def in_row_order(name: str, matrix: T) -> T:
    """A square table with its columns in the order of its rows, if they have the same labels."""
    axes = _axes.get(id(matrix), ())
    if len(axes) != 2 or not isinstance(matrix, jax.Array) or not _is_shuffle(*axes):
        return matrix
    rows, columns = axes
    places = {label: place for place, label in enumerate(columns)}
    if matrix.shape != (len(places), len(places)):
        return matrix
    warn(
        f"{name} has the same labels on its rows and columns, but in another order. Its columns "
        "have been put in the order of its rows. Reorder them yourself to be rid of this warning."
    )
    ordered = jax.device_put(np.asarray(matrix)[:, [places[label] for label in rows]])
    return cast(T, _attach(ordered, (rows, rows)))


def _labelled(node: object, path: str) -> Iterator[tuple[str, Labels]]:
    for labels in _axes.get(id(node), ()):
        yield path, labels
    for name, child in named_children(node).items():
        yield from _labelled(child, f"{path}.{name}" if path else name)


def check_node_order(model: object, nodes: int) -> None:
    """Warn if two of a network's arrays list the same nodes in different orders."""
    if not _axes:
        return
    earlier: list[tuple[str, Labels]] = []
    for path, labels in _labelled(model, ""):
        if len(labels) != nodes:
            continue
        for other, first in earlier:
            if _is_shuffle(first, labels):
                place = next(n for n in range(nodes) if first[n] != labels[n])
                warn(
                    f"{other} and {path} have the same labels, but in another order: node {place} "
                    f"is {first[place]!r} in one and {labels[place]!r} in the other. Entries are "
                    "read by position, so put them in one order, with `.loc` or `.sel`."
                )
                return
        earlier.append((path, labels))
