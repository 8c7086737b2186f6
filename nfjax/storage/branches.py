"""A curve of any kind as arrays.

Points can differ in their resolution. So the coefficients of all of them stand end to end in one
array, and another has their counts. The points of the events have the same entries, with a prefix.
"""

from collections.abc import Sequence

import numpy as np

from ..curves.point import Bifurcation, BranchData, End, Placed, Point, Setting
from ..equations.resolution import Resolution
from ..equations.unknowns import DIRECTIONS, pack, unpack
from ..interface.field import AbstractField
from ..interface.frame import rotates
from .archive import Arrays
from .conditions import codec_of, decode_condition, joined, split
from .models import decode_model, encode_model
from .solutions import FORMAT_WITH_VELOCITY, require_frame, series_shape, wavevectors

# The fields of a `Point` that are single numbers.
_POINT_NUMBERS = ("error", "det_sign", "det_log", "step", "certain")
# The same for a `Setting`.
_SETTING_NUMBERS = ("tol", "parameter_scale", "drive_floor", "cycles")
_EVENTS = "events."
# A release that reads only older formats would show an unconfirmed event as sure.
_FORMAT_WITH_UNCONFIRMED = 3


def kind_of(setting: Setting) -> str:
    """The kind of the file that holds a curve with this setting."""
    return codec_of(setting.condition).kind


def _encode_points(points: Sequence[Point], prefix: str, setting: Setting) -> Arrays:
    places = [unpack(point.x) for point in points]
    tangents = [unpack(point.tangent) for point in points]
    packed_tangents = [np.append(t.drive, [t.log_period, t.parameter]) for t in tangents]
    logs = [point.logs for point in points]
    is_torus = setting.condition.second_angle(0.0) is not None
    resolutions = np.array([point.resolution for point in points], int).reshape(-1, 4)
    names = ("parameter", "period", "n_unstable", *_POINT_NUMBERS)
    arrays = {name: np.array([getattr(point, name) for point in points]) for name in names}
    arrays |= {
        "log_period": np.array([place.log_period for place in places]),
        "resolution": resolutions[:, : 4 if is_torus else 3],
        "coefficients": joined([place.drive for place in places], float),
        "coefficient_counts": np.array([place.drive.size for place in places], int),
        "tangents": joined(packed_tangents, float),
        "log_multipliers": joined([known for known in logs if known is not None], complex),
        "multiplier_counts": np.array([-1 if known is None else len(known) for known in logs], int),
    }
    if rotates(setting.model):
        arrays["rotation"] = np.array([point.rotation for point in points])
        arrays["rotation_tangent"] = np.array([t.rotation for t in tangents], float)
    if setting.moves:
        for name, parts in (("velocity", places), ("velocity_tangent", tangents)):
            vectors = np.reshape([one.velocity for one in parts], (-1, DIRECTIONS))
            arrays[name] = vectors[:, : setting.model.domain.dim]
    arrays |= codec_of(setting.condition).encode_points(setting.condition, points)
    return {prefix + name: array for name, array in arrays.items()}


def _decode_points(arrays: Arrays, prefix: str, setting: Setting) -> list[Point]:
    """The inverse of `_encode_points`. The parts of `x` and of the tangent are packed again."""
    sizes = arrays[prefix + "coefficient_counts"]
    log_counts = arrays[prefix + "multiplier_counts"]
    series = split(arrays, prefix + "coefficients", sizes)
    tangents = split(arrays, prefix + "tangents", sizes + 2)
    logs = split(arrays, prefix + "log_multipliers", np.maximum(log_counts, 0))
    rotations = arrays.get(prefix + "rotation", np.zeros(len(sizes)))
    rotation_rates = arrays.get(prefix + "rotation_tangent", np.zeros(len(sizes)))
    velocities = velocity_rates = np.zeros((len(sizes), 0))
    if setting.moves:
        velocities = arrays[prefix + "velocity"]
        velocity_rates = arrays[prefix + "velocity_tangent"]
    points = []
    for i, row in enumerate(arrays[prefix + "resolution"].tolist()):
        resolution = Resolution(*row)
        x = pack(
            drive=series[i].reshape(series_shape(setting.model, resolution)),
            log_period=arrays[prefix + "log_period"][i],
            parameter=arrays[prefix + "parameter"][i],
            rotation=rotations[i],
            velocity=velocities[i],
        )
        tangent = pack(
            drive=tangents[i][:-2],
            log_period=tangents[i][-2],
            parameter=tangents[i][-1],
            rotation=rotation_rates[i],
            velocity=velocity_rates[i],
        )
        point = Point(
            x=x,
            tangent=tangent,
            resolution=resolution,
            logs=logs[i] if log_counts[i] >= 0 else None,
            **{name: arrays[prefix + name][i].item() for name in _POINT_NUMBERS},
        )
        points.append(point)
    return codec_of(setting.condition).decode_points(setting.condition, points, arrays, prefix)


def encode_branch(branch: BranchData) -> Arrays:
    """The entries of a curve, marked with the oldest format that can hold them."""
    setting = branch.setting
    codec = codec_of(setting.condition)
    events = [event for _, event in branch.events]
    finest = max(point.resolution.points for point in branch.points)
    arrays = {
        **encode_model(setting.model),
        **codec.encode(setting.condition),
        **_encode_points(branch.points, "", setting),
        **_encode_points([event.point for event in events], _EVENTS, setting),
        **{name: getattr(setting, name) for name in _SETTING_NUMBERS},
        "path": setting.path,
        "pinned": np.array(setting.pinned, str),
        "wavevectors": wavevectors(setting.model, finest),
        "origin": branch.origin,
        "ends": np.array(branch.ends, str),
        "events.kind": np.array([event.kind for event in events], str),
        "events.index": np.array([index for index, _ in branch.events], int),
        "events.critical": np.array([event.log for event in events], complex),
        "events.multiplicity": np.array([event.multiplicity for event in events], int),
    }
    needed_format = codec.first_format
    if not all(event.certain for event in events):
        arrays["events.confirmed"] = np.array([event.certain for event in events])
        needed_format = max(needed_format, _FORMAT_WITH_UNCONFIRMED)
    if setting.velocity_unit is not None:
        arrays |= {"velocity_unit": setting.velocity_unit, "still": setting.still}
        needed_format = max(needed_format, FORMAT_WITH_VELOCITY)
    if needed_format > arrays.get("nfjax_format", 1):
        arrays["nfjax_format"] = needed_format
    return arrays


def _decode_events(arrays: Arrays, setting: Setting) -> tuple[Placed, ...]:
    points = _decode_points(arrays, _EVENTS, setting)
    rows = zip(
        arrays["events.index"].tolist(),
        arrays["events.kind"].tolist(),
        points,
        arrays["events.critical"].tolist(),
        arrays["events.multiplicity"].tolist(),
        arrays.get("events.confirmed", np.ones(len(points), bool)).tolist(),
        strict=True,
    )
    return tuple(
        (index, Bifurcation(kind=kind, point=point, log=log, multiplicity=count, certain=certain))
        for index, kind, point, log, count, certain in rows
    )


def decode_branch(arrays: Arrays, like: AbstractField | None) -> BranchData:
    model = decode_model(arrays, like)
    require_frame(arrays, model)
    setting = Setting(
        model=model,
        path=str(arrays["path"]),
        pinned=tuple(arrays["pinned"].tolist()),
        condition=decode_condition(arrays),
        velocity_unit=float(arrays["velocity_unit"]) if "velocity_unit" in arrays else None,
        still=bool(arrays.get("still", False)),
        **{name: float(arrays[name]) for name in _SETTING_NUMBERS},
    )
    first, last = arrays["ends"].tolist()
    return BranchData(
        points=tuple(_decode_points(arrays, "", setting)),
        events=_decode_events(arrays, setting),
        ends=(End(*first), End(*last)),
        setting=setting,
        origin=int(arrays["origin"]),
    )
