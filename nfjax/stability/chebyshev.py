"""Polynomials on one period, and the synapses as linear maps on them.

A perturbation is not periodic, so it is expanded in Chebyshev polynomials of 1 − 2t/T. With
t/T = sin²(πs/2) these are cosines in s, and equal steps in s serve as well as on a circle.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from .._errors import SizeLimitError
from ..equations.local import Mesh
from ..interface.links import Link

# The memory is part of the monodromy, which may have to be decomposed as a whole.
MAX_MEMORY = 6000


class Tables(NamedTuple):
    """The polynomials on a mesh of equal steps in s."""

    mesh: Mesh
    # Their values at the two Gauss nodes of each step.
    inputs: Float[np.ndarray, "2 steps terms"]
    # From values at the steps' ends, time zero included, to coefficients.
    project: Float[np.ndarray, "steps+1 terms"]


def mesh(steps: int) -> Mesh:
    """Equal steps in s."""
    even = Mesh.uniform(steps)
    return Mesh(
        phases=np.sin(np.pi * even.phases / 2) ** 2,
        # d(t/T)/ds, times the step in s.
        widths=np.pi / 2 * np.sin(np.pi * even.phases) / steps,
        starts=np.sin(np.pi * even.starts / 2) ** 2,
    )


def tables(steps: int, terms: int) -> Tables:
    degrees = np.pi * np.arange(terms)
    # A cosine series by the trapezoidal rule.
    project = 2 * np.cos(np.outer(np.arange(steps + 1) / steps, degrees)) / steps
    project[[0, -1]] /= 2
    project[:, 0] /= 2
    inputs = np.cos(Mesh.uniform(steps).phases[..., None] * degrees)
    return Tables(mesh=mesh(steps), inputs=inputs, project=project)


def at(phases: Float[np.ndarray, " times"], terms: int) -> Float[np.ndarray, "times terms"]:
    """The polynomials at these fractions of the period."""
    return chebyshev.chebvander(1 - 2 * phases, terms - 1)


@functools.lru_cache(maxsize=8)
def _collocation(
    terms: int,
) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, "terms terms"]]:
    """Radau's nodes, and the map from values there to coefficients.

    They include the end of the period, which damps a filter too fast to resolve.
    """
    nodes = np.cos(np.pi * np.arange(terms) / (2 * terms - 1)) ** 2
    return nodes, np.linalg.inv(at(nodes, terms))


def _delay(periods: float, terms: int) -> list[Float[np.ndarray, "terms terms"]]:
    """A delay, as maps on this period's signal and on each earlier one, whose images add up."""
    if not periods:
        return [np.eye(terms)]
    nodes, fit = _collocation(terms)
    # The period in which what arrives at each node was sent, counted back from this one.
    back = np.floor(periods - nodes + 1).astype(int)
    values = at(nodes - periods + back, terms)
    return [fit @ (values * (back == n)[:, None]) for n in range(back.max() + 1)]


@functools.lru_cache(maxsize=2)
def _one_degree_more(
    terms: int,
) -> tuple[Float[np.ndarray, "terms terms+1"], Float[np.ndarray, "terms terms+1"]]:
    """The values of one more polynomial at Radau's nodes, and their derivatives in t/T."""
    nodes, _ = _collocation(terms)
    values = at(nodes, terms + 1)
    return values, -2 * values[:, :-1] @ chebyshev.chebder(np.eye(terms + 1))


def _filter(rate: float, terms: int) -> Float[np.ndarray, "terms terms+1"]:
    """The solution of w' = rate · (x − w), as a map on the coefficients of x and then on w(0).

    w has one degree more than x. It meets the equation at each node, and starts at w(0).
    """
    _, fit = _collocation(terms)
    values, slopes = _one_degree_more(terms)
    # At time zero every polynomial is 1.
    equations = np.vstack([slopes / rate + values, np.ones(terms + 1)])
    sources = np.zeros((terms + 1, terms + 1))
    sources[:-1, :-1] = values[:, :-1]
    sources[-1, -1] = 1
    return fit @ values @ np.linalg.solve(equations, sources)


def _check_memory(links: list[Link], terms: int, period: float) -> None:
    modes = len(links[0].matrix)
    held = sum(modes * (np.ceil(link.lag / period) * terms + len(link.stages)) for link in links)
    if held > MAX_MEMORY:
        raise SizeLimitError(
            f"The delays and filters hold {held:.0f} values (periods of delay × spatial modes × "
            f"{terms} polynomials), beyond the limit of {MAX_MEMORY} for stability."
        )


def synapse_matrix(
    links: list[Link], outputs: int, drives: int, terms: int, period: float
) -> Float[np.ndarray, "drive+memory outputs+memory"]:
    """This period's drive and the next period's memory, from this period's outputs and memory.

    Drives and outputs run over signals, then modes, then terms. For each link, the memory holds
    the earlier periods that its delay reads, and then the state of each of its filters.
    """
    _check_memory(links, terms, period)
    modes = len(links[0].matrix)
    block = modes * terms
    delays = [_delay(link.lag / period, terms) for link in links]
    earlier_periods = sum(len(delay) - 1 for delay in delays)
    filters = sum(len(link.stages) for link in links)
    width = (outputs + earlier_periods) * block + filters * modes

    def pick(first: int, count: int) -> Float[np.ndarray, "modes count width"]:
        """The map that reads `count` inputs for each mode, from `first` on."""
        return np.eye(modes * count, width, first).reshape(modes, count, width)

    drive = np.zeros((drives, modes, terms, width))
    memory = []
    used = outputs * block
    for link, (from_present, *from_earlier) in zip(links, delays, strict=True):
        stored = pick(link.source * block, terms)
        signal = from_present @ stored if link.lag else stored
        for delay in from_earlier:
            # Each period that is stored moves one place back.
            memory.append(stored.reshape(block, width))
            stored = pick(used, terms)
            used += block
            signal = signal + delay @ stored
        for tau in link.stages:
            signal = _filter(period / tau, terms) @ np.concatenate([signal, pick(used, 1)], axis=1)
            memory.append(at(np.ones(1), terms)[0] @ signal)
            used += modes
        drive[link.target] += np.tensordot(link.matrix, signal, 1)
    return np.vstack([drive.reshape(-1, width), *memory])
