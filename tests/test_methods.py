"""The paper's own pipeline, three trajectories in Diffrax, against the default."""

import diffrax
import jax
import jax.numpy as jnp
import pytest
from cases import uniform
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax.riccati.stretch import Stretch

slow = pytest.mark.slow


# Both methods solve one discrete problem in space and in harmonics, so those can be coarse.
SIZES = {"points": 128, "harmonics": 10, "steps": 128, "progress": False}
# At a tight tolerance, steps that are chosen anew in the backward pass are 2e-5 off.
TIGHT = nf.ThreeTrajectories(diffrax.Dopri8(), 1e-11)


@pytest.fixture(scope="module")
def orbit(alternating):
    return nf.find_orbit(alternating.model, alternating, **SIZES)


@slow
def test_period_and_gradient_agree(orbit):
    """`python -m benchmarks --only methods` has the paper's other models."""

    def period(value, method):
        return nf.solve(orbit.model.replace(eta0=value), orbit, method=method).period

    fast, paper = (jax.value_and_grad(period)(-0.7007, m) for m in (nf.Magnus(), TIGHT))
    assert_allclose(paper, fast, rtol=1e-6)
    assert paper[0] != fast[0]


@slow
def test_the_solver_decides_the_accuracy(orbit):
    found = nf.find_orbit(orbit.model, orbit, **SIZES, method=TIGHT)
    assert 1e-12 < abs(found.period / orbit.period - 1) < 1e-6
    rough = nf.solve(orbit.model, orbit, method=nf.ThreeTrajectories(diffrax.Euler()), throw=False)
    assert not abs(rough.period - orbit.period) < 1e-3


def test_an_implicit_solver_can_be_differentiated():
    def end(rate):
        stretch = Stretch(lambda t, y: -rate * y**2, diffrax.Kvaerno5(), 1e-8, 1.0, 0.1)
        return stretch.replayed(jnp.ones(1), 256)[0]

    # The end is 1 / (1 + rate).
    assert_allclose(jax.jit(lambda r: jax.jvp(end, (r,), (1.0,)))(3.0), [1 / 4, -1 / 16], rtol=1e-6)


def test_bad_methods(uniform_orbit):
    with pytest.raises(TypeError, match="Magnus"):
        nf.solve(uniform(), uniform_orbit, method="three")
    with pytest.raises(TypeError, match="Magnus"):
        nf.find_orbit(uniform(), 0.5, method=diffrax.Tsit5())
    with pytest.raises(TypeError, match="Diffrax solver"):
        nf.ThreeTrajectories(diffrax.Tsit5)
