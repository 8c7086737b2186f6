"""64 branches in one call agree with 64 calls: on one device, on two, and in two processes.

Run as a program, this file is one process of such a call.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import pytest

sys.path.append(str(Path(__file__).parents[2] / "tests"))

from cases import inhibition  # noqa: E402
from test_devices import join, run_on_two_devices  # noqa: E402
from test_many_branches import assert_same_branches  # noqa: E402

import nfjax as nf  # noqa: E402

PATH = "connections.0.synapse.tau"
OPTIONS = {"bounds": (0.5, 60.0), "progress": False}


def family():
    """Inhibitory populations at rest. Only those with little spread have Hopf points."""
    first = nf.find_steady_state(inhibition(0.45), 0.0)
    values = {"populations.0.delta": np.linspace(0.3, 0.7, 64)}
    return list(nf.sweep(first, values, devices=jax.local_devices()[:1], progress=False))


@pytest.fixture(scope="module")
def singly():
    branches = [nf.continue_branch(start, PATH, **OPTIONS) for start in family()]
    assert {len(branch.events) for branch in branches} >= {0, 2}
    return branches


@pytest.mark.parametrize("schedule", ["cpu", "gpu"])
def test_on_one_device(singly, schedule, monkeypatch):
    starts = family()
    monkeypatch.setenv("NFJAX_SCHEDULE", schedule)
    assert_same_branches(nf.continue_branches(starts, PATH, **OPTIONS), singly)


@pytest.mark.parametrize("processes", [1, 2])
def test_on_two_devices(singly, processes, tmp_path):
    run_on_two_devices(__file__, tmp_path, processes, timeout=1200)
    for rank in range(processes):
        assert_same_branches(nf.load(tmp_path / f"{rank}.npz"), singly)


def test_orbits_in_one_batch(alternating):
    gammas = np.linspace(0.01, 0.02, 6)
    starts = [nf.solve(alternating.model.replace(gamma=gamma), alternating) for gamma in gammas]
    options = {"bounds": (-0.75, -0.5), "progress": False}
    singly = [nf.continue_branch(start, "eta0", **options) for start in starts]
    assert [event.kind for event in singly[0].events] == ["torus"]
    assert_same_branches(nf.continue_branches(starts, "eta0", batch_size=6, **options), singly)


if __name__ == "__main__":
    folder, rank, *port = sys.argv[1:]
    join(rank, *port)
    branches = nf.continue_branches(family(), PATH, batch_size=8, **OPTIONS)
    nf.save(f"{folder}/{rank}.npz", branches)
