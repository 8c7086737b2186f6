"""Long branches against reference values."""

import numpy as np
import pytest
from cases import bump, inhibitory, theta
from moving import assert_stays
from test_continuation import doubling as doubling
from test_continuation import ends, events, expect, follow

import nfjax as nf


def test_the_doubled_orbit_ends_where_it_was_born(doubling):
    orbit = nf.switch_branch(doubling.events[0])
    assert orbit.harmonics >= 2 * doubling.events[0].solution.harmonics
    branch = follow(orbit, doubling.path, (14.5, 15.05))
    assert sorted(ends(branch)) == ["bound", "period_doubling"] and branch.stable.all()
    assert events(branch) == expect(("period_doubling", 14.7980853))
    (doubled,) = branch.at(15.0)
    assert doubled.period == pytest.approx(7.0049392, rel=2e-6)
    # Between the last point and the end, the two halves of the period differ as a square root.
    end, last = branch.events[0].parameter, branch[int(np.argmin(branch.parameter))]

    def unevenness(orbit):
        t = np.linspace(0, orbit.period, 256, endpoint=False)
        return np.std(orbit.drive(t) - orbit.drive(t + orbit.period / 2))

    for share in (0.49, 0.04, 0.005):
        (orbit,) = branch.at(end + share * (branch.parameter.min() - end))
        assert orbit.period == pytest.approx(2 * 3.5313581, rel=1e-4)
        # The end's own error is nearly a tenth of its distance from the last point.
        assert share / 2 < (unevenness(orbit) / unevenness(last)) ** 2 < share + 0.1


@pytest.mark.parametrize(("eta0", "bounds"), [(-2.0, (-2.5, -2.0)), (-2.5, (-2.5, -2.0))])
def test_both_theta_branches_reach_long_periods(eta0, bounds):
    start = nf.find_orbit(theta(eta0), bump, tol=1e-4, progress=False)
    branch = follow(start, "eta0", bounds, tol=1e-4, max_period=35, stability=False)
    assert sorted(ends(branch)) == ["bound", "max_period"] and not branch.events
    order = np.argsort(branch.period)
    assert branch.period[order[-1]] > 35
    assert branch.parameter[order[-1]] == pytest.approx(-2.334, abs=1e-3)
    (end,) = (end for end in branch.ends if end.growth is not None)
    assert (end.growth, end.limit) == ("homoclinic", pytest.approx(-2.334, abs=1e-3))
    # A jump to another branch would break the steady rise of the period.
    assert (np.abs(np.diff(order)) == 1).all() and np.abs(
        np.diff(np.log(branch.period))
    ).max() < 0.11


def test_the_wandering_translation_multiplier_is_no_bifurcation(breathing):
    branch = follow(breathing, "eta0", (-2.6, -2.34), points=256)
    assert not branch.events and branch.stable.all()


def test_the_two_population_branch_goes_round_its_fold(two_population_orbit):
    periods = []

    def past_the_pitchfork(orbit):
        periods.append(orbit.period)
        return len(periods) > 1 and periods[-1] > periods[-2]

    branch = follow(two_population_orbit, "epsilon", (0.01, 0.06), callback=past_the_pitchfork)
    assert [event.kind for event in branch.events] == ["fold", "torus", "branch_point"]
    assert branch.events[0].parameter == pytest.approx(0.0487767, abs=1e-7)
    fold = branch.events[0]
    assert fold.period == pytest.approx(7.10554, abs=1e-5)
    assert branch.stable[: fold.index].all() and branch.n_unstable[fold.index] == 1
    assert len(branch.at(0.048)) == 2
    # The other branch at the pitchfork is a standing wave, mirrored about x = π/2.
    standing = nf.switch_branch(branch.events[-1], amplitude=0.005)
    x = np.linspace(0, 3, 7)
    left, right = (standing.z(1.0, x=np.pi / 2 + side * x) for side in (-1, 1))
    np.testing.assert_allclose(left, right, atol=1e-6)
    # The determinant alone tells the pitchfork from the fold.
    periods.clear()
    options = {"callback": past_the_pitchfork, "stability": False}
    bare = follow(two_population_orbit, "epsilon", (0.01, 0.06), **options)
    assert events(bare) == expect(events(branch)[0], events(branch)[2])


def test_the_winfree_branch_point(winfree_orbit):
    branch = follow(winfree_orbit, "epsilon", (1.9, 2.1))
    assert events(branch) == expect(("branch_point", 2.00291))
    assert branch.period[0] == pytest.approx(12.155174, rel=2e-6)
    # As the paper says, what takes over is a travelling wave.
    (event,) = branch.events
    drifting = nf.switch_branch(event)
    # It repeats after half of the period, half of the ring and a little further on.
    assert drifting.period == pytest.approx(event.period / 2, rel=1e-3)
    assert 0.01 < abs(np.sin(drifting.velocity * drifting.period)) < 0.3
    assert_stays(drifting, float(drifting.period), 1e-6)


def test_the_edges_of_a_locking_region_are_folds():
    locked = nf.find_orbit(inhibitory(nf.Forcing(0.05, 3.2285)), 0.0, progress=False)
    branch = follow(locked, "forcing.period", (3.0, 3.5))
    assert ends(branch) == ["closed", "closed"] and [e.kind for e in branch.events] == ["fold"] * 2
    np.testing.assert_allclose(branch.period, branch.parameter)
    # Weak forcing locks as far as the first harmonic of the phase response reaches.
    free = nf.find_orbit(inhibitory(), 0.0, progress=False)
    response = np.asarray(nf.phase_response(free).voltage).ravel()
    reach = 0.05 * float(free.period) * abs(np.fft.fft(response)[1]) / len(response)
    assert np.ptp([event.parameter for event in branch.events]) == pytest.approx(
        2 * reach, rel=0.02
    )
    amplitudes = follow(branch.at(3.2285 + reach / 2)[0], "forcing.amplitude", (0.0, 0.05))
    assert events(amplitudes) == expect(("fold", 0.025), abs=2e-3)
