"""Every tool gives the same without a matrix as with one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import bump, inhibitory, theta
from numpy.testing import assert_allclose
from test_matrix_free import forced, period_of
from test_matrix_free import six_nodes as six_nodes

import nfjax as nf
from nfjax.solutions.results import unwrap


def both_ways(function):
    results = []
    for matrix in (True, False):
        with forced(matrix):
            results.append(function())
    return results


def delayed_bumps():
    model = theta(-2.0, 0.1, synapse=nf.Delay(1.0))
    orbit = nf.find_orbit(model, bump, points=48, harmonics=12, steps=64, progress=False)
    return orbit, "synapse.tau"


def forced_mass():
    return nf.find_orbit(inhibitory(nf.Forcing(0.5, 3.2)), 0.0, progress=False), "forcing.period"


def steady_on_a_torus():
    model = nf.ThetaField(
        lambda x: -0.3 + 0.2 * np.cos(x[0]) * np.sin(x[1]),
        0.3,
        1.0,
        nf.GaussianKernel(1.0) - 0.5 * nf.LocalKernel(),
        domain=nf.Torus(),
    )
    return nf.find_steady_state(model, 0.0, points=8), "kernel.kernels.0.width"


@pytest.mark.parametrize("case", [delayed_bumps, forced_mass, steady_on_a_torus])
def test_values_and_gradients_are_those_of_the_matrix(case):
    start, path = case()

    def measure(value):
        moved = nf.solve(start.model.replace({path: value}), start)
        return jnp.sum(moved.coefficients**2) + getattr(moved, "period", 0.0), moved

    def run():
        value = start.model.get(path) * 1.003
        slope, moved = jax.grad(measure, has_aux=True)(value)
        return slope, np.asarray(moved.coefficients), unwrap(moved).grid().matrix_free

    dense, free = both_ways(run)
    assert free[2] and not dense[2]
    assert_allclose(free[0], dense[0], rtol=1e-9)
    assert_allclose(free[1], dense[1], atol=1e-9 * abs(dense[1]).max())


def test_batches_second_derivatives_and_the_phase_response(six_nodes):
    def run():
        period = period_of(six_nodes)
        # The last weight is far beyond the end of the rhythm.
        batch = jax.jit(jax.vmap(period))(jnp.array([-10.1, -9.8, 400.0]))
        again = nf.solve(six_nodes.model, six_nodes)
        return batch, jax.hessian(period)(-10.1), nf.phase_response(again).z, again.error

    dense, free = both_ways(run)
    assert np.isfinite(free[0]).tolist() == [True, True, False]
    for ours, theirs, tol in zip(free, dense, (1e-9, 1e-8, 1e-8, 1e-2), strict=True):
        assert_allclose(ours, theirs, atol=tol * np.nanmax(abs(theirs)))


def test_events_and_switching(six_nodes):
    path = "populations.0.delta"
    options = {"bounds": (0.5, 4.0), "progress": False}
    with forced(False):
        rest = nf.find_steady_state(six_nodes.model.replace({path: 4.0}), 0.0)
        hopf = nf.continue_branch(rest, path, stop_at=("hopf",), **options).events[0]
        born = nf.switch_branch(hopf)
        cycles = nf.continue_branch(born, path, harmonics=24, steps=128, **options)
    assert_allclose(nf.floquet(hopf.solution, method="dense").exponents[0].real, 0, atol=1e-6)
    assert_allclose(cycles.period[np.argmin(cycles.parameter)], six_nodes.period, rtol=1e-8)


def test_a_turing_pattern_with_every_mode():
    kernel = 2 * nf.ExponentialKernel(1.0) - 2 * nf.ExponentialKernel(2.0)
    link, path = nf.Connection(0, 0, 5.0, kernel), "connections.0.weight"
    model = nf.QIFField([nf.Population(1.0, 1.0)], [link], domain=nf.Ring(8.0))
    with forced(False):
        rest = nf.find_steady_state(model, 0.0)
        branch = nf.continue_branch(rest, path, bounds=(5, 14), progress=False)
        pattern = nf.switch_branch(branch.events[0], amplitude=0.2)
    r, v, k = rest.firing_rate()[0, 0], rest.voltage()[0, 0], 2 * np.pi / 8
    gain = 2 / (1 + k**2) - 2 / (1 + 4 * k**2)
    assert_allclose(branch.events[0].parameter * gain, 2 * (v**2 / r + np.pi**2 * r), rtol=1e-6)
    run = nf.simulate(pattern.model, pattern, 2.0, progress=False)
    assert np.ptp(pattern.firing_rate()) > 1e-3
    assert_allclose(run.z[-1], run.z[0], atol=1e-5)
