"""Steady states, orbits and tori as arrays."""

import contextlib
import os
from collections.abc import Iterator

import numpy as np

from ..equations.resolution import Resolution
from ..interface.field import AbstractField
from ..interface.frame import Frame, rotates
from ..interface.inputs import SecondAngle
from ..interface.layout import layout
from ..solutions.solution import Solution
from .archive import Arrays
from .models import ModelMismatch, decode_model, encode_model

# A release that reads only older formats would show a moving pattern as one at rest.
FORMAT_WITH_VELOCITY = 3
# Ten times the loosest residual at which Newton's method is ever stopped.
_SOLVED = 1e-5
# What decoding can raise if an entry is missing, or has the wrong shape, type or contents.
_SIGNS_OF_DAMAGE = (
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    ArithmeticError,
    RecursionError,
)


def sizes_of(resolution: Resolution) -> tuple[int, ...]:
    """The sizes that are saved. Only a torus has a fourth."""
    return tuple(resolution if resolution.is_torus else resolution[:3])


def encode_angle(terms: tuple[int, ...], leads: bool) -> Arrays:
    """The entries that say what the second angle of a torus is."""
    return {"second_inputs": np.array(terms, int), "second_leads": leads}


def decode_angle(arrays: Arrays) -> tuple[tuple[int, ...], bool]:
    return tuple(arrays["second_inputs"].tolist()), bool(arrays["second_leads"])


def encode_solution(solution: Solution) -> Arrays:
    """The entries of an orbit or a steady state, with those of its model."""
    resolution = solution.resolution
    arrays = {
        **encode_model(solution.model),
        "coefficients": np.asarray(solution.series),
        "period": np.asarray(solution.period if resolution.periodic else np.nan),
        "resolution": np.array(sizes_of(resolution)),
        "pinned": np.array(solution.pinned, str),
        "wavevectors": wavevectors(solution.model, resolution.points),
    }
    rotation, velocity, angle = solution.frame
    if angle is not None:
        arrays |= {
            "second_period": np.asarray(angle.period),
            **encode_angle(angle.terms, angle.leads),
        }
    if rotation is not None:
        arrays["rotation"] = np.asarray(rotation)
    if velocity is not None:
        arrays |= {"velocity": np.asarray(velocity), "nfjax_format": FORMAT_WITH_VELOCITY}
    return arrays


def decode_solution(arrays: Arrays, like: AbstractField | None) -> Solution:
    """Rebuild an orbit or a steady state, without checking that it solves its model."""
    model = decode_model(arrays, like)
    resolution = Resolution(*arrays["resolution"].tolist())
    series = arrays["coefficients"].reshape(series_shape(model, resolution))
    pinned = tuple(arrays["pinned"].tolist())
    require_frame(arrays, model)
    velocity = arrays["velocity"].reshape(model.domain.dim) if "velocity" in arrays else None
    angle = None
    if resolution.is_torus:
        angle = SecondAngle(arrays["second_period"], *decode_angle(arrays))
    return Solution.of(
        model=model,
        series=series,
        period=arrays["period"],
        resolution=resolution,
        pinned=pinned,
        frame=Frame(rotation=arrays.get("rotation"), velocity=velocity, angle=angle),
    )


def require_frame(arrays: Arrays, model: AbstractField) -> None:
    """Refuse a solution in a turning frame if the class from `like` does not have that symmetry."""
    if "rotation" in arrays and not rotates(model):
        raise ModelMismatch(
            f"The file's solution has a rotation, but this {type(model).__name__} has no "
            "`rotating_outputs` or `rotating_drives`. Pass the class that it was computed with."
        )


def require_same_equations(solution: Solution) -> None:
    """Refuse a saved solution that does not solve the model that has been put together for it.

    Functions cannot be saved or compared, so a wrong one in `like` is noticed only by its residual.
    """
    residual = solution.residual()
    if residual > _SOLVED:
        raise ModelMismatch(
            f"The saved solution does not solve this {type(solution.model).__name__} (relative "
            f"residual {residual:.1e}). Its functions, its class, and any number that the file "
            "lacks come from `like`, and must be those that it was computed with."
        )


def wavevectors(model: AbstractField, points: int) -> np.ndarray:
    """The non-zero wavevectors of the model's spatial basis on a grid, one in each row."""
    return np.array(layout(model, points).modes, int).reshape(-1, model.domain.dim)


def series_shape(model: AbstractField, resolution: Resolution) -> tuple[int, int, int]:
    """The shape (drives, modes, terms) of the drive's coefficients."""
    return resolution.series_shape(layout(model, resolution.points))


@contextlib.contextmanager
def decoding(path: str | os.PathLike) -> Iterator[None]:
    """Name the file in whatever goes wrong while its arrays are read."""
    try:
        yield
    except ModelMismatch:
        raise
    except _SIGNS_OF_DAMAGE as error:
        raise ValueError(
            f"{str(path)!r} is damaged: an entry is missing or does not fit the rest ({error!r})."
        ) from None
