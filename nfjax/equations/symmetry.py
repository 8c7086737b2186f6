"""Shifts in time, phase and space that keep a solution one, and the conditions that stop them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .. import _fourier
from .._compile import lean_jit
from ..coupling.modes import Modes, wavevectors
from ..interface.field import AbstractField, forcing_period
from ..interface.frame import drive_pairs
from ..interface.layout import layout
from ..interface.probe import translations
from .local import Series, drive_scale, harmonics_of

# A shift adds a condition only if at least this share of it is not an earlier shift already.
_INDEPENDENT = 0.1
# A state is uniform along a direction if it changes by less than this share of its size.
_UNIFORM = 1e-6


class Symmetries(NamedTuple):
    """Whether a shift in time, and one along each direction, takes solutions to solutions."""

    in_time: Bool[Array | np.ndarray, ""]
    in_space: Bool[Array | np.ndarray, " translations"]
    # How the drives change as z turns. It is zero unless the model claims that symmetry.
    turning: Float[Array | np.ndarray, "drives drives"]


@lean_jit
def find_symmetries(model: AbstractField, periodic: bool) -> Symmetries:
    in_time, drives = periodic and forcing_period(model) is None, layout(model).drives
    turning = jnp.asarray(drive_pairs(model).generator(drives))
    return Symmetries(jnp.array(in_time), translations(model), turning)


def space_generators(
    series: Inexact[Array, "drives modes terms"], modes: Modes, directions: int
) -> list[Inexact[Array, "drives modes terms"]]:
    """How the drive changes under a shift along each direction."""
    return [
        _fourier.derivative(
            series.swapaxes(1, 2), wavevectors(modes, directions)[1:, axis]
        ).swapaxes(1, 2)
        for axis in range(directions)
    ]


def generators(
    series: Series, modes: Modes, turning: Float[Array | np.ndarray, "drives drives"], sides: int
) -> list[Series]:
    """How the drive changes under a shift in time, a turn of z, and each translation."""
    in_time = _fourier.derivative(series, np.arange(1, harmonics_of(series) + 1))
    return [in_time, jnp.tensordot(turning, series, 1), *space_generators(series, modes, sides)]


class PhaseConditions(NamedTuple):
    """Orthonormal directions along the symmetries: in time, in phase, and then those in space."""

    rows: Float[Array, "symmetries size"]
    # Which of them move this state. The others' rows are zero.
    active: Bool[Array, " symmetries"]

    @property
    def in_time(self) -> Float[Array, " size"]:
        return self.rows[0]

    @property
    def in_phase(self) -> Float[Array, " size"]:
        return self.rows[1]

    @property
    def in_space(self) -> Float[Array, "translations size"]:
        return self.rows[2:]

    @property
    def time_active(self) -> Bool[Array, ""]:
        return self.active[0]

    @property
    def phase_active(self) -> Bool[Array, ""]:
        return self.active[1]

    @property
    def space_active(self) -> Bool[Array, " translations"]:
        return self.active[2:]


@lean_jit
def phase_conditions(
    series: Series, modes: Modes, symmetries: Symmetries, least: float = 0.0
) -> PhaseConditions:
    """A uniform state feels no translation. In a wave or a twist it repeats an earlier shift.

    A drive that is smaller than `least` counts as that large, so its rounding is no pattern.
    """
    moves = generators(series, modes, symmetries.turning, len(symmetries.in_space))
    # The frame's speed must be solved for, however nearly a turn repeats the shift in time.
    shares = [_INDEPENDENT, 0.0, *[_INDEPENDENT] * len(symmetries.in_space)]
    rows, active = [], []
    allowances = [symmetries.in_time, True, *symmetries.in_space]
    for shape, share, allowed in zip(moves, shares, allowances, strict=True):
        move = shape.ravel()
        new = move - sum((row @ move) * row for row in rows)
        size = jnp.linalg.norm(new)
        floor = _UNIFORM * jnp.maximum(drive_scale(series), least) if rows else 0.0
        active.append(allowed & (size > share * jnp.linalg.norm(move)) & (size > floor))
        rows.append(jnp.where(active[-1], new / size, 0.0))
    return PhaseConditions(jnp.stack(rows), jnp.stack(active))
