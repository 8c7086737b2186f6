"""Fitting, and the comparison of orbits with data."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import bump, theta, torus
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax.fitting import unknowns

PATHS = ["eta0", "gamma", "kernel.A"]
TRUTH = np.array([-0.7, 0.01, -5.0])
_rng = np.random.default_rng(0)
TIMES, POSITIONS = np.sort(_rng.uniform(0, 4, 12)), np.sort(_rng.uniform(0, 2 * np.pi, 20))


def fit(*arguments, **options):
    return nf.fit(*arguments, **{"stability": False, "progress": False, **options})


def moved(orbit, values):
    """The orbit at other values of `PATHS`."""
    grid = {path: [value] for path, value in zip(PATHS, values, strict=True)}
    return nf.sweep(orbit, grid, progress=False)[0, 0, 0]


def fitted(result):
    return np.array(list(result.parameters.values()))


def invariants(orbit):
    """Numbers that no shift changes, and that need no kernel beyond those of `solve`."""
    power = orbit.coefficients[0] ** 2
    return jnp.array([orbit.period, orbit.coefficients[0, 0, 0], power[1:].sum(), power[0].sum()])


def movie(orbit, dt, dx):
    """Rates at scattered times and positions, with a gap."""
    values = np.array(orbit.firing_rate(TIMES + dt, x=POSITIONS + dx)[:, 0])
    values[3, 5:9] = np.nan
    return values


@pytest.mark.parametrize("signs", [(1, 1, 1), (1, -1, -1), (-1, 1, -1)])
def test_recovers_parameters_from_a_shifted_recording(coarse, signs):
    rates = nf.Recording(movie(coarse, 1.3, 0.8), t=TIMES, x=POSITIONS, sigma=0.1)
    start = moved(coarse, TRUTH * (1 + 0.15 * np.array(signs)))
    result = fit(lambda o: [rates.residuals(o), (o.period - coarse.period) / 0.01], start, PATHS)
    assert result.converged and result.model.gamma == result.parameters["gamma"]
    assert_allclose(fitted(result), TRUTH, rtol=1e-5)
    assert np.all(np.diff(result.history) < 0) and result.loss < 1e-10


def test_a_recording_finds_its_shifts(coarse):
    values = movie(coarse, 2.9, 5.1)
    rates = nf.Recording(values, t=TIMES, x=POSITIONS)
    assert rates.residuals(coarse).shape == (236,)
    whole = coarse.firing_rate(TIMES + 2.9, x=POSITIONS + 5.1)[:, 0]
    # The state's own symmetries make several shifts equally good, up to the error of the grid.
    assert_allclose(rates.predict(coarse), whole, atol=1e-6)
    shifts = rates.shifts(coarse)
    assert_allclose(movie(coarse, shifts["t"], shifts["x"]), values, atol=1e-6)


def test_a_scalar_loss(coarse):
    target = invariants(coarse)
    start = moved(coarse, TRUTH * 1.15)
    result = fit(lambda o: 7 + jnp.sum((invariants(o) / target - 1) ** 2), start, PATHS)
    assert result.converged and result.standard_errors is None
    assert_allclose(fitted(result), TRUTH, rtol=1e-4)


def test_starting_at_the_minimum(coarse):
    result = fit(lambda o: (o.period - coarse.period) ** 2, coarse, ["eta0", "gamma"])
    assert result.converged
    assert_allclose(fitted(result), TRUTH[:2], rtol=1e-7)


def test_standard_errors_are_those_of_linear_regression(coarse):
    design, data = np.random.default_rng(1).normal(size=(2, 9, 2))
    data = design @ TRUTH[:2] + 1e-3 * data[:, 0]
    result = fit(
        lambda o: design @ jnp.array([o.model.eta0, o.model.gamma]) - data, coarse, PATHS[:2]
    )
    best, (squares,), *_ = np.linalg.lstsq(design, data)
    covariance = squares / 7 * np.linalg.inv(design.T @ design)
    assert_allclose(fitted(result), best, rtol=1e-5)
    assert_allclose(result.covariance, covariance, rtol=1e-6)
    assert_allclose(result.standard_errors["gamma"], covariance[1, 1] ** 0.5, rtol=1e-6)
    assert "±" in repr(result)


def test_warns_of_parameters_that_cannot_be_told_apart(coarse):
    def residuals(orbit):
        model = orbit.model
        product = model.kappa * model.kernel.A
        return jnp.array([product + 5.1, product + 5.2, model.eta0 + 0.7, model.eta0 + 0.72])

    with pytest.warns(nf.AccuracyWarning, match="feel, kappa, kernel.A, gamma:"):
        result = fit(residuals, coarse, ["eta0", "kappa", "kernel.A", "gamma"])
    assert np.isinf(list(result.standard_errors.values())).tolist() == [False, True, True, True]


def test_a_bound_holds_one_parameter_and_the_other_moves_on(coarse):
    def residuals(orbit):
        return jnp.array([orbit.model.eta0 + 1, orbit.period - 3.9, 2 * (orbit.period - 3.9)])

    result = fit(residuals, coarse, ["eta0", "gamma"], bounds={"eta0": (-0.8, None)})
    assert result.converged and result.model.eta0 == -0.8
    assert_allclose(result.orbit.period, 3.9, rtol=1e-5)
    assert np.isnan(result.standard_errors["eta0"]) and np.isfinite(result.standard_errors["gamma"])


def test_a_positive_parameter_stays_positive(coarse):
    with pytest.warns(nf.AccuracyWarning, match="max_steps"):
        result = fit(lambda o: [o.model.gamma + 1], coarse, ["gamma"], max_steps=6)
    assert not result.converged and 0 < result.model.gamma < 0.006


def test_a_step_that_loses_the_orbit_is_shortened(coarse):
    # The orbit ends at a Hopf point before γ reaches 1.
    with pytest.warns(nf.AccuracyWarning, match="loses the orbit"):
        result = fit(lambda o: [o.model.gamma - 1], coarse, ["gamma"])
    assert not result.converged and result.orbit.converged and 0.02 < result.model.gamma < 1


def test_an_interrupt_returns_the_best_so_far(coarse):
    calls = []

    def loss(orbit):
        calls.append(None)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return [orbit.period - 5]

    with pytest.warns(nf.AccuracyWarning, match="interrupted"):
        result = fit(loss, coarse, ["eta0"])
    assert not result.converged and result.loss < result.history[0]
    assert_allclose(result.loss, (result.orbit.period - 5) ** 2)


@pytest.mark.slow
def test_checks_stability(coarse):
    assert fit(lambda o: [o.model.eta0 + 0.72], coarse, ["eta0"], stability=True).stable is True
    # Beyond the torus bifurcation at η0 = −0.534.
    with pytest.warns(nf.AccuracyWarning, match="unstable"):
        result = fit(lambda o: [o.model.eta0 + 0.5], coarse, ["eta0"], stability=True)
    assert result.stable is False


def test_warns_of_a_pinned_resolution_that_has_become_too_coarse(coarse):
    with pytest.warns(nf.AccuracyWarning, match="Pin a finer resolution"):
        fit(lambda o: [o.model.eta0 + 2.2], coarse, ["eta0"])


@pytest.mark.parametrize(
    ("loss", "paths", "options", "error", "message"),
    [
        (None, {"eta0": -0.7}, {}, TypeError, "list of paths"),
        (None, ["A"], {}, ValueError, "Did you mean 'kernel.A'"),
        (None, ["kernel"], {}, ValueError, "cannot be fitted"),
        (None, ["eta0", "eta0"], {}, ValueError, "twice"),
        (None, ["eta0"], {"bounds": {"gamma": (0, 1)}}, ValueError, "not fitted"),
        (None, ["eta0"], {"bounds": {"eta0": (0, 1)}}, ValueError, "outside its bounds"),
        (None, ["eta0"], {"bounds": {"eta0": 1}}, ValueError, "a pair"),
        (lambda o: None, ["eta0"], {}, ValueError, "must return"),
        (lambda o: [o.period * np.nan], ["eta0"], {}, ValueError, "Recording"),
        (lambda o: [1.0], ["eta0"], {}, ValueError, "does not depend on eta0"),
        (lambda o: np.sin(o.period), ["eta0"], {}, TypeError, "jax.numpy"),
        (lambda o: [jnp.sqrt(o.model.kappa - 1)], ["kappa"], {}, ValueError, "derivative"),
    ],
)
def test_bad_arguments(coarse, loss, paths, options, error, message):
    with pytest.raises(error, match=message):
        fit(loss, coarse, paths, **options)


def test_too_many_unknowns():
    with pytest.raises(ValueError, match="beyond the limit"):
        unknowns.FitParameters(theta(np.ones(5000)), ["eta0"], None)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.ones((3, 2)), {"t": [0, 1], "x": [0, 1, 2]}, r"call for \(2, 3\)"),
        ([np.nan], {"x": [0]}, "not all NaN"),
        ([1.0], {"x": [np.nan]}, "finite numbers"),
        ([1.0], {"x": [0], "sigma": 0}, "positive"),
        ([1.0], {"x": [0], "quantity": "rate"}, "firing_rate"),
        ([1.0], {"x": [0], "align": ["time"]}, "align"),
    ],
)
def test_bad_recordings(values, options, message):
    with pytest.raises(ValueError, match=message):
        nf.Recording(values, **options)


def test_a_recording_of_a_missing_population(coarse):
    with pytest.raises(ValueError, match="numbered 0 to 0"):
        nf.Recording(0.1, population=1).residuals(coarse)


@pytest.mark.slow
def test_fits_a_profile_of_a_steady_state():
    x = 2 * np.pi * np.arange(20) / 20
    truth = theta(-2 + 0.2 * np.sin(x) + 0.05 * np.cos(3 * x), 0.1)
    target = nf.find_steady_state(truth, bump)
    where = np.linspace(0, 6.2, 50)
    voltages = nf.Recording(target.voltage(x=where)[0], x=where, quantity="voltage")
    start = nf.find_steady_state(truth.replace(eta0=-2 + 0.3 * np.sin(x)), bump)
    result = fit(voltages.residuals, start, ["eta0"])
    assert voltages.shifts(result.orbit)["x"] == 0
    assert_allclose(result.model.eta0, truth.eta0, atol=1e-7)


@pytest.mark.slow
def test_refines_the_result(steady_bump):
    result = fit(lambda state: [state.model.gamma - 0.01], steady_bump, ["gamma"])
    assert result.converged and result.orbit.points > steady_bump.points
    assert result.orbit.error < 1e-6

    def on_the_grid(state):
        return state.model.gamma - np.full(steady_bump.points, 0.01) + 0 * state.x

    with pytest.warns(nf.AccuracyWarning, match="fixed positions"):
        result = fit(on_the_grid, steady_bump, ["gamma"])
    assert_allclose(result.model.gamma, 0.01)


@pytest.mark.slow
def test_aligns_on_a_torus():
    model = torus().replace(eta0=-2.0)
    state = nf.find_steady_state(model, lambda p: bump(p[0]) + 0.1 * jnp.sin(p[1]), points=32)
    x = np.random.default_rng(3).uniform(0, 2 * np.pi, (2, 40))
    values = state.voltage(x=x + np.array([[1.0], [2.5]]))[0]
    assert np.ptp(values) > 0.1
    assert_allclose(nf.Recording(values, x=x, quantity="voltage").predict(state), values, atol=1e-6)
