"""Plasticity, conductances, conduction delays, frames and heterogeneity, through every tool."""

import numpy as np
import pytest
from cases import plastic
from numpy.testing import assert_allclose

import nfjax as nf

pytestmark = pytest.mark.slow


def test_reference_events_of_plasticity():
    model = plastic(-1.8)
    state = nf.find_steady_state(model, model.state(0.1, -1.0))
    branch = nf.continue_branch(state, "populations.0.eta", bounds=(-2, -0.8), progress=False)
    assert [event.kind for event in branch.events] == ["hopf", "fold", "fold", "hopf"]
    expected = [-1.44974468, -1.44931345, -1.45449224, -1.00104152]
    assert_allclose([event.parameter for event in branch.events], expected, rtol=2e-6)
    short = nf.continue_branch(state, "connections.0.plasticity.U", bounds=(0.1, 2), progress=False)
    assert short.ends[1].kind == "domain" and short.parameter[-1] == 1


@pytest.mark.parametrize(
    "speed, bounds, expected",
    [
        (0.1, (0.84, 0.86), [(0.84578049, 0.13671581, 1), (0.85559854, 0.13447544, 2)]),
        (1.0, (0.85, 0.92), [(0.86288554, 0.1376862, 2), (0.91146169, 0.13649164, 2)]),
    ],
)
def test_reference_events_of_axons(speed, bounds, expected):
    kernel = nf.FunctionKernel(lambda x: (abs(x) - 1) * np.exp(-abs(x)), speed)
    population = nf.Population(1.0, 0.5, tau=15.0, gap=bounds[0], gap_kernel=nf.LocalKernel())
    model = nf.QIFField([population], [nf.Connection(0, 0, 10 / 15, kernel, nf.AlphaSynapse(2.0))])
    state = nf.find_steady_state(model, model.state(0.022, 0.2), points=32)
    branch = nf.continue_branch(state, "populations.0.gap", bounds=bounds, progress=False)
    found = [(e.parameter, 2 * np.pi / e.period, e.multiplicity) for e in branch.events]
    assert_allclose(found, expected, rtol=2e-6)
