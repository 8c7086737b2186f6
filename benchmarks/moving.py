"""A travelling pulse: against dense matrices in NumPy, and on rings of two lengths."""

import functools

import numpy as np

import nfjax as nf

from .peers.pulse_numpy import solve_pulse
from .tables import Context, megabytes, seconds, table
from .timing import Result, once, warm
from .worker import measure

_WEIGHT = "connections.0.weight"
# A warm solve goes from the first weight to the second.
_WEIGHTS = (20.0, 20.1)
_LENGTH = 60.0
_TOL = 1e-6
# The dense method takes the first of these grids that is as accurate as nfjax's.
_DENSE_POINTS = range(512, 2049, 64)


def pulse_start(length: float = _LENGTH, points: int = 1024) -> nf.Trajectory:
    """A simulation of an adapting QIF field, in which a pulse has formed."""
    links = [
        nf.Connection(0, 0, _WEIGHTS[0], nf.ExponentialKernel(1.0)),
        nf.Connection(0, 0, -12.0, nf.LocalKernel(), nf.ExponentialSynapse(5.0)),
    ]
    model = nf.QIFField([nf.Population(-4.0, 1.0)], links, domain=nf.Ring(length))
    x = np.arange(points)[None] * length / points
    front = np.exp(-(((x - 10) / 3) ** 4))
    # Adaptation behind the front sends it one way.
    adapted = 0.4 + 8 * np.exp(-(((x - 3) / 4) ** 4)) + 8 * np.exp(-(((x - length) / 4) ** 4))
    past = nf.simulate(model, model.state(rate=adapted / 12, voltage=-1.0), 1e-6)
    start = model.state(rate=0.08 + front, voltage=-2 + 1.8 * front)
    return nf.simulate(model, start, 100.0, history=past, dt=100.0, progress=False)


def _found(times: int) -> tuple[float, nf.SteadyState]:
    """The pulse on a ring that is so many times as long, with as many times the points."""
    run = pulse_start(times * _LENGTH, times * 1024)
    find = functools.partial(nf.find_steady_state, moving=True, points=run.points, progress=False)
    return once(lambda: find(run.model, run))


def pulse(times: int) -> Result:
    cold, wave = _found(times)
    assert wave.error < 2 * _TOL
    model = wave.model.replace({_WEIGHT: _WEIGHTS[1]})
    return {"cold": cold, "warm": warm(lambda: nf.solve(model, wave)), "points": wave.points}


def against_dense() -> Result:
    _, wave = _found(1)
    np.testing.assert_allclose(wave.velocity, 1.9138224, rtol=_TOL)
    model = wave.model.replace({_WEIGHT: _WEIGHTS[1]})
    exact = nf.find_steady_state(model, wave, moving=True, tol=1e-10, progress=False).velocity
    ours = warm(lambda: nf.solve(model, wave))
    error = float(abs(nf.solve(model, wave).velocity / exact - 1))
    numbers = {"length": _LENGTH, "eta": -4.0, "delta": 1.0, "adaptation": -12.0, "tau": 5.0}
    for points in _DENSE_POINTS:
        x = _LENGTH * np.arange(points) / points
        guess = np.asarray(wave.firing_rate(x=x))[0], np.asarray(wave.voltage(x=x))[0]
        dense = functools.partial(
            solve_pulse, *guess, float(wave.velocity), excitation=_WEIGHTS[1], tol=_TOL, **numbers
        )
        try:
            their_error = abs(dense() / float(exact) - 1)
        except RuntimeError:
            continue
        if their_error <= error:
            break
    theirs = {"time": warm(dense), "their_error": their_error, "their_points": points}
    return {"ours": ours, "error": error, "points": wave.points, **theirs}


def moving(context: Context) -> str:
    """A travelling pulse in its own frame"""
    r = measure("moving.against_dense")
    dense = table(
        ("Method", "Points", "Warm solve", "Error of the velocity", "÷ nfjax"),
        ("nfjax", r["points"], seconds(r["ours"]), f"{r['error']:.1e}", 1),
        (
            "Dense Newton in NumPy",
            r["their_points"],
            seconds(r["time"]),
            f"{r['their_error']:.1e}",
            f"{r['time'] / r['ours']:.0f}",
        ),
    )
    found = {times: measure("moving.pulse", times=times) for times in (1, 10)}
    rows = [
        (
            f"{times * _LENGTH:.0f}",
            r["points"],
            seconds(r["cold"]),
            seconds(r["warm"]),
            f"{r['warm'] / found[1]['warm']:.1f}",
            megabytes(r),
        )
        for times, r in found.items()
    ]
    head = ("Length", "Points", "Cold search", "Warm solve", "÷ the shorter", "Peak memory")
    return f"{dense}\n\n{table(head, *rows)}"
