"""States that have no reference value, each against a simulation of its own equations in SciPy."""

import numpy as np
import pytest
from cases import (
    bump,
    inhibitory,
    theta,
    two_populations,
)
from independent import discrepancy, integrate, pulse2, settled, theta_velocity

import nfjax as nf
from nfjax.solutions.results import unwrap

slow = pytest.mark.slow


def find(*args, **options):
    return nf.find_orbit(*args, progress=False, **options)


def assert_matches(orbit, signal, field, y0, transient):
    """`signal` of the orbit equals the first variables of `field` once they have settled."""
    period, path = settled(field, y0, transient, float(orbit.period))
    count = signal(np.zeros(256))[0].size
    gap, lag = discrepancy(lambda ts: path(ts)[:, :count], signal, period)
    print(
        f"{unwrap(orbit).resolution}: period {abs(orbit.period / period - 1):.1e}, signal {gap:.1e}"
    )
    assert orbit.period == pytest.approx(period, rel=1e-6)
    assert gap < 1e-5
    return lag


def qif(eta, delta, tau, current, gap=0.0):
    """r, v and a synapse s at any number of places, from z = 0."""

    def field(t, y):
        r, v, s = y.reshape(3, -1)
        dv = v**2 + eta - (np.pi * r) ** 2 + gap * (v.mean() - v) + current(t, r, s)
        return np.concatenate([delta / np.pi + 2 * r * v - gap * r, dv, (r - s) / tau])

    return field, np.repeat([1 / np.pi, 0, 1 / np.pi], np.size(eta))


@slow
@pytest.mark.parametrize(("amplitude", "cycles"), [(0.5, 1), (1.0, 2)], ids=["1:1", "1:2"])
def test_forced_response(amplitude, cycles):
    period = 3.2 / cycles
    orbit = find(inhibitory(nf.Forcing(amplitude, period)), 0)
    assert orbit.period == 3.2
    equations = qif(3, 0.2, 1, lambda t, r, s: amplitude * np.sin(2 * np.pi * t / period) - 10 * s)
    lag = assert_matches(orbit, orbit.firing_rate, *equations, 60 * 3.2)
    assert lag / period == pytest.approx(round(lag / period), abs=1e-6)


def test_forcing_that_does_not_lock_is_reported():
    with pytest.raises(nf.ConvergenceError, match="multiple of the forcing period"):
        find(inhibitory(nf.Forcing(0.1, 2.345)), 0, max_time=600)


def ring(orbit, mean, cos, sin=0.0):
    """The grid, and the convolution with (mean + cos · cos x + sin · sin x)/2π."""
    x = 2 * np.pi * np.arange(orbit.points) / orbit.points
    turn = np.exp(1j * x)
    return x, lambda h: mean * h.mean() + ((cos - 1j * sin) * turn * np.mean(h / turn)).real


def assert_follows(orbit, field):
    """The equations, started on the orbit, stay on it for three periods."""
    ts = np.linspace(0, 3 * float(orbit.period), 256)
    z = np.asarray(orbit.z(ts)).reshape(256, -1)
    gap = abs(integrate(field, z[0], 0, ts[-1], t_eval=ts).y.T - z).max()
    print(f"{unwrap(orbit).resolution}: period {orbit.period:.7f}, gap {gap:.1e}")
    assert gap < 2e-5 and abs(z - z[0]).max() > 0.1


def travel(orbit):
    """How far a quarter of the period is from turning the state a quarter of the way round."""
    z, later = orbit.z(np.array([0, orbit.period / 4]))
    return min(abs(np.roll(z, way * orbit.points // 4, -1) - later).max() for way in (1, -1))


@slow
def test_travelling_wave_of_one_population():
    model = theta(-2.0, 0.1, kappa=2)
    orbit = find(model, lambda x: 0.7 * np.exp(1j * x) - 0.1 + 0.1 * np.sin(x))
    _, convolve = ring(orbit, 2, -10)
    assert travel(orbit) < 1e-5
    assert_follows(orbit, lambda t, z: theta_velocity(z, -2 + convolve(pulse2(z)), 0.1))


@slow
def test_standing_oscillation_of_two_populations():
    orbit = find(two_populations(0), bump)
    _, convolve = ring(orbit, 1, 1)

    def field(t, z):
        u, v = (convolve(pulse2(part)) for part in z.reshape(2, -1))
        return theta_velocity(z, 0.1 + np.concatenate([u - 0.7 * v, 0.3 * u - 0.1 * v]), 0.03)

    assert_follows(orbit, field)
    x, ts = np.linspace(0.2, 3, 5), np.linspace(0, 8, 9)
    left, right = (orbit.z(ts, x=np.pi / 2 + side * x) for side in (-1, 1))
    assert abs(left - right).max() < 1e-6 and np.ptp(abs(left), axis=-1).max() > 0.05
