"""Orbits and steady states as arrays."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..models.field import AbstractField
from ..models.sites import layout
from ..solutions.grid import Resolution
from ..solutions.solution import AbstractSolution, assemble
from .archive import Arrays
from .models import ModelMismatch, decode_model, encode_model


def encode_solution(solution: AbstractSolution) -> Arrays:
    model, resolution = solution.model, solution._resolution
    return {
        **encode_model(model),
        "coefficients": np.asarray(solution.coefficients),
        "period": np.asarray(solution._period if resolution.steps else np.nan),
        "resolution": np.array(resolution),
        "pinned": np.array(solution._pinned, str),
        "wavevectors": wavevectors(model, resolution.points),
    }


def decode_solution(arrays: Arrays, like: AbstractField | None) -> Any:
    model, resolution = decode_model(arrays, like), Resolution(*arrays["resolution"].tolist())
    series = arrays["coefficients"].reshape(series_shape(model, resolution))
    return assemble(model, series, arrays["period"], resolution, tuple(arrays["pinned"].tolist()))


def wavevectors(model: AbstractField, points: int) -> np.ndarray:
    return np.array(layout(model, points).modes, int).reshape(-1, model.domain.dim)


def series_shape(model: AbstractField, resolution: Resolution) -> tuple[int, int, int]:
    sizes = layout(model, resolution.points)
    return sizes.drives, sizes.size, 2 * resolution.harmonics + 1


@contextlib.contextmanager
def decoding(path: str | os.PathLike) -> Iterator[None]:
    """Name the file in whatever goes wrong while its arrays are read."""
    try:
        yield
    except ModelMismatch:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{str(path)!r} is damaged: an entry is missing or does not fit the rest ({error!r})."
        ) from None
