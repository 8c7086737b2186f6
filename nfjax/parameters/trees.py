"""Walking through whatever holds a model's numbers, and naming them by dotted paths.

A path such as "connections.1.synapse.tau" has one name for each level: a field, a key, or a place
in a list. It can go on into an array, with an index, "real" or "imag".
"""

import dataclasses
import functools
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
    """The direct children of any pytree by name, and a function that builds it from new ones."""
    items, structure = jax.tree.flatten_with_path(node, is_leaf=lambda item: item is not node)
    # If `node` is itself a leaf, its one item has an empty key.
    named = {jax.tree_util.keystr(key, simple=True): item for key, item in items if key}
    return named, structure.unflatten


@functools.cache
def _field_names(kind: type[eqx.Module]) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


def children(node: object) -> dict[str, object]:
    """What a module, a tuple, a dict or any other pytree holds, by name."""
    if node is None or isinstance(node, jax.Array | int | str):
        return {}
    if isinstance(node, eqx.Module):
        return {name: object.__getattribute__(node, name) for name in _field_names(type(node))}
    if type(node) is tuple:
        return {str(index): item for index, item in enumerate(node)}
    named, _ = _one_level(node)
    return named


def note_field() -> None:
    """Declare a note: a field in which a part records what sampling has lost.

    A note is data, as a parameter is, but users do not see it and it has no path.
    """
    return eqx.field(default=None, kw_only=True, repr=False, metadata={"note": True})


def note_names(node: object) -> list[str]:
    """The names of the fields of a module, or of its class, that `note_field` has made."""
    fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
    return [field.name for field in fields if field.metadata.get("note")]


def named_children(node: object) -> dict[str, object]:
    """The children that users see and can name, which are all but the notes."""
    notes = note_names(node)
    return {name: child for name, child in children(node).items() if name not in notes}


def without_notes(node: T) -> T:
    """Copy `node` with every note set to `None`, as it is in a file that was saved without them."""
    held = children(node)
    if not held:
        return node
    changed = {name: without_notes(child) for name, child in held.items()}
    for name in note_names(node):
        changed[name] = None
    return rebuild(node, changed)


def rebuild(node: T, changed: Mapping[str, object]) -> T:
    """Copy `node` with the `changed` children, which are neither converted nor checked."""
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
    """The part of an array that an index, "real" or "imag" names, or None if it has none such."""
    if array.ndim and name.isdigit() and int(name) < len(array):
        return array[int(name)]
    if name in ("real", "imag") and jnp.iscomplexobj(array):
        return getattr(array, name)
    return None


def _with_entry(array: jax.Array, name: str, entry: object) -> jax.Array:
    """Copy `array`, with a user's `entry` in place of the part that `name` names."""
    if name.isdigit():
        values = read_array(f"Entry {name}", entry)
        if values.dtype.kind == "c" and array.dtype.kind != "c":
            raise TypeError("An entry of a real array must be real.")
        return array.at[int(name)].set(values.astype(array.dtype))
    values = jnp.asarray(real_array(f"The {name} part", entry))
    if name == "real":
        return values + 1j * array.imag
    return array.real + 1j * values


def get_path(root: object, path: str) -> object:
    """The value at a dotted path. If there is none, the error suggests a path that exists."""
    if not isinstance(path, str):
        raise TypeError(f"A parameter is named by a string such as 'kernel.A'; got {path!r}.")
    node = root
    for name in path.split("."):
        named = named_children(node)
        entry = _entry(node, name) if isinstance(node, jax.Array) else None
        if name in named:
            node = named[name]
        elif entry is not None:
            node = entry
        elif not named and dataclasses.is_dataclass(node) and hasattr(node, name):
            raise ValueError(
                f"{path!r} lies in a {type(node).__name__}, which JAX cannot look into, so it is a "
                "constant. To make it a parameter, let that class be an `equinox.Module`."
            )
        else:
            raise _unknown_path_error(root, path)
    return node


def _is_short_for(path: str, full: str) -> bool:
    """Whether the path's names stand in the full one in the same order, and end it."""
    *first, last = path.split(".")
    *earlier, end = full.split(".")
    remaining = iter(earlier)
    return last == end and all(name in remaining for name in first)


def _unknown_path_error(root: object, path: str) -> ValueError:
    known = list(paths(root))
    # The user may have left out some of the path's names, as in "A" for "kernel.A".
    completions = [full for full in known if _is_short_for(path, full)]
    hint = suggestion(completions[0] if completions else path, known)
    return ValueError(f"{type(root).__name__} has no parameter {path!r}. {hint}")


def set_paths(
    node: T, changes: Mapping[str, object], settle: Callable[[object], None] = lambda node: None
) -> T:
    """Copy `node`, with new values at some paths.

    Args:
        node: A model, or anything that one holds.
        changes: The new value for each path, which must exist. The empty path is `node` itself.
        settle: Is called on each holder that was copied, innermost first, to convert and check it.
    """
    node = cast(T, changes.get("", node))
    changes_by_child: dict[str, dict[str, object]] = {}
    for path, value in changes.items():
        if path:
            child, _, rest = path.partition(".")
            changes_by_child.setdefault(child, {})[rest] = value
    if not changes_by_child:
        return node
    if eqx.is_array(node):
        array = jnp.asarray(node)
        for name, inner in changes_by_child.items():
            array = _with_entry(array, name, set_paths(_entry(array, name), inner))
        return cast(T, array)
    old = children(node)
    changed = {
        name: set_paths(old[name], inner, settle) for name, inner in changes_by_child.items()
    }
    copy = rebuild(node, changed)
    settle(copy)
    return copy
