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


@slow
def test_the_solver_decides_the_accuracy():
    sizes, method = {"harmonics": 16, "steps": 256}, nf.ThreeTrajectories(diffrax.Tsit5())
    orbit = nf.find_orbit(uniform(), 0.5, **sizes, method=method, progress=False)
    assert orbit.period == pytest.approx(1.7707307, rel=1e-6)
    rough = nf.solve(uniform(), orbit, method=nf.ThreeTrajectories(diffrax.Euler()), throw=False)
    assert not abs(rough.period - 1.7707307) < 1e-3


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
