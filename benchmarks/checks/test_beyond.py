"""Models beyond the paper's, against direct simulation."""

import numpy as np
import pytest
from cases import (
    bump,
    bursting,
    gap_rhythm,
    spot,
    theta,
    torus,
    twenty_nodes,
)
from independent import pulse2, theta_velocity
from test_beyond import assert_follows, assert_matches, find, qif, ring, travel

import nfjax as nf


def test_bursts_that_need_over_100_harmonics():
    orbit = find(bursting(), 0)
    sizes = abs(np.asarray(orbit.coefficients))
    assert sizes[..., 201:].max() > 1e-5 * sizes.max()
    assert_matches(orbit, orbit.firing_rate, *qif(0, 1, 10, lambda t, r, s: 15 * (r - s)), 200)


def test_gap_junction_rhythm():
    orbit = find(gap_rhythm(), 0)
    assert_matches(orbit, orbit.firing_rate, *qif(1, 1, 1, lambda t, r, s: -s, gap=3), 60)


def test_forcing_with_a_waveform_and_a_profile():
    def waveform(phase):
        return np.exp(np.cos(phase - 1))

    forcing = nf.Forcing(lambda x: 0.3 * np.cos(x) + 0.1 * np.sin(2 * x), 4.0, waveform)
    orbit = find(theta(-0.5, 0.5, forcing=forcing), 0)
    x, convolve = ring(orbit, 1, -5)

    def field(t, z):
        external = (0.3 * np.cos(x) + 0.1 * np.sin(2 * x)) * waveform(np.pi * t / 2)
        return theta_velocity(z, -0.5 + external + convolve(pulse2(z)), 0.5)

    lag = assert_matches(orbit, orbit.z, field, 0j * x, 80)
    assert np.cos(np.pi * lag / 2) == pytest.approx(1, abs=1e-10)


def test_network_of_twenty_nodes():
    model = twenty_nodes()
    weights, orbit = np.asarray(model.get("connections.0.kernel.weights")), find(model, 0)
    equations = qif(np.linspace(2.9, 3.1, 20), 0.2, 1, lambda t, r, s: -10 * weights @ s)
    assert np.ptp(orbit.firing_rate()) > 1e-2
    assert_matches(orbit, orbit.firing_rate, *equations, 300)


def test_torus_state_that_is_not_a_stripe():
    orbit = find(torus(), spot)
    rate = np.asarray(orbit.firing_rate(np.linspace(0, 2, 9))).reshape(9, *[orbit.points] * 2)
    # A stripe in any direction has a line along which nothing varies.
    for shift in [(1, 0), (0, 1), (1, 1), (1, -1)]:
        assert abs(np.roll(rate, 4 * np.array(shift), (1, 2)) - rate).max() > 0.02
    x, y = np.asarray(orbit.x)
    waves = np.array([x**0, np.cos(x), np.sin(x), np.cos(y), np.sin(y)])
    gains = np.array([1, -5, -5, -5, -5])

    def field(t, state):
        z, s = state[:-5], state[-5:].real
        ds = (gains * (waves @ pulse2(z)) / len(x) - s) / 0.1
        return np.concatenate([theta_velocity(z, -0.4 + s @ waves, 0.1), ds])

    z0 = np.asarray(spot((x, y)), complex)
    y0 = np.concatenate([z0, gains * (waves @ pulse2(z0)) / len(x)])
    assert_matches(orbit, orbit.z, field, y0, 320)


def test_sharper_pulse():
    orbit = find(theta(-2, 0.02, kappa=1.5, n=5), bump)
    _, convolve = ring(orbit, 1, -5)
    series = np.fft.rfft((1 - np.cos(2 * np.pi * np.arange(16) / 16)) ** 5).real[:6]

    def field(t, z):
        pulse = 2 * np.polyval(series[::-1], z).real / series[0] - 1
        return theta_velocity(z, -2 + 1.5 * convolve(pulse), 0.02)

    assert_follows(orbit, field)


def test_asymmetric_kernel_makes_the_bump_drift():
    model = theta(-2, 0.2, kernel=nf.FourierKernel(*np.array([[1, -5], [0, 1]]) / (2 * np.pi)))
    orbit = find(model, bump)
    _, convolve = ring(orbit, 1, -5, 1)
    assert travel(orbit) < 1e-5
    assert_follows(orbit, lambda t, z: theta_velocity(z, -2 + convolve(pulse2(z)), 0.2))
    bump_at_rest = nf.find_steady_state(model.replace({"kernel.sin.1": 0}), bump)
    with pytest.raises(nf.ConvergenceError, match="drifts"):
        nf.solve(model.replace({"kernel.sin.1": 0.005}), bump_at_rest)


def test_excitability_that_varies_in_space():
    def eta0(x):
        return -0.7 + 0.05 * np.sin(x) + 0.02 * np.cos(2 * x + 1)

    orbit = find(theta(eta0), bump)
    x, convolve = ring(orbit, 1, -5)
    assert_follows(orbit, lambda t, z: theta_velocity(z, eta0(x) + convolve(pulse2(z)), 0.01))


def test_kernel_from_a_function():
    def hat(x):
        return 0.16 - 0.7 * (np.exp(0.8 * np.cos(x)) - 1.1665) / 0.8

    orbit = find(theta(-0.7, 0.02, kernel=nf.FourierKernel.from_function(hat)), bump)
    x = np.asarray(orbit.x)
    gains = np.fft.rfft(hat(x)) * x[1]

    def field(t, z):
        return theta_velocity(z, -0.7 + np.fft.irfft(gains * np.fft.rfft(pulse2(z))), 0.02)

    assert_follows(orbit, field)


def test_local_connection():
    model = nf.QIFField(
        [nf.Population(lambda x: 3 + 0.1 * np.cos(x), 0.3)],
        [
            nf.Connection(0, 0, -10.0, synapse=nf.ExponentialSynapse(1.0)),
            nf.Connection(0, 0, 0.5, nf.LocalKernel()),
        ],
    )
    orbit = find(model, 0)
    eta = 3 + 0.1 * np.cos(np.asarray(orbit.x))
    equations = qif(eta, 0.3, 1, lambda t, r, s: 0.5 * r - 10 * s.mean())
    assert_matches(orbit, orbit.firing_rate, *equations, 200)
