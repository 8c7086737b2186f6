"""No bifurcation is missed, and none is false."""

import numpy as np
import pytest
from characteristic import FAMILIES, R, delay_events, hurwitz, positive_roots, rest

import nfjax as nf

slow = pytest.mark.slow
ETA, TAU = "populations.0.eta", "connections.0.synapse.tau"


def follow(start, path, bounds, **options):
    return nf.continue_branch(start, path, bounds=bounds, progress=False, **options)


def events(branch):
    return [(event.kind, event.parameter) for event in branch.events]


def expect(pairs, rel=1e-6, abs=0.0):
    return [(kind, pytest.approx(value, rel=rel, abs=abs)) for kind, value in pairs]


def check_steady_branches(family, seeds):
    for seed in seeds:
        case = family(np.random.default_rng(seed))
        start = nf.find_steady_state(case.model, case.model.state(case.rate, case.voltage))
        seen = []
        branch = follow(start, case.path, case.bounds, callback=seen.append)
        assert {float(state.model.get(case.path)) for state in seen} <= set(branch.parameter)
        assert len(seen) == len(branch) - 1
        assert sorted(events(branch)) == expect(sorted(case.events)), seed
        assert branch.certain.all() and [end.kind for end in branch.ends] == ["bound"] * 2, seed


@pytest.mark.parametrize("family", FAMILIES)
def test_random_steady_branches(family):
    check_steady_branches(family, range(3))


def inhibition(delta, tau_s, unit=1.0):
    link = nf.Connection(0, 0, -21, synapse=nf.ExponentialSynapse(tau_s * unit))
    return nf.QIFField([nf.Population(4, delta, 10 * unit)], [link])


@pytest.fixture(scope="module")
def slow_synapse():
    return nf.find_steady_state(inhibition(0.4, 100), 0)


# The values below are AUTO-07p's, or come from the characteristic equation.
WINDOW = [("hopf", 2.8725231), ("hopf", 19.470388)]


def test_a_window_in_a_time_that_the_state_does_not_feel(slow_synapse):
    assert events(follow(slow_synapse, TAU, (0.1, 200))) == expect(WINDOW, 1e-7)
    other = follow(nf.solve(inhibition(0.3, 100), slow_synapse), TAU, (1e-3, 1e4))
    assert events(other) == expect([("hopf", 1.7563136), ("hopf", 36.786860)], 1e-7)


@pytest.mark.parametrize("g", [2.6, 2.75, 2.8, 2.8284])
def test_a_hopf_point_beside_a_fold(g):
    model = nf.QIFField([nf.Population(-3, 1, gap=g)], [nf.Connection(0, 0, 0)])
    found = events(follow(nf.find_steady_state(model, 0), ETA, (-3, 5)))
    assert [kind for kind, _ in found] == ["fold", "fold", "hopf"]
    assert found[2][1] == pytest.approx(4 / g**2 - g**2 / 16, rel=1e-6)


def test_one_pair_leaves_while_another_enters():
    model = nf.QIFField([nf.Population(9, 0.1)], [nf.Connection(0, 0, -3.8, synapse=nf.Delay(0))])
    branch = follow(nf.find_steady_state(model, 0), TAU, (0, 10))
    assert events(branch) == expect(sorted(delay_events(9, 0.1, -3.8, 10)))
    assert len(branch.events) == 16


@pytest.mark.parametrize("stability", [True, False])
@pytest.mark.parametrize("alpha", [1.018, 1.01876])
def test_two_folds_beside_the_cusp(alpha, stability):
    slow_link = nf.Connection(0, 0, -10 * alpha, synapse=nf.AlphaSynapse(10))
    model = nf.QIFField([nf.Population(-8, 2)], [nf.Connection(0, 0, 15 * 2**0.5), slow_link])
    branch = follow(nf.find_steady_state(model, 0), ETA, (-8, 5), stability=stability)
    weight = 15 * 2**0.5 - 10 * alpha
    r = positive_roots(2 * np.pi**2 * R**4 - weight * R**3 + 2 / np.pi**2)
    folds = (np.pi * r) ** 2 - weight * r - (np.pi * r) ** -2.0
    assert [e.parameter for e in branch.events if e.kind == "fold"] == pytest.approx(folds, 1e-10)


@slow
def test_a_window_of_waves_on_a_uniform_state():
    # Only cos x and sin x are coupled, each as a space-free model with this weight would be.
    r, v = rest(4, 0.05, 0)
    link = nf.Connection(0, 0, -0.65, nf.FourierKernel([0, 1 / np.pi]), nf.ExponentialSynapse(1e3))
    model = nf.QIFField([nf.Population(4, 0.05)], [link])
    branch = follow(nf.find_steady_state(model, model.state(r, v)), TAU, (1e-3, 1e3))
    times = positive_roots(hurwitz(r, v, -0.65))
    assert events(branch) == expect([("hopf", t) for t in times]) and len(times) == 2
    assert [event.multiplicity for event in branch.events] == [2, 2]


class Seesaw(nf.AbstractField):
    """At rest with no drive, where its eigenvalues are ±(p − 0.3)."""

    p: float

    n_populations = 2

    def coefficients(self, drive, x, t):
        return drive * (1 + (self.p - 0.3) * np.array([[1], [-1]])), -1.0, 0.0

    def outputs(self, z):
        return z.real

    def coupling(self):
        return [nf.Connection(i, i, 1.0) for i in (0, 1)]


def test_a_step_that_cannot_be_cleared_says_so():
    with pytest.warns(nf.AccuracyWarning, match=r"may be missed for p from 0\.(2999|3)"):
        branch = follow(nf.find_steady_state(Seesaw(0.1), 0), "p", (0, 1))
    assert branch.parameter[-1] == 1 and (branch.n_unstable == 1).all()
    assert not branch.certain.all() and np.allclose(branch.parameter[~branch.certain], 0.3, 1e-4)


def test_stop_at_ends_each_direction_at_its_first_event(slow_synapse, tmp_path):
    start, options = nf.solve(inhibition(0.4, 7), slow_synapse), {"checkpoint": tmp_path / "run"}
    for _ in range(2):
        branch = follow(start, TAU, (0.1, 200), stop_at=("hopf", "fold"), **options)
        assert events(branch) == expect(WINDOW) and [e.kind for e in branch.ends] == ["event"] * 2
        assert branch.parameter[[0, -1]].tolist() == [e.parameter for e in branch.events]
    assert len(branch.at(branch.parameter[0])) == len(branch.at(19.47)) == 1
    whole = follow(branch, TAU, (0.1, 200))
    assert events(whole) == expect(WINDOW) and whole.certain.all()
    first = follow(slow_synapse, TAU, (0.1, 200), stop_at="hopf")
    assert events(first) == expect(WINDOW[1:]) and [e.kind for e in first.ends] == [
        "event",
        "bound",
    ]
    with pytest.raises(ValueError, match="Did you mean 'hopf'"):
        follow(start, TAU, (0.1, 200), stop_at="Hopf")
    with pytest.raises(ValueError, match="needs stability=True"):
        follow(start, TAU, (0.1, 200), stop_at="hopf", stability=False)


@pytest.mark.parametrize("family", FAMILIES)
def test_stability_is_added_to_a_checkpoint_that_has_none(family, tmp_path):
    case = family(np.random.default_rng(4))
    start = nf.find_steady_state(case.model, case.model.state(case.rate, case.voltage))
    bare = follow(start, case.path, case.bounds, stability=False, checkpoint=tmp_path / "run")
    full = follow(start, case.path, case.bounds, checkpoint=tmp_path / "run")
    assert sorted(events(full)) == expect(sorted(case.events)) and len(case.events) > 1
    assert full.certain.all() and set(bare.parameter) <= set(full.parameter)
    assert nf.load(tmp_path / "run").certain.all()


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_steady_results_do_not_depend_on_the_unit_of_time(slow_synapse, unit):
    start = nf.find_steady_state(inhibition(0.4, 100, unit), 0)
    branch = follow(start, TAU, (0.1 * unit, 200 * unit))
    assert events(branch) == expect([(kind, unit * tau) for kind, tau in WINDOW], 1e-7)
    # A membrane time of 1e-4 puts the essential spectrum beyond the range of exp.
    ours, usual = (nf.floquet(nf.solve(inhibition(0.4, 7, u / 100), start)) for u in (unit, 1))
    np.testing.assert_allclose(ours.exponents * unit, usual.exponents, rtol=1e-10)
    assert ours.certain and ours.n_unstable == 2 and ours.radius > 0 and "inf" not in repr(ours)
    assert ours.cutoff * unit == pytest.approx(usual.cutoff)
    assert nf.multiplier(start, nf.floquet(start).exponents[0] * 1.01) == pytest.approx(
        nf.floquet(start).exponents[0]
    )
    link = nf.Connection(0, 0, -3.8, synapse=nf.Delay(0))
    delayed = nf.find_steady_state(nf.QIFField([nf.Population(9, 0.1, unit)], [link]), 0)
    wanted = [(kind, unit * delay) for kind, delay in sorted(delay_events(9, 0.1, -3.8, 3))]
    assert events(follow(delayed, TAU, (0, 3 * unit))) == expect(wanted)
