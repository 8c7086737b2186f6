"""The response and the spectra of steady states, against reference values and dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import delayed_mass, pacemaker_network, plastic, resting_pair, two_groups
from hypothesis import given
from hypothesis import strategies as st
from independent import gamma_pair, pair_state, slope
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import solve_continuous_lyapunov

import nfjax as nf
from nfjax.linear_response.stable import growing_modes


def rest_of(model, **options):
    return nf.find_steady_state(model, 0.0, progress=False, **options)


def test_the_reference_values_of_the_pair(pair_at_rest):
    response = nf.frequency_response(pair_at_rest, [0, 0.02, 0.05], [1, 0])
    expected = [0.00710892875, 0.00597209337 - 0.00487212914j, -0.00070052407 - 0.00406789997j]
    assert response.shape == (3, 2, 1)
    assert_allclose(response[:, 0, 0], expected, rtol=0, atol=1e-11)
    assert_allclose(nf.power_spectrum(pair_at_rest, 0.03, 0.4)[0, 0], 1.50049366e-5, rtol=1e-8)
    expected = [[8.6427497e-7, 8.3143951e-8], [8.3143951e-8, 8.6278439e-8]]
    assert_allclose(nf.covariance(pair_at_rest, 0.4)[:, 0, :, 0], expected, rtol=1e-8)


@pytest.mark.slow
def test_the_reference_values_of_a_hundred_nodes():
    model = pacemaker_network(100).replace({"populations.0.delta": 2.0, "populations.0.gap": 0.0})
    row = nf.covariance(rest_of(model), 0.2)[0, 0, 0]
    assert_allclose(row[:2], [4.6153248e-4, -1.7026395e-7], rtol=3e-8)


def pair_at(eta, rest):
    """The pair's state at another η, and its Jacobian in r, v and s."""
    for step in np.linspace(0.5, eta, 4):
        rest = nf.solve(resting_pair().replace({"populations.0.eta": step}), rest)
    return rest, slope(lambda y: gamma_pair(y, 0.0, eta), pair_state(rest), 1e-3)


@given(eta=st.floats(0.0, 6.0), digits=st.integers(3, 9))
def test_covariance_and_stability_against_the_jacobian(pair_at_rest, eta, digits):
    rest, jacobian = pair_at(eta, pair_at_rest)
    growing = np.sum(np.linalg.eigvals(jacobian).real > 0)
    assert growing_modes(rest.model, rest.coefficients, 1) == growing
    if growing:
        with pytest.raises(ValueError, match="unstable, with 2 growing"):
            nf.covariance(rest, 0.4, quantity="voltage")
        return
    kicks = np.diag([0, 0, 0.4 / 8, 0.1 / 8, 0, 0]) ** 2
    expected = solve_continuous_lyapunov(jacobian, -kicks)[2:4, 2:4]
    found = nf.covariance(rest, [0.4, 0.1], quantity="voltage", tol=10.0**-digits)[:, 0, :, 0]
    sizes = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert (abs(found - expected) < 10.0**-digits * sizes).all()


def test_a_sharp_resonance_beside_the_hopf_point(pair_at_rest):
    low, high = 0.5, 6.0
    for _ in range(22):
        _, jacobian = pair_at((low + high) / 2, pair_at_rest)
        is_stable = np.linalg.eigvals(jacobian).real.max() < 0
        low, high = ((low + high) / 2, high) if is_stable else (low, (low + high) / 2)
    rest, jacobian = pair_at(low - 1e-5, pair_at_rest)
    expected = solve_continuous_lyapunov(jacobian, -(np.diag([0, 0, 0.05, 0.05, 0, 0]) ** 2))
    assert_allclose(nf.covariance(rest, 0.4)[:, 0, :, 0], expected[:2, :2], rtol=1e-5)
    with pytest.raises(ValueError, match="unstable"):
        nf.power_spectrum(pair_at(high + 1e-5, pair_at_rest)[0], 0.03, 0.4)


def test_a_delay_against_the_closed_form():
    rest = rest_of(delayed_mass())
    r, v = rest.firing_rate().item(), rest.voltage().item()

    def response(f):
        s = 2j * np.pi * f
        return 2 * r / ((s - 2 * v) ** 2 + 4 * np.pi**2 * r**2 + 4 * r * np.exp(-0.6 * s))

    f = np.array([[0.0, 0.3], [1.0, 20.0]])
    assert_allclose(nf.frequency_response(rest, f)[..., 0, 0], response(f), rtol=1e-10)
    variance = quad(lambda f: 2 * abs(0.1 * response(f)) ** 2, 0, np.inf, epsabs=1e-14, limit=200)
    assert_allclose(nf.covariance(rest, 0.1).item(), variance[0], rtol=1e-7)


@pytest.mark.slow
def test_slow_variables_against_a_weak_forcing():
    model = plastic(-2.0)
    rest = rest_of(model)
    run = nf.simulate(model.replace(forcing=nf.Forcing(1e-4, 20.0)), rest, 1500.0, progress=False)
    gain = nf.frequency_response(rest, 1 / 20, 1e-4).item()
    late = run.ts > 1450
    expected = (gain * np.exp(2j * np.pi * run.ts[late] / 20)).imag
    change = (run.firing_rate() - rest.firing_rate())[late, 0, 0]
    assert_allclose(change, expected, atol=1e-3 * abs(gain))


def uniform_field(domain):
    link = nf.Connection(0, 0, -4.0, nf.GaussianKernel(0.7), nf.ExponentialSynapse(0.5))
    return nf.QIFField([nf.Population(2.0, 1.0)], [link], domain=domain)


def wave_response(rest, k, f):
    """The response of `uniform_field` to a wave with the wavenumber k."""
    r, v = rest.firing_rate().mean(), rest.voltage().mean()
    s = 2j * np.pi * f
    feedback = 8 * r * np.exp(-0.245 * k**2) / (1 + 0.5 * s)
    return 2 * r / ((s - 2 * v) ** 2 + 4 * np.pi**2 * r**2 + feedback)


@pytest.mark.slow
def test_a_coarse_ring_is_refined_for_correlated_noise():
    rest = rest_of(uniform_field(nf.Ring()))
    k = np.arange(-60, 61)
    variances = np.exp(-(k**2) * 0.3**2 / 2)
    expected = 2 * 0.01 * variances @ abs(wave_response(rest, k, 0.4)) ** 2 / variances.sum()
    found = nf.power_spectrum(rest, [0.4], 0.1, correlation=0.3, points=12)
    assert found.shape == (1, 1, 12)
    assert_allclose(found, expected, rtol=1e-6)


def test_a_pattern_that_can_slide_has_no_covariance(steady_bump):
    with pytest.raises(ValueError, match="can slide"):
        nf.covariance(steady_bump, 0.1, stability=False)
    with pytest.raises(ValueError, match="can slide"):
        nf.frequency_response(steady_bump, [0.0, 1.0], stability=False)


def test_gradients_and_flags_under_jit(pair_at_rest):
    def measures(p):
        changes = {"populations.0.eta": p[0], "connections.1.synapse.tau": p[1]}
        rest = nf.solve(resting_pair().replace(changes), pair_at_rest)
        cross = nf.cross_spectrum(rest, p[3], [p[2], 0.2], stability=False)[0, 0, 1, 0]
        return 10 * nf.covariance(rest, p[2])[0, 0, 1, 0] + cross.imag

    p = jnp.array([0.5, 5.0, 0.4, 0.03])
    gradient = jax.jit(jax.grad(measures))
    assert_allclose(gradient(p), slope(measures, p, 1e-5), rtol=1e-6)
    assert np.isnan(gradient(p.at[0].set(5.0))[:3]).all()
    assert np.isnan(gradient(p.at[2].set(-0.4))[:3]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rest: nf.power_spectrum(rest, [np.nan], 0.1), "finite numbers"),
        (lambda rest: nf.power_spectrum(rest, [], 0.1), "at least one"),
        (lambda rest: nf.power_spectrum(rest, [-1.0], 0.1), "one-sided"),
        (lambda rest: nf.power_spectrum(rest, [1.0], -0.1), "must not be negative"),
        (lambda rest: nf.covariance(rest, 0.1, quantity="rate"), "Did you mean 'firing_rate'"),
        (lambda rest: nf.covariance(rest.model, 0.1), "needs a SteadyState, .* got QIFField"),
        (lambda rest: nf.covariance(rest, 0.1, tol=1e-20), "out of reach"),
        (lambda rest: nf.frequency_response(rest, 1.0, np.inf), "amplitude must be finite"),
        (lambda rest: nf.cross_spectrum(rest, np.ones(2**26), 0.1), "beyond the limit"),
        (lambda _: nf.covariance(rest_of(two_groups(1.0)), 0.1), "frame that turns"),
    ],
)
def test_bad_arguments(pair_at_rest, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(pair_at_rest)


def test_an_orbit_is_refused(gamma_orbit):
    with pytest.raises(TypeError, match="phase_response"):
        nf.frequency_response(gamma_orbit, 0.1)
