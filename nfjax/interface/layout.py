"""A model's connections as the solvers see them, and the sizes that follow from those.

A slow variable y' = g is one more drive, after the model's own, that feeds itself through a local
filter: τ y' = −y + (y + τ g). So each point sends y + τ g, after the outputs that are in use.

The model's `coupling` is traced once for each structure of model, to give a `_Structure`. The
`Layout` on any grid follows from that by arithmetic. A `Solution` and a `Grid` hand it on.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..coupling.connection import Connection, by_speed, synapse_of
from ..coupling.domains import AbstractPeriodicDomain
from ..coupling.gains import check_short_waves, local_gain
from ..coupling.kernels import LocalKernel
from ..coupling.modes import Modes, grid_modes, in_order, largest, wave_of, wavevectors
from ..coupling.operator import Coupling, Path
from ..coupling.synapses import ExponentialSynapse, check_synapse
from ..coupling.transform import Transform
from .field import AbstractField

# The options of a `Connection` that only `QIFField` reads, and what an own model does instead.
_QIF_OPTIONS = {
    "reversal": "multiply the drive by the distance from it in `coefficients`",
    "plasticity": "declare its variables in `slow_variables`",
}


def own_connections(model: AbstractField) -> list[Connection]:
    """The connections that the model declares, with each kernel that conducts on its own."""
    declared = model.coupling()
    name = type(model).__name__
    is_list = isinstance(declared, list | tuple)
    if not is_list or not all(isinstance(connection, Connection) for connection in declared):
        raise TypeError(f"{name}.coupling must return a list of Connection.")
    if not declared and not model.slow_variables():
        raise ValueError(f"{name}.coupling must return at least one Connection.")
    for option, instead in _QIF_OPTIONS.items():
        if any(getattr(connection, option) is not None for connection in declared):
            raise ValueError(
                f"`{option}` is an option of QIFField's connections, and has no meaning in "
                f"{name}.coupling. In your own model, {instead}."
            )
    return [part for connection in declared for part in by_speed(connection)]


def _count_sources(connections: Sequence[Connection]) -> int:
    return 1 + max((connection.source for connection in connections), default=-1)


def _count_targets(connections: Sequence[Connection]) -> int:
    return 1 + max((connection.target for connection in connections), default=-1)


def connections(model: AbstractField) -> list[Connection]:
    """The model's own connections, and then one for each slow variable."""
    own = own_connections(model)
    loops = [
        Connection(
            source=_count_sources(own) + number,
            target=_count_targets(own) + number,
            weight=1.0,
            kernel=LocalKernel(),
            synapse=ExponentialSynapse(tau),
        )
        for number, tau in enumerate(model.slow_variables().values())
    ]
    return own + loops


def moves(model: AbstractField) -> bool:
    """Whether the model is seen from a frame that moves."""
    return model._frame_velocity is not None


def drift_of(model: AbstractField) -> Float[Array, " dim"] | None:
    """That frame's velocity, in sides of the domain for each unit of time."""
    velocity = model._frame_velocity
    return None if velocity is None else velocity / cast(AbstractPeriodicDomain, model.domain).sides


def _coupling(
    model: AbstractField, chosen: list[Connection], modes: Modes, angles: int
) -> Coupling:
    coupling = Coupling.of(chosen, model.domain, modes, drift_of(model))
    angle = model._second_angle
    return coupling if angle is None else coupling.on_torus(angles, angle.period)


def coupling_of(model: AbstractField, modes: Modes, angles: int = 1) -> Coupling:
    """The whole coupling on these spatial modes, with the loops of the slow variables."""
    return _coupling(model, connections(model), modes, angles)


def own_coupling(model: AbstractField, modes: Modes, angles: int = 1) -> Coupling:
    """The coupling without those loops, for code that follows the slow variables in time."""
    return _coupling(model, own_connections(model), modes, angles)


class Layout(NamedTuple):
    """The sizes that follow from a model's structure and its grid."""

    # The drives, of which the last `slow` are the slow variables.
    drives: int
    slow: int
    # The outputs that the model's own connections read.
    sources: int
    # The spatial basis of the drives: its wavevectors, and the number of its functions.
    modes: Modes
    size: int
    # Whether the kernels pass waves that are too short for the grid, so that the basis grows with
    # it. One point stands for uniform motion, and lacks none.
    truncated: bool
    # Whether each point of a continuum feeds itself, through a `LocalKernel`.
    local: bool
    # The stages of all the filters.
    stages: int
    # Whether there is a delay of any kind, and whether some kernel has a finite speed.
    delayed: bool
    conducts: bool
    # For each connection with a filter, whether its kernel has a finite speed. The filter then
    # holds the signal after the kernel, and otherwise the one before it.
    filters_conduct: tuple[bool, ...]

    def nearness_to_cutoff(self) -> Float[np.ndarray, " modes"]:
        """Each basis function's wavenumber, over that at which the grid cuts the basis off.

        It is zero throughout if the grid cuts nothing off.
        """
        if not self.truncated or not self.modes:
            return np.zeros(self.size)
        wavenumbers = abs(wavevectors(self.modes, len(self.modes[0]))).max(axis=1)
        return wavenumbers[wave_of(self.size)] / wavenumbers.max()


class _Structure(NamedTuple):
    """What a model's layouts on all grids have in common."""

    at_one_point: Layout
    passes_every_wave: bool
    has_local_kernel: bool


class _Shape(NamedTuple):
    """An array in a cache's key. JAX's own class for this is slow to make and to compare."""

    shape: tuple[int, ...]
    dtype: np.dtype


def _examine(model: AbstractField) -> _Structure:
    """The structure of a model whose numbers are traced, so that none of them can matter."""
    domain = model.domain
    every = connections(model)
    slow = len(model.slow_variables())
    for connection in every:
        check_synapse(synapse_of(connection))
        connection.kernel.check_domain(domain)
        connection.kernel._check_definition(domain)
        check_short_waves(connection.kernel, domain)
    paths = [Path.of(connection) for connection in every]

    def passed(points: int) -> Modes:
        return in_order({k for one in every for k in one.kernel.modes(domain, points)})

    modes = passed(1)
    # This grid has one wave more than any finite Fourier series among the kernels.
    finer = 2 * largest(modes) + 3
    return _Structure(
        at_one_point=Layout(
            drives=_count_targets(every),
            slow=slow,
            sources=_count_sources(every) - slow,
            modes=modes,
            size=domain.size(modes),
            truncated=False,
            local=False,
            stages=sum(len(path.stages) for path in paths),
            delayed=any(path.delayed for path in paths),
            conducts=any(path.conducts for path in paths),
            filters_conduct=tuple(path.conducts for path in paths if path.stages),
        ),
        passes_every_wave=passed(finer) != modes,
        has_local_kernel=any(local_gain(one.kernel) is not None for one in every),
    )


@functools.lru_cache(maxsize=256)
def _structure(
    tree: jax.tree_util.PyTreeDef,  # pyright: ignore[reportInvalidTypeForm]
    leaves: tuple[object, ...],
) -> _Structure:
    def examine(model: AbstractField) -> Callable[[], _Structure]:
        found = _examine(model)
        # As a function, since a long list of modes would be taken apart as a pytree.
        return lambda: found

    abstract = (jax.ShapeDtypeStruct(*x) if isinstance(x, _Shape) else x for x in leaves)
    return eqx.filter_eval_shape(examine, jax.tree.unflatten(tree, abstract))()


def layout(model: AbstractField, points: int = 1) -> Layout:
    """The layout on a grid with `points` points a side."""
    leaves, tree = jax.tree.flatten(model)
    shapes = tuple(_Shape(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    structure = _structure(tree, shapes)
    base = structure.at_one_point
    if points == 1 or not structure.passes_every_wave:
        return base
    holds_kernel_modes = points > 2 * largest(base.modes)
    modes = grid_modes(model.domain.dim, points) if holds_kernel_modes else base.modes
    return base._replace(
        modes=modes,
        size=model.domain.size(modes),
        truncated=True,
        local=structure.has_local_kernel,
    )


def grid_transform(model: AbstractField, points: int) -> Transform:
    """The transform between the drives' spatial modes and a grid."""
    return Transform.of(model.domain, layout(model, points).modes, points)


def fewest_points(model: AbstractField) -> int:
    """The smallest grid that tells the kernels' modes apart."""
    return 2 * largest(layout(model).modes) + 1


def check_points(model: AbstractField, points: int) -> int:
    """A user's number of points, if both the domain and the kernels allow it."""
    points = model.domain.check_points(points)
    needed = fewest_points(model)
    if points < needed:
        raise ValueError(f"The kernel's modes need at least {needed} points; got {points}.")
    return points
