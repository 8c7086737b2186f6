"""A model as JSON for its structure and arrays for its numbers."""

import dataclasses
import json
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._errors import require_x64
from ..coupling.broad_kernels import ExponentialKernel, FunctionKernel, GaussianKernel
from ..coupling.connection import Connection, Plasticity
from ..coupling.domains import Network, Ring, Torus
from ..coupling.fourier_kernel import FourierKernel
from ..coupling.kernels import CosineKernel, KernelSum, LocalKernel, MatrixKernel, UniformKernel
from ..coupling.synapses import AlphaSynapse, Delay, ExponentialSynapse, GammaDelay, SynapseChain
from ..interface.field import AbstractField
from ..interface.forcing import Forcing
from ..interface.frame import rotates
from ..models.kuramoto import KuramotoField
from ..models.qif import Population, QIFField
from ..models.theta import ThetaField
from ..models.two_population import TwoPopulationField
from ..models.winfree import WinfreeField
from ..parameters.parts import Profile, is_frozen_record, put, settle
from ..parameters.profiles import varies
from ..parameters.trees import children, note_names, rebuild
from .archive import Arrays

_SINCE_FORMAT_2 = (
    *(ExponentialKernel, GaussianKernel, FunctionKernel, KernelSum),
    *(KuramotoField, Plasticity, Profile),
)
# The fields that format 1 lacks, with the values that they have there. Those are not written.
_ADDED: dict[type, dict[str, object]] = {
    Connection: {"reversal": None, "plasticity": None},
    MatrixKernel: {"distances": None, "speed": 1.0},
}
# The fields that are single numbers in format 1.
_UNIFORM: dict[type, tuple[str, ...]] = {
    ThetaField: ("gamma",),
    TwoPopulationField: ("gamma",),
    WinfreeField: ("delta",),
    Population: ("delta", "tau", "gap"),
}
# The only classes that a file can name without the caller's help. The names are part of the format.
_BUILT_IN = {
    cls.__name__: cls
    for cls in (
        *(ThetaField, TwoPopulationField, WinfreeField, QIFField, Population),
        *(Connection, Forcing, Ring, Torus, Network),
        *(UniformKernel, CosineKernel, FourierKernel),
        *(MatrixKernel, LocalKernel),
        *(Delay, ExponentialSynapse, AlphaSynapse),
        *(GammaDelay, SynapseChain),
        *_SINCE_FORMAT_2,
    )
}


class ModelMismatch(ValueError):
    """The file needs a user's own model, and was given none or another."""


def _contents(node: object) -> dict[str, object]:
    if is_frozen_record(node) and not isinstance(node, eqx.Module):
        return {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}  # pyright: ignore
    return children(node)


def _added(cls: type) -> dict[str, object]:
    return next((fields for base, fields in _ADDED.items() if issubclass(cls, base)), {})


def _fits_format_1(node: object) -> bool:
    uniform = [name for base, names in _UNIFORM.items() if isinstance(node, base) for name in names]
    if isinstance(node, _SINCE_FORMAT_2) or any(varies(getattr(node, name)) for name in uniform):
        return False
    if isinstance(node, AbstractField) and (rotates(node) or node.slow_variables()):
        return False
    return all(np.array_equal(getattr(node, name), old) for name, old in _added(type(node)).items())  # pyright: ignore


def encode_model(model: AbstractField) -> Arrays:
    require_x64(model)
    arrays = {}

    def needs_format(number: int) -> None:
        arrays["nfjax_format"] = max(number, arrays.get("nfjax_format", 1))

    def encode(node: object, path: str) -> object:
        if isinstance(node, jax.Array | np.ndarray):
            if path in arrays:
                raise ValueError(f"Two parameters have the path {path}. Take the dot out of a key.")
            arrays[path] = np.asarray(node)
            return {"array": path}
        if node is None or isinstance(node, bool | int | float | str):
            return node
        name, contents = type(node).__name__, _contents(node)
        for note in note_names(node):
            if contents[note] is None:
                del contents[note]
            else:
                needs_format(3)
        if _fits_format_1(node):
            contents = {key: contents[key] for key in contents if key not in _added(type(node))}
        else:
            needs_format(2)
        items = {key: encode(item, f"{path}.{key}") for key, item in contents.items()}
        if isinstance(node, eqx.Module):
            return {
                "class" if _BUILT_IN.get(name) is type(node) else "own_class": name,
                "fields": items,
            }
        if type(node) is tuple:
            return list(items.values())
        if items or isinstance(node, complex | np.number):
            needs_format(2)
            if items:
                return {"own_holder": name, "fields": items}
            arrays[path] = np.asarray(node)
            return {"constant": path}
        # Such as a function. It comes from `like`.
        return {"own_value": name}

    return {"model": json.dumps(encode(model, "model")), **arrays}


def borrows(arrays: Arrays) -> bool:
    """Whether some value in the file's model has to come from `like`."""
    return '"own_value"' in str(arrays["model"])


def decode_model(arrays: Arrays, like: AbstractField | None) -> AbstractField:
    require_x64()

    def decode(entry: object, twin: object) -> object:
        twins = _contents(twin)
        if isinstance(entry, list):
            # Format 1 holds no complex number, so a list of them comes from the twin's array.
            row = dict(enumerate(twin)) if isinstance(twin, jax.Array) and twin.ndim else {}
            return tuple(decode(x, row.get(i, twins.get(str(i)))) for i, x in enumerate(entry))
        if not isinstance(entry, dict):
            return entry
        if "array" in entry:
            return jnp.asarray(arrays[entry["array"]])
        if "constant" in entry:
            return arrays[entry["constant"]].item()
        if "own_value" in entry and eqx.is_array(twin) and entry["own_value"] != "function":
            return twin
        own = entry.get("own_class", entry.get("own_holder", entry.get("own_value")))
        if own is not None and type(twin).__name__ != own:
            given = "" if like is None else f" `like` has {type(twin).__name__} in its place."
            raise ModelMismatch(
                f"The file's model has a {own}, which is not part of nfjax. Pass a model of the "
                f"same structure, with any parameter values: load(path, like=model).{given}"
            )
        if "own_value" in entry:
            return twin
        cls: type = _BUILT_IN[entry["class"]] if own is None else type(twin)
        names = list(twins) if own else [field.name for field in dataclasses.fields(cls)]
        saved = _added(cls) | dict.fromkeys(note_names(cls)) | entry["fields"]
        if set(names) != set(saved):
            raise ModelMismatch(
                f"The file's {cls.__name__} has the fields {sorted(entry['fields'])}, but the "
                f"class has {sorted(names)}."
            )
        fields = {name: decode(saved[name], twins.get(name)) for name in names}
        if "own_holder" in entry and children(twin):
            return rebuild(twin, fields)
        node = object.__new__(cls)
        for name, value in fields.items():
            put(node, name, value)
        settle(node)
        return node

    return cast(AbstractField, decode(json.loads(str(arrays["model"])), like))
