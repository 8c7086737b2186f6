"""The parameters being fitted, as one vector of well-scaled unknowns."""

from collections.abc import Mapping
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arguments import Misread, real_array
from .._errors import SizeLimitError, suggestion
from ..interface.field import AbstractField
from ..interface.scales import typical_size
from ..parameters.ranges import range_of

MAX_UNKNOWNS = 4096

Numbers = TypeVar("Numbers", np.ndarray, Array)
Scaled = Float[np.ndarray, " unknowns"]


class FitParameters:
    """Zero is the start. A positive parameter moves by its logarithm, so it stays positive."""

    def __init__(self, model: AbstractField, paths: object, bounds: object):
        self.model, self.starts = model, _read_paths(model, paths)
        bounds = _read_bounds(self.starts, bounds)
        columns = []
        for path, start in self.starts.items():
            floor, positive, ceiling = range_of(model, path)
            low, high = bounds.get(path, (-np.inf, np.inf))
            scale = typical_size(model, path) + np.abs(start).max()
            entries = (start, np.maximum(low, floor), np.minimum(high, ceiling), scale, positive)
            columns.append([np.broadcast_to(entry, start.shape).ravel() for entry in entries])
        self.start, self.low, self.high, self.scale, self.positive = (
            np.concatenate(column) for column in zip(*columns, strict=True)
        )
        self.lower, self.upper = self._of(self.low), self._of(self.high)

    @property
    def size(self) -> int:
        return len(self.start)

    def _of(self, values: Scaled) -> Scaled:
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithm = np.log(values / self.start)
        return np.where(self.positive, logarithm, (values - self.start) / self.scale)

    def values(self, u: Scaled) -> Scaled:
        growth = np.exp(np.where(self.positive, u, 0))
        values = np.where(self.positive, self.start * growth, self.start + self.scale * u)
        # Rounding must not leave a parameter just outside its bound, or just inside.
        return np.where(u <= self.lower, self.low, np.where(u >= self.upper, self.high, values))

    def slopes(self, u: Scaled) -> Scaled:
        """The derivative of each value in its unknown."""
        return np.where(self.positive, self.values(u), self.scale)

    def held(self, u: Scaled, gradient: Scaled) -> Bool[np.ndarray, " unknowns"]:
        """Which unknowns the loss pushes against a bound."""
        return (u <= self.lower) & (gradient > 0) | (u >= self.upper) & (gradient < 0)

    def by_path(self, flat: Numbers) -> dict[str, Numbers]:
        ends = np.cumsum([start.size for start in self.starts.values()])
        return {
            path: flat[end - start.size : end].reshape(start.shape)[()]
            for (path, start), end in zip(self.starts.items(), ends, strict=True)
        }

    def model_at(self, values: Float[Array | np.ndarray, " unknowns"]) -> AbstractField:
        return self.model.replace(self.by_path(cast(Array, values)))

    def names(self, chosen: Bool[np.ndarray, " unknowns"]) -> str:
        """The paths of the chosen unknowns."""
        return ", ".join(
            path if np.all(flags) else f"{np.sum(flags)} entries of {path}"
            for path, flags in self.by_path(chosen).items()
            if np.any(flags)
        )


def _read_paths(model: AbstractField, paths: object) -> dict[str, np.ndarray]:
    paths = [paths] if isinstance(paths, str) else paths
    if not isinstance(paths, list | tuple) or not paths:
        raise TypeError(
            f"parameters must be a list of paths, such as ['eta0', 'kernel.A']; got {paths!r:.80}. "
            "The fit starts from the values in the orbit's model."
        )
    starts = {}
    for path in paths:
        value = model.get(path)
        if not isinstance(value, jax.Array) or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError(
                f"{path!r} is not a real number or an array, so it cannot be fitted; it is "
                f"{type(value).__name__}. Name a parameter inside it, if it has any."
            )
        for other in starts:
            if f"{path}.".startswith(f"{other}.") or other.startswith(f"{path}."):
                raise ValueError(f"{other!r} and {path!r} name the same parameter twice.")
        starts[path] = np.asarray(value)
    if (size := sum(start.size for start in starts.values())) > MAX_UNKNOWNS:
        raise SizeLimitError(
            f"{size} numbers to fit are beyond the limit of {MAX_UNKNOWNS}. Give a profile as a "
            "few samples, not as a function, or pass `jax.grad` of the loss to your own optimiser."
        )
    return starts


def _read_bounds(
    starts: dict[str, np.ndarray], bounds: object
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    if bounds is not None and not isinstance(bounds, Mapping):
        raise TypeError(f"bounds must be like {{'eta0': (-1.0, None)}}; got {bounds!r:.80}.")
    read = {}
    for path, pair in (bounds or {}).items():
        if path not in starts:
            raise ValueError(f"{path!r} has bounds but is not fitted. {suggestion(path, starts)}")
        start = starts[path]
        try:
            low, high = (
                np.broadcast_to(
                    real_array("bounds", default if bound is None else bound), start.shape
                )
                for bound, default in zip(pair, (-np.inf, np.inf), strict=True)
            )
        except Misread:
            raise
        except (TypeError, ValueError):
            raise ValueError(
                f"The bounds of {path!r} must be a pair (low, high), each None, a number or an "
                f"array of shape {start.shape}; got {pair!r:.80}."
            ) from None
        if not np.all((low <= start) & (start <= high)):
            raise ValueError(
                f"{path!r} starts at {start}, outside its bounds {pair!r:.80}. Move the orbit "
                "inside them first, with `solve` or `find_orbit`."
            )
        read[path] = low, high
    return read
