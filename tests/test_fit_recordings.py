"""Fits to transients and to spectra, and the doubts about their residuals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import inhibitory, resting_pair
from hypothesis import given
from hypothesis import strategies as st
from independent import gamma_pair, integrate, pair_state
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax._interpolation import interpolate, periodic_error
from nfjax.fitting.misfit import doubt_about


def fit(*arguments, **options):
    return nf.fit(*arguments, progress=False, **options)


@pytest.fixture(scope="module")
def rhythm():
    return nf.find_orbit(inhibitory(), 0.0, progress=False)


@pytest.mark.slow
def test_a_model_is_fitted_to_a_transient(pair_at_rest):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 40, 100))

    def field(t, y):
        return gamma_pair(y, np.array([3.0 * (5 < t < 7), 0]))

    truth = integrate(field, pair_state(pair_at_rest), 0, 40, 1e-11, t_eval=t, max_step=0.5).y[0]
    recording = nf.Recording(truth + 1e-4 * rng.normal(size=100), t=t, sigma=1e-4)
    start = resting_pair().replace(forcing=nf.Pulse([2.0, 0.0], 4.0, 2.0))
    paths = ["forcing.amplitude.0", "forcing.start"]
    result = fit(
        lambda model: recording.residuals(nf.simulate(model, pair_at_rest, 40)), start, paths
    )
    table = result.columns
    assert result.converged and result.orbit is None and list(table["parameter"]) == paths
    assert (abs(table["value"] - [3.0, 5.0]) < 3 * table["standard_error"]).all()
    assert (table["standard_error"] < 0.03).all()
    assert result.model.forcing.start == table["value"][1] and "±" in repr(result)


@pytest.mark.slow
def test_a_fit_does_not_step_into_an_unstable_state(pair_at_rest):
    def pulled_to(eta):
        def loss(state):
            faint = nf.power_spectrum(state, [0.03], 1e-4)
            return [state.model.populations[0].eta - eta, faint]

        return fit(loss, pair_at_rest, ["populations.0.eta"], stability=False)

    assert_allclose(pulled_to(0.8).model.populations[0].eta, 0.8, rtol=1e-6)
    with pytest.warns(nf.AccuracyWarning, match="makes the state unstable"):
        result = pulled_to(5.0)
    assert not result.converged and -1e-4 < nf.floquet(result.orbit).exponents[0].real < 0


def test_a_recording_reads_a_trajectory_between_its_samples():
    model = nf.QIFField([nf.Population(lambda x: 1 + np.cos(x) / 4, 1.0)], [])
    t, x = np.array([0.0, 0.333, 1.97, 2.0]), np.array([0.1, 4.0])
    w = integrate(lambda t, w: 1 + 1j * (1 + np.cos(x) / 4 - w**2), [1 + 0j] * 2, 0, 2, t_eval=t)
    expected = w.y.T.imag
    recording = nf.Recording(expected, t=t, x=x, quantity="voltage", sigma=1e-4)
    run = nf.simulate(model, 0.0, 2.0, points=32)
    assert_allclose(recording.predict(run), expected, atol=1e-7)
    assert abs(recording.residuals(run)).max() < 1e-3
    mean = np.trapezoid(run.firing_rate()[:, 0].mean(axis=1), run.ts) / 2
    assert_allclose(nf.Recording(1.0).predict(run), mean)

    with pytest.warns(nf.AccuracyWarning, match="too coarsely"):
        recording.residuals(nf.simulate(model, 0.0, 2.0, points=32, dt=0.5))
    with pytest.raises(ValueError, match="only from 0 to 1. Simulate for longer"):
        recording.residuals(nf.simulate(model, 0.0, 1.0, points=32))
    with pytest.raises(ValueError, match="not shifted"):
        nf.Recording(expected, t=t, x=x, align=("t",)).residuals(run)


@given(shift=st.floats(0, 3))
def test_a_neural_mass_is_aligned_in_time(rhythm, shift):
    t = 0.13 * np.arange(60)
    recording = nf.Recording(np.ravel(rhythm.firing_rate(t + shift)), t=t)
    assert abs(recording.residuals(rhythm)).max() < 1e-7


@pytest.mark.slow
def test_coarse_steps_are_not_interpolated(rhythm):
    coarse = nf.find_orbit(rhythm.model, rhythm, harmonics=10, steps=32, progress=False)
    t = 0.13 * np.arange(60)
    values = np.ravel(coarse.firing_rate(t + 0.4))
    assert_allclose(nf.Recording(values, t=t).predict(coarse), values, atol=1e-8)


@given(turns=st.integers(1, 6))
def test_the_error_of_interpolation_is_estimated(turns):
    def wave(places):
        return np.sin(2 * np.pi * turns * places / 64)[:, None]

    places = np.linspace(-64, 64, 999)
    samples = jnp.asarray(wave(np.arange(64)))
    error = abs(interpolate(samples, jnp.asarray(places), 8, periodic=True) - wave(places)).max()
    assert 0.8 < error / periodic_error(samples, 8) < 1.2


@given(seed=st.integers(0, 2**30), times=st.integers(100, 3000), places=st.sampled_from([1, 20]))
def test_residuals_are_doubted_only_if_they_are_not_noise(seed, times, places):
    noise = np.random.default_rng(seed).normal(size=(times, places))
    noise[5:9, 0] = np.nan
    t = np.arange(times)[:, None]
    assert doubt_about(noise) is None and doubt_about(noise[:3]) is None
    assert "times as large" in doubt_about(3 * noise)
    assert "correlated in time" in doubt_about(noise / 2 + np.sin(4 * np.pi * t / times))
    # A rhythm that slips in phase leaves residuals that oscillate.
    assert "correlated in time" in doubt_about(noise / 2 + np.sin(1.57 * t))
    assert doubt_about(1e-6 * np.sin(t / 50)) is None


@pytest.mark.slow
def test_a_rhythm_with_dynamical_noise_gets_a_warning(rhythm):
    run = nf.simulate(rhythm.model, rhythm, 30.0, dt=0.1, noise=0.03, key=jax.random.key(0))
    measuring = 0.005 * np.random.default_rng(0).normal(size=301)
    paths = ["populations.0.eta"]
    noisy = np.ravel(run.firing_rate()) + measuring
    with pytest.warns(nf.AccuracyWarning, match="standard errors do not hold"):
        fit(
            lambda orbit: nf.Recording(noisy, t=run.ts, sigma=0.005).residuals(orbit), rhythm, paths
        )
    # Without a sigma nothing is claimed, and with noise of the measurement alone all is well.
    assert fit(nf.Recording(noisy, t=run.ts).residuals, rhythm, paths).converged
    clean = np.ravel(rhythm.firing_rate(run.ts)) + measuring
    assert fit(nf.Recording(clean, t=run.ts, sigma=0.005).residuals, rhythm, paths).converged
