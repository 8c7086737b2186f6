"""Whole diagrams with branches of orbits."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import bump, gap_junctions, theta
from numpy.testing import assert_allclose
from test_diagrams import ETA
from test_diagrams import diagram as diagram

import nfjax as nf


def test_the_papers_delay_figure():
    model = theta(-2.0, 0.1, synapse=nf.Delay(2.5))
    diagram = nf.bifurcation_diagram(model, bump, "synapse.tau", bounds=(0, 3), progress=False)
    _, orbits = diagram.branches
    assert_allclose([e.parameter for e in diagram.events], [0.006586, 2.245485], atol=1e-6)
    assert [end.kind for end in orbits.ends] == ["hopf", "hopf"] and orbits.stable.all()
    ax = nf.plot.diagram(diagram, "outputs")
    lines = [line for line in ax.lines if line.get_gid() and line.get_color() != "black"]
    swing = [np.interp(1.0, *line.get_data(), period=9) for line in lines]
    assert_allclose(swing, [0.78146, 0.93171], atol=1e-3)
    assert [text.get_text() for text in ax.texts] == ["H", "H"]
    plt.close("all")


def test_a_saddle_node_on_a_circle_is_found_at_the_steady_states_fold():
    options = {"bounds": (-1, 0.3), "stability": False, "progress": False}
    orbit = nf.find_orbit(gap_junctions(0.3, 2.75), 0.0, progress=False)
    end = nf.continue_branch(orbit, ETA, max_period=25, **options).ends[0]
    state = nf.find_steady_state(gap_junctions(-1.0, 2.75), -0.5j)
    (fold,) = nf.continue_branch(state, ETA, stop_at="fold", **options).events
    assert (end.growth, end.limit) == ("snic", pytest.approx(fold.parameter, rel=0.02))
