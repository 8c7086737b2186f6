"""The phase response against small kicks in a simulation."""

import numpy as np
import pytest
from cases import inhibitory

import nfjax as nf


def advance(orbit, kick, periods):
    """How far a kick at time 0 has advanced the rhythm after some periods."""
    start, period = np.asarray(orbit.z(0.0)), float(orbit.period)
    options = {"history": orbit, "dt": period, "tol": 1e-11, "progress": False}
    above, below = (
        nf.simulate(orbit.model, start + k, periods * period, **options).z[-1]
        for k in (kick, -kick)
    )
    velocity = (orbit.z(1e-4) - orbit.z(-1e-4)) / 2e-4
    return np.vdot(velocity, (above - below) / 2).real / np.vdot(velocity, velocity).real


@pytest.mark.slow
def test_kicks_to_the_voltage_of_the_gamma_rhythm(gamma_orbit):
    response = nf.phase_response(gamma_orbit, [0.0])
    model, r, v = gamma_orbit.model, gamma_orbit.firing_rate(0.0), gamma_orbit.voltage(0.0)
    for population in (0, 1):
        dv = 1e-5 * np.eye(2)[population, :, None]
        kick = (model.state(r, v + dv) - model.state(r, v - dv)) / 2
        predicted = 1e-5 * float(response.voltage[0, population, 0])
        assert advance(gamma_orbit, kick, 30) == pytest.approx(float(predicted), rel=1e-3)


@pytest.mark.slow
def test_a_kick_at_any_time(gamma_orbit):
    period = float(gamma_orbit.period)
    for t in (0.23 * period, 0.71 * period):
        past = nf.simulate(gamma_orbit.model, gamma_orbit, t, tol=1e-11, progress=False)
        kick = 1e-6 * np.array([[1 + 2j], [-1j]])
        options = {"history": past, "dt": period, "tol": 1e-11, "progress": False}
        above, below = (
            nf.simulate(past.model, past.z[-1] + k, 30 * period, **options).z[-1]
            for k in (kick, -kick)
        )
        velocity = (gamma_orbit.z(1e-4) - gamma_orbit.z(-1e-4)) / 2e-4
        measured = np.vdot(velocity, (above - below) / 2).real / np.vdot(velocity, velocity).real
        predicted = np.vdot(nf.phase_response(gamma_orbit, t).z[0], kick).real
        assert measured == pytest.approx(float(predicted), rel=1e-3)


def test_only_a_free_orbit_has_a_phase(steady_bump, gamma_orbit):
    with pytest.raises(ValueError, match="unforced"):
        nf.phase_response(steady_bump)
    with pytest.raises(TypeError, match="Orbit"):
        nf.phase_response(inhibitory())
