"""Lyapunov exponents and Poincaré sections."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import delayed_rhythm, forced, resting_pair
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax._interpolation import interpolate
from nfjax.simulation.section import NODES, upward_zeros

QUIET = {"progress": False}
# The largest exponent of `forced(3.0)`, to ±0.0001. It is the mean of 60 runs to t = 1e5 of the
# equations for the rate, the voltage and their tangent, by classical Runge-Kutta steps of 0.01.
CHAOS = 0.1828


def assert_within_error(found, expected, most):
    assert (abs(found.exponents - expected) < found.error).all() and found.error.max() < most


def floquet_exponents(solution, count):
    spectrum = nf.floquet(solution, tol=1e-9, **QUIET)
    return np.sort(np.append(spectrum.exponents, spectrum.trivial_exponents).real)[::-1][:count]


def test_chaos_has_the_reference_exponent():
    found = nf.lyapunov_exponents(forced(3.0), 0.0, 1e5, 2, **QUIET)
    assert abs(found.exponents[0] - CHAOS) < found.error[0] < 0.004
    assert found.stable is None and "±" in repr(found)


def test_the_error_of_a_short_run_covers_the_truth():
    starts = np.linspace(-0.8, 0.8, 20)
    runs = [nf.lyapunov_exponents(forced(3.0), z, 2000.0, 2, **QUIET) for z in starts]
    misses = np.array([abs(run.exponents[0] - CHAOS) / run.error[0] for run in runs])
    assert (misses < 1).sum() >= 19 and np.median(misses) > 0.05


def test_an_orbit_has_its_floquet_exponents(gamma_orbit):
    expected = floquet_exponents(gamma_orbit, 2)
    held = nf.lyapunov_exponents(gamma_orbit.model, gamma_orbit, 3000.0, 2, **QUIET)
    assert_within_error(held, expected, 1e-5)
    assert held.stable
    free = nf.lyapunov_exponents(gamma_orbit.model, 0.0, 3000.0, 3, **QUIET)
    assert (abs(free.exponents[:2] - expected) < free.error[:2]).all()


def test_an_unstable_orbit_has_its_own_exponents():
    orbit = nf.find_orbit(forced(1.0), 0.0, **QUIET)
    for amplitude in (1.2, 1.4, 1.6, 1.8):
        orbit = nf.solve(forced(amplitude), orbit)
    found = nf.lyapunov_exponents(orbit.model, orbit, 400.0, 2, **QUIET)
    assert found.stable is False
    assert_allclose(found.exponents[0], floquet_exponents(orbit, 1), atol=1e-7)


@pytest.mark.slow
def test_an_unstable_state_with_a_delay_has_its_eigenvalues():
    state = nf.find_steady_state(delayed_rhythm(), 0.0, **QUIET)
    found = nf.lyapunov_exponents(state.model, state, 500.0, 4, **QUIET)
    deep = nf.floquet(state, radius=np.exp(-3), tol=1e-9, **QUIET)
    assert_within_error(found, deep.exponents.real[:4], 1e-3)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="has 2 exponents"):
        nf.lyapunov_exponents(forced(), 0.0, 10.0, 3)
    with pytest.raises(ValueError, match="count"):
        nf.lyapunov_exponents(forced(), 0.0, 10.0, 0)
    with pytest.raises(ValueError, match="later than 5"):
        nf.lyapunov_exponents(forced(), nf.simulate(forced(), 0.0, 5.0), 4.0)


@given(frequency=st.floats(0.05, 0.4), phase=st.floats(0.1, 6))
def test_zeros_are_found_between_the_samples(frequency, phase):
    angles = frequency * np.arange(200) + phase
    places = upward_zeros(np.sin(angles))
    assert len(places) == angles[-1] // (2 * np.pi)
    assert_allclose(
        frequency * places + phase, 2 * np.pi * np.arange(1, len(places) + 1), atol=1e-4
    )
    assert_allclose(interpolate(np.cos(angles), places, NODES), 1, atol=1e-4)


def test_an_orbit_passes_a_section_once_a_period(gamma_orbit):
    run = nf.simulate(gamma_orbit.model, gamma_orbit, 200.0, dt=0.05)
    section = run.section(run.voltage()[:, 0, 0])
    assert_allclose(np.diff(section.ts), gamma_orbit.period, rtol=1e-6)
    assert_allclose(section.voltage()[:, 0], 0, atol=1e-6)
    assert_allclose(section.firing_rate(), gamma_orbit.firing_rate(section.ts), rtol=1e-5)
    assert_allclose(np.diff(run.section().ts), gamma_orbit.period, rtol=1e-6)


def test_a_section_that_fixes_the_rate_is_drawn_as_a_return_map(gamma_orbit):
    run = nf.simulate(gamma_orbit.model, 0.0, 20 * gamma_orbit.period)
    ax = nf.plot.section(run)
    plt.close(ax.figure)
    voltage = run.section().voltage()[:, 0, 0]
    assert_allclose(ax.get_lines()[0].get_xydata(), np.column_stack([voltage[:-1], voltage[1:]]))
    assert ax.get_ylabel() == "next mean voltage"


def test_the_section_of_an_orbit_is_drawn_as_one_dot(gamma_orbit):
    ax = nf.plot.section(nf.simulate(gamma_orbit.model, gamma_orbit, 5 * gamma_orbit.period))
    plt.close(ax.figure)
    assert np.ptp(ax.get_lines()[0].get_ydata()) < 1e-3 * np.ptp(ax.get_ylim())


def test_a_forcing_sets_the_default_section():
    run = nf.simulate(forced(3.0), 0.0, 21.0)
    exact = nf.simulate(forced(3.0), 0.0, 20.0, dt=2.0)
    assert_allclose(run.section().ts, exact.ts, atol=1e-12)
    assert_allclose(run.section().z, exact.z, atol=1e-5)
    with pytest.warns(nf.AccuracyWarning, match="smaller dt"):
        nf.simulate(forced(3.0), 0.0, 21.0, dt=0.7).section()


def test_a_bad_section_is_refused():
    run = nf.simulate(resting_pair(), 0.0, 10.0)
    with pytest.raises(ValueError, match="never passes"):
        run.section(np.ones(len(run.ts)))
    with pytest.raises(ValueError, match="a finite value for each"):
        run.section(np.ones(3))


def test_a_recording_refuses_the_uneven_times_of_a_section(gamma_orbit):
    section = nf.simulate(gamma_orbit.model, 0.0, 20 * gamma_orbit.period).section()
    recording = nf.Recording(np.ones(2), t=np.asarray(section.ts[:2]))
    with pytest.raises(ValueError, match="evenly spaced"):
        recording.residuals(section)
