"""Fields with every mode, large networks and bursts, with default settings.

The reference values come from direct simulation with SciPy, on two grids where there is a grid; the
gamma network's multipliers from its master stability function; the burst's period from AUTO-07p.
The largest cases are in `benchmarks/`.
"""

import jax
import numpy as np
import pytest
from cases import (
    pacemaker_network,
    pacemaker_ring,
    pacemaker_start,
    qif_bump,
    qif_bump_start,
)
from numpy.testing import assert_allclose

import nfjax as nf

WIDTH = "connections.0.kernel.width"


def paced(model):
    return nf.find_orbit(model, pacemaker_start(model), progress=False)


@pytest.fixture(scope="module")
def ring():
    return paced(pacemaker_ring())


def test_pacemaker_ring_with_every_tool(ring, tmp_path):
    assert abs(ring.period / 2.43481133 - 1) < ring.error + 1e-8 and ring.error < 1e-6
    assert nf.floquet(ring, progress=False).stable
    run = nf.simulate(ring.model, ring, ring.period, progress=False)
    assert_allclose(run.z[-1], ring.z(0.0), atol=2e-5)
    nf.save(tmp_path / "ring.npz", ring)
    assert_allclose(nf.load(tmp_path / "ring.npz").z(0.3), ring.z(0.3), atol=1e-14)

    def period(width):
        return nf.solve(ring.model.replace({WIDTH: width}), ring).period

    low, high = nf.sweep(ring, {WIDTH: [0.999, 1.001]}, progress=False).period
    assert_allclose(jax.grad(period)(1.0), (high - low) / 0.002, rtol=1e-4)


def test_local_adaptation_breaks_the_mirror_symmetry():
    orbit = paced(
        pacemaker_ring(nf.Connection(0, 0, -2, nf.LocalKernel(), nf.ExponentialSynapse(5)))
    )
    assert_allclose(orbit.period, 2.674075, rtol=5e-7)
    # In a SciPy simulation an odd perturbation grows by this much a period. Even ones die out.
    spectrum = nf.floquet(orbit, progress=False)
    assert spectrum.certain and spectrum.n_unstable == 1
    assert_allclose(spectrum.multipliers[0], 1.0064964, atol=1e-5)


def test_pacemaker_network():
    orbit = paced(pacemaker_network(100))
    assert_allclose(orbit.period, 2.4401019, rtol=2e-7)
    assert nf.floquet(orbit, progress=False).stable


def test_gamma_network():
    weights = np.random.default_rng(0).random((90, 90)) ** 8
    local, far = nf.LocalKernel(), nf.MatrixKernel(weights / weights.sum(axis=1, keepdims=True))
    fast, slow = nf.ExponentialSynapse(1.0), nf.ExponentialSynapse(5.0)
    links = [(0, 0, 5, local, fast), (0, 1, 13, local, fast), (1, 0, -13, local, slow)]
    links += [(1, 1, -5, local, slow), (0, 0, 5, far, fast), (0, 1, 5, far, fast)]
    model = nf.QIFField(
        [nf.Population(5.0, 1.0, 8.0), nf.Population(-5.0, 1.0, 8.0)],
        [nf.Connection(*link) for link in links],
        domain=nf.Network(90),
    )
    orbit = nf.find_orbit(model, model.state(rate=[0.02, 0.01], voltage=-1.0), progress=False)
    assert_allclose(orbit.period, 18.6756715, rtol=1e-6)
    spectrum = nf.floquet(orbit, progress=False)
    leading = [0.70607976, 0.68200561, 0.67922684, 0.67922684]
    assert spectrum.stable
    assert_allclose(abs(spectrum.multipliers[:4]), leading, atol=1e-5)


def test_burst():
    slow = nf.Connection(0, 0, -10, synapse=nf.AlphaSynapse(10))
    model = nf.QIFField([nf.Population(-2, 2)], [nf.Connection(0, 0, 15 * 2**0.5), slow])
    orbit = nf.find_orbit(model, 0, progress=False)
    assert_allclose(orbit.period, 47.462671, rtol=1e-6)
    assert nf.floquet(orbit).stable


def test_bump_with_a_kink_in_its_kernel():
    state = nf.find_steady_state(qif_bump(), qif_bump_start)
    assert_allclose(state.firing_rate(x=np.linspace(24, 26, 2001)).max(), 1.7502648, rtol=2e-6)
    assert_allclose(state.firing_rate().mean(), 0.35398426, rtol=2e-6)
    ours = nf.floquet(state, progress=False)
    dense = nf.floquet(state, method="dense", radius=ours.radius)
    assert ours.stable and len(ours.exponents) > 0
    assert_allclose(ours.exponents, dense.exponents, atol=1e-4)


def test_a_width_is_continued_and_fitted(tmp_path):
    def model(kernel):
        population = nf.Population(lambda x: 1 + 2 * np.cos(x), 0.5)
        return nf.QIFField([population], [nf.Connection(0, 0, -4.0, kernel)])

    def exponential(x):
        return np.exp(-abs(x) / 0.8) / 1.6

    start = nf.find_steady_state(model(nf.ExponentialKernel(0.5)), 0.0, points=384)
    target = nf.find_steady_state(model(nf.FunctionKernel(exponential)), 0.0, points=384)
    nf.save(tmp_path / "target.npz", target)
    rates = nf.load(tmp_path / "target.npz").firing_rate()
    branch = nf.continue_branch(start, WIDTH, bounds=(0.5, 0.8), points=384, progress=False)
    assert_allclose(branch[-1].firing_rate(), rates, atol=1e-8)
    fitted = nf.fit(
        lambda state: (state.firing_rate() - rates).ravel(), start, [WIDTH], progress=False
    )
    assert_allclose(fitted.parameters[WIDTH], 0.8, rtol=1e-7)


def test_local_loops_can_make_the_essential_spectrum_unstable():
    # On its own, each point is an inhibitory population beyond its Hopf point.
    local = nf.Connection(0, 0, -10.0, nf.LocalKernel(), nf.ExponentialSynapse(1.0))
    alone = nf.QIFField([nf.Population(3.0, 0.2)], [local])
    growth = nf.floquet(nf.find_steady_state(alone, 0.0)).exponents[0].real
    weak = nf.Connection(0, 0, 1e-4, nf.GaussianKernel(1.0))
    population = nf.Population(lambda x: 3 - 1e-3 * np.sin(x / 2) ** 2, 0.2)
    state = nf.find_steady_state(nf.QIFField([population], [local, weak]), 0.0)
    spectrum = nf.floquet(state, progress=False)
    assert growth > 0 and spectrum.n_unstable > 0 and not spectrum.stable
    assert_allclose(spectrum.essential_exponents.real.max(), growth, atol=1e-4)


def test_a_delay_on_a_network_against_the_low_rank_monodromy(monkeypatch):
    chain = nf.SynapseChain([nf.Delay(0.3), nf.ExponentialSynapse(1.0)])
    orbit = paced(pacemaker_network(4, synapse=chain))
    spectra = []
    for cost in (np.inf, 0.0):
        monkeypatch.setattr("nfjax.stability.low_rank.LowRankSolver.cost", lambda *_, c=cost: c)
        spectra.append(nf.floquet(orbit, progress=False).multipliers[:4])
    assert_allclose(*spectra, atol=2e-5)


def test_a_spiking_network_with_every_mode(ring):
    network = nf.simulate_network(ring.model, ring, 4 * ring.period, neurons=2**14, progress=False)
    assert_allclose(np.mean(network.firing_rate()), ring.firing_rate().mean(), rtol=0.02)
