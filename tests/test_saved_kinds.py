"""Files of models, events, sweeps, spectra and trajectories, and the checkpoint of a sweep."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import bump, plastic, theta, twenty_nodes, two_groups
from hypothesis import given, settings
from hypothesis import strategies as st
from moving import lopsided
from numpy.testing import assert_allclose, assert_array_equal

import nfjax as nf
from nfjax.curves.event import unwrap_event
from nfjax.storage.archive import fields_of
from nfjax.sweeping.batches import Batches

DATA = Path(__file__).parent / "data"
ETA, WEIGHT = "populations.0.eta", "connections.0.weight"
# The lower state ends at a fold, at η = −3.136 for a weight of 15.
GRID = {ETA: [-6.0, -8.0, -7.0, -4.0, -5.0, -1.0], WEIGHT: [15.0, 14.0]}


def lower_rate(eta, weight=15.0):
    roots = np.roots([-(np.pi**2), weight, eta, 0, 1 / (2 * np.pi) ** 2])
    return min(root.real for root in roots if root.real > 0 and not root.imag)


def rates(sweep):
    return sweep.map(lambda state: state.firing_rate()[0, 0], progress=False)


def assert_lower_rates(sweep):
    for index in np.argwhere(sweep.converged):
        values = (axis[i] for axis, i in zip(sweep.parameters.values(), index, strict=True))
        assert sweep[tuple(index)].firing_rate() == pytest.approx(lower_rate(*values), rel=1e-7)


def assert_same_leaves(first, second):
    leaves, structure = jax.tree.flatten(first)
    assert structure == jax.tree.structure(second)
    for one, other in zip(leaves, jax.tree.leaves(second), strict=True):
        assert_array_equal(one, other, strict=True)


@pytest.fixture(scope="module")
def resting():
    model = nf.QIFField([nf.Population(-8, 1)], [nf.Connection(0, 0, 15)])
    return nf.find_steady_state(model, 0, progress=False)


@pytest.fixture
def reloaded(tmp_path):
    def through_a_file(thing, like=None):
        nf.save(path := tmp_path / "thing.npz", thing)
        with np.load(path, allow_pickle=False) as file:
            assert file["nfjax_format"] == 3
        loaded = nf.load(path, like)
        assert type(loaded) is type(thing) and repr(loaded) == repr(thing)
        return loaded

    return through_a_file


def test_a_model_comes_back(reloaded):
    for model in (theta(jnp.sin), plastic(), twenty_nodes(), two_groups(5.0)):
        assert eqx.tree_equal(reloaded(model), model)


class Shaped(nf.AbstractField):
    level: float
    response: Callable

    def coefficients(self, drive, x, t):
        return self.level + self.response(drive), -1.0, 0.0

    def outputs(self, z):
        return z.real

    def coupling(self):
        return [nf.Connection(0, 0, 0.5)]


def test_an_own_model_with_another_function_is_refused(reloaded):
    model = Shaped(0.2, lambda drive: jnp.tanh(drive))
    assert reloaded(model, like=Shaped(0.0, model.response)).level == 0.2
    with pytest.raises(ValueError, match="does not have the equations of the saved one"):
        reloaded(model, like=Shaped(0.2, lambda drive: jnp.sin(drive)))
    with pytest.raises(ValueError, match=r"load\(path, like=model\)"):
        reloaded(model)


def test_a_spectrum_comes_back(resting, reloaded):
    steady = nf.floquet(resting, radius=0.01, eigenfunctions=True)
    assert len(steady.exponents) == len(steady.eigenfunctions) == 1
    for spectrum in (steady, dataclasses.replace(steady, period=2.0, eigenfunctions=None)):
        loaded = reloaded(spectrum)
        assert_same_leaves(fields_of(loaded), fields_of(spectrum))
        assert loaded.stable is True


def test_an_event_comes_back(reloaded):
    curve = nf.load(DATA / "format2_curve.npz")
    fold = nf.load(DATA / "format1_branch.npz").events[1]
    hopf = nf.load(DATA / "format2_diagram.npz").events[0]
    events = [fold, hopf, curve[1], curve.events[0]]
    for event in [*events, *jax.jit(lambda events: events)(events)]:
        loaded = reloaded(event)
        assert_same_leaves(loaded, event)
        assert loaded.parameters == event.parameters and loaded.index == event.index
        assert eqx.tree_equal(loaded.solution, event.solution)
    doubted = dataclasses.replace(fold, _found=unwrap_event(fold)[1]._replace(certain=False))
    assert not reloaded(doubted).certain


def test_what_is_not_one_finished_result_is_refused(tmp_path):
    fold = nf.load(DATA / "format1_branch.npz").events[0]
    for event in (
        jax.tree.map(lambda x: np.stack([x, x]), fold),
        jax.tree.map(lambda x: np.nan * x, fold),
    ):
        with pytest.raises(ValueError, match="one event that has converged"):
            nf.save(tmp_path / "event.npz", event)
    with pytest.raises(TypeError, match="save it outside"):
        jax.jit(lambda model: nf.save(tmp_path / "model.npz", model))(theta())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "model, start", [(theta(-2.0, 0.1, synapse=nf.Delay(1)), bump), (plastic(), 0.0)]
)
def test_a_trajectory_comes_back_and_carries_on(model, start, reloaded):
    run = nf.simulate(model, start, 2.0, progress=False)
    loaded = reloaded(run)
    assert_same_leaves(loaded, run)
    carried, unbroken = (nf.simulate(model, one, 4.0, progress=False) for one in (loaded, start))
    assert_allclose(carried.z[-1], unbroken.z[-1], atol=1e-6)


def test_a_network_trajectory_comes_back(resting, reloaded):
    model = resting.model.replace({ETA: 2.0})
    run = nf.simulate_network(model, 0.0, 2.0, neurons=20, step=0.004, progress=False)
    assert len(run.spikes()[0]) > 10
    for kept in (run, dataclasses.replace(run, _spikes=None)):
        assert_same_leaves(reloaded(kept), kept)


def test_a_sweep_comes_back(resting, coarse, reloaded):
    steady = nf.sweep(resting, GRID, progress=False)
    assert not steady.converged.all()
    for sweep in (steady, nf.sweep(coarse, {"eta0": [-0.7, -0.75]}, progress=False)):
        loaded = reloaded(sweep)
        assert_same_leaves(fields_of(loaded), fields_of(sweep))
        assert list(loaded.parameters) == list(sweep.parameters)


def test_files_of_format_3_open():
    model, event, sweep, spectrum, run, network = (
        nf.load(DATA / f"format3_{name}.npz")
        for name in ("model", "event", "sweep", "spectrum", "trajectory", "network")
    )
    assert eqx.tree_equal(model, plastic())
    assert event.kind == "fold" and event.parameter == pytest.approx(-3.136134)
    assert sweep.shape == (6, 2) and sweep.converged.sum() == 10
    assert_lower_rates(sweep)
    r = lower_rate(-8.0)
    v = -1 / (2 * np.pi * r)
    exact = np.linalg.eigvals([[2 * v, 2 * r], [15 - 2 * np.pi**2 * r, 2 * v]])
    assert_allclose(spectrum.exponents, [exact.max()], rtol=1e-7)
    assert run.ts[-1] == 2 and fields_of(run)["final"].history is not None
    assert len(network.spikes()[0]) == round(2 * network.firing_rate().sum())


def test_files_of_a_torus_a_wave_and_a_homoclinic_curve_open():
    torus, wave, curve = (
        nf.load(DATA / f"format3_{name}.npz") for name in ("torus", "wave", "homoclinic")
    )
    assert_allclose(torus.frequencies, [1 / 1.7, 0.362675253], rtol=1e-6)
    later = nf.simulate(torus.model, torus, 10.0, progress=False)
    assert_allclose(later.firing_rate(), torus.firing_rate(later.ts), atol=1e-4)
    assert eqx.tree_equal(wave.model, lopsided(0.15))
    again = nf.solve(wave.model, wave)
    assert wave.velocity > 0.1 and again.velocity == pytest.approx(float(wave.velocity))
    gaps = curve.parameters["populations.0.gap"]
    assert curve.kind == "homoclinic" and [end.kind for end in curve.ends] == ["bound"] * 2
    assert np.interp(2.7, gaps, curve.parameters[ETA]) == pytest.approx(0.11210784)


# With these options each batch is one member, on any device.
ONE_BY_ONE = {"batch_size": 1, "progress": False}


class Counted:
    """Counts the batches that are solved, and raises an error in place of one of them."""

    def __init__(self, patch, failing=None, error=None):
        self.calls = 0
        solve = Batches.__call__

        def counted(*arguments):
            self.calls += 1
            if self.calls == failing:
                raise error
            return solve(*arguments)

        patch.setattr(Batches, "__call__", counted)


@settings(max_examples=8)
@given(st.integers(2, 10))
def test_a_sweep_that_fails_anywhere_resumes_to_the_same_members(resting, tmp_path_factory, when):
    options = {"checkpoint": tmp_path_factory.mktemp("sweep") / "run.npz", **ONE_BY_ONE}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(MemoryError):
        Counted(patch, when, MemoryError)
        nf.sweep(resting, GRID, **options)
    part = nf.load(options["checkpoint"])
    assert not part.complete and part.converged.sum() == when - 1
    whole = nf.sweep(resting, GRID, **options)
    assert whole.complete and whole.converged.tolist() == [[True] * 2] * 5 + [[False] * 2]
    assert_array_equal(rates(whole)[part.converged], rates(part)[part.converged])
    assert_lower_rates(whole)


def test_the_checkpoint_is_written_before_the_sweep_ends(resting, tmp_path, monkeypatch):
    path, solve, seen = tmp_path / "run.npz", Batches.__call__, []

    def watched(*arguments):
        seen.append(nf.load(path).converged.sum() if path.exists() else 0)
        return solve(*arguments)

    monkeypatch.setattr(Batches, "__call__", watched)
    nf.sweep(resting, GRID, checkpoint=path, **ONE_BY_ONE)
    assert seen[:2] == [0, 1]


def test_a_finished_checkpoint_solves_only_new_members(resting, tmp_path, monkeypatch):
    options = {"checkpoint": tmp_path / "run.npz", **ONE_BY_ONE}
    first = nf.sweep(resting, GRID, **options)
    batches = Counted(monkeypatch)
    for start in (first[0, 1], resting):
        assert_array_equal(rates(nf.sweep(start, GRID, **options)), rates(first))
    assert batches.calls == 0
    other = nf.sweep(resting, GRID | {ETA: [-9.0, -8, -7, -6, -5.5, -5, -4]}, **options)
    assert batches.calls == 4 and other.converged.all()
    assert_lower_rates(nf.load(options["checkpoint"]))


def test_the_checkpoint_of_another_sweep_is_refused_and_kept(resting, tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", "progress": False}
    axis = {ETA: [-8.0, -6.0, -5.0]}
    nf.sweep(resting, axis, **options)
    before = options["checkpoint"].read_bytes()
    bistable = resting.model.replace({ETA: -5.0})
    upper = nf.find_steady_state(bistable, bistable.state(1.0, -0.15), progress=False)
    for start, grid, message in [
        (resting, {WEIGHT: [15.0]}, "runs in 'populations.0.eta'"),
        (nf.solve(resting.model.replace({WEIGHT: 14.0}), resting), axis, "is of another model"),
        (upper, axis, "does not pass through this start"),
        (resting, {ETA: [-8.0, -5.0]}, "eta = -6, which this grid would lose"),
    ]:
        with pytest.raises(ValueError, match=message):
            nf.sweep(start, grid, **options)
    assert options["checkpoint"].read_bytes() == before
    nf.save(options["checkpoint"], resting)
    with pytest.raises(ValueError, match="holds one SteadyState, not a Sweep"):
        nf.sweep(resting, axis, **options)
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        nf.sweep(resting, axis, checkpoint=tmp_path / "missing" / "run.npz", progress=False)
