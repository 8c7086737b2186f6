"""`Part`, the base of models, kernels and synapses, which converts and checks their numbers.

A part settles when it is built, and again after `replace`: each of its fields goes through
`read_parameter`, which turns numbers into 64-bit arrays, and then through `check_field`.
"""

import dataclasses
import enum
import inspect
import types
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeGuard, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arguments import Misread, is_array_like, read_array, whole_number
from .._errors import require_x64, suggestion
from .._tracing import concrete, is_traced, outside_trace
from .labels import in_row_order, with_labels_of
from .trees import children, named_children

Scalar = Float[Array, ""]
# A number, or samples in space.
Spatial = Float[Array, "*samples"]
# The annotations that declare a field to be one number.
_ONE_NUMBER = (Scalar, Scalar | None, float, "float")  # pyright: ignore[reportOperatorIssue]
# The annotations that declare a field to be an integer.
_INTEGER = (int, "int")
# `describe` spells out an array of up to this many numbers. Of others it gives shape and range.
_MOST_SHOWN = 4


def as_parameter(value: object) -> Any:
    """The `converter` of a built-in part's numeric field.

    A value that cannot be read is left as it is. `Part` then raises the error, since it can name
    the field. The result is `Any` because it takes the type of whichever field it goes into.
    """
    require_x64()
    try:
        return read_parameter("", value)
    except (TypeError, ValueError):
        return value


def as_structure(value: object) -> Any:
    """The `converter` of a static field, which needs Python's own numbers in place of arrays."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray | jax.Array) else value


def read_parameter(label: str, value: object, *, masks: bool = False) -> object:
    """Convert the numbers in a field's value to 64-bit arrays.

    A Python float inside a module would recompile for each value and have no gradient.

    Args:
        label: What to call the field in an error.
        value: A number, an array, a list or any pytree. A list that is no array becomes a tuple.
        masks: Whether arrays of booleans stay so. Otherwise they count as 0 and 1.
    """
    if value is None or isinstance(value, Part | bool):
        return value
    if isinstance(value, jax.Array) and value.dtype == np.float64 and not value.weak_type:
        return value
    if type(value) in (list, tuple):
        return _read_list(label, cast(Sequence[object], value), masks)
    if is_array_like(value):
        return _read_on_device(label, value, keep_booleans=masks)
    return _read_holder(label, value)


def _read_list(label: str, items: Sequence[object], masks: bool) -> object:
    """Read a list as one array if it is one, and otherwise as a tuple of parameters."""
    if not items or (masks and all(type(item) is bool for item in items)):
        return tuple(items)
    try:
        return _read_on_device(label, items, keep_booleans=masks)
    except Misread:
        raise
    except (TypeError, ValueError):
        return tuple(read_parameter(label, item, masks=masks) for item in items)


def _read_on_device(
    label: str, value: object, *, keep_booleans: bool, keep_integers: bool = False
) -> np.ndarray | Array:
    """Read an array as 64-bit reals or complex numbers, and put it on the device with its labels.

    Random keys, and the kinds of number that are to be kept, come back as they were read.
    """
    array = read_array(label, value)
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array
    kind = array.dtype.kind
    if (keep_booleans and kind == "b") or (keep_integers and kind in "iu"):
        return array
    dtype = complex if kind == "c" else float
    if is_traced(array):
        return array.astype(dtype)
    # A constant stays known within `jit`, where sizes can then be chosen by it.
    with outside_trace():
        return with_labels_of(value, jax.device_put(array.astype(dtype)))


def _read_holder(label: str, holder: object) -> object:
    """Convert the numbers in a dict, a named tuple or any other pytree.

    Integers there are left alone, since they may be sizes or indices.
    """

    def read(keys: jax.tree_util.KeyPath, leaf: object) -> object:
        if isinstance(leaf, Part | int | range):
            return leaf
        path = jax.tree_util.keystr(keys, simple=True, separator=".")
        name = ".".join(piece for piece in (label, path) if piece)
        if is_array_like(leaf):
            array = _read_on_device(name, leaf, keep_booleans=True, keep_integers=True)
            return in_row_order(name, array)
        _check_constant(name, leaf)
        return leaf

    return jax.tree.map_with_path(read, holder, is_leaf=_is_part)


def _is_part(node: object) -> bool:
    return isinstance(node, Part)


def is_frozen_record(value: object) -> bool:
    """Whether `value` is an instance of a frozen dataclass."""
    if isinstance(value, type):
        return False
    options = getattr(value, "__dataclass_params__", None)
    return getattr(options, "frozen", False)


def _check_constant(label: str, value: object) -> None:
    """Refuse an object that JAX cannot look into, unless it can be taken as a constant.

    Compiled code holds on to such an object, and would not notice if its numbers changed.
    """
    if isinstance(value, enum.Enum | types.ModuleType) or callable(value):
        return
    names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
    held = jax.tree.leaves([getattr(value, name, None) for name in names])
    has_numbers = any(isinstance(x, int | float | complex) or eqx.is_array(x) for x in held)
    is_constant = _is_hashable(value) and (is_frozen_record(value) or not has_numbers)
    if not is_constant:
        raise TypeError(
            f"{label} is a {type(value).__name__}, whose numbers cannot be parameters, because JAX "
            "cannot look into it. Hold them in fields, a dict, a NamedTuple or an equinox.Module."
        )


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def is_real(value: object) -> TypeGuard[Array]:
    """Whether `value` is a JAX array of 64-bit reals, as `as_parameter` makes of real numbers."""
    return isinstance(value, jax.Array) and value.dtype == np.float64


class Part(eqx.Module):
    """A module whose numbers are parameters: converted, checked and named by dotted paths."""

    # The names of the fields that must be above zero.
    positive: ClassVar[tuple[str, ...]] = ()
    # The fields that must not be below zero.
    nonnegative: ClassVar[tuple[str, ...]] = ()
    # The fields that may vary in space.
    profiles: ClassVar[tuple[str, ...]] = ()
    # The profiles that can be a list with one entry for each population.
    _per_population: ClassVar[tuple[str, ...]] = ()
    # The fields that must lie in (0, 1].
    _shares: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        if kwargs:
            _check_keywords(cls, kwargs)
        return super().__new__(cls)

    def __repr__(self) -> str:
        return describe(self)

    def __check_init__(self) -> None:
        self._settle()
        _warn_of_unknown_names(self)

    def _settle(self) -> None:
        """Convert and check the fields in place. Runs on construction and after `replace`."""
        require_x64()
        for field in dataclasses.fields(self):
            _settle_field(self, field)

    def _is_consistent(self, for_orbits: bool) -> Bool[Array, ""] | bool:
        """Whether its numbers suit each other, as far as a solver that varies one must know."""
        return True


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
        is_samples = is_real(self.shape) and self.shape.ndim > 0
        if not callable(self.shape) and not is_samples:
            raise TypeError(f"Profile.shape must be samples or a function of x; got {self.shape}.")


def values_of(value: Spatial | Profile) -> Spatial:
    """The samples that a parameter stands for, once its model has sampled any function."""
    return value.offset + value.scale * value.shape if isinstance(value, Profile) else value


# The rest of this file is functions and not methods of `Part`, because Equinox binds methods
# slowly, and `replace` must be fast.


def put(part: object, name: str, value: object) -> None:
    """Set a field of a frozen module. This is for a part that is still settling."""
    object.__setattr__(part, name, value)


def settle(node: object) -> None:
    """Convert and check the fields of `node` in place, if it is a `Part`."""
    if isinstance(node, Part):
        node._settle()


def label_of(part: object, name: str) -> str:
    """What an error calls a field, such as "ThetaField.gamma"."""
    return f"{type(part).__name__}.{name}"


def shares(part: Part) -> tuple[str, ...]:
    """The names of the fields that must lie in (0, 1]."""
    return part._shares


def require(part: Part, name: str, kind: type | types.UnionType, example: str) -> None:
    """Raise unless the field `name` holds a `kind`. The error shows `example` as a valid value."""
    value = getattr(part, name)
    if not isinstance(value, kind):
        raise TypeError(f"{label_of(part, name)} must be, for example, {example}; got {value!r}.")


def _check_keywords(cls: type[Part], keywords: Mapping[str, object]) -> None:
    """Refuse a keyword that the constructor does not take, and suggest the nearest that it does."""
    accepted = inspect.signature(cls.__init__).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
        return
    for name in keywords.keys() - accepted.keys():
        without_self = list(accepted)[1:]
        hint = suggestion(name, without_self)
        raise TypeError(f"{cls.__name__} has no parameter {name!r}. {hint}")


def _warn_of_unknown_names(part: Part) -> None:
    """Warn of a misspelt name in a class's lists of fields, which would leave a field unchecked."""
    for attribute in ("positive", "nonnegative", "profiles"):
        names = getattr(part, attribute)
        label = label_of(part, attribute)
        if isinstance(names, str):
            warnings.warn(f"{label} must be a tuple, so write ({names!r},).", stacklevel=4)
            continue
        for name in names:
            if not hasattr(part, name):
                hint = suggestion(name, [field.name for field in dataclasses.fields(part)])
                warnings.warn(f"{label} lists {name!r}, which is no field. {hint}", stacklevel=4)


def _settle_field(part: Part, field: dataclasses.Field) -> None:
    """Convert one field in place, and check it."""
    name = field.name
    value = getattr(part, name)
    label = label_of(part, name)
    if field.metadata.get("static"):
        if field.type in _INTEGER:
            put(part, name, whole_number(label, value, least=0))
        return
    if field.type in _INTEGER:
        raise TypeError(
            f"{label} is an integer, so it is structure and not a parameter. "
            f"Declare it as `{name}: int = eqx.field(static=True)`."
        )
    is_profile = name in part.profiles
    holds_numbers = is_profile or field.metadata.get("converter") is as_parameter
    value = read_parameter(label, value, masks=not holds_numbers)
    # A profile's two axes are directions in space, and not the ends of connections.
    if not is_profile:
        value = in_row_order(label, value)
    put(part, name, value)
    check_field(part, field)


def check_field(part: Part, field: dataclasses.Field) -> None:
    """Raise if a converted field holds the wrong kind of value, or is out of range."""
    name = field.name
    value = getattr(part, name)
    if value is None and field.default is None:
        return
    label = label_of(part, name)
    if name in part.profiles:
        if isinstance(value, tuple):
            valid = name in part._per_population and all(map(_is_profile_value, value))
        else:
            valid = _is_profile_value(value)
        if not valid:
            raise TypeError(f"{label} must be real numbers or a function of x; got {value!r}.")
    elif field.type in _ONE_NUMBER or name in part.positive + part.nonnegative:
        if not is_real(value):
            raise TypeError(f"{label} must be a real number; got {value!r}.")
        if value.ndim and field.type in _ONE_NUMBER:
            raise ValueError(f"{label} must be one number; got an array of shape {value.shape}.")
    # A part inside this field has checked its own numbers.
    for entry in jax.tree.leaves(value, is_leaf=_is_part):
        check_numbers(part, name, entry)


def _is_profile_value(value: object) -> bool:
    """Whether a parameter that may vary in space can have this value."""
    return is_real(value) or callable(value) or isinstance(value, Profile)


def check_numbers(part: Part, name: str, entry: object) -> None:
    """Raise if `entry`, which the field `name` holds, is outside that field's range.

    Traced numbers pass. `admissible` in `ranges.py` checks those.
    """
    numbers = concrete(entry) if eqx.is_inexact_array(entry) else None
    if numbers is None:
        return
    label = label_of(part, name)
    if not np.isfinite(numbers).all():
        raise ValueError(f"{label} must be finite, but it holds NaN or infinity.")
    if name in shares(part) and not ((numbers > 0) & (numbers <= 1)).all():
        raise ValueError(f"{label} must lie in (0, 1]; got {numbers}.")
    if name in part.positive and (numbers <= 0).any():
        raise ValueError(f"{label} must be positive; got {numbers.min():g}.")
    if name in part.nonnegative and (numbers < 0).any():
        raise ValueError(f"{label} must not be negative; got {numbers.min():g}.")


def parts(node: object) -> Iterator[Part]:
    """Every `Part` in `node`, outermost first."""
    if isinstance(node, Part):
        yield node
    for child in children(node).values():
        yield from parts(child)


def describe(node: object) -> str:
    """Write a model, or anything that it holds, on one line."""
    if isinstance(node, eqx.Module):
        fields = named_children(node).items()
        shown = [f"{name}={describe(value)}" for name, value in fields if value is not None]
        return f"{type(node).__name__}({', '.join(shown)})"
    if isinstance(node, dict):
        shown = [f"{key!r}: {describe(item)}" for key, item in node.items()]
        return "{" + ", ".join(shown) + "}"
    if isinstance(node, tuple | list):
        return "[" + ", ".join(map(describe, node)) + "]"
    if not isinstance(node, jax.Array | np.ndarray):
        return repr(node)
    numbers = concrete(node)
    if numbers is None or (numbers.size > _MOST_SHOWN and numbers.dtype.kind != "f"):
        return f"<array {node.shape}>"
    if numbers.size > _MOST_SHOWN:
        return f"<array {node.shape} from {numbers.min():.4g} to {numbers.max():.4g}>"
    if numbers.ndim == 0:
        return f"{numbers:.8g}"
    return describe([np.asarray(row) for row in numbers])
