"""Spectra against reference values, the dense method, closed forms and simulation.

The reference multipliers come from a dense or Arnoldi monodromy, written apart from nfjax.
"""

import jax
import numpy as np
import pytest
from cases import adapting, bump, theta
from hypothesis import given
from hypothesis import strategies as st

import nfjax as nf
from nfjax.solutions.results import unwrap
from nfjax.stability.contour import PoleSum, count_outside, half_circle, on_some_contour, zeros_in
from nfjax.stability.largest import nearest
from nfjax.stability.monodromy import Monodromy
from nfjax.stability.problem import Eigenproblem, Sizes
from nfjax.stability.trivial import _pick

PAPER_SIZES = {"points": 256, "harmonics": 10, "steps": 64}


def moved(orbit, path, *values, **options):
    for value in values:
        orbit = nf.find_orbit(orbit.model.replace({path: value}), orbit, progress=False, **options)
    return orbit


def assert_matches_dense(solution, atol=1e-5):
    ours = nf.floquet(solution)
    dense = nf.floquet(solution, method="dense", radius=ours.radius)
    assert ours.points == solution.points
    assert ours.n_unstable == dense.n_unstable
    np.testing.assert_allclose(ours.multipliers, dense.multipliers, rtol=atol, atol=atol)
    assert len(ours.trivial) == len(dense.trivial)
    return ours


@pytest.fixture(scope="module")
def adapting_orbit():
    return nf.find_orbit(adapting(), 0.0, progress=False)


# The counting machinery, on matrices whose eigenvalues LAPACK gives.


def low_rank_problem(seed, copies):
    rng = np.random.default_rng(seed)
    poles = 0.7 * rng.uniform(size=15) * np.exp(2j * np.pi * rng.uniform(size=15))
    left, right = 0.25 * (rng.normal(size=(2, 15, 2)) + 1j * rng.normal(size=(2, 15, 2)))
    left, right = (np.kron(np.eye(copies), x) for x in (left, right))
    loop = PoleSum.with_conjugates(np.tile(poles, copies), left, right.T)

    def characteristic(z):
        value, slope, reach = loop(z)
        return np.eye(2 * copies) - value, -slope, reach

    return characteristic, np.linalg.eigvals(np.diag(loop.poles) + loop.left @ loop.right)


@given(st.integers(0, 10**6), st.integers(1, 2), st.sampled_from([-1e-7, 1e-7, 0.1]))
def test_count_sees_simple_and_double_roots_next_to_the_circle(seed, copies, offset):
    characteristic, values = low_rank_problem(seed, copies)
    radius = max(np.abs(values).max() - offset, 0.72)
    assert count_outside(half_circle(characteristic, radius)) == np.sum(np.abs(values) > radius)


@given(st.integers(0, 10**6), st.sampled_from([0.99, -1.2]))
def test_the_search_beside_one_gives_all_that_are_outside_or_nothing(seed, second):
    rng = np.random.default_rng(seed)
    values = np.append([1.0, second, 0.89], rng.uniform(-0.5, 0.5, 40))
    vectors = np.eye(43) + 0.05 * rng.normal(size=(43, 43))
    matrix = vectors * values @ np.linalg.inv(vectors)
    resolvent = np.linalg.inv(1.006 * np.eye(43) - matrix)
    pairs = nearest(matrix.dot, resolvent.dot, shift=1.006, size=43, count=2, least=0.9)
    if second < 0:
        assert pairs is None
    else:
        np.testing.assert_allclose(np.sort(pairs.values), [0.99, 1.0], atol=1e-11)


@given(st.integers(0, 10**6), st.integers(1, 2))
def test_every_zero_in_a_box_is_found(seed, copies):
    characteristic, values = low_rank_problem(seed, copies)
    found = np.array([z for z, _ in zeros_in(characteristic, 0.71 - 9j, 9 + 9j)])
    expected = values[values.real > 0.71]
    assert len(found) == len(expected)
    for part in (np.real, np.imag):
        np.testing.assert_allclose(np.sort(part(found)), np.sort(part(expected)), atol=1e-9)


@given(st.floats(0, np.pi), st.floats(0.5, 2.6), st.floats(0, np.pi))
def test_a_drift_mode_is_not_taken_for_a_translation(first, apart, drift):
    # Two translations in any mixture, and two unstable modes that look even more like them.
    angles = np.array([drift, drift + np.pi / 2, first, first + apart])
    shapes = np.c_[np.cos(angles), np.sin(angles), [0.01, 0.01, 0.05, 0.05]]
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    logs = np.array([9e-3, 9e-3, -1e-4, 1e-4])
    assert sorted(_pick(shapes, logs, np.eye(2, 3), moving=False)) == [2, 3]


# Orbits.


def test_alternating_bumps_are_stable(alternating):
    spectrum = nf.floquet(alternating)
    assert spectrum.stable and spectrum.n_unstable == 0
    assert np.abs(spectrum.essential).max() == pytest.approx(0.8625, abs=1e-3)
    assert 0.8625 < spectrum.radius < 1
    np.testing.assert_allclose(spectrum.trivial, [1, 1], atol=1e-5)
    assert "stable" in repr(spectrum) and "<table>" in spectrum._repr_html_()


def test_alternating_bumps_past_the_torus_point(alternating):
    spectrum = nf.floquet(moved(alternating, "eta0", -0.6, -0.5))
    expected = [0.539558 + 0.958709j, 0.539558 - 0.958709j]
    np.testing.assert_allclose(spectrum.multipliers[:2], expected, atol=1e-5)
    assert spectrum.n_unstable == 2 and not spectrum.stable and spectrum.error < 1e-5


def test_a_pinned_grid_is_kept_and_shows_in_the_translation_multiplier(coarse):
    spectrum = nf.floquet(coarse)
    assert spectrum.points == 256 and spectrum.stable
    # Ten harmonics account for the difference from the reference's 0.997112.
    assert spectrum.trivial[1] == pytest.approx(0.997112, abs=3e-5)


def test_a_real_multiplier_just_below_minus_one(adapting_orbit):
    # By shooting with SciPy's DOP853.
    assert nf.floquet(adapting_orbit).multipliers[0] == pytest.approx(-0.6567426, abs=1e-5)
    spectrum = assert_matches_dense(moved(adapting_orbit, "connections.0.weight", 14.8))
    assert spectrum.n_unstable == 1 and spectrum.certain
    assert -1.001 < spectrum.multipliers[0].real < -1 and spectrum.multipliers[0].imag == 0


def test_a_multiplier_on_the_circle_gives_no_verdict(adapting_orbit):
    weights = [14.798, 14.7981]
    sizes = [
        abs(nf.floquet(moved(adapting_orbit, "connections.0.weight", w)).multipliers[0])
        for w in weights
    ]
    critical = moved(adapting_orbit, "connections.0.weight", np.interp(1, sizes, weights))
    with pytest.warns(nf.AccuracyWarning, match="uncertain"):
        spectrum = nf.floquet(critical)
    assert not spectrum.certain and not spectrum.stable and "uncertain" in repr(spectrum)


def test_an_eigenfunction_grows_by_its_multiplier(coarse):
    orbit = moved(coarse, "eta0", -0.6, -0.5, **PAPER_SIZES)
    spectrum = nf.floquet(orbit, eigenfunctions=True)
    first, second = spectrum.eigenfunctions[:2]
    start, period = np.asarray(orbit.z(0.0)), float(orbit.period)
    ends = [
        nf.simulate(orbit.model, start + size * first, period, tol=1e-11, progress=False).z[-1]
        for size in (1e-6, -1e-6)
    ]
    change = np.ravel(ends[0] - ends[1]) / 2e-6
    plane = np.array([np.r_[f.real.ravel(), f.imag.ravel()] for f in (first, second)]).T
    weights, misfit, *_ = np.linalg.lstsq(plane, np.r_[change.real, change.imag])
    assert np.sqrt(misfit[0]) < 1e-2 * np.linalg.norm(change)
    assert weights[0] == pytest.approx(spectrum.multipliers[0].real, abs=1e-2)


def test_bad_arguments(coarse, steady_bump):
    with pytest.raises(ValueError, match="between that of the essential spectrum, 0.86"):
        nf.floquet(coarse, radius=0.5)
    with pytest.raises(ValueError, match="Did you mean 'dense'"):
        nf.floquet(coarse, method="dens")
    with pytest.raises(TypeError, match="Orbit or a SteadyState"):
        nf.floquet(coarse.model)
    with pytest.raises(ValueError, match="beyond the limit"):
        nf.floquet(
            nf.find_steady_state(steady_bump.model, steady_bump, points=4096), method="dense"
        )
    delayed = nf.solve(theta(-2.0, 0.1, synapse=nf.Delay(1.0)), steady_bump)
    with pytest.raises(ValueError, match="cannot handle a delay"):
        nf.floquet(delayed, method="dense")


# Steady states.


@pytest.mark.parametrize(("tau", "unstable"), [(0.0, 0), (1.0, 2), (2.5, 0)])
def test_the_steady_bump_with_a_delay(steady_bump, tau, unstable):
    spectrum = nf.floquet(nf.solve(theta(-2.0, 0.1, synapse=nf.Delay(tau)), steady_bump))
    assert spectrum.n_unstable == unstable and spectrum.stable == (unstable == 0)
    np.testing.assert_allclose(spectrum.trivial, [1], atol=1e-9)


def test_the_steady_bump_matches_the_dense_method(steady_bump):
    assert len(assert_matches_dense(steady_bump, atol=1e-9).multipliers) == 2


@pytest.mark.parametrize("synapse", [nf.ExponentialSynapse, nf.AlphaSynapse])
def test_connections_that_share_a_synapse_add_no_eigenvalue(synapse):
    def state(*weights):
        links = [nf.Connection(0, 0, weight, synapse=synapse(20.0)) for weight in weights]
        return nf.find_steady_state(nf.QIFField([nf.Population(-3.0, 1.0)], links), 0)

    one = nf.floquet(state(-3.0, 0.0)).exponents
    assert len(one) == len(synapse(1.0).stages)
    for method in ("structured", "dense"):
        two = nf.floquet(state(-1.0, -2.0), method=method).exponents
        np.testing.assert_allclose(two, one, rtol=1e-9)


def test_an_eigenvalue_on_the_contour_moves_the_contour(steady_bump, monkeypatch):
    wanted = nf.floquet(steady_bump)
    assert len(wanted.exponents) == 2
    on_it = float(wanted.exponents[0].real)
    given = nf.floquet(steady_bump, radius=np.exp(on_it))
    assert not len(nf.floquet(steady_bump, radius=np.exp(on_it + 1e-6)).exponents)
    monkeypatch.setattr("nfjax.stability.roots.SearchRegion.edge", lambda *_: on_it)
    for spectrum in (given, nf.floquet(steady_bump)):
        assert spectrum.stable and on_it - 1e-6 < spectrum.cutoff < on_it
        np.testing.assert_allclose(spectrum.exponents, wanted.exponents, atol=1e-9)


def test_a_multiplier_on_the_contour_moves_the_contour():
    characteristic, values = low_rank_problem(1, 1)
    largest = np.abs(values).max()
    with pytest.raises(nf.ConvergenceError):
        half_circle(characteristic, largest)
    count, used = on_some_contour(
        lambda radius: count_outside(half_circle(characteristic, radius)), largest, 0.7
    )
    assert used < largest and count == np.sum(np.abs(values) > largest - 1e-9) > 0


def test_a_delay_beyond_the_limit_is_refused(steady_bump):
    with pytest.raises(ValueError, match="radians.*beyond the limit"):
        nf.floquet(nf.solve(theta(-2.0, 0.1, synapse=nf.Delay(1e6)), steady_bump))


def test_a_long_delay_has_the_roots_of_the_closed_form():
    weight, tau = -12.0, 9.0
    model = nf.QIFField(
        [nf.Population(8.0, 1.0)], [nf.Connection(0, 0, weight, synapse=nf.Delay(tau))]
    )
    state = nf.find_steady_state(model, model.state(0.45, -0.35))
    r, v = float(state.firing_rate()[0, 0]), float(state.voltage()[0, 0])

    def equation(s):
        return (s - 2 * v) ** 2 + (2 * np.pi * r) ** 2 - 2 * r * weight * np.exp(-s * tau)

    spectrum = nf.floquet(state)
    assert np.abs(equation(spectrum.exponents)).max() < 1e-8
    # The roots on the right are the turns of the equation's phase along the imaginary axis.
    phase = np.unwrap(np.angle(equation(1j * np.linspace(0, 300, 300_001))))
    assert spectrum.n_unstable == round(1 - (phase[-1] - phase[0]) / np.pi) > 4


# Derivatives.


def test_the_gradient_of_an_eigenvalue_in_the_delay(steady_bump):
    model = theta(-2.0, 0.1, synapse=nf.Delay(1.0))
    state = nf.solve(model, steady_bump)

    def at(tau):
        return nf.solve(model.replace({"synapse.tau": tau}), state)

    near = nf.floquet(state).exponents[0]
    slope = jax.grad(lambda tau: nf.multiplier(at(tau), near).real)(1.0)
    above, below = (nf.floquet(at(1.0 + h)).exponents[0].real for h in (1e-4, -1e-4))
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-6)


@pytest.mark.slow
def test_the_unstable_winfree_orbit(winfree_orbit):
    orbit = moved(winfree_orbit, "epsilon", 2.05, 2.0, 1.9)
    assert orbit.period == pytest.approx(12.155174, rel=2e-6)
    spectrum = nf.floquet(orbit)
    assert spectrum.multipliers[0] == pytest.approx(4.27746, abs=1e-5)
    assert spectrum.n_unstable == 1


@pytest.mark.slow
@pytest.mark.parametrize("eta0", [-2.0, -2.34])
def test_a_translation_multiplier_beyond_one_is_no_instability(breathing, eta0):
    if eta0 == -2.0:
        orbit = nf.find_orbit(theta(eta0), bump, progress=False)
    else:
        orbit = moved(breathing, "eta0", -2.42, -2.37, -2.35, eta0)
    on_grid = nf.floquet(nf.find_orbit(orbit.model, orbit, points=256, progress=False))
    assert on_grid.stable and on_grid.points == 256 and on_grid.trivial[1].real > 1
    assert nf.floquet(orbit, radius=0.9).stable


def growth_per_period(orbit, periods):
    """The multipliers that the last periods of a small kick's response show, by Prony's method."""
    period, start = float(orbit.period), np.asarray(orbit.z(0.0))
    kick = 1e-5 * np.exp(np.sin(np.asarray(orbit.x) + 1))
    options = {"history": orbit, "dt": period, "tol": 1e-11, "progress": False}
    above, below = (
        np.asarray(nf.simulate(orbit.model, start + k, periods * period, **options).z)
        for k in (kick, -kick)
    )
    # Differences of consecutive periods drop the shift in phase.
    changes = np.diff((above - below).reshape(periods + 1, -1), axis=0)
    changes, order = np.hstack([changes.real, changes.imag]), periods // 3
    rows = np.vstack([changes[-order - 1 - back : len(changes) - back].T for back in range(order)])
    return np.roots([1, *-np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0][::-1]])


@pytest.mark.slow
@pytest.mark.parametrize(("extra", "periods"), [(0, 9), (1, 40)])
def test_a_delay_matches_simulation(delayed, extra, periods):
    orbit = nf.solve(delayed.model.replace({"synapse.tau": 1 + extra * 8.3121304}), delayed)
    spectrum = nf.floquet(orbit)
    assert spectrum.stable == (not extra) and (spectrum.n_unstable > 0) == bool(extra)
    assert np.abs(growth_per_period(orbit, periods) - spectrum.multipliers[0]).min() < 1e-3


@pytest.mark.parametrize("name", ["alternating", "uniform_orbit"])
def test_a_perturbation_turns_once_for_each_spike(name, request):
    """The angle sets the number of polynomials. In the variable W it turns at the rate 2πr."""
    orbit = request.getfixturevalue(name)
    solution = unwrap(orbit)
    found = Monodromy.resolved(Eigenproblem.of(solution, Sizes.of(solution)))
    spikes = float(orbit.firing_rate().max() * orbit.period)
    assert found.turning == pytest.approx(2 * np.pi * spikes, rel=1e-2)
