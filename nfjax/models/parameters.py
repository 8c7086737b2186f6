"""Parameters: conversion to arrays, checks on their values, and dotted paths."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors import require_x64, suggestion, whole_number
from .._tracing import concrete, is_traced

Scalar = Float[Array, ""]
Profile = Float[Array, "*samples"]
T = TypeVar("T")


def as_parameter(value: Any) -> Any:
    """Real numbers as a float64 array, a list of other things as a tuple, the rest unchanged.

    A Python float inside a module would recompile for each value and have no gradient.
    """
    require_x64()
    if isinstance(value, jax.Array) and value.dtype == np.float64 and not value.weak_type:
        return value
    if not isinstance(value, (list, tuple, int, float, np.generic, np.ndarray, jax.Array)):
        return value
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind in "iuf":
        return array.astype(float) if is_traced(array) else jax.device_put(array.astype(float))
    if isinstance(value, list | tuple):
        return tuple(as_parameter(item) for item in value)
    return value


def as_structure(value: Any) -> Any:
    """NumPy and JAX numbers as plain Python ones, which a static field needs."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray | jax.Array) else value


def is_real(value: Any) -> TypeGuard[Array]:
    """Whether `as_parameter` has made an array of `value`."""
    return isinstance(value, jax.Array) and value.dtype == np.float64


class Part(eqx.Module):
    """A module whose numbers are parameters: converted, checked and named by dotted paths."""

    positive: ClassVar[tuple[str, ...]] = ()
    nonnegative: ClassVar[tuple[str, ...]] = ()
    profiles: ClassVar[tuple[str, ...]] = ()
    # The profiles that can be a list with one entry for each population.
    _per_population: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if kwargs:
            accepted = inspect.signature(cls.__init__).parameters
            if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
                for name in kwargs.keys() - accepted.keys():
                    hint = suggestion(name, list(accepted)[1:])
                    raise TypeError(f"{cls.__name__} has no parameter {name!r}. {hint}")
        return super().__new__(cls)

    def __check_init__(self) -> None:
        self._settle()

    def _settle(self) -> None:
        """Convert and check the fields in place. Runs on construction and after `replace`."""
        require_x64()
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.metadata.get("static"):
                if field.type in (int, "int"):
                    put(self, field.name, whole_number(_label(self, field.name), value, 0))
                continue
            if field.type in (int, "int"):
                raise TypeError(
                    f"{_label(self, field.name)} is an integer, so it is structure and not a "
                    f"parameter. Declare it as `{field.name}: int = eqx.field(static=True)`."
                )
            empty = isinstance(value, list | tuple) and not value
            put(self, field.name, () if empty else as_parameter(value))
            _check_field(self, field)


# These are functions and not methods because Equinox binds methods slowly, and `replace` is hot.
def put(part: Part, name: str, value: Any) -> None:
    object.__setattr__(part, name, value)


def require(part: Part, name: str, kind: Any, example: str) -> None:
    if not isinstance(value := getattr(part, name), kind):
        raise TypeError(f"{_label(part, name)} must be, for example, {example}; got {value!r}.")


def _label(part: Part, name: str) -> str:
    return f"{type(part).__name__}.{name}"


def _check_field(part: Part, field: dataclasses.Field) -> None:
    name, value = field.name, getattr(part, field.name)
    label = _label(part, name)
    if name in part.profiles:
        entries = value if isinstance(value, tuple) else (value,)
        listed = isinstance(value, tuple) and name not in part._per_population
        if listed or not all(is_real(entry) or callable(entry) for entry in entries):
            raise TypeError(f"{label} must be real numbers or a function of x; got {value!r}.")
    elif field.type in (Scalar, float, "float") or name in part.positive + part.nonnegative:
        if not is_real(value):
            raise TypeError(f"{label} must be a real number; got {value!r}.")
        if value.ndim and field.type in (Scalar, float, "float"):
            raise ValueError(f"{label} must be one number; got an array of shape {value.shape}.")
    for entry in value if isinstance(value, tuple) else (value,):
        numbers = concrete(entry) if isinstance(entry, jax.Array) else None
        if numbers is None:
            continue
        if not np.isfinite(numbers).all():
            raise ValueError(f"{label} must be finite, but it holds NaN or infinity.")
        if name in part.positive and (numbers <= 0).any():
            raise ValueError(f"{label} must be positive; got {numbers.min():g}.")
        if name in part.nonnegative and (numbers < 0).any():
            raise ValueError(f"{label} must not be negative; got {numbers.min():g}.")


def children(node: Any) -> dict[str, Any]:
    if isinstance(node, eqx.Module):
        return {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    if isinstance(node, tuple):
        return {str(index): item for index, item in enumerate(node)}
    return {}


def parts(node: Any) -> Iterator[Part]:
    """Every `Part` in `node`, outermost first."""
    if isinstance(node, Part):
        yield node
    for child in children(node).values():
        yield from parts(child)


def paths(node: Any, prefix: str = "") -> Iterator[str]:
    """The dotted path of every number and array in `node`."""
    for name, child in children(node).items():
        if isinstance(child, jax.Array | np.ndarray | int):
            yield prefix + name
        yield from paths(child, f"{prefix}{name}.")


def get_path(root: Any, path: str) -> Any:
    if not isinstance(path, str):
        raise TypeError(f"A parameter is named by a string such as 'kernel.A'; got {path!r}.")
    node = root
    for name in path.split("."):
        if name in (named := children(node)):
            node = named[name]
        elif isinstance(node, jax.Array) and node.ndim and name.isdigit() and int(name) < len(node):
            node = node[int(name)]
        else:
            known = list(paths(root))
            inner = [full for full in known if full.endswith("." + path)]
            hint = suggestion(inner[0] if inner else path, known)
            raise ValueError(f"{type(root).__name__} has no parameter {path!r}. {hint}")
    return node


def set_paths(node: T, changes: dict[str, Any], *, check: bool = True) -> T:
    """A copy of `node` with new values at paths that are known to exist."""
    if "" in changes:
        node, changes = changes[""], {path: v for path, v in changes.items() if path}
        if not changes:
            return node
    groups: dict[str, dict[str, Any]] = {}
    for path, value in changes.items():
        head, _, rest = path.partition(".")
        groups.setdefault(head, {})[rest] = value
    new: Any = list(node) if isinstance(node, tuple) else copy.copy(node)
    for name, inner in groups.items():
        if isinstance(node, eqx.Module):
            object.__setattr__(new, name, set_paths(getattr(node, name), inner, check=check))
        elif isinstance(node, tuple):
            new[int(name)] = set_paths(new[int(name)], inner, check=check)
        else:
            new = jnp.asarray(new)
            new = new.at[int(name)].set(jnp.asarray(set_paths(new[int(name)], inner)))
    if check and isinstance(new, Part):
        new._settle()
    return tuple(new) if isinstance(node, tuple) else new  # pyright: ignore


def limits(root: Any, path: str) -> tuple[float, bool]:
    """The lowest value that a parameter can approach, and whether it can take that value."""
    names = path.split(".")
    while names[-1].isdigit():
        names.pop()
    owner = get_path(root, ".".join(names[:-1])) if names[:-1] else root
    if isinstance(owner, Part) and names[-1] in owner.positive + owner.nonnegative:
        return 0.0, names[-1] in owner.nonnegative
    return -np.inf, False


def admissible(root: Any) -> Bool[Array, ""]:
    """The checks of construction, as a flag that can be traced."""
    flags = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(root) if eqx.is_array(leaf)]
    for part in parts(root):
        flags += [jnp.all(getattr(part, name) > 0) for name in part.positive]
        flags += [jnp.all(getattr(part, name) >= 0) for name in part.nonnegative]
    return jnp.all(jnp.array(flags))


def _varies(node: Any) -> bool:
    """Whether some parameter in `node` is a function or an array of samples."""
    return any(callable(leaf) or np.ndim(leaf) for leaf in _profile_leaves(node))


def _profile_leaves(node: Any) -> list[Any]:
    values = (getattr(part, name) for part in parts(node) for name in part.profiles)
    return [leaf for value in values for leaf in (value if isinstance(value, tuple) else (value,))]


def map_profiles(node: T, function: Callable[[Any, str], Any]) -> T:
    """Apply `function(value, label)` to each parameter in `node` that varies in space."""
    if isinstance(node, tuple):
        return tuple(map_profiles(item, function) for item in node)  # pyright: ignore
    if not isinstance(node, Part) or not _varies(node):
        return node

    def visit(value: Any, label: str) -> Any:
        if isinstance(value, tuple):
            return tuple(visit(item, label) for item in value)
        return function(value, label) if callable(value) or np.ndim(value) else value

    new = copy.copy(node)
    for name, child in children(node).items():
        varies = name in node.profiles
        put(
            new, name, visit(child, _label(node, name)) if varies else map_profiles(child, function)
        )
    return new


def profile_values(node: Any) -> list[Profile]:
    """The parameters in `node` that vary in space."""
    return [leaf for leaf in _profile_leaves(node) if np.ndim(leaf)]


def describe(node: Any) -> str:
    """A model on one line."""
    if isinstance(node, eqx.Module):
        shown = (f"{k}={describe(v)}" for k, v in children(node).items() if v is not None)
        return f"{type(node).__name__}({', '.join(shown)})"
    if isinstance(node, tuple):
        return f"[{', '.join(map(describe, node))}]"
    if not isinstance(node, jax.Array | np.ndarray):
        return repr(node)
    if (numbers := concrete(node)) is None or numbers.size > 4:
        return f"<array {node.shape}>"
    return describe(tuple(map(np.asarray, numbers))) if numbers.ndim else f"{numbers:.8g}"
