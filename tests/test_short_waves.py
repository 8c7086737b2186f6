"""Waves that are too short for a solution's grid, against the closed-form dispersion relation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nfjax as nf

LENGTH = 100.0
RATE = np.sqrt(1 + np.hypot(1, 0.5)) / (np.sqrt(2) * np.pi)
VOLTAGE = -0.5 / (2 * np.pi * RATE)
WEIGHT = "connections.0.weight"


def field(width, weight=16.0, domain=None, eta=1.0):
    link = nf.Connection(0, 0, weight, nf.GaussianKernel(width) - nf.GaussianKernel(2 * width))
    return nf.QIFField([nf.Population(eta, 0.5)], [link], domain=domain or nf.Ring(LENGTH))


def coarse(width, weight=16.0, domain=None, points=32):
    """The uniform state on a grid of so many points, which are not pinned."""
    return nf.find_steady_state(
        field(width, weight, domain),
        nf.find_steady_state(field(20.0, weight, domain), 0.0, points=points),
    )


def gains(width, squares):
    scaled = (2 * np.pi * width / LENGTH) ** 2 * squares
    return np.exp(-scaled / 2) - np.exp(-2 * scaled)


def growth(width, squares, weight=16.0):
    under = 2 * RATE * (weight * gains(width, squares) - 2 * np.pi**2 * RATE)
    return 2 * VOLTAGE + np.sqrt(under + 0j).real


def threshold(width, squares):
    return (2 * VOLTAGE**2 / RATE + 2 * np.pi**2 * RATE) / gains(width, squares).max()


@pytest.mark.parametrize("width", [0.5, 0.08, 0.003])
@pytest.mark.parametrize("weight", [14.0, 16.0])
def test_waves_beyond_the_grid_are_counted(width, weight):
    state, exact = coarse(width, weight), growth(width, np.arange(1, 50_000) ** 2, weight)
    assert state.points < 2 * exact.argmax()
    spectrum = nf.floquet(state)
    assert spectrum.certain and spectrum.n_unstable == 2 * np.sum(exact > 0)
    if weight > 15:
        assert_allclose(spectrum.exponents[0], exact.max(), atol=1e-9)


def test_the_dispersion_relation_reaches_the_waves_that_grow():
    relation, exact = nf.dispersion(coarse(0.5)), growth(0.5, np.arange(100) ** 2)
    assert relation.modes[relation.growth > 0].tolist() == np.flatnonzero(exact > 0).tolist()


def test_a_kernel_that_is_too_narrow_to_survey_gives_no_verdict(monkeypatch):
    monkeypatch.setattr(nf.stability.uniform, "MAX_WAVES", 2**10)
    with pytest.warns(nf.AccuracyWarning, match="so narrow for its domain"):
        assert not nf.floquet(coarse(0.003)).certain


def test_a_branch_lists_the_onset_of_a_wave_beyond_its_grid():
    squares = np.arange(1, 100) ** 2
    branch = nf.continue_branch(coarse(0.5, 13.0), WEIGHT, bounds=(13, 16), stop_at="branch_point")
    (onset,) = branch.events
    assert onset.multiplicity == 2
    # Rounding that Newton's method has magnified there would make it a faint pattern.
    assert not np.ptp(onset.solution.drive(), axis=-1).any()
    assert_allclose(onset.parameter, threshold(0.5, squares), rtol=1e-6)


@pytest.mark.slow
def test_the_pattern_that_is_born_there_has_that_wave():
    branch = nf.continue_branch(coarse(0.8, 13.0), WEIGHT, bounds=(13, 16), stop_at="branch_point")
    rate = np.asarray(nf.switch_branch(branch.events[0]).firing_rate())[0]
    assert abs(np.fft.rfft(rate))[1:].argmax() == gains(0.8, np.arange(1, 100) ** 2).argmax()


@pytest.mark.slow
def test_of_a_crowd_of_waves_the_first_to_grow_is_listed():
    squares = np.add.outer(*[np.arange(-80, 81) ** 2] * 2).ravel()
    state = coarse(0.4, 13.0, nf.Torus(LENGTH), points=8)
    with pytest.warns(nf.AccuracyWarning, match="too many waves"):
        branch = nf.continue_branch(state, WEIGHT, bounds=(13, 16))
    assert_allclose(branch.events[0].parameter, threshold(0.4, squares), rtol=1e-6)
    exact = [np.sum(growth(0.4, squares, weight) > 0) for weight in branch.parameter]
    assert branch.certain.all() and branch.n_unstable.tolist() == exact


@pytest.mark.slow
def test_a_state_that_is_not_uniform_gets_a_grid_that_holds_them():
    model = field(0.8, 14.7, eta=lambda x: 1 + 1e-4 * np.cos(2 * np.pi * x / LENGTH))
    spectrum = nf.floquet(nf.find_steady_state(model, 0.0, points=16), progress=False)
    exact = growth(0.8, np.arange(1, 100) ** 2, 14.7)
    assert spectrum.certain and spectrum.n_unstable == 2 * np.sum(exact > 0) > 0
    assert_allclose(spectrum.exponents[0], exact.max(), atol=1e-3)
