"""What a file holds of each kind of `Condition`, besides what it holds of every curve."""

from collections.abc import Sequence

import numpy as np

from ..curves.condition import Condition
from ..curves.critical_condition import CriticalCondition
from ..curves.no_condition import NoCondition
from ..curves.point import Coordinates, Locus, Point, TestFunctions
from ..equations.unknowns import unpack
from .archive import Arrays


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

    def encode(self, condition: Condition) -> Arrays:
        return {}

    def decode(self, arrays: Arrays) -> Condition:
        return NoCondition()

    def encode_points(self, condition: Condition, points: Sequence[Point]) -> Arrays:
        """The extra entries of some points."""
        return {}

    def decode_points(
        self, condition: Condition, points: list[Point], arrays: Arrays, prefix: str
    ) -> list[Point]:
        """Add to the points what their extra entries hold. Those have names with this prefix."""
        return points


class _CriticalCodec(ConditionCodec):
    kind = "BifurcationCurve"
    first_format = 2
    # The entry for each field of the `Locus`.
    _NAMES = {
        "kind": "locus.kind",
        "multiplicity": "locus.multiplicity",
        "path": "locus.path",
        "scale": "locus.scale",
        "frequency_unit": "locus.pace",
    }
    _UNKNOWNS = ("second", "frequency")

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

        places = [unpack(point.x) for point in points]
        tangents = [unpack(point.tangent) for point in points]
        arrays = {}
        for name in self._UNKNOWNS:
            arrays[name] = np.array([getattr(place, name) for place in places], float)
            arrays[f"{name}_tangent"] = np.array([getattr(t, name) for t in tangents], float)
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

        def completed(vector: Coordinates, index: int, suffix: str) -> Coordinates:
            extras = {name: arrays[prefix + name + suffix][index] for name in self._UNKNOWNS}
            return unpack(vector)._replace(**extras).pack()

        return [
            point._replace(
                x=completed(point.x, index, suffix=""),
                tangent=completed(point.tangent, index, suffix="_tangent"),
                borders=null_vectors[index].reshape(2, multiplicity, -1),
                test_functions=TestFunctions(*arrays[prefix + "signs"][index].tolist()),
            )
            for index, point in enumerate(points)
        ]


_CODECS: dict[type[Condition], ConditionCodec] = {
    NoCondition: ConditionCodec(),
    CriticalCondition: _CriticalCodec(),
}


def codec_of(condition: Condition) -> ConditionCodec:
    return _CODECS[type(condition)]


def decode_condition(arrays: Arrays) -> Condition:
    """The condition of a saved curve, or of the curve that a saved event lies on."""
    kind = str(arrays["kind"])
    if kind == "Event":
        kind = "BifurcationCurve" if "locus.kind" in arrays else "Branch"
    (codec,) = (codec for codec in _CODECS.values() if codec.kind == kind)
    return codec.decode(arrays)
