"""Models that users write for themselves."""

import jax.numpy as jnp
import numpy as np

import nfjax as nf

from .dense import Field, Link, Rows
from .draws import Draw, Solution, log_uniform, qif, rates_and_voltages
from .fields import bump_edges, gauss_nodes


class Rotators(nf.AbstractField):
    """Active rotators, θ′ = ω − b sin θ + Im(F exp(−iθ)), with F = strength · z."""

    omega: float
    width: float
    b: float
    strength: float

    def coefficients(self, drive, x, t):
        pull = (self.b + drive[0] + 1j * drive[1]) / 2
        return pull, 1j * self.omega - self.width, -pull.conj()

    def outputs(self, z):
        return jnp.concatenate([z.real, z.imag])

    def coupling(self):
        return [nf.Connection(row, row, self.strength) for row in (0, 1)]


def rotators(random: np.random.Generator) -> Draw:
    omega, width = random.uniform(0.3, 2), log_uniform(random, 0.1, 0.6)
    b, strength = random.uniform(0.3, 2), random.uniform(0.2, 3)

    def field(b: float) -> Field:
        def local(variables: Rows, drives: Rows) -> Rows:
            (x, y), p, q = variables, (b + drives[0]) / 2, drives[1] / 2
            real, imag = x**2 - y**2, 2 * x * y
            return [
                p - width * x - omega * y - p * real - q * imag,
                q - width * y + omega * x - p * imag + q * real,
            ]

        return Field(local, list, 2, [Link(row, row, np.full((1, 1), strength)) for row in (0, 1)])

    return Draw(
        model=Rotators(omega, width, b, strength),
        start=0.5,
        field=field,
        path="b",
        bounds=(0.2, 2.5),
        rhythm=True,
        variables=lambda z, *_: np.concatenate([z.real, z.imag]),
    )


class Adapting(nf.AbstractField):
    """QIF neurons with adaptation, and an input whose place and width are written in the code."""

    eta: float
    delta: float
    weight: float
    gain: float
    tau: float
    height: float
    centre: float
    width: float

    def slow_variables(self):
        return {"w": self.tau}

    def slow_rates(self, z, drive, x, t, slow):
        return {"w": (self.gain * self.outputs(z, slow)[0] - slow["w"]) / self.tau}

    def coefficients(self, drive, x, t, slow):
        bump = self.height * jnp.exp(-(((x - self.centre) / self.width) ** 2) / 2)
        outer = (1j * (self.eta + bump + drive[0] - slow["w"]) - self.delta) / 2
        return outer - 0.5j, 2 * outer + 1j, outer - 0.5j

    def outputs(self, z, slow):
        return ((1 - z.conj()) / (1 + z.conj())).real / jnp.pi

    def coupling(self):
        return [nf.Connection(0, 0, self.weight)]


def adapting(random: np.random.Generator) -> Draw:
    eta, delta, weight = random.uniform(-3, 2), random.uniform(0.7, 1.5), random.uniform(-8, 12)
    gain, tau = random.uniform(0.5, 5), random.uniform(1, 4)
    height, centre = random.uniform(0.5, 3), random.uniform(2.5, 3.8)
    width = log_uniform(random, 0.01, 0.35)
    x, shares = gauss_nodes(bump_edges(centre, width), 3.0)
    etas = eta + height * np.exp(-(((x - centre) / width) ** 2) / 2)

    def field(weight: float) -> Field:
        links = [Link(0, 0, weight * np.tile(shares, (len(x), 1)))]
        neurons = qif([etas], [delta], links)

        def local(variables: Rows, drives: Rows) -> Rows:
            r, v, w = variables
            return [*neurons.local([r, v], [drives[0] - w]), (gain * r - w) / tau]

        return Field(local, neurons.outputs, 3, links)

    def variables(z: np.ndarray, solution: Solution, x: np.ndarray | None) -> np.ndarray:
        both = rates_and_voltages(z, solution, x)
        return np.concatenate([both, gain * both[:1]])

    model = Adapting(eta, delta, weight, gain, tau, height, centre, width)
    return Draw(model, 0.0, field, "weight", variables=variables, x=x, shares=shares, floor=1e-7)
