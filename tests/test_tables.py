"""Results as tables and datasets, and parts as text."""

import sys

import jax
import numpy as np
import pandas as pd
import pytest
from cases import plastic, resting_pair, theta
from numpy.testing import assert_allclose, assert_array_equal

import nfjax as nf

ETA = "populations.0.eta"


@pytest.fixture(scope="module")
def branch(pair_at_rest):
    return nf.continue_branch(pair_at_rest, ETA, bounds=(0.5, 6.0), progress=False)


def test_a_mask_or_a_list_indexes_a_branch(branch):
    def etas(solutions):
        return [one.model.populations[0].eta for one in solutions]

    assert 0 < branch.stable.sum() < len(branch)
    assert_array_equal(etas(branch[branch.stable]), branch.parameter[branch.stable])
    assert_array_equal(etas(branch[[-1, 0]]), [6.0, 0.5])
    assert_array_equal(etas([branch[np.int64(-1)], *branch[:1]]), [6.0, 0.5])
    with pytest.raises(IndexError, match="one entry for each"):
        branch[branch.stable[1:]]
    with pytest.raises(IndexError):
        branch[len(branch)]
    with pytest.raises(ValueError, match="stability was not computed"):
        branch[np.ma.masked_array(branch.stable, True)]


def test_events_are_a_tuple_and_a_table(branch):
    (hopf,) = branch.events
    assert branch.events == (hopf,) and len(jax.tree.leaves(branch.events)) > 1
    (row,) = pd.DataFrame(branch.events.columns).to_dict("records")
    assert (row["kind"], row[ETA], row["period"]) == ("hopf", hopf.parameter, hopf.period)
    assert pd.DataFrame(branch.events[1:].columns).empty and "hopf" in branch.events._repr_html_()
    assert_array_equal(branch.to_xarray()[ETA], branch.parameter)


def test_a_sweep_has_its_parameters_as_axes(pair_at_rest):
    grid = {ETA: [0.6, 0.5, 0.4], "connections.1.weight": [-13.0, -12.0]}
    sweep = nf.sweep(pair_at_rest, grid, progress=False)
    expected = sweep[2, 1].firing_rate().mean()
    frame = pd.DataFrame(sweep.columns).set_index(list(grid))
    assert len(frame) == 6 and frame.converged.all()
    assert_allclose(frame.firing_rate[0.4, -12.0], expected)
    assert_allclose(sweep.to_xarray().firing_rate.loc[0.4, -12.0], expected)


def test_a_spectrum_lists_each_kind(coarse):
    spectrum = nf.floquet(coarse, progress=False)
    frame = pd.DataFrame(spectrum.columns)
    assert_allclose(frame.multiplier[frame.kind == "trivial"], spectrum.trivial)
    assert_allclose(frame.exponent[frame.kind == "essential"], spectrum.essential_exponents)


def test_a_trajectory_on_a_torus_has_both_axes():
    model = plastic().replace(domain=nf.Torus([2.0, 4.0]))
    run = nf.simulate(model, lambda x: (x[0] + 0.5j * x[1]) / 4, 0.2, points=4, dt=0.1)
    data = run.to_xarray()
    assert data.z.dims == ("t", "population", "x", "y")
    assert data.z.sel(t=0, x=0.5, y=3.0).item() == (0.5 + 1.5j) / 4
    assert_array_equal(data["connections.0.x"][:, 1, 3], run.variable("connections.0.x")[:, 7])
    frame = pd.DataFrame(run.columns)
    assert frame.set_index(["t", "population", "x", "y"]).equals(data.to_dataframe())


def test_solutions_have_axes(coarse, pair_at_rest, monkeypatch):
    data = coarse.to_xarray()
    assert_allclose(data.voltage[5], coarse.voltage(data.t[5]), atol=1e-12)
    assert_array_equal(pair_at_rest.columns["firing_rate"], np.ravel(pair_at_rest.firing_rate()))
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        coarse.to_xarray()


def test_parts_print_their_values():
    assert repr(resting_pair().connections[1].synapse) == "ExponentialSynapse(tau=5)"
    assert repr(nf.Pulse([3, 0], 5, 2)) == "Pulse(amplitude=[3, 0], start=5, width=2)"
    assert "eta0=<array (8,) from 0 to 7>" in repr(theta(np.arange(8.0)))
