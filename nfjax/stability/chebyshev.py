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

MAX_MEMORY = 6000


def tables(steps: int, terms: int) -> tuple[Mesh, np.ndarray, Float[np.ndarray, "nodes terms"]]:
    """The mesh, the polynomials at its Gauss nodes, and the projection from its steps + 1 nodes."""
    s = Mesh.uniform(steps).phases
    phases, starts = (np.sin(np.pi * x / 2) ** 2 for x in (s, np.arange(steps) / steps))
    mesh = Mesh(phases, np.pi / 2 * np.sin(np.pi * s) / steps, starts)
    degrees = np.pi * np.arange(terms)
    project = 2 * np.cos(np.outer(np.arange(steps + 1) / steps, degrees)) / steps
    project[[0, -1]] /= 2
    project[:, 0] /= 2
    return mesh, np.cos(s[..., None] * degrees), project


def at(phases: Float[np.ndarray, " times"], terms: int) -> Float[np.ndarray, "times terms"]:
    return chebyshev.chebvander(1 - 2 * phases, terms - 1)


@functools.lru_cache(maxsize=8)
def _collocation(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Radau's nodes and the map from values there to coefficients.

    They include the end of the period, which damps a filter too fast to resolve.
    """
    nodes = np.cos(np.pi * np.arange(terms) / (2 * terms - 1)) ** 2
    return nodes, np.linalg.inv(at(nodes, terms))


def _delay(periods: float, terms: int) -> list[Float[np.ndarray, "terms terms"]]:
    """The delayed signal, as a sum of maps on this period's signal and on each earlier one."""
    nodes, fit = _collocation(terms)
    back = np.floor(periods - nodes + 1).astype(int)
    values = at(nodes - periods + back, terms)
    return [fit @ (values * (back == n)[:, None]) for n in range(back.max() + 1)]


def _stage(rate: float, terms: int) -> Float[np.ndarray, "terms terms+1"]:
    """The solution of w' = rate · (x − w), as a map on x and then w(0)."""
    nodes, fit = _collocation(terms)
    values = at(nodes, terms + 1)
    slopes = -2 * values[:, :-1] @ chebyshev.chebder(np.eye(terms + 1))
    equations = np.vstack([slopes / rate + values, np.ones(terms + 1)])
    sources = np.zeros((terms + 1, terms + 1))
    sources[:-1, :-1], sources[-1, -1] = values[:, :-1], 1
    return fit @ values @ np.linalg.solve(equations, sources)


class Coupling(NamedTuple):
    """This period's drive and the next one's memory, as maps on [outputs, memory]."""

    drive: Float[np.ndarray, "drive outputs+memory"]
    memory: Float[np.ndarray, "memory outputs+memory"]


def coupling(links: list[Link], outputs: int, drives: int, terms: int, period: float) -> Coupling:
    """Vectors run over signals, then modes, then terms."""
    modes = len(links[0].matrix)
    block = modes * terms
    kept = sum(np.ceil(c.lag / period) * block + len(c.stages) * modes for c in links)
    if kept > MAX_MEMORY:
        raise SizeLimitError(
            f"The delays and filters hold {kept:.0f} values (periods of delay × spatial modes × "
            f"{terms} polynomials), beyond the limit of {MAX_MEMORY} for stability."
        )
    delays = [_delay(c.lag / period, terms) if c.lag else [np.eye(terms)] for c in links]
    total = outputs * block + sum(
        (len(delay) - 1) * block + len(c.stages) * modes
        for c, delay in zip(links, delays, strict=True)
    )
    drive, memory, used = np.zeros((drives, modes, terms, total)), [], outputs * block

    def pick(first: int, count: int) -> np.ndarray:
        return np.eye(modes * count, total, first).reshape(modes, count, total)

    for link, (present, *earlier) in zip(links, delays, strict=True):
        newer = pick(link.source * block, terms)
        signal = present @ newer if link.lag else newer
        for shift in earlier:
            memory.append(newer.reshape(block, total))
            newer, used = pick(used, terms), used + block
            signal = signal + shift @ newer
        for tau in link.stages:
            signal = _stage(period / tau, terms) @ np.concatenate([signal, pick(used, 1)], axis=1)
            memory.append(at(np.ones(1), terms)[0] @ signal)
            used += modes
        drive[link.target] += np.tensordot(link.matrix, signal, 1)
    return Coupling(drive.reshape(-1, total), np.vstack([np.zeros((0, total)), *memory]))
