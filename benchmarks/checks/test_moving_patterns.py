"""Larger patterns that move, and the tools that take long on them."""

import numpy as np
import pytest
from moving import B, assert_stays, half_active, lopsided, tilted_cosine
from numpy.testing import assert_allclose

import nfjax as nf
from benchmarks.moving import pulse_start

QUIET = {"progress": False}


@pytest.fixture(scope="module")
def wave():
    return nf.find_steady_state(lopsided(0.15), half_active, moving=True, **QUIET)


@pytest.fixture(scope="module")
def hopf(wave):
    (event,) = nf.continue_branch(wave, B, bounds=(0.15, 0.17), **QUIET).events
    return event


@pytest.fixture(scope="module")
def lurching():
    return nf.find_orbit(lopsided(0.16), half_active, **QUIET)


def test_the_pulse_in_both_its_forms():
    run = pulse_start()
    pulse = nf.find_steady_state(run.model, run, moving=True, **QUIET)
    assert_allclose(pulse.velocity, 1.9138224, rtol=1e-6)
    # Over ten laps, an error of 1e-6 in the velocity is a shift of 6e-4.
    assert_stays(pulse, 10 * 60 / 1.9138224, 6e-4)
    spectrum = nf.floquet(pulse, tol=1e-4, **QUIET)
    assert spectrum.stable
    assert_allclose(spectrum.exponents[0], -0.057 + 1.364j, atol=1e-3)
    orbit = nf.find_orbit(run.model, run, tol=1e-3, **QUIET)
    assert_allclose(orbit.period, 31.350871, rtol=max(orbit.error, 1e-7))


def test_a_wave_with_a_conduction_speed():
    links = [
        nf.Connection(0, 0, 8.0, nf.CosineKernel(4.0)),
        nf.Connection(0, 0, -7.0, nf.CosineKernel(1.0), nf.ExponentialSynapse(1.5)),
        nf.Connection(0, 0, 1.0, nf.ExponentialKernel(0.5, speed=3.0), nf.Delay(0.1)),
    ]
    model = nf.QIFField([nf.Population(2.0, 1.0)], links)
    start = model.state(lambda x: 0.2 + np.exp(np.cos(x)), lambda x: -0.5 + 0.3 * np.sin(x))
    run = nf.simulate(model, start, 30.0, **QUIET)
    wave = nf.find_steady_state(model, run, moving=True, **QUIET)
    assert abs(wave.velocity) > 0.1
    assert_stays(wave, 10 * 2 * np.pi / abs(float(wave.velocity)), 1e-4)
    assert nf.floquet(wave, tol=1e-3, **QUIET).stable


def test_a_bump_that_crosses_a_torus_at_a_slant():
    wavevectors = [(0, 0), (1, 0), (0, 1), (1, 1), (1, -1)]
    cos, sin = np.array([[0, 3, 3, 1.5, 1.5], [0, 0.2, 0.12, 0, 0]]) / 39.5
    link = nf.Connection(0, 0, 20.0, nf.FourierKernel(cos, sin, wavevectors=wavevectors))
    model = nf.QIFField([nf.Population(-2.0, 2.0)], [link], domain=nf.Torus())
    start = model.state(lambda x: 0.1 + 3 * np.exp(np.cos(x).sum(axis=0) - 2), -0.5)
    wave = nf.find_steady_state(model, start, moving=True, **QUIET)
    assert wave.velocity.shape == (2,) and (abs(wave.velocity) > 0.1).all()
    assert_stays(wave, 10 * 2 * np.pi / float(abs(wave.velocity).max()), 1e-3, wave.points)


def test_a_chimera_that_breathes_drifts_and_turns():
    model = nf.KuramotoField(0.0, 0.02, 1.0, np.pi / 2 - 0.1, tilted_cosine(0.9, 0.16))
    orbit = nf.find_orbit(
        model, lambda x: (0.6 + 0.35 * np.cos(x)) * np.exp(0.5j * np.cos(x)), **QUIET
    )
    assert abs(orbit.velocity) > 0.01 and abs(orbit.rotation) > 0.1
    assert_stays(orbit, 10 * float(orbit.period), 1e-5)


def test_a_forced_bump_drifts_with_the_forcings_period():
    model = nf.ThetaField(-0.4, 0.1, 2.0, lopsided(0.12).kernel, forcing=nf.Forcing(0.05, 3.0))
    orbit = nf.find_orbit(model, half_active, **QUIET)
    assert orbit.period == 3 and orbit.velocity > 0.5
    assert_stays(orbit, 30.0, 1e-5)


def test_the_dense_method_agrees_on_a_drifting_orbit(lurching):
    coarse = nf.find_orbit(lurching.model, lurching, points=128, **QUIET)
    usual, dense = (
        nf.floquet(coarse, tol=1e-3, method=how, **QUIET) for how in ("structured", "dense")
    )
    assert_allclose(dense.multipliers[:2], usual.multipliers[:2], atol=1e-4)


def test_a_waves_hopf_point_leads_to_a_lurching_one(hopf):
    orbit = nf.switch_branch(hopf)
    assert_allclose([orbit.period, orbit.velocity], [hopf.period, 0.634774], rtol=1e-2)
    assert_stays(orbit, 10 * float(orbit.period), 1e-5)


def test_a_waves_hopf_point_in_two_parameters(hopf, wave):
    bounds = {B: (0.1, 0.25), "gamma": (0.1, 0.105)}
    curve = nf.continue_bifurcation(hopf, "gamma", bounds=bounds, **QUIET)
    model = wave.model.replace(gamma=0.105)
    (again,) = nf.continue_branch(nf.solve(model, wave), B, bounds=(0.15, 0.2), **QUIET).events
    (on_curve,) = curve.at("gamma", 0.105)
    assert_allclose(on_curve.solution.model.get(B), again.parameter, rtol=1e-5)
    assert_allclose(nf.solve(model, hopf).parameter, again.parameter, rtol=1e-5)


def test_many_branches_of_waves_are_those_of_single_calls(wave, hopf):
    starts = [wave, nf.solve(wave.model.replace(gamma=0.102), wave)]
    first, second = nf.continue_branches(starts, B, bounds=(0.15, 0.17), **QUIET)
    assert_allclose(first.events[0].parameter, hopf.parameter, rtol=1e-6)
    (alone,) = nf.continue_branch(starts[1], B, bounds=(0.15, 0.17), **QUIET).events
    assert_allclose(second.events[0].parameter, alone.parameter, rtol=1e-6)


@pytest.mark.parametrize("name", ["wave", "lurching"])
def test_both_schedules_agree_on_a_moving_pattern(name, request, monkeypatch):
    solution = request.getfixturevalue(name)
    found = []
    for schedule in ("cpu", "gpu"):
        monkeypatch.setenv("NFJAX_SCHEDULE", schedule)
        moved = nf.solve(solution.model.replace(gamma=0.1002), solution)
        found.append([moved.velocity, nf.floquet(moved, tol=1e-3, **QUIET).exponents[0]])
    assert_allclose(found[1], found[0], rtol=1e-6)


def test_a_faint_wave_ends_at_the_uniform_state_that_it_came_from():
    kernel = nf.FourierKernel([0.5, 9.0])
    link = nf.Connection(0, 0, -1.0, kernel, nf.ExponentialSynapse(1.0))
    model, path = nf.QIFField([nf.Population(4.0, 2.0)], [link]), "populations.0.delta"
    uniform = nf.find_steady_state(model, 0.0, moving=True, **QUIET)
    (hopf,) = nf.continue_branch(uniform, path, bounds=(1.5, 2.0), **QUIET).events
    wave = nf.switch_branch(hopf, travelling=True)
    assert_allclose(abs(wave.velocity), 2 * np.pi / hopf.period, rtol=1e-3)
    with pytest.warns(nf.AccuracyWarning, match="uncertain"):
        branch = nf.continue_branch(wave, path, bounds=(1.6, 2.0), stop_at="mirror", **QUIET)
    (end,) = branch.events
    assert_allclose(end.parameter, hopf.parameter, rtol=1e-6)


def test_a_diagram_leads_from_rest_to_lurching():
    fast = nf.Connection(0, 0, 8.0, nf.CosineKernel(4.0))
    slow = nf.Connection(0, 0, -3.0, nf.CosineKernel(1.0), nf.ExponentialSynapse(1.5))
    model = nf.QIFField([nf.Population(2.0, 1.0)], [fast, slow])
    start = model.state(lambda x: 0.2 + np.exp(np.cos(x)), -0.5)
    options = {"bounds": (-10.0, -3.0), "tol": 1e-5, **QUIET}
    diagram = nf.bifurcation_diagram(model, start, "connections.1.weight", moving=True, **options)
    waves, lurching = (branch for branch in diagram.branches if branch.velocity.any())
    assert [event.kind for event in waves.events] == ["hopf", "branch_point"]
    assert_allclose(lurching.events[0].parameter, waves.events[0].parameter, rtol=1e-5)
    assert_stays(lurching[0], 10 * float(lurching[0].period), 1e-3)
