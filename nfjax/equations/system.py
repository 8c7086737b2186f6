"""The self-consistency equation for the drive, with its phase conditions.

The last unknown is a parameter p that moves the model along a line, so the solutions form a curve.
The last equation picks the point of that curve that lies in a given plane. Continuation chooses the
plane normal to its tangent. `solve` chooses p = 0, which is the new model, and starts at the p of
the guess's model. Its first step then follows the tangent of the curve, which reaches further: the
residual is far more nonlinear off a branch than along it.

A `Problem` is what a driver hands to a kernel. The kernel makes it a `System` on its grid.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._compile import lean_jit, small_jit
from .._records import record
from .._tracing import namespace
from ..coupling.synapses import nearest_delays
from ..interface.field import AbstractField, common_period, forcing_period
from ..interface.frame import Frame, in_frame, rotates
from ..interface.inputs import SecondAngle
from ..interface.scales import rotation_unit
from ..parameters.parts import Scalar
from .critical import Characteristic, Critical, Loop, Nulls
from .grid import Grid
from .line import Line, towards
from .linear import Vector
from .local import Series, drive_scale, harmonics_of
from .loop import Moments, output_moments
from .symmetry import PhaseConditions, Symmetries, find_symmetries, phase_conditions, velocity_unit
from .unknowns import DIRECTIONS, Unknowns, pack, places, unpack

# `solve` allows this many Jacobians, which is enough for a guess that is far off.
MAX_JACOBIANS = 25
# It stops at a step this short. That step is still taken, which leaves an error near rounding.
STEP_TOL = 1e-10


class State(NamedTuple):
    """What a vector of unknowns stands for."""

    # In the solution's frame.
    model: AbstractField
    series: Series
    period: Scalar


@record
class System:
    """The equations near a given guess."""

    line: Line
    grid: Grid
    # The unknowns hold the drive divided by this.
    scale: Scalar
    # They hold the rotation divided by this.
    rate: Scalar
    # They hold the velocity divided by this, which is None unless the frame moves.
    speed: Scalar | None
    phases: PhaseConditions
    # For a forced orbit, the number of forcing periods in its own.
    cycles: Scalar
    # The last equation is normal · y = level.
    normal: Vector
    level: Scalar
    # The shape of the drive's series.
    shape: tuple[int, ...] = eqx.field(static=True)
    # As in `Symmetries`.
    turning: Float[Array | np.ndarray, "drives drives"]
    guess: Vector
    critical: Critical | None
    # That of the guess, if it is a torus.
    angle: SecondAngle | None
    # Whether the period is held as it is guessed, while the second parameter is solved for.
    holds_period: bool = eqx.field(static=True)

    @property
    def translations(self) -> int:
        return len(self.phases.in_space)

    def unpack(self, y: Vector) -> Unknowns[Array]:
        return unpack(y, self.translations)

    def frame(self, unknowns: Unknowns[Array]) -> Frame:
        velocity = unknowns.velocity[: self.translations]
        return Frame(
            rotation=self.rate * unknowns.rotation if rotates(self.line.base) else None,
            velocity=None if self.speed is None else self.speed * velocity,
            angle=self._second_angle(unknowns),
        )

    def _second_angle(self, unknowns: Unknowns[Array]) -> SecondAngle | None:
        if self.angle is None:
            return None
        _, inputs = self.angle.parted(self.line.at(unknowns.parameter, unknowns.second))
        forced = common_period(inputs)
        free = jnp.exp(unknowns.log_second_period)
        return self.angle.with_period(free if forced is None else forced)

    def in_space(self) -> tuple[PhaseConditions, PhaseConditions]:
        """The phase conditions in space that go with the velocity, and with the unfoldings."""
        given = PhaseConditions(rows=self.phases.in_space, active=self.phases.space_active)
        none = jax.tree.map(jnp.zeros_like, given)
        of_velocity, of_unfoldings = (none, given) if self.speed is None else (given, none)
        return of_velocity.padded(DIRECTIONS), of_unfoldings

    def state(self, unknowns: Unknowns[Array]) -> State:
        """The model, the drive and the period that the unknowns stand for."""
        model = in_frame(self.line.at(unknowns.parameter, unknowns.second), self.frame(unknowns))
        forcing = forcing_period(model)
        return State(
            model=model,
            series=self.scale * unknowns.drive.reshape(self.shape),
            period=jnp.exp(unknowns.log_period) if forcing is None else self.cycles * forcing,
        )

    def characteristic(self, unknowns: Unknowns[Array]) -> Characteristic:
        """The operator that is to be singular at a bifurcation."""
        assert self.critical is not None
        model, series, period = self.state(unknowns)
        rate = jnp.divide(self.critical.frequency_unit, period)
        loop = Loop(
            model=model,
            grid=self.grid,
            series=series,
            period=period,
            exponent=1j * rate * unknowns.frequency,
        )
        phases = self.phases if self.critical.deflated else None
        return Characteristic(loop=loop, phases=phases, turning=self.turning, rate=rate)

    def held_directions(self) -> Float[Array, "2 m size"] | None:
        """The V and W of `holding_force`. They are zero unless another branch crosses here."""
        if self.critical is None:
            return None
        return jnp.real(self.critical.borders) * self.critical.crossed

    def holding_force(self, drive: Float[Array, " size"]) -> Float[Array, " size"] | float:
        """The term Wᵀ V (drive − guess), which the drive's equations gain where branches cross.

        Those equations are singular along V there. The term makes them regular, and it vanishes on
        a solution that keeps the symmetry of the guess.
        """
        directions = self.held_directions()
        if directions is None:
            return 0.0
        v, w = directions
        return v @ (drive - self.unpack(self.guess).drive) @ w

    def close(self, unknowns: Unknowns[Array], outputs: Array) -> Vector:
        """The residual, given what the points send, without the condition for a bifurcation."""
        model, _, period = self.state(unknowns)
        drive = unknowns.drive
        phases = self.phases
        caused = self.grid.coupling(model).periodic(outputs, period).ravel() / self.scale
        of_velocity, of_unfoldings = self.in_space()
        unfolding_force = unknowns.unfoldings @ of_unfoldings.rows
        guess = self.unpack(self.guess)
        in_angle = unknowns.log_second_period - guess.log_second_period
        if phases.in_angle is not None and phases.angle_active is not None:
            in_angle = jnp.where(phases.angle_active, phases.in_angle @ drive, in_angle)
        # A guess is orthogonal to its own derivative, so the phase conditions have no constant.
        # An unknown that has no condition is held at zero, or as it is guessed.
        return Unknowns(
            drive=drive - caused + unfolding_force + self.holding_force(drive),
            log_period=jnp.where(phases.time_active, phases.in_time @ drive, unknowns.log_period),
            log_second_period=in_angle,
            rotation=jnp.where(phases.phase_active, phases.in_phase @ drive, unknowns.rotation),
            frequency=unknowns.frequency - guess.frequency,
            second=unknowns.log_period - guess.log_period if self.holds_period else unknowns.second,
            velocity=of_velocity.residuals(drive, unknowns.velocity - guess.velocity),
            unfoldings=of_unfoldings.residuals(drive, unknowns.unfoldings),
            parameter=self.normal @ unknowns.pack() - self.level,
        ).pack()

    def residual(self, y: Vector) -> tuple[Vector, Moments]:
        """The residual at `y`, and the moments of the outputs there."""
        model, series, period = state_at(self, y)
        moments = output_moments(model, self.grid, series, period, harmonics_of(series))
        residual, _ = finish(self, y, moments.outputs)
        return residual, moments

    def unit(self, name: str) -> Vector:
        """The vector that picks the unknown "log_period" or "parameter", or its equation."""
        index = getattr(places(math.prod(self.shape), self.translations), name)
        return jnp.zeros_like(self.normal).at[index].set(1.0)


@small_jit
def state_at(system: System, y: Vector) -> State:
    return system.state(system.unpack(y))


@lean_jit
def finish(system: System, y: Vector, outputs: Array) -> tuple[Vector, Nulls | None]:
    """The whole residual, and at a bifurcation the null vectors that gave its condition."""
    unknowns = system.unpack(y)
    residual = system.close(unknowns, outputs)
    if system.critical is None:
        return residual, None
    nulls = system.characteristic(unknowns).nulls(system.critical.borders)
    parts = system.unpack(residual)
    frequency = jnp.where(system.critical.free, nulls.g.imag, parts.frequency)
    return parts._replace(second=nulls.g.real, frequency=frequency).pack(), nulls


class Problem(NamedTuple):
    """A guess, and what picks one solution from the curve of solutions near it.

    The fields that `System` has too mean the same there.
    """

    line: Line
    symmetries: Symmetries
    # The guess.
    y: Vector
    normal: Vector
    level: Scalar
    scale: Scalar
    rate: Scalar
    cycles: Scalar
    max_jacobians: Int[Array, ""]
    # Newton's method stops when its next step would be shorter than this.
    step_tol: Scalar
    critical: Critical | None = None
    speed: Scalar | None = None
    angle: SecondAngle | None = None
    holds_period: bool = False

    @property
    def translations(self) -> int:
        return len(self.symmetries.in_space)

    def system(self, grid: Grid) -> System:
        """The equations on a grid, with the phase conditions of the guess."""
        drive = unpack(namespace(self.y).asarray(self.y), self.translations).drive
        series = drive.reshape(grid.layout.drives * grid.angles, grid.layout.size, -1)
        return System(
            line=self.line,
            grid=grid,
            scale=self.scale,
            rate=self.rate,
            speed=self.speed,
            phases=phase_conditions(series, grid.layout.modes, self.symmetries, least=1.0),
            cycles=self.cycles,
            normal=self.normal,
            level=self.level,
            shape=series.shape,
            turning=self.symmetries.turning,
            guess=self.y,
            critical=self.critical,
            angle=self.angle,
            holds_period=self.holds_period,
        )

    def unknowns(self, series: Series, period: Scalar, frame: Frame, p: ArrayLike) -> Vector:
        """The vector of unknowns for a drive, a period, a frame and the parameter p."""
        xp = namespace(self, series, period, frame, p)
        rotation, velocity, angle = frame
        return pack(
            drive=xp.asarray(series) / xp.asarray(self.scale),
            log_period=xp.where(self.symmetries.in_time, xp.log(period), 0.0),
            log_second_period=0.0 if angle is None or angle.terms else xp.log(angle.period),
            parameter=p,
            unfoldings=np.zeros(self.translations),
            rotation=0.0 if rotation is None else xp.divide(rotation, xp.asarray(self.rate)),
            velocity=None if velocity is None else xp.divide(velocity, xp.asarray(self.speed)),
        )

    def at(self, model: AbstractField) -> "Problem":
        """This problem for one fixed model. A bifurcation's own parameter can still move."""
        direction = None if self.critical is None else self.line.direction
        return self._replace(line=Line(base=model, direction=direction))


@lean_jit
def pose(
    model: AbstractField,
    origin: AbstractField,
    series: Series,
    period: Scalar,
    frame: Frame,
    cycles: Scalar,
) -> Problem:
    """The problem of solving `model`, from a solution of `origin`, which has the same structure."""
    periodic = harmonics_of(series) > 0
    # Adding a period to a delay leaves an orbit as it is, unless the orbit's frame turns or moves.
    if periodic and all(part is None for part in frame):
        origin = nearest_delays(origin, model, period)
    direction, distance = towards(model, origin)
    symmetries = find_symmetries(model, periodic, frame.angle)
    # The plane p = 0 holds `model` itself.
    normal = pack(
        drive=jnp.zeros(series.size),
        log_period=0.0,
        parameter=1.0,
        unfoldings=np.zeros(len(symmetries.in_space)),
    )
    speed = None
    if frame.velocity is not None:
        speed = jnp.maximum(jnp.linalg.norm(frame.velocity), velocity_unit(model, series))
    problem = Problem(
        line=Line(base=model, direction=direction),
        symmetries=symmetries,
        # The guess is filled in below, since it needs the problem's units.
        y=normal,
        normal=normal,
        level=jnp.zeros(()),
        scale=jnp.asarray(drive_scale(series)),
        rate=jnp.asarray(rotation_unit(model)),
        cycles=cycles,
        max_jacobians=jnp.array(MAX_JACOBIANS, int),
        step_tol=jnp.array(STEP_TOL, float),
        speed=speed,
        angle=frame.angle,
    )
    return problem._replace(y=problem.unknowns(series, period, frame, -distance))
