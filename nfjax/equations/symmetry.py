"""The continuous symmetries of the equations, and the phase conditions that go with them.

A shift in time or in the second angle of a torus, a turn of z or a translation can take a solution
to another. Newton's method needs an isolated solution, so for each such shift the drive must be
orthogonal to the change that the shift makes in the guess.
"""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .. import _fourier
from .._compile import lean_jit
from .._tracing import StagedArray, namespace
from ..coupling.angles import angle_derivative
from ..coupling.domains import AbstractPeriodicDomain
from ..coupling.modes import Modes, wave_of, wavevectors
from ..interface.field import AbstractField, forcing_period
from ..interface.frame import drive_pairs
from ..interface.inputs import SecondAngle
from ..interface.layout import fewest_points, layout
from ..interface.probe import translations
from ..interface.scales import rate_of
from ..parameters.parts import Scalar
from .local import Series, drive_scale, harmonics_of

# A shift adds a condition only if at least this share of it is not an earlier shift already.
_INDEPENDENT = 0.1
# A state is uniform along a direction if it changes by less than this share of its size.
_UNIFORM = 1e-6

# A pattern is slow if it moves by less than this share of its width in the model's time scale.
_SLOW = 0.05
# The error of a velocity is relative to its size, which counts as at least this share of that.
SLOWEST = 0.05


class Symmetries(NamedTuple):
    """Whether a shift in time, and one along each direction, takes solutions to solutions."""

    in_time: Bool[Array | np.ndarray, ""]
    in_space: Bool[Array | np.ndarray, " translations"]
    # How the drives change as z turns. It is zero unless the model claims that symmetry.
    turning: Float[Array | np.ndarray, "drives drives"]
    # The same for the second angle of a torus. It is None for other solutions.
    in_angle: Bool[Array | np.ndarray, ""] | None = None


@lean_jit
def find_symmetries(
    model: AbstractField, periodic: bool, angle: SecondAngle | None = None
) -> Symmetries:
    """The symmetries of a model's steady states, its orbits, or its tori with this `angle`."""
    return Symmetries(
        in_time=jnp.array(periodic and forcing_period(model, angle) is None),
        in_angle=None if angle is None else jnp.array(not angle.terms),
        in_space=translations(model),
        turning=jnp.asarray(drive_pairs(model).generator(layout(model).drives)),
    )


def space_generators(
    series: Inexact[StagedArray, "drives modes terms"], modes: Modes, directions: int
) -> list[Inexact[StagedArray, "drives modes terms"]]:
    """How the drive changes under a shift along each direction."""

    def derivative(axis: int) -> StagedArray:
        wavenumbers = wavevectors(modes, directions)[1:, axis]
        return _fourier.derivative(series.swapaxes(1, 2), wavenumbers).swapaxes(1, 2)

    return [derivative(axis) for axis in range(directions)]


def generators(
    series: Series,
    modes: Modes,
    turning: Float[Array | np.ndarray, "drives drives"],
    directions: int,
) -> list[Series]:
    """How the drive changes under a shift in time, a turn of z, and each translation."""
    in_time = _fourier.derivative(series, np.arange(1, harmonics_of(series) + 1))
    by_drive = series.reshape(len(turning), -1)
    in_phase = namespace(turning, series).matmul(turning, by_drive).reshape(series.shape)
    return [in_time, in_phase, *space_generators(series, modes, directions)]


@lean_jit
def velocity_unit(model: AbstractField, series: Series) -> Scalar:
    """The scale on which changes in a slow pattern's velocity are measured.

    The pattern's width is the size of its waves over that of their gradient, so that the unit does
    not grow with the domain. A uniform state counts as the domain's longest wave.
    """
    domain = cast(AbstractPeriodicDomain, model.domain)
    # A basis that grows with the grid has as many functions as the odd grid that holds it.
    modes = layout(model, round(series.shape[1] ** (1 / domain.dim))).modes
    k = wavevectors(modes, domain.dim)[wave_of(series.shape[1])]
    squares = jnp.sum((2 * math.pi * k / domain.sides) ** 2, axis=1)
    squares = squares.at[0].set((2 * math.pi / domain.sides.max()) ** 2)
    powers = jnp.sum(series**2, axis=(0, 2)).at[0].set((_UNIFORM * drive_scale(series)) ** 2)
    width = jnp.sqrt(powers.sum() / (powers @ squares))
    return _SLOW * width * rate_of(model, max(domain.default_points, fewest_points(model)))


def varies_in_space(series: Series, modes: Modes, directions: int) -> Bool[Array, " directions"]:
    """Along which directions a shift changes the drive."""
    changes = jnp.stack(space_generators(series, modes, directions)).reshape(directions, -1)
    return jnp.linalg.norm(changes, axis=1) > _UNIFORM * drive_scale(series)


class PhaseConditions(NamedTuple):
    """Orthonormal directions along the symmetries: in time, in phase, and then those in space."""

    rows: Float[Array, "symmetries size"]
    # Which of them move this state. The others' rows are zero.
    active: Bool[Array, " symmetries"]
    # The same for the second angle, which only a torus has.
    in_angle: Float[Array, " size"] | None = None
    angle_active: Bool[Array, ""] | None = None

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

    def padded(self, count: int) -> "PhaseConditions":
        """These conditions, followed by inactive ones until there are `count`."""
        missing = count - len(self.rows)
        return PhaseConditions(
            rows=jnp.pad(self.rows, ((0, missing), (0, 0))),
            active=jnp.pad(self.active, (0, missing)),
        )

    def residuals(
        self, drive: Float[Array, " size"], otherwise: Float[Array, " symmetries"]
    ) -> Float[Array, " symmetries"]:
        """How far a drive is from each condition, with `otherwise` for those that are inactive."""
        return jnp.where(self.active, self.rows @ drive, otherwise)


def phase_conditions(
    series: Series, modes: Modes, symmetries: Symmetries, least: float = 0.0
) -> PhaseConditions:
    """The phase conditions for a drive, by Gram-Schmidt on its changes under each shift.

    A shift gets no condition if it does not move the drive, as a translation does not move a
    uniform state. Nor does it if it repeats an earlier shift: in a travelling wave, a translation
    is a shift in time.

    A drive that is smaller than `least` counts as that large, so that its rounding is not taken
    for a pattern.
    """
    xp = namespace(series, symmetries)
    series = xp.asarray(series)
    in_time, in_space, turning, in_angle = jax.tree.map(xp.asarray, symmetries)
    directions = len(in_space)
    moves = generators(series, modes, turning, directions)
    allowed = [in_time, True, *in_space]
    # The frame's speed must be solved for, however nearly a turn repeats the shift in time.
    least_shares = [_INDEPENDENT, 0.0] + [_INDEPENDENT] * directions
    if in_angle is not None:
        moves.insert(1, angle_derivative(series, len(series) // len(turning)))
        allowed.insert(1, in_angle)
        least_shares.insert(1, 0.0)
    rows = []
    active = []
    for generator, is_allowed, least_share in zip(moves, allowed, least_shares, strict=True):
        move = generator.ravel()
        new = move - sum((row @ move) * row for row in rows)
        size = xp.linalg.norm(new)
        # The shift in time comes first, and counts however small the oscillation is.
        floor = _UNIFORM * xp.maximum(drive_scale(series), least) if rows else 0.0
        is_active = is_allowed & (size > least_share * xp.linalg.norm(move)) & (size > floor)
        active.append(is_active)
        rows.append(xp.where(is_active, new / xp.where(is_active, size, 1), 0.0))
    of_angle = () if in_angle is None else (rows.pop(1), active.pop(1))
    return PhaseConditions(xp.stack(rows), xp.stack(active), *of_angle)
