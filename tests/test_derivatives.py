"""Derivatives through `solve`, against reference values and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import inhibitory
from numpy.testing import assert_allclose

import nfjax as nf


def period_gradient(orbit):
    return eqx.filter_grad(lambda model: nf.solve(model, orbit).period)(orbit.model)


def central(function, h=1e-5):
    return (function(h) - function(-h)) / (2 * h)


def forward(function):
    return lambda s: jax.jvp(function, (s,), (1.0,))[1]


def along(solution, directions):
    """The period and the drive on a line of models. It misses the guess, whose phase it keeps."""

    def function(s):
        model = solution.model
        moved = {path: model.get(path) + (s + 1e-3) * d for path, d in directions.items()}
        found = nf.solve(model.replace(moved), solution)
        return jnp.append(found.coefficients, getattr(found, "period", 0.0))

    return function


def check_derivatives(solution, paths, second):
    rng = np.random.default_rng(0)
    sizes = {path: np.asarray(solution.model.get(path)) for path in paths}
    directions = {
        path: np.abs(value).max().clip(0.01) * rng.uniform(0.1, 0.3, value.shape)
        for path, value in sizes.items()
    }
    for path, direction in directions.items():
        function = along(solution, {path: direction})
        expected = central(function, 1e-4)
        assert np.abs(expected).max() > 1e-5, path
        tolerance = 1e-5 * np.abs(expected).max() + 1e-7
        assert_allclose(forward(function)(0.0), expected, rtol=0, atol=tolerance, err_msg=path)
    if second:
        slope = forward(along(solution, directions))
        expected = central(slope, 1e-4)
        assert_allclose(forward(slope)(0.0), expected, rtol=0, atol=1e-4 * np.abs(expected).max())


def test_gradient_of_a_whole_model(coarse):
    gradient = period_gradient(coarse)
    # From finite differences of a separate NumPy Galerkin solver, with 256 points, 10 harmonics.
    assert_allclose([gradient.eta0, gradient.gamma], [-1.401883, 27.5810], rtol=1e-5)
    model = coarse.model
    expected = central(lambda h: nf.solve(model.replace({"kernel.A": -5 + h}), coarse).period)
    assert_allclose(gradient.kernel.A, expected, rtol=1e-5)


def test_new_values_and_other_parameters_compile_no_kernel(coarse, caplog):
    def gradient(path, value):
        return jax.grad(lambda v: nf.solve(coarse.model.replace({path: v}), coarse).period)(value)

    gradient("eta0", -0.7)
    with jax.log_compiles():
        gradient("eta0", -0.72)
        assert "Compiling" not in caplog.text
        gradient("gamma", 0.012)
        assert not any(name in caplog.text for name in ("newton", "_tangent", "_factorise"))
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


def test_a_failed_solve_has_a_nan_gradient(coarse):
    def period(eta0, throw):
        return nf.solve(coarse.model.replace(eta0=eta0), coarse, throw=throw).period

    assert np.isnan(jax.value_and_grad(period)(-6.0, False)).all()
    with pytest.raises(nf.ConvergenceError):
        jax.grad(period)(-6.0, True)


def test_a_failure_spoils_no_other_member_of_a_batch(steady_bump):
    def height(gamma):
        found = nf.solve(steady_bump.model.replace(gamma=gamma), steady_bump)
        return found.coefficients[0, 0, 0], found.converged

    gammas = jnp.array([0.11, -0.1, 0.09])
    batched = jax.jit(jax.vmap(jax.value_and_grad(height, has_aux=True)))
    (values, converged), slopes = batched(gammas)
    assert converged.tolist() == [True, False, True]
    assert np.isnan(values[1]) and np.isnan(slopes[1])
    for i in (0, 2):
        assert_allclose(values[i], height(gammas[i])[0], rtol=1e-9)
        assert_allclose(slopes[i], central(lambda h, i=i: height(gammas[i] + h)[0]), rtol=1e-5)


@pytest.mark.slow
def test_converged_derivatives_of_the_period(alternating):
    gradient = period_gradient(alternating)
    # From finite differences of a separate NumPy Galerkin solver, refined until they stood still.
    assert_allclose([gradient.eta0, gradient.gamma], [-1.401635, 27.5728], rtol=1e-5)


@pytest.mark.slow
def test_theta_field(coarse):
    check_derivatives(coarse, ["eta0", "gamma", "kappa", "kernel.A"], second=False)


@pytest.mark.slow
def test_every_quantity_of_an_orbit(coarse):
    t, x = np.array([0.3, 5.0]), np.array([1.0, 2.0, 4.5])

    def quantities(s):
        orbit = nf.solve(coarse.model.replace(eta0=-0.71 + s), coarse)
        z = orbit.z(t, x=x)
        return jnp.stack([z.real, z.imag, orbit.voltage(t, x=x), orbit.drive(t, x=x)])

    assert_allclose(forward(quantities)(0.0), central(quantities, 1e-6), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_hessian_of_a_steady_state(steady_bump):
    def height(p):
        model = steady_bump.model.replace(eta0=p[0], gamma=p[1])
        return nf.solve(model, steady_bump).coefficients[0, 0, 0]

    p, gradient = jnp.array([-2.01, 0.1]), jax.grad(height)
    first = [central(lambda h, e=e: height(p + h * e)) for e in np.eye(2)]
    second = [central(lambda h, e=e: gradient(p + h * e)) for e in np.eye(2)]
    assert_allclose(gradient(p), first, rtol=1e-5)
    assert_allclose(jax.hessian(height)(p), second, rtol=1e-5)


@pytest.mark.slow
def test_forced_qif_field_with_a_filter():
    model = inhibitory(nf.Forcing(0.5, 3.2))
    orbit = nf.find_orbit(model, 0.0, harmonics=8, steps=32, progress=False)
    paths = [f"populations.0.{name}" for name in ("eta", "delta", "tau", "gap")]
    paths += ["connections.0.weight", "connections.0.synapse.tau"]
    check_derivatives(orbit, [*paths, "forcing.amplitude", "forcing.period"], second=True)
