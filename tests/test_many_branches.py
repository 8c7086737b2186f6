"""`continue_branches` gives what a call of `continue_branch` for each start does."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax.continuation import plan
from nfjax.curves.branch import unwrap_branch
from nfjax.storage.archive import write
from nfjax.storage.branch_lists import encode_branch_list

OPTIONS = {"bounds": (-3.2, -1.9), "max_step": 0.3, "progress": False}


def assert_same_branches(found, expected):
    assert len(found) == len(expected)
    for one, other in zip(found, expected, strict=True):
        assert [end.kind for end in one.ends] == [end.kind for end in other.ends]
        assert [event.kind for event in one.events] == [event.kind for event in other.events]
        assert_allclose(one.parameter, other.parameter, rtol=1e-6)
        assert np.array_equal(one.n_unstable, other.n_unstable)
        for event, other_event in zip(one.events, other.events, strict=True):
            assert_allclose(event.parameter, other_event.parameter, rtol=1e-7)


def bumps_near(steady_bump, count=3):
    gammas = np.linspace(0.1, 0.14, count)
    return [nf.solve(steady_bump.model.replace(gamma=gamma), steady_bump) for gamma in gammas]


@pytest.fixture(scope="module")
def starts(steady_bump):
    return bumps_near(steady_bump)


@pytest.fixture(scope="module")
def singly(starts):
    branches = [nf.continue_branch(start, "eta0", stop_at="fold", **OPTIONS) for start in starts]
    assert len({branch.events[0].parameter for branch in branches}) == len(starts)
    return branches


def many(starts, **options):
    return nf.continue_branches(starts, "eta0", **{"stop_at": "fold", **OPTIONS, **options})


@pytest.mark.parametrize("batch_size", [None, 2])
def test_each_branch_is_that_of_its_own_call(starts, singly, batch_size):
    assert_same_branches(many(starts, batch_size=batch_size), singly)


def test_one_that_cannot_start_does_not_stop_the_rest(starts, singly, monkeypatch, tmp_path):
    first_point = plan.first_point

    def failing(curve, start):
        if curve.setting.model is starts[1].model:
            raise nf.ConvergenceError("No luck.")
        return first_point(curve, start)

    monkeypatch.setattr(plan, "first_point", failing)
    with pytest.warns(nf.AccuracyWarning, match="Branch 1: The branch cannot start.*No luck"):
        branches = many(starts)
    assert_same_branches(branches[::2], singly[::2])
    assert len(branches[1]) == 1 and {end.kind for end in branches[1].ends} == {"failure"}
    nf.save(tmp_path / "all.npz", branches)
    assert_same_branches(nf.load(tmp_path / "all.npz"), branches)


@pytest.mark.parametrize("batch_size", [None, 2])
def test_an_interrupted_run_goes_on_from_its_checkpoint(starts, singly, tmp_path, batch_size):
    file = tmp_path / "branches.npz"
    seen = []

    def interrupt(state):
        seen.append(float(state.firing_rate().mean()))
        if len(seen) == 6:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="Interrupted"):
        so_far = many(starts, checkpoint=file, callback=interrupt, batch_size=batch_size)
    with warnings.catch_warnings():
        # How many branches have been started depends on the number of cores.
        warnings.filterwarnings("ignore", "This checkpoint holds")
        saved = nf.load(file)
    assert len(so_far) == 3 and 6 <= sum(map(len, saved)) < sum(map(len, singly))
    assert any(end.kind == "interrupted" for branch in so_far for end in branch.ends)
    for branch, expected in zip(many(starts, checkpoint=file), singly, strict=True):
        assert [end.kind for end in branch.ends] == [end.kind for end in expected.ends]
        assert_allclose(branch.events[0].parameter, expected.events[0].parameter, rtol=1e-7)

    before = file.read_bytes()
    with pytest.raises(ValueError, match="is for 3 starts"):
        many(starts[:2], checkpoint=file)
    with pytest.raises(ValueError, match="another model"):
        many(starts[::-1], checkpoint=file)
    assert file.read_bytes() == before


def test_a_checkpoint_that_lacks_a_branch_says_which_it_holds(singly, tmp_path):
    file = tmp_path / "branches.npz"
    write(file, "Branches", encode_branch_list({2: unwrap_branch(singly[2])}, count=3))
    with pytest.warns(UserWarning, match=r"starts \[2\] only, out of 3"):
        assert_same_branches(nf.load(file), singly[2:])


def test_a_callback_stops_its_own_branch_and_its_error_stops_all(starts, singly):
    branches = many(starts, callback=lambda state: state.model.gamma == starts[0].model.gamma)
    assert {end.kind for end in branches[0].ends} == {"stopped"}
    assert_same_branches(branches[1:], singly[1:])
    with pytest.raises(ZeroDivisionError):
        many(starts, callback=lambda state: 1 / 0, batch_size=2)


def test_each_branch_can_have_its_own_bounds(starts):
    branches = many(starts[:2], bounds=[(-2.05, -2.0), (-2.0, -1.97)])
    assert_allclose([branch.parameter[[0, -1]] for branch in branches], [(-2.05, -2), (-2, -1.97)])


def test_bad_input_is_refused_before_any_work(starts, delayed):
    assert many([]) == []
    with pytest.raises(TypeError, match="list of starts"):
        many(starts[0])
    with pytest.raises(TypeError, match="For start 1: continue_branches needs an Orbit"):
        many([starts[0], starts[0].model])
    with pytest.raises(ValueError, match="starts 0 and 1 differ in their structure"):
        many([starts[0], delayed])
    with pytest.raises(ValueError, match="For start 1: The bounds"):
        many(starts[:2], bounds=[(-3, -1), (0, 1)])
    with pytest.raises(ValueError, match="2 pairs for 3 starts"):
        many(starts, bounds=[(-3, -1)] * 2)
    with pytest.raises(ValueError, match="batch_size"):
        many(starts, batch_size=0)
