"""Tori against orbits and against simulation, and a curve of homoclinic orbits."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.testing import assert_allclose

import nfjax as nf

from .large import WEIGHT, pacemaker
from .tables import Context, megabytes, seconds, table
from .timing import Result, warm
from .worker import measure, process_start

_QUIET = {"progress": False}
_NAMES = {"forced": "A forced mass", "pair": "Two free rhythms", "ring": "A forced ring"}
# The frequencies of the free rhythms, from weighted averages over long simulations with SciPy.
_FREQUENCIES = {"forced": [0.3626752509], "pair": [0.37290334, 0.53576121]}
# A warm solve changes one weight by this share.
_CHANGE = 1e-3
_SIX_DIGITS = 1e-6
# The simulation tries these steps in a unit of time, and these durations.
_STEPS = (16, 24, 32, 48, 64, 96, 128, 192, 256)
_DURATIONS = np.round(50 * 1.25 ** np.arange(24)).astype(int)


def _masses(etas: list[float], mutual: float, forcing: nf.Forcing | None) -> nf.QIFField:
    numbers = range(len(etas))
    links = [nf.Connection(n, n, -21.0, synapse=nf.ExponentialSynapse(0.5)) for n in numbers]
    links += [nf.Connection(m, n, mutual) for m in numbers for n in numbers if m != n]
    return nf.QIFField([nf.Population(eta, 0.3) for eta in etas], links, forcing)


def _model(name: str, is_torus: bool) -> nf.QIFField:
    """A model with a torus, or the same without its second rhythm."""
    if name == "pair":
        return _masses([4.0, 9.0 if is_torus else 4.0], 0.5, None)
    if name == "forced":
        return _masses([4.0], 0.0, nf.Forcing(0.5, 1.7) if is_torus else None)
    return pacemaker("ring").replace(forcing=nf.Forcing(0.2, 1.51) if is_torus else None)


def warm_solve(name: str, is_torus: bool) -> Result:
    model = _model(name, is_torus)
    start = model.state(rate=0.3, voltage=-1.0) if name == "ring" else 0.0
    find = nf.find_torus if is_torus else nf.find_orbit
    found = find(model, start, tol=1e-4 if name == "ring" else _SIX_DIGITS, **_QUIET)
    cold = time.time() - process_start()
    if is_torus and name in _FREQUENCIES:
        expected = _FREQUENCIES[name]
        assert_allclose(found.frequencies[-len(expected) :], expected, rtol=_SIX_DIGITS)
    run = nf.simulate(model, found, 5.0, dt=1.0, **_QUIET)
    assert_allclose(found.z(run.ts), run.z, atol=1e-3)
    moved = model.replace({WEIGHT: model.get(WEIGHT) * (1 + _CHANGE)})
    angles = found.angles if is_torus else 1
    return {"cold": cold, "time": warm(lambda: nf.solve(moved, found)), "angles": angles}


def _by_simulation(name: str, steps: int, duration: int) -> Callable[[], Float[Array, " free"]]:
    """Compiled Runge-Kutta steps from z = 0, which give the frequencies of the free rhythms.

    Each is the mean speed of an angle that turns once for each spike. The mean is weighted by a
    smooth bump, which converges faster than any power of the duration (Das and Yorke, 2018).
    """
    eta = jnp.array([4.0, 9.0] if name == "pair" else [4.0])
    step = 1 / steps

    def velocity(t: Array, state: Array) -> Array:
        r, v, s = state
        outside = 0.5 * r[::-1] if name == "pair" else 0.5 * jnp.sin(2 * jnp.pi * t / 1.7)
        current = eta - 21 * s + outside
        return jnp.stack(
            [0.3 / jnp.pi + 2 * r * v, v**2 + current - (jnp.pi * r) ** 2, 2 * (r - s)]
        )

    def advance(state: Array, t: Array) -> tuple[Array, Array]:
        a = velocity(t, state)
        b = velocity(t + step / 2, state + step / 2 * a)
        c = velocity(t + step / 2, state + step / 2 * b)
        d = velocity(t + step, state + step * c)
        state = state + step / 6 * (a + 2 * b + 2 * c + d)
        return state, state

    @jax.jit
    def run(start: Array) -> Array:
        _, states = jax.lax.scan(advance, start, step * jnp.arange(steps * duration))
        r, _, s = states.swapaxes(0, 1)
        loop = jnp.log(r / r.mean(axis=0)) + 1j * jnp.log(s / s.mean(axis=0))
        turns = jnp.angle(loop[1:] / loop[:-1]) / (2 * jnp.pi)
        share = (jnp.arange(len(turns)) + 0.5) / len(turns)
        weights = jnp.exp(-1 / (share * (1 - share)))
        return weights @ turns / (step * weights.sum())

    start = jnp.array([1 / jnp.pi, 0.0, 1 / jnp.pi])[:, None] * jnp.ones(len(eta))
    return lambda: run(start)


def simulation(name: str) -> Result:
    """The longest step, and then the shortest run, from which on all give six digits."""

    def is_right(steps: int, duration: int) -> bool:
        found = _by_simulation(name, steps, duration)()
        return np.allclose(found, _FREQUENCIES[name], rtol=_SIX_DIGITS, atol=0)

    steps = next(steps for steps in _STEPS if is_right(steps, _DURATIONS[-1]))
    wrong = next(n for n in range(len(_DURATIONS))[::-1] if not is_right(steps, _DURATIONS[n]))
    duration = int(_DURATIONS[wrong + 1])
    return {"time": warm(_by_simulation(name, steps, duration)), "duration": duration}


def homoclinic() -> Result:
    """The whole program, from the first steady state to the curve's end at a fold."""
    eta, gap = "populations.0.eta", "populations.0.gap"
    plane = {eta: (-0.4, 1.0), gap: (1.0, 4.0)}
    model = nf.QIFField([nf.Population(eta=1.0, delta=1.0, gap=1.0)], [])
    state = nf.find_steady_state(model, 0.0, **_QUIET)
    (hopf,) = nf.continue_branch(state, gap, bounds=(1.0, 2.0), **_QUIET).events
    (meeting,) = nf.continue_bifurcation(hopf, eta, bounds=plane, **_QUIET).events
    curve = nf.continue_bifurcation(meeting, eta, bounds=plane, kind="homoclinic", **_QUIET)
    elapsed = time.time() - process_start()
    assert {end.kind for end in curve.ends} == {"bogdanov_takens", "fold"}
    assert abs(curve.at(gap, 2.7)[0].parameter - 0.11210784) < 1e-6
    return {"time": elapsed, "points": len(curve)}


def tori(context: Context) -> str:
    """Tori, and a curve of homoclinic orbits"""
    head = ("Model", "Angles", "Cold search", "Warm solve", "÷ (orbit × angles)")
    rows = [(*head, "Peak memory", "÷ orbit", "Simulation")]
    for name, label in _NAMES.items():
        torus, orbit = (
            measure("tori.warm_solve", name=name, is_torus=one) for one in (True, False)
        )
        peer = ""
        if name in _FREQUENCIES:
            run = measure("tori.simulation", name=name)
            peer = f"{seconds(run['time'])}, to t = {run['duration']}"
        ratio = torus["time"] / (orbit["time"] * torus["angles"])
        times = seconds(torus["cold"]), seconds(torus["time"]), f"{ratio:.2f}"
        memory = megabytes(torus), f"{torus['memory'] / orbit['memory']:.1f}"
        rows.append((label, torus["angles"], *times, *memory, peer))
    curve = measure("tori.homoclinic")
    return (
        f"{table(*rows)}\n\nThe gap junctions' homoclinic curve has {curve['points']} points, and "
        f"takes {seconds(curve['time'])} from a cold start."
    )
