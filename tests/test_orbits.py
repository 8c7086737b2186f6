"""`find_orbit` on the models of Laing and Omel'chenko.

The reference values come from RK4 simulation and a NumPy Galerkin solver that share no code with
nfjax, refined until the digits shown no longer changed.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import adapting, bump, gamma_rhythm, theta, two_populations, uniform, wave
from hypothesis import given, settings
from hypothesis import strategies as st

import nfjax as nf
from nfjax.equations.grid import Grid
from nfjax.equations.jacobian import jacobian_matrix
from nfjax.equations.resolution import Resolution
from nfjax.equations.system import pose
from nfjax.interface.frame import Frame


def find(*args, **options):
    return nf.find_orbit(*args, progress=False, **options)


@pytest.mark.parametrize(
    ("name", "period"),
    [
        ("alternating", 3.5754341),
        ("breathing", 6.9754454),
        ("delayed", 8.3121304),
        ("two_population_orbit", 7.2687971),
        ("winfree_orbit", 20.225935),
        ("uniform_orbit", 1.7707307),
        # Published by Reyner-Parra and Huguet.
        ("gamma_orbit", 24.2349689),
    ],
)
def test_period_and_its_error_estimate(name, period, request):
    orbit = request.getfixturevalue(name)
    assert orbit.converged and orbit.error <= 1e-6
    rounding = 5e-8 * (10 if name == "winfree_orbit" else 1)
    assert abs(orbit.period - period) <= orbit.error * period + rounding


@pytest.mark.parametrize(
    ("model", "start", "period"),
    [
        (lambda: theta(-0.9), bump, 3.9544967),
        pytest.param(lambda: theta(-2.0), bump, 8.46629, marks=pytest.mark.slow),
        (lambda: theta(-2.0, 0.1, synapse=nf.Delay(0.5)), bump, 7.4954061),
        pytest.param(
            lambda: theta(-2.0, 0.1, synapse=nf.Delay(2)), bump, 9.7397843, marks=pytest.mark.slow
        ),
        (lambda: two_populations(0), wave, 7.2746818),
    ],
    ids=["-0.9", "-2.0", "delay 0.5", "delay 2", "rigid wave"],
)
def test_other_reference_periods(model, start, period):
    assert find(model(), start).period == pytest.approx(period, rel=2e-6)


@pytest.mark.parametrize(
    ("eta0", "period"), [(-0.7, 3.5754244), (-0.9, 3.9545134), (-2.0, 8.465179), (-2.5, 6.9720108)]
)
def test_pinned_points_give_that_grid_and_own_up_to_its_error(eta0, period):
    orbit = find(theta(eta0), bump, points=256)
    assert orbit.points == 256 and orbit.period == pytest.approx(period, rel=2e-6)
    converged = {-0.7: 3.5754341, -0.9: 3.9544967, -2.0: 8.46629, -2.5: 6.9754454}[eta0]
    true_error = abs(orbit.period / converged - 1)
    assert true_error < orbit.error < 100 * true_error


def test_error_estimate_tracks_the_true_error_of_the_drive(coarse, alternating):
    # The sizes of the harmonics do not depend on the phase in time or in space.
    def sizes(orbit):
        power = np.sum(np.asarray(orbit.coefficients)[..., :21] ** 2, axis=(0, 1))
        return np.sqrt(np.append(power[0], power[1::2] + power[2::2]))

    gap = np.linalg.norm(sizes(coarse) - sizes(alternating)) / np.linalg.norm(sizes(alternating))
    assert gap < coarse.error < 30 * gap


def test_delay_longer_than_the_period(delayed):
    orbit = nf.solve(delayed.model.replace({"synapse.tau": 1 + 8.3121304}), delayed)
    assert orbit.period == pytest.approx(8.3121304, rel=2e-6)


def test_delayed_pulse_swings_between_the_reference_values(delayed):
    mean = delayed.outputs(np.linspace(0, delayed.period, 1024)).mean(axis=-1)
    np.testing.assert_allclose([mean.min(), mean.max()], [0.78146, 0.93171], atol=1e-5)


def test_winfree_refines_its_harmonics(winfree_orbit):
    assert winfree_orbit.harmonics >= 32


def test_models_without_space_use_one_point(uniform_orbit, gamma_orbit):
    assert uniform_orbit.z(0.0).shape == (1, 1) and gamma_orbit.z(0.0).shape == (2, 1)


RATES = {
    -0.7: (0.09598317, 0.2636896, 0.003496),
    -0.9: (0.07762732, 0.2455897, None),
    -2.5: (0.01596557, 0.1403957, 0.001277),
}


@pytest.mark.parametrize("eta0", RATES)
def test_firing_rates(eta0):
    (mean, largest, at_zero), rate = RATES[eta0], find(theta(eta0), bump).firing_rate()[0]
    assert rate.mean() == pytest.approx(mean, rel=2e-5)
    assert rate.max() == pytest.approx(largest, rel=2e-5)
    assert at_zero is None or rate[0] == pytest.approx(at_zero, abs=5e-7)


@settings(max_examples=4)
@given(angle=st.floats(0.1, 6.2))
@pytest.mark.parametrize(("eta0", "period"), [(-0.7, 3.5754341), (-2.5, 6.9754454)])
def test_start_can_sit_anywhere_on_the_ring(eta0, period, angle):
    orbit = find(theta(eta0), lambda x: bump(x - angle))
    assert orbit.period == pytest.approx(period, rel=2e-6)
    assert orbit.firing_rate().mean() == pytest.approx(RATES[eta0][0], rel=2e-5)


def test_both_firing_rate_formulas_agree(delayed):
    ts = delayed.period * np.arange(1024) / 1024
    z, drive = np.asarray(delayed.z(ts)), np.asarray(delayed.drive(ts))
    w = (1 - z.conj()) / (1 + z.conj())
    np.testing.assert_allclose(delayed.firing_rate(ts), w.real / np.pi, rtol=1e-9)
    np.testing.assert_allclose(delayed.voltage(ts), w.imag, rtol=1e-9, atol=1e-12)
    winding = (1 - z + (-2 + 0.1j + drive) * (1 + z)).real.mean(axis=0) / (2 * np.pi)
    for rate in (winding, w.real.mean(axis=0) / np.pi):
        np.testing.assert_allclose(delayed.firing_rate(), rate, rtol=0, atol=1e-7)


def test_orbit_at_any_time_and_place(coarse):
    ts = np.array([[0.3, 1.1], [2.0, -7.5]])
    z = coarse.z(ts)
    assert z.shape == (2, 2, 1, 256)
    np.testing.assert_allclose(coarse.z(ts + 3 * coarse.period), z, atol=1e-10)
    np.testing.assert_allclose(coarse.z(ts, x=coarse.x[5:7] - 2 * np.pi), z[..., 5:7], atol=1e-10)


def test_summary(coarse):
    text = repr(coarse)
    assert "3.5754" in text and "256 points, 10 harmonics, 64 steps" in text and "error" in text


def test_structured_jacobian_equals_jacfwd():
    model = two_populations(0.3)
    series = 0.2 * np.random.default_rng(0).normal(size=(2, 3, 5))
    problem = pose(model, model.replace(gamma=0.1), series, np.float64(3), Frame(), np.float64(1))

    @jax.jit
    def both(y):
        system = problem.system(Grid.of(model, Resolution(12, 2, 8), fixed=True, matrix_free=False))
        return jacobian_matrix(system, y)[1], jax.jacfwd(lambda y: system.residual(y)[0])(y)

    np.testing.assert_allclose(*both(problem.y), rtol=0, atol=1e-11)


def test_starts_of_every_kind(alternating):
    x = 2 * np.pi * np.arange(64) / 64
    for start in (np.asarray(bump(x)).tolist(), nf.simulate(theta(), bump, 10), alternating):
        assert find(theta(), start).period == pytest.approx(3.5754341, rel=2e-6)
    assert find(theta(-0.9), alternating).period == pytest.approx(3.9544967, rel=2e-6)


@pytest.mark.slow
def test_unstable_steady_state_as_the_start():
    state = nf.find_steady_state(adapting(), 0)
    assert find(state.model, state).period == pytest.approx(3.7138389, rel=1e-6)


def test_ring_length_only_rescales_space():
    orbit = find(theta(domain=nf.Ring(50)), lambda x: bump(2 * np.pi * x / 50))
    assert orbit.period == pytest.approx(3.5754341, rel=2e-6)
    assert orbit.firing_rate(x=12.5)[0, 0] == pytest.approx(RATES[-0.7][1], rel=2e-5)


@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_unit_of_time_does_not_matter(unit):
    model = gamma_rhythm()
    paths = [f"populations.{i}.tau" for i in (0, 1)]
    paths += [f"connections.{i}.synapse.tau" for i in (0, 1)]
    orbit = find(model.replace({path: unit * model.get(path) for path in paths}), 0)
    assert orbit.period == pytest.approx(24.2349689 * unit, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("excitation", "period"), [(14, 3.6130982), (15, 7.0049392)])
def test_either_side_of_a_period_doubling(excitation, period):
    # By shooting with SciPy's DOP853.
    assert find(adapting(excitation=excitation), 0).period == pytest.approx(period, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("excitation", "turns"), [(14.79, 1), (14.81, 2)])
def test_the_stable_orbit_comes_back_close_to_a_period_doubling(excitation, turns):
    # The doubling is at 14.7980853, with period 3.5313581.
    orbit = find(adapting(excitation=excitation), 0)
    assert orbit.period == pytest.approx(turns * 3.5313581, rel=1e-3)


def test_steady_attractor_is_reported():
    with pytest.raises(nf.ConvergenceError, match="settled to a steady state"):
        find(theta(-3.3), bump)


def test_slowly_fading_oscillation_is_reported_and_handed_on(steady_bump):
    with pytest.raises(nf.ConvergenceError, match="fading.*to a steady state") as caught:
        find(theta(-2.0, 0.1), bump)
    state = nf.find_steady_state(theta(-2.0, 0.1), caught.value.best)
    np.testing.assert_allclose(state.z(x=steady_bump.x), steady_bump.z(), atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "looks"),
    [
        (lambda: (theta(-0.5), bump), "quasi-periodic"),
        (lambda: (adapting(excitation=21), 0), "chaotic"),
    ],
    ids=["quasi-periodic", "chaotic"],
)
def test_motion_that_never_repeats_is_reported(arguments, looks):
    message = f"never repeats.*looks {looks}.*max_time"
    with pytest.raises(nf.ConvergenceError, match=message) as caught:
        find(*arguments(), max_time=500)
    assert caught.value.best.ts[-1] == pytest.approx(500)


def test_failure_of_newton_gives_the_residual_and_advice(coarse):
    with pytest.raises(nf.ConvergenceError, match=r"relative residual \d.*[Tt]ry"):
        nf.solve(theta(gamma=3.0), coarse)


def test_tol_out_of_reach_keeps_the_best_orbit(monkeypatch):
    monkeypatch.setattr("nfjax.coupling.domains.MAX_POINTS", 256)
    with pytest.raises(nf.ConvergenceError, match="out of reach.*limit") as caught:
        find(theta(), bump)
    assert caught.value.best.period == pytest.approx(3.5754244, rel=2e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": 1.2}, "unit disc"),
        ({"start": lambda x: 2 * jnp.sin(x)}, "unit disc"),
        ({"start": np.nan}, "must be finite"),
        ({"start": np.zeros((3, 16))}, r"shape \(3, 16\)"),
        ({"start": np.zeros(100), "points": 256}, "100 points, but the grid has 256"),
        ({"start": "bump"}, "must be a number, an array or a function"),
        ({"start": None}, "must be a number, an array or a function"),
        ({"model": "theta"}, "must be a model"),
        ({"tol": 1e-15}, "out of reach"),
        ({"tol": -1}, "tol must be a positive"),
        ({"points": 10**7}, "beyond the limit"),
        ({"points": 2}, "at least 3 points"),
        ({"points": 25.5}, "whole number"),
        ({"harmonics": 50_000}, "beyond the limit"),
        ({"steps": 64}, "pin `harmonics` too"),
        ({"harmonics": 10, "steps": 16}, "at least 22"),
        ({"max_time": 0}, "max_time must be a positive"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        find(**{"model": theta(), "start": bump, **arguments})


def test_start_from_another_kind_of_model_is_refused(gamma_orbit):
    with pytest.raises(ValueError, match="1 population.*2 population"):
        find(uniform(), gamma_orbit)


def test_transformations_point_to_solve():
    with pytest.raises(TypeError, match="transform `solve`"):
        jax.grad(lambda eta0: find(theta(eta0), bump).period)(-0.7)
