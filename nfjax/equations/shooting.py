"""Multiple shooting for a few linear ODEs, as a preconditioner.

A sharp rhythm has a hundred or more loop gains far from zero, and GMRES must find each. But for a
neural mass, solving (1 − loop) δdrive = r is a small linear system in time:

    x' = A(t) x + B(t) r(t),        δdrive = r + C(t) x + D(t) r,        x periodic.

Runge-Kutta steps solve that at a cost linear in their number. The period is cut into segments,
whose starts are the unknowns of one small matrix, so that fast growth does no harm. The few other
unknowns of the Jacobian are eliminated by its Schur complement.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._fourier import fit, sample
from ..parameters.parts import Scalar
from .flow import Flow, FlowMatrices, runge_kutta
from .linear import DenseInverse, Vector

# Enough that no segment grows by many orders, and few enough for a small matrix.
_SEGMENTS = 32
# A shift in time solves the system for r = 0. This much damping a period keeps it regular.
_DAMPING = 1e-6

# Tiny matrices. The long axis comes last, where XLA vectorises it.
Matrices = Float[Array, "rows columns *batch"]
# Such matrices for each step of each segment.
Segmented = Float[Array, "steps rows columns segments"]


def node_stride(steps: int, harmonics: int) -> int:
    """How many of a grid's steps lie between the preconditioner's nodes.

    A Runge-Kutta step spans two of those gaps. With fewer than two such steps for each harmonic,
    GMRES needs more products, and with more it needs no fewer.
    """
    return 2 if steps % 4 == 0 and steps >= 8 * harmonics else 1


def _product(a: Matrices, b: Matrices) -> Matrices:
    # Written out, since XLA's CPU backend is very slow at a sum along so short an axis.
    return functools.reduce(jnp.add, (a[:, inner, None] * b[inner] for inner in range(len(b))))


def _by_step(values: Matrices) -> tuple[Matrices, Matrices, Matrices]:
    """Periodic values at the first, middle and last node of each step."""
    starts = values[..., ::2]
    return starts, values[..., 1::2], jnp.roll(starts, -1, axis=-1)


def step_matrices(a: Matrices, h: Scalar) -> Matrices:
    """The matrix of each step of x' = A x, for all steps at once. A step spans three nodes."""
    stages = _by_step(a)
    identity = jnp.eye(len(a))[..., None]
    return runge_kutta(lambda node, x: _product(stages[node], x), identity, h, stages[0])


def _step_responses(a: Matrices, forcing: Matrices, h: Scalar) -> Matrices:
    """Where each step of x' = A x + forcing leads from x = 0."""
    stages = _by_step(a)
    forced = _by_step(forcing)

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
) -> Float[Array | np.ndarray, "all all"]:
    """The matrix that takes the start of each segment to that of the next."""
    n, _, count = segments.shape
    shift = np.roll(np.eye(count), 1, axis=0)[:, None, :, None]
    return (segments.swapaxes(1, 2)[None] * shift).reshape(count * n, -1)


class _PeriodicSolve(NamedTuple):
    """r ↦ (1 − loop)⁻¹ r."""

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

    def __call__(self, r: Float[Array, " size"]) -> Float[Array, " size"]:
        states, inputs, nodes = self.flow.b.shape
        series = r.reshape(inputs, -1)
        forcing = sample(series, nodes).T[:, None]
        responses = _step_responses(self.flow.a, _product(self.flow.b, forcing), self.h)
        responses = in_segments(responses, self.steps.shape[-1])

        # Where the segments end from rest shows where they must start.
        ends, x = self._from_rest(responses)
        starts = self.matching.solve(jnp.roll(ends[:, 0].T, 1, axis=0).ravel())
        x += jax.vmap(_product, (0, None))(self.from_start, starts.reshape(-1, states).T[:, None])

        x = jnp.moveaxis(x, 0, -1).reshape(states, 1, -1)
        drive = _product(self.flow.to_drive, jnp.concatenate([x, forcing[..., ::2]]))[:, 0]
        resolved = (nodes // 2 - 1) // 2
        caused = fit(drive.T, min(series.shape[1] // 2, resolved))
        return series.at[:, : caused.shape[1]].add(caused).ravel()


class Shooting(NamedTuple):
    """Roughly the inverse of the Jacobian."""

    periodic: _PeriodicSolve
    # The Jacobian's last rows.
    rows: Float[Array, "extras size"]
    # (1 − loop)⁻¹ times each of the Jacobian's last columns.
    solved_columns: Float[Array, "extras size"]
    schur: DenseInverse

    @classmethod
    def of(
        cls,
        flow: Flow,
        period: Scalar,
        rows: Float[Array, "extras size"],
        columns: Float[Array, "unknowns extras"],
        in_drive: Int[np.ndarray, " some"],
    ) -> "Shooting":
        """From the Jacobian's border. Only the extras `in_drive` enter the drive's equations."""
        nodes = len(flow.system.mu)
        size = rows.shape[1]
        h = 2 * period / nodes
        segments = math.gcd(nodes // 2, _SEGMENTS)
        # What is too fast for the steps is slowed down. It only has to be roughly right.
        matrices = flow.no_faster_than(h / 2).matrices()
        steps = in_segments(step_matrices(matrices.a, h), segments)
        to_end, from_start = propagators(steps)
        onward = cyclic(to_end) * (1 - _DAMPING / segments)
        periodic = _PeriodicSolve(
            # The drive is needed only at the start of each step.
            flow=matrices._replace(to_drive=matrices.to_drive[..., ::2]),
            steps=steps,
            from_start=from_start,
            matching=DenseInverse.of(jnp.eye(len(onward)) - onward),
            h=h,
        )
        solved = jax.vmap(periodic)(columns[:size, in_drive].T)
        solved_columns = jnp.zeros_like(rows).at[in_drive].set(solved)
        return cls(
            periodic=periodic,
            rows=rows,
            solved_columns=solved_columns,
            schur=DenseInverse.of(columns[size:] - rows @ solved_columns.T),
        )

    def __call__(self, b: Vector) -> Vector:
        size = self.rows.shape[1]
        drive = self.periodic(b[:size])
        extras = self.schur.solve(b[size:] - self.rows @ drive)
        return jnp.append(drive - extras @ self.solved_columns, extras)

    def determinant(self) -> tuple[float, float]:
        """The sign and the logarithm of a size, as `Inverse.determinant` gives them.

        det(1 − loop) is det(1 − monodromy), over that of the open loop, which is positive.
        """
        loop_sign, loop_size = self.periodic.matching.determinant()
        schur_sign, schur_size = self.schur.determinant()
        return loop_sign * schur_sign, loop_size + schur_size
