"""Hundreds of random branches, and branches of orbits, have every bifurcation and no other."""

import numpy as np
import pytest
import shooting
from cases import bump
from characteristic import FAMILIES
from scipy.optimize import brentq, minimize_scalar
from test_no_missed_events import TAU, check_steady_branches, events, expect, follow, inhibition

import nfjax as nf


@pytest.mark.parametrize("family", FAMILIES)
def test_random_steady_branches(family):
    check_steady_branches(family, range(3, 103))


def resonating(rng):
    """A forced focus. Its multipliers meet at −1 in narrow windows of the forcing period."""
    p = dict(eta=rng.uniform(2, 3), delta=rng.uniform(0.02, 0.04), fast=rng.uniform(2, 3))
    p |= dict(slow=-0.3, tau=1.0)
    natural = np.pi / np.sqrt(p["eta"] + p["fast"] / 2)
    p |= dict(amplitude=p["delta"] * np.sqrt(p["eta"]) * rng.uniform(35, 60), period=0.3 * natural)
    return p, "period", (0.3 * natural, 0.62 * natural)


def entrained(rng):
    """A forced inhibitory rhythm, with folds and torus points."""
    p = dict(eta=rng.uniform(2, 4), delta=rng.uniform(0.2, 0.35), fast=0.0, slow=-10.0, tau=1.0)
    return p | dict(amplitude=rng.uniform(0.05, 0.3), period=1.2), "period", (1.2, 3.8)


def adapting(rng):
    """A free rhythm whose period doubles, and for some parameters stops doubling again."""
    p = dict(eta=rng.uniform(6, 8), delta=rng.uniform(1, 1.25), fast=12.0, amplitude=0.0)
    return p | dict(slow=rng.uniform(-17, -15), tau=rng.uniform(4, 5)), "fast", (12.0, 17.0)


PATHS = {"period": "forcing.period", "fast": "connections.0.weight"}


def check_orbit_branch(family, seed):
    p, name, bounds = family(np.random.default_rng(seed))
    slow_link = nf.Connection(0, 0, p["slow"], synapse=nf.ExponentialSynapse(p["tau"]))
    links = [nf.Connection(0, 0, p["fast"]), slow_link]
    model = nf.QIFField([nf.Population(p["eta"], p["delta"])], links)
    if p["amplitude"]:
        # Weak, fast forcing leaves a small orbit round the steady state, stable or not.
        damped = nf.Forcing(p["amplitude"], p["period"])
        start = nf.find_orbit(model.replace({"populations.0.delta": 1.0}, forcing=damped), 0.0)
        start = follow(start, "populations.0.delta", (p["delta"], 1.0), stability=False)[0]
    else:
        start = nf.find_orbit(model, 0.0)
    branch = follow(start, PATHS[name], bounds)

    def state(orbit):
        period, r, v = orbit.period, orbit.firing_rate(0.0)[0, 0], orbit.voltage(0.0)[0, 0]
        s = (orbit.drive(0.0)[0, 0] - orbit.model.get(PATHS["fast"]) * r) / p["slow"]
        return np.array([r, v, s, period, orbit.model.get(PATHS[name])])

    wanted = shooting.scan(branch.measure(state), p, name)
    assert events(branch) == expect(wanted, rel=2e-6)
    assert branch.certain.all() and [end.kind for end in branch.ends] == ["bound"] * 2
    return wanted


@pytest.mark.parametrize(("family", "count"), [(resonating, 8), (entrained, 7), (adapting, 5)])
def test_random_orbit_branches(family, count):
    assert sum(len(check_orbit_branch(family, seed)) for seed in range(count)) > 0


def test_a_window_that_opens_from_behind_the_essential_spectrum():
    # The excitability varies round the ring, which spreads the frequencies far more than Δ does.
    x = 2 * np.pi * np.arange(2048) / 2048
    profile = np.sin(x) / (1.01 + np.cos(x))

    def loop(depth):
        """G in the dispersion relation 1 + iωτ + G(ω) = 0."""

        def rest(mean):
            return np.sqrt(4 + depth * profile - 21 * mean + 0.02j) / np.pi

        w = rest(brentq(lambda mean: rest(mean).real.mean() - mean, 0, 1))
        r, v = w.real, -np.pi * w.imag
        return lambda omega: 42 * np.mean(r / ((1j * omega - 2 * v) ** 2 + (2 * np.pi * r) ** 2))

    def lowest(gain):
        return minimize_scalar(lambda omega: 1 + gain(omega).real, bounds=(2, 2.5))

    depth = brentq(lambda depth: lowest(loop(depth)).fun + 2e-4, 0.5, 0.9)
    gain = loop(depth)
    omegas = (brentq(lambda w: 1 + gain(w).real, lowest(gain).x, end) for end in (2.5, 2))
    ends = [-gain(omega).imag / omega for omega in omegas]
    for start in (3.0, 3.9):
        link = nf.Connection(0, 0, -21, synapse=nf.ExponentialSynapse(start))
        model = nf.QIFField([nf.Population(4 + depth * profile, 0.02)], [link])
        state = nf.find_steady_state(model, model.state(0.2, 0), points=2048)
        branch = follow(state, TAU, (0.5, 10), points=2048)
        assert events(branch) == expect([("hopf", tau) for tau in ends])


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_orbits_do_not_depend_on_the_unit_of_time(unit):
    orbit = nf.find_orbit(inhibition(0.3, 5, unit), 0)
    assert orbit.period == pytest.approx(27.5791102 * unit, rel=1e-6)
    ours = nf.floquet(orbit)
    np.testing.assert_allclose(
        ours.multipliers, nf.floquet(orbit, method="dense").multipliers, 1e-5
    )
    branch = follow(orbit, TAU, (unit, 100 * unit))
    assert events(branch) == expect([("hopf", 1.7563136 * unit), ("hopf", 36.786860 * unit)], 1e-7)
    assert branch.stable.all() and len(branch) < 60
    steady = nf.find_steady_state(orbit.model, orbit)
    hopf = follow(steady, TAU, (unit, 100 * unit), stop_at="hopf").events[0]
    assert nf.switch_branch(hopf).period == pytest.approx(hopf.period, rel=1e-2)
    # Winfree's drive is a frequency, so it changes with the unit too.
    kernel = nf.FourierKernel([0.1, 0.3])
    wave = nf.find_orbit(nf.WinfreeField(1 / unit, 0.1 / unit, 2.1 / unit, kernel), bump)
    assert wave.period == pytest.approx(20.225935 * unit, rel=1e-6)
    found = events(follow(wave, "epsilon", (1.98 / unit, 2.1 / unit)))
    assert found == expect([("branch_point", 2.00291 / unit)], 5e-6)
