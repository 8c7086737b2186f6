"""Curves of bifurcations, against reference values, AUTO-07p and `continue_branch` across them."""

import dataclasses
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import (
    adaptation,
    gamma_rhythm,
    gap_junctions,
)
from numpy.testing import assert_allclose, assert_array_equal

import nfjax as nf

ETA, DELTA, GAP = (f"populations.0.{name}" for name in ("eta", "delta", "gap"))
FAST, SLOW, TAU = "connections.0.weight", "connections.1.weight", "connections.0.synapse.tau"
QUIET = {"progress": False}
PLANE = {ETA: (-12, 10), SLOW: (-20, 0)}


def steady_events(model, path, bounds, start=0.0, **options):
    state = nf.find_steady_state(model, start)
    return nf.continue_branch(state, path, bounds=bounds, **QUIET, **options).events


def follow(event, second, bounds, **options):
    return nf.continue_bifurcation(event, second, bounds=bounds, **QUIET, **options)


def places(events, kind):
    return sorted(tuple(event.parameters.values()) for event in events if event.kind == kind)


def values_at(curve, path, value):
    return sorted(event.parameter for event in curve.at(path, value))


def assert_crossed(curve, path, value, width):
    """A branch across the curve, from beside it, meets the same bifurcation."""
    event = curve.at(path, value)[0]
    own = next(name for name in event.parameters if name != path)
    bounds = event.parameter - width, event.parameter + width
    for side in bounds:
        # A fold has solutions on one side only.
        model = event.solution.model.replace({own: (side + 2 * event.parameter) / 3})
        # Newton's method is singular at the event itself.
        guess = event.solution
        guess = dataclasses.replace(guess, model=model, coefficients=1.003 * guess.coefficients)
        if (start := nf.solve(model, guess, throw=False)).converged:
            break
    found = nf.continue_branch(start, own, bounds=bounds, stop_at=event.kind, **QUIET).events
    nearest = min(found, key=lambda other: abs(other.parameter - event.parameter))
    assert (nearest.kind, nearest.multiplicity) == (event.kind, event.multiplicity)
    assert_allclose([nearest.parameter, nearest.period], [event.parameter, event.period], 3e-6)


@pytest.fixture(scope="module")
def events():
    return steady_events(adaptation(), ETA, (-10, 10))


@pytest.fixture(scope="module")
def folds(events):
    return follow(events[1], SLOW, PLANE)


@pytest.fixture(scope="module")
def hopfs(events):
    return follow(events[3], SLOW, PLANE)


def test_the_adaptation_models_plane(events, folds, hopfs):
    """By AUTO-07p and the characteristic equation."""
    assert_allclose(places(folds.events, "cusp"), [(-3.46410162, -10.1876876)], rtol=1e-7)
    first, second = places(folds.events, "bogdanov_takens")
    assert_allclose(second, (-6.13653472, -0.5865256), rtol=1e-6)
    assert_allclose(values_at(folds, SLOW, -5), [-6.81234887, -5.0461721], rtol=1e-7)
    found = values_at(hopfs, SLOW, -5) + values_at(hopfs, SLOW, -15)
    assert_allclose(found, [-6.05612659, 5.04562703], rtol=1e-7)
    assert_crossed(folds, SLOW, -5, 0.05)
    assert sorted(end.kind for end in hopfs.ends) == ["bogdanov_takens", "bound"]
    assert_allclose(places(hopfs.events, "bogdanov_takens"), [first], rtol=1e-6)
    # At a weight of zero the synapse's eigenvalues leave the spectrum, which is no event.
    assert [end.kind for end in folds.ends] == ["bound", "bound"] and len(folds) < 80


def test_each_curve_through_a_bogdanov_takens_point_starts_the_other(events, folds, hopfs):
    point = max(folds.events, key=lambda e: (e.kind == "bogdanov_takens", e.parameter))
    other = follow(point, SLOW, PLANE)
    assert other.kind == "hopf"
    assert_allclose(values_at(other, SLOW, -10), [events[0].parameter], rtol=1e-6)
    again = follow(hopfs.events[0], SLOW, PLANE, stop_at="cusp")
    assert again.kind == "fold" and "event" in [end.kind for end in again.ends]
    assert_allclose(places(again.events, "cusp"), places(folds.events, "cusp"), rtol=1e-6)


def test_bautin_points_agree_with_auto(hopfs):
    """AUTO-07p 0.9.3 with ISW = 2 and tolerances of 1e-7. Its two runs differ by 1e-6."""
    (start,) = hopfs.at(SLOW, -15)
    curve = follow(start, FAST, {ETA: (-12, 60), FAST: (-40, 30)})
    expected = [(1.3917645, 10.808766), (4.771155, 10.728214)]
    assert_allclose(places(curve.events, "bautin"), expected, rtol=2e-6)
    first, second = (event.index for event in curve.events)
    kinds = [curve[i].criticality for i in (first - 1, first + 1, second - 1, second + 1)]
    assert kinds == ["subcritical", "supercritical", "supercritical", "subcritical"]
    printed = {int(row.split()[0]): row.split()[-1] for row in repr(curve).splitlines()[2:-2]}
    assert (printed[first - 1], printed[second - 1]) == ("subcritical", "supercritical")
    (band,) = (line for line in nf.plot.curves(curve).lines if line.get_label() == "subcritical")
    starts = band.get_ydata()[::3]
    assert list(starts) == [*curve.parameters[FAST][:first], *curve.parameters[FAST][second:-1]]
    # Nor does the band join the two events if no point lies between them.
    nodes = curve._points[: first + 1] + curve._points[second:]
    events = curve.events[0], dataclasses.replace(curve.events[1], index=first + 1)
    ax = nf.plot.curves(dataclasses.replace(curve, events=events, _points=nodes))
    (short,) = (line for line in ax.lines if line.get_label() == "subcritical")
    assert list(short.get_ydata()[::3]) == list(starts)
    plt.close("all")


def test_criticality_agrees_with_auto():
    """The side on which AUTO-07p 0.9.3 finds the first orbits, and their stability."""
    by_auto = {
        0.5: (-5.13735468, -6.05612659),
        1.0: (-4.03981860, -0.53408055),
        1.5: (-2.96457640, 5.04562702),
        3.0: (0.16947085, 22.03539866),
        6.0: (6.16307383, 56.81376544),
    }
    for alpha, expected in by_auto.items():
        found = steady_events(adaptation(-12.0, alpha), ETA, (-12, 60))
        found = [event for event in found if event.kind == "hopf"]
        assert_allclose([event.parameter for event in found], expected, rtol=1e-6)
        assert [event.criticality for event in found] == ["subcritical"] * 2


@pytest.mark.slow
def test_gap_junctions_meet_their_closed_forms():
    plane = {GAP: (0.1, 4), ETA: (-1, 5)}
    hopfs = follow(steady_events(gap_junctions(), GAP, (0.1, 4))[0], ETA, plane)
    gap, eta = hopfs.parameters.values()
    assert_allclose(eta, 4 / gap**2 - gap**2 / 16, atol=1e-8)
    folds = follow(hopfs.events[0], ETA, plane)
    assert_allclose(places(folds.events, "bogdanov_takens"), [(8**0.5, 0)], atol=1e-7)
    assert_allclose(places(folds.events, "cusp"), [(2.48161296, 0.19245009)], rtol=1e-7)


def test_an_event_moves_with_its_model_and_has_a_gradient(events, hopfs):
    model, hopf = adaptation(), events[3]
    moved = nf.solve(model.replace({SLOW: -11.0}), hopf)
    assert_allclose(moved.parameter, values_at(hopfs, SLOW, -11), rtol=1e-8)
    slopes = jax.grad(lambda model: nf.solve(model, hopf).parameter)(model)
    for path in (SLOW, FAST, DELTA, "connections.1.synapse.tau"):
        low, high = (model.replace({path: model.get(path) + h}) for h in (-1e-4, 1e-4))
        change = nf.solve(high, hopf).parameter - nf.solve(low, hopf).parameter
        assert_allclose(slopes.get(path), change / 2e-4, rtol=1e-6)
    # This one has no Hopf point.
    assert not nf.solve(model.replace({SLOW: 5.0}), hopf, throw=False).converged


def test_a_curve_is_saved_resumed_tabulated_and_drawn(events, folds, hopfs, tmp_path):
    path, seen = tmp_path / "curve.npz", []
    part = follow(
        events[1], SLOW, PLANE, checkpoint=path, callback=lambda e: seen.append(e) or len(seen) > 4
    )
    assert len(nf.load(path)) == len(part) < len(folds) and seen[0].kind == "fold"
    for whole in (follow(events[1], SLOW, PLANE, checkpoint=path), follow(part, SLOW, PLANE)):
        for kind in ("cusp", "bogdanov_takens"):
            assert_allclose(places(whole.events, kind), places(folds.events, kind), rtol=1e-6)
    with pytest.raises(ValueError, match="checkpoint"):
        follow(events[3], SLOW, PLANE, checkpoint=path)
    nf.save(path, hopfs)
    loaded = nf.load(path)
    pd.testing.assert_frame_equal(pd.DataFrame(loaded.columns), pd.DataFrame(hopfs.columns))
    assert loaded.ends == hopfs.ends and repr(loaded) == repr(hopfs)
    assert values_at(loaded, SLOW, -5) == values_at(hopfs, SLOW, -5)
    ax = nf.plot.curves(folds, loaded)
    assert sorted(text.get_text() for text in ax.texts) == ["BT", "BT", "CP"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == (ETA, SLOW)
    drawn = np.vstack([line.get_xydata() for line in ax.lines if line.get_gid()])
    assert_array_equal(
        np.unique(drawn[:, 0]), np.union1d(*(c.columns[ETA] for c in (folds, hopfs)))
    )
    plt.close("all")


def test_a_curve_in_format_2_opens_and_goes_on(folds):
    old = nf.load(Path(__file__).parent / "data" / "format2_curve.npz")
    whole = follow(old, SLOW, PLANE)
    assert [event.kind for event in old.events] == ["cusp"]
    assert_allclose(
        places(whole.events, "bogdanov_takens"), places(folds.events, "bogdanov_takens"), 1e-6
    )


def test_bad_input_names_its_cause(events, folds):
    cusp = next(event for event in folds.events if event.kind == "cusp")
    for event, second, bounds, message in [
        (events[0], ETA, PLANE, "own parameter"),
        (events[0], SLOW, PLANE | {SLOW: (-5, 0)}, "exclude the start"),
        (events[0], SLOW, {SLOW: (-20, 0)}, "needs a range"),
        (events[0], SLOW, PLANE | {FAST: (0, 30)}, "neither parameter"),
        (cusp, FAST, {ETA: (-12, 10), FAST: (0, 30)}, "cusp point is degenerate"),
    ]:
        with pytest.raises(ValueError, match=message):
            follow(event, second, bounds)
    with pytest.raises(TypeError, match="must be a dict"):
        follow(events[0], SLOW, (-20, 0))
    with pytest.raises(TypeError, match="results of continue_bifurcation"):
        nf.plot.curves(events[0])


@pytest.mark.slow
def test_a_pitchfork_needs_its_symmetry():
    """Two equal populations that inhibit each other, until one wins."""
    kernel = nf.MatrixKernel([[0.0, 1.0], [1.0, 0.0]])
    links = [nf.Connection(0, 0, -5.0, kernel)]
    model = nf.QIFField([nf.Population(np.array([2.0, 2.0]), 1.0)], links, domain=nf.Network(2))
    (event,) = steady_events(model, FAST, (-20, -5))
    assert (event.kind, event.criticality) == ("branch_point", "supercritical")
    assert_crossed(follow(event, DELTA, {FAST: (-30, -5), DELTA: (0.5, 1.2)}), DELTA, 0.7, 1.0)
    with pytest.raises(ValueError, match="breaks the symmetry"):
        follow(event, f"{ETA}.0", {FAST: (-30, -5), f"{ETA}.0": (1, 3)})


@pytest.mark.slow
def test_the_arnold_tongue_of_a_gamma_rhythm(gamma_orbit):
    amplitude, period = "forcing.amplitude.0", "forcing.period"
    free = gamma_rhythm()
    model = nf.QIFField(free.populations, free.connections, nf.Forcing([0.3, 0.0], 24.2))
    locked = nf.continue_branch(
        nf.find_orbit(model, 0.0, **QUIET), period, bounds=(20, 30), **QUIET
    )
    plane = {period: (18, 32), amplitude: (0, 0.5)}
    sides = [follow(event, amplitude, plane, stability=False) for event in locked.events]
    for side in sides:
        tip = np.argmin(side.parameters[amplitude])
        assert side.parameters[amplitude][tip] < 1e-3
        assert_allclose(side.period[tip], gamma_orbit.period, rtol=1e-4)
    wider = nf.find_orbit(model.replace({amplitude: 0.5}), locked[0], **QUIET)
    edges = nf.continue_branch(wider, period, bounds=(20, 30), **QUIET).events
    found = sorted(values_at(side, amplitude, 0.5)[0] for side in sides)
    assert_allclose(found, sorted(event.parameter for event in edges), rtol=1e-6)
