"""64 branches in one call agree with 64 calls: on one device, on two, and in two processes.

Run as a program, this file is one process of such a call.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import pytest

sys.path.append(str(Path(__file__).parents[2] / "tests"))

from cases import bump, inhibition, theta  # noqa: E402
from test_devices import join, run_on_two_devices  # noqa: E402
from test_many_branches import assert_same_branches  # noqa: E402

import nfjax as nf  # noqa: E402


def steady_states():
    """Inhibitory populations at rest. Only those with little spread have Hopf points."""
    first = nf.find_steady_state(inhibition(0.45), 0.0)
    values = {"populations.0.delta": np.linspace(0.3, 0.7, 64)}
    return list(nf.sweep(first, values, devices=jax.local_devices()[:1], progress=False))


def orbits():
    """Alternating bumps. Only those with little spread have a torus point within the bounds."""
    first = nf.find_orbit(theta(gamma=0.015), bump, progress=False)
    return [nf.solve(theta(gamma=gamma), first) for gamma in np.linspace(0.01, 0.02, 64)]


# How to get the starts, the parameter, its bounds, and the events that some branches have.
FAMILIES = {
    "steady": (steady_states, "connections.0.synapse.tau", (0.5, 60.0), ("hopf", "hopf")),
    "orbits": (orbits, "eta0", (-0.72, -0.52), ("torus",)),
}


def in_one_call(family, **options):
    starts, path, bounds, _ = FAMILIES[family]
    return nf.continue_branches(starts(), path, bounds=bounds, progress=False, **options)


@pytest.fixture(scope="module", params=FAMILIES)
def family(request):
    return request.param


@pytest.fixture(scope="module")
def singly(family):
    starts, path, bounds, events = FAMILIES[family]
    branches = [nf.continue_branch(one, path, bounds=bounds, progress=False) for one in starts()]
    found = {tuple(event.kind for event in branch.events) for branch in branches}
    assert found == {(), events}
    return branches


@pytest.mark.parametrize("schedule", ["cpu", "gpu"])
def test_on_one_device(family, singly, schedule, monkeypatch):
    monkeypatch.setenv("NFJAX_SCHEDULE", schedule)
    assert_same_branches(in_one_call(family), singly)


@pytest.mark.parametrize("processes", [1, 2])
def test_on_two_devices(family, singly, processes, tmp_path):
    (tmp_path / "family").write_text(family)
    run_on_two_devices(__file__, tmp_path, processes, timeout=1200)
    for rank in range(processes):
        assert_same_branches(nf.load(tmp_path / f"{rank}.npz"), singly)


if __name__ == "__main__":
    folder, rank, *port = sys.argv[1:]
    join(rank, *port)
    branches = in_one_call(Path(folder, "family").read_text(), batch_size=8)
    nf.save(f"{folder}/{rank}.npz", branches)
