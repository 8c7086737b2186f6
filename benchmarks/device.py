"""Four large jobs on whichever device JAX finds. Each checks its values.

Every function gives its cold and its warm time, and values to compare between devices.
"""

from collections.abc import Callable

import jax
import numpy as np
from numpy.testing import assert_allclose

import nfjax as nf

from .large import PERIODS, pacemaker
from .public import bump, spot, theta
from .timing import Result, once


def _timed(job: Callable[[], list[float]]) -> Result:
    cold, _ = once(job)
    warm, values = once(job)
    device = jax.devices()[0]
    return {"cold": cold, "warm": warm, "values": values, "device": device.device_kind}


def _solved_and_judged(orbit: nf.Orbit, eta0: float) -> list[float]:
    moved = nf.solve(orbit.model.replace(eta0=eta0), orbit)
    spectrum = nf.floquet(moved, progress=False)
    assert spectrum.stable and spectrum.certain
    return [float(moved.period), float(abs(spectrum.essential).max())]


def ring() -> Result:
    coarse = nf.find_orbit(theta(-0.71), bump, progress=False)
    orbit = nf.find_orbit(coarse.model, coarse, points=16384, progress=False)
    result = _timed(lambda: _solved_and_judged(orbit, -0.7))
    assert_allclose(result["values"][0], 3.575434, rtol=1e-6)
    return result


def torus() -> Result:
    model = theta(-0.41, 0.1, synapse=nf.ExponentialSynapse(0.1), domain=nf.Torus())
    coarse = nf.find_orbit(model, spot, points=32, progress=False)
    orbit = nf.find_orbit(model, coarse, points=128, progress=False)
    result = _timed(lambda: [float(nf.solve(model.replace(eta0=-0.4), orbit).period)])
    assert_allclose(result["values"][0], 2.2993142, rtol=1e-6)
    return result


def nodes() -> Result:
    model = pacemaker("1000")

    def job() -> list[float]:
        orbit = nf.find_orbit(model, model.state(rate=0.3, voltage=-1.0), progress=False)
        assert nf.floquet(orbit, progress=False).stable
        return [float(orbit.period)]

    result = _timed(job)
    assert_allclose(result["values"][0], PERIODS["1000"], rtol=1e-6)
    return result


def family(count: int) -> list[nf.Orbit]:
    """The alternating bumps, for `count` values of γ."""
    orbit = nf.find_orbit(theta(gamma=0.02), bump, progress=False)
    return [nf.solve(theta(gamma=gamma), orbit) for gamma in np.linspace(0.02, 0.03, count)]


def branches(count: int = 64) -> Result:
    starts = family(count)
    options = {"bounds": (-0.74, -0.7), "max_step": 0.4, "progress": False}

    def job() -> list[float]:
        found = nf.continue_branches(starts, "eta0", **options)
        assert all(branch.stable.all() for branch in found)
        return [float(branch.period[0]) for branch in found]

    result = _timed(job)
    alone = nf.continue_branch(starts[-1], "eta0", **options)
    assert_allclose(result["values"][-1], alone.period[0], rtol=1e-7)
    return result
