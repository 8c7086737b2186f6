"""Stability, continuation and saving serve the models that go beyond the paper."""

import numpy as np
import pytest
from cases import inhibitory, spot, torus, twenty_nodes

import nfjax as nf


def on_a_torus():
    return nf.find_orbit(torus(), spot, points=32, progress=False), "eta0", {"points": 32}


def on_a_network():
    return nf.find_orbit(twenty_nodes(), 0.0, progress=False), "connections.0.weight", {}


def subharmonic():
    orbit = nf.find_orbit(inhibitory(nf.Forcing(1.0, 1.6)), 0.0, progress=False)
    return orbit, "forcing.amplitude", {}


def with_local_adaptation():
    links = [
        nf.Connection(0, 0, 4.0, nf.CosineKernel(1.0)),
        nf.Connection(0, 0, -6.0, nf.LocalKernel(), nf.ExponentialSynapse(2.0)),
    ]
    model = nf.QIFField([nf.Population(lambda x: 1 + np.cos(x) / 2, 0.5)], links)
    return nf.find_steady_state(model, 0.0, points=33), "connections.1.weight", {"points": 33}


@pytest.mark.parametrize("case", [on_a_torus, on_a_network, subharmonic, with_local_adaptation])
def test_a_short_branch_matches_the_dense_method_and_comes_back(case, tmp_path):
    start, path, sizes = case()
    value = float(start.model.get(path))
    branch = nf.continue_branch(start, path, bounds=(value, value + 0.02), progress=False, **sizes)
    nf.save(tmp_path / "branch.npz", branch)
    last = nf.load(tmp_path / "branch.npz")[-1]
    direct = nf.solve(start.model.replace({path: value + 0.02}), start)
    np.testing.assert_allclose(last.firing_rate(), direct.firing_rate(), atol=1e-6)
    ours = nf.floquet(last)
    assert ("32 × 32 points" in repr(last) and "32 × 32" in repr(ours)) == (case is on_a_torus)
    dense = nf.floquet(last, method="dense", radius=ours.radius)
    assert len(ours.multipliers) > 0 and branch.n_unstable[-1] == dense.n_unstable
    np.testing.assert_allclose(ours.multipliers, dense.multipliers, atol=1e-5)
