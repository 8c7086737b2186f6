"""How each point responds to a small change in its drive.

Along an orbit, the derivative of the Magnus steps is a scalar recurrence for δz at each point,
which `Linearisation` holds. A periodic change in the drive has a periodic δz. If δz would go from
zero to `end` in a period, and a free δz is multiplied by `multiplier`, that periodic δz starts at
end / (1 − multiplier).
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._fourier import fit, sample, time_table
from .._schedule import schedule
from ..interface.field import AbstractField
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from ..riccati.methods import ThreeTrajectories
from ..riccati.mobius import times
from ..riccati.segments import Affine, Spans, end_to_end, periodic_recurrence, side_by_side
from ..riccati.step import GAUSS_NODES, StepSlopes, step_map
from .drifting import Drift, Passing
from .flow import LocalSystem
from .grid import Grid
from .local import (
    Mesh,
    Series,
    Steady,
    at_gauss_node,
    at_starts,
    harmonics_of,
    local_nodes,
    magnus_samples,
    projection,
    signals_at,
)
from .transport import Lines, Resolvent

# Beyond this many complex numbers, which fill 1 GB, a linearisation is not kept between products.
_MAX_KEPT = 2**26

# The derivative of each coefficient of the outputs in each coefficient of the drive.
Response = Inexact[Array, "outputs modes terms drives modes terms"]
# δz in each segment of the period, under each input.
Changes = Complex[Array, "segments populations points drives terms"]


def _with_conjugate(x: Complex[Array, "... populations points"]) -> Array:
    return jnp.concatenate([x, x.conj()], axis=-2)


class Linearisation(NamedTuple):
    """The time steps of some points, linearised about their periodic solution.

        δz[k+1] = gains[k] δz[k] + Σ_node input_gains[node][k] · δdrive(Gauss node of step k)
        δoutputs[k+1] = Re(output_gains[k] δz[k+1]) + feedthrough[k] · δdrive[k+1]

    Only slow variables bring a feedthrough.
    """

    gains: Complex[Array, "steps populations points"]
    input_gains: tuple[Complex[Array, "steps drives populations points"], ...]
    # At the end of each step.
    output_gains: Complex[Array, "steps outputs populations points"]
    feedthrough: Float[Array, "steps outputs drives points"] | None
    # If the frame moves, the first equation holds at rest, and the second in the frame.
    drift: Drift | None = None

    @classmethod
    def of(
        cls,
        sites: Sites,
        series: Series,
        period: Scalar,
        mesh: Mesh,
        z: Complex[Array, "steps populations points"],
        slopes: StepSlopes | None = None,
    ) -> "Linearisation":
        """Differentiate one step, for all steps at once. `slopes` saves work if they are known."""
        samples = magnus_samples(sites, series, period, mesh)
        passing = Passing.of(sites, period)
        at_rest = z if passing is None else passing.to_rest(mesh.starts)(z)
        step = StepSlopes.of(step_map(*samples), at_rest) if slopes is None else slopes

        def input_gains(node: int) -> Array:
            drive, to_samples = at_gauss_node(sites, series, period, mesh, node)

            def input_gain(unit: Array) -> Array:
                # A point reads only its own drive, so one tangent serves all points.
                change = jnp.broadcast_to(unit[:, None], drive.shape)
                _, samples_change = jax.jvp(to_samples, (drive,), (change,))
                return step.push_at(samples, node, samples_change)

            return jax.vmap(input_gain, out_axes=1)(jnp.eye(len(series)))

        drive, ts = at_starts(sites, series, period, mesh)
        end_z = jnp.roll(z, -1, axis=0)
        end_drive = jnp.roll(drive, -1, axis=0)
        end_ts = jnp.roll(ts, -1, axis=0)
        return cls(
            gains=step.gain,
            input_gains=(input_gains(0), input_gains(1)),
            output_gains=jax.vmap(sites.output_gains)(end_z, end_drive, end_ts),
            feedthrough=jax.vmap(sites.feedthrough)(end_z, end_drive, end_ts),
            drift=None if passing is None else Drift.of(passing, step.gain),
        )

    def periodic(
        self, change: Inexact[Array, "drives points terms"]
    ) -> Inexact[Array, "outputs points terms"]:
        """The change in the outputs under one periodic change in the drive, on equal steps.

        A complex change needs a linearisation that is `twinned`.
        """
        steps, drives, populations, _ = self.input_gains[0].shape
        forcing = jnp.zeros(())
        for number, gains in enumerate(self.input_gains):
            values = sample(change, steps, GAUSS_NODES[number])
            if self.drift is not None:
                values = self.drift.at_gauss_nodes[number](values)
            forcing += sum(gains[:, d] * values[:, d, None] for d in range(drives))
        recurrence = periodic_recurrence if self.drift is None else self.drift.recurrence
        dz = recurrence(self.gains, forcing)

        def from_population(population: int) -> Array:
            term = self.output_gains[:, :, population] * dz[:, None, population]
            return term if jnp.iscomplexobj(change) else jnp.real(term)

        outputs = sum(map(from_population, range(populations)))
        if self.feedthrough is not None:
            values = sample(change, steps, 1)
            outputs += sum(self.feedthrough[:, :, d] * values[:, d, None] for d in range(drives))
        return fit(jnp.asarray(outputs), harmonics_of(change), offset=1)

    def twinned(self, rate: Complex[Array, ""]) -> "Linearisation":
        """The linearisation for changes that are periodic functions times exp(rate · k) at step k.

        Such a change in the drive is complex, so Re(h δz) = (h δz + conj(h) δz*)/2 needs a second
        variable δz*, which obeys the conjugate recurrence. It is held as further populations.
        Both are divided by exp(rate · k), which makes them periodic.
        """

        input_gains = tuple(
            _with_conjugate(gains) * jnp.exp(rate * (node - 1))
            for gains, node in zip(self.input_gains, GAUSS_NODES, strict=True)
        )
        gains = _with_conjugate(self.gains) * jnp.exp(-rate)
        drift = self.drift
        if drift is not None:
            drift = drift._replace(closure=drift.passing.closure(gains))
        return Linearisation(
            gains=gains,
            input_gains=input_gains,
            output_gains=_with_conjugate(self.output_gains) / 2,
            feedthrough=self.feedthrough,
            drift=drift,
        )

    def under(self, inputs: Float[Array | np.ndarray, "2 steps terms"]) -> "Driven":
        """The recurrence with each of some functions of time added to each drive in turn.

        `inputs` holds those functions at the two Gauss nodes of each step.
        """
        segments = max(schedule().response_lanes // self.gains[0].size, 1)
        length = max(math.ceil(len(self.gains) / segments), schedule().segment_steps)

        def cut(values: Array | np.ndarray, fill: float = 0.0) -> Array:
            return side_by_side(values, fill, length)

        return Driven(
            gains=cut(self.gains, fill=1.0),
            input_gains=tuple(map(cut, self.input_gains)),
            output_gains=cut(self.output_gains),
            inputs=tuple(map(cut, inputs)),
        )


class WaveLinearisation(NamedTuple):
    """The points of a whole grid, linearised about a state that is steady in a moving frame."""

    lines: Lines
    resolvent: Resolvent
    # At the nodes of the lines.
    input_gains: Complex[Array, "nodes drives populations points"]
    # At the points.
    output_gains: Complex[Array, "outputs populations points"]
    feedthrough: Float[Array, "outputs drives points"] | None

    @classmethod
    def of(cls, sites: Sites, series: Series) -> "WaveLinearisation":
        lines, drive, z = Steady.of(sites, series)
        assert isinstance(lines, Lines)
        system = LocalSystem.along(sites, drive, jnp.zeros(len(z)), z)
        at_points = system.at(-1)
        return cls(
            lines=lines,
            resolvent=lines.resolvent(system.mu),
            input_gains=system.input_gains,
            output_gains=at_points.output_gains,
            feedthrough=at_points.feedthrough,
        )

    def periodic(
        self, change: Inexact[Array, "drives points 1"]
    ) -> Inexact[Array, "outputs points 1"]:
        """The change in the outputs under a change in the drive, as for a `Linearisation`."""
        values = change[..., 0]
        pushes = jnp.sum(self.input_gains * self.lines.at_nodes(values)[:, :, None], axis=1)
        dz = self.resolvent(pushes)[-1]
        outputs = jnp.sum(self.output_gains * dz, axis=1)
        outputs = outputs if jnp.iscomplexobj(change) else outputs.real
        if self.feedthrough is not None:
            outputs += jnp.sum(self.feedthrough * values, axis=1)
        return outputs[..., None]

    def twinned(self, exponent: Complex[Array, ""]) -> "WaveLinearisation":
        """The linearisation for changes that are multiples of exp(exponent · t)."""
        return self._replace(
            resolvent=self.lines.resolvent(_with_conjugate(self.resolvent.mu) - exponent),
            input_gains=_with_conjugate(self.input_gains),
            output_gains=_with_conjugate(self.output_gains) / 2,
        )


class Driven(NamedTuple):
    """A `Linearisation` in segments, with many inputs.

    A point reads only its own drive, so the recurrence runs once for each function of time, however
    many spatial modes there are.
    """

    gains: Complex[Array, "length segments populations points"]
    input_gains: tuple[Complex[Array, "length segments drives populations points"], ...]
    output_gains: Complex[Array, "length segments outputs populations points"]
    inputs: tuple[Float[Array, "length segments terms"], ...]

    def spans(self) -> Spans:
        """What becomes of δz under each input, from time 0 to each segment and to the end."""

        def carry_back(
            to_end: Array, step: tuple[Array, tuple[Array, ...]]
        ) -> tuple[Array, list[tuple[Array, Array]]]:
            # `to_end` is the product of the gains of all later steps in the segment.
            gain, input_gains = step
            # The real and imaginary parts are taken inside the loop, because outside it XLA would
            # compute the input gains anew for each part.
            carried = [jnp.moveaxis(gains, 1, -1) * to_end[..., None] for gains in input_gains]
            return to_end * gain, [(value.real, value.imag) for value in carried]

        one = jnp.ones_like(self.gains[0])
        gain, parts = jax.lax.scan(carry_back, one, (self.gains, self.input_gains), reverse=True)
        push = jnp.zeros(())
        for table, real_and_imag in zip(self.inputs, parts, strict=True):
            real, imag = (jnp.einsum("kspnd,ksm->spndm", x, table) for x in real_and_imag)
            push += jax.lax.complex(real, imag)
        return Spans.of(Affine(gain=gain[..., None, None], push=push))

    def starts_from_rest(self) -> Changes:
        """δz at the start of each segment, if it is zero at time 0."""
        _, segments, drives, *equations = self.input_gains[0].shape
        if segments == 1:
            return jnp.zeros((1, *equations, drives, self.inputs[0].shape[-1]), complex)
        return self.spans().to_starts.push

    def response(
        self,
        starts: Changes,
        project: Float[Array | np.ndarray, "steps terms"],
        basis: Float[Array, "modes points"],
        weights: Float[Array, " points"],
        real: bool = True,
    ) -> tuple[Response, Changes]:
        """The change in the outputs' coefficients under each input, and δz at the segments' ends.

        The feedthrough is left out.

        Args:
            starts: δz at the start of each segment.
            project: Takes values at the ends of the steps to the outputs' coefficients in time.
            basis: The spatial modes at the points.
            weights: The points' weights in a mean.
            real: Whether to take the real part. A `twinned` linearisation must not.
        """
        modes, points = basis.shape
        # The product of two modes is symmetric, so only one of each pair is summed.
        first, second = np.triu_indices(modes)
        pairs = basis[first] * basis[second] * weights
        # With few modes, summing over space inside the loop keeps the work in the cache.
        sum_in_loop = modes**2 <= points

        # In the loop the points come first, so that the sum over them is a plain matrix product.
        def by_point(values: Inexact[Array, "segments ... points"]) -> Array:
            return jnp.moveaxis(values, -1, 0)

        def step(dz: Array, row: Driven) -> tuple[Array, Array]:
            dz = by_point(row.gains)[..., None, None] * dz
            for gains, values in zip(row.input_gains, row.inputs, strict=True):
                dz += times(values[:, None, None], by_point(gains).mT[..., None])
            outputs = sum(
                by_point(row.output_gains)[..., population, None, None] * dz[:, :, population, None]
                for population in range(dz.shape[2])
            )
            outputs = jnp.real(outputs) if real else jnp.asarray(outputs)
            return dz, (jnp.tensordot(pairs, outputs, 1) if sum_in_loop else outputs)

        ends, outputs = jax.lax.scan(step, jnp.moveaxis(starts, 2, 0), self)
        outputs = outputs.swapaxes(1, 2)
        projected = jnp.tensordot(project.T, end_to_end(outputs, len(project)), 1)
        by_pairs = projected if sum_in_loop else jnp.einsum("qn,lnodm->lqodm", pairs, projected)
        pair_of = np.zeros((modes, modes), int)
        pair_of[first, second] = np.arange(len(first))
        pair_of[second, first] = np.arange(len(first))
        return jnp.einsum("lrsodm->orldsm", by_pairs[:, pair_of]), jnp.moveaxis(ends, 0, 2)


def fits_in_memory(model: AbstractField, grid: Grid, copies: int = 1) -> bool:
    """Whether so many copies of the `Linearisation` of a whole grid are small enough to keep."""
    if grid.moves:
        # Its one chunk is held in any case.
        return True
    samples = grid.steps * grid.angles * grid.points**model.domain.dim * model.n_populations
    # A sample has one gain, two input gains for each drive, and about as many output gains.
    entries = samples * (1 + 4 * grid.layout.drives)
    return bool(copies * entries <= _MAX_KEPT)


def feedthrough_response(
    feedthrough: Float[Array, "nodes outputs drives points"],
    inputs: Float[np.ndarray, "nodes terms"],
    project: Float[np.ndarray, "nodes terms"],
    basis: Float[Array, "modes points"],
    weights: Float[Array, " points"],
) -> Float[Array, "outputs modes terms drives modes terms"]:
    """The part of a response that does not go through z."""
    return jnp.einsum(
        "kl,km,kodn,rn,sn->orldsm", project, inputs, feedthrough, basis * weights, basis
    )


def rest_linearisation(sites: Sites, series: Series) -> LocalSystem:
    """The `LocalSystem` of a steady state, without its axis of time."""
    period = jnp.ones(())
    z = local_nodes(sites, series, period, steps=0)
    return LocalSystem.of(sites, series, period, z).at(0)


def rest_gains(
    sites: Sites, series: Series, exponent: Complex[Array, ""] | None
) -> Inexact[Array, "outputs drives points"]:
    """A steady point's response to a constant change in its drive, or to exp(exponent · t).

    δz' = mu δz + b δdrive gives δz = b δdrive / (exponent − mu). The outputs are real, so they also
    hold the conjugate of that equation.
    """
    mu, input_gains, output_gains, feedthrough = rest_linearisation(sites, series)
    residues = output_gains[:, None] * input_gains
    if exponent is None:
        gain = (residues / -mu).real
    else:
        gain = (residues / (exponent - mu) + residues.conj() / (exponent - mu.conj())) / 2
    return gain.sum(axis=2) + (0.0 if feedthrough is None else feedthrough)


def periodic_response(
    linear: Linearisation,
    harmonics: int,
    basis: Float[Array, "modes points"],
    weights: Float[Array, " points"],
    real: bool = True,
) -> Response:
    """Some points' share of the outputs' response to each coefficient of a periodic drive."""
    steps = len(linear.gains)
    inputs = np.stack([time_table(phases, harmonics) for phases in Mesh.uniform(steps).phases])
    project = projection(steps, harmonics, first=1)
    driven = linear.under(inputs)
    response, _ = driven.response(driven.spans().periodic_starts(), project, basis, weights, real)
    if linear.feedthrough is None:
        return response
    inputs_at_ends = steps * project
    return response + feedthrough_response(
        linear.feedthrough, inputs_at_ends, project, basis, weights
    )


def local_response(
    sites: Sites,
    weights: Float[Array, " points"],
    series: Series,
    period: Scalar,
    z: Complex[Array, "times populations points"],
    steps: int,
    exponent: Complex[Array, ""] | None = None,
) -> Response:
    """One chunk's share of the outputs' response to each coefficient of the drive.

    With an `exponent`, both changes stand for their series times exp(exponent · t).
    """
    assert sites.basis is not None
    if not steps:
        gain = rest_gains(sites, series, exponent)
        # einsum may multiply the two bases first, and JAX deprecates a complex product of reals.
        basis = sites.basis.astype(gain.dtype)
        matrix = jnp.einsum("odn,rn,sn->ords", gain * weights, basis, basis)
        return matrix[:, :, None, :, :, None]
    linear = Linearisation.of(sites, series, period, Mesh.uniform(steps), z)
    if exponent is not None:
        linear = linear.twinned(exponent * period / steps)
    return periodic_response(linear, harmonics_of(series), sites.basis, weights, exponent is None)


def traced_response(
    sites: Sites,
    weights: Float[Array, " points"],
    series: Series,
    period: Scalar,
    steps: int,
    method: ThreeTrajectories,
) -> Float[Array, "outputs modes terms drives modes terms"]:
    """`local_response` by forward mode through the three trajectories and the fourth."""
    assert sites.basis is not None
    # One more mode, which is 1 everywhere, carries the change to all points at once.
    basis = jnp.vstack([sites.basis, jnp.ones(sites.count)])
    extended = dataclasses.replace(sites, basis=basis)

    def outputs(change: Float[Array, "drives 1 terms"]) -> Array:
        moved = jnp.hstack([series, change])
        z = local_nodes(extended, moved, period, steps, method)
        signals = signals_at(extended, moved, period, z)
        return jnp.tensordot(projection(steps, harmonics_of(series)), signals, (0, 0))

    local = jax.jacfwd(outputs)(jnp.zeros_like(series[:, :1]))[..., 0, :]
    return jnp.einsum("londm,rn,sn->orldsm", local, sites.basis * weights, sites.basis)
