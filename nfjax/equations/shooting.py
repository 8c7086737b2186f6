"""Multiple shooting for a few linear ODEs, as a preconditioner.

A sharp rhythm has a hundred or more loop gains far from zero, and GMRES must find each. But for a
neural mass, solving (1 − loop) δdrive = r is a small linear system in time:

    x' = A(t) x + B(t) r(t),        δdrive = r + C(t) x + D(t) r,        x periodic.

Runge-Kutta steps solve that at a cost linear in their number. The period is cut into segments,
whose starts are the unknowns of one small matrix, so that fast growth does no harm. The few other
unknowns of the Jacobian are eliminated by its Schur complement.

On a torus each value of the second angle is one segment, which lasts a whole period. It ends
between the starts of the others, so there the matching interpolates.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._fourier import fit, sample
from .._records import record
from ..coupling.angles import at_angles, from_angles
from ..interface.field import AbstractField
from ..parameters.parts import Scalar
from .drifting import Passing
from .flow import Flow, FlowMatrices, LocalSystem, runge_kutta
from .grid import Grid
from .linear import DenseInverse, Vector
from .local import Series, harmonics_of

# Enough that no segment grows by many orders, and few enough for a small matrix.
_SEGMENTS = 32
# A long period has one for this many nodes.
_NODES_A_SEGMENT = 32
# That stops at this size of matrix. Factorising a larger one costs more than it saves in GMRES.
_LARGEST_MATRIX = 256
# A shift in time solves the system for r = 0. This much damping a period keeps it regular.
_DAMPING = 1e-6

# Tiny matrices. The long axis comes last, where XLA vectorises it.
Matrices = Float[Array, "rows columns *batch"]
# Such matrices for each step of each segment.
Segmented = Float[Array, "steps rows columns segments"]
# Gives the values at the end of each step, from those at the start of each.
Following = Callable[[Matrices], Matrices]


def node_stride(steps: int, harmonics: int) -> int:
    """How many of a grid's steps lie between the preconditioner's nodes.

    A Runge-Kutta step spans two of those gaps. With fewer than two such steps for each harmonic,
    GMRES needs more products, and with more it needs no fewer.
    """
    return 2 if steps % 4 == 0 and steps >= 8 * harmonics else 1


def _product(a: Matrices, b: Matrices) -> Matrices:
    # Written out, since XLA's CPU backend is very slow at a sum along so short an axis.
    return functools.reduce(jnp.add, (a[:, inner, None] * b[inner] for inner in range(len(b))))


def _following(starts: Matrices) -> Matrices:
    return jnp.roll(starts, -1, axis=-1)


def _by_step(values: Matrices, following: Following) -> tuple[Matrices, Matrices, Matrices]:
    """Values at the first, middle and last node of each step."""
    starts = values[..., ::2]
    return starts, values[..., 1::2], following(starts)


def step_matrices(a: Matrices, h: Scalar, following: Following = _following) -> Matrices:
    """The matrix of each step of x' = A x, for all steps at once. A step spans three nodes."""
    stages = _by_step(a, following)
    identity = jnp.eye(len(a))[..., None]
    return runge_kutta(lambda node, x: _product(stages[node], x), identity, h, stages[0])


def _step_responses(a: Matrices, forcing: Matrices, h: Scalar, following: Following) -> Matrices:
    """Where each step of x' = A x + forcing leads from x = 0."""
    stages = _by_step(a, following)
    forced = _by_step(forcing, following)

    def rates(node: int, x: Matrices) -> Matrices:
        return _product(stages[node], x) + forced[node]

    return runge_kutta(rates, jnp.zeros(()), h, forced[0])


def in_segments(steps: Matrices, segments: int) -> Segmented:
    return jnp.moveaxis(steps.reshape(*steps.shape[:2], segments, -1), -1, 0)


def propagators(steps: Segmented) -> tuple[Float[Array, "n n segments"], Segmented]:
    """The products of the steps in each segment: of them all, and of those before each step."""
    identity = jnp.broadcast_to(jnp.eye(steps.shape[1])[..., None], steps.shape[1:])
    return jax.lax.scan(lambda total, step: (_product(step, total), total), identity, steps)


def cyclic(
    segments: Float[Array | np.ndarray, "n n segments"],
    succession: Float[Array | np.ndarray, "segments segments"] | None = None,
) -> Float[Array | np.ndarray, "all all"]:
    """The matrix that takes the start of each segment to that of the next.

    The `succession` gives the starts from the ends, if the segments do not just follow each other.
    """
    n, _, count = segments.shape
    succession = np.roll(np.eye(count), 1, axis=0) if succession is None else succession
    return (segments.swapaxes(1, 2)[None] * succession[:, None, :, None]).reshape(count * n, -1)


@record
class _Course:
    """The nodes of all the segments, one after another."""

    # The nodes in a period.
    nodes: int = eqx.field(static=True)
    segments: int = eqx.field(static=True)
    # That of the drive over the angles of a torus.
    passing: Passing | None

    @classmethod
    def of(cls, nodes: int, states: int, passing: Passing | None) -> "_Course":
        if passing is not None:
            return cls(nodes=nodes, segments=passing.count, passing=passing)
        most = max(min(nodes // _NODES_A_SEGMENT, _LARGEST_MATRIX // states), _SEGMENTS)
        return cls(nodes, segments=math.gcd(nodes // 2, 1 << most.bit_length() - 1), passing=None)

    @property
    def succession(self) -> Float[Array, "segments segments"]:
        if self.passing is None:
            return jnp.roll(jnp.eye(self.segments), 1, axis=0)
        return self.passing.to_rest(np.ones(1))(jnp.eye(self.segments)[None])[0]

    def following(self, starts: Matrices) -> Matrices:
        if self.passing is None:
            return _following(starts)
        cut = starts.reshape(*starts.shape[:-1], self.segments, -1)
        ends = cut[..., 0] @ self.succession
        return jnp.concatenate([cut[..., 1:], ends[..., None]], axis=-1).reshape(starts.shape)

    def along(self, values: Float[Array, "nodes *batch angles"]) -> Float[Array, "*batch all"]:
        """Values in the frame of a torus, or with one angle those of an orbit, at all the nodes."""
        if self.passing is not None:
            values = self.passing.to_rest(np.arange(self.nodes) / self.nodes)(values)
        return jnp.moveaxis(values, 0, -1).reshape(*values.shape[1:-1], -1)

    def sampled(self, series: Float[Array, "rows modes terms"]) -> Float[Array, "inputs all"]:
        if self.passing is None:
            return self.along(sample(series.reshape(-1, 1, series.shape[-1]), self.nodes))
        values = sample(at_angles(series, self.segments), self.nodes)
        return self.along(values.reshape(self.nodes, -1, self.segments))

    def fitted(self, values: Float[Array, "inputs starts"], modes: int, harmonics: int) -> Array:
        """The series of some values at the start of each step."""
        steps = self.nodes // 2
        by_time = jnp.moveaxis(values.reshape(len(values) // modes, -1, steps), -1, 0)
        if self.passing is None:
            return fit(by_time, harmonics)
        in_frame = self.passing.to_rest(np.arange(steps) / steps).transposed()(by_time)
        return from_angles(fit(in_frame, harmonics), self.segments)


class _PeriodicSolve(NamedTuple):
    """r ↦ (1 − loop)⁻¹ r."""

    course: _Course
    flow: FlowMatrices
    steps: Segmented
    # From the start of its segment to the start of each step.
    from_start: Segmented
    # The equations by which each segment starts where the one before ends.
    matching: DenseInverse
    h: Scalar

    def _from_rest(self, responses: Segmented) -> tuple[Matrices, Segmented]:
        """The state at the end of each segment and at the start of each step, from x = 0."""

        def step(x: Matrices, given: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
            matrix, response = given
            return _product(matrix, x) + response, x

        return jax.lax.scan(step, jnp.zeros_like(responses[0]), (self.steps, responses))

    def __call__(self, series: Series) -> Float[Array, " size"]:
        course = self.course
        states = len(self.flow.a)
        forcing = course.sampled(series)[:, None]
        pushes = _product(self.flow.b, forcing)
        responses = _step_responses(self.flow.a, pushes, self.h, course.following)
        # Where the segments end from rest shows where they must start.
        ends, x = self._from_rest(in_segments(responses, course.segments))
        starts = self.matching.solve((course.succession @ ends[:, 0].T).ravel())
        x += jax.vmap(_product, (0, None))(self.from_start, starts.reshape(-1, states).T[:, None])
        x = jnp.moveaxis(x, 0, -1).reshape(states, 1, -1)

        drive = _product(self.flow.to_drive, jnp.concatenate([x, forcing[..., ::2]]))[:, 0]
        resolved = (course.nodes // 2 - 1) // 2
        caused = course.fitted(drive, series.shape[1], min(harmonics_of(series), resolved))
        return series.at[..., : caused.shape[-1]].add(caused).ravel()


@record
class Shooting:
    """Roughly the inverse of the Jacobian."""

    periodic: _PeriodicSolve
    # The Jacobian's last rows.
    rows: Float[Array, "extras size"]
    # (1 − loop)⁻¹ times each of the Jacobian's last columns.
    solved_columns: Float[Array, "extras size"]
    schur: DenseInverse
    # That of the drive's series.
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: AbstractField,
        grid: Grid,
        chunks: LocalSystem,
        period: Scalar,
        rows: Float[Array, "extras size"],
        columns: Float[Array, "unknowns extras"],
        in_drive: Int[np.ndarray, " some"],
    ) -> "Shooting":
        """From the chunks' local systems, which are stacked, and from the Jacobian's border.

        Only the extras `in_drive` enter the drive's equations.
        """
        nodes = chunks.mu.shape[1]
        size = rows.shape[1]
        shape = (grid.layout.drives * grid.angles, grid.layout.size, -1)
        h = 2 * period / nodes

        def at_one_angle(chunks: LocalSystem) -> FlowMatrices:
            # What is too fast for the steps is slowed down. It only has to be roughly right.
            return Flow.of(model, grid, chunks).no_faster_than(h / 2).matrices()

        by_angle = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], -1, grid.angles), chunks)
        in_frame = jax.vmap(at_one_angle, in_axes=-1, out_axes=-1)(by_angle)
        course = _Course.of(nodes, len(in_frame.a), Passing.over_angles(model, period, grid.angles))
        matrices = FlowMatrices._make(course.along(jnp.moveaxis(x, 2, 0)) for x in in_frame)
        steps = in_segments(step_matrices(matrices.a, h, course.following), course.segments)
        to_end, from_start = propagators(steps)
        in_a_period = course.segments // grid.angles
        onward = cyclic(to_end, course.succession) * (1 - _DAMPING / in_a_period)
        periodic = _PeriodicSolve(
            course=course,
            # The drive is needed only at the start of each step.
            flow=matrices._replace(to_drive=matrices.to_drive[..., ::2]),
            steps=steps,
            from_start=from_start,
            matching=DenseInverse.of(jnp.eye(len(onward)) - onward),
            h=h,
        )
        solved = jax.vmap(lambda r: periodic(r.reshape(shape)))(columns[:size, in_drive].T)
        solved_columns = jnp.zeros_like(rows).at[in_drive].set(solved)
        return cls(
            periodic=periodic,
            rows=rows,
            solved_columns=solved_columns,
            schur=DenseInverse.of(columns[size:] - rows @ solved_columns.T),
            shape=shape,
        )

    def __call__(self, b: Vector) -> Vector:
        size = self.rows.shape[1]
        drive = self.periodic(b[:size].reshape(self.shape))
        extras = self.schur.solve(b[size:] - self.rows @ drive)
        return jnp.append(drive - extras @ self.solved_columns, extras)

    def determinant(self) -> tuple[float, float]:
        """The sign and the logarithm of a size, as `Inverse.determinant` gives them.

        det(1 − loop) is det(1 − monodromy), over that of the open loop, which is positive.
        """
        loop_sign, loop_size = self.periodic.matching.determinant()
        schur_sign, schur_size = self.schur.determinant()
        return loop_sign * schur_sign, loop_size + schur_size
