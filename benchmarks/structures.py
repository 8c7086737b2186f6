"""Many model structures in one process, whose compiled code must not use up its memory maps.

Each is one inhibitory population with its own list of synapses. Its steady state is found on one
point, on a grid and under `vmap`, and is checked against the root of a quartic. Its eigenvalues are
checked against the Jacobian of its ordinary differential equations.
"""

import contextlib
import itertools
import sys
import threading
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax._kernel_cache import count_maps, map_limit

from .timing import Result, once

ETA = 4.0
# The sum of the weights, which a model's connections share equally.
WEIGHT = -6.0
# The synapses, by their number of stages, as functions of the time of one stage.
_SYNAPSES = (
    lambda tau: None,
    nf.ExponentialSynapse,
    nf.AlphaSynapse,
    lambda tau: nf.SynapseChain([nf.ExponentialSynapse(tau), nf.AlphaSynapse(tau)]),
)
# Counting takes up to 50 ms, and in this many seconds XLA adds a few hundred maps.
_SECONDS_BETWEEN_COUNTS = 0.5

# For each connection, the number of stages of its synapse.
Structure = tuple[int, ...]


def _structures() -> Iterator[Structure]:
    for connections in itertools.count(1):
        yield from itertools.product(range(len(_SYNAPSES)), repeat=connections)


def _stage_time(connection: int) -> float:
    return 0.5 + 0.4 * connection


def _model(structure: Structure) -> nf.QIFField:
    links = [
        nf.Connection(0, 0, WEIGHT / len(structure), synapse=_SYNAPSES[stages](_stage_time(i)))
        for i, stages in enumerate(structure)
    ]
    return nf.QIFField([nf.Population(ETA, 1.0)], links)


def _steady_rate(eta: float) -> float:
    """With v = −1/(2πr), the equation v² + η + J r = (πr)² has one positive root."""
    roots = np.roots([-(np.pi**2), WEIGHT, eta, 0, 1 / (2 * np.pi) ** 2])
    return float(roots[roots.imag == 0].real.max())


def _eigenvalues(structure: Structure, rate: float) -> Complex[np.ndarray, " variables"]:
    """Those of the Jacobian in r, v and the stages of each filter."""
    voltage = -1 / (2 * np.pi * rate)
    jacobian = np.zeros((2 + sum(structure),) * 2)
    jacobian[:2, :2] = [[2 * voltage, 2 * rate], [-2 * np.pi**2 * rate, 2 * voltage]]
    rows = itertools.count(2)
    for connection, stages in enumerate(structure):
        source = 0
        for row in itertools.islice(rows, stages):
            jacobian[row, [source, row]] = np.array([1, -1]) / _stage_time(connection)
            source = row
        jacobian[1, source] += WEIGHT / len(structure)
    return np.linalg.eigvals(jacobian).astype(complex)


def _solve_and_check(structure: Structure) -> None:
    model = _model(structure)
    rate = _steady_rate(ETA)
    state = nf.find_steady_state(model, 0.0, progress=False)
    assert_allclose(state.firing_rate(), rate, rtol=1e-8)
    on_grid = nf.find_steady_state(model, state, points=8, progress=False)
    assert_allclose(on_grid.firing_rate(), rate, rtol=1e-8)

    def rate_at(eta: Float[Array, ""]) -> Float[Array, ""]:
        return nf.solve(model.replace({"populations.0.eta": eta}), state).firing_rate()[0, 0]

    etas = ETA + np.array([-0.5, 0.5])
    assert_allclose(jax.vmap(rate_at)(etas), [_steady_rate(eta) for eta in etas], rtol=1e-7)

    spectrum = nf.floquet(state, progress=False)
    exact = _eigenvalues(structure, rate)
    assert spectrum.certain and spectrum.n_unstable == np.sum(exact.real > 0)
    for value in exact[exact.real > spectrum.cutoff + 1e-6]:
        assert abs(spectrum.exponents - value).min() < 1e-6


@contextlib.contextmanager
def _counting_maps() -> Iterator[list[int]]:
    """A list that fills with counts. The peaks come while a structure is being compiled."""
    counts = [count_maps()]
    finished = threading.Event()

    def watch() -> None:
        while not finished.wait(_SECONDS_BETWEEN_COUNTS):
            counts.append(count_maps())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield counts
    finally:
        finished.set()
        watcher.join()


def many(count: int = 60) -> Result:
    """Solve `count` structures, and then the first again, whose kernels have been dropped."""
    structures = list(itertools.islice(_structures(), count))
    seconds = 0.0
    after_each = []
    with _counting_maps() as counts:
        for structure in structures:
            seconds += once(lambda structure=structure: _solve_and_check(structure))[0]
            after_each.append(count_maps())
            print(f"    {structure}: {after_each[-1]} maps", file=sys.stderr, flush=True)
        _solve_and_check(structures[0])
    growth = np.diff(after_each)
    drops = np.flatnonzero(growth < 0)
    # Until the first drop, the maps grow as they would if kernels were never dropped.
    each = float(growth[: drops[0] if drops.size else None].mean())
    return {
        "structures": len(structures),
        "time": seconds,
        "peak": max(*counts, *after_each),
        "limit": map_limit(),
        "drops": len(drops),
        "each": each,
        "if_kept": after_each[0] + each * (len(structures) - 1),
    }
