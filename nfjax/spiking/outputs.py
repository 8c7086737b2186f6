"""What single neurons send, such that their mean is the field's outputs.

A smooth output is sent as its value at z = exp(iθ). A rate or a voltage has a pole at the spike
phase s instead: it holds a multiple of Re W or Im W, for W = (s + z)/(s − z). In one neuron Re W is
a train of impulses and −Im W is V, and both are known exactly as means over a time step.
The rates of slow variables are sent in the same way, so each spike makes them jump.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..interface.field import AbstractField
from ..interface.layout import layout
from ..interface.sites import Drive, Sites, Z
from ..parameters.parts import Scalar
from ..riccati.mobius import reciprocal

# The size of W at which a pole outweighs the rest, while 1 − |z|² still has ten digits.
_NEAR_POLE = 1e5


class Poles(NamedTuple):
    """The multiples of Re W and of −Im W in each output."""

    impulse: Float[Array, "outputs populations points"]
    voltage: Float[Array, "outputs populations points"]

    @classmethod
    def of(cls, sites: Sites, drive: Drive, t: Scalar) -> "Poles":
        w = _NEAR_POLE * np.array([1, 2, 1 - 1j])
        near = np.exp(1j * sites.model.spike_phase) * (w - 1) / (w + 1)
        z = near[:, None, None] * np.eye(sites.model.n_populations)
        z = jnp.broadcast_to(z[..., None], (*z.shape, sites.count))
        sent = jax.vmap(jax.vmap(lambda one: sites.signals(one, drive, t), out_axes=1))(z)
        base, along, across = sent / _NEAR_POLE
        return cls(along - base, across - base)

    def send(
        self,
        impulse: Float[Array, "populations points"],
        voltage: Float[Array, "populations points"],
    ) -> Float[Array, "outputs points"]:
        return jnp.sum(self.impulse * impulse + self.voltage * voltage, axis=1)


def smooth_outputs(
    sites: Sites, poles: Poles | None, z: Z, drive: Drive, t: Scalar
) -> Float[Array, "outputs points"]:
    """The signals without their poles."""
    if poles is None:
        return sites.signals(z, drive, t)
    # Just inside the circle the two infinities are finite, and cancel.
    z, spike = (1 - 1e-6) * z, np.exp(1j * sites.model.spike_phase)
    w = (spike + z) * reciprocal(spike - z)
    return sites.signals(z, drive, t) - poles.send(w.real, -w.imag)


@eqx.filter_jit
def _examine(model: AbstractField) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    probes, samples = 11, 1024
    sites = Sites.at(model, jnp.tile(jnp.arange(probes) / probes, (model.domain.dim, 1)))
    given = jnp.full((layout(model).drives, probes), 0.3), jnp.zeros(())
    poles = Poles.of(sites, *given)
    z = jnp.asarray(0.3 * np.exp(1j * np.arange(model.n_populations * probes).reshape(-1, probes)))
    circle = np.exp(2j * np.pi * (np.arange(samples) + 0.5) / samples)[:, None, None]
    neurons = (circle + z) / (1 + z.conj() * circle)
    sent = jax.vmap(lambda one: smooth_outputs(sites, poles, one, *given))(neurons)
    size = abs(sites.signals(z, *given)).max(axis=1) + abs(sent).mean(axis=(0, 2))
    miss = abs(sent.mean(axis=0) - smooth_outputs(sites, poles, z, *given)).max(axis=1)
    residue = (abs(poles.impulse) + abs(poles.voltage)).max(axis=(1, 2))
    return jnp.all(miss <= 1e-3 * size), jnp.any(residue > 1e-6 * size)


def has_poles(model: AbstractField) -> bool:
    """Whether some output is a rate or a voltage. Raises if no neurons could send the outputs."""
    is_mean, singular = _examine(model)
    if not is_mean:
        what = "outputs" + " or slow rates" * bool(model.slow_variables())
        raise ValueError(
            f"{type(model).__name__} has no spiking network, because its {what} are not means "
            "over neurons. They must be sums of real and imaginary parts of powers of z (as "
            "`pulse` is), and of the rate and the voltage at `spike_phase`. Apply any other "
            "nonlinearity to the drive, in `coefficients`."
        )
    return bool(singular)
