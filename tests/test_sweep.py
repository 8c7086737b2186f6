"""Sweeps on one device."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax.sweeping.batches import Batches


@pytest.fixture(scope="module")
def grid(coarse):
    """Unsorted, with wide gaps, and reaching beyond the end of the branch at η0 = −2.33."""
    return nf.sweep(
        coarse, {"eta0": [-0.9, -0.7, -3.0, -1.5], "gamma": [0.02, 0.01]}, progress=False
    )


def test_periods_and_mask(grid):
    assert grid.shape == (4, 2) and grid.complete
    assert grid.converged.tolist() == [[True] * 2, [True] * 2, [False] * 2, [True] * 2]
    assert np.isnan(grid.period[2]).all()
    # From a separate NumPy Galerkin solver with 256 points.
    assert_allclose(grid.period[:2, 1], [3.9545134, 3.5754244], rtol=1e-6)
    assert "6 of 8" in repr(grid)


def test_members_are_solutions_of_their_own_models(grid):
    member = grid[-1, 0]
    assert (member.model.eta0, member.model.gamma) == (-1.5, 0.02)
    assert_allclose(nf.solve(member.model, member).period, grid.period[3, 0], rtol=1e-9)
    assert [bool(member.converged) for member in grid] == grid.converged.ravel().tolist()
    with pytest.raises(TypeError, match="eta0, gamma"):
        grid[0]


def test_map_and_error(grid):
    found = grid.map(lambda orbit: {"eta0": orbit.model.eta0, "series": orbit.coefficients})
    assert_allclose(found["eta0"][:, 0], [-0.9, -0.7, np.nan, -1.5])
    assert_allclose(found["series"][1, 0], grid[1, 0].coefficients)
    assert_allclose(grid.error[0, 1], grid[0, 1].error)
    assert np.array_equal(np.isfinite(grid.error), grid.converged)


def test_a_step_too_long_for_one_solve_is_halved(coarse):
    assert not nf.solve(coarse.model.replace(eta0=-0.3), coarse, throw=False).converged
    result = nf.sweep(coarse, {"eta0": [-0.7, -0.3]}, progress=False)
    fine = nf.sweep(coarse, {"eta0": np.linspace(-0.7, -0.3, 12)}, progress=False)
    assert_allclose(result.period[1], fine.period[-1], rtol=1e-6)


def test_steady_states_in_padded_batches(steady_bump):
    values = {"eta0": np.linspace(-2.05, -1.95, 7)}
    plain, batched = (nf.sweep(steady_bump, values, batch_size=n, progress=False) for n in (1, 4))
    assert batched.converged.all() and isinstance(batched[0], nf.SteadyState)
    for a, b in zip(plain, batched, strict=True):
        assert_allclose(a.coefficients, b.coefficients, atol=1e-12)
    direct = nf.solve(steady_bump.model.replace(eta0=-2.05), steady_bump)
    assert_allclose(batched[0].coefficients, direct.coefficients, atol=1e-8)
    with pytest.raises(AttributeError, match="no period"):
        _ = batched.period


def test_an_interrupt_keeps_the_finished_members(coarse, monkeypatch):
    solve_batch, calls = Batches.__call__, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return solve_batch(*arguments)

    monkeypatch.setattr(Batches, "__call__", interrupted)
    with pytest.warns(nf.AccuracyWarning, match="2 of 4"):
        result = nf.sweep(coarse, {"eta0": [-0.7, -0.8, -0.9, -1.0]}, batch_size=1, progress=False)
    assert not result.complete and result.converged.tolist() == [True, True, False, False]


def test_a_grid_out_of_reach(steady_bump):
    with pytest.raises(nf.ConvergenceError, match="eta0 = -2 could not be followed"):
        nf.sweep(steady_bump, {"eta0": [1e200]}, progress=False)


@pytest.mark.parametrize(
    ("parameters", "options", "error", "message"),
    [
        (["eta0"], {}, TypeError, "values for each path"),
        ({"eta": [1.0]}, {}, ValueError, "Did you mean 'eta0'"),
        ({"n": [1, 2]}, {}, ValueError, "not one real number"),
        ({"eta0": []}, {}, ValueError, "non-empty"),
        ({"eta0": [-0.7, np.nan]}, {}, ValueError, "finite"),
        ({"gamma": [0.01, 0.0]}, {}, ValueError, "positive"),
        ({"eta0": np.ones(2000), "kappa": np.ones(2000)}, {}, ValueError, "beyond the limit"),
        ({"eta0": np.ones(10**5)}, {"batch_size": 10**5}, ValueError, "GiB"),
        ({"eta0": [-0.7]}, {"devices": 2}, TypeError, "jax.devices"),
    ],
)
def test_bad_arguments(coarse, parameters, options, error, message):
    with pytest.raises(error, match=message):
        nf.sweep(coarse, parameters, **options)


def test_refuses_tracers(coarse):
    with pytest.raises(TypeError, match="Transform `solve`"):
        jax.jit(lambda values: nf.sweep(coarse, {"eta0": values}))(np.ones(2))
