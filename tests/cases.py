"""The models and starts that the tests share."""

import jax.numpy as jnp
import numpy as np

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


def adapting(eta=6.0, excitation=13.0, adaptation=-16.0, tau=5.0, gap=0.0):
    """One QIF population with fast excitation and slow adaptation, on one point, from z = 0.

    Along the excitation, "connections.0.weight", the orbit is stable from 11 to its period
    doubling. The doubled orbit is stable from there to 18. By shooting with SciPy's DOP853:

        excitation   period      leading multiplier
        13           3.7138389   -0.6567426
        14           3.6130982   -0.8458065
        14.7980853   3.5313581   -1
        14.9         3.5208193   -1.0198546
        15           7.0049392    0.8511818  (the doubled orbit)
    """
    return nf.QIFField(
        [nf.Population(eta, 1.0, gap=gap)],
        [
            nf.Connection(0, 0, excitation),
            nf.Connection(0, 0, adaptation, synapse=nf.ExponentialSynapse(tau)),
        ],
    )


def bursting():
    """Bursts of sharp population spikes, from z = 0."""
    return adapting(0.0, 15.0, -15.0, 10.0)


def gap_rhythm():
    """A rhythm that gap junctions cause, from z = 0."""
    return adapting(1.0, 0.0, -1.0, 1.0, gap=3.0)


def inhibitory(forcing=None):
    """An inhibitory rhythm of period 3.2285 on one point, from z = 0.

    It locks 1:1 to Forcing(0.5, 3.2), and 1:2 to Forcing(1.0, 1.6).
    """
    link = nf.Connection(0, 0, -10.0, synapse=nf.ExponentialSynapse(1.0))
    return nf.QIFField([nf.Population(3.0, 0.2)], [link], forcing)


def twenty_nodes():
    """Twenty unequal inhibitory populations with random connections, which lock, from z = 0."""
    rng = np.random.default_rng(0)
    weights = rng.uniform(size=(20, 20)) * (rng.uniform(size=(20, 20)) < 0.5)
    kernel = nf.MatrixKernel(weights / weights.sum(axis=1, keepdims=True))
    return nf.QIFField(
        [nf.Population(np.linspace(2.9, 3.1, 20), 0.2)],
        [nf.Connection(0, 0, -10.0, kernel, nf.ExponentialSynapse(1.0))],
        domain=nf.Network(20),
    )


def torus():
    """A spot that alternates between two places on a diagonal, from `spot`."""
    return theta(-0.4, 0.1, synapse=nf.ExponentialSynapse(0.1), domain=nf.Torus())


def spot(position):
    x, y = position
    return -0.3 + 0.35 * jnp.sin(x) + 0.25 * jnp.sin(y)


def pacemaker(domain, eta, kernel, extra=(), synapse=None):
    """An inhibitory rhythm with gap junctions, which is fastest where `eta` peaks."""
    link = nf.Connection(0, 0, -10.0, kernel, synapse or nf.ExponentialSynapse(1.0))
    population = nf.Population(eta, 0.5, gap=1.0, gap_kernel=kernel)
    return nf.QIFField([population], [link, *extra], domain=domain)


def pacemaker_start(model):
    return model.state(rate=0.3, voltage=-1.0)


def pacemaker_ring(*extra):
    def eta(x):
        return 5 + 0.5 * np.exp(8 * (np.cos(2 * np.pi * x / 40) - 1))

    return pacemaker(nf.Ring(40.0), eta, nf.ExponentialKernel(1.0), extra)


def pacemaker_network(nodes, **options):
    i = np.arange(nodes)
    weights = np.sin(np.outer(i + 1, i + 2)) ** 8
    kernel = nf.MatrixKernel(weights / weights.sum(axis=1, keepdims=True))
    return pacemaker(nf.Network(nodes), 5 + 0.5 * np.sin(i), kernel, **options)


def qif_bump(forcing=None):
    """Local excitation and wider inhibition, with a kink at zero: exp(−|x|) − exp(−|x|/2)/4."""
    kernel = 2 * nf.ExponentialKernel(1.0) - nf.ExponentialKernel(2.0)
    link = nf.Connection(0, 0, 15 * np.sqrt(2), kernel)
    return nf.QIFField([nf.Population(-10.0, 2.0)], [link], forcing, domain=nf.Ring(50.0))


def qif_bump_start(x):
    inside = (abs(x - 25) < 2.5)[None]
    return qif_bump().state(rate=0.1 + 1.5 * inside, voltage=-3 + 2.8 * inside)


def plastic(eta=-1.2):
    link = nf.Connection(0, 0, 30.0, plasticity=nf.Plasticity(U=0.1, tau_d=10.0, tau_f=75.0))
    return nf.QIFField([nf.Population(eta, 0.5)], [link])


def conductance():
    link = nf.Connection(0, 0, np.pi, synapse=nf.AlphaSynapse(1.0), reversal=-10.0)
    return nf.QIFField([nf.Population(20.0, 0.5)], [link])


def two_groups(strength, distances=None):
    """The chimera model of Floriach, Garcia-Ojalvo and Clusella (2024)."""
    kernel = nf.MatrixKernel([[0.9, 0.1], [0.1, 0.9]], distances)
    return nf.KuramotoField(0.0, 1.0, strength, 1.2, kernel, domain=nf.Network(2))


def inhibition(delta=0.3, tau=1.0):
    """One inhibitory population, which oscillates for a range of synaptic times."""
    link = nf.Connection(0, 0, -21.0, synapse=nf.ExponentialSynapse(tau))
    return nf.QIFField([nf.Population(4.0, delta, 10.0)], [link])


def gap_junctions(eta=1.0, gap=1.0):
    return nf.QIFField([nf.Population(eta, 1.0, gap=gap)], [])


def adaptation(eta=-8.0, alpha=1.0):
    """Excitation with spike-frequency adaptation. "connections.1.weight" is −10 alpha."""
    slow = nf.Connection(0, 0, -10 * alpha, synapse=nf.AlphaSynapse(10.0))
    return nf.QIFField([nf.Population(eta, 2.0)], [nf.Connection(0, 0, 15 * np.sqrt(2)), slow])


def forced(amplitude=1.0):
    forcing = nf.Forcing(amplitude, 2.0)
    return nf.QIFField([nf.Population(-2.5, 1.0)], [nf.Connection(0, 0, 10.5)], forcing)


def resting_pair():
    """The gamma pair with too little drive to oscillate, from z = 0."""
    return gamma_rhythm().replace({"populations.0.eta": 0.5})


def delayed_mass(tau=0.6):
    """One inhibitory population with a delay, which rests for this delay, from z = 0."""
    link = nf.Connection(0, 0, -2.0, synapse=nf.Delay(tau))
    return nf.QIFField([nf.Population(2.0, 1.0)], [link])


def delayed_nodes(nodes=4):
    """Unequal nodes at rest, with a delay for each pair, from z = 0."""
    rng = np.random.default_rng(1)
    weights = rng.uniform(size=(nodes, nodes)) * 2 / nodes
    distances = rng.uniform(0.2, 1.0, (nodes, nodes)) * (1 - np.eye(nodes))
    link = nf.Connection(0, 0, -3.0, nf.MatrixKernel(weights, distances))
    population = nf.Population(np.linspace(1.0, 2.0, nodes), 1.0)
    return nf.QIFField([population], [link], domain=nf.Network(nodes))


def fast_inhibition(forcing=None):
    """A rhythm of period 2.758 on one point, from z = 0. Forcing(0.5, 1.7) makes it a torus."""
    link = nf.Connection(0, 0, -21.0, synapse=nf.ExponentialSynapse(0.5))
    return nf.QIFField([nf.Population(4.0, 0.3)], [link], forcing)


def two_rhythms(weight=0.5):
    """That population and a faster copy, which excite each other. From z = 0 it is a torus."""
    own = [nf.Connection(n, n, -21.0, synapse=nf.ExponentialSynapse(0.5)) for n in (0, 1)]
    mutual = [nf.Connection(0, 1, weight), nf.Connection(1, 0, weight)]
    return nf.QIFField([nf.Population(4.0, 0.3), nf.Population(9.0, 0.3)], own + mutual)


def delayed_rhythm(forcing=None):
    """A rhythm that a delay causes, from z = 0."""
    link = nf.Connection(0, 0, -6.0, synapse=nf.Delay(1.0))
    return nf.QIFField([nf.Population(2.0, 0.3)], [link], forcing)
