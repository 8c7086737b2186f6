"""Parameters: conversion to arrays, and checks on their values."""

import dataclasses
import enum
import inspect
import types
from collections.abc import Iterator
from typing import Any, ClassVar, Self, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import Misread, is_array_like, read_array, whole_number
from .._errors import require_x64, suggestion
from .._tracing import concrete, is_traced
from .labels import in_row_order, with_labels_of
from .trees import children, named_children

Scalar = Float[Array, ""]
# A number, or samples in space.
Spatial = Float[Array, "*samples"]
_ONE_NUMBER = (Scalar, Scalar | None, float, "float")  # pyright: ignore[reportOperatorIssue]


def as_parameter(value: object) -> Any:
    """The converter of a built-in field. It leaves errors to `Part`, which can name the field."""
    require_x64()
    try:
        return read_parameter("", value)
    except (TypeError, ValueError):
        return value


def read_parameter(label: str, value: object, *, masks: bool = False) -> object:
    """`value` with its numbers as 64-bit arrays, and a list of other things as a tuple.

    A Python float inside a module would recompile for each value and have no gradient. Arrays of
    booleans count as 0 and 1, unless they may be `masks`.
    """
    if value is None or isinstance(value, Part | bool):
        return value
    if isinstance(value, jax.Array) and value.dtype == np.float64 and not value.weak_type:
        return value
    listed = type(value) in (list, tuple)
    if not listed and not is_array_like(value):
        return _read_holder(label, value)
    if listed and isinstance(value, list | tuple):
        if not value or (masks and all(type(item) is bool for item in value)):
            return tuple(value)
        try:
            return _read_on_device(label, value, "b" * masks)
        except Misread:
            raise
        except (TypeError, ValueError):
            return tuple(read_parameter(label, item, masks=masks) for item in value)
    return _read_on_device(label, value, "b" * masks)


def _read_on_device(label: str, value: object, kept: str) -> np.ndarray | Array:
    """`value` in 64-bit reals or complex numbers, unless its kind of number is among `kept`."""
    array = read_array(label, value)
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) or array.dtype.kind in kept:
        return array
    array = array.astype(complex if array.dtype.kind == "c" else float)
    return array if is_traced(array) else with_labels_of(value, jax.device_put(array))


def _read_holder(label: str, holder: object) -> object:
    """The numbers in a dict, a named tuple or any other pytree. Integers there stay structure."""

    def read(keys: jax.tree_util.KeyPath, leaf: object) -> object:
        name = ".".join(
            filter(None, [label, jax.tree_util.keystr(keys, simple=True, separator=".")])
        )
        if isinstance(leaf, Part | int | range):
            return leaf
        if is_array_like(leaf):
            return in_row_order(name, _read_on_device(name, leaf, "biu"))
        _check_constant(name, leaf)
        return leaf

    return jax.tree.map_with_path(read, holder, is_leaf=lambda node: isinstance(node, Part))


def is_frozen_record(value: object) -> bool:
    return not isinstance(value, type) and getattr(
        getattr(value, "__dataclass_params__", None), "frozen", False
    )


def _check_constant(label: str, value: object) -> None:
    """Compiled code holds on to what JAX cannot look into, so that must never change."""
    if isinstance(value, enum.Enum | types.ModuleType) or callable(value):
        return
    names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
    held = jax.tree.leaves([getattr(value, name, None) for name in names])
    numeric = any(isinstance(item, int | float | complex) or eqx.is_array(item) for item in held)
    try:
        hash(value)
        fixed = is_frozen_record(value) or not numeric
    except TypeError:
        fixed = False
    if not fixed:
        raise TypeError(
            f"{label} is a {type(value).__name__}, whose numbers cannot be parameters, because JAX "
            "cannot look into it. Hold them in fields, a dict, a NamedTuple or an equinox.Module."
        )


def as_structure(value: object) -> Any:
    """NumPy and JAX numbers as plain Python ones, which a static field needs."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray | jax.Array) else value


def is_real(value: object) -> TypeGuard[Array]:
    """Whether `as_parameter` has made an array of `value`."""
    return isinstance(value, jax.Array) and value.dtype == np.float64


class Part(eqx.Module):
    """A module whose numbers are parameters: converted, checked and named by dotted paths."""

    positive: ClassVar[tuple[str, ...]] = ()
    nonnegative: ClassVar[tuple[str, ...]] = ()
    profiles: ClassVar[tuple[str, ...]] = ()
    # The profiles that can be a list with one entry for each population.
    _per_population: ClassVar[tuple[str, ...]] = ()
    # The fields that must not exceed 1.
    _shares: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        if kwargs:
            accepted = inspect.signature(cls.__init__).parameters
            if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
                for name in kwargs.keys() - accepted.keys():
                    hint = suggestion(name, list(accepted)[1:])
                    raise TypeError(f"{cls.__name__} has no parameter {name!r}. {hint}")
        return super().__new__(cls)

    def __repr__(self) -> str:
        return describe(self)

    def __check_init__(self) -> None:
        self._settle()

    def _settle(self) -> None:
        """Convert and check the fields in place. Runs on construction and after `replace`."""
        require_x64()
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.metadata.get("static"):
                if field.type in (int, "int"):
                    put(self, field.name, whole_number(label_of(self, field.name), value, 0))
                continue
            if field.type in (int, "int"):
                raise TypeError(
                    f"{label_of(self, field.name)} is an integer, so it is structure and not a "
                    f"parameter. Declare it as `{field.name}: int = eqx.field(static=True)`."
                )
            numeric = field.name in self.profiles or field.metadata.get("converter") is as_parameter
            label = label_of(self, field.name)
            value = read_parameter(label, value, masks=not numeric)
            # A profile's two axes are directions in space, and not the ends of connections.
            if field.name not in self.profiles:
                value = in_row_order(label, value)
            put(self, field.name, value)
            check_field(self, field)


class Profile(Part):
    """A parameter that varies in space as offset + scale · shape(x).

    The offset and the scale have paths, such as `"eta0.scale"`, so they can be continued or fitted.

    Args:
        shape: A function of x, samples on a regular grid, or a value for each node.
        offset: The number added. It is the mean if that of the shape is zero.
        scale: The depth of the variation.
    """

    shape: Spatial = eqx.field(converter=as_parameter)
    offset: Scalar = eqx.field(default=0.0, converter=as_parameter)
    scale: Scalar = eqx.field(default=1.0, converter=as_parameter)

    profiles = ("shape",)

    def _settle(self) -> None:
        super()._settle()
        if not callable(self.shape) and not (is_real(self.shape) and self.shape.ndim):
            raise TypeError(f"Profile.shape must be samples or a function of x; got {self.shape}.")


def values_of(value: Spatial | Profile) -> Spatial:
    """The samples that a parameter stands for, once its model has sampled any function."""
    return value.offset + value.scale * value.shape if isinstance(value, Profile) else value


# These are functions and not methods because Equinox binds methods slowly, and `replace` is hot.
def put(part: object, name: str, value: object) -> None:
    object.__setattr__(part, name, value)


def require(part: Part, name: str, kind: type | types.UnionType, example: str) -> None:
    if not isinstance(value := getattr(part, name), kind):
        raise TypeError(f"{label_of(part, name)} must be, for example, {example}; got {value!r}.")


def settle(node: object) -> None:
    if isinstance(node, Part):
        node._settle()


def label_of(part: object, name: str) -> str:
    return f"{type(part).__name__}.{name}"


def check_field(part: Part, field: dataclasses.Field) -> None:
    name, value = field.name, getattr(part, field.name)
    label = label_of(part, name)
    if value is None and field.default is None:
        return
    if name in part.profiles:
        entries = value if isinstance(value, tuple) else (value,)
        listed = isinstance(value, tuple) and name not in part._per_population
        if listed or not all(is_real(x) or callable(x) or isinstance(x, Profile) for x in entries):
            raise TypeError(f"{label} must be real numbers or a function of x; got {value!r}.")
    elif field.type in _ONE_NUMBER or name in part.positive + part.nonnegative:
        if not is_real(value):
            raise TypeError(f"{label} must be a real number; got {value!r}.")
        if value.ndim and field.type in _ONE_NUMBER:
            raise ValueError(f"{label} must be one number; got an array of shape {value.shape}.")
    for entry in jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Part)):
        check_numbers(part, name, entry)


def check_numbers(part: Part, name: str, entry: object) -> None:
    """Raise if `entry`, which the field `name` holds, is outside that field's range."""
    numbers, label = concrete(entry) if eqx.is_inexact_array(entry) else None, label_of(part, name)
    if numbers is None:
        return
    if not np.isfinite(numbers).all():
        raise ValueError(f"{label} must be finite, but it holds NaN or infinity.")
    if name in shares(part) and not ((numbers > 0) & (numbers <= 1)).all():
        raise ValueError(f"{label} must lie in (0, 1]; got {numbers}.")
    if name in part.positive and (numbers <= 0).any():
        raise ValueError(f"{label} must be positive; got {numbers.min():g}.")
    if name in part.nonnegative and (numbers < 0).any():
        raise ValueError(f"{label} must not be negative; got {numbers.min():g}.")


def shares(part: Part) -> tuple[str, ...]:
    return part._shares


def parts(node: object) -> Iterator[Part]:
    """Every `Part` in `node`, outermost first."""
    if isinstance(node, Part):
        yield node
    for child in children(node).values():
        yield from parts(child)


def describe(node: object) -> str:
    """A model on one line."""
    if isinstance(node, eqx.Module):
        shown = (f"{k}={describe(v)}" for k, v in named_children(node).items() if v is not None)
        return f"{type(node).__name__}({', '.join(shown)})"
    if isinstance(node, dict):
        return f"{{{', '.join(f'{key!r}: {describe(item)}' for key, item in node.items())}}}"
    if isinstance(node, tuple | list):
        return f"[{', '.join(map(describe, node))}]"
    if not isinstance(node, jax.Array | np.ndarray):
        return repr(node)
    if (numbers := concrete(node)) is None or numbers.size > 4:
        return f"<array {node.shape}>"
    return describe(tuple(map(np.asarray, numbers))) if numbers.ndim else f"{numbers:.8g}"
