"""The models and starts that the tests share."""

import jax.numpy as jnp

import nfjax as nf


def bump(x):
    return -0.3 + 0.6 * jnp.sin(x)


def wave(x):
    return 0.9 * jnp.exp(1j * x)


def theta(eta0=-0.7, gamma=0.01, **options):
    """The theta field of Laing and Omel'chenko; the defaults give alternating bumps."""
    return nf.ThetaField(eta0, gamma, **{"kappa": 1.0, "kernel": nf.CosineKernel(-5.0), **options})


def two_populations(epsilon=0.01):
    """A modulated travelling wave from `wave`, and a rigid one at epsilon = 0."""
    return nf.TwoPopulationField(0.1, 0.1, epsilon, 0.03, 1.0, 0.7, 0.3, 0.1)


def winfree(epsilon=2.1):
    return nf.WinfreeField(1.0, 0.1, epsilon, nf.FourierKernel([0.1, 0.3]))


def uniform():
    """A weakly attracting uniform oscillation, from z = 0.5."""
    return nf.ThetaField(10.75, 0.5, -9.0, nf.UniformKernel())


def gamma_rhythm():
    """The excitatory-inhibitory rhythm of Reyner-Parra and Huguet, from z = 0."""
    return nf.QIFField(
        [nf.Population(5.0, 1.0, 8.0), nf.Population(-5.0, 1.0, 8.0)],
        [
            nf.Connection(0, 1, 13.0, synapse=nf.ExponentialSynapse(1.0)),
            nf.Connection(1, 0, -13.0, synapse=nf.ExponentialSynapse(5.0)),
        ],
    )
