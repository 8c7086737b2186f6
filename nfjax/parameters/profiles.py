"""Finding and replacing the parameters of a model that vary in space."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar, cast

import numpy as np

from .parts import Part, Profile, Spatial, check_numbers, label_of, parts, values_of
from .trees import children, rebuild

T = TypeVar("T")


class _Varying(NamedTuple):
    """A parameter that varies in space, with the part and the field that hold it."""

    part: Part
    name: str
    value: Spatial | Profile


def varies(value: object) -> bool:
    """Whether a parameter is a function, a `Profile` or samples, and not just one number."""
    return callable(value) or isinstance(value, Profile) or np.ndim(cast(Spatial, value)) > 0


def _find_varying(node: object) -> Iterator[_Varying]:
    """Each parameter in `node` that varies in space."""
    for part in parts(node):
        # A `Profile` counts once, as the value of the field that holds it.
        if isinstance(part, Profile):
            continue
        for name in part.profiles:
            value = getattr(part, name)
            # A tuple has one entry for each population.
            entries = value if isinstance(value, tuple) else (value,)
            for entry in entries:
                if varies(entry):
                    yield _Varying(part=part, name=name, value=entry)


def has_profiles(node: object) -> bool:
    """Whether any parameter in `node` varies in space."""
    return next(_find_varying(node), None) is not None


def profile_values(node: object) -> list[Spatial]:
    """The samples of each parameter in `node` that varies in space."""
    return [values_of(varying.value) for varying in _find_varying(node)]


def _replace_varying(node: T, function: Callable[[Spatial | Profile, str], object]) -> T:
    """Copy `node`, with `function(value, label)` in place of each parameter that varies."""
    if not has_profiles(node):
        return node

    def replace_field(value: object, label: str) -> object:
        if isinstance(value, tuple):
            return tuple(replace_field(item, label) for item in value)
        return function(cast(Spatial, value), label) if varies(value) else value

    may_vary = node.profiles if isinstance(node, Part) else ()
    changed = {}
    for name, child in children(node).items():
        if name in may_vary:
            changed[name] = replace_field(child, label_of(node, name))
        else:
            changed[name] = _replace_varying(child, function)
    return rebuild(node, changed)


def map_profiles(node: T, function: Callable[[Spatial], Spatial]) -> T:
    """Copy `node`, with `function(samples)` in place of each parameter that varies.

    A `Profile` is first reduced to its samples. The results are not checked.
    """
    return _replace_varying(node, lambda value, label: function(values_of(value)))


def sample_profiles(node: T, sample: Callable[[Spatial, str], Spatial]) -> T:
    """Copy `node`, with samples in place of what a user gave for each parameter that varies.

    Args:
        node: A model that is being built.
        sample: Takes a function of x or an array, and a label for errors, and returns samples.
            A `Profile` has only its shape sampled, so that its offset and scale stay parameters.

    Raises:
        ValueError: If the samples are outside the range of their field.
    """

    def sample_one(value: Spatial | Profile, label: str) -> object:
        if isinstance(value, Profile):
            return rebuild(value, {"shape": sample(value.shape, label)})
        return sample(value, label)

    sampled = _replace_varying(node, sample_one)
    for varying in _find_varying(sampled):
        check_numbers(varying.part, varying.name, values_of(varying.value))
    return sampled
