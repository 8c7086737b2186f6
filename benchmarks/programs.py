"""Whole programs, as a user would write them, which any release can run.

Each gives its `times` by name, and `values` that must be the same in every release. A cold time
counts from the start of the process, so it includes the imports.
"""

import time

import jax
import numpy as np

import nfjax as nf

from .large import ETA, adapting, pacemaker
from .public import bump, theta
from .published import connectome_model
from .timing import Result, once, warm
from .worker import process_start


def _since_start() -> float:
    return time.time() - process_start()


def readme() -> Result:
    model = theta()
    first, orbit = once(lambda: nf.find_orbit(model, bump, progress=False))
    stable = nf.floquet(orbit, progress=False).stable

    def follow() -> nf.Branch:
        return nf.continue_branch(orbit, "eta0", bounds=(-1.5, -0.5), progress=False)

    branch = follow()
    nf.plot.branch(branch)
    slope = jax.grad(lambda eta0: nf.solve(model.replace(eta0=eta0), orbit).period)(-0.7)
    times = {"The README's example, cold": _since_start(), "Its branch, warm": warm(follow, 0)}

    filtered = theta(synapse=nf.ExponentialSynapse(0.02))
    second, other = once(lambda: nf.find_orbit(filtered, bump, progress=False))
    times |= {"A first orbit": first, "Then one of a second model structure": second}
    values = orbit.period, stable, slope, branch.events[0].parameter, other.period
    return {"times": times, "values": [float(x) for x in values]}


def inhibitory_diagram() -> Result:
    def diagram() -> list[float]:
        link = nf.Connection(0, 0, -21.0, synapse=nf.ExponentialSynapse(0.05))
        rest = nf.find_steady_state(nf.QIFField([nf.Population(4.0, 0.35)], [link]), 0.0)
        path = "connections.0.synapse.tau"
        along = {"bounds": (0.05, 6.0), "progress": False}
        steady = nf.continue_branch(rest, path, **along)
        cycles = nf.continue_branch(nf.switch_branch(steady.events[0]), path, **along)
        hopf_points = [event.parameter for event in steady.events]
        assert cycles.stable[1:-1].all() and np.ptp(cycles.parameter) > 0.99 * np.ptp(hopf_points)
        return hopf_points

    values = diagram()
    name = "An inhibitory population's diagram"
    times = {f"{name}, cold": _since_start(), f"{name}, warm": warm(diagram, 0)}
    return {"times": times, "values": values}


def nodes() -> Result:
    model = pacemaker("400")

    def judged() -> float:
        orbit = nf.find_orbit(model, model.state(rate=0.3, voltage=-1.0), progress=False)
        assert nf.floquet(orbit, progress=False).stable
        return float(orbit.period)

    period = judged()
    name = "`find_orbit` and `floquet` on 400 nodes"
    times = {f"{name}, cold": _since_start(), f"{name}, warm": once(judged)[0]}
    return {"times": times, "values": [period]}


def connectome() -> Result:
    model, speed = connectome_model()
    orbit = nf.find_orbit(model, model.state(rate=0.3, voltage=-1.0), progress=False)
    seconds, branch = once(lambda: nf.continue_branch(orbit, speed, bounds=(1, 4), progress=False))
    assert branch.stable.all()
    times = {"The branch on 90 nodes with delays, cold": seconds}
    return {"times": times, "values": branch.period[[0, -1]].tolist()}


def bursts() -> Result:
    options = {"bounds": (-8, 5), "progress": False}
    steady = nf.continue_branch(nf.find_steady_state(adapting(-8), 0), ETA, **options)
    first = nf.switch_branch(steady.events[-1])
    cold, _ = once(lambda: nf.continue_branch(first, ETA, **options))
    seconds, branch = once(lambda: nf.continue_branch(first, ETA, **options))
    times = {"The branch of bursts, cold": cold, "The branch of bursts, warm": seconds}
    return {"times": times, "values": [event.parameter for event in branch.events]}


def large_solve() -> Result:
    coarse = nf.find_orbit(theta(), bump, progress=False)
    orbit = nf.find_orbit(theta(), coarse, points=16384, progress=False)
    return {"warm": warm(lambda: nf.solve(theta(-0.71), orbit).period, 4.0)}
