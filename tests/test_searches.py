"""Searches that need a fallback, must not crawl, or could miss something between their samples."""

import threading

import numpy as np
import pytest
from cases import gap_junctions, theta
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import nfjax as nf
from nfjax import _display
from nfjax.equations.grid import Grid
from nfjax.equations.resolution import Resolution
from nfjax.search import homotopy
from nfjax.search.recurrence import Record
from nfjax.search.transient import Transient
from nfjax.simulation import run
from nfjax.simulation.start import choose_points
from nfjax.solutions.results import unwrap, wrap
from nfjax.solutions.solution import Solution


@pytest.mark.slow
def test_the_only_steady_state_inside_a_large_rhythm_is_found():
    cases = np.random.default_rng(0).uniform([0.2, 1], [2, 4], (40, 2))
    for eta, gap in [(0.5, 2.7), *cases]:

        def excess(r, eta=eta, gap=gap):
            return (gap / 2 - 1 / (2 * np.pi * r)) ** 2 + eta - (np.pi * r) ** 2

        state = nf.find_steady_state(gap_junctions(eta, gap), 0.0, progress=False)
        assert state.firing_rate()[0, 0] == pytest.approx(brentq(excess, 1e-3, 10), rel=1e-8)


def test_a_state_of_distant_parameters_is_taken_as_a_rough_start():
    far = nf.find_steady_state(gap_junctions(-300.0, 4.0), 0.0, progress=False)
    state = nf.find_steady_state(gap_junctions(0.5, 2.7), far, progress=False)
    assert state.firing_rate()[0, 0] == pytest.approx(0.36902499, rel=1e-7)


def depressing_network(seed):
    """Six nodes with strong random weights, depression, and delays of thousands of time units."""
    rng = np.random.default_rng(seed)
    kernel = nf.MatrixKernel(np.eye(6) + rng.normal(size=(6, 6)) / 2, rng.uniform(1e3, 1e4, (6, 6)))
    rule = nf.Plasticity(U=0.5, tau_d=0.2)
    link = nf.Connection(0, 0, 40.0, kernel, nf.ExponentialSynapse(1.0), plasticity=rule)
    population = nf.Population(rng.uniform(-8, -2, 6), 1.0)
    return nf.QIFField([population], [link], domain=nf.Network(6))


def assert_network_is_at_rest(state):
    r, v = (np.asarray(values[0]) for values in (state.firing_rate(), state.voltage()))
    released = 0.5 * r / (1 + 0.2 * 0.5 * r)
    current = 40 * np.asarray(state.model.get("connections.0.kernel.weights")) @ released
    eta = np.asarray(state.model.get("populations.0.eta"))
    np.testing.assert_allclose(2 * r * v, -1 / np.pi, atol=1e-8)
    np.testing.assert_allclose(v**2 + eta + current, (np.pi * r) ** 2, atol=1e-7)


def network_guess(seed):
    series = np.random.default_rng(seed).uniform([[[-5]], [[0]]], [[[5]], [[0.4]]], (2, 6, 1))
    return Solution.of(depressing_network(seed), series, 1.0, Resolution.constant(6))


@pytest.mark.slow
def test_the_homotopy_passes_folds_in_a_network_with_slow_variables():
    folds = 0
    for seed in range(12):
        reports = []
        assert_network_is_at_rest(
            wrap(homotopy.follow_homotopy(network_guess(seed), reports.append))
        )
        couplings = [float(text.split()[-1].rstrip("%")) for text in reports]
        folds += (np.diff(couplings) < 0).any()
    assert folds >= 2


@pytest.mark.slow
def test_the_homotopy_takes_the_same_steps_without_a_matrix(monkeypatch):
    def third_point():
        guess = network_guess(0)
        path = homotopy._Homotopy(guess, guess.series)
        return path.step(path.step(path.start(), 0.05), 0.05)

    dense = third_point()
    monkeypatch.setattr(
        Solution, "grid", lambda s: Grid.of(s.model, s.resolution, matrix_free=True)
    )
    np.testing.assert_allclose(third_point(), dense, atol=1e-5)


@pytest.mark.slow
def test_the_search_gives_up_simulating_sharp_pulses_through_a_delay(monkeypatch):
    blocks = []
    advance = run.advance

    def counted(*arguments):
        blocks.append(None)
        assert len(blocks) < 200
        return advance(*arguments)

    monkeypatch.setattr(run, "advance", counted)
    link = nf.Connection(0, 0, 10.59, synapse=nf.Delay(0.576))
    model = nf.QIFField([nf.Population(-0.883, 0.268)], [link])
    state = nf.find_steady_state(model, 0.0, progress=False)
    r, v = state.firing_rate()[0, 0], state.voltage()[0, 0]
    assert blocks and 2 * np.pi * r * v == pytest.approx(-0.268)
    assert v**2 - 0.883 + 10.59 * r == pytest.approx((np.pi * r) ** 2)


@pytest.mark.slow
def test_the_search_does_not_simulate_long_delays(monkeypatch):
    histories = []
    records = Transient.records

    def watched(transient, *limits, **named):
        histories.append(transient.run.state.history)
        assert transient.first_stretch < 100
        return records(transient, *limits, **named)

    monkeypatch.setattr(Transient, "records", watched)
    model = depressing_network(0)
    state = nf.find_steady_state(model, 0.9j, progress=False)
    assert histories == [None] and state.model is model
    assert_network_is_at_rest(state)
    # Without its delays, the simulation still leaves that state where it is.
    transient = Transient(model, state, None)
    transient.drop_slow_delays()
    (block,) = transient.run.blocks(0.1, 4)
    np.testing.assert_allclose(block.z[-1], state.z(), atol=1e-7)


def pulse(phase):
    return np.exp(1000 * (np.cos(phase - 5.9) - 1))


def pulsed(amplitude):
    forcing = nf.Forcing(amplitude, 5.0, pulse)
    return nf.QIFField([nf.Population(-5.0, 1.0)], [nf.Connection(0, 0, 5.0)], forcing)


def pulsed_run(amplitude):
    """The rate, the voltage and the integral of the rate, over three periods from z = 0."""

    def field(t, y):
        r, v, _ = y
        current = -5 + 5 * r + amplitude * pulse(2 * np.pi * t / 5)
        return 1 / np.pi + 2 * r * v, v**2 + current - (np.pi * r) ** 2, r

    options = {"t_eval": [0, 5, 10, 15], "max_step": 0.01, "rtol": 1e-10, "atol": 1e-12}
    return solve_ivp(field, (0, 15), [1 / np.pi, 0, 0], **options).y


@pytest.mark.slow
def test_a_simulation_saved_at_few_times_meets_every_pulse():
    run = nf.simulate(pulsed(20.0), 0.0, 15.0, dt=5.0, progress=False)
    np.testing.assert_allclose(run.voltage()[:, 0, 0], pulsed_run(20.0)[1], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("amplitude", [20.0, 60.0])
def test_a_narrow_pulse_with_a_coarse_pinned_resolution_has_an_orbit(amplitude):
    orbit = nf.find_orbit(pulsed(amplitude), 0.0, harmonics=4, steps=32, progress=False)
    mean_drive = np.diff(pulsed_run(amplitude)[2])[-1]
    size = np.linalg.norm(unwrap(orbit).series)
    assert orbit.period == 5 and abs(orbit.drive()[0, 0] - mean_drive) < orbit.error * size


@pytest.mark.slow
def test_a_resolution_far_too_coarse_for_a_pulse_is_named_as_the_cause():
    with pytest.raises(nf.ConvergenceError, match=r"simulation repeats.*too coarse.*length 5 "):
        nf.find_orbit(pulsed(100.0), 0.0, harmonics=4, steps=32, progress=False)


@pytest.mark.parametrize("z", [0.0, -1.0])
def test_the_push_breaks_every_symmetry_and_is_reproducible(z):
    def pushed():
        transient = Transient(theta(), z, None)
        transient.push()
        return transient.run.state.z[0]

    first = pushed()
    waves = abs(np.fft.fft(first - z)) / len(first)
    assert np.array_equal(first, pushed())
    assert abs(first).max() <= 1 and abs(first - z).max() <= 0.02
    assert waves.min() > 1e-7 and waves[[1, -1]].max() > 3e-4
    # No reflection maps it to itself.
    mirrors = [np.roll(first[::-1], shift) for shift in range(len(first))]
    assert abs(mirrors - first).max(axis=1).min() > 1e-3


@pytest.mark.slow
def test_a_uniform_state_that_only_a_pattern_can_leave_leads_to_the_orbit(alternating):
    state = nf.find_steady_state(theta(), 0.0, progress=False)
    assert np.ptp(state.firing_rate()) < 1e-12
    orbit = nf.find_orbit(theta(), state, progress=False)
    assert orbit.period == pytest.approx(float(alternating.period), rel=2e-6)


@pytest.mark.parametrize("growth, steady", [(0.01, False), (-0.01, True)])
def test_a_faint_oscillation_that_grows_is_not_a_steady_state(growth, steady):
    ts = np.linspace(0, 120, 500)
    drive = 1 + np.exp(-ts / 2) + 5e-7 * np.exp(growth * ts) * np.sin(ts)
    assert Record(ts, drive[:, None, None]).is_steady() == steady


def test_a_log_gets_lines_while_the_job_itself_reports_nothing(monkeypatch):
    lines = []
    second_line = threading.Event()

    def write(log, text):
        lines.extend([text.strip()] if text.strip() else [])
        if len(lines) > 1:
            second_line.set()

    monkeypatch.setattr(_display._Log, "write", write)
    monkeypatch.setattr(_display, "LOG_SECONDS", 0.01)
    monkeypatch.setattr(_display, "_TICK_SECONDS", 0.01)
    threads = threading.active_count()
    with _display.status_line(True, "search") as report:
        report("compiling")
        assert second_line.wait(60)
    assert lines[-1].startswith("search [") and lines[-1].endswith("compiling")
    # tqdm keeps one thread of its own.
    assert threading.active_count() <= threads + 1


@pytest.mark.parametrize("start", [(0.2, -0.5), np.array([0.2, -0.5]), {"z": [0.2, -0.5]}])
def test_a_rate_and_a_voltage_given_as_z_are_warned_of(start):
    with pytest.warns(UserWarning, match=r"model\.state\(r, v\)") as caught:
        points = choose_points(gap_junctions(), start, None)
    assert points == 2 and caught[0].filename == __file__


def test_a_small_grid_that_is_meant_is_not_warned_of():
    assert choose_points(gap_junctions(), (0.2, -0.5), 2) == 2
    assert choose_points(gap_junctions(), (0.2, -0.5j), None) == 2
    with pytest.raises(ValueError, match=r"unit disc.*model\.state"):
        nf.simulate(gap_junctions(), (0.2, -2.0), 1.0, points=2)
