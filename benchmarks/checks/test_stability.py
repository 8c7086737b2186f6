"""The multipliers of many orbits, against the dense method and reference values."""

import jax
import numpy as np
import pytest
from cases import adapting, inhibitory, two_populations, uniform, winfree
from test_stability import PAPER_SIZES, assert_matches_dense, moved
from test_stability import adapting_orbit as adapting_orbit

import nfjax as nf


def test_a_shared_synapse_adds_no_multiplier(adapting_orbit):
    model = adapting()
    halves = [
        model.connections[0],
        *[model.replace({"connections.1.weight": -8}).connections[1]] * 2,
    ]
    orbit = nf.find_orbit(model.replace(connections=halves), adapting_orbit, progress=False)
    for method in ("structured", "dense"):
        found, wanted = (nf.floquet(o, method=method) for o in (orbit, adapting_orbit))
        assert found.radius < np.exp(-orbit.period / 5)
        np.testing.assert_allclose(found.multipliers, wanted.multipliers, atol=1e-5)


def test_the_gradient_of_a_multiplier(coarse):
    orbit = moved(coarse, "eta0", -0.6, -0.5, **PAPER_SIZES)
    near = nf.floquet(orbit).multipliers[0]

    def modulus(eta0):
        return abs(nf.multiplier(nf.solve(orbit.model.replace(eta0=eta0), orbit), near))

    assert modulus(-0.5) == pytest.approx(abs(near), abs=1e-4)
    difference = (modulus(-0.5 + 1e-5) - modulus(-0.5 - 1e-5)) / 2e-5
    assert jax.grad(modulus)(-0.5) == pytest.approx(float(difference), rel=1e-5)


def test_the_breathing_bump(breathing):
    # The reference pair belongs to the grid of 2048 points. It sinks into the essential spectrum
    # as the grid is refined.
    on_grid = nf.floquet(nf.find_orbit(breathing.model, breathing, points=2048, progress=False))
    expected = [-0.174172 + 0.020738j, -0.174172 - 0.020738j]
    np.testing.assert_allclose(on_grid.multipliers[:2], expected, atol=1e-5)
    refined = nf.floquet(breathing)
    assert refined.stable and len(refined.multipliers) == 0 and refined.radius < 0.3
    finer = nf.floquet(breathing, radius=0.172)
    assert finer.points > 2048 and len(finer.multipliers) == 0
    assert np.abs(refined.essential).max() == pytest.approx(0.1602, abs=1e-3)


def test_two_populations(two_population_orbit):
    spectrum = nf.floquet(two_population_orbit)
    expected = [0.658207 + 0.011822j, 0.658207 - 0.011822j]
    np.testing.assert_allclose(spectrum.multipliers[:2], expected, atol=1e-5)
    assert np.abs(spectrum.essential).max() == pytest.approx(0.537533, abs=1e-3)
    assert len(spectrum.trivial) == 1


def test_ten_orbits_match_the_dense_method(
    alternating, two_population_orbit, winfree_orbit, uniform_orbit, gamma_orbit, adapting_orbit
):
    wavy = uniform().replace(kernel=nf.CosineKernel(2.4))
    orbits = [
        moved(alternating, "eta0", -0.7, points=256),
        moved(alternating, "eta0", -0.6, -0.534, points=256),
        moved(alternating, "eta0", -0.6, -0.5, points=256),
        nf.find_orbit(two_populations(0.01), two_population_orbit, points=96, progress=False),
        nf.find_orbit(two_populations(0.0), two_population_orbit, points=96, progress=False),
        nf.find_orbit(winfree(2.1), winfree_orbit, points=96, progress=False),
        moved(winfree_orbit, "epsilon", 2.05, 2.0, 1.9, points=96),
        gamma_orbit,
        moved(adapting_orbit, "connections.0.weight", 14.0, 15.5),
        nf.find_orbit(inhibitory(nf.Forcing(0.5, 3.2)), 0.0, progress=False),
        nf.find_orbit(wavy, uniform_orbit, points=96, progress=False),
    ]
    spectra = [assert_matches_dense(orbit, atol=2e-5) for orbit in orbits]
    assert [s.n_unstable for s in spectra[:10]] == [0, 2, 2, 0, 0, 0, 1, 0, 1, 0]
    assert abs(abs(spectra[1].multipliers[0]) - 1) < 1e-3
    assert spectra[8].multipliers[0].real < -1
    assert len(spectra[9].trivial) == 0
    # cos x and sin x share each multiplier of a uniform oscillation.
    assert spectra[10].multipliers[0] == pytest.approx(spectra[10].multipliers[1], abs=1e-8)
