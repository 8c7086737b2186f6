"""Fits that need many solves, or a spiking network."""

import jax
import numpy as np
from cases import inhibitory
from numpy.testing import assert_allclose
from test_fit import PATHS, POSITIONS, TIMES, TRUTH, fit, fitted, moved, movie

import nfjax as nf


def test_standard_errors_match_the_scatter(coarse):
    rng, exact, scores = np.random.default_rng(2), movie(coarse, 1.3, 0.8), []
    for _ in range(60):
        rates = nf.Recording(exact + 0.01 * rng.normal(size=exact.shape), t=TIMES, x=POSITIONS)
        result = fit(rates.residuals, coarse, PATHS)
        scores.append((fitted(result) - TRUTH) / list(result.standard_errors.values()))
    # Three standard deviations of these two statistics, for 60 samples.
    assert_allclose(np.std(scores, axis=0), 1, atol=0.28)
    assert_allclose(np.mean(scores, axis=0), 0, atol=0.39)


def test_recovers_parameters_from_a_spiking_network(coarse):
    network = nf.simulate_network(
        coarse.model, coarse, 120.0, neurons=2**14, key=jax.random.key(0), progress=False
    )
    times, neurons = network.spikes()
    late = times > 20
    # The period is that of the strongest line in the spikes' first spatial mode.
    periods = np.linspace(3, 4.5, 751)
    edges = np.linspace(20, 120, 2001)
    mode, _ = np.histogram(times, edges, weights=np.exp(1j * network.x[neurons]) * late)
    period = periods[np.argmax(np.abs(np.exp(2j * np.pi * edges[1:] / periods[:, None]) @ mode))]
    x = 2 * np.pi * np.arange(64) / 64
    rates = nf.Recording(network.firing_rate(since=20, points=64)[0], x=x, sigma=0.003)
    start = moved(coarse, TRUTH * [1.15, 1, 0.85])
    paths = ["eta0", "kernel.A"]
    result = fit(lambda o: [rates.residuals(o), (o.period - period) / 0.02], start, paths)
    assert_allclose(fitted(result), TRUTH[[0, 2]], rtol=0.03)


def test_a_forced_orbit_shifts_by_whole_periods_of_the_forcing_alone():
    model = inhibitory(nf.Forcing(1.0, 1.6))
    orbit = nf.find_orbit(model, 0.0, harmonics=8, steps=32, progress=False)

    def shift(dt, **options):
        values = orbit.firing_rate(TIMES + dt)[:, 0, 0]
        return nf.Recording(values, t=TIMES, **options).shifts(orbit)["t"]

    assert_allclose([shift(0.1), shift(1.7), shift(1.7, align=["t"])], [0, 1.6, 1.7], atol=1e-7)
