"""`find_steady_state`."""

import numpy as np
import pytest
from cases import adapting, bump, inhibitory, theta, uniform
from hypothesis import given
from hypothesis import strategies as st
from independent import pulse2, theta_velocity

import nfjax as nf


def residual(state):
    """The theta field's velocity at a state, by a sum that shares nothing with the solver."""
    model, x, z = state.model, np.asarray(state.x), np.asarray(state.z()[0])
    drive = (1 - 5 * np.cos(x[:, None] - x)) @ pulse2(z) / len(x)
    return abs(theta_velocity(z, float(model.eta0) + drive, float(model.gamma))).max()


def test_bump_is_stationary(steady_bump):
    assert residual(steady_bump) < 1e-9 and steady_bump.error < 1e-6
    assert np.ptp(steady_bump.firing_rate()) > 0.1


def test_shifted_start_gives_the_shifted_bump(steady_bump):
    state = nf.find_steady_state(steady_bump.model, lambda x: bump(x - 1.234))
    np.testing.assert_allclose(state.z(x=steady_bump.x + 1.234), steady_bump.z(), atol=1e-4)


def test_uniform_start_gives_a_uniform_state():
    state = nf.find_steady_state(theta(-2.0, 0.1), 0.0)
    assert residual(state) < 1e-9 and np.ptp(state.firing_rate()) < 1e-10


def test_unstable_bump_inside_the_breathing_orbit(breathing):
    for start in (bump, breathing):
        state = nf.find_steady_state(breathing.model, start)
        assert residual(state) < 1e-8 and np.ptp(state.firing_rate()) > 0.1


def test_unstable_state_inside_a_uniform_oscillation():
    z = np.asarray(nf.find_steady_state(uniform(), 0.5).z())
    assert z.shape == (1, 1) and abs(theta_velocity(z, 10.75 - 9 * pulse2(z), 0.5)) < 1e-10


@given(eta=st.floats(-5.6, -3.3), branch=st.sampled_from([0, 1, 2]), off=st.floats(0.97, 1.03))
def test_each_branch_of_the_bistable_qif_population(eta, branch, off):
    # Eliminating v = −1/(2πr) leaves a quartic for r. The middle root is a saddle.
    roots = np.roots([-(np.pi**2), 15, eta, 0, 1 / (2 * np.pi) ** 2])
    rate = np.sort(roots.real)[1 + branch]
    model = adapting(eta, 15.0, 0.0)
    state = nf.find_steady_state(model, model.state(off * rate, -1 / (2 * np.pi * rate)))
    assert state.firing_rate()[0, 0] == pytest.approx(rate, rel=1e-8)
    assert state.voltage()[0, 0] == pytest.approx(-1 / (2 * np.pi * rate), rel=1e-8)


def test_uncoupled_population():
    state = nf.find_steady_state(adapting(2.0, 0.0, 0.0), 0)
    assert state.firing_rate()[0, 0] == pytest.approx(np.sqrt(2 + 1j).real / np.pi)


def test_state_as_the_start_for_other_parameters(steady_bump):
    state = nf.find_steady_state(theta(-2.5, 0.1), steady_bump)
    assert residual(state) < 1e-9 and np.ptp(state.firing_rate()) > 0.1


def test_steady_state_stays_put_in_a_simulation(steady_bump):
    run = nf.simulate(theta(-2.0, 0.1, synapse=nf.Delay(1)), steady_bump, 5)
    assert abs(run.z - steady_bump.z(run.ts)).max() < 1e-7


def test_forced_model_is_refused():
    with pytest.raises(ValueError, match="forced model has no steady state"):
        nf.find_steady_state(inhibitory(nf.Forcing(0.5, 3.2)), 0)
