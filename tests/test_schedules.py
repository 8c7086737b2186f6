"""A GPU's way of arranging the work gives a CPU's results, for every kind of solution."""

import cases
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nfjax as nf

pytestmark = pytest.mark.slow


def find(model, start=0.0, **sizes):
    return nf.find_orbit(model, start, progress=False, **sizes)


def rhythm(model, **sizes):
    return find(model, cases.pacemaker_start(model), **sizes)


def every_mode():
    model = cases.pacemaker(nf.Ring(), lambda x: 5 + 0.5 * np.cos(x), nf.ExponentialKernel(1.0))
    return rhythm(model, points=32, tol=1e-7)


def delayed_nodes():
    distances = 0.3 * abs(np.cos(np.outer(np.arange(1, 6), np.arange(3, 8))))
    return rhythm(cases.pacemaker_network(5).replace({"connections.0.kernel.distances": distances}))


# How to get each kind of solution, by a fixture's name or a function, and a parameter to move.
KINDS = {
    "orbit with few modes": ("alternating", "eta0"),
    "orbit with a delay": ("delayed", "synapse.tau"),
    "steady state": ("steady_bump", "eta0"),
    "every mode": (every_mode, "connections.0.weight"),
    "torus": (lambda: find(cases.torus(), cases.spot, points=16), "eta0"),
    "nodes with delays": (delayed_nodes, "connections.0.weight"),
    "bursts": (lambda: find(cases.bursting()), "populations.0.eta"),
    "forced": (lambda: find(cases.forced()), "forcing.amplitude"),
    "slow variables": (lambda: nf.find_steady_state(cases.plastic(), 0.0), "populations.0.eta"),
    "turning": (lambda: nf.find_steady_state(cases.two_groups(20.0), 0.5), "delta"),
}


def measures(solution, path):
    """What Newton's method, the error estimate, the derivative and the spectrum each give."""
    model = solution.model
    value = model.get(path) * 1.001 + 1e-4

    def size(value):
        return (nf.solve(model.replace({path: value}), solution).coefficients ** 2).sum()

    moved = nf.solve(model.replace({path: value}), solution)
    spectrum = nf.floquet(moved, tol=1e-4, progress=False)
    return moved.coefficients, moved.error, jax.grad(size)(value), spectrum


@pytest.mark.parametrize("kind", KINDS)
def test_both_schedules_agree(kind, request, monkeypatch):
    source, path = KINDS[kind]
    solution = request.getfixturevalue(source) if isinstance(source, str) else source()
    found = {}
    for name in ("cpu", "gpu"):
        monkeypatch.setenv("NFJAX_SCHEDULE", name)
        found[name] = measures(solution, path)
    series, error, slope, spectrum = found["gpu"]
    assert_allclose(series, found["cpu"][0], atol=1e-9 * abs(series).max())
    assert_allclose(error, found["cpu"][1], rtol=1e-2, atol=1e-12)
    assert_allclose(slope, found["cpu"][2], rtol=1e-7)
    expected = found["cpu"][3]
    assert (spectrum.stable, spectrum.certain) == (expected.stable, True)
    assert_allclose(
        np.sort_complex(spectrum.exponents.round(9)),
        np.sort_complex(expected.exponents.round(9)),
        atol=1e-7,
    )
