"""Simulation in time, against SciPy and against orbits."""

import numpy as np
import pytest
from cases import bump, gamma_rhythm, theta
from independent import integrate, pulse2, theta_velocity

import nfjax as nf

X = 2 * np.pi * np.arange(256) / 256
KERNEL = (1 - 5 * np.cos(X[:, None] - X)) / 256
START = (-0.3 + 0.6 * np.sin(X)).astype(complex)


def simulate(*args, **options):
    return nf.simulate(*args, progress=False, **options)


def test_theta_field_equals_scipy():
    run = simulate(theta(), bump, 10, dt=0.5)

    def field(t, z):
        return theta_velocity(z, -0.7 + KERNEL @ pulse2(z), 0.01)

    z = integrate(field, START, 0, 10, 1e-12, t_eval=np.linspace(0, 10, 21)).y.T
    np.testing.assert_allclose(run.ts, np.linspace(0, 10, 21), atol=1e-12)
    np.testing.assert_allclose(run.z[:, 0], z, rtol=0, atol=1e-6)
    np.testing.assert_allclose(run.drive()[:, 0], pulse2(z) @ KERNEL, rtol=0, atol=1e-6)
    w = (1 - run.z.conj()) / (1 + run.z.conj())
    np.testing.assert_allclose(np.pi * run.firing_rate() + 1j * run.voltage(), w, rtol=1e-9)


@pytest.mark.parametrize(("tau", "t1"), [(1.0, 6.3), (0.37, 3.0), (0.5, 1.5), (0.002, 0.7)])
def test_delay_equals_the_method_of_steps(tau, t1):
    z, past = START, lambda t: START
    for t in np.arange(0, t1, tau):

        def field(t, z, past=past):
            return theta_velocity(z, -2 + KERNEL @ pulse2(past(t - tau)), 0.1)

        piece = integrate(field, z, t, min(t + tau, t1), 1e-11, dense_output=True)
        z, past = piece.y[:, -1], piece.sol
    run = simulate(theta(-2, 0.1, synapse=nf.Delay(tau)), bump, t1, dt=t1)
    np.testing.assert_allclose(run.z[-1, 0], z, rtol=0, atol=1e-6)


def test_tiny_delay_acts_to_first_order():
    ends = [simulate(theta(-2, 0.1, synapse=nf.Delay(t)), bump, 8).z[-1] for t in (0, 1e-5, 2e-5)]
    change = abs(ends[1] - ends[0]).max()
    assert 1e-5 < change < 1e-2 and abs(ends[2] - 2 * ends[1] + ends[0]).max() < 0.02 * change


def test_zero_delay_is_no_delay():
    delayed, plain = (simulate(theta(synapse=s), bump, 3).z[-1] for s in (nf.Delay(0), None))
    np.testing.assert_allclose(delayed, plain, rtol=0, atol=1e-9)


def gap_after_a_period(orbit):
    run = simulate(orbit.model, orbit, float(orbit.period))
    assert abs(run.z - run.z[0]).max() > 0.1
    return abs(run.z[-1] - run.z[0]).max()


@pytest.mark.parametrize(
    "name",
    [
        "alternating",
        "breathing",
        "delayed",
        "two_population_orbit",
        "winfree_orbit",
        "uniform_orbit",
        "gamma_orbit",
    ],
)
def test_orbit_of_each_model_returns_after_a_period(name, request):
    assert gap_after_a_period(request.getfixturevalue(name)) < 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("chosen", range(5), ids=["delay", "exp", "alpha", "gamma", "chain"])
def test_orbit_with_each_synapse_returns_after_a_period(chosen):
    synapses = [
        nf.Delay(0.5),
        nf.ExponentialSynapse(1.0),
        nf.AlphaSynapse(0.5),
        nf.GammaDelay(0.8, 4),
        nf.SynapseChain([nf.Delay(0.2), nf.ExponentialSynapse(0.1), nf.ExponentialSynapse(1.0)]),
    ]
    # One structure for all the cases compiles once.
    links = [nf.Connection(0, 0, -5.0 * (i == chosen), synapse=s) for i, s in enumerate(synapses)]
    model = nf.QIFField([nf.Population(3.0, 0.3 if chosen != 1 else 0.1)], links)
    orbit = nf.find_orbit(model, 0, harmonics=96, steps=512, progress=False)
    assert gap_after_a_period(orbit) < 1e-5


@pytest.mark.parametrize(
    "arguments",
    [lambda: (theta(-2, 0.1, synapse=nf.Delay(1)), bump), lambda: (gamma_rhythm(), 0)],
    ids=["delay", "filters"],
)
def test_trajectory_carries_on_with_its_memory(arguments):
    model, start = arguments()
    second = simulate(model, simulate(model, start, 4.3), 9)
    assert second.ts[0] == pytest.approx(4.3)
    np.testing.assert_allclose(second.z[-1], simulate(model, start, 9).z[-1], rtol=0, atol=1e-6)


def test_history_supplies_the_past_and_z0_the_present(delayed):
    z0, model = np.asarray(delayed.z(0.0)), delayed.model
    with_past, without = (simulate(model, z0, 2, history=h).z[-1] for h in (delayed, None))
    assert abs(with_past - delayed.z(2.0)).max() < 1e-5 < 1e-2 < abs(without - with_past).max()
    np.testing.assert_array_equal(simulate(model, 0.9 * z0, 2, history=delayed).z[0], 0.9 * z0)


def test_start_as_rate_and_voltage():
    model = gamma_rhythm()
    run = simulate(model, model.state([0.02, 0.1], -1), 1)
    np.testing.assert_allclose(run.firing_rate()[0], [[0.02], [0.1]])
    np.testing.assert_allclose(run.voltage()[0], -1)
    start = model.state(lambda x: 0.02 + 0.01 * np.cos(x), [-1, 2])(X)
    w = (1 - start.conj()) / (1 + start.conj())
    np.testing.assert_allclose(w, 8 * np.pi * (0.02 + 0.01 * np.cos(X)) + np.array([[-1j], [2j]]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t1": -1}, "t1 must be a positive"),
        ({"t1": np.inf}, "t1 must be a positive"),
        ({"dt": 0}, "dt must be a positive"),
        ({"dt": 1e-9}, "beyond the limit"),
        ({"z0": 1.5j}, "unit disc"),
        ({"z0": np.zeros((2, 256))}, "1 population"),
        ({"history": 0.5}, "history must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        simulate(**{"model": theta(), "z0": bump, "t1": 1, **arguments})


def test_trajectory_cannot_run_backwards():
    with pytest.raises(ValueError, match="later than 2"):
        simulate(theta(), simulate(theta(), bump, 2), 1)


def test_stiff_model_says_so():
    model = gamma_rhythm().replace({"connections.0.synapse.tau": 1e-9})
    with pytest.raises(nf.ConvergenceError, match="stiff"):
        simulate(model, 0, 10)
