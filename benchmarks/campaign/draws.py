"""What a family gives, and the equations that several families share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import nfjax as nf

from .dense import Field, Link, Rows

Solution = nf.SteadyState | nf.Orbit
# The times in a period at which an orbit is read.
SAMPLES = 256


def times(solution: Solution) -> np.ndarray:
    if isinstance(solution, nf.SteadyState):
        return np.zeros(1)
    return float(solution.period) * np.arange(SAMPLES) / SAMPLES


def rates_and_voltages(z: np.ndarray, solution: Solution, x: np.ndarray | None) -> np.ndarray:
    both = (1 - z.conj()) / (1 + z.conj())
    return np.concatenate([both.real / np.pi, both.imag])


class Draw(NamedTuple):
    """One model, for nfjax and as dense equations in the parameter at `path`."""

    model: nf.AbstractField
    start: object
    field: Callable[[float], Field]
    path: str
    # The range of a branch, if one is to be checked.
    bounds: tuple[float, float] | None = None
    stop_at: tuple[str, ...] = ()
    # Whether to look for an orbit, if the steady state has lost its stability to one.
    rhythm: bool = False
    # The dense variables, from z with shape (populations, times, nodes).
    variables: Callable[[np.ndarray, Solution, np.ndarray | None], np.ndarray] = rates_and_voltages
    # On a ring or a torus: the dense nodes, and their shares of the domain.
    x: np.ndarray | None = None
    shares: np.ndarray | float = 1.0
    # The accuracy of the dense states and exponents.
    floor: float = 1e-9
    # A model to be solved first, whose solution is then the start.
    easier: nf.AbstractField | None = None
    # Whether its patterns move. The dense state then ends with the velocity.
    moving: bool = False


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def qif(etas: Rows, deltas: Rows, links: list[Link], **options: np.ndarray) -> Field:
    """Montbrió, Pazó and Roxin's equations. The rates come first, and then the voltages."""
    count = len(etas)

    def local(variables: Rows, drives: Rows) -> Rows:
        rows = list(zip(variables[:count], variables[count:], etas, deltas, drives, strict=True))
        rates = [delta / np.pi + 2 * r * v for r, v, _, delta, _ in rows]
        return rates + [v**2 + eta - (np.pi * r) ** 2 + drive for r, v, eta, _, drive in rows]

    return Field(local, lambda variables: variables[:count], 2 * count, links, **options)
