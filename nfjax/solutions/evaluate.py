"""The fields of a solution at any positions and times, rebuilt from its drive."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._fourier import time_basis, time_table
from ..models.field import AbstractField
from ..models.parameters import Scalar
from ..models.sites import Sites, layout, voltage
from ..riccati.magnus import GAUSS_NODES, step_map
from .grid import Resolution, chunk_width
from .local import Series, drive_at, local_nodes, scaled_coefficients

Quantity = Literal["z", "firing_rate", "voltage", "drive", "outputs"]


def _between_nodes(
    sites: Sites,
    series: Series,
    period: Scalar,
    nodes: Complex[Array, "steps populations points"],
    ts: Float[Array, " times"],
) -> Complex[Array, "times populations points"]:
    """z at any times, by a part of a step from the node before each."""
    steps = len(nodes)
    position = ts / period * steps
    whole = jnp.floor(position)
    part = position - whole

    def samples(node: float) -> tuple[Array, Array, Array]:
        phases = (whole + node * part) / steps
        drive = drive_at(sites, series, time_basis(phases, series.shape[-1] // 2))
        return scaled_coefficients(sites, drive, period * phases, period * part / steps)

    return step_map(*map(samples, GAUSS_NODES))(nodes[whole.astype(int) % steps])


@eqx.filter_jit
def evaluate(
    model: AbstractField,
    series: Series,
    period: Scalar,
    resolution: Resolution,
    quantity: Quantity,
    ts: Float[Array | np.ndarray, " times"] | None,
    where: int | Float[Array, "dim points"],
) -> Inexact[Array, "... rows points"]:
    """A quantity at times `ts`, or its time average, on a grid of `where` points or at `where`."""
    points, harmonics, steps = resolution
    modes = layout(model, points).modes
    place = Sites.grid if isinstance(where, int) else Sites.at

    def chunk(sites: Sites) -> Array:
        z = local_nodes(sites, series, period, steps)
        if ts is None:
            phases = np.arange(len(z)) / len(z)
            times, table = period * phases, time_table(phases, harmonics)
        else:
            times, table = jnp.asarray(ts), time_basis(ts / period, harmonics)
            z = _between_nodes(sites, series, period, z, times)
        drive = drive_at(sites, series, table)
        values = {
            "z": lambda: z,
            "drive": lambda: drive,
            "voltage": lambda: voltage(z),
            "outputs": lambda: jax.vmap(sites.outputs)(z),
            "firing_rate": lambda: jax.vmap(sites.firing_rate)(z, drive, times),
        }[quantity]()
        if ts is not None:
            return values
        if quantity == "firing_rate":
            # The mean of dθ/dt has the same average as the flux and no sharp peaks to sample.
            values = jax.vmap(sites.coefficients)(drive, times).slope(z).imag / (2 * np.pi)
        return values.mean(axis=0)

    width = chunk_width(model, 2**14, max(steps, 0 if ts is None else len(ts) // 4))
    return place(model, modes, where).map(chunk, width)  # pyright: ignore[reportArgumentType]
