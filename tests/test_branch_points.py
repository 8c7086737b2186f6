"""Pitchforks of a state that the parameter does not move, whose own error says nothing of them."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax.continuation.path import Path
from nfjax.curves.detection import bifurcations

WEIGHT = "connections.0.weight"
QUIET = {"progress": False}


def striped(mean, depth, forcing=None):
    """Its state has the period π in x, so the kernel cos x gives it no drive."""
    population = nf.Population(lambda x: mean + depth * np.cos(2 * x), 1.0)
    link = nf.Connection(0, 0, 7.0, nf.FourierKernel([0.0, 1 / np.pi]))
    return nf.QIFField([population], [link], forcing)


def thresholds(mean, depth):
    """The weights at which the loop gains of sin x and cos x are 1, from r = Re √(η − i) / π."""
    x = 2 * np.pi * np.arange(512) / 512
    slope = np.real(0.5 / np.sqrt(mean + depth * np.cos(2 * x) - 1j)) / np.pi
    return sorted(1 / (2 * np.mean(slope * wave(x) ** 2)) for wave in (np.sin, np.cos))


def places(branch):
    return [event.parameter for event in branch.events]


@pytest.fixture(scope="module")
def state():
    return nf.find_steady_state(striped(1.274, 0.489), 0.0, tol=1e-9, **QUIET)


@pytest.mark.filterwarnings("ignore:.*could be located only to:nfjax.AccuracyWarning")
def test_a_step_whose_middle_is_singular_is_not_taken_back_for_ever(state, monkeypatch):
    steps = itertools.count()
    extended = Path.extended

    def counted(*arguments):
        assert next(steps) < 200
        return extended(*arguments)

    monkeypatch.setattr(Path, "extended", counted)
    # From this start, a halved step has its middle within 0.002 of the first pitchfork.
    start = nf.solve(state.model.replace({WEIGHT: 2.0}), state)
    branch = nf.continue_branch(start, WEIGHT, bounds=(2, 10), tol=1e-9, **QUIET)
    assert_allclose(places(branch), thresholds(1.274, 0.489), rtol=1e-7)


def test_a_zero_of_the_determinant_that_nothing_can_confirm_is_not_certain(state, monkeypatch):
    def fail(*_):
        raise nf.ConvergenceError("It diverged.")

    monkeypatch.setattr(bifurcations, "with_stability", lambda curve, point, persist: point)
    monkeypatch.setattr(bifurcations, "_checked_when_finer", fail)
    with pytest.warns(nf.AccuracyWarning, match="branch_point at .* may be false"):
        branch = nf.continue_branch(state, WEIGHT, bounds=(7, 10), stability=False, **QUIET)
    # An event that is not certain need not meet tol: its search can stall at the singular point.
    assert_allclose(places(branch), thresholds(1.274, 0.489), rtol=1e-4)
    assert not any(event.certain for event in branch.events)


@pytest.mark.slow
def test_an_orbits_branch_points_meet_tol_without_stability():
    model = striped(1.726, 0.679, nf.Forcing(2.0, 1.0))
    options = {"bounds": (7, 11), "tol": 1e-8, **QUIET}
    orbit = nf.find_orbit(model, 0.0, tol=1e-8, **QUIET)
    bare = nf.continue_branch(orbit, WEIGHT, stability=False, **options)
    full = nf.continue_branch(orbit, WEIGHT, **options)
    assert len(full.events) == 2 and all(event.certain for event in bare.events)
    assert_allclose(places(bare), places(full), rtol=2e-8)
