"""The engine's own parts: segments in time, threads, batches in lockstep, and shared kernels."""

import threading

import jax
import numpy as np
import pytest
from cases import theta, winfree
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from recorded import kernel_calls

import nfjax as nf
from nfjax import _basis, _compile, _threads
from nfjax._devices import mesh_of
from nfjax._lockstep import Lockstep
from nfjax.equations.accuracy import Errors
from nfjax.equations.grid import Grid
from nfjax.equations.ladder import coarser
from nfjax.equations.resolution import Resolution, check_size
from nfjax.riccati.magnus import periodic_nodes
from nfjax.riccati.segments import periodic_recurrence, running_product
from nfjax.riccati.step import step_map
from nfjax.solutions.results import unwrap

SCHEDULES = ["cpu", "gpu"]


def complex_normal(rng, shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize("name", SCHEDULES)
def test_segments_give_what_one_step_after_another_does(name, monkeypatch):
    monkeypatch.setenv("NFJAX_SCHEDULE", name)
    rng = np.random.default_rng(0)
    # The last segment is not full, and their number is no power of two.
    shape = (75, 3)
    gains = 0.97 * np.exp(1j * rng.normal(size=shape))
    pushes = complex_normal(rng, shape)
    dz = np.asarray(_compile.lean_jit(periodic_recurrence)(gains, pushes))
    assert_allclose(dz, gains * np.roll(dz, 1, axis=0) + pushes, atol=1e-13)
    assert_allclose(_compile.lean_jit(running_product)(gains), np.cumprod(gains, axis=0))

    def samples():
        outer = 0.02 * complex_normal(rng, shape)
        return outer, -0.01 + 0.3j * rng.normal(size=shape), -outer.conj()

    both = samples(), samples()
    z = np.asarray(_compile.lean_jit(periodic_nodes)(*both))
    stepped = _compile.lean_jit(lambda both, z: step_map(*both)(z))(both, z)
    assert_allclose(np.roll(z, -1, axis=0), stepped, atol=1e-13)
    assert (abs(z) < 1).all()


def test_an_unknown_schedule_is_refused(monkeypatch, coarse):
    monkeypatch.setenv("NFJAX_SCHEDULE", "tpu")
    with pytest.raises(ValueError, match='NFJAX_SCHEDULE must be "cpu" or "gpu"'):
        nf.solve(coarse.model, coarse)


def test_a_schedule_changes_no_method_no_limit_and_no_number_of_shapes(monkeypatch):
    model = theta()
    sizes = [Resolution(2**power, 20, 128) for power in range(5, 19)]
    sizes += [Resolution(4096, 40, 512), Resolution(2048, 80, 1024), Resolution(2**18, 40, 256)]
    sizes += [Resolution.constant(2**power) for power in range(5, 19)]
    seen = []
    for name in SCHEDULES:
        monkeypatch.setenv("NFJAX_SCHEDULE", name)
        grids = [Grid.of(model, resolution) for resolution in sizes]
        for resolution in sizes:
            check_size(model, resolution)
        shapes = [jax.tree.structure(grid) for grid in grids]
        seen.append(([grid.matrix_free for grid in grids], len(set(shapes))))
    assert seen[0] == seen[1]


def test_another_model_compiles_no_kernel_of_the_riccati_pass(alternating):
    def kernels_of(model):
        guess = unwrap(alternating)._replace(model=model)
        with kernel_calls() as calls:
            guess.residual()
        return {call.name: call.key for call in calls}

    first = kernels_of(theta())
    second = kernels_of(winfree())
    shared = {name for name in first if first[name] == second[name]}
    assert {"_propagate_lanes", "_carry"} <= shared and "_step_maps" not in shared


def test_the_number_of_threads_changes_no_bit(alternating, monkeypatch):
    # A GPU would take this grid as one chunk, which leaves the threads nothing to share.
    monkeypatch.setenv("NFJAX_SCHEDULE", "cpu")
    found = []
    for threads in (1, 2):
        monkeypatch.setattr(_threads, "thread_count", lambda n=threads: n)
        found.append(np.asarray(nf.solve(theta(-0.72), alternating).coefficients))
    assert unwrap(alternating).grid().chunks > 1
    assert np.array_equal(*found)


def test_threads_keep_the_order_the_settings_and_any_error(monkeypatch):
    monkeypatch.setattr(_threads, "thread_count", lambda: 2)
    both_have_begun = threading.Barrier(2, timeout=60)

    def setting(item):
        if item < 2:
            both_have_begun.wait()
        return item, jax.enable_x64.value

    with jax.enable_x64(False):
        assert _threads.in_parallel(setting, range(5)) == [(n, False) for n in range(5)]
    assert list(_threads.in_waves(lambda n: n, 20)) == list(range(20))
    with pytest.raises(ZeroDivisionError):
        _threads.in_parallel(lambda n: 1 / (n - 3), range(8))


def test_drivers_in_lockstep_share_their_calls_and_get_their_own_results():
    halve = _compile.lean_jit(lambda x: x / 2)
    batches = []
    lockstep = Lockstep(mesh_of(jax.devices()[:1]), 4, lambda call: batches.append(0) or call.run())
    results = {}

    def drive(start):
        _compile.runner.set(lockstep)
        with lockstep.driving():
            x = np.array(start)
            while x > 1:
                x = halve(x)
            results[start] = float(x)

    threads = [threading.Thread(target=drive, args=(start,)) for start in (3.0, 5.0, 100.0)]
    lockstep.expect(len(threads))
    for thread in threads:
        thread.start()
    while lockstep.is_driven:
        lockstep.serve()
    assert results == {3.0: 0.75, 5.0: 0.625, 100.0: 100 / 128}
    # The drivers make 12 calls, and the longest makes 7.
    assert 7 <= len(batches) < 12


@pytest.mark.parametrize("size", [9, _basis._LONG])
@given(st.integers(0, 2**31))
def test_a_basis_is_orthonormal_and_holds_its_blocks(size, seed):
    rng = np.random.default_rng(seed)
    basis = _basis.Basis(size, width=4)
    first = rng.normal(size=(4, size))
    # One vector is nearly spent, and one is wholly so.
    second = rng.normal(size=(4, size))
    second[1] = first[0] + 1e-9 * second[1]
    second[2] = first[1] - second[0]
    for block in (first, second):
        assert_allclose(basis.combined(basis.append(block)), block, atol=1e-12)
    assert basis.count == 7
    vectors = basis.combined(np.eye(7))
    assert_allclose(vectors @ vectors.T, np.eye(7), atol=1e-13)
    assert_allclose(basis.block(4), np.vstack([vectors[4:], np.zeros(size)]), atol=1e-15)


@pytest.mark.slow
def test_a_large_grid_in_fused_parts_agrees_with_a_small_one(coarse):
    small = nf.find_orbit(theta(), coarse, points=2048, harmonics=10, steps=64, progress=False)
    large = nf.find_orbit(theta(), small, points=8200, harmonics=10, steps=64, progress=False)
    assert unwrap(large).grid().fusion != unwrap(small).grid().fusion
    assert_allclose(large.period, small.period, rtol=1e-10)
    assert_allclose(large.error, small.error, rtol=1e-3)


@pytest.mark.slow
def test_a_branch_lowers_a_resolution_that_it_no_longer_needs(alternating):
    fine = nf.find_orbit(theta(gamma=0.02), alternating, tol=1e-9, progress=False)
    options = {"bounds": (0.02, 0.06), "stability": False, "progress": False}
    branch = nf.continue_branch(fine, "gamma", **options)
    last = branch[-1]
    assert last.points < fine.points and not branch.events
    assert min(orbit.steps for orbit in branch) < fine.steps
    exact = nf.find_orbit(last.model, last, tol=1e-9, progress=False)
    assert_allclose(last.period, exact.period, rtol=1e-6)


@given(seed=st.integers(0, 1000))
def test_rounding_does_not_decide_the_lower_resolution(seed):
    def lowered(noise):
        tails = np.maximum(0.8 ** np.arange(257), noise[0])
        errors = Errors(points=noise[1], harmonics=noise[2], steps=noise[3], tails=tails)
        return coarser(theta(), Resolution(2048, 256, 2048), errors, 1e-6, (), lambda: noise[4])

    noise = 10 ** np.random.default_rng(seed).uniform(-17, -13, 5)
    assert lowered(noise) == lowered(np.full(5, 1e-15))
    assert lowered(noise).points == 1024 and lowered(noise).harmonics < 256


def test_a_grid_is_halved_where_its_error_is_only_rounding(steady_bump):
    # The square of this tolerance is far below rounding, so only the half grid's own error tells.
    options = {"bounds": (-2.0, -1.5), "tol": 1e-9, "max_step": 0.02, "stability": False}
    fine = nf.find_steady_state(steady_bump.model, steady_bump, points=4096, progress=False)
    branch = nf.continue_branch(fine, "eta0", progress=False, **options)
    last = branch[-1]
    assert last.points < fine.points
    exact = nf.solve(last.model, fine)
    assert_allclose(last.firing_rate().mean(), exact.firing_rate().mean(), rtol=1e-8)
