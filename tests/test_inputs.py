"""Pulses, stimuli and their sums, against SciPy."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from cases import bump, gamma_rhythm, inhibitory, resting_pair, theta, two_populations, winfree
from hypothesis import given
from hypothesis import strategies as st
from independent import by_pieces, gamma_pair, integrate, pair_state
from numpy.testing import assert_allclose, assert_array_equal

import nfjax as nf


def simulate(*args, **options):
    return nf.simulate(*args, progress=False, **options)


def last_rates(forcing, rest, t1=15.0, **options):
    run = simulate(resting_pair().replace(forcing=forcing), rest, t1, **options)
    return np.ravel(run.firing_rate()[-1])


def by_scipy(rest, current, edges):
    def field(t, y, middle):
        return gamma_pair(y, np.asarray(current(t, middle)))

    return by_pieces(field, pair_state(rest), edges)[:2]


def test_the_reference_response_to_a_pulse(pair_at_rest):
    rate = last_rates(nf.Pulse([3.0, 0.0], 5.0, 2.0), pair_at_rest)[0]
    assert_allclose(rate, 0.02451202636, rtol=0, atol=1e-11)


@given(start=st.floats(0, 14), log_width=st.floats(-6, 0), samples=st.integers(1, 40))
def test_no_pulse_is_missed_however_brief(pair_at_rest, start, log_width, samples):
    width = 10**log_width
    found = last_rates(nf.Pulse([2 / width, 0.0], start, width), pair_at_rest, dt=15 / samples)

    def current(t, middle):
        return [2 / width * (start < middle < start + width), 0]

    assert_allclose(
        found, by_scipy(pair_at_rest, current, [0, start, start + width, 15]), atol=1e-8
    )


@pytest.mark.parametrize("hold", [False, True])
def test_a_sum_of_every_kind(pair_at_rest, hold):
    values = np.random.default_rng(0).normal(size=(9, 2))
    times = 1.3 + 0.7 * np.arange(10)
    forcing = (
        nf.Stimulus(values, 0.7, amplitude=[2.0, 1.0], start=1.3, hold=hold)
        + nf.Pulse([0.0, 4.0], 3.5, 1.0, period=4.0)
        + nf.Forcing(0.5, 3.0)
        + nf.Stimulus.from_function(lambda t, x: [jnp.where(t < 0.01, 50.0, 0.0), t], edges=0.01)
    )
    assert forcing.terms[1].period == 4 and sum(forcing.terms).terms[2].period == 3

    def current(t, middle):
        if hold:
            sampled = values[np.clip(np.searchsorted(times, middle) - 1, 0, 8)]
        else:
            sampled = np.array([np.interp(t, times[:9], column) for column in values.T])
        sampled = sampled * [2, 1] * (times[0] < middle < times[9 if hold else 8])
        train = 4.0 * ((middle - 3.5) % 4 < 1)
        return sampled + 0.5 * np.sin(2 * np.pi * t / 3) + [50.0 * (middle < 0.01), train + t]

    edges = np.unique([0, 0.01, 0.5, 3.5, 4.5, 7.5, 8.5, 10, *times])
    found = last_rates(forcing, pair_at_rest, 10.0, dt=10.0)
    assert_allclose(found, by_scipy(pair_at_rest, current, edges), rtol=1e-7)


def kuramoto():
    return nf.KuramotoField(0.3, 0.1, 1.0, 0.5, nf.CosineKernel(1.0))


@pytest.mark.parametrize(
    ("build", "amplitude", "changes"),
    [
        (theta, 0.4, {"eta0": -0.3}),
        (two_populations, [0.2, -0.1], {"eta0": 0.3, "eta_v": 0.0}),
        (kuramoto, 0.4, {"omega0": 0.7}),
    ],
)
def test_a_pulse_is_a_step_in_the_excitability(build, amplitude, changes):
    model = build()
    pulsed = simulate(model.replace(forcing=nf.Pulse(amplitude, -1.0, 3.0)), bump, 2.0, points=16)
    raised = simulate(model.replace(changes), bump, 2.0, points=16)
    assert_allclose(pulsed.z, raised.z, atol=1e-8)


def test_a_winfree_oscillator_takes_a_current_through_its_response_curve():
    model = winfree(0.0).replace(forcing=nf.Pulse(0.7, 0.0, 5.0))

    def field(t, z):
        return (1j - 0.1) * z + 0.7 * (1 - z**2) / (2 * np.sqrt(np.pi))

    expected = integrate(field, [0.3j], 0, 2, 1e-12).y[0, -1]
    assert_allclose(simulate(model, 0.3j, 2.0, points=4).z[-1], expected, atol=1e-8)


def test_a_subclass_that_adds_its_own_forcing_gets_it_once():
    class Forced(nf.WinfreeField):
        forcing: nf.Forcing | None = None

        def coefficients(self, drive, x, t):
            return super().coefficients(drive + self.forcing(t), x, t)

    arguments = (1.0, 0.1, 2.1, nf.UniformKernel())
    own = Forced(*arguments, forcing=nf.Forcing(0.5, 2.0))
    built_in = nf.WinfreeField(*arguments, forcing=nf.Forcing(0.5, 2.0))
    assert_allclose(simulate(own, 0.1, 2.0).z, simulate(built_in, 0.1, 2.0).z, atol=1e-9)


@pytest.mark.parametrize("domain", [nf.Ring, nf.Torus, lambda: nf.Network(9)])
def test_each_point_gets_its_own_input(domain):
    model = nf.QIFField([nf.Population(1.0, 0.5)], [], domain=domain())
    points = 3 if model.domain.dim == 2 else 9
    x = np.atleast_2d(model.domain.grid(points))
    shape = np.cos(x[0]) + 2 * np.sin(x[-1])
    samples = nf.Stimulus(np.outer([0.0, 1.0, 2.0], shape), 1.0, amplitude=0.25)

    def function(t, x):
        x = jnp.atleast_2d(x)
        return 0.75 * t * (jnp.cos(x[0]) + 2 * jnp.sin(x[-1]))

    forcing = samples + nf.Stimulus.from_function(function) + nf.Pulse(shape, 0.0, 9.0)
    run = simulate(model.replace(forcing=forcing), 0.0, 2.0, points=points)
    w = integrate(
        lambda t, w: 0.5 + 1j * (1 + (1 + t) * shape - w**2), np.ones(9) + 0j, 0, 2, 1e-12
    )
    assert_allclose(run.voltage()[-1, 0], w.y[:, -1].imag, atol=1e-7)


def test_a_pulse_comes_back_through_a_delay():
    link = nf.Connection(0, 0, 0.8, synapse=nf.Delay(0.7))
    model = nf.ThetaField(-0.5, 0.1, 0.8, link.kernel, synapse=link.synapse)
    run = simulate(model.replace(forcing=nf.Pulse(3.0, 0.25, 0.2)), 0.2j, 2.8, dt=2.8)
    # The method of steps, with a piece for each edge and each of its echoes.
    edges = np.sort(np.add.outer(0.7 * np.arange(4), [0.25, 0.45, 0.7]).ravel())
    pieces = []

    def past(t):
        return next((p(t)[0] for p in reversed(pieces) if p.t_min <= t), 0.2j)

    z = [0.2j]
    for a, b in zip([0, *edges[:-1]], edges, strict=True):

        def field(t, z, on=0.25 < (a + b) / 2 < 0.45):
            u = past(t - 0.7)
            current = -0.5 + 3 * on + 0.8 * (1 - 4 / 3 * u.real + (u * u).real / 3)
            return ((1j * current - 0.1) * (1 + z) ** 2 - 1j * (1 - z) ** 2) / 2

        piece = integrate(field, z, a, b, 1e-12, dense_output=True)
        pieces.append(piece.sol)
        z = piece.y[:, -1]
    assert_allclose(run.z[-1, 0], z, atol=1e-7)


def test_a_start_sets_a_synapse(pair_at_rest):
    model = resting_pair()
    run = simulate(model, {"z": pair_at_rest.z(), "connections.1.synapse": 0.05}, 15.0)
    start = pair_state(pair_at_rest)
    start[5] = 0.05
    expected = by_pieces(lambda t, y, _: gamma_pair(y, 0.0), start, [0, 15])
    assert_allclose(np.ravel(run.firing_rate()[-1]), expected[:2], rtol=1e-7)

    alpha = nf.ThetaField(-1.0, 0.1, 2.0, nf.UniformKernel(), synapse=nf.AlphaSynapse(1.0))
    assert_allclose(simulate(alpha, {"z": 0, "synapse": 0.3}, 1.0).drive()[0], 0.6)
    assert_allclose(simulate(alpha, {"z": 0, "synapse.1": 0.1}, 1.0).drive()[0], 0.2)
    with pytest.raises(ValueError, match="Did you mean 'connections.1.synapse'"):
        simulate(model, {"z": 0.0, "connections.1.synaps": 0.0}, 1.0)


def test_spiking_neurons_get_the_whole_charge_of_a_brief_pulse():
    model = nf.QIFField([nf.Population(-1.0, 0.01)], [], nf.Pulse(500.0, 0.503, 0.001))
    start = model.state(rate=0.01 / (2 * np.pi), voltage=-1.0)
    network = nf.simulate_network(model, start, 1.0, neurons=200, step=0.01, progress=False)
    assert_allclose(network.order_parameter()[-1], simulate(model, start, 1.0).z[-1], atol=5e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, rest: nf.find_steady_state(model, 0.0),
        lambda model, rest: nf.find_orbit(model, 0.0),
        lambda model, rest: nf.solve(model, rest),
        lambda model, rest: nf.bifurcation_diagram(model, 0.0, "forcing.start", bounds=(0, 9)),
    ],
)
def test_a_tool_for_lasting_motion_refuses_a_pulse(pair_at_rest, call):
    with pytest.raises(ValueError, match="Pulse never repeats.*`simulate`.*forcing=None.*period"):
        call(resting_pair().replace(forcing=nf.Pulse(1.0, 1.0, 1.0)), pair_at_rest)


def test_an_orbit_refuses_periods_that_do_not_fit():
    model = inhibitory(nf.Forcing(0.1, 3.0) + nf.Forcing(0.1, np.sqrt(2)))
    with pytest.raises(ValueError, match="divide the longest.*`simulate`"):
        nf.find_orbit(model, 0.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nf.Stimulus([0.0, np.nan], 0.1), "values must be finite"),
        (lambda: nf.Stimulus(np.ma.masked_equal([0, 1], 1), 0.1), "masked or missing"),
        (lambda: nf.Stimulus([1.0], 0.1), "at least 2 sample"),
        (lambda: nf.Stimulus([], 0.1), "at least 2 sample"),
        (lambda: nf.Stimulus(1.0, 0.1), "at least 2 sample"),
        (lambda: nf.Stimulus([[1.0, 2.0], [3.0]], 0.1), "rows of equal length"),
        (lambda: nf.Stimulus([1.0, 1j], 0.1), "must be real"),
        (lambda: nf.Stimulus(np.sin, 0.1), "from_function"),
        (lambda: nf.Stimulus([1.0, 2.0], 0.0), "dt must be positive"),
        (lambda: nf.Stimulus(np.ones((5, 3, 4)), 0.1), "Time comes first"),
        (lambda: nf.Stimulus(np.ones((2, 50)), 0.1), "Time comes first"),
        (lambda: nf.Stimulus.from_function(lambda t: t), "must take t and x"),
        (lambda: nf.Stimulus.from_function(lambda t, x: np.sin(t)), "jax.numpy"),
        (lambda: nf.Stimulus.from_function(lambda t, x: [t, t, t]), r"returned shape \(3, 1\)"),
        (lambda: nf.Pulse(1.0, 0.0, -1.0), "width must be positive"),
        (lambda: nf.Pulse(1.0, np.nan, 1.0), "start must be finite"),
        (lambda: nf.Pulse(1.0, 0.0, 2.0, period=1.0), "shorter than its period"),
        (lambda: nf.Pulse([1.0, 2.0, 3.0], 0.0, 1.0), "one a node"),
        (lambda: nf.Pulse(1.0, 0.0, 1.0) + 1.0, "unsupported operand"),
        (lambda: np.ones(3), "forcing must be"),
    ],
)
def test_bad_inputs(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gamma_rhythm().replace(domain=nf.Network(4), forcing=build())


@pytest.mark.parametrize(("build", "shape"), [(gamma_rhythm, (2, 100)), (inhibitory, (50, 3))])
def test_a_slip_in_the_shape_is_not_taken_for_a_grid(build, shape):
    with pytest.raises(ValueError, match="Time comes first"):
        build().replace(forcing=nf.Stimulus(np.ones(shape), 0.1))


def test_a_list_of_the_wrong_length_is_not_taken_for_a_grid(pair_at_rest):
    model = resting_pair()
    with pytest.raises(ValueError, match="3 entries for 2 population"):
        model.replace(forcing=nf.Pulse([1.0, 0.0, 0.0], 0.0, 1.0))
    with pytest.raises(ValueError, match="3 entries for 2 population"):
        nf.power_spectrum(pair_at_rest, 0.1, [0.1, 0.0, 0.0])


def test_a_function_that_turns_nan_is_named():
    root = nf.Stimulus.from_function(lambda t, x: jnp.sqrt(1 - t))
    with pytest.raises(ValueError, match="stimulus's function is finite"):
        simulate(inhibitory(root), 0.0, 2.0)


@pytest.mark.parametrize(
    ("shape", "edges"),
    [
        (lambda t: t > 5, None),
        (lambda t: jnp.exp(-((t - 800) ** 2)), None),
        (lambda t: (t > 2e4) & (t < 2e4 + 1e-3), [2e4, 2e4 + 1e-3]),
    ],
)
def test_load_refuses_another_function_however_late_it_differs(shape, edges, tmp_path):
    def model(factor):
        return inhibitory(nf.Stimulus.from_function(lambda t, x: factor * shape(t), edges=edges))

    nf.save(tmp_path / "model.npz", model(1.0).replace({"forcing.start": 0.5}))
    assert nf.load(tmp_path / "model.npz", like=model(1.0)).forcing.start == 0.5
    with pytest.raises(ValueError, match="does not have the equations"):
        nf.load(tmp_path / "model.npz", like=model(1.1))


def test_inputs_are_saved(tmp_path):
    path = tmp_path / "saved.npz"
    samples = nf.Stimulus(np.arange(6.0).reshape(3, 2), 0.5, start=1.0, hold=True)
    forcing = nf.Pulse([1.0, 0.0], 1.0, 2.0, period=5.0) + samples + nf.Forcing(1.0, 2.0)
    pulsed = winfree().replace(forcing=nf.Pulse(np.cos, 1.0, 2.0))
    for thing in (forcing, resting_pair().replace(forcing=forcing), pulsed):
        nf.save(path, thing)
        assert eqx.tree_equal(nf.load(path), thing)
        assert np.load(path)["nfjax_format"] == 3

    model = resting_pair().replace(forcing=nf.Stimulus.from_function(lambda t, x: jnp.sin(t)))
    nf.save(path, model.replace({"forcing.start": 0.1}))
    assert_array_equal(nf.load(path, like=model).forcing.start, 0.1)
    with pytest.raises(ValueError, match="like=model"):
        nf.load(path)


def shooting(model, width, start):
    """r at phase 0 of the forced orbit of `inhibitory`, by iterating SciPy's map of one period."""

    def field(t, y, middle):
        r, v, s = y
        current = 3.0 + 1.5 * (0.4 < middle < 0.4 + width) - 10 * s
        return [0.2 / np.pi + 2 * r * v, v**2 + current - (np.pi * r) ** 2, r - s]

    for _ in range(120):
        start = by_pieces(field, start, [0, 0.4, 0.4 + width, 3.1])
    return start[0]


@pytest.mark.slow
def test_the_width_of_a_train_is_continued():
    model = inhibitory(nf.Pulse(1.5, 0.4, 0.5, period=3.1))
    orbit = nf.find_orbit(model, 0.0, tol=1e-5, progress=False)
    branch = nf.continue_branch(orbit, "forcing.width", bounds=(0.5, 0.8), tol=1e-5, progress=False)
    assert branch.stable.all() and branch.parameter.max() == 0.8
    for width, found in ((0.5, orbit), (0.8, branch.at(0.8)[0])):
        expected = shooting(model, width, [0.1, -1.0, 0.3])
        assert_allclose(found.firing_rate(0.0), expected, rtol=1e-4)
        assert found.period == 3.1 and found.error < 1e-5


@pytest.mark.slow
def test_an_orbit_under_a_sum_of_forcings():
    def waveform(phase):
        return 0.5 * np.sin(phase) + 0.3 * np.sin(3 * phase)

    summed = inhibitory(nf.Forcing(0.3, 3.2 / 3) + nf.Forcing(0.5, 3.2))
    found, expected = (
        nf.find_orbit(model, 0.0, progress=False)
        for model in (summed, inhibitory(nf.Forcing(1.0, 3.2, waveform)))
    )
    assert found.period == 3.2
    assert_allclose(found.z([0.0, 1.0]), expected.z([0.0, 1.0]), atol=1e-5)
