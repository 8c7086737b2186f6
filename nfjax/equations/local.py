"""What each point does under a given drive.

A function here takes some `Sites` and a drive in the form that `sites.spread` reads: a series in
time for each spatial mode, or for each point if the sites have no basis. The nodes of a period are
the starts of its time steps. A Magnus step also samples the equation at two Gauss nodes within it.

If the model's frame moves, the points pass their z on to each other. The sites must then be a whole
grid. The drive and z are those in the frame, and only the Magnus steps are taken at rest. The
same holds on a torus, whose sites hold every value of the second angle.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .._fourier import sample, time_basis, time_table
from .._tracing import StagedArray, namespace
from ..interface.layout import drift_of
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from ..riccati.magnus import periodic_nodes
from ..riccati.methods import ThreeTrajectories, by_trajectories
from ..riccati.mobius import times
from ..riccati.step import GAUSS_NODES, Samples
from .drifting import Passing, drifting_nodes
from .transport import Transport, steady_nodes, transport_of

# The drive's coefficients in the spatial basis and the Fourier basis in time.
Series = Float[StagedArray, "drives modes terms"]
# Errors are measured against the drive's size, but a drive that vanishes counts as this large.
_LEAST_DRIVE = 1e-3
# The steps have order 4, so halving them removes 15/16 of their error. The whole error is therefore
# this many times the change that halving makes.
RICHARDSON = 16 / 15
# The same for halving the cells of a moving grid. Their order is 3 at worst, for a slow wave.
FINER_GRID = 8 / 7


def harmonics_of(series: Inexact[Array | np.ndarray, "... terms"]) -> int:
    """The harmonics of a series in time. A constant has none."""
    return series.shape[-1] // 2


def drive_scale(series: Series) -> Scalar | float:
    """The root mean square of the drive, against which errors are measured."""
    xp = namespace(series)
    return xp.maximum(xp.linalg.norm(xp.asarray(series).ravel()), _LEAST_DRIVE)


class Mesh(NamedTuple):
    """Where in the period each step samples the coefficients, at its two Gauss nodes."""

    phases: Float[np.ndarray, "2 steps"]
    # The fraction of the period that each sample stands for, counted as a whole step.
    widths: Float[np.ndarray, "2 steps"]
    # Where each step starts.
    starts: Float[np.ndarray, " steps"]
    # Whether the steps are equal, so that the drive can be sampled by FFT.
    even: bool = False

    @classmethod
    def uniform(cls, steps: int) -> "Mesh":
        """A mesh of equal steps."""
        phases = np.add.outer(GAUSS_NODES, np.arange(steps)) / steps
        return cls(
            phases=phases,
            widths=np.full_like(phases, 1 / steps),
            starts=np.arange(steps) / steps,
            even=True,
        )


def drive_at(
    sites: Sites, series: Series, table: Float[ArrayLike, "times terms"]
) -> Float[Array, "times drives points"]:
    """The drive at the times where `table` holds the Fourier basis."""
    return sites.spread(jnp.einsum("dsm,km->kds", series, table))


def scaled_coefficients(
    sites: Sites,
    drive: Float[Array, "times drives points"],
    ts: Float[Array, " times"],
    widths: Float[Array, " times"],
) -> tuple[Array, Array, Array]:
    """c0, c1 and c2 at the times `ts`, each multiplied by the length of its step."""
    sampled = jax.vmap(sites.coefficients)(drive, ts)
    c0, c1, c2 = (times(widths[:, None, None], c) for c in sampled)
    return c0, c1, c2


def at_gauss_node(
    sites: Sites, series: Series, period: Scalar, mesh: Mesh, node: int
) -> tuple[Array, Callable[[Array], Samples]]:
    """The drive at one Gauss node of each step, and the map from it to the Magnus samples."""
    if mesh.even:
        drive = sites.spread(sample(series, mesh.phases.shape[1], GAUSS_NODES[node]))
    else:
        drive = drive_at(sites, series, time_table(mesh.phases[node], harmonics_of(series)))
    passing = Passing.of(sites, period)
    if passing is not None:
        drive = passing.to_rest(mesh.phases[node])(drive)
        sites = dataclasses.replace(sites, at_rest=True)
    ts = period * mesh.phases[node]
    widths = period * mesh.widths[node]
    return drive, lambda drive: scaled_coefficients(sites, drive, ts, widths)


def magnus_samples(
    sites: Sites, series: Series, period: Scalar, mesh: Mesh
) -> tuple[Samples, Samples]:
    """The scaled coefficients at the first and the second Gauss node of each step."""

    def samples(node: int) -> Samples:
        drive, to_samples = at_gauss_node(sites, series, period, mesh, node)
        return to_samples(drive)

    return samples(0), samples(1)


def at_starts(
    sites: Sites, series: Series, period: Scalar, mesh: Mesh
) -> tuple[Float[Array, "steps drives points"], Float[Array, " steps"]]:
    """The drive and the time at the start of each step."""
    if mesh.even:
        drive = sites.spread(sample(series, len(mesh.starts)))
    else:
        drive = drive_at(sites, series, time_table(mesh.starts, harmonics_of(series)))
    return drive, period * mesh.starts


def signals_at(
    sites: Sites, series: Series, period: Scalar, z: Complex[Array, "times populations points"]
) -> Float[Array, "times signals points"]:
    """What the points send, at the evenly spaced times where `z` is given."""
    drive, ts = at_starts(sites, series, period, Mesh.uniform(len(z)))
    return jax.vmap(sites.signals)(z, drive, ts)


class Steady(NamedTuple):
    """Some points under the mean of a drive, at the nodes of their `transport`."""

    transport: Transport
    drive: Float[Array, "nodes drives points"]
    z: Complex[Array, "nodes populations points"]

    @classmethod
    def of(cls, sites: Sites, series: Series) -> "Steady":
        transport = transport_of(drift_of(sites.model))
        drive = transport.at_nodes(sites.spread(series[..., 0]))
        coefficients = jax.vmap(sites.coefficients, (0, None))(drive, jnp.zeros(()))
        return cls(transport=transport, drive=drive, z=steady_nodes(coefficients, transport))


def local_nodes(
    sites: Sites,
    series: Series,
    period: Scalar,
    steps: int,
    method: ThreeTrajectories | None = None,
    known: Complex[Array, "times populations points"] | None = None,
) -> Complex[Array, "times populations points"]:
    """The periodic z at the start of each of `steps` equal steps, or with none the steady z.

    Where only its derivative is wanted, a `known` z can save work.
    """
    if not steps:
        return Steady.of(sites, series).z[-1:]
    if method is None:
        first, second = magnus_samples(sites, series, period, Mesh.uniform(steps))
        passing = Passing.of(sites, period)
        if passing is not None:
            return drifting_nodes(first, second, passing, known)
        return periodic_nodes(first, second)
    return _by_three_trajectories(sites, series, period, steps, method)


def _by_three_trajectories(
    sites: Sites, series: Series, period: Scalar, steps: int, method: ThreeTrajectories
) -> Complex[Array, "times populations points"]:
    """`local_nodes` by the method of the paper, which integrates each point on its own."""

    def one_point(index: Array) -> Array:
        site = sites.only(index[None])
        its_series = series[:, index, None] if sites.basis is None else series

        def scaled(phase: Array) -> Samples:
            drive = drive_at(site, its_series, time_basis(phase[None], harmonics_of(series)))
            c0, c1, c2 = (period * c for c in site.coefficients(drive[0], period * phase))
            return c0, c1, c2

        return by_trajectories(method, scaled, steps, forward=True)[0][..., 0]

    return jax.vmap(one_point, out_axes=-1)(jnp.arange(sites.count))


def projection(count: int, harmonics: int, first: int = 0) -> Float[np.ndarray, "count terms"]:
    """The matrix from evenly spaced samples, numbered from `first`, to Fourier coefficients."""
    return time_table((first + np.arange(count)) / count, harmonics) / count
