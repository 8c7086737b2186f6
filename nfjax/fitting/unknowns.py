"""The parameters being fitted, as one vector of well-scaled unknowns."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arguments import Misread, UserArray, real_array
from .._errors import SizeLimitError, suggestion
from .._tracing import Numbers
from ..interface.field import AbstractField
from ..interface.scales import typical_size
from ..parameters.ranges import range_of

MAX_UNKNOWNS = 4096

# One number for each unknown.
Scaled = Float[np.ndarray, " unknowns"]


class _Bounds(NamedTuple):
    low: np.ndarray | float = -np.inf
    high: np.ndarray | float = np.inf


class FitParameters:
    """The map between the fitted parameters and the scaled unknowns `u`, which are 0 at the start.

    A parameter that must be positive is start · exp(u), and so stays positive. Any other is
    start + scale · u. Arrays are flattened, and joined in the order of their paths.

    Attributes:
        starts: The starting value of each path.
        low, high: The bounds of the values.
        lower, upper: The same bounds, for `u`.
    """

    def __init__(self, model: AbstractField, paths: object, bounds: object):
        self.model = model
        self.starts = _read_paths(model, paths)
        user_bounds = _read_bounds(self.starts, bounds)
        lows = []
        highs = []
        scales = []
        positives = []
        for path, start in self.starts.items():
            valid = range_of(model, path)
            wanted = user_bounds.get(path, _Bounds())
            lows.append(np.maximum(wanted.low, valid.low))
            highs.append(np.minimum(wanted.high, valid.high))
            scales.append(typical_size(model, path) + np.abs(start).max())
            positives.append(valid.positive)
        self.start = self._flatten(self.starts.values())
        self.low = self._flatten(lows)
        self.high = self._flatten(highs)
        self.scale = self._flatten(scales)
        self.positive = self._flatten(positives)
        self.lower = self._unknowns_at(self.low)
        self.upper = self._unknowns_at(self.high)

    @property
    def size(self) -> int:
        return len(self.start)

    def _flatten(self, for_each_path: Iterable[np.ndarray | float]) -> np.ndarray:
        """Broadcast each item to the shape of its parameter, and join them in one vector."""
        pairs = zip(for_each_path, self.starts.values(), strict=True)
        return np.concatenate([np.broadcast_to(item, start.shape).ravel() for item, start in pairs])

    def _unknowns_at(self, values: Scaled) -> Scaled:
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithm = np.log(values / self.start)
        return np.where(self.positive, logarithm, (values - self.start) / self.scale)

    def values(self, u: Scaled) -> Scaled:
        """The parameters' values at `u`, as one vector."""
        growth = np.exp(np.where(self.positive, u, 0))
        values = np.where(self.positive, self.start * growth, self.start + self.scale * u)
        # Rounding must not leave a parameter just outside its bound, or just inside.
        values = np.where(u >= self.upper, self.high, values)
        return np.where(u <= self.lower, self.low, values)

    def slopes(self, u: Scaled) -> Scaled:
        """The derivative of each value in its unknown."""
        return np.where(self.positive, self.values(u), self.scale)

    def held(self, u: Scaled, gradient: Scaled) -> Bool[np.ndarray, " unknowns"]:
        """Which unknowns the loss pushes against a bound."""
        held_below = (u <= self.lower) & (gradient > 0)
        held_above = (u >= self.upper) & (gradient < 0)
        return held_below | held_above

    def by_path(self, flat: Numbers) -> dict[str, Numbers]:
        """Split a vector with an entry for each unknown into the shapes of the parameters."""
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
    """Check the user's paths, and return the value that each has in the model."""
    paths = [paths] if isinstance(paths, str) else paths
    if not isinstance(paths, list | tuple) or not paths:
        raise TypeError(
            f"parameters must be a list of paths, such as ['eta0', 'kernel.A']; got {paths!r:.80}. "
            "The fit starts from the values in the model."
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
    size = sum(start.size for start in starts.values())
    if size > MAX_UNKNOWNS:
        raise SizeLimitError(
            f"{size} numbers to fit are beyond the limit of {MAX_UNKNOWNS}. Give a profile as a "
            "few samples, not as a function, or pass `jax.grad` of the loss to your own optimiser."
        )
    return starts


def _read_bounds(starts: dict[str, np.ndarray], bounds: object) -> dict[str, _Bounds]:
    """Check the user's bounds, and return each in the shape of its parameter."""
    if bounds is not None and not isinstance(bounds, Mapping):
        raise TypeError(f"bounds must be like {{'eta0': (-1.0, None)}}; got {bounds!r:.80}.")
    read = {}
    for path, pair in (bounds or {}).items():
        if path not in starts:
            raise ValueError(f"{path!r} has bounds but is not fitted. {suggestion(path, starts)}")
        start = starts[path]
        try:
            low, high = pair
            low = _read_bound(low, -np.inf, start.shape)
            high = _read_bound(high, np.inf, start.shape)
        except Misread:
            raise
        except (TypeError, ValueError):
            raise ValueError(
                f"The bounds of {path!r} must be a pair (low, high), each None, a number or an "
                f"array of shape {start.shape}; got {pair!r:.80}."
            ) from None
        if not np.all((low <= start) & (start <= high)):
            raise ValueError(
                f"{path!r} starts at {start}, outside its bounds {pair!r:.80}. Move the start "
                "inside them first, with `replace`, `solve` or `find_orbit`."
            )
        read[path] = _Bounds(low=low, high=high)
    return read


def _read_bound(bound: UserArray | None, default: float, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(real_array("bounds", default if bound is None else bound), shape)
