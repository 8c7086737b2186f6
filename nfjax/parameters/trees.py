"""Walking through whatever holds a model's numbers, and naming them by dotted paths."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import read_array, real_array
from .._errors import suggestion

T = TypeVar("T")


def _one_level(node: object) -> tuple[dict[str, object], Callable[[list[object]], object]]:
    items, structure = jax.tree.flatten_with_path(node, is_leaf=lambda item: item is not node)
    named = {jax.tree_util.keystr(key, simple=True): item for key, item in items if key}
    return named, structure.unflatten


def children(node: object) -> dict[str, object]:
    """What a module, a tuple, a dict or any other pytree holds, by name."""
    if node is None or isinstance(node, jax.Array | int | str):
        return {}
    if isinstance(node, eqx.Module):
        return {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    if type(node) is tuple:
        return {str(index): item for index, item in enumerate(node)}
    return _one_level(node)[0]


def note_field() -> None:
    """A field in which a part notes what sampling has lost. It is data, but has no path."""
    return eqx.field(default=None, kw_only=True, repr=False, metadata={"note": True})


def note_names(node: object) -> list[str]:
    """The names of the fields of a module, or of its class, that `note_field` has made."""
    fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
    return [field.name for field in fields if field.metadata.get("note")]


def named_children(node: object) -> dict[str, object]:
    """The children that users see and can name."""
    notes = note_names(node)
    return {name: child for name, child in children(node).items() if name not in notes}


def without_notes(node: T) -> T:
    """`node` as a release would hold it that keeps no notes."""
    if not (held := children(node)):
        return node
    changed = {name: without_notes(child) for name, child in held.items()}
    return rebuild(node, changed | dict.fromkeys(note_names(node)))


def rebuild(node: T, changed: Mapping[str, object]) -> T:
    """A copy of `node` with some other children. Nothing is converted or checked."""
    if isinstance(node, eqx.Module):
        new = object.__new__(type(node))
        vars(new).update(vars(node), **changed)
        return new
    items, build = _one_level(node)
    return cast(T, build([changed.get(name, old) for name, old in items.items()]))


def paths(node: object, prefix: str = "") -> Iterator[str]:
    """The dotted path of every number and array in `node`."""
    for name, child in named_children(node).items():
        if isinstance(child, jax.Array | np.ndarray | int):
            yield prefix + name
        yield from paths(child, f"{prefix}{name}.")


def _entry(array: jax.Array, name: str) -> jax.Array | None:
    if array.ndim and name.isdigit() and int(name) < len(array):
        return array[int(name)]
    return getattr(array, name) if name in ("real", "imag") and jnp.iscomplexobj(array) else None


def _like(array: jax.Array, entry: np.ndarray | jax.Array) -> np.ndarray | jax.Array:
    if entry.dtype.kind == "c" and array.dtype.kind != "c":
        raise TypeError("An entry of a real array must be real.")
    return entry.astype(array.dtype)


def _with_entry(array: jax.Array, name: str, entry: object) -> jax.Array:
    if name.isdigit():
        return array.at[int(name)].set(_like(array, read_array(f"Entry {name}", entry)))
    entry = jnp.asarray(real_array(f"The {name} part", entry))
    return entry + 1j * array.imag if name == "real" else array.real + 1j * entry


def get_path(root: object, path: str) -> object:
    if not isinstance(path, str):
        raise TypeError(f"A parameter is named by a string such as 'kernel.A'; got {path!r}.")
    node = root
    for name in path.split("."):
        if name in (named := named_children(node)):
            node = named[name]
        elif isinstance(node, jax.Array) and (entry := _entry(node, name)) is not None:
            node = entry
        elif not named and dataclasses.is_dataclass(node) and hasattr(node, name):
            raise ValueError(
                f"{path!r} lies in a {type(node).__name__}, which JAX cannot look into, so it is a "
                "constant. To make it a parameter, let that class be an `equinox.Module`."
            )
        else:
            known = list(paths(root))
            inner = [full for full in known if full.endswith("." + path)]
            hint = suggestion(inner[0] if inner else path, known)
            raise ValueError(f"{type(root).__name__} has no parameter {path!r}. {hint}")
    return node


def set_paths(
    node: T, changes: Mapping[str, object], settle: Callable[[object], None] = lambda node: None
) -> T:
    """A copy of `node` with new values at paths that are known to exist.

    `settle` is called on each holder that was copied, innermost first.
    """
    node = cast(T, changes.get("", node))
    groups: dict[str, dict[str, object]] = {}
    for path, value in changes.items():
        if path:
            head, _, rest = path.partition(".")
            groups.setdefault(head, {})[rest] = value
    if not groups:
        return node
    if eqx.is_array(node):
        array = jnp.asarray(node)
        for name, inner in groups.items():
            array = _with_entry(array, name, set_paths(_entry(array, name), inner))
        return cast(T, array)
    old = children(node)
    new = rebuild(node, {key: set_paths(old[key], inner, settle) for key, inner in groups.items()})
    settle(new)
    return new
