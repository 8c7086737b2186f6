"""Spiking networks, against closed forms, the paper's equations in SciPy, and their own fields."""

import cases
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import bump, theta
from scipy import stats
from scipy.integrate import solve_ivp

import nfjax as nf
from nfjax.spiking import simulate as driver

# Each size compiles afresh, so the quick tests share two.
SMALL, LARGE = 64, 4096


def run(model, start, t1, neurons=SMALL, **options):
    return nf.simulate_network(model, start, t1, neurons=neurons, progress=False, **options)


def discrepancy(model, start, t1, neurons, points, **options):
    """The mean distance between the network's z and the field's, at the worst time."""
    network = run(model, start, t1, neurons, dt=t1 / 10, **options)
    field = nf.simulate(model, start, t1, dt=t1 / 10, progress=False)
    np.testing.assert_allclose(network.ts, field.ts)
    dim, z = model.domain.dim, np.asarray(field.z)
    z = z.reshape(*z.shape[:2], *(field.points,) * dim)
    z = z[(..., *(slice(None, None, field.points // points),) * dim)].reshape(*z.shape[:2], -1)
    return np.abs(network.order_parameter(points) - z).mean(axis=2).max()


def integrate(velocity, network, **options):
    span, start = network.ts[[0, -1]], network.phases[0, 0]
    return solve_ivp(velocity, span, start, "DOP853", rtol=1e-11, atol=1e-11, **options)


class Rotators(nf.AbstractField):
    """Not in the library: θ' = ω + I cos θ, driven through a filter by their rate at θ = 1."""

    omega: float
    width: float
    spike_phase = 1.0

    def coefficients(self, drive, x, t):
        return 0.5j * drive, 1j * self.omega - self.width, 0.5j * drive

    def outputs(self, z):
        return ((np.exp(1j) + z) / (np.exp(1j) - z)).real + z.imag

    def coupling(self):
        return [nf.Connection(0, 0, 0.5, synapse=nf.ExponentialSynapse(0.5))]


def test_theta_network_solves_the_papers_equations_to_second_order():
    networks = [run(theta(gamma=0.1), bump, 4.0, dt=4.0, step=h) for h in (0.02, 0.01, 0.005)]
    x, eta = networks[0].x, -0.7 + 0.1 * networks[0].offsets[0]
    weights = (1 - 5 * np.cos(x[:, None] - x)) / SMALL

    def velocity(t, phase):
        current = weights @ (2 / 3 * (1 - np.cos(phase)) ** 2)
        return 1 - np.cos(phase) + (1 + np.cos(phase)) * (eta + current)

    events = [lambda t, phase, j=j: np.cos(phase[j] / 2) for j in range(SMALL)]
    exact = integrate(velocity, networks[0], events=events)
    errors = np.array([abs(n.phases[-1, 0] - exact.y[:, -1]).max() for n in networks])
    assert errors[-1] < 2e-3
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.3)
    times, fired = networks[-1].spikes()
    assert len(times) > 20 and (np.diff(times) >= 0).all()
    for j in range(SMALL):
        np.testing.assert_allclose(times[fired == j], exact.t_events[j], atol=1e-3)


def test_fast_neurons_fire_many_times_a_step_at_the_exact_times():
    network = run(theta(0.0, 1e3, kappa=0.0), 0.0, 5.0, LARGE, step=0.005)
    eta, voltage = 1e3 * network.offsets[0], np.tan(network.phases[0, 0] / 2)
    root, (times, fired) = np.sqrt(abs(eta)), network.spikes()
    assert root.max() / np.pi * network.step > 2
    # V = √η tan(√η t + c) above threshold. Below it, only a start beyond √−η fires, and once.
    first = (np.pi / 2 - np.arctan(voltage / root)) / root
    expected = np.where(eta > 0, np.floor((5.0 - first) * root / np.pi) + 1, voltage > root)
    np.testing.assert_array_equal(np.bincount(fired, minlength=LARGE), expected)
    np.testing.assert_allclose(network.firing_rate()[0], expected / 5.0)
    np.testing.assert_allclose(network.firing_rate()[0], root / np.pi * (eta > 0), atol=0.201)
    j = eta.argmax()
    np.testing.assert_allclose(
        times[fired == j], first[j] + np.pi / root[j] * np.arange(expected[j])
    )
    once = (eta < 0)[fired]
    assert once.sum() > 5
    np.testing.assert_allclose(
        times[once], np.arctanh((root / voltage)[fired[once]]) / root[fired[once]]
    )


def test_the_discrepancy_shrinks_as_the_network_grows():
    small, large = (discrepancy(theta(), bump, 3.0, size, 32) for size in (SMALL, LARGE))
    assert large < 0.04 and large < small / 5


def test_quantiles_are_exact_and_even_in_space():
    offsets = run(theta(), bump, 0.1, LARGE).offsets[0]
    np.testing.assert_allclose(np.sort(offsets), stats.cauchy.ppf((np.arange(LARGE) + 0.5) / LARGE))
    # Random draws would miss by about 0.08 in each piece.
    assert max(stats.kstest(piece, "cauchy").statistic for piece in np.split(offsets, 32)) < 0.025


def test_random_draws_follow_their_distributions_and_their_key():
    first, again, other = (
        run(theta(), 0.5j, 0.1, LARGE, key=jax.random.key(seed)) for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(first.phases, again.phases)
    assert abs(stats.spearmanr(first.offsets[0], other.offsets[0]).statistic) < 0.06
    assert stats.kstest(first.offsets[0], "cauchy").pvalue > 1e-3
    angles = (first.phases[0, 0] - np.pi / 2) % (2 * np.pi)
    assert stats.kstest(angles, stats.wrapcauchy(0.5).cdf).pvalue > 1e-3


def test_local_means_are_centred_and_rates_leave_out_a_transient():
    network = run(theta(), lambda x: np.exp(1j * x), 4.0, LARGE, dt=1.0)
    for points in (16, 7):
        centres = np.exp(2j * np.pi * np.arange(points) / points)
        found = network.order_parameter(points)[0, 0]
        np.testing.assert_allclose(found, np.sinc(1 / points) * centres, atol=1e-5)
    times, fired = network.spikes()
    late = np.bincount(fired[times > 2], minlength=LARGE) / 2
    np.testing.assert_allclose(network.firing_rate(since=2.0)[0], late)
    np.testing.assert_allclose(network.firing_rate(since=2.0, points=1), [[late.mean()]])
    assert f"spikes     {len(times)}" in repr(network)


def test_qif_network_with_impulses_gap_junctions_a_delay_and_forcing():
    synapse = nf.SynapseChain([nf.Delay(0.37), nf.AlphaSynapse(0.2)])
    links = [nf.Connection(0, 0, 2.0), nf.Connection(0, 0, -5.0, synapse=synapse)]
    model = nf.QIFField([nf.Population(1.0, 0.3, 0.8, gap=1.0)], links, nf.Forcing(1.0, 2.0))
    assert discrepancy(model, 0.2j, 4.0, LARGE, 1) < 0.02


@pytest.mark.slow
def test_a_users_model_has_a_network_without_declaring_one():
    # The finite size alone gives about 1/√neurons.
    assert discrepancy(Rotators(2.0, 0.1), 0.6, 6.0, LARGE, 1) < 0.02


def test_models_without_a_network_are_refused():
    class Squared(Rotators):
        def outputs(self, z):
            return abs(z) ** 2

    with pytest.raises(ValueError, match="not means over neurons"):
        run(Squared(2.0, 0.1), 0.0, 1.0)
    with pytest.raises(ValueError, match="unit disc into itself"):
        run(eqx.tree_at(lambda model: model.gamma, theta(), replace_fn=jnp.negative), bump, 1.0)


def test_a_step_too_long_for_the_drive_warns():
    with pytest.warns(nf.AccuracyWarning, match="Pass step="):
        run(theta(kappa=100.0), bump, 1.0, dt=0.1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"neurons": 0}, ValueError, "neurons must be a whole number"),
        ({"neurons": 10**9}, ValueError, "beyond the limit"),
        ({"neurons": 2}, ValueError, "at least 3 points"),
        ({"points": 48}, ValueError, "neurons=48"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"step": -1.0}, ValueError, "step must be a positive"),
        ({"step": 1e-12}, ValueError, "time steps are beyond"),
        ({"dt": 1e-9}, ValueError, "saved phases are beyond"),
        ({"start": lambda x: 2 * np.sin(x)}, ValueError, "unit disc"),
        ({"t1": np.nan}, ValueError, "t1 must be a positive"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        run(**{"model": theta(), "start": bump, "t1": 1.0, **options})


def test_rates_need_no_spike_times(monkeypatch):
    kept = run(theta(), bump, 4.0)
    monkeypatch.setattr(driver, "MAX_SPIKES", 10)
    with pytest.raises(ValueError, match="spikes=False"):
        run(theta(), bump, 4.0)
    network = run(theta(), bump, 4.0, spikes=False)
    np.testing.assert_array_equal(network.firing_rate(), kept.firing_rate())
    with pytest.raises(ValueError, match="kept no times"):
        network.spikes()
    with pytest.raises(ValueError, match="since must be at most"):
        network.firing_rate(since=4.0)


@pytest.mark.slow
def test_winfree_network_solves_the_papers_equations():
    model = cases.winfree().replace(omega0=0.5)
    network = run(model, bump, 10.0, dt=10.0, step=0.005)
    x, omega = network.x, 0.5 + 0.1 * network.offsets[0]
    weights = 2.1 * 2 * np.pi / SMALL * (0.1 + 0.3 * np.cos(x[:, None] - x))

    def velocity(t, phase):
        pulses = 2 / 3 * (1 + np.cos(phase)) ** 2
        return omega - np.sin(phase) / np.sqrt(np.pi) * (weights @ pulses)

    np.testing.assert_allclose(
        network.phases[-1, 0], integrate(velocity, network).y[:, -1], atol=2e-3
    )
    # The lowest frequency is negative: it turns backward, and fires no spike.
    assert network.firing_rate()[0, omega.argmin()] < 0
    assert omega.argmin() not in network.spikes()[1]


@pytest.mark.slow
def test_a_steady_state_stays_and_a_trajectory_carries_on(steady_bump):
    model = steady_bump.model
    network = run(model, steady_bump, 5.0, 2**14)
    expected = steady_bump.z(x=model.domain.grid(64))
    assert np.abs(network.order_parameter(64) - expected).mean(axis=2).max() < 0.03
    first = nf.simulate(model, bump, 1.0, progress=False)
    network = run(model, first, 3.0, 2**14)
    whole = nf.simulate(model, bump, 3.0, progress=False)
    assert network.ts[0] == pytest.approx(1.0)
    assert np.abs(network.order_parameter(64)[-1] - whole.z[-1, :, ::4]).mean() < 0.03
