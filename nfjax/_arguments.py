"""Reading the numbers and arrays that users pass. Every array goes through `read_array`."""

import datetime
import math
import numbers
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Shaped

from ._errors import SizeLimitError
from ._tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd

# The most entries that a sparse matrix or a range is expanded to. They take 1 GiB as floats.
MAX_EXPANDED = 2**27
# The most nodes of a network. Its matrix of weights is dense, and then takes 512 MiB.
MAX_NODES = 2**13

Table = TypeVar("Table", bound=np.ndarray | Array)


class HasArray(Protocol):
    """Anything that NumPy can convert, such as the arrays of pandas and xarray."""

    def __array__(self) -> np.ndarray: ...


class HasDense(Protocol):
    """A sparse matrix of SciPy's."""

    def toarray(self) -> np.ndarray: ...


# What users may give for an array: NumPy's and JAX's, pandas', sparse ones, and nested lists.
UserArray = ArrayLike | HasArray | HasDense | Sequence[object]

_DURATIONS = (np.timedelta64, datetime.timedelta)
_DATES = (np.datetime64, datetime.date)


class Misread(ValueError):
    """The input has numbers in it, but taking them as they are would give a wrong answer."""


class _Unwrapped(NamedTuple):
    """A user's input as a plain NumPy array, of any dtype."""

    array: np.ndarray
    # True at each entry that was masked or missing.
    missing: np.ndarray


def is_array_like(value: object) -> bool:
    """Whether `value` is meant as a number or an array, even if `read_array` would refuse it."""
    if isinstance(value, (numbers.Number, range, *_DURATIONS, *_DATES)):
        return True
    return hasattr(type(value), "__array__") or scipy.sparse.issparse(value)


def read_array(
    name: str, value: object, *, gaps: bool = False
) -> Shaped[np.ndarray | Array, "..."]:
    """Convert a user's input to an array of booleans, integers, reals or complex numbers.

    Args:
        name: What to call the input in an error.
        value: The input. JAX's arrays and tracers stay JAX's, and the rest become NumPy's.
        gaps: Whether masked and missing entries become NaN. Otherwise they are an error.
    """
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    array, missing = _unwrap(name, value)
    _refuse_clock_times(name, {array.dtype.kind})
    if array.dtype.kind == "O":
        if gaps:
            is_none = np.vectorize(lambda item: item is None, otypes=[bool])
            missing = missing | is_none(array)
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


def _unwrap(name: str, value: object) -> _Unwrapped:
    """Take the entries out of whatever holds them, and note which are masked or missing."""
    # pandas is no dependency. If it has not been imported, no input can come from it.
    pandas = sys.modules.get("pandas")
    if pandas is not None and _comes_from_pandas(value):
        if isinstance(value, pandas.DataFrame):
            _check_labels(name, cast("pd.DataFrame", value))
        array = np.asarray(value)
        missing = np.asarray(pandas.isna(value), bool)
        return _Unwrapped(array=array, missing=np.broadcast_to(missing, array.shape))
    if isinstance(value, range):
        _check_expanded_size(name, len(value))
    elif scipy.sparse.issparse(value):
        _check_expanded_size(name, math.prod(np.shape(cast(np.ndarray, value))))
        value = cast(HasDense, value).toarray()
    elif isinstance(value, list | tuple) and not all(type(x) in (int, float) for x in value):
        return _unwrap_rows(name, value)
    array = np.asarray(value)
    missing = np.ma.getmask(cast(np.ndarray, value))
    return _Unwrapped(array=array, missing=np.broadcast_to(missing, array.shape))


def _unwrap_rows(name: str, rows: Sequence[object]) -> _Unwrapped:
    """Unwrap a list one item at a time, because NumPy drops the masks of what it stacks."""
    unwrapped = [_unwrap(name, row) for row in rows]
    arrays = [row.array for row in unwrapped]
    _refuse_clock_times(name, {array.dtype.kind for array in arrays})
    if len({array.shape for array in arrays}) > 1:
        raise TypeError(f"{name} must be numbers in rows of equal length; got {rows!r:.80}.")
    return _Unwrapped(array=np.stack(arrays), missing=np.stack([row.missing for row in unwrapped]))


def _comes_from_pandas(value: object) -> bool:
    return any(base.__module__.startswith("pandas") for base in type(value).__mro__)


def _check_expanded_size(name: str, size: int) -> None:
    if size > MAX_EXPANDED:
        raise Misread(f"{name} has {size:.3g} entries, beyond the limit of {MAX_EXPANDED:.3g}.")


def _check_labels(name: str, frame: "pd.DataFrame") -> None:
    """Refuse a square table whose columns are its rows in another order."""
    rows = list(frame.index)
    columns = list(frame.columns)
    if rows != columns and len(rows) == len(columns) and set(rows) == set(columns):
        raise Misread(
            f"{name} has the same labels on its rows and columns, but in another order. Entries "
            "are read by position, so pass `frame.loc[:, frame.index]`."
        )


def _from_objects(name: str, array: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Convert an array of Python objects, as from a nullable or mixed column, to numbers.

    Missing entries become zero. If any other entry is not a number, the array comes back as it is.
    """
    present = array[~missing]
    for item in present:
        if isinstance(item, (*_DURATIONS, *_DATES)):
            raise _clock_error(name, dates=isinstance(item, _DATES))
    if not all(isinstance(item, numbers.Number | np.bool_) for item in present):
        return array
    has_complex = any(isinstance(item, complex | np.complexfloating) for item in present)
    return np.where(missing, 0, array).astype(complex if has_complex else float)


def _refuse_clock_times(name: str, dtype_kinds: set[str]) -> None:
    """Raise if one of NumPy's kinds is that of datetimes, "M", or of timedeltas, "m"."""
    if dtype_kinds & {"M", "m"}:
        raise _clock_error(name, dates="M" in dtype_kinds)


def _clock_error(name: str, *, dates: bool) -> Misread:
    kind = "datetimes" if dates else "timedeltas"
    elapsed = "(t - t.min())" if dates else "t"
    return Misread(
        f"{name} holds {kind}, and a model's time has no unit. Convert them to the model's unit, "
        f'here milliseconds: {elapsed} / np.timedelta64(1, "ms")'
    )


def real_array(name: str, value: object, *, gaps: bool = False) -> Float[np.ndarray | Array, "..."]:
    """Convert a user's input to an array of floats, as `read_array` does. Complex is an error."""
    array = read_array(name, value, gaps=gaps)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real.")
    return array.astype(float)


def as_vector(array: Table) -> Table:
    """Flatten a table of one column or one row, and leave any other array as it is.

    A DataFrame or a sparse matrix has two axes even when it stands for a vector.
    """
    if array.ndim == 2 and 1 in array.shape:
        return cast(Table, array.ravel())
    return array


def real_number(name: str, value: object) -> float:
    """Convert `value` to a Python float, or to NaN if it is not one real number.

    The caller's check of the range then fails, with a message that says what it needs.
    """
    try:
        if isinstance(value, str | float):
            return float(value)
        return float(real_array(name, value).item())
    except Misread:
        raise
    except (TypeError, ValueError):
        return math.nan


def positive_number(name: str, value: object) -> float:
    """Convert `value` to a positive, finite float, or raise an error that names the argument."""
    number = real_number(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a positive, finite number; got {value!r}.")
    return number


def whole_number(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Convert `value` to a Python int. A float such as 3.0 is accepted, and a bool is not.

    Raises:
        ValueError: If it is not a whole number, or is below `least`.
        SizeLimitError: If it is above `most`.
    """
    if type(value) is not int and is_array_like(value):
        array = read_array(name, value)
        if array.ndim == 0:
            value = array.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is not int or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    if most is not None and value > most:
        raise SizeLimitError(f"{name} = {value} is beyond the limit of {most}.")
    return value


def read_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A user's random key, of either of JAX's two kinds, as a key of the newer kind."""
    try:
        is_one = jax.random.key_data(key).ndim == 1
    except (TypeError, ValueError):
        is_one = False
    if not is_one:
        raise TypeError(f"key must be None or one key, such as jax.random.key(0); got {key!r}.")
    is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    return key if is_typed else jax.random.wrap_key_data(key)
