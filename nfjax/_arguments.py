"""Reading the numbers and arrays that users pass. Every array goes through `read_array`."""

import datetime
import math
import numbers
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float, Shaped

from ._errors import SizeLimitError
from ._tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd

# The most entries that a sparse matrix or a range is expanded to.
MAX_EXPANDED = 2**27
# The most nodes of a network.
MAX_NODES = 2**13

Table = TypeVar("Table", bound=np.ndarray | Array)


class HasArray(Protocol):
    def __array__(self) -> np.ndarray: ...


class HasDense(Protocol):
    def toarray(self) -> np.ndarray: ...


# What users may give for an array: NumPy's and JAX's, pandas', sparse ones, and nested lists.
UserArray = ArrayLike | HasArray | HasDense | Sequence[object]

_DURATIONS, _DATES = (np.timedelta64, datetime.timedelta), (np.datetime64, datetime.date)


class Misread(ValueError):
    """The input has numbers in it, but taking them as they are would give a wrong answer."""


def is_array_like(value: object) -> bool:
    """Whether `value` is meant as numbers, be they readable or not."""
    plain = isinstance(value, (numbers.Number, range, *_DURATIONS, *_DATES))
    return plain or hasattr(type(value), "__array__") or scipy.sparse.issparse(value)


def read_array(
    name: str, value: object, *, gaps: bool = False
) -> Shaped[np.ndarray | Array, "..."]:
    """`value` as an array of booleans, integers, reals or complex numbers.

    JAX arrays and tracers stay JAX's. Masked and missing entries become NaN if `gaps` allows them.
    """
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    array, missing = _unwrap(name, value)
    if array.dtype.kind in "mM":
        raise _clock_error(name, array.dtype.kind == "M")
    if array.dtype.kind == "O":
        missing = missing | (gaps & np.vectorize(lambda x: x is None, otypes=[bool])(array))
        array = _from_objects(name, array, missing)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be numbers; got {value!r:.80}.")
    if not missing.any():
        return array
    if not gaps:
        raise Misread(
            f"{name} has {missing.sum()} masked or missing entries, and needs a number for each. "
            "Fill them first, with `.filled(value)` in NumPy or `.fillna(value)` in pandas."
        )
    return np.where(missing, np.nan, array)


def _unwrap(name: str, value: object) -> tuple[np.ndarray, np.ndarray]:
    """A plain array, and which of its entries are masked or missing."""
    # pandas is no dependency. If it has not been imported, nothing can be its.
    pandas = sys.modules.get("pandas")
    if pandas is not None and any(c.__module__.startswith("pandas") for c in type(value).__mro__):
        if isinstance(value, pandas.DataFrame):
            _check_labels(name, cast("pd.DataFrame", value))
        array = np.asarray(value)
        return array, np.broadcast_to(np.asarray(pandas.isna(value), bool), array.shape)
    if isinstance(value, range) or scipy.sparse.issparse(value):
        size = len(value) if isinstance(value, range) else math.prod(np.shape(value))  # pyright: ignore
        if size > MAX_EXPANDED:
            raise Misread(f"{name} has {size:.3g} entries, beyond the limit of {MAX_EXPANDED:.3g}.")
        value = np.asarray(value) if isinstance(value, range) else value.toarray()  # pyright: ignore
    elif isinstance(value, list | tuple) and not all(type(x) in (int, float) for x in value):
        # One item at a time, because NumPy drops the masks of what it stacks.
        arrays, masks = zip(*(_unwrap(name, item) for item in value), strict=True)
        if kinds := {array.dtype.kind for array in arrays} & {"m", "M"}:
            raise _clock_error(name, "M" in kinds)
        if len({array.shape for array in arrays}) > 1:
            raise TypeError(f"{name} must be numbers in rows of equal length; got {value!r:.80}.")
        return np.stack(arrays), np.stack(masks)
    array = np.asarray(value)
    return array, np.broadcast_to(np.ma.getmask(value), array.shape)  # pyright: ignore


def _check_labels(name: str, frame: "pd.DataFrame") -> None:
    rows, columns = list(frame.index), list(frame.columns)
    if rows != columns and len(rows) == len(columns) and set(rows) == set(columns):
        raise Misread(
            f"{name} has the same labels on its rows and columns, but in another order. Entries "
            "are read by position, so pass `frame.loc[:, frame.index]`."
        )


def _from_objects(name: str, array: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Nullable and mixed columns hold Python objects. Numbers among them become an array."""
    present = array[~missing]
    if times := [item for item in present if isinstance(item, (*_DURATIONS, *_DATES))]:
        raise _clock_error(name, isinstance(times[0], _DATES))
    if not all(isinstance(item, numbers.Number | np.bool_) for item in present):
        return array
    imaginary = any(isinstance(item, complex | np.complexfloating) for item in present)
    return np.where(missing, 0, array).astype(complex if imaginary else float)


def _clock_error(name: str, dates: bool) -> Misread:
    kind, elapsed = ("datetimes", "(t - t.min())") if dates else ("timedeltas", "t")
    return Misread(
        f"{name} holds {kind}, and a model's time has no unit. Convert them to the model's unit, "
        f'here milliseconds: {elapsed} / np.timedelta64(1, "ms")'
    )


def real_array(name: str, value: object, *, gaps: bool = False) -> Float[np.ndarray | Array, "..."]:
    array = read_array(name, value, gaps=gaps)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real.")
    return array.astype(float)


def as_vector(array: Table) -> Table:
    """A table of one column or one row as a vector. Frames and sparse matrices have two axes."""
    return cast(Table, array.ravel()) if array.ndim == 2 and 1 in array.shape else array


def real_number(name: str, value: object) -> float:
    """`value` as a Python float, which is NaN if it is not one real number."""
    try:
        return float(value if isinstance(value, str | float) else real_array(name, value).item())
    except Misread:
        raise
    except (TypeError, ValueError):
        return math.nan


def positive_number(name: str, value: object) -> float:
    """`value` as a Python float, or an error that names the argument."""
    if not 0 < (number := real_number(name, value)) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number; got {value!r}.")
    return number


def whole_number(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """`value` as a Python int, or an error that names the argument."""
    if type(value) is not int and is_array_like(value):
        array = read_array(name, value)
        value = array.item() if array.ndim == 0 else value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is not int or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    if most is not None and value > most:
        raise SizeLimitError(f"{name} = {value} is beyond the limit of {most}.")
    return value
