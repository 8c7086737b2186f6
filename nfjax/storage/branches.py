"""A branch, or a curve of bifurcations, as arrays."""

from collections.abc import Sequence

import numpy as np

from ..curves.point import Bifurcation, BranchData, End, Locus, Point, Setting, Signs
from ..equations.grid import Resolution
from ..equations.unknowns import pack, unpack
from ..interface.field import AbstractField
from ..interface.frame import rotates
from .archive import Arrays
from .models import decode_model, encode_model
from .solutions import require_frame, series_shape, wavevectors

_PLAIN = ("error", "det_sign", "det_log", "step", "certain")
_CRITICAL = ("second", "frequency")
_SETTINGS = ("tol", "parameter_scale", "drive_floor", "cycles")


def _encode_points(points: Sequence[Point], prefix: str, rotating: bool) -> Arrays:
    def joined(parts: list[np.ndarray], dtype: type) -> np.ndarray:
        return np.concatenate([np.zeros(0, dtype), *parts])

    names = ("parameter", "period", "n_unstable", *_PLAIN, *["rotation"] * rotating)
    tangents = [unpack(point.tangent) for point in points]
    arrays = {name: np.array([getattr(point, name) for point in points]) for name in names} | {
        "log_period": np.array([unpack(point.x).log_period for point in points]),
        "resolution": np.array([point.resolution for point in points], int).reshape(-1, 3),
        "coefficients": joined([unpack(point.x).drive for point in points], float),
        "coefficient_counts": np.array([unpack(point.x).drive.size for point in points], int),
        "tangents": joined(
            [np.append(t.drive, [t.log_period, t.parameter]) for t in tangents], float
        ),
        "log_multipliers": joined([p.logs for p in points if p.logs is not None], complex),
        "multiplier_counts": np.array([-1 if p.logs is None else len(p.logs) for p in points], int),
    }
    if rotating:
        arrays["rotation_tangent"] = np.array([t.rotation for t in tangents], float)
    return {prefix + name: array for name, array in arrays.items()}


def _pieces(arrays: Arrays, name: str, counts: np.ndarray) -> list[np.ndarray]:
    if len(arrays[name]) != counts.sum():
        raise ValueError(f"{name} has the wrong length")
    return np.split(arrays[name], np.cumsum(counts))


def _decode_points(arrays: Arrays, prefix: str, setting: Setting) -> list[Point]:
    def pieces(name: str, counts: np.ndarray) -> list[np.ndarray]:
        return _pieces(arrays, prefix + name, counts)

    sizes, known = arrays[prefix + "coefficient_counts"], arrays[prefix + "multiplier_counts"]
    series, tangents = pieces("coefficients", sizes), pieces("tangents", sizes + 2)
    turning = [arrays.get(prefix + name, 0.0 * sizes) for name in ("rotation", "rotation_tangent")]
    logs, points = pieces("log_multipliers", np.maximum(known, 0)), []
    for i, row in enumerate(arrays[prefix + "resolution"].tolist()):
        resolution = Resolution(*row)
        log_period, value = (arrays[prefix + name][i] for name in ("log_period", "parameter"))
        x = pack(
            series[i].reshape(series_shape(setting.model, resolution)),
            log_period,
            value,
            rotation=turning[0][i],
        )
        tangent = pack(tangents[i][:-2], *tangents[i][-2:], rotation=turning[1][i])
        plain = {name: arrays[prefix + name][i].item() for name in _PLAIN}
        points.append(
            Point(x, tangent, resolution, logs=logs[i] if known[i] >= 0 else None, **plain)
        )
    return (
        points if setting.locus is None else _with_critical(points, arrays, prefix, setting.locus)
    )


def _encode_critical(points: Sequence[Point], prefix: str) -> Arrays:
    """What the points of a curve of bifurcations have besides."""
    parts = [(unpack(point.x), unpack(point.tangent)) for point in points]
    arrays = {
        name + suffix: np.array([getattr(pair[which], name) for pair in parts], float)
        for name in _CRITICAL
        for which, suffix in enumerate(("", "_tangent"))
    }
    vectors = [np.ravel(np.asarray(point.borders)) for point in points]
    arrays["null_vectors"] = np.concatenate([np.zeros(0, complex), *vectors])
    signs = [point.signs or [np.nan] * len(Signs._fields) for point in points]
    arrays["signs"] = np.array(signs, float).reshape(-1, len(Signs._fields))
    return {prefix + name: array for name, array in arrays.items()}


def _with_critical(points: list[Point], arrays: Arrays, prefix: str, locus: Locus) -> list[Point]:
    counts = 2 * locus.multiplicity * arrays[prefix + "coefficient_counts"]
    vectors, whole = _pieces(arrays, prefix + "null_vectors", counts), []
    for i, point in enumerate(points):
        x, tangent = (
            unpack(vector)._replace(**{n: arrays[prefix + n + suffix][i] for n in _CRITICAL}).pack()
            for vector, suffix in ((point.x, ""), (point.tangent, "_tangent"))
        )
        borders = vectors[i].reshape(2, locus.multiplicity, -1)
        signs = Signs(*arrays[prefix + "signs"][i].tolist())
        whole.append(point._replace(x=x, tangent=tangent, borders=borders, signs=signs))
    return whole


def kind_of(setting: Setting) -> str:
    return "Branch" if setting.locus is None else "BifurcationCurve"


def encode_branch(branch: BranchData) -> Arrays:
    setting, found = branch.setting, [found for _, found in branch.events]
    finest = max(point.resolution.points for point in branch.points)
    model = encode_model(setting.model)
    critical = {}
    if setting.locus is not None:
        critical = {f"locus.{name}": value for name, value in setting.locus._asdict().items()}
        critical |= _encode_critical(branch.points, "")
        critical["nfjax_format"] = max(2, model.get("nfjax_format", 1))
        critical |= _encode_critical([item.point for item in found], "events.")
    doubts = {}
    if not all(item.certain for item in found):
        # An older release would show these events as sure, so it must not open the file.
        doubts = {"events.confirmed": np.array([item.certain for item in found]), "nfjax_format": 3}
    return {
        **model,
        **critical,
        **doubts,
        **_encode_points(branch.points, "", rotates(setting.model)),
        **_encode_points([item.point for item in found], "events.", rotates(setting.model)),
        **{name: getattr(setting, name) for name in _SETTINGS},
        "path": setting.path,
        "pinned": np.array(setting.pinned, str),
        "wavevectors": wavevectors(setting.model, finest),
        "origin": branch.origin,
        "ends": np.array(branch.ends, str),
        "events.kind": np.array([item.kind for item in found], str),
        "events.index": np.array([index for index, _ in branch.events], int),
        "events.critical": np.array([item.log for item in found], complex),
        "events.multiplicity": np.array([item.multiplicity for item in found], int),
    }


def decode_branch(arrays: Arrays, like: AbstractField | None) -> BranchData:
    model = decode_model(arrays, like)
    numbers = {name: float(arrays[name]) for name in _SETTINGS}
    require_frame(arrays, model)
    setting = Setting(
        model, str(arrays["path"]), tuple(arrays["pinned"].tolist()), locus=None, **numbers
    )
    if str(arrays["kind"]) == "BifurcationCurve":
        locus = Locus(*(arrays[f"locus.{name}"].item() for name in Locus._fields))
        setting = setting._replace(locus=locus)
    columns = (
        arrays[f"events.{name}"].tolist() for name in ("index", "kind", "critical", "multiplicity")
    )
    confirmed = arrays.get("events.confirmed", np.ones(len(arrays["events.kind"]), bool)).tolist()
    events = tuple(
        (index, Bifurcation(kind, point, log, times, certain))
        for point, index, kind, log, times, certain in zip(
            _decode_points(arrays, "events.", setting), *columns, confirmed, strict=True
        )
    )
    first, last = (End(*row) for row in arrays["ends"].tolist())
    points = tuple(_decode_points(arrays, "", setting))
    return BranchData(points, events, (first, last), setting, int(arrays["origin"]))
