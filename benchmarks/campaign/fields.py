"""Rings and tori, with narrow and wide kernels and profiles."""

from collections.abc import Callable

import numpy as np

import nfjax as nf

from .dense import Field, Link, Rows
from .draws import Draw, log_uniform, qif

_WEIGHT = "connections.0.weight"
_FIRST_EVENT = ("hopf", "branch_point")


def _waves(length: float, dim: int, shortest: float) -> tuple[np.ndarray, np.ndarray]:
    """Each |k|² up to `shortest`², and the number of wavevectors that have it."""
    top = int(shortest * length / (2 * np.pi))
    squares = np.arange(-top, top + 1) ** 2
    if dim == 2:
        squares = np.add.outer(squares, squares).ravel()
    squares, copies = np.unique(squares[squares <= top**2], return_counts=True)
    return (2 * np.pi / length) ** 2 * squares, copies


def _uniform(random: np.random.Generator, dim: int, widths: float, rhythm: bool = False) -> Draw:
    """A Mexican hat, and slower inhibition. The domain is `widths` times as long as they are."""
    length = log_uniform(random, 5, 100)
    width = length / widths
    eta, delta = random.uniform(0, 4), random.uniform(0.3, 1)
    hat, slow, tau = random.uniform(4, 25), -random.uniform(0.5, 8), random.uniform(0.3, 1.5)
    if rhythm:
        eta, delta = random.uniform(3, 5), random.uniform(0.15, 0.25)
        hat, slow, tau = random.uniform(0, 12), -random.uniform(12, 20), random.uniform(0.5, 1)
    squares, copies = _waves(length, dim, 5.5 / width)
    narrow, wide = np.exp(-squares * width**2 / 2), np.exp(-2 * squares * width**2)

    def model(width: float) -> nf.QIFField:
        near, far = nf.GaussianKernel(width), nf.GaussianKernel(2 * width)
        links = [
            nf.Connection(0, 0, hat, near - far),
            nf.Connection(0, 0, slow, far, nf.ExponentialSynapse(tau)),
        ]
        domain = nf.Ring(length) if dim == 1 else nf.Torus(length)
        return nf.QIFField([nf.Population(eta, delta)], links, domain=domain)

    def field(weight: float) -> Field:
        links = [
            Link(0, 0, np.zeros((1, 1)), waves=weight * (narrow - wide)),
            Link(0, 0, np.full((1, 1), slow), tau, waves=slow * wide),
        ]
        return qif([eta], [delta], links, copies=copies)

    # The grid of a wider kernel's solution is too coarse for this one's waves.
    easier = model(length / 10) if rhythm or random.random() < 0.5 else None
    return Draw(
        model=model(width),
        start=0.0,
        field=field,
        path=_WEIGHT,
        bounds=(hat / 2, 1.5 * hat) if not rhythm and random.random() < 0.4 else None,
        stop_at=_FIRST_EVENT if len(copies) > 25 else (),
        rhythm=rhythm,
        x=np.zeros((1,) if dim == 1 else (2, 1)),
        easier=easier,
    )


def uniform_ring(random: np.random.Generator) -> Draw:
    return _uniform(random, 1, log_uniform(random, 10, 3000))


def uniform_torus(random: np.random.Generator) -> Draw:
    return _uniform(random, 2, log_uniform(random, 10, 300))


def uniform_rhythm(random: np.random.Generator) -> Draw:
    return _uniform(random, 1, log_uniform(random, 10, 100), rhythm=True)


def gauss_nodes(edges: list[float], longest: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on the ring of length 2π, on panels that end at the `edges`, and their shares."""
    edges = np.unique([0, 2 * np.pi, *np.mod(edges, 2 * np.pi)])
    pairs = zip(edges[:-1], edges[1:], strict=True)
    cuts = [np.linspace(a, b, int((b - a) / longest) + 2)[1:] for a, b in pairs]
    cuts = np.concatenate([[0], *cuts])
    nodes, weights = np.polynomial.legendre.leggauss(10)
    halves = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel() / (
        2 * np.pi
    )


def bump_edges(centre: float, width: float) -> list[float]:
    """Panels that resolve a Gaussian bump."""
    return list(centre + width * np.array([-6, -3.5, -2, -1, 0, 1, 2, 3.5, 6]))


def _input(random: np.random.Generator) -> tuple[Callable[[np.ndarray], np.ndarray], list[float]]:
    """A patch with sharp edges or a smooth bump, and where panels should end."""
    base, height = random.uniform(-3, 2), random.uniform(0.5, 3)
    centre, width = random.uniform(2.5, 3.8), log_uniform(random, 0.002, 0.35)
    if random.random() < 0.5:
        edges = [centre - width, centre + width]
        return lambda x: base + height * (abs(x - centre) < width), edges
    edges = bump_edges(centre, width)
    return lambda x: base + height * np.exp(-(((x - centre) / width) ** 2) / 2), edges


def ring_with_input(random: np.random.Generator) -> Draw:
    eta, edges = _input(random)
    delta, weight, depth = random.uniform(0.6, 1.5), random.uniform(-12, 8), random.uniform(-3, 3)
    x, shares = gauss_nodes(edges, 1.0)
    matrix = (1 + depth * np.cos(x[:, None] - x)) * shares

    def field(weight: float) -> Field:
        return qif([eta(x)], [delta], [Link(0, 0, weight * matrix)])

    link = nf.Connection(0, 0, weight, nf.CosineKernel(depth))
    model = nf.QIFField([nf.Population(eta, delta)], [link])
    return Draw(model, 0.0, field, _WEIGHT, x=x, shares=shares, floor=1e-7)


def ring_with_short_range(random: np.random.Generator) -> Draw:
    """A smooth profile, and a kernel with a kink that passes every wave."""
    base, height, phase = random.uniform(-2, 3), random.uniform(0.1, 0.8), random.uniform(0, 6)
    delta, tau = random.uniform(0.6, 1.2), random.uniform(0.3, 1.5)
    weight, width = random.uniform(-20, 4), log_uniform(random, 0.05, 1.5)
    x = 2 * np.pi * np.arange(96) / 96
    gains = 1 / (1 + (width * np.fft.fftfreq(len(x), 1 / len(x))) ** 2)
    matrix = np.fft.ifft(gains[:, None] * np.fft.fft(np.eye(len(x)), axis=0), axis=0).real

    def eta(x: np.ndarray) -> np.ndarray:
        return base + height * np.cos(x - phase)

    def field(weight: float) -> Field:
        return qif([eta(x)], [delta], [Link(0, 0, weight * matrix, tau)])

    link = nf.Connection(0, 0, weight, nf.ExponentialKernel(width), nf.ExponentialSynapse(tau))
    model = nf.QIFField([nf.Population(eta, delta)], [link])
    return Draw(model, 0.0, field, _WEIGHT, x=x, shares=1 / len(x), floor=1e-7)


def _theta(eta: np.ndarray, gamma: float, matrix: np.ndarray) -> Field:
    """Theta neurons in the rate and the voltage, which send the pulse (2/3)(1 − cos θ)²."""

    def outputs(variables: Rows) -> Rows:
        p, v = np.pi * variables[0], variables[1]
        real, imag = np.array([1 - p**2 - v**2, 2 * v]) / ((1 + p) ** 2 + v**2)
        return [1 - 4 * real / 3 + (real**2 - imag**2) / 3]

    links = [Link(0, 0, matrix)]
    return Field(qif([eta], [gamma], links).local, outputs, 2, links)


def theta_ring(random: np.random.Generator) -> Draw:
    """The paper's field, with a profile that pins its bump."""
    base, height = random.uniform(-2.5, 0.5), random.uniform(0.05, 0.4)
    gamma, kappa, depth = random.uniform(0.3, 0.6), random.uniform(0.3, 1.5), random.uniform(-5, 4)
    x = 2 * np.pi * np.arange(160) / 160
    matrix = (1 + depth * np.cos(x[:, None] - x)) / len(x)

    def eta(x: np.ndarray) -> np.ndarray:
        return base + height * np.sin(x)

    def field(kappa: float) -> Field:
        return _theta(eta(x), gamma, kappa * matrix)

    model = nf.ThetaField(eta, gamma, kappa, nf.CosineKernel(depth))
    return Draw(model, 0.0, field, "kappa", x=x, shares=1 / len(x), floor=1e-7)


def torus_with_profile(random: np.random.Generator) -> Draw:
    base, heights = random.uniform(-2, 3), random.uniform(0.05, 0.25, 2)
    delta, weight, depth = random.uniform(0.9, 1.5), random.uniform(-10, 3), random.uniform(0, 2)
    x = 2 * np.pi * np.indices((16, 16)).reshape(2, -1) / 16
    matrix = (1 + depth * np.cos(x[:, :, None] - x[:, None]).sum(axis=0)) / x.shape[1]

    def eta(x: np.ndarray) -> np.ndarray:
        return base + heights[0] * np.cos(x[0]) + heights[1] * np.sin(x[0] + x[1])

    def field(weight: float) -> Field:
        return qif([eta(x)], [delta], [Link(0, 0, weight * matrix)])

    link = nf.Connection(0, 0, weight, nf.CosineKernel(depth))
    model = nf.QIFField([nf.Population(eta, delta)], [link], domain=nf.Torus())
    return Draw(model, 0.0, field, _WEIGHT, x=x, shares=1 / x.shape[1], floor=1e-7)
