"""Networks of four equal QIF populations: multiple branch points, and the branches born there.

With Δ = τ = 1, a steady state has v = −1/(2πr) and η = (πr)² − v² − W r at each node.
"""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import circulant
from scipy.optimize import fsolve

import nfjax as nf
from nfjax.continuation import bifurcation_diagram as module
from nfjax.continuation import walker
from nfjax.curves.likeness import fingerprint
from nfjax.curves.synchrony import find_clusters, sort_keys
from nfjax.equations.resolution import Resolution
from nfjax.solutions.solution import Solution

ETA = "populations.0.eta"
RING = 15 * circulant([1, -0.15, -0.3, -0.15])


def all_to_all(weight, share):
    return weight * circulant([1, -share, -share, -share])


def network(weights, eta=-10.0):
    link = nf.Connection(0, 0, 1.0, nf.MatrixKernel(weights))
    return nf.QIFField([nf.Population(eta, 1.0)], [link], domain=nf.Network(4))


def diagram_of(weights, bounds, **options):
    model = network(weights, bounds[0])
    start = model.state(rate=0.08, voltage=-2.0)
    return nf.bifurcation_diagram(model, start, ETA, bounds=bounds, progress=False, **options)


def eigenvalues(weights, r):
    damping = np.diag(-1 / (np.pi * r))
    jacobian = np.block([[damping, np.diag(2 * r)], [weights - np.diag(2 * np.pi**2 * r), damping]])
    return np.linalg.eigvals(jacobian)


def uniform_zeros(weights, gain):
    """The values of η at which a perturbation with this gain has the eigenvalue zero."""
    r = np.roots([2 * np.pi**2, -gain, 0, 0, 1 / (2 * np.pi**2)])
    r = np.sort(r[r.imag == 0].real)
    return (np.pi * r) ** 2 - (2 * np.pi * r) ** -2 - weights[0].sum() * r


def rates(state):
    return np.ravel(state.firing_rate())


def assert_events_are_true(diagram, weights):
    for branch in diagram.branches:
        for event in branch.events:
            zeros = np.sum(abs(eigenvalues(weights, rates(event.solution))) < 1e-4)
            assert event.certain and event.multiplicity == zeros, event


@settings(max_examples=4)
@given(weight=st.floats(10, 20), share=st.floats(0.02, 0.25), stability=st.booleans())
@example(weight=18.284, share=0.2399, stability=True)
@example(weight=14.0, share=0.2, stability=False)
def test_the_uniform_branch_passes_its_triple_branch_points(weight, share, stability):
    weights = all_to_all(weight, share)
    start = nf.find_steady_state(network(weights, -15.0), 0.0, progress=False)
    branch = nf.continue_branch(start, ETA, bounds=(-15, 15), stability=stability, progress=False)
    crossings = [event for event in branch.events if event.kind == "branch_point"]
    wanted = uniform_zeros(weights, weight * (1 + share))
    assert_allclose([event.parameter for event in crossings], wanted, rtol=1e-6, atol=1e-6)
    assert [event.multiplicity for event in crossings] == [3, 3]
    assert [end.kind for end in branch.ends] == ["bound", "bound"]
    assert np.ptp(branch.measure(rates), axis=1).max() < 1e-12


def test_a_parameter_that_breaks_the_symmetry_parts_the_nodes():
    start = nf.find_steady_state(network(RING, -4.0), 0.0, progress=False)
    entry = "connections.0.kernel.weights.0.1"
    last = nf.continue_branch(start, entry, bounds=(RING[0, 1], 0.0), progress=False)[-1]
    weights = RING.copy()
    weights[0, 1] = 0
    r = rates(last)
    assert_allclose((np.pi * r) ** 2 - (2 * np.pi * r) ** -2 - weights @ r, -4.0, rtol=1e-9)
    assert np.ptp(r) > 1e-3


def test_a_diagram_has_both_kinds_of_branch_of_a_ring():
    diagram = diagram_of(RING, (-4.0, 0.5), depth=1)
    first = diagram.branches[0].events[0]
    assert first.multiplicity == 2 and diagram.origins.count(first) == 2 and not diagram.failures
    r = fsolve(
        lambda r: (np.pi * r) ** 2 - (2 * np.pi * r) ** -2 - RING @ r - 0.4, [1.3, 1.3, 0.06, 0.06]
    )
    assert eigenvalues(RING, r).real.max() < 0 and np.ptp(r) > 1
    found = [np.sort(rates(state)) for branch in diagram.branches for state in branch.at(0.4)]
    assert sum(np.allclose(one, np.sort(r), atol=1e-6) for one in found) == 1
    assert_events_are_true(diagram, RING)


@pytest.mark.slow
def test_a_branch_lists_each_point_at_which_its_clusters_merge():
    weights = all_to_all(14.0, 0.2)
    diagram = diagram_of(weights, (-10.0, 10.0))

    def sizes(branch):
        clusters = (np.unique(rates(state).round(7), return_counts=True)[1] for state in branch)
        return sorted(max(clusters, key=len))

    assert sorted(map(sizes, diagram.branches)) == [[1, 1, 2], [1, 3], [2, 2], [4]]
    assert not diagram.failures
    assert_events_are_true(diagram, weights)
    # The least symmetric branch passes through both double points of the one with a cluster of 3.
    three, least = (
        sorted(event.parameter for event in branch.events if event.multiplicity == 2)
        for wanted in ([1, 3], [1, 1, 2])
        for branch in diagram.branches
        if sizes(branch) == wanted
    )
    assert len(three) == 2 and least == pytest.approx(three, abs=1e-6)


def test_nodes_that_fold_together_leave_a_doubt_in_the_failures():
    weights = all_to_all(14.0, 0.0)
    with pytest.warns(nf.AccuracyWarning, match="Further branches may be born"):
        diagram = diagram_of(weights, (-3.5, -2.5), depth=1)
    (event,) = diagram.branches[0].events
    assert event.parameter == pytest.approx(uniform_zeros(weights, 14.0)[0], rel=1e-6)
    assert event.multiplicity == 4 and repr(event) in diagram.failures[0]
    assert [end.kind for end in diagram.branches[0].ends] == ["bound", "bound"]
    assert_events_are_true(diagram, weights)


NARROW = -2.2, -1.8


@pytest.fixture(scope="module")
def small():
    """The uniform branch, and the two that are born at its double point."""
    return diagram_of(RING, NARROW, depth=1)


def count_steps(monkeypatch, most=np.inf):
    """A list that grows with each step. The step after `most` is interrupted."""
    steps, advance = [], walker.advance

    def counted(*arguments):
        steps.append(None)
        if len(steps) == most + 1:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(walker, "advance", counted)
    return steps


@pytest.mark.parametrize("share", [0.1, 0.8])
def test_a_diagram_goes_on_from_its_checkpoint(small, share, monkeypatch, tmp_path):
    options = {"depth": 1, "checkpoint": tmp_path / "diagram.npz"}
    whole = sum(map(len, small.branches))
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="Interrupted"):
        count_steps(patch, int(share * whole))
        partial = diagram_of(RING, NARROW, **options)
    assert repr(nf.load(options["checkpoint"])) == repr(partial) != repr(small)
    steps = count_steps(monkeypatch)
    resumed = diagram_of(RING, NARROW, **options)
    assert 0 < len(steps) < (1 - share) * whole + 5 and not resumed.failures
    assert repr(resumed.events) == repr(small.events) and len(resumed.branches) == 3
    assert all(origin in resumed.branches[0].events for origin in resumed.origins[1:])
    for ours, theirs in zip(resumed.branches, small.branches, strict=True):
        assert_allclose(rates(ours[0]), rates(theirs[0]), rtol=1e-5)
        assert_allclose(rates(ours[-1]), rates(theirs[-1]), rtol=1e-5)
    steps.clear()
    again = diagram_of(RING, NARROW, **options)
    pd.testing.assert_frame_equal(pd.DataFrame(again.columns), pd.DataFrame(resumed.columns))
    assert not steps


def test_wider_bounds_extend_a_saved_diagram(small, tmp_path):
    nf.save(path := tmp_path / "diagram.npz", small)
    wider = diagram_of(RING, (-2.3, NARROW[1]), depth=1, checkpoint=path)
    assert [branch.parameter.min() for branch in wider.branches] == [-2.3] * 3
    for old, new in zip(small.branches, wider.branches, strict=True):
        assert set(old.parameter) < set(new.parameter)


def test_the_checkpoint_of_another_run_is_refused_and_left_alone(small, tmp_path):
    path = tmp_path / "diagram.npz"
    for saved, weights, fault in (
        (small, 1.01 * RING, "another model"),
        (small.branches[0], RING, "holds one Branch"),
    ):
        nf.save(path, saved)
        before = path.read_bytes()
        with pytest.raises(ValueError, match=fault):
            diagram_of(weights, NARROW, checkpoint=path)
        assert path.read_bytes() == before


def test_a_bug_in_a_later_branch_is_raised_and_the_checkpoint_stays(small, monkeypatch, tmp_path):
    def fail(*_):
        raise ValueError("A bug.")

    monkeypatch.setattr(module, "offspring", fail)
    with pytest.raises(ValueError, match="A bug"):
        diagram_of(RING, NARROW, checkpoint=(path := tmp_path / "diagram.npz"))
    saved = nf.load(path)
    assert len(saved.branches[0]) == len(small.branches[0]) and "not finished" in saved.failures[0]


def test_rows_that_share_a_key_by_chance_are_not_equal():
    first, second = sort_keys(np.eye(2))
    rows = np.array([[second, 0.0], [0.0, first], [second, 0.0]])
    a, b, c = find_clusters(rows, 1e-9)
    assert a == c != b


def orbit_with(amplitudes):
    """A drive with one harmonic, of these complex amplitudes at the nodes."""
    series = np.stack([np.ones(4), amplitudes.real, amplitudes.imag], axis=-1)[None]
    return Solution.of(network(RING), series, 1.0, Resolution(4, 1, 8))


@given(seed=st.integers(0, 2**32), order=st.permutations(range(4)), phase=st.floats(0, 7))
def test_a_fingerprint_ignores_copies_and_sees_phases(seed, order, phase):
    amplitudes = np.random.default_rng(seed).normal(size=(4, 2)) @ [1, 1j]
    own = fingerprint(orbit_with(amplitudes))
    assert_allclose(
        fingerprint(orbit_with(np.exp(1j * phase) * amplitudes[order])), own, atol=1e-12
    )
    assert not np.allclose(fingerprint(orbit_with(abs(amplitudes) + 0j)), own)
