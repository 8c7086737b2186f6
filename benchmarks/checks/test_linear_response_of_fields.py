"""The linear response on each domain, and its derivatives in a network's weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import bump, delayed_nodes, theta
from independent import slope
from numpy.testing import assert_allclose
from test_linear_response import rest_of, uniform_field, wave_response

import nfjax as nf
from nfjax.linear_response.stable import growing_modes


def test_a_torus_by_gmres_with_its_gradient():
    model = uniform_field(nf.Torus())
    rest = rest_of(model)

    def wave(x):
        return np.cos(x[0] + 2 * x[1])

    def response(weight):
        state = nf.solve(model.replace({"connections.0.weight": weight[0]}), rest)
        return nf.frequency_response(state, [0.4], wave)[0, 0]

    p = jnp.array([-4.0])
    assert_allclose(response(p), wave_response(rest, 5**0.5, 0.4) * wave(rest.x), atol=1e-9)
    gradient = jax.grad(lambda p: response(p)[0].imag)(p)
    assert_allclose(gradient, slope(lambda p: response(p)[0].imag, p, 1e-2), rtol=1e-6)


def test_a_ring_with_a_speed_against_a_weak_forcing():
    kernel = nf.ExponentialKernel(0.5, speed=4.0)
    model = theta(lambda x: 0.5 + 0.3 * np.cos(x), 0.5, kernel=kernel, kappa=-1.0)
    rest = rest_of(model, points=32)
    forced = model.replace(forcing=nf.Forcing(lambda x: 1e-4 * np.sin(2 * x), 3.0))
    run = nf.simulate(forced, rest, 45.0, dt=0.75, tol=1e-11, progress=False)
    gain = nf.frequency_response(rest, 1 / 3, lambda x: 1e-4 * np.sin(2 * x), quantity="voltage")
    change = run.voltage()[-2:] - rest.voltage()
    assert_allclose(change, [-gain.real, gain.imag], atol=1e-3 * abs(gain).max())


def test_a_bump_held_in_place_against_a_noisy_run():
    model = theta(lambda x: -2.0 + 0.5 * np.sin(x - np.pi), 0.4)
    rest = nf.find_steady_state(model, bump, points=32, progress=False)
    options = {"noise": 0.02, "correlation": 1.0}
    expected = nf.covariance(rest, **options)[0, :, 0]
    run = nf.simulate(model, rest, 4e4, dt=0.5, key=jax.random.key(0), progress=False, **options)
    sizes = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert abs((np.cov(run.firing_rate()[:, 0].T) - expected) / sizes).max() < 0.06


def test_the_gradient_in_every_weight_and_the_speed():
    model = delayed_nodes(5)
    rest = rest_of(model)

    def measure(p):
        changes = {"weights": p[1:].reshape(5, 5), "speed": p[0]}
        moved = model.replace({f"connections.0.kernel.{name}": x for name, x in changes.items()})
        return nf.covariance(nf.solve(moved, rest), 0.1, tol=1e-8)[0, 0, 0, 1]

    p = jnp.append(1.0, model.connections[0].kernel.weights)
    expected = slope(measure, p, 1e-3)
    assert_allclose(jax.grad(measure)(p), expected, rtol=0, atol=1e-7 * abs(expected).max())
    assert_allclose(jax.jacfwd(measure)(p), expected, rtol=0, atol=1e-7 * abs(expected).max())


@pytest.mark.parametrize("seed", range(12))
def test_the_count_of_growing_modes_is_that_of_floquet(seed):
    rng = np.random.default_rng(seed)
    kernel = nf.MatrixKernel(rng.uniform(size=(6, 6)) / 3, rng.uniform(0, 2, (6, 6)))
    population = nf.Population(rng.uniform(1, 4, 6), 10 ** rng.uniform(-1.7, 0))
    link = nf.Connection(0, 0, rng.uniform(-8, 0), kernel)
    rest = rest_of(nf.QIFField([population], [link], domain=nf.Network(6)))
    spectrum = nf.floquet(rest, progress=False)
    assert growing_modes(rest.model, rest.coefficients, 6) == spectrum.n_unstable
    if spectrum.n_unstable:
        with pytest.raises(ValueError, match=f"with {spectrum.n_unstable} growing"):
            nf.covariance(rest, 0.1)
    else:
        loose, tight = (nf.covariance(rest, 0.1, tol=tol)[0, :, 0] for tol in (1e-2, 1e-9))
        assert_allclose(np.diag(loose), np.diag(tight), rtol=1e-2)
