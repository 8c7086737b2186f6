"""A model's connections as the solvers see them, and the sizes that follow from those.

A slow variable y' = g is one more drive, after the model's own, that feeds itself through a local
filter: τ y' = −y + (y + τ g). So each point sends y + τ g, after the outputs that are in use.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..coupling.connection import Connection, by_speed, synapse_of
from ..coupling.kernels import LocalKernel, local_gain
from ..coupling.modes import Modes, grid_modes, in_order, largest
from ..coupling.synapses import ExponentialSynapse
from ..coupling.transform import Transform
from .field import AbstractField


def own_connections(model: AbstractField) -> list[Connection]:
    """Those that the model declares, with each kernel that conducts on its own."""
    links, name = model.coupling(), type(model).__name__
    if not isinstance(links, list | tuple) or not all(isinstance(c, Connection) for c in links):
        raise TypeError(f"{name}.coupling must return a list of Connection.")
    if not links and not model.slow_variables():
        raise ValueError(f"{name}.coupling must return at least one Connection.")
    for option, instead in (
        ("reversal", "multiply the drive by the distance from it in `coefficients`"),
        ("plasticity", "declare its variables in `slow_variables`"),
    ):
        if any(getattr(link, option) is not None for link in links):
            raise ValueError(
                f"`{option}` is an option of QIFField's connections, and has no meaning in "
                f"{name}.coupling. In your own model, {instead}."
            )
    return [part for link in links for part in by_speed(link)]


def count_sources(links: Sequence[Connection]) -> int:
    return 1 + max((link.source for link in links), default=-1)


def count_targets(links: Sequence[Connection]) -> int:
    return 1 + max((link.target for link in links), default=-1)


def connections(model: AbstractField) -> list[Connection]:
    """The model's own, and then one for each slow variable."""
    links = own_connections(model)
    sources, targets = count_sources(links), count_targets(links)
    return links + [
        Connection(sources + n, targets + n, 1.0, LocalKernel(), ExponentialSynapse(tau))
        for n, tau in enumerate(model.slow_variables().values())
    ]


class Layout(NamedTuple):
    """The sizes that follow from a model's structure and its grid."""

    # The slow variables count among them.
    drives: int
    modes: Modes
    size: int
    # Whether the modes grow with the grid. One point stands for uniform motion, and has none.
    broad: bool
    # Whether each point of a continuum feels itself, through a `LocalKernel`.
    local: bool
    # The stages of all the filters, and whether there is a delay.
    stages: int
    delayed: bool
    # Whether some kernel has a finite speed.
    conducts: bool
    slow: int


class _Shape(NamedTuple):
    """An array in a cache's key. JAX's own class for this is slow to make and to compare."""

    shape: tuple[int, ...]
    dtype: np.dtype


def layout(model: AbstractField, points: int) -> Layout:
    """The layout, looked up by structure, since `coupling` is slow to call outside `jit`."""
    leaves, structure = jax.tree.flatten(model)
    shapes = tuple(_Shape(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    return _layout(structure, shapes, points)


@functools.lru_cache(maxsize=256)
def _layout(structure: Any, shapes: tuple[object, ...], points: int) -> Layout:
    def measure(model: AbstractField) -> Callable[[], Layout]:
        links, domain = connections(model), model.domain

        def modes(points: int) -> set[tuple[int, ...]]:
            return {k for link in links for k in link.kernel.modes(domain, points)}

        for link in links:
            link.kernel.check_domain(domain)
        fixed = modes(1)
        broad = points > 1 and modes(2 * largest(tuple(fixed)) + 3) != fixed
        whole = broad and points > 2 * largest(tuple(fixed))
        own = grid_modes(domain.dim, points) if whole else in_order(fixed)
        local = broad and any(local_gain(link.kernel) is not None for link in links)
        synapses = [synapse_of(link) for link in links]
        conducts = any(link.kernel.conducts for link in links)
        found = Layout(
            drives=count_targets(links),
            modes=own,
            size=domain.size(own),
            broad=broad,
            local=local,
            stages=sum(len(synapse.stages) for synapse in synapses),
            delayed=conducts or any(synapse.lag is not None for synapse in synapses),
            conducts=conducts,
            slow=len(model.slow_variables()),
        )
        # As a function, since a long list of modes would be taken apart as a pytree.
        return lambda: found

    leaves = (jax.ShapeDtypeStruct(*x) if isinstance(x, _Shape) else x for x in shapes)
    return eqx.filter_eval_shape(measure, jax.tree.unflatten(structure, leaves))()


def grid_transform(model: AbstractField, points: int) -> Transform:
    return Transform.of(model.domain, layout(model, points).modes, points)


def fewest_points(model: AbstractField) -> int:
    """The smallest grid that tells the kernels' modes apart."""
    return 2 * largest(layout(model, 1).modes) + 1


def check_points(model: AbstractField, points: int) -> int:
    points = model.domain.check_points(points)
    if points < (needed := fewest_points(model)):
        raise ValueError(f"The kernel's modes need at least {needed} points; got {points}.")
    return points
