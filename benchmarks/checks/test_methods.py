"""The gradient of the paper's own pipeline, against the default's."""

import diffrax
import jax
from numpy.testing import assert_allclose

import nfjax as nf


def test_period_and_gradient_agree(alternating):
    """`python -m benchmarks --only methods` has the paper's other models."""
    # Both solve one discrete problem in space and in harmonics, so those can be coarse.
    model, sizes = alternating.model, {"points": 128, "harmonics": 10, "steps": alternating.steps}
    orbit = nf.find_orbit(model, alternating, **sizes, progress=False)

    def period(value, method):
        return nf.solve(model.replace(eta0=value), orbit, method=method).period

    # At a tight tolerance, steps that are chosen anew in the backward pass are 2e-5 off.
    value, method = -0.7007, nf.ThreeTrajectories(diffrax.Dopri8(), 1e-11)
    fast, paper = (jax.value_and_grad(period)(value, m) for m in (nf.Magnus(), method))
    assert_allclose(paper, fast, rtol=1e-6)
    assert paper[0] != fast[0]
