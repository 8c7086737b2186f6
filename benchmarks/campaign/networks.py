"""Neural masses and networks."""

import numpy as np
from scipy.optimize import brentq

import nfjax as nf

from .dense import Field, Link
from .draws import Draw, log_uniform, qif

_WEIGHT = "connections.0.weight"
_ONE = np.ones((1, 1))


def _around(weight: float, random: np.random.Generator) -> tuple[float, float]:
    """A range for a weight, which often ends at zero."""
    near = 0.0 if random.random() < 0.3 else weight * random.uniform(0.1, 0.8)
    far = weight * random.uniform(1.3, 2.5)
    return min(near, far), max(near, far)


def mass(random: np.random.Generator) -> Draw:
    """One population, with excitation and slower inhibition."""
    eta, delta = random.uniform(-6, 6), log_uniform(random, 0.1, 2)
    fast, slow, tau = random.uniform(1, 20), -random.uniform(1, 25), log_uniform(random, 0.3, 5)
    links = [
        nf.Connection(0, 0, fast),
        nf.Connection(0, 0, slow, synapse=nf.ExponentialSynapse(tau)),
    ]

    def field(weight: float) -> Field:
        return qif([eta], [delta], [Link(0, 0, weight * _ONE), Link(0, 0, slow * _ONE, tau)])

    model = nf.QIFField([nf.Population(eta, delta)], links)
    # Rhythms with little damping are bursts, which take minutes.
    rhythm = delta > 0.4 and tau < 2.5
    return Draw(model, 0.0, field, _WEIGHT, _around(fast, random), rhythm=rhythm)


def two_masses(random: np.random.Generator) -> Draw:
    """An excitatory and an inhibitory population."""
    etas, deltas = random.uniform([-3, -5], [8, 2]), random.uniform(0.3, 1.5, 2)
    weights = random.uniform(1, 18, 4) * [1, 1, -1, -0.5]
    taus = np.repeat([log_uniform(random, 0.1, 1), log_uniform(random, 0.3, 2)], 2)
    ends = [(0, 0), (0, 1), (1, 0), (1, 1)]
    links = [
        nf.Connection(*pair, weight, synapse=nf.ExponentialSynapse(tau))
        for pair, weight, tau in zip(ends, weights, taus, strict=True)
    ]

    def field(weight: float) -> Field:
        rows = zip(ends, [weight, *weights[1:]], taus, strict=True)
        return qif(etas, deltas, [Link(*pair, w * _ONE, tau) for pair, w, tau in rows])

    model = nf.QIFField([nf.Population(*row) for row in zip(etas, deltas, strict=True)], links)
    return Draw(model, 0.0, field, _WEIGHT, _around(weights[0], random), rhythm=True)


def delayed_mass(random: np.random.Generator) -> Draw:
    eta, delta = random.uniform(-3, 5), log_uniform(random, 0.2, 1.5)
    weight, delay = random.choice([-1, 1]) * random.uniform(2, 12), random.uniform(0.1, 1.2)

    def field(weight: float) -> Field:
        return qif([eta], [delta], [Link(0, 0, weight * _ONE, delays=delay * _ONE)])

    link = nf.Connection(0, 0, weight, synapse=nf.Delay(delay))
    model = nf.QIFField([nf.Population(eta, delta)], [link])
    return Draw(model, 0.0, field, _WEIGHT, _around(weight, random))


def _network(
    random: np.random.Generator,
    matrix: np.ndarray,
    spread: float,
    distances: np.ndarray | None = None,
) -> Draw:
    """Nodes whose excitabilities differ by `spread`, and whose weights each add up to 1."""
    matrix = matrix / matrix.sum(axis=1, keepdims=True)
    if random.random() < 0.6:
        centre, weight = random.uniform(1, 5), -random.uniform(4, 24)
    else:
        centre, weight = random.uniform(-6, -1), random.uniform(4, 16)
    eta = centre + spread * random.uniform(-1, 1, len(matrix))
    delta, tau = log_uniform(random, 0.2, 1.2), log_uniform(random, 0.2, 2)

    def field(weight: float) -> Field:
        link = Link(0, 0, weight * matrix, tau, distances)
        return qif([eta], [delta], [link])

    link = nf.Connection(
        0, 0, weight, nf.MatrixKernel(matrix, distances), nf.ExponentialSynapse(tau)
    )
    model = nf.QIFField([nf.Population(eta, delta)], [link], domain=nf.Network(len(matrix)))
    # Excitation gives each node two states, and the network a maze of folds.
    bounds = _around(weight, random) if weight < 0 or not spread else (weight / 2, 1.1 * weight)
    # The dense code follows no orbit through a delay.
    return Draw(model, 0.0, field, _WEIGHT, bounds, rhythm=distances is None)


def symmetric_network(random: np.random.Generator) -> Draw:
    """Equal nodes, all coupled alike or on a ring, so that eigenvalues are multiple."""
    steps = random.uniform(0, 1, 4) * [2, 1, 1, 1]
    steps[2:] = steps[1] if random.random() < 0.5 else steps[2:]
    apart = abs(np.arange(6)[:, None] - np.arange(6))
    return _network(random, steps[np.minimum(apart, 6 - apart)], 0.0)


def directed_network(random: np.random.Generator) -> Draw:
    matrix = random.uniform(size=(6, 6)) * (random.random((6, 6)) < random.uniform(0.15, 0.7))
    return _network(random, matrix + np.diag(random.uniform(0.05, 1, 6)), random.uniform(0.1, 1))


def modular_network(random: np.random.Generator) -> Draw:
    """Four modules with weak links between them, which run one way only in half of the draws."""
    modules = np.arange(40) // 10
    between = log_uniform(random, 1e-4, 0.1) * np.ones((40, 40))
    between *= (modules[:, None] > modules) | (random.random() < 0.5)
    matrix = random.uniform(size=(40, 40)) * np.where(modules[:, None] == modules, 1, between)
    draw = _network(random, matrix, random.uniform(0.05, 0.5))
    inhibitory = draw.bounds[0] < 0
    return draw if inhibitory and random.random() < 0.3 else draw._replace(bounds=None)


def delayed_network(random: np.random.Generator) -> Draw:
    distances = random.uniform(0.1, 1.0, (3, 3))
    draw = _network(random, random.uniform(size=(3, 3)), 0.5, distances)
    return draw if random.random() < 0.3 else draw._replace(bounds=None)


def chain(random: np.random.Generator) -> Draw:
    """Equal nodes in a row, so that the eigenvalues are defective. Some have a faint link back."""
    nodes, own = 12, random.uniform(0.3, 0.8)
    back = log_uniform(random, 1e-14, 1e-3) if random.random() < 0.4 else 0.0
    eta, delta = random.uniform(2, 5), log_uniform(random, 0.15, 0.6)
    weight, tau = -random.uniform(8, 28), log_uniform(random, 0.3, 2)

    def balance(r: float) -> float:
        return (delta / (2 * np.pi * r)) ** 2 + eta + weight * r - (np.pi * r) ** 2

    rate = brentq(balance, 1e-4, 3, xtol=1e-16)
    matrix = own * np.eye(nodes) + (1 - own) * np.eye(nodes, k=-1)
    matrix[0, -1] = back
    # The first node gets the input that it lacks.
    etas = eta + weight * rate * (1 - matrix.sum(axis=1))
    # Scaling node j by back^(j/nodes) makes the links equal. With none, they can be dropped.
    scales = back ** (np.arange(nodes) / nodes)
    similar = scales[:, None] / scales if back else np.eye(nodes)

    def field(tau: float) -> Field:
        return qif([etas], [delta], [Link(0, 0, weight * matrix, tau)], similar=similar)

    link = nf.Connection(0, 0, weight, nf.MatrixKernel(matrix), nf.ExponentialSynapse(tau))
    model = nf.QIFField([nf.Population(etas, delta)], [link], domain=nf.Network(nodes))
    start = model.state(rate=rate, voltage=-delta / (2 * np.pi * rate))
    bounds = None if back else (tau / 2, 2 * tau)
    return Draw(model, start, field, "connections.0.synapse.tau", bounds)
