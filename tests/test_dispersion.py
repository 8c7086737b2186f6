"""Uniform states, wave by wave. The reference values are roots of each wave's 2 × 2 problem."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nfjax as nf


@pytest.fixture(scope="module")
def three_modes():
    kernel = nf.FourierKernel(np.array([0, 20, 15, -5]) / (2 * np.pi))
    model = nf.QIFField([nf.Population(4.5, 1.0)], [nf.Connection(0, 0, 1.0, kernel)])
    return nf.find_steady_state(model, 0.0)


def test_damped_waves_are_listed(three_modes):
    relation = nf.dispersion(three_modes)
    assert relation.modes.tolist() == [0, 1, 2, 3, 4]
    assert_allclose(relation.growth, -0.468556, atol=1e-6)
    assert_allclose(relation.frequency[1:4], [2.152369, 2.833620, 4.649329], atol=1e-6)
    assert "of which 0 grow" in repr(relation)


def test_the_plot_shows_each_wave(three_modes):
    relation = nf.dispersion(three_modes, largest=7)
    growth, frequency = nf.plot.dispersion(relation)
    assert_allclose(growth.lines[1].get_xydata(), np.c_[np.arange(8), relation.growth])
    assert_allclose(frequency.lines[1].get_ydata(), relation.frequency)
    plt.close("all")


def test_other_solutions_are_refused(steady_bump, three_modes):
    with pytest.raises(ValueError, match="uniform.*floquet"):
        nf.dispersion(steady_bump)
    with pytest.raises(ValueError, match="largest"):
        nf.dispersion(three_modes, largest=-1)
