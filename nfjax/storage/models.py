"""A model as JSON for its structure and arrays for its numbers.

Each node of the model becomes one of these in the JSON:

    {"class": name, "fields": {...}}        a built-in class (see `classes.py`)
    {"own_class": name, "fields": {...}}    a user's module
    {"own_holder": name, "fields": {...}}   a dict, a named tuple or a frozen dataclass
    {"own_value": name}                     what cannot be saved, such as a function
    {"array": entry}, {"constant": entry}   numbers, which are in that entry of the archive
    a list                                  a tuple
    null, a boolean, a number or a string   itself

To load the three `own_` kinds, the caller passes a model `like` the saved one. The node at the same
place in that model is called the twin, and supplies the class or the value.
"""

import dataclasses
import json
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._errors import require_x64
from ..coupling.connection import Connection
from ..coupling.kernels import MatrixKernel
from ..interface.field import AbstractField
from ..interface.frame import rotates
from ..interface.inputs import AbstractInput
from ..models.kuramoto import KuramotoField
from ..models.qif import Population
from ..models.theta import ThetaField
from ..models.two_population import TwoPopulationField
from ..models.winfree import WinfreeField
from ..parameters.parts import is_frozen_record, put, settle
from ..parameters.profiles import varies
from ..parameters.trees import children, note_names, rebuild
from .archive import Arrays
from .classes import built_in_classes, oldest_format

# The fields that format 2 added, with the values that they implicitly have in format 1.
_FIELDS_SINCE_FORMAT_2: dict[type, dict[str, float | None]] = {
    Connection: {"reversal": None, "plasticity": None},
    MatrixKernel: {"distances": None, "speed": 1.0},
}
# The models to which format 3 added a `forcing`. A file leaves it out if it is `None`.
_FORCED_SINCE_FORMAT_3 = (KuramotoField, TwoPopulationField, WinfreeField)
# The fields that cannot vary in space in format 1.
_UNIFORM_IN_FORMAT_1: dict[type, tuple[str, ...]] = {
    ThetaField: ("gamma",),
    TwoPopulationField: ("gamma",),
    WinfreeField: ("delta",),
    Population: ("delta", "tau", "gap"),
}


class ModelMismatch(ValueError):
    """The file needs a user's own model, and was given none or another."""


def encode_model(model: AbstractField | AbstractInput) -> Arrays:
    """The entries that hold a model. They include `nfjax_format` if it needs more than format 1."""
    require_x64(model)
    encoder = _Encoder()
    structure = encoder.encode(model, "model")
    return {"model": json.dumps(structure), **encoder.arrays}


def decode_model(arrays: Arrays, like: AbstractField | None) -> AbstractField:
    """Rebuild the model of a file. `like` supplies the classes and values that are the user's."""
    require_x64()
    structure = json.loads(str(arrays["model"]))
    return cast(AbstractField, _Decoder(arrays, like).decode(structure, like))


def borrows(arrays: Arrays) -> bool:
    """Whether some value in the file's model has to come from `like`."""
    return '"own_value"' in str(arrays["model"])


def _contents(node: object) -> dict[str, object]:
    """What a node holds, by name. Unlike JAX, this looks into a plain frozen dataclass."""
    if is_frozen_record(node) and not isinstance(node, eqx.Module):
        fields = dataclasses.fields(node)  # pyright: ignore[reportArgumentType]
        return {field.name: getattr(node, field.name) for field in fields}
    return children(node)


def _fields_since_format_2(cls: type) -> dict[str, float | None]:
    for base, fields in _FIELDS_SINCE_FORMAT_2.items():
        if issubclass(cls, base):
            return fields
    return {}


def _fields_since_format_3(cls: type) -> list[str]:
    """The fields that are `None` in older formats. A note records what sampling has lost."""
    has_new_forcing = issubclass(cls, _FORCED_SINCE_FORMAT_3)
    return note_names(cls) + (["forcing"] if has_new_forcing else [])


def _values_fit_format_1(node: object) -> bool:
    """Whether format 1 can hold the values of this node, if it has the node's class."""
    for base, names in _UNIFORM_IN_FORMAT_1.items():
        if isinstance(node, base) and any(varies(getattr(node, name)) for name in names):
            return False
    if isinstance(node, AbstractField) and (rotates(node) or node.slow_variables()):
        return False
    return all(
        np.array_equal(getattr(node, name), implicit)  # pyright: ignore[reportArgumentType]
        for name, implicit in _fields_since_format_2(type(node)).items()
    )


class _Encoder:
    """Walks through a model, and collects its numbers and the format that it needs in `arrays`."""

    def __init__(self):
        self.arrays: Arrays = {}
        self._built_in = built_in_classes()

    def encode(self, node: object, path: str) -> object:
        """The JSON for the node at a dotted path."""
        if isinstance(node, jax.Array | np.ndarray):
            if path in self.arrays:
                raise ValueError(f"Two parameters have the path {path}. Take the dot out of a key.")
            self.arrays[path] = np.asarray(node)
            return {"array": path}
        if node is None or isinstance(node, bool | int | float | str):
            return node

        name = type(node).__name__
        contents = self._contents_to_write(node)
        fields = {key: self.encode(item, f"{path}.{key}") for key, item in contents.items()}
        if self._built_in.get(name) is type(node):
            return {"class": name, "fields": fields}
        if isinstance(node, eqx.Module):
            return {"own_class": name, "fields": fields}
        if type(node) is tuple:
            return list(fields.values())
        if fields:
            self._require_format(2)
            return {"own_holder": name, "fields": fields}
        if isinstance(node, complex | np.number):
            self._require_format(2)
            self.arrays[path] = np.asarray(node)
            return {"constant": path}
        return {"own_value": name}

    def _contents_to_write(self, node: object) -> dict[str, object]:
        """The node's fields, less the unused ones that would force a newer format on the file."""
        contents = _contents(node)
        for name in _fields_since_format_3(type(node)):
            if contents[name] is None:
                del contents[name]
            else:
                self._require_format(3)
        class_format = oldest_format(type(node), self._built_in)
        if class_format == 1 and _values_fit_format_1(node):
            unused = _fields_since_format_2(type(node))
            return {name: value for name, value in contents.items() if name not in unused}
        self._require_format(max(class_format, 2))
        return contents

    def _require_format(self, number: int) -> None:
        self.arrays["nfjax_format"] = max(number, self.arrays.get("nfjax_format", 1))


class _Decoder:
    """Walks through the JSON of a file and through the caller's `like` side by side."""

    def __init__(self, arrays: Arrays, like: AbstractField | None):
        self._arrays = arrays
        self._like = like
        self._built_in = built_in_classes()

    def decode(self, entry: object, twin: object) -> object:
        """The node for a piece of JSON. `twin` is at the same place in `like`, or is `None`."""
        if isinstance(entry, list):
            return self._decode_tuple(entry, twin)
        if not isinstance(entry, dict):
            return entry
        if "array" in entry:
            return jnp.asarray(self._arrays[entry["array"]])
        if "constant" in entry:
            return self._arrays[entry["constant"]].item()
        if "own_value" in entry and eqx.is_array(twin) and entry["own_value"] != "function":
            # Format 1 left this number out, and the twin holds it as an array.
            return twin

        own_name = entry.get("own_class", entry.get("own_holder", entry.get("own_value")))
        if own_name is not None:
            self._require_twin(own_name, twin)
        if "own_value" in entry:
            return twin
        if own_name is not None:
            return self._decode_instance(entry, type(twin), list(_contents(twin)), twin)
        cls = self._built_in[entry["class"]]
        names = [field.name for field in dataclasses.fields(cls)]
        return self._decode_instance(entry, cls, names, twin)

    def _decode_tuple(self, entries: list[object], twin: object) -> tuple[object, ...]:
        twins = _contents(twin)
        if isinstance(twin, jax.Array) and twin.ndim:
            # Format 1 holds no complex number, so a list of them comes from the twin's array.
            twins = {str(index): item for index, item in enumerate(twin)}
        return tuple(self.decode(item, twins.get(str(index))) for index, item in enumerate(entries))

    def _decode_instance(
        self, entry: dict[str, Any], cls: type, names: list[str], twin: object
    ) -> object:
        """Make an instance of `cls`, whose fields are `names`, without calling its `__init__`."""
        left_out = _fields_since_format_2(cls) | dict.fromkeys(_fields_since_format_3(cls))
        saved = left_out | entry["fields"]
        if set(names) != set(saved):
            raise ModelMismatch(
                f"The file's {cls.__name__} has the fields {sorted(entry['fields'])}, but the "
                f"class has {sorted(names)}."
            )
        twins = _contents(twin)
        fields = {name: self.decode(saved[name], twins.get(name)) for name in names}
        if "own_holder" in entry and children(twin):
            return rebuild(twin, fields)
        node = object.__new__(cls)
        for name, value in fields.items():
            put(node, name, value)
        settle(node)
        return node

    def _require_twin(self, own_name: str, twin: object) -> None:
        twin_name = type(twin).__name__
        if twin_name != own_name:
            hint = "" if self._like is None else f" `like` has {twin_name} in its place."
            raise ModelMismatch(
                f"The file's model has a {own_name}, which is not part of nfjax. Pass a model of "
                f"the same structure, with any parameter values: load(path, like=model).{hint}"
            )
