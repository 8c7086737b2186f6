"""What a file holds of each kind of `Condition`, besides what it holds of every curve."""

from collections.abc import Sequence

import numpy as np

from ..curves.condition import Condition
from ..curves.critical_condition import CriticalCondition
from ..curves.homoclinic_condition import HomoclinicCondition
from ..curves.no_condition import NoCondition
from ..curves.point import Coordinates, Locus, Point, TestFunctions
from ..curves.torus_condition import TorusCondition
from ..equations.unknowns import unpack
from .archive import Arrays
from .solutions import decode_angle, encode_angle


def split(arrays: Arrays, name: str, counts: np.ndarray) -> list[np.ndarray]:
    """Cut an entry into pieces of these lengths. This is the inverse of `joined`."""
    if len(arrays[name]) != counts.sum():
        raise ValueError(f"{name} has the wrong length")
    return np.split(arrays[name], np.cumsum(counts))


def joined(pieces: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    """The pieces end to end. There may be none."""
    return np.concatenate([np.zeros(0, dtype), *pieces])


class ConditionCodec:
    """Writes and reads the entries of a condition. This base serves a branch, which has none."""

    # The kind of the file.
    kind = "Branch"
    # The first format that had this kind.
    first_format = 1
    # An entry that only the files of this condition have.
    mark: str | None = None
    # The `Unknowns` that its points have besides those of a branch.
    unknowns: tuple[str, ...] = ()

    def encode(self, condition: Condition) -> Arrays:
        return {}

    def decode(self, arrays: Arrays) -> Condition:
        return NoCondition()

    def encode_points(self, condition: Condition, points: Sequence[Point]) -> Arrays:
        """The extra entries of some points."""
        return _encode_unknowns(points, self.unknowns)

    def decode_points(
        self, condition: Condition, points: list[Point], arrays: Arrays, prefix: str
    ) -> list[Point]:
        """Add to the points what their extra entries hold. Those have names with this prefix."""
        return _decode_unknowns(points, arrays, prefix, self.unknowns)


def _encode_unknowns(points: Sequence[Point], names: tuple[str, ...]) -> Arrays:
    """Some of the `Unknowns` at each point, and their parts of the tangents."""
    arrays = {}
    for name in names:
        arrays[name] = np.array([getattr(unpack(one.x), name) for one in points], float)
        rates = [getattr(unpack(one.tangent), name) for one in points]
        arrays[f"{name}_tangent"] = np.array(rates, float)
    return arrays


def _decode_unknowns(
    points: list[Point], arrays: Arrays, prefix: str, names: tuple[str, ...]
) -> list[Point]:
    def completed(vector: Coordinates, index: int, suffix: str) -> Coordinates:
        extras = {name: arrays[prefix + name + suffix][index] for name in names}
        return unpack(vector)._replace(**extras).pack()

    return [
        point._replace(
            x=completed(point.x, index, suffix=""),
            tangent=completed(point.tangent, index, suffix="_tangent"),
        )
        for index, point in enumerate(points)
    ]


class _TorusCodec(ConditionCodec):
    first_format = 3
    mark = "second_inputs"
    unknowns = ("log_second_period",)

    def encode(self, condition: Condition) -> Arrays:
        assert isinstance(condition, TorusCondition)
        return encode_angle(condition.terms, condition.leads)

    def decode(self, arrays: Arrays) -> Condition:
        return TorusCondition(*decode_angle(arrays))


class _HomoclinicCodec(ConditionCodec):
    kind = "BifurcationCurve"
    first_format = 3
    mark = "homoclinic.path"
    unknowns = ("second",)

    def encode(self, condition: Condition) -> Arrays:
        assert isinstance(condition, HomoclinicCondition)
        return {"homoclinic.path": condition.path, "homoclinic.scale": condition.scale}

    def decode(self, arrays: Arrays) -> Condition:
        return HomoclinicCondition(
            str(arrays["homoclinic.path"]), float(arrays["homoclinic.scale"])
        )


class _CriticalCodec(ConditionCodec):
    kind = "BifurcationCurve"
    first_format = 2
    mark = "locus.kind"
    unknowns = ("second", "frequency")
    # The entry for each field of the `Locus`.
    _NAMES = {
        "kind": "locus.kind",
        "multiplicity": "locus.multiplicity",
        "path": "locus.path",
        "scale": "locus.scale",
        "frequency_unit": "locus.pace",
    }

    def encode(self, condition: Condition) -> Arrays:
        assert isinstance(condition, CriticalCondition)
        return {name: getattr(condition.locus, field) for field, name in self._NAMES.items()}

    def decode(self, arrays: Arrays) -> Condition:
        fields = {field: arrays[name].item() for field, name in self._NAMES.items()}
        return CriticalCondition(Locus(**fields))

    def encode_points(self, condition: Condition, points: Sequence[Point]) -> Arrays:
        assert isinstance(condition, CriticalCondition)

        def null_vectors(point: Point) -> np.ndarray:
            if point.borders is not None:
                return np.ravel(point.borders)
            # An event that has been through `jit` has lost them.
            return np.zeros(2 * condition.locus.multiplicity * unpack(point.x).drive.size, complex)

        arrays = super().encode_points(condition, points)
        arrays["null_vectors"] = joined([null_vectors(point) for point in points], complex)
        width = len(TestFunctions._fields)
        tests = [point.test_functions or [np.nan] * width for point in points]
        arrays["signs"] = np.array(tests, float).reshape(-1, width)
        return arrays

    def decode_points(
        self, condition: Condition, points: list[Point], arrays: Arrays, prefix: str
    ) -> list[Point]:
        assert isinstance(condition, CriticalCondition)
        multiplicity = condition.locus.multiplicity
        counts = 2 * multiplicity * arrays[prefix + "coefficient_counts"]
        null_vectors = split(arrays, prefix + "null_vectors", counts)

        points = super().decode_points(condition, points, arrays, prefix)
        return [
            point._replace(
                borders=null_vectors[index].reshape(2, multiplicity, -1),
                test_functions=TestFunctions(*arrays[prefix + "signs"][index].tolist()),
            )
            for index, point in enumerate(points)
        ]


_CODECS: dict[type[Condition], ConditionCodec] = {
    NoCondition: ConditionCodec(),
    TorusCondition: _TorusCodec(),
    HomoclinicCondition: _HomoclinicCodec(),
    CriticalCondition: _CriticalCodec(),
}


def codec_of(condition: Condition) -> ConditionCodec:
    return _CODECS[type(condition)]


def decode_condition(arrays: Arrays) -> Condition:
    """The condition of a saved curve, or of the curve that a saved event lies on."""
    marked = (codec for codec in _CODECS.values() if codec.mark in arrays)
    codec = next(marked, _CODECS[NoCondition])
    if str(arrays["kind"]) not in (codec.kind, "Event"):
        raise ValueError(f"the entries of a {arrays['kind']} are missing")
    return codec.decode(arrays)
