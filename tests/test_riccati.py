"""The periodic solution of one Riccati equation."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import nfjax as nf
from nfjax.riccati.mobius import Mobius
from nfjax.riccati.step import StepSlopes, step_map

PERIOD = 3.0
METHODS = [nf.Magnus(), nf.ThreeTrajectories()]


def neuron(current, gamma):
    outer = (1j * (current - 1) - gamma) / 2
    return outer, 1j * (current + 1) - gamma, outer


def driven(mean=0.3, gamma=0.2):
    return lambda t: neuron(mean + 1.5 * jnp.sin(2 * np.pi * t / PERIOD), gamma)


@pytest.fixture(scope="module")
def integrated():
    """The last of 80 periods of SciPy's solution, at 17 times, and its multiplier."""

    def field(t, y):
        c0, c1, c2 = neuron(0.3 + 1.5 * np.sin(2 * np.pi * t / PERIOD), 0.2)
        return [c0 + c1 * y[0] + c2 * y[0] ** 2, c1 + 2 * c2 * y[0]]

    ts = PERIOD * np.linspace(79, 80, 17)
    z, log = solve_ivp(field, (0, ts[-1]), [0j, 0j], "DOP853", ts, rtol=1e-13, atol=1e-13).y
    return z, np.exp(log[-1] - log[0])


@pytest.mark.parametrize("method", METHODS, ids=["magnus", "three"])
def test_equals_long_integration(method, integrated):
    solution = nf.periodic_riccati(driven(), PERIOD, steps=1024, method=method)
    np.testing.assert_allclose(solution.z[::64], integrated[0], rtol=0, atol=1e-9)
    np.testing.assert_allclose(solution.multiplier, integrated[1], rtol=1e-8)
    np.testing.assert_allclose(solution.ts[::64], np.linspace(0, PERIOD, 17))


def test_fourth_order(integrated):
    errors = [
        abs(nf.periodic_riccati(driven(), PERIOD, steps=16 * k).z[::k] - integrated[0]).max()
        for k in (2, 4, 8)
    ]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 4, atol=0.1)


@given(st.floats(-2, 2), st.floats(0.01, 1), st.complex_numbers(max_magnitude=0.99))
def test_a_step_with_constant_coefficients_is_the_exponential(current, gamma, z):
    c0, c1, c2 = samples = tuple(jnp.asarray(0.1 * c) for c in neuron(current, gamma))
    (a, b), (c, d) = expm(np.array([[c1 / 2, c0], [-c2, -c1 / 2]]))
    assert step_map(samples, samples)(z) == pytest.approx((a * z + b) / (c * z + d), abs=1e-12)


@pytest.mark.parametrize("length", [0.1, 3.1425, 40.0], ids=["short", "a whole turn", "long"])
def test_any_step_keeps_the_disc_and_has_the_slopes_of_its_differences(length):
    # A step that turns z once round is at a pole of θ/tanh θ.
    def samples(extra):
        return tuple(tuple(length * c for c in neuron(i + extra, 1e-4)) for i in (1.0, 1.0001))

    z, h = 0.999 * jnp.exp(1j * jnp.arange(6.0)), 1e-6
    given, change = jax.jvp(samples, (jnp.zeros(6),), (jnp.ones(6),))
    step = step_map(*given)
    slopes = StepSlopes.of(step, z)
    assert (abs(step(z)) < 1).all()
    np.testing.assert_allclose(slopes.gain, (step(z + h) - step(z - h)) / (2 * h), rtol=1e-7)
    above, below = (step_map(*samples(jnp.full(6, side)))(z) for side in (h, -h))
    by_nodes = slopes.push_at(given, 0, change[0]) + slopes.push_at(given, 1, change[1])
    for push in slopes.push(given, change), by_nodes:
        np.testing.assert_allclose(push, (above - below) / (2 * h), atol=1e-7)


def test_default_steps_meet_the_tolerance(integrated):
    z = nf.periodic_riccati(driven(), PERIOD, tol=1e-8).z
    assert abs(z[:: len(z) // 16] - integrated[0]).max() < 1e-8


@pytest.mark.slow
def test_methods_agree_from_weak_to_strong_contraction():
    # The last equation contracts so strongly that the three trajectories merge.
    equations = driven(np.array([2.0, 0.3, -1.0, -40.0]), np.array([1e-3, 0.05, 0.5, 1.0]))
    magnus, three = (nf.periodic_riccati(equations, PERIOD, steps=2048, method=m) for m in METHODS)
    assert abs(magnus.multiplier[0]) > 0.99 and abs(magnus.multiplier[-1]) < 1e-12
    np.testing.assert_allclose(magnus.z, three.z, rtol=0, atol=1e-7)


@pytest.mark.parametrize("contraction", [1e-2, 1e-8])
def test_a_map_through_points_that_nearly_coincide_keeps_its_digits(contraction):
    fixed, starts = 0.3 + 0.6j, jnp.array([-0.95, 0.0, 0.95], dtype=complex)
    ends = fixed + contraction * (starts - fixed) / (1 + 0.4j * starts)
    assert abs(Mobius.through(starts, ends).fixed_point() - fixed) < 1e-14


def test_three_trajectories_take_a_fixed_step_solver():
    method = nf.ThreeTrajectories(diffrax.Euler())
    z = nf.periodic_riccati(driven(), PERIOD, steps=1024, method=method).z
    error = abs(z - nf.periodic_riccati(driven(), PERIOD, steps=1024).z).max()
    assert 1e-4 < error < 0.05


@pytest.mark.parametrize("method", METHODS, ids=["magnus", "three"])
def test_constant_coefficients_give_the_closed_form(method):
    current, gamma = np.array([-9.0, -0.5, 0.0, 4.0]), 0.05
    root = np.sqrt(current + 1j * gamma)
    solution = nf.periodic_riccati(
        lambda t: neuron(current, gamma), PERIOD, steps=1024, method=method
    )
    assert abs(solution.z - (1 - root) / (1 + root)).max() < 1e-9
    np.testing.assert_allclose(solution.multiplier, np.exp(2j * root * PERIOD), atol=1e-9)


def test_linear_equation():
    solution = nf.periodic_riccati(
        lambda t: (0.5 * jnp.exp(1j * t), -1.0, 0), 2 * np.pi, steps=1024
    )
    assert abs(solution.z - 0.5 * np.exp(1j * solution.ts) / (1 + 1j)).max() < 1e-10


@jax.jit
def admissible(weights, damping, period):
    def coefficients(t):
        angle = 2 * np.pi * t / period
        a, b, c, d, e = weights @ jnp.array([1, jnp.cos(angle), jnp.sin(2 * angle)])
        push, inward = a + 1j * b, damping * 0.6 * jnp.tanh(d) * jnp.exp(1j * e)
        return push, 1j * c - damping, inward - push.conj()

    return nf.periodic_riccati(coefficients, period, steps=4096)


@given(
    seed=st.integers(0, 2**31),
    damping=st.floats(-6, 1.5).map(lambda x: 10**x),
    period=st.sampled_from([0.01, 1.0, 30.0, 500.0]) | st.floats(0.01, 500),
)
def test_admissible_coefficients_keep_the_solution_in_the_disc(seed, damping, period):
    weights = np.random.default_rng(seed).normal(size=(5, 32, 3))
    solution = admissible(weights, np.float64(damping), np.float64(period))
    assert solution.converged.all()
    assert abs(solution.z).max() < 1 and abs(solution.multiplier).max() < 1


def test_long_period_does_not_overflow():
    def current(t, xp):
        return -2 + 2.5 * xp.cos(2 * np.pi * t / 500)

    def field(t, z):
        c0, c1, c2 = neuron(current(t, np), 0.1)
        return c0 + c1 * z + c2 * z**2

    z = nf.periodic_riccati(lambda t: neuron(current(t, jnp), 0.1), 500, steps=16384).z
    exact = solve_ivp(field, (250, 500), [0j], "DOP853", rtol=1e-11, atol=1e-11).y[0, -1]
    assert abs(z[0] - exact) < 1e-8


@pytest.mark.parametrize("method", [METHODS[0], pytest.param(METHODS[1], marks=pytest.mark.slow)])
def test_gradient_equals_finite_differences(method):
    @jax.jit
    @jax.value_and_grad
    def height(mean):
        return nf.periodic_riccati(driven(mean), PERIOD, steps=32, method=method).z[5].imag

    difference = float(height(0.3 + 1e-4)[0] - height(0.3 - 1e-4)[0]) / 2e-4
    assert height(0.3)[1] == pytest.approx(difference, rel=1e-5)


@pytest.mark.parametrize("steps", [None, 128])
@pytest.mark.parametrize("gamma", [-0.2, np.nan])
def test_coefficients_that_leave_the_disc_are_refused(gamma, steps):
    with pytest.raises(nf.ConvergenceError, match="map the disc into itself"):
        nf.periodic_riccati(driven(gamma=gamma), PERIOD, steps=steps)
    assert not nf.periodic_riccati(driven(gamma=gamma), PERIOD, steps=steps, throw=False).converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"period": -1.0}, "period must be a positive"),
        ({"period": np.inf}, "period must be a positive"),
        ({"steps": 0}, "steps must be a whole number"),
        ({"steps": 2**21}, "beyond the limit"),
        ({"tol": 0}, "tol must be a positive"),
        ({"tol": 1e-18}, "out of reach"),
        ({"method": "magnus"}, r"Magnus\(\)"),
        ({"coefficients": lambda t: (t, t)}, "three values"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nf.periodic_riccati(**{"coefficients": driven(), "period": PERIOD, **arguments})


def test_jit_needs_steps():
    with pytest.raises(ValueError, match="number of `steps`"):
        jax.jit(lambda mean: nf.periodic_riccati(driven(mean), PERIOD).z)(0.3)


@pytest.mark.parametrize("steps", [49, 98, 100, 196])
def test_any_number_of_steps_keeps_the_order(steps):
    # For some of these, steps · (k/steps) falls just short of k.
    def coefficients(t):
        current = 0.3 + 1.5 * jnp.sin(2 * jnp.pi * t / 3)
        outer = (1j * (current - 1) - 0.2) / 2
        return outer, 1j * (current + 1) - 0.2, outer

    coarse, fine = (nf.periodic_riccati(coefficients, 3.0, steps=n).z[0] for n in (steps, 1024))
    assert abs(coarse - fine) < 5 / steps**4
