"""Simulation with noise, against the linear theory and against Itô's form in r and v."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import delayed_mass, delayed_nodes, resting_pair, theta
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import csd, welch

import nfjax as nf
from nfjax.interface.noise import Noise, read_noise

KEY = jax.random.key(0)


def simulate(*args, **options):
    return nf.simulate(*args, **{"key": KEY, "progress": False, **options})


def lone(**options):
    return nf.QIFField([nf.Population(-0.5, 0.3)], [], **options)


def test_the_spectrum_of_a_long_run(pair_at_rest):
    run = simulate(resting_pair(), pair_at_rest, 1e5, dt=1.0, noise=0.4, step=0.25)
    rates = np.asarray(run.firing_rate())[:, :, 0]
    f, power = welch(rates, nperseg=1024, axis=0, detrend=False, average="mean")
    band = (f > 0.004) & (f < 0.08)
    ratios = power[band] / nf.power_spectrum(pair_at_rest, f[band], 0.4)[..., 0]
    assert_allclose(ratios.mean(axis=0), 1, atol=0.04)
    assert abs(ratios - 1).max() < 0.3
    assert_allclose(np.cov(rates.T), nf.covariance(pair_at_rest, 0.4)[:, 0, :, 0], rtol=0.08)


def test_the_cross_spectrum_of_a_long_run_with_delays():
    model = delayed_nodes()
    rest = nf.find_steady_state(model, 0.0, progress=False)
    correlation = 0.6 + 0.4 * np.eye(4)
    options = {"noise": [0.05, 0.1, 0.05, 0.02], "correlation": correlation}
    rates = np.asarray(simulate(model, rest, 2e4, dt=0.1, step=0.05, **options).firing_rate())[:, 0]
    f, cross = csd(rates[:, :, None], rates[:, None], fs=10, nperseg=512, axis=0)
    band = (f > 0.05) & (f < 1)
    expected = np.asarray(nf.cross_spectrum(rest, f[band], **options))[:, 0, :, 0]
    sizes = np.sqrt(np.einsum("fii,fjj->fij", expected, expected).real)
    errors = (cross[band] - expected) / sizes
    assert abs(errors).max() < 0.2 and abs(errors.mean(axis=0)).max() < 0.03
    assert abs(expected.imag / sizes).max() > 0.3


def test_strong_noise_has_the_stratonovich_form():
    # The noise is additive in v, where the two forms agree. Itô's form in z would be 20% off.
    rng = np.random.default_rng(0)
    w = np.ones(20_000, complex)
    for _ in range(1000):
        kick = 1j * np.sqrt(0.001) * rng.normal(size=len(w))
        w = 1 / (1 / (w + kick + 0.001 * (0.3 - 0.5j)) + 0.001j)
    expected = np.mean((1 - w.conj()) / (1 + w.conj()))
    run = simulate(lone(domain=nf.Network(8000)), 0.0, 1.0, dt=1.0, noise=1.0, step=0.01)
    assert abs(run.z[-1].mean() - expected) < 0.015
    assert abs(simulate(lone(), 0.0, 1.0).z[-1, 0, 0] - expected) > 0.05


@pytest.mark.filterwarnings("ignore:The step of")
@given(noise=st.floats(0.1, 100), seed=st.integers(0, 2**30))
def test_z_stays_in_the_disc_however_strong_the_noise(noise, seed):
    model = lone().replace({"populations.0.delta": 1e-6})
    run = simulate(model, 0.999, 50.0, dt=0.25, step=0.25, noise=noise, key=jax.random.key(seed))
    assert abs(run.z).max() <= 1 + 1e-12


def test_a_step_that_is_too_long_gets_a_warning():
    with pytest.warns(nf.AccuracyWarning, match="too long for this motion"):
        simulate(lone(), 0.999, 50.0, dt=0.25, step=0.25, noise=5.0)


@pytest.mark.parametrize(
    "forcing",
    [
        lambda: nf.Stimulus.from_function(lambda t, x: jnp.cos(2 * np.pi * 32 * t)),
        lambda: nf.Stimulus(np.random.default_rng(0).normal(size=400), 0.005),
        lambda: nf.Forcing(1.0, 1 / 32),
    ],
)
def test_a_step_that_is_too_long_for_an_input_gets_a_warning(forcing):
    with pytest.warns(nf.AccuracyWarning, match="input changes too fast"):
        simulate(lone(forcing=forcing()), 0.0, 2.0, dt=0.25, step=1 / 32, noise=0.1)


def boxes(edges):
    def function(t, x):
        return 20.0 * (jnp.sum(t > edges) % 2)

    return nf.Stimulus.from_function(function, edges=edges[::-1])


@pytest.mark.parametrize(
    "forcing",
    [
        lambda: boxes(np.array([1.005, 1.015])),
        lambda: boxes(1.005 + 0.002 * np.arange(10)),
        lambda: nf.Stimulus(20 * np.random.default_rng(0).normal(size=50), 0.011, start=0.503),
        lambda: nf.Stimulus.from_function(lambda t, x: jnp.sqrt(2 - t) ** 5),
    ],
)
def test_faint_noise_loses_no_charge_of_an_input(forcing):
    model = lone(forcing=forcing())
    exact = simulate(model, 0.0, 1.99, dt=0.25)
    noisy = simulate(model, 0.0, 1.99, dt=0.25, noise=1e-9)
    assert abs(exact.z - simulate(lone(), 0.0, 1.99, dt=0.25).z).max() > 0.05
    assert_allclose(noisy.z, exact.z, atol=4e-3)
    assert np.isfinite(noisy._final.z).all()


def test_a_run_that_carries_on_gets_new_noise_from_the_same_key():
    first = simulate(lone(), 0.0, 400.0, dt=1.0, noise=0.1)
    second = simulate(lone(), first, 800.0, dt=1.0, noise=0.1)
    voltages = [np.ravel(run.voltage()[20:]) for run in (first, second)]
    assert abs(np.corrcoef(voltages)[0, 1]) < 0.25


def test_a_gap_junction_of_strength_zero_has_its_derivative():
    def late(gap):
        model = lone().replace({"populations.0.gap": gap})
        return simulate(model, 0.0, 2.0, dt=1.0, noise=0.1, step=0.05).voltage()[-1, 0, 0]

    assert_allclose(jax.jacfwd(late)(0.0), (late(1e-6) - late(0.0)) / 1e-6, rtol=1e-4)


def test_a_step_that_is_too_long_for_a_filter_is_an_error():
    model = resting_pair().replace({"connections.0.synapse.tau": 0.01})
    with pytest.raises(nf.ConvergenceError, match="shorter `step`") as raised:
        simulate(model, 0.0, 200.0, dt=1.0, step=1.0, noise=0.1)
    assert np.isfinite(raised.value.best.z[:2]).all()


def test_the_same_key_gives_the_same_noise_under_jit():
    def run(eta, key):
        model = resting_pair().replace({"populations.0.eta": eta})
        return simulate(model, 0.0, 100.0, noise=0.4, key=key).z[-1]

    plain = run(0.5, KEY)
    assert_array_equal(run(0.5, jax.random.PRNGKey(0)), plain)
    same, other = jax.jit(jax.vmap(run))(jnp.full(2, 0.5), jnp.stack([KEY, jax.random.key(1)]))
    assert_allclose(same, plain, atol=1e-12)
    assert abs(other - plain).min() > 1e-4


@pytest.mark.parametrize("tau", [0.0, 0.003, 0.6])
def test_faint_noise_converges_to_none_at_second_order(tau, tmp_path):
    model = delayed_mass(tau).replace(forcing=nf.Pulse(5.0, 1.003, 0.2))
    exact = simulate(model, 0.0, 4.0, dt=1.0)
    coarse, fine = (simulate(model, 0.0, 3.0, dt=1.0, noise=1e-12, step=h) for h in (0.02, 0.005))
    errors = [abs(run.z - exact.z[:4]).max() for run in (coarse, fine)]
    assert errors[1] < 1e-4 and errors[1] < errors[0] / 8
    # Its past is saved, and serves a run without noise.
    nf.save(tmp_path / "run.npz", fine)
    assert_allclose(
        simulate(model, nf.load(tmp_path / "run.npz"), 4.0).z[-1], exact.z[-1], atol=1e-4
    )


@pytest.mark.parametrize(
    ("domain", "correlation", "expected"),
    [
        (lambda: nf.Ring(10.0), 0.8, lambda d: np.exp(-(d**2) / 1.28)),
        (lambda: nf.Torus(10.0), 0.8, lambda d: np.exp(-(d**2) / 1.28)),
        (lambda: nf.Ring(10.0), lambda d: np.exp(-d), lambda d: np.exp(-d)),
        (lambda: nf.Ring(10.0), None, np.ones_like),
    ],
)
def test_the_correlation_in_space(domain, correlation, expected):
    model = lone(domain=domain())
    noise = Noise.of(model.domain, read_noise(model, 0.5), correlation, 12)
    currents = np.asarray(noise.currents())[0]
    x = np.atleast_2d(model.domain.grid(12))
    offsets = abs(x[:, :, None] - x[:, None])
    distances = np.linalg.norm(np.minimum(offsets, 10 - offsets), axis=0)
    assert_allclose(currents.T @ currents, 0.25 * expected(distances), atol=1e-8)


class Unforced(nf.AbstractField):
    def coefficients(self, drive, x, t):
        return 0.1j * drive, 1j - 0.1, 0.1j * drive

    def outputs(self, z):
        return z.real

    def coupling(self):
        return [nf.Connection(0, 0, 1.0)]


class Deaf(Unforced):
    forcing: nf.Forcing | None = None


class Saturating(Unforced):
    current: nf.Forcing | None = None

    def coefficients(self, drive, x, t):
        return super().coefficients(drive + jnp.tanh(self.current(t) if self.current else 0), x, t)


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lone, {"noise": -0.1}, "must not be negative"),
        (lone, {"noise": np.nan}, "noise must be finite"),
        (lone, {"noise": "loud"}, "noise must be real numbers"),
        (lone, {"key": None}, "needs a random key"),
        (lone, {"key": 3}, "one key"),
        (lone, {"noise": None, "correlation": 1.0}, "needs `noise` too"),
        (lone, {"correlation": -1.0}, "positive length"),
        (lone, {"correlation": lambda d: 2 + 0 * d}, "must be 1 at the distance zero"),
        (lone, {"correlation": lambda d: 1.0 * (d < 1)}, "negative variance"),
        (lone, {"step": 0.0}, "step must be a positive"),
        (lone, {"step": 1e-12}, "beyond the limit"),
        (delayed_nodes, {"noise": np.ones(3)}, "one a node"),
        (delayed_nodes, {"correlation": 0.5}, "matrix of 4 × 4"),
        (delayed_nodes, {"correlation": 2 * np.eye(4) - 1}, "negative variance"),
        (resting_pair, {"noise": (0.1, np.cos, 0.2)}, "3 entries for 2"),
        (Unforced, {}, "Give Unforced the field `forcing"),
        (Deaf, {}, "no effect in Deaf"),
        (Saturating, {}, "not linear in its forcing"),
    ],
)
def test_bad_noise(build, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        simulate(build(), 0.0, 1.0, **{"noise": 0.1, **options})


def test_no_noise_is_the_plain_run():
    plain = simulate(theta(), 0.1, 1.0, points=8)
    assert_array_equal(simulate(theta(), 0.1, 1.0, points=8, noise=0.0, key=None).z, plain.z)
