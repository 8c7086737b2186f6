"""The errors and warnings of nfjax, and the check that JAX works in 64 bits."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

WORKER_ADVICE = (
    "For worker processes, as joblib's, set JAX_ENABLE_X64=1 in the environment before they start."
)
# How alike, from 0 to 1, a known name must be to be offered for a wrong one. This is a little more
# generous than difflib's 0.6: a poor offer costs little, since all the names are listed anyway.
_SIMILAR = 0.5


class ConvergenceError(RuntimeError):
    """A computation did not reach its goal. The message gives the cause and what to try.

    Attributes:
        best: The work finished before the failure, such as a less accurate orbit or the
            simulation so far, or `None`.
    """

    def __init__(self, message: str, best: Any = None):
        super().__init__(message)
        self.best = best


class SizeLimitError(ValueError):
    """A job is beyond a size limit, and was refused before anything was allocated.

    Drivers catch this to keep their finished work. Any other `ValueError` is bad input or a bug.
    """


class UnstableError(ValueError):
    """A computation needs a stable state, and got one that is not. `fit` steps back from it."""


class AccuracyWarning(UserWarning):
    """A result came back, but it is less accurate or less certain than was asked for."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep inside a constructor or a solver this is."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_back is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("nfjax", "equinox", "jax"):
            break
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def has_x64() -> bool:
    """Whether JAX's 64-bit mode is on."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def require_x64(*trees: object) -> None:
    """Refuse to work in 32 bits, or on `trees` whose numbers have been cut to them."""
    if not has_x64():
        raise RuntimeError(
            "nfjax needs JAX's 64-bit mode, which is off. Add this line before building a model:\n"
            f'    jax.config.update("jax_enable_x64", True)\n{WORKER_ADVICE}'
        )
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    if any(array.dtype in (np.float32, np.complex64) for array in arrays):
        raise RuntimeError(
            "This model or result has been cut to 32 bits, as happens when it is unpickled where "
            f"JAX's 64-bit mode is off. Its digits are lost: use the original. {WORKER_ADVICE}"
        )


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of an error about an unknown name: the nearest known name, and a list of them all."""
    known = list(known)
    nearest = difflib.get_close_matches(name, known, n=1, cutoff=_SIMILAR)
    if not nearest:
        nearest = [choice for choice in known if choice.lower() == name.lower()]
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}The choices are: {', '.join(known)}."
