"""Curves of bifurcations of orbits, fields and networks."""

import numpy as np
from cases import (
    bump,
    forced,
    inhibition,
    pacemaker_network,
    pacemaker_start,
    theta,
)
from numpy.testing import assert_allclose
from test_two_parameters import (
    DELTA,
    ETA,
    FAST,
    GAP,
    QUIET,
    SLOW,
    TAU,
    assert_crossed,
    follow,
    places,
    steady_events,
    values_at,
)
from test_two_parameters import events as events

import nfjax as nf


def test_the_window_of_an_inhibitory_rhythm():
    """By AUTO-07p, which also finds stable orbits born at these four points."""
    first, _ = steady_events(inhibition(), TAU, (0.1, 100))
    curve = follow(first, DELTA, {TAU: (0.1, 100), DELTA: (0.05, 1)})
    found = curve.at(DELTA, 0.3) + curve.at(DELTA, 0.4)
    expected = [1.7563136, 36.786860, 2.8725231, 19.470388]
    assert_allclose([event.parameter for event in found], expected, rtol=1e-6)
    assert {event.criticality for event in found} == {"supercritical"}
    top = curve[np.argmax(curve.parameters[DELTA])].parameters
    assert_allclose([top[DELTA], top[TAU]], [0.4868649, 7.000215], rtol=1e-6)
    assert (curve.columns["lyapunov"] < 0).all()


def test_a_turing_curve_meets_its_closed_form():
    """The wave's gain J gives a zero eigenvalue where J = 2 π² r + 1/(2 π² r³)."""
    link = nf.Connection(0, 0, 2.0, nf.FourierKernel([0.0, 1 / np.pi]))
    (event,) = steady_events(nf.QIFField([nf.Population(-1.0, 1.0)], [link]), FAST, (2, 30))
    curve = follow(event, ETA, {FAST: (2, 30), ETA: (-4, 4)})
    weight, eta = curve.parameters.values()
    r = np.sqrt((eta + np.hypot(eta, 1)) / 2) / np.pi
    assert_allclose(weight, 2 * np.pi**2 * r + 1 / (2 * np.pi**2 * r**3), rtol=1e-7)
    assert (curve[0].multiplicity, event.criticality) == (2, "subcritical")


def test_both_curves_through_a_zero_hopf_point_find_it():
    populations = [nf.Population(-8.0, 1.0), nf.Population(1.0, 1.0, gap=1.0)]
    links = [nf.Connection(0, 0, 15.0), nf.Connection(0, 1, 0.3), nf.Connection(1, 0, 0.3)]
    model, gap = nf.QIFField(populations, links), "populations.1.gap"
    plane, found = {ETA: (-8, 0), gap: (0.5, 2.2)}, []
    for first, second in ((ETA, gap), (gap, ETA)):
        start = steady_events(model, first, plane[first])[0]
        (point,) = follow(start, second, plane, stop_at="zero_hopf").events
        found.append([point.parameters[ETA], point.parameters[gap], point.period])
    assert_allclose(*found, rtol=2e-6)


def test_a_curve_of_period_doublings():
    """By AUTO-07p."""
    model, amplitude = forced(), "forcing.amplitude"
    orbit = nf.find_orbit(model, model.state(rate=1.0, voltage=-0.2), **QUIET)
    (event,) = nf.continue_branch(orbit, amplitude, bounds=(1, 1.4), **QUIET).events
    curve = follow(event, ETA, {amplitude: (1, 2), ETA: (-2.5, -2.25)})
    assert_allclose(values_at(curve, ETA, -2.3), [1.49719459], rtol=2e-6)
    assert event.criticality == "supercritical"
    assert_crossed(curve, ETA, -2.4, 0.03)


def test_a_torus_curve_agrees_with_auto():
    """AUTO-07p 0.9.3 with 60 intervals of 4 points, and an oscillator for the forcing."""
    link, period = nf.Connection(0, 0, -10.0, synapse=nf.ExponentialSynapse(1.0)), "forcing.period"
    model = nf.QIFField([nf.Population(3.0, 0.5)], [link], nf.Forcing(1.0, 0.8))
    orbit = nf.find_orbit(model, 0.0, **QUIET)
    (event,) = nf.continue_branch(orbit, ETA, bounds=(3, 5), **QUIET).events
    curve = follow(event, period, {ETA: (3, 5), period: (0.8, 2)})
    found = [event.parameter, *values_at(curve, period, 1.0), *values_at(curve, period, 1.2)]
    assert_allclose(found, [4.0138747, 4.0100033, 4.0068587], rtol=1e-6)
    assert_crossed(curve, period, 1.1, 0.1)
    assert [event.order for event in curve.events] == [3, 2] and curve.ends[1].kind == "resonance"
    expected = [(4.0069981, 1.3527161), (4.0114805, 0.9242650)]
    assert_allclose(places(curve.events, "resonance"), expected, rtol=1e-6)


def test_two_rhythms_that_slip_out_of_phase():
    synapse = nf.ExponentialSynapse(1.0)
    own, other = nf.MatrixKernel(np.eye(2)), nf.MatrixKernel(1 - np.eye(2))
    links = [nf.Connection(0, 0, -10.0, own, synapse), nf.Connection(0, 0, 0.5, other, synapse)]
    population = nf.Population(3.0, 0.3, gap=0.1, gap_kernel=other)
    orbit = nf.find_orbit(nf.QIFField([population], links, domain=nf.Network(2)), 0.0, **QUIET)
    (event,) = nf.continue_branch(orbit, GAP, bounds=(0, 0.1), **QUIET).events
    assert (event.kind, event.criticality) == ("branch_point", "subcritical")
    curve = follow(event, SLOW, {GAP: (0, 0.3), SLOW: (0.5, 0.6)}, max_step=0.4)
    assert_crossed(curve, SLOW, 0.55, 0.005)


def test_the_alternating_bumps_torus_curve(alternating):
    (event,) = nf.continue_branch(alternating, "eta0", bounds=(-0.7, -0.5), **QUIET).events
    curve = follow(event, "gamma", {"eta0": (-0.7, -0.4), "gamma": (0.01, 0.016)}, max_step=0.3)
    (found,) = curve.at("gamma", 0.015)
    assert_allclose([found.parameter, found.period], [-0.5166933, 3.996520], rtol=2e-6)


def test_a_delayed_fields_hopf_curve():
    model, lag = theta(-2.0, 0.1, synapse=nf.Delay(2.5)), "synapse.tau"
    (hopf,) = steady_events(model, lag, (2, 2.5), bump)
    curve = follow(hopf, "eta0", {lag: (1, 4), "eta0": (-2.2, -1.8)})
    assert_crossed(curve, "eta0", -2.1, 0.1)
    assert hopf.criticality == "supercritical"


def test_a_hopf_curve_of_the_pacemaker_network():
    model = pacemaker_network(100).replace({DELTA: 3.0})
    (hopf,) = steady_events(model, DELTA, (0.5, 3), pacemaker_start(model), stop_at="hopf")
    curve = follow(hopf, GAP, {DELTA: (0.5, 3), GAP: (0.8, 1.2)}, max_step=0.3)
    assert_crossed(curve, GAP, 0.9, 0.05)
