"""Slips in building a model that would pass in silence: shuffled labels, and a misplaced sine."""

import gc
import io

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import theta
from hypothesis import given
from hypothesis import strategies as st

import nfjax as nf
from nfjax.parameters import labels

WEIGHTS = np.arange(16.0).reshape(4, 4)
NAMES = [[1, 2, 3, 4], ["01", "02", "03", "10"], [0.5, 1.0, 2.5, 7.0], ["V1", "V2", "MT", "inf"]]


def through_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv()), index_col=0)


def network(eta, weights, distances=None):
    link = nf.Connection(0, 0, 1.0, nf.MatrixKernel(weights, distances))
    return nf.QIFField([nf.Population(eta, 1.0)], [link], domain=nf.Network(4))


@given(st.sampled_from(NAMES), st.permutations(range(4)), st.booleans())
def test_shuffled_columns_are_put_in_the_order_of_the_rows(names, order, as_xarray):
    frame = pd.DataFrame(WEIGHTS, names, names).iloc[:, order]
    if as_xarray:
        table = xr.DataArray(frame)
    else:
        table = through_csv(frame)
        # Labels that are equal as they stand are refused.
        table.columns = " " + table.columns
    if order == sorted(order):
        kernel = nf.MatrixKernel(table)
    else:
        with pytest.warns(UserWarning, match="MatrixKernel.weights.*another order") as caught:
            kernel = nf.MatrixKernel(table)
        assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_array_equal(kernel.weights, WEIGHTS)


def test_columns_from_a_csv_are_reordered_in_replace_too():
    frame = pd.DataFrame(WEIGHTS, NAMES[0], NAMES[0]).iloc[:, [2, 0, 3, 1]]
    with pytest.warns(UserWarning, match="another order"):
        model = network(1.0, 0 * WEIGHTS).replace(
            {"connections.0.kernel.weights": through_csv(frame)}
        )
    assert eqx.tree_equal(model, network(1.0, WEIGHTS))


def test_the_axes_of_a_profile_on_a_torus_are_left_alone():
    image = xr.DataArray(WEIGHTS, {"x": [0, 1, 2, 3], "y": [3, 2, 1, 0]}, ("x", "y"))
    np.testing.assert_array_equal(theta(image, domain=nf.Torus()).eta0, WEIGHTS)


@pytest.mark.parametrize("form", [lambda table: table, through_csv, xr.DataArray])
@pytest.mark.parametrize("names", NAMES)
def test_arrays_that_list_the_nodes_in_different_orders_get_a_warning(names, form):
    weights = pd.DataFrame(WEIGHTS, names, names)
    eta = pd.Series([1.0, 2.0, 3.0, 4.0], names)
    order = [1, 0, 2, 3]
    shuffled = form(eta.iloc[order])
    model = network(form(eta), form(weights), form(weights))
    assert eqx.tree_equal(model, network(eta.to_numpy(), WEIGHTS, WEIGHTS))
    for path, build in [
        ("populations.0.eta", lambda: network(shuffled, form(weights))),
        ("populations.0.eta.shape", lambda: network(nf.Profile(shuffled), form(weights))),
        ("distances", lambda: network(1.0, weights, form(weights.iloc[order, order]))),
        ("delta", lambda: network(form(eta), WEIGHTS).replace({"populations.0.delta": shuffled})),
        ("amplitude", lambda: model.replace(forcing=nf.Forcing([eta.iloc[order]], 1.0))),
    ]:
        with pytest.warns(UserWarning, match=f"{path}.* another order: node 0"):
            build()


def test_other_labels_get_no_warning_and_none_is_kept():
    gc.collect()
    before = len(labels._axes)
    weights = pd.DataFrame(WEIGHTS, NAMES[3], NAMES[3])
    model = network(pd.Series([1.0, 2.0, 3.0, 4.0]), weights)
    assert jax.tree.structure(model) == jax.tree.structure(network(np.ones(4), WEIGHTS))
    assert len(labels._axes) > before
    del model
    gc.collect()
    assert len(labels._axes) <= before


def test_a_sine_of_the_wavevector_zero_gets_a_warning_and_has_no_effect():
    with pytest.warns(UserWarning, match=r"sin\[0\] = 0.16 has no effect.*sin=\[0, b\]"):
        slip = nf.FourierKernel([0.1, 0.3], [0.16])
    matrices = [k.matrix(nf.Ring(), ((1,),)) for k in (slip, nf.FourierKernel([0.1, 0.3]))]
    np.testing.assert_array_equal(*matrices)
    with pytest.warns(UserWarning, match=r"sin\[1\]"):
        nf.FourierKernel([1, 1], [0.5, 0.5], wavevectors=[(1, 0), (0, 0)])
    nf.FourierKernel([1, 1], [0.5, 0.0], wavevectors=[(1, 0), (0, 0)])


@pytest.mark.parametrize(
    "text",
    [
        "Forcing(amplitude=1, period=2)",
        "ExponentialKernel(width=2)",
        "Connection(source=0, target=1, weight=-3.5, kernel=nf.CosineKernel(A=2))",
        "SynapseChain(synapses=[nf.Delay(tau=0.5), nf.AlphaSynapse(tau=4)])",
        "Torus(lengths=[1, 2])",
    ],
)
def test_a_part_shows_its_values(text):
    assert repr(eval(f"nf.{text}")) == text.replace("nf.", "")
