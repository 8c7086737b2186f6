"""A connectome with conduction delays, and a chimera on a ring. Simulation checks each."""

import numpy as np
from numpy.testing import assert_allclose

import nfjax as nf

from .large import branch_facts, pacemaker
from .timing import Result, once


def _returns(orbit: nf.Orbit, atol: float) -> None:
    run = nf.simulate(orbit.model, orbit, orbit.period, progress=False)
    turn = np.exp(1j * orbit.rotation * orbit.period)
    assert_allclose(run.z[-1], turn * orbit.z(0.0), atol=atol)


def connectome_model() -> tuple[nf.QIFField, str]:
    """The pacemaker on 90 nodes with 8100 different delays, and the path of its speed."""
    distances = np.random.default_rng(0).uniform(0.1, 1.0, (90, 90))
    assert len(np.unique(distances)) == distances.size
    speed = "connections.0.kernel.speed"
    changes = {"connections.0.kernel.distances": distances, speed: 2.0}
    return pacemaker("90").replace(changes), speed


def connectome() -> Result:
    """That model's branch along the conduction speed."""
    model, speed = connectome_model()
    orbit = nf.find_orbit(model, model.state(rate=0.3, voltage=-1.0), progress=False)
    seconds, branch = once(lambda: nf.continue_branch(orbit, speed, bounds=(1, 4), progress=False))
    assert branch.stable.all() and [end.kind for end in branch.ends] == ["bound", "bound"]
    _returns(branch[0], 1e-5)
    return branch_facts(branch, seconds)


def chimera() -> Result:
    """A stationary chimera to its Hopf point, and from there to one that breathes stably."""
    model = nf.KuramotoField(0.0, 0.005, 1.0, np.pi / 2 - 0.145, nf.CosineKernel(1.05))
    state = nf.find_steady_state(
        model, lambda x: (0.6 + 0.35 * np.cos(x)) * np.exp(0.5j * np.cos(x))
    )
    assert nf.floquet(state, progress=False).stable
    narrow = nf.continue_branch(state, "delta", bounds=(0.001, 0.005), progress=False)[0]
    options = {"bounds": (1.0, 1.1), "progress": False}
    (hopf,) = nf.continue_branch(narrow, "kernel.A", stop_at="hopf", **options).events
    assert hopf.kind == "hopf"

    def large(orbit: nf.Orbit) -> bool:
        return bool(orbit.period > 50 and orbit.model.kernel.A > 1.05)

    small = nf.switch_branch(hopf)
    seconds, branch = once(lambda: nf.continue_branch(small, "kernel.A", callback=large, **options))
    breathing = max(branch.at(1.05), key=lambda orbit: orbit.period)
    assert nf.floquet(breathing, progress=False).stable
    # The same rhythm comes out of a simulation that knows nothing of the branch.
    settled = nf.simulate(
        breathing.model, lambda x: 0.495 * (1 + np.cos(x)), 6000.0, points=2048, dt=20.0
    )
    run = nf.simulate(breathing.model, settled, 6300.0, dt=0.02, progress=False)
    size = abs(np.asarray(run.z).mean(axis=(1, 2)))
    size -= size.mean()
    up = np.flatnonzero((size[:-1] < 0) & (size[1:] >= 0))
    assert_allclose(np.diff(np.asarray(run.ts)[up]).mean(), breathing.period, rtol=2e-3)
    _returns(breathing, 1e-3)
    return branch_facts(branch, seconds) | {"value": float(breathing.period)}
