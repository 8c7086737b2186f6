"""Whole diagrams from one call, and branches that end at an infinite period."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax.continuation import bifurcation_diagram as module

WEIGHT, ETA = "connections.0.weight", "populations.0.eta"


def rivals(**options):
    """Two equal populations that inhibit each other. One wins between two pitchforks."""
    link = nf.Connection(0, 0, -5.0, nf.MatrixKernel([[0.0, 1.0], [1.0, 0.0]]))
    model = nf.QIFField([nf.Population(np.full(2, 2.0), 1.0)], [link], domain=nf.Network(2))
    return nf.bifurcation_diagram(model, 0.0, WEIGHT, bounds=(-30, -5), progress=False, **options)


@pytest.fixture(scope="module")
def diagram():
    return rivals()


def test_a_branch_that_joins_two_events_and_has_a_mirror_image_stands_once(diagram):
    even, uneven = diagram.branches
    assert diagram.origins == (None, even.events[0]) and not diagram.failures
    assert [event.kind for event in diagram.events] == ["branch_point"] * 2
    assert_allclose(uneven.parameter[[0, -1]], [e.parameter for e in even.events], rtol=1e-6)
    (winner,) = uneven.at(-15.0)
    run = nf.simulate(winner.model, np.array([[0.1, 0.0]]), 300.0, progress=False)
    assert_allclose(np.sort(run.firing_rate()[-1]), np.sort(winner.firing_rate()), rtol=1e-5)
    assert len(rivals(depth=0).branches) == 1


def test_a_diagram_is_saved_and_tabulated(diagram, tmp_path):
    nf.save(path := tmp_path / "diagram.npz", diagram)
    loaded = nf.load(path)
    pd.testing.assert_frame_equal(pd.DataFrame(loaded.columns), pd.DataFrame(diagram.columns))
    assert repr(loaded) == repr(diagram) and loaded.origins[1] is loaded.branches[0].events[0]
    old = nf.load(Path(__file__).parent / "data" / "format2_diagram.npz")
    assert repr(old.events) == repr(diagram.events) and len(old.branches[1].at(-15.0)) == 1


@pytest.mark.parametrize(
    ("error", "warning", "message"),
    [
        (nf.ConvergenceError("No luck."), nf.AccuracyWarning, "No luck"),
        (KeyboardInterrupt(), UserWarning, "nterrupted"),
    ],
)
def test_a_failure_or_ctrl_c_keeps_what_is_done(diagram, monkeypatch, error, warning, message):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(module, "switch_branch", fail)
    with pytest.warns(warning, match=message):
        partial = rivals()
    assert [len(branch) for branch in partial.branches] == [len(diagram.branches[0])]
    assert len(partial.failures) == 2 and message in partial.failures[0]
