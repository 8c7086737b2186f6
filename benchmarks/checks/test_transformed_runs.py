"""Derivatives of simulations on each kind of model and start, against finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    bump,
    delayed_mass,
    delayed_nodes,
    inhibitory,
    plastic,
    resting_pair,
    theta,
    two_groups,
)
from independent import slope
from numpy.testing import assert_allclose

import nfjax as nf


def end(*args, **options):
    z = nf.simulate(*args, progress=False, **options).z[-1]
    return jnp.sum((z.real + 0.5 * z.imag) * np.cos(np.arange(z.shape[-1])))


def slow_variables(p):
    model = plastic(p[0]).replace({"connections.0.plasticity.tau_d": 10 * p[1]})
    return end(model, {"z": 0.1 * p[2], "connections.0.x": p[2]}, 3.0)


def network(p):
    model = delayed_nodes()
    changes = {"speed": p[0], "weights.0.1": p[1], "distances.2.1": p[2]}
    moved = model.replace({f"connections.0.kernel.{name}": x for name, x in changes.items()})
    return end(moved.replace(forcing=nf.Pulse([1.0, 0, 0, 2.0], p[2], 0.4)), 0.1, 4.0)


def ring_with_speed(p):
    kernel = nf.ExponentialKernel(0.3 * p[0], speed=3 * p[1])
    return end(theta(-0.5, 0.2, kernel=kernel, kappa=p[2]), bump, 3.0, points=16)


def torus_with_speed(p):
    kernel = nf.ExponentialKernel(0.3 * p[0], speed=3 * p[1])
    model = theta(-0.5, 0.2, kernel=kernel, kappa=p[2], domain=nf.Torus())
    return end(model, lambda x: 0.5 * np.sin(x[0] + 2 * x[1]), 2.0, points=6)


def closure_and_samples(p):
    closure = nf.Stimulus.from_function(lambda t, x: p[0] * jnp.sin(p[1] * t))
    samples = nf.Stimulus(jnp.array([1.0, p[2], -1.0]), p[1], start=p[0])
    return end(resting_pair().replace(forcing=closure + samples), 0.0, 5.0)


def final_time_and_two_runs(p):
    model = delayed_mass().replace({"populations.0.eta": p[0]})
    first = nf.simulate(model, 0.1 * p[1], 2.0)
    return end(model, first, 4 * p[2])


def noisy_network(p):
    model = delayed_nodes().replace(
        {"connections.0.kernel.speed": p[0], "connections.0.weight": -p[1]}
    )
    options = {"noise": 0.3 * p[2], "key": jax.random.key(0), "step": 0.02, "dt": 1.0}
    return end(model, 0.1, 5.0, **options)


def noisy_ring(p):
    kernel = nf.ExponentialKernel(0.3, speed=3 * p[0])
    options = {"noise": 0.3 * p[1], "key": jax.random.key(0), "step": 0.02, "dt": 1.0}
    return end(theta(-0.5, 0.2, kernel=kernel), bump, 3.0, points=16, correlation=p[2], **options)


@pytest.mark.parametrize(
    ("function", "rtol"),
    [
        (slow_variables, 1e-6),
        (network, 1e-4),
        (ring_with_speed, 1e-3),
        (torus_with_speed, 1e-3),
        (closure_and_samples, 1e-6),
        (final_time_and_two_runs, 1e-4),
        (noisy_network, 1e-3),
        (noisy_ring, 1e-2),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_gradient(function, rtol):
    p = jnp.array([1.03, 0.91, 0.83])
    value, gradient = jax.jit(jax.value_and_grad(function))(p)
    expected = slope(function, p, 1e-4 if "noisy" in function.__name__ else 2e-3)
    assert_allclose(value, function(p), rtol=rtol / 10)
    assert_allclose(gradient, expected, rtol=0, atol=rtol * abs(expected).max())


def test_a_start_on_a_traced_orbit_with_a_delay():
    model = inhibitory().replace({"connections.0.synapse": nf.Delay(0.5)})
    model = model.replace({"connections.0.weight": -5.0, "populations.0.delta": 0.3})
    orbit = nf.find_orbit(model, 0.0, progress=False)

    def gap(eta):
        moved = nf.solve(model.replace({"populations.0.eta": eta}), orbit)
        run = nf.simulate(moved.model, moved, moved.period)
        return (run.z[-1] - run.z[0]).real.sum(), run.z[100].real.sum()

    (closes, _), (stays_closed, moves) = jax.jvp(gap, (3.01,), (1.0,))
    assert abs(closes) < 1e-5 and abs(stays_closed) < 1e-4 < 1e-2 < abs(moves)


def test_a_start_on_a_state_that_turns():
    model = two_groups(7.0, distances=[[0.0, 0.02], [0.02, 0.0]])
    state = nf.find_steady_state(model, np.array([[0.8, 0.4j]]), progress=False)
    run = eqx.filter_jit(lambda state: nf.simulate(state.model, state, 1.0))(state)
    assert_allclose(run.z[-1], np.exp(1j * state.rotation) * state.z(), atol=1e-6)


def test_a_hessian():
    def rate(p):
        return end(resting_pair().replace(forcing=nf.Pulse([p[0], 0.0], p[1], 2.0)), 0.0, 8.0)

    p = jnp.array([3.0, 1.3])
    assert_allclose(jax.hessian(rate)(p), slope(jax.jit(jax.grad(rate)), p, 1e-3), rtol=1e-5)


def test_a_gradient_outside_jit_finds_its_own_sizes_and_raises():
    def long_delay(tau, **options):
        return end(delayed_mass(tau), 0.0, 220.0, step=0.04, **options)

    assert np.isfinite(jax.grad(long_delay)(100.0))
    with pytest.raises(nf.ConvergenceError, match="delay_steps"):
        jax.grad(long_delay)(100.0, delay_steps=2048)
