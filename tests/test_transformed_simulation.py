"""`simulate` under `jit`, `vmap` and `grad`, against plain runs and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import delayed_mass, resting_pair
from independent import slope
from numpy.testing import assert_allclose
from scipy.special import j0

import nfjax as nf
from nfjax.coupling.traced_taps import bessel_j0


def simulate(*args, **options):
    return nf.simulate(*args, progress=False, **options)


def test_gradients_in_the_edges_of_pulses_that_touch(pair_at_rest):
    def rate(p):
        # The edges lie on saved times, and the second pulse begins where the first ends.
        forcing = nf.Pulse([p[0], 0.0], p[1], p[2]) + nf.Pulse([p[3], 0.0], p[4], 1.0)
        run = simulate(resting_pair().replace(forcing=forcing), pair_at_rest, 15.0, dt=1.0)
        return run.firing_rate()[-1, 0, 0]

    gradient = jax.jit(jax.grad(rate))
    reference = gradient(jnp.array([3.0, 5.0, 2.0, 0.0, 7.0]))[0]
    assert_allclose(reference, 0.00195611185, rtol=0, atol=2e-11)
    p = jnp.array([3.0, 5.0, 2.0, -2.0, 7.0])
    assert_allclose(gradient(p), slope(rate, p, 1e-5), rtol=1e-5)
    # At rest only the derivative moves, and it must still be accurate.
    still = jnp.array([0.0, 5.0, 2.0, 0.0, 7.0])
    assert_allclose(gradient(still)[::3], slope(rate, still, 1e-2)[::3], rtol=1e-6)


def test_a_batch_has_a_flag_for_each_failure():
    def run(tau):
        model = resting_pair().replace({"connections.0.synapse.tau": tau})
        return simulate(model, 0.0, 5.0, dt=0.5)

    batch = jax.vmap(run)(jnp.array([1.0, -1.0, 1e-9, 2.0]))
    assert batch.converged.tolist() == [True, False, False, True] and "2 of 4" in repr(batch)
    assert np.isnan(batch.firing_rate()[1:3]).all()
    assert_allclose(batch.firing_rate()[3], run(2.0).firing_rate(), rtol=1e-7)
    last = jax.tree.map(lambda x: x[3], batch)
    assert_allclose(simulate(last.model, last, 6.0).z[-1], simulate(last.model, 0, 6.0).z[-1], 1e-7)
    with pytest.raises(ValueError, match="not a batch"):
        simulate(resting_pair(), batch, 6.0)


def test_forward_derivatives_with_a_delay_and_a_traced_start():
    def rate(p, tol=1e-9):
        model = delayed_mass(p[0]).replace(forcing=nf.Pulse(2.0, p[1], 0.3))
        run = simulate(model, model.state(p[2], -0.5), 4.0, dt=1.0, tol=tol)
        return run.firing_rate()[-1, 0, 0]

    derivative = jax.jit(jax.jacfwd(rate))
    p = jnp.array([0.6, 1.0, 0.3])
    assert_allclose(derivative(p), slope(lambda p: rate(p, 1e-13), p, 1e-3), rtol=1e-5)
    # A delay can grow from zero, so the derivative there is the one from above.
    none = p.at[0].set(0.0)
    above = [rate(none.at[0].set(tau)) for tau in (0.0, 1e-3, 2e-3)]
    assert_allclose(derivative(none)[0], np.dot([-3, 4, -1], above) / 2e-3, rtol=1e-3)


def test_a_history_that_is_too_short_is_a_failure():
    def run(model):
        return simulate(model, 0.0, 40.0, dt=10.0, delay_steps=32)

    jitted = eqx.filter_jit(run)
    assert jitted(delayed_mass(0.3)).converged and not jitted(delayed_mass(15.0)).converged


def test_a_function_with_known_arguments_inside_jit():
    scaled = jax.jit(lambda a: a * simulate(resting_pair(), 0.0, 5.0).z[-1])
    assert_allclose(scaled(2.0), 2 * simulate(resting_pair(), 0.0, 5.0).z[-1])


def test_a_model_that_is_built_inside_jit_gets_its_usual_grid():
    def run(eta0):
        model = nf.ThetaField(eta0, 0.1, 1.0, nf.GaussianKernel(0.1), domain=nf.Ring(50.0))
        return simulate(model, lambda x: np.sin(x) / 2, 0.1, dt=0.1).z

    assert jax.eval_shape(run, 0.5).shape == (2, 1, 512)


def test_the_shape_cannot_be_traced():
    with pytest.raises(TypeError, match="shape of the trajectory"):
        jax.jit(lambda t1: simulate(resting_pair(), 0.0, t1, dt=0.1).z)(5.0)


def test_the_bessel_function():
    x = np.concatenate([np.linspace(0, 60, 601), [1e3]])
    assert_allclose(jax.jit(bessel_j0)(x), j0(x), rtol=0, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, 0.1])
def test_the_memory_of_a_gradient_hardly_grows_with_the_steps(noise):
    def memory(steps):
        def loss(eta):
            model = nf.QIFField([nf.Population(eta, 1.0)], [], domain=nf.Network(50))
            options = {"dt": steps / 100, "step": 0.1, "max_steps": 2 * steps, "noise": noise}
            return simulate(model, 0.0, steps / 10, key=jax.random.key(0), **options).z.real.sum()

        compiled = jax.jit(jax.grad(loss)).lower(jnp.ones(50)).compile()
        # A call back to the host would stall a GPU at every step.
        assert "callback" not in compiled.as_text()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(10**6) < 3 * memory(10**3)
