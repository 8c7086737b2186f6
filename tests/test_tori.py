"""Quasi-periodic motion: finding it, following it, and telling it from locked motion and chaos."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import fast_inhibition, forced, inhibitory, resting_pair
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax.coupling.angles import at_angles, from_angles
from nfjax.coupling.operator import Coupling
from nfjax.search.lines import Lattice, Lines

QUIET = {"progress": False}
PERIOD = "forcing.period"
DELTA = "populations.0.delta"


@pytest.fixture(scope="module")
def torus():
    return nf.find_torus(fast_inhibition(nf.Forcing(0.5, 1.7)), 0.0, **QUIET)


def is_locked(model, start, cycles):
    """Whether a long simulation repeats after so many periods of the forcing."""
    period = float(model.get(PERIOD))
    z = np.asarray(nf.simulate(model, start, 20_000 * period, dt=period, **QUIET).z)[-1000:]
    return abs(z[cycles:] - z[:-cycles]).max() < 2e-5


# The parts.


@given(seed=st.integers(0, 2**16), lag=st.floats(0, 3), tau=st.floats(0.1, 2))
def test_the_coupling_acts_on_each_line_by_its_gain(seed, lag, tau):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(-2, 3, 2)
    period, second = rng.uniform(1, 3, 2)
    synapse = nf.SynapseChain([nf.Delay(lag), nf.ExponentialSynapse(tau)])
    coupling = Coupling.of([nf.Connection(0, 0, 2.0, synapse=synapse)], nf.Ring(), ())
    phases = 2 * np.pi * np.arange(5) / 5
    wave = np.exp(1j * (n * phases[:, None] + m * phases + rng.normal()))
    table = np.stack([f(k * phases) for k in (1, 2) for f in (np.cos, np.sin)])
    table = np.vstack([np.ones(5), np.sqrt(2) * table])
    series = from_angles(jax.numpy.asarray(wave.real @ table.T / 5)[None], 5)
    image = coupling.on_torus(5, np.array(second)).periodic(series, np.array(period))
    s = 2j * np.pi * (m / period + n / second)
    expected = (2 * np.exp(-s * lag) / (1 + s * tau) * wave).real
    assert_allclose(at_angles(image, 5)[0] @ table, expected, atol=1e-12)


@given(seed=st.integers(0, 2**16))
def test_two_frequencies_account_for_their_lines(seed):
    rng = np.random.default_rng(seed)
    first, second = 0.37, 0.37 * (np.sqrt(2) + rng.uniform(-0.005, 0.005))
    ts = np.arange(20_000) * 0.1
    phases = 2 * np.pi * np.outer([first, second], ts) + rng.normal(size=(2, 1))
    signal = np.exp(np.cos(phases[0] + 0.3 * np.sin(phases[1]))) + 0.5 * np.cos(phases[1])
    lines = Lines.of(signal[:, None], 0.1)
    pair = next(lines.pairs(None))
    assert_allclose(pair, (first, second), rtol=1e-5)
    assert Lattice.of(lines, pair).unexplained < 1e-5
    third = Lines.of((signal + 0.1 * np.cos(ts * np.e))[:, None], 0.1)
    assert Lattice.of(third, (first, 2 * first)).unexplained > 0.1


# One torus.


def test_a_forced_population_has_the_reference_values(torus):
    assert isinstance(torus, nf.QuasiPeriodicOrbit) and torus.error < 1e-6
    assert_allclose(torus.frequencies, [1 / 1.7, 0.3626752509], rtol=float(torus.error))
    assert_allclose(torus.firing_rate(), 0.2606797149, rtol=float(torus.error))
    assert "0.362675" in repr(torus)


def test_a_simulation_stays_on_a_torus(torus):
    run = nf.simulate(torus.model, torus, 30.0, tol=1e-11)
    assert_allclose(torus.z(run.ts), run.z, atol=2e-6)
    assert_allclose(torus.drive(run.ts), run.drive(), atol=1e-4)


def test_a_torus_is_stable_by_its_lyapunov_exponents(torus):
    found = nf.lyapunov_exponents(torus.model, torus, 1000.0, 3, **QUIET)
    assert found.stable and abs(found.exponents[0]) < found.error[0] < 1e-5
    # Their sum is the mean divergence of the flow, which is 4 v − 1/τ in the rate and the voltage.
    assert_allclose(found.exponents.sum(), 4 * torus.voltage()[0, 0] - 2, atol=1e-5)


def test_a_nearby_torus_is_a_start(torus):
    model = torus.model.replace({PERIOD: 1.71})
    moved = nf.find_torus(model, torus, **QUIET)
    assert_allclose(moved.frequencies, nf.find_torus(model, 0.0, **QUIET).frequencies, rtol=1e-6)
    assert moved.frequencies[0] == 1 / 1.71


@pytest.mark.parametrize(("period", "cycles"), [(1.837, 3), (1.839, 3), (1.65465, 5)])
def test_locked_motion_is_never_a_torus(torus, period, cycles):
    model = torus.model.replace({PERIOD: period})
    assert is_locked(model, torus, cycles)
    assert not nf.solve(model, torus, throw=False).converged
    with pytest.raises(nf.ConvergenceError, match="lock"):
        nf.find_torus(model, 0.0, **QUIET)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (inhibitory(nf.Forcing(1.0, 1.6)), "period 3.2, .* locked 2:1"),
        (fast_inhibition(), "periodic motion, with the period 2.7579"),
        (resting_pair(), "steady state"),
        (forced(3.0), "may be chaotic"),
    ],
)
def test_other_motion_is_named(model, message):
    with pytest.raises(nf.ConvergenceError, match=message) as error:
        nf.find_torus(model, 0.0, **QUIET)
    assert isinstance(error.value.best, nf.Trajectory)


def test_bad_input_is_refused(torus):
    three = nf.Forcing(0.1, 1.0) + nf.Forcing(0.1, 2**0.5) + nf.Forcing(0.1, 3**0.5)
    with pytest.raises(ValueError, match="room for two"):
        nf.find_torus(fast_inhibition(three), 0.0)
    with pytest.raises(ValueError, match="never repeats"):
        nf.find_torus(fast_inhibition(nf.Pulse(1.0, 0.0, 1.0)), 0.0)
    with pytest.raises(ValueError, match="as many inputs"):
        nf.solve(fast_inhibition(), torus)
    for tool in (nf.floquet, nf.phase_response):
        with pytest.raises(TypeError, match="lyapunov_exponents"):
            tool(torus)


def test_a_torus_comes_back_from_its_file(torus, tmp_path):
    nf.save(tmp_path / "torus.npz", torus)
    loaded = nf.load(tmp_path / "torus.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(torus)
    assert all(map(np.array_equal, jax.tree.leaves(loaded), jax.tree.leaves(torus)))


def test_a_simulation_falls_on_the_section_of_its_torus(torus):
    ax = nf.plot.section(torus)
    nf.plot.section(nf.simulate(torus.model, torus, 100.0), ax=ax)
    curve, dots = (line.get_xydata() @ [1, 1j] for line in ax.get_lines())
    plt.close(ax.figure)
    assert abs(curve[0] - curve[-1]) < 1e-9 and len(dots) == 59
    assert abs(dots[:, None] - curve).min(axis=1).max() < abs(np.diff(curve)).max()


@pytest.mark.slow
def test_gradients_match_finite_differences(torus):
    def measure(model):
        solved = nf.solve(model, torus)
        return solved.frequencies[1] + solved.firing_rate()[0, 0]

    model = torus.model
    gradient = jax.grad(measure)(model)
    for path in ("forcing.amplitude", PERIOD, "connections.0.synapse.tau"):
        up, down = (measure(model.replace({path: model.get(path) + h})) for h in (1e-5, -1e-5))
        assert_allclose(gradient.get(path), (up - down) / 2e-5, rtol=1e-5)


# Branches.


@pytest.mark.slow
def test_a_branch_passes_weak_resonances_and_ends_at_one_that_matters(torus, tmp_path):
    branch = nf.continue_branch(torus, PERIOD, bounds=(1.5, 1.73), tol=1e-5, **QUIET)
    locking, bound = branch.ends
    assert locking.kind == "resonance" and "5:3" in locking.message and bound.kind == "bound"
    assert 1.65465 < branch.parameter[0] < 1.657 and branch.stable.all() and not branch.events
    ratios = branch.frequencies[:, 1] / branch.frequencies[:, 0]
    assert ratios[0] < 8 / 13 < 5 / 8 < ratios[-1]
    nf.save(tmp_path / "tori.npz", branch)
    loaded = nf.load(tmp_path / "tori.npz")
    assert np.array_equal(loaded.frequencies, branch.frequencies) and loaded.ends == branch.ends
    assert_allclose(loaded.at(1.7)[0].frequencies, torus.frequencies, rtol=1e-6)


@pytest.mark.slow
def test_a_torus_is_born_at_a_torus_point_and_shrinks_into_it(torus):
    orbit = nf.find_orbit(torus.model.replace({DELTA: 0.6}), 0.0, **QUIET)
    (event,) = nf.continue_branch(orbit, DELTA, bounds=(0.4, 0.6), **QUIET).events
    assert event.kind == "torus" and event.criticality == "supercritical"
    born = nf.switch_branch(event)
    beside = nf.solve(born.model, event.solution)
    angle = abs(np.angle(nf.floquet(beside, **QUIET).multipliers[0])) / (2 * np.pi)
    assert born.model.get(DELTA) < event.parameter
    assert_allclose(born.frequencies * 1.7, [1, 1 - angle], atol=1e-4)
    branch = nf.continue_branch(born, DELTA, bounds=(0.473, 0.6), **QUIET)
    assert branch.ends[1].kind == "torus" and branch.stable.all()
    assert isinstance(branch.events[0].solution, nf.Orbit)
    assert_allclose(branch.events[0].parameter, event.parameter, rtol=1e-6)
