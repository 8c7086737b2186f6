"""The values that a parameter can take."""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .parts import Part, Spatial, parts, shares, values_of
from .trees import get_path

# A share that a solver holds at its bound of 1 is scaled and scaled back, so it may end up above 1
# by rounding.
_ROUNDING = 1e-12


class Range(NamedTuple):
    """The interval in which a parameter must lie."""

    low: float = -np.inf
    # Whether `low` itself is excluded. It is zero then.
    positive: bool = False
    high: float = np.inf


def range_of(root: object, path: str) -> Range:
    """The range of the parameter at `path`, as declared by the part that holds it."""
    names = path.split(".")
    # An entry of an array has the range of the whole field.
    while names[-1].isdigit():
        names.pop()
    *owner_names, name = names
    owner = get_path(root, ".".join(owner_names)) if owner_names else root
    if not isinstance(owner, Part) or name not in owner.positive + owner.nonnegative:
        return Range()
    return Range(
        low=0.0,
        positive=name not in owner.nonnegative,
        high=1.0 if name in shares(owner) else np.inf,
    )


def admissible(root: object, *, for_orbits: bool = True) -> Bool[Array, ""]:
    """Whether every number in `root` is finite and within its range.

    A part checks this when it is built, but only for known numbers. This flag can be traced.
    An orbit also needs the periods of its inputs to fit together, which a simulation does not.
    """
    arrays = filter(eqx.is_inexact_array, jax.tree.leaves(root))
    flags = [jnp.isfinite(array).all() for array in arrays]
    for part in parts(root):
        flags += [jnp.all(x > 0) for x in _field_values(part, part.positive)]
        flags += [jnp.all(x >= 0) for x in _field_values(part, part.nonnegative)]
        flags += [jnp.all(x <= 1 + _ROUNDING) for x in _field_values(part, shares(part))]
        flags.append(jnp.asarray(part._is_consistent(for_orbits)))
    return jnp.all(jnp.array(flags))


def _field_values(part: Part, names: tuple[str, ...]) -> Iterator[Spatial]:
    """The numbers in each of the named fields that is not `None`."""
    for name in names:
        value = getattr(part, name)
        if value is not None:
            yield values_of(value)
