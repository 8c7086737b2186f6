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
# On the circle of this radius a signal and its pole are both finite, so their difference is too.
_JUST_INSIDE = 1 - 1e-6

# The test of whether neurons can send a model's outputs is made in one arbitrary state.
_TEST_POSITIONS = 11
_TEST_DRIVE = 0.3
_TEST_MODULUS = 0.3
# The neurons at each position. Their mean is exact to rounding for powers of z well below this.
_TEST_NEURONS = 1024
# The share of an output by which the neurons' mean may miss it. The poles are found to about
# 1/_NEAR_POLE, and this leaves room for that.
_MEAN_TOLERANCE = 1e-3
# A multiple of W below this share of the output is the error of finding it, and no pole.
_NO_POLE = 1e-6


class Poles(NamedTuple):
    """The multiples of Re W and of −Im W in each output."""

    impulse: Float[Array, "outputs populations points"]
    voltage: Float[Array, "outputs populations points"]

    @classmethod
    def of(cls, sites: Sites, drive: Drive, t: Scalar) -> "Poles":
        """Find the multiples from three values of W near the pole, in one population at a time.

        There a signal is about impulse · Re W − voltage · Im W + constant. From the first value,
        the second differs only in Re W, and the third only in Im W.
        """
        w = _NEAR_POLE * np.array([1, 2, 1 - 1j])
        near_spike = np.exp(1j * sites.model.spike_phase) * (w - 1) / (w + 1)
        z = near_spike[:, None, None] * np.eye(sites.model.n_populations)
        z = jnp.broadcast_to(z[..., None], (*z.shape, sites.count))
        for_each_population = jax.vmap(lambda state: sites.signals(state, drive, t), out_axes=1)
        base, more_real, less_imaginary = jax.vmap(for_each_population)(z) / _NEAR_POLE
        return cls(impulse=more_real - base, voltage=less_imaginary - base)

    def send(
        self,
        impulse: Float[Array, "populations points"],
        voltage: Float[Array, "populations points"],
    ) -> Float[Array, "outputs points"]:
        """The part of each output that comes from these values of Re W and of −Im W."""
        return jnp.sum(self.impulse * impulse + self.voltage * voltage, axis=1)


def smooth_outputs(
    sites: Sites, poles: Poles | None, z: Z, drive: Drive, t: Scalar
) -> Float[Array, "outputs points"]:
    """The signals without their poles."""
    if poles is None:
        return sites.signals(z, drive, t)
    z = _JUST_INSIDE * z
    spike = np.exp(1j * sites.model.spike_phase)
    w = (spike + z) * reciprocal(spike - z)
    return sites.signals(z, drive, t) - poles.send(w.real, -w.imag)


class _Findings(NamedTuple):
    is_mean_of_neurons: Bool[Array, ""]
    has_poles: Bool[Array, ""]


@eqx.filter_jit
def _examine(model: AbstractField) -> _Findings:
    """Compare the model's smooth outputs at some z with their mean over neurons whose mean is z."""
    fractions = jnp.arange(_TEST_POSITIONS) / _TEST_POSITIONS
    sites = Sites.at(model, jnp.tile(fractions, (model.domain.dim, 1)))
    drive = jnp.full((layout(model).drives, _TEST_POSITIONS), _TEST_DRIVE)
    t = jnp.zeros(())
    angles = np.arange(model.n_populations * _TEST_POSITIONS).reshape(-1, _TEST_POSITIONS)
    z = jnp.asarray(_TEST_MODULUS * np.exp(1j * angles))
    poles = Poles.of(sites, drive, t)

    # This Möbius map takes even points on the circle to the Poisson kernel whose mean is z.
    circle = np.exp(2j * np.pi * (np.arange(_TEST_NEURONS) + 0.5) / _TEST_NEURONS)[:, None, None]
    neurons = (circle + z) / (1 + z.conj() * circle)
    sent = jax.vmap(lambda neuron: smooth_outputs(sites, poles, neuron, drive, t))(neurons)

    size = abs(sites.signals(z, drive, t)).max(axis=1) + abs(sent).mean(axis=(0, 2))
    miss = abs(sent.mean(axis=0) - smooth_outputs(sites, poles, z, drive, t)).max(axis=1)
    residue = (abs(poles.impulse) + abs(poles.voltage)).max(axis=(1, 2))
    return _Findings(
        is_mean_of_neurons=jnp.all(miss <= _MEAN_TOLERANCE * size),
        has_poles=jnp.any(residue > _NO_POLE * size),
    )


def has_poles(model: AbstractField) -> bool:
    """Whether some output is a rate or a voltage. Raises if no neurons could send the outputs."""
    findings = _examine(model)
    if not findings.is_mean_of_neurons:
        what = "outputs or slow rates" if model.slow_variables() else "outputs"
        raise ValueError(
            f"{type(model).__name__} has no spiking network, because its {what} are not means "
            "over neurons. They must be sums of real and imaginary parts of powers of z (as "
            "`pulse` is), and of the rate and the voltage at `spike_phase`. Apply any other "
            "nonlinearity to the drive, in `coefficients`."
        )
    return bool(findings.has_poles)
