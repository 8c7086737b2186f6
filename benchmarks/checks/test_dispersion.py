"""Dispersion relations against each wave's own equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nfjax as nf


def gap_state(gaussian, gap, domain):
    population = nf.Population(1.0, 0.5, gap=gap, gap_kernel=gaussian(0.1))
    link = nf.Connection(0, 0, 10.0, gaussian(0.5) - gaussian(1.0))
    model = nf.QIFField([population], [link], domain=domain)
    return nf.find_steady_state(model, model.state(rate=0.33, voltage=0.25))


def unwrapped_gaussian(width):
    """Cut off at ±π, as in the reference."""
    return nf.FourierKernel.from_function(
        lambda x: np.exp(-((x / width) ** 2) / 2) / np.sqrt(2 * np.pi) / width, tol=1e-4
    )


@pytest.mark.filterwarnings("ignore:.*max_modes")
def test_hopf_points_of_each_wave():
    state = gap_state(unwrapped_gaussian, 0.9, nf.Ring())
    branch = nf.continue_branch(state, "populations.0.gap", bounds=(0.9, 1.05), progress=False)
    expected = [0.9693469, 0.9736921, 0.9868076, 1.008931, 1.0404534]
    assert_allclose([event.parameter for event in branch.events], expected, atol=2e-6)
    assert {event.kind for event in branch.events} == {"hopf"} and branch.certain.all()
    assert branch.n_unstable[-1] == 18


def test_a_torus_against_the_matrix_of_each_wave():
    state = gap_state(nf.GaussianKernel, 0.98, nf.Torus((2 * np.pi, 4.0)))
    relation = nf.dispersion(state, largest=5)
    r, v = float(state.firing_rate()[0, 0]), float(state.voltage()[0, 0])
    unstable = 0
    for k, found in zip(relation.wavevectors, relation.exponents, strict=True):
        near, middle, far = np.exp(-(np.array([0.1, 0.5, 1.0]) ** 2) * (k @ k) / 2)
        matrix = [
            [2 * v - 0.98, 2 * r],
            [10 * (middle - far) - 2 * np.pi**2 * r, 2 * v + 0.98 * (near - 1)],
        ]
        values = np.linalg.eigvals(matrix)
        assert_allclose(np.sort_complex(found.round(12)), np.sort_complex(values), atol=1e-9)
        unstable += np.sum(values.real > 0) * (1 + k.any())
    assert nf.floquet(state).n_unstable == unstable > 2


def test_waves_with_a_delay_solve_their_characteristic_equation():
    link = nf.Connection(0, 0, -8.0, nf.ExponentialKernel(0.5), nf.Delay(0.7))
    state = nf.find_steady_state(nf.QIFField([nf.Population(3.0, 0.5)], [link]), 0.0)
    relation = nf.dispersion(state, largest=6)
    r, v, s = float(state.firing_rate()[0, 0]), float(state.voltage()[0, 0]), relation.exponents
    gain = -8 * np.exp(-0.7 * s) / (1 + (0.5 * relation.wavevectors[:, None]) ** 2)
    miss = abs(2 * r * (gain - 2 * np.pi**2 * r) - (s - 2 * v) ** 2) / abs(s - 2 * v) ** 2
    assert np.nanmax(miss) < 1e-7 and np.isfinite(s[0]).sum() > 2
    assert nf.floquet(state).n_unstable == np.sum((s.real > 0).T * (1 + (relation.modes > 0)))
