"""Where a period grows without bound: the diagnosis, the saddle, and their curve."""

import numpy as np
import pytest
from cases import gap_junctions
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import nfjax as nf
from nfjax.curves.branch import unwrap_branch
from nfjax.curves.growth import with_growth

QUIET = {"progress": False}
ETA = "populations.0.eta"
GAP = "populations.0.gap"
PLANE = {ETA: (-1.0, 1.0), GAP: (2.0, 3.5)}


def saddle_and_focus(eta, gap):
    """The steady (r, v) of r' = 1/π + 2rv − g r, v' = v² + η − π²r², from the quartic in r."""
    roots = np.roots([-(np.pi**2), 0, gap**2 / 4 + eta, -gap / (2 * np.pi), 1 / (4 * np.pi**2)])
    rates = np.sort(roots[(abs(roots.imag) < 1e-9) & (roots.real > 0)].real)[1:]
    return [np.array([r, gap / 2 - 1 / (2 * np.pi * r)]) for r in rates]


def splitting(eta, gap):
    """How far the saddle's two manifolds are apart where they cross the focus's voltage."""
    saddle, focus = saddle_and_focus(eta, gap)
    r, v = saddle
    rates, vectors = np.linalg.eig([[2 * v - gap, 2 * r], [-2 * np.pi**2 * r, 2 * v]])
    # A saddle has real eigenvalues, but newer versions of NumPy return them as complex numbers.
    rates, vectors = rates.real, vectors.real

    def flow(t, y, sign):
        r, v = y
        return sign * np.array([1 / np.pi + (2 * v - gap) * r, v**2 + eta - (np.pi * r) ** 2])

    def crossing(t, y, sign):
        return y[1] - focus[1] if y[0] > focus[0] else np.sign(sign)

    crossing.terminal = True
    ends = []
    for rate, vector in zip(rates, vectors.T, strict=True):
        start = saddle + 1e-7 * vector * np.sign(vector[0])
        options = {"events": crossing, "args": (np.sign(rate),), "rtol": 1e-11, "atol": 1e-13}
        ends.append(np.sign(rate) * solve_ivp(flow, (0, 500), start, "DOP853", **options).y[0, -1])
    return sum(ends)


@pytest.fixture(scope="module")
def states():
    rest = nf.find_steady_state(gap_junctions(-1.0, 2.7), 0.0, **QUIET)
    return nf.continue_branch(rest, ETA, bounds=PLANE[ETA], **QUIET)


@pytest.fixture(scope="module")
def orbits(states):
    return nf.continue_branch(nf.switch_branch(states.events[2]), ETA, bounds=PLANE[ETA], **QUIET)


@pytest.fixture(scope="module")
def curve(orbits):
    return nf.continue_bifurcation(orbits.ends[1], GAP, bounds=PLANE, **QUIET)


def test_the_end_is_homoclinic_wherever_the_branch_stops(orbits):
    assert orbits.ends[1].growth == "homoclinic"
    assert_allclose(orbits.ends[1].limit, 0.11210784, atol=1e-8)
    data = unwrap_branch(orbits)
    for count, period in enumerate(orbits.period, start=1):
        end = with_growth(nf.End("max_period", ""), data.points[:count], data.setting)
        assert end.growth == "homoclinic" or (end.growth is None and period < 21)


def test_the_end_gives_its_saddle(orbits):
    saddle = orbits.ends[1].saddle
    expected, _ = saddle_and_focus(orbits.ends[1].limit, 2.7)
    assert_allclose([saddle.firing_rate()[0, 0], saddle.voltage()[0, 0]], expected, rtol=1e-8)
    assert orbits.ends[0].saddle is None


def test_a_curve_needs_a_homoclinic_start(states, orbits):
    with pytest.raises(ValueError, match='`growth` is "homoclinic"'):
        nf.continue_bifurcation(orbits.ends[0], GAP, bounds=PLANE)
    with pytest.raises(ValueError, match="No 'homoclinic' curve starts here"):
        nf.continue_bifurcation(states.events[0], GAP, bounds=PLANE, kind="homoclinic")


@pytest.mark.slow
def test_the_curve_lies_where_the_manifolds_meet(curve):
    assert curve.kind == "homoclinic" and curve.error.max() < 1e-6
    points = zip(curve.parameters[ETA], curve.parameters[GAP], curve.error, strict=True)
    checked = [point for point in points if 0.01 < point[0] < 0.13]
    assert len(checked) > 8
    for eta, gap, error in checked:
        exact = brentq(lambda g, eta=eta: splitting(eta, g), gap - 1e-4, gap + 1e-4, xtol=1e-12)
        assert abs(gap - exact) < error * gap + 1e-9


@pytest.mark.slow
def test_the_curve_runs_from_a_fold_to_the_bogdanov_takens_point(curve, states):
    fold, takens = curve.ends
    assert fold.kind == "fold" and takens.kind == "bogdanov_takens"
    assert_allclose(list(curve.events[0].parameters.values()), [0, 2 * np.sqrt(2)], atol=1e-6)
    assert isinstance(curve.events[0].solution, nf.SteadyState)
    last = curve[0].parameters
    with pytest.raises(ValueError, match="not enough values"):
        splitting(last[ETA] + 0.003, last[GAP])


@pytest.mark.slow
def test_the_curve_starts_from_the_bogdanov_takens_point(curve):
    bounds = {ETA: (-1.0, 0.12), GAP: PLANE[GAP]}
    again = nf.continue_bifurcation(curve.events[0], GAP, bounds=bounds, kind="homoclinic", **QUIET)
    assert {end.kind for end in again.ends} == {"bound", "bogdanov_takens"}
    (event,) = again.at(GAP, 2.7)
    assert event.kind == "homoclinic" and event.criticality is None
    assert_allclose(event.parameter, 0.11210784, atol=2e-7)
    with pytest.raises(ValueError, match="cannot take a homoclinic orbit"):
        nf.switch_branch(event)


@pytest.mark.slow
def test_a_curve_is_saved_and_goes_on(orbits, curve, tmp_path):
    path = tmp_path / "curve.npz"
    short = {ETA: (0.1, 0.115), GAP: PLANE[GAP]}
    nf.continue_bifurcation(orbits.ends[1], GAP, bounds=short, checkpoint=path, **QUIET)
    assert nf.load(path).parameters[ETA].min() == 0.1
    longer = {ETA: (0.05, 0.115), GAP: PLANE[GAP]}
    resumed = nf.continue_bifurcation(orbits.ends[1], GAP, bounds=longer, checkpoint=path, **QUIET)
    assert_allclose(resumed.at(ETA, 0.06)[0].parameter, curve.at(ETA, 0.06)[0].parameter, rtol=1e-6)
