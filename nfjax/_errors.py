"""The errors and warnings of nfjax, and checks on arguments."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np


class ConvergenceError(RuntimeError):
    """A computation did not reach its goal. The message gives the cause and what to try.

    Attributes:
        best: The work finished before the failure, such as a less accurate orbit or the
            simulation so far, or `None`.
    """

    def __init__(self, message: str, best: Any = None):
        super().__init__(message)
        self.best = best


class AccuracyWarning(UserWarning):
    """A result came back, but it is less accurate or less certain than was asked for."""


def require_x64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "nfjax needs JAX's 64-bit mode, which is off. Add this line before building a model:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, and lists them all."""
    known = list(known)
    near = difflib.get_close_matches(name, known, n=1, cutoff=0.5)
    near = near or [k for k in known if k.lower() == name.lower()]
    guess = f"Did you mean {near[0]!r}? " if near else ""
    return f"{guess}The choices are: {', '.join(known)}."


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """`value` as a Python int, or an error that names the argument."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} = {value} is beyond the limit of {most}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    """`value` as a Python float, or an error that names the argument."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a positive, finite number; got {value!r}.")
    return number
