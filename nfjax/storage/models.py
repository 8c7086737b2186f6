"""A model as JSON for its structure and arrays for its numbers."""

import dataclasses
import json
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._errors import require_x64
from ..models import domains, kernels, qif, synapses
from ..models.field import AbstractField, Connection
from ..models.forcing import Forcing
from ..models.parameters import Part, children, put
from ..models.theta import ThetaField
from ..models.two_population import TwoPopulationField
from ..models.winfree import WinfreeField
from .archive import Arrays

# The only classes that a file can name without the caller's help. The names are part of the format.
_BUILT_IN = {
    cls.__name__: cls
    for cls in (
        *(ThetaField, TwoPopulationField, WinfreeField, qif.QIFField, qif.Population),
        *(Connection, Forcing, domains.Ring, domains.Torus, domains.Network),
        *(kernels.UniformKernel, kernels.CosineKernel, kernels.FourierKernel),
        *(kernels.MatrixKernel, kernels.LocalKernel),
        *(synapses.Delay, synapses.ExponentialSynapse, synapses.AlphaSynapse),
        *(synapses.GammaDelay, synapses.SynapseChain),
    )
}


class ModelMismatch(ValueError):
    """The file needs a user's own class, and was not given it."""


def encode_model(model: AbstractField) -> Arrays:
    arrays = {}

    def encode(node: Any, path: str) -> Any:
        if isinstance(node, jax.Array | np.ndarray):
            arrays[path] = np.asarray(node)
            return {"array": path}
        if node is None or isinstance(node, bool | int | float | str):
            return node
        items = {name: encode(item, f"{path}.{name}") for name, item in children(node).items()}
        if isinstance(node, eqx.Module):
            name = type(node).__name__
            return {
                "class" if _BUILT_IN.get(name) is type(node) else "own_class": name,
                "fields": items,
            }
        if type(node) is tuple:
            return list(items.values())
        if any(map(eqx.is_array, jax.tree.leaves(node))):
            raise TypeError(
                f"Cannot save {path}, a {type(node).__name__} that holds arrays. Keep parameters "
                "in fields, tuples or Equinox modules."
            )
        # Such as a function. It comes from `like`.
        return {"own_value": type(node).__name__}

    return {"model": json.dumps(encode(model, "model")), **arrays}


def decode_model(arrays: Arrays, like: AbstractField | None) -> AbstractField:
    require_x64()

    def decode(entry: Any, twin: Any) -> Any:
        twins = children(twin)
        if isinstance(entry, list):
            return tuple(decode(item, twins.get(str(i))) for i, item in enumerate(entry))
        if not isinstance(entry, dict):
            return entry
        if "array" in entry:
            return jnp.asarray(arrays[entry["array"]])
        own = entry.get("own_class", entry.get("own_value"))
        if own is not None and type(twin).__name__ != own:
            given = "" if like is None else f" `like` has {type(twin).__name__} in its place."
            raise ModelMismatch(
                f"The file's model has a {own}, which is not part of nfjax. Pass a model of the "
                f"same structure, with any parameter values: load(path, like=model).{given}"
            )
        if "own_value" in entry:
            return twin
        cls = _BUILT_IN[entry["class"]] if own is None else type(twin)
        names = [field.name for field in dataclasses.fields(cls)]
        if set(names) != set(entry["fields"]):
            raise ModelMismatch(
                f"The file's {cls.__name__} has the fields {sorted(entry['fields'])}, but the "
                f"class has {sorted(names)}."
            )
        node: Any = object.__new__(cls)
        for name in names:
            put(node, name, decode(entry["fields"][name], twins.get(name)))
        if isinstance(node, Part):
            node._settle()
        return node

    return decode(json.loads(str(arrays["model"])), like)
