"""Results as tables for pandas, and as datasets for xarray. Neither is a dependency."""

import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

if TYPE_CHECKING:
    import xarray

# A table by its columns, which `pandas.DataFrame` takes as it is.
Columns = dict[str, np.ndarray]


class Along(NamedTuple):
    """An array, with the names of its axes."""

    axes: tuple[str, ...]
    values: ArrayLike


class Labelled(NamedTuple):
    """Arrays on shared axes."""

    # The values along each axis, by its name.
    coordinates: Mapping[str, ArrayLike]
    variables: Mapping[str, Along]

    def columns(self) -> Columns:
        """One row for each combination of coordinates, with the last axis running fastest."""
        names = list(self.coordinates)
        shape = tuple(np.size(values) for values in self.coordinates.values())

        def column(axes: tuple[str, ...], values: ArrayLike) -> np.ndarray:
            sizes = [size if name in axes else 1 for name, size in zip(names, shape, strict=True)]
            return np.broadcast_to(np.asarray(values).reshape(sizes), shape).flatten()

        labels = {name: column((name,), values) for name, values in self.coordinates.items()}
        return labels | {name: column(*variable) for name, variable in self.variables.items()}

    def to_xarray(self) -> "xarray.Dataset":
        try:
            import xarray
        except ImportError:
            raise ImportError("to_xarray needs xarray. Run `pip install xarray`.") from None
        coordinates = {name: np.asarray(values) for name, values in self.coordinates.items()}

        def variable(axes: tuple[str, ...], values: ArrayLike) -> tuple[object, np.ndarray]:
            array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values  # pyright: ignore
            return axes, np.array(array).reshape([len(coordinates[name]) for name in axes])

        variables = {name: variable(*along) for name, along in self.variables.items()}
        return xarray.Dataset(variables, coordinates)


class WithAxes:
    """Gives a result `columns` and `to_xarray`, from its arrays and their axes."""

    def _labelled(self) -> Labelled:
        raise NotImplementedError

    @property
    def columns(self) -> Columns:
        """The table with a row for each entry, which `pandas.DataFrame` takes as it is."""
        return self._labelled().columns()

    def to_xarray(self) -> "xarray.Dataset":
        """The same values as an `xarray.Dataset` with named axes. It needs xarray."""
        return self._labelled().to_xarray()


def by_row(axis: str, columns: Columns) -> Labelled:
    """A table as arrays along one axis, which numbers its rows."""
    count = len(next(iter(columns.values())))
    variables = {name: Along((axis,), values) for name, values in columns.items()}
    return Labelled(coordinates={axis: np.arange(count)}, variables=variables)


def of_field(
    ts: ArrayLike | None,
    x: ArrayLike,
    by_population: Mapping[str, ArrayLike],
    by_point: Mapping[str, ArrayLike] | None = None,
) -> Labelled:
    """Arrays over a grid, with the axes "t" if there are times, "population", "x" and perhaps "y".

    The arrays `by_point` lack the axis of the populations.
    """
    x = np.asarray(x)
    side = round(x.shape[-1] ** (1 / x.ndim))
    space = {"x": x} if x.ndim == 1 else {"x": x[0, ::side], "y": x[1, :side]}
    time = {} if ts is None else {"t": ts}
    populations = np.shape(next(iter(by_population.values())))[-2]
    coordinates = {**time, "population": np.arange(populations), **space}
    variables = {name: Along(tuple(coordinates), values) for name, values in by_population.items()}
    for name, values in (by_point or {}).items():
        is_taken = name in coordinates or name in variables
        variables[f"variable {name}" if is_taken else name] = Along((*time, *space), values)
    return Labelled(coordinates=coordinates, variables=variables)


def html_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = row("th", header) + "".join(row("td", cells) for cells in rows)
    return f"<strong>{html.escape(title)}</strong><table>{body}</table>"


def by_direction(name: str, vectors: np.ndarray) -> dict[str, np.ndarray]:
    """A column for each entry along the last axis: `name` on a ring, and with "_x" or "_y" else."""
    names = [name] if vectors.shape[-1] == 1 else [f"{name}_x", f"{name}_y"]
    return dict(zip(names, np.moveaxis(vectors, -1, 0), strict=True))
