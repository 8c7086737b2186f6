"""Saving, loading and checkpoints."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from cases import gamma_rhythm, theta, torus, twenty_nodes, two_populations, winfree
from hypothesis import given, settings
from hypothesis import strategies as st

import nfjax as nf
from nfjax.storage.models import decode_model, encode_model

DATA = Path(__file__).parent / "data"
ETA = "populations.0.eta"
OPTIONS = {"bounds": (-8, 0), "progress": False}


@pytest.fixture(scope="module")
def resting():
    return nf.find_steady_state(nf.QIFField([nf.Population(-8, 1)], [nf.Connection(0, 0, 15)]), 0)


@pytest.fixture(scope="module")
def branch(resting):
    return nf.continue_branch(resting, ETA, **OPTIONS)


@pytest.fixture(scope="module")
def saved_bytes(resting, tmp_path_factory):
    nf.save(path := tmp_path_factory.mktemp("saved") / "state.npz", resting)
    return path, path.read_bytes()


def assert_same(first, second):
    for name, column in first.columns.items():
        np.testing.assert_array_equal(column, second.columns[name])
    assert repr(first.events) == repr(second.events) and first.ends == second.ends
    assert eqx.tree_equal(first[len(first) // 2], second[len(first) // 2])


def test_solutions_come_back_exactly(coarse, steady_bump, tmp_path):
    for solution in (coarse, steady_bump):
        nf.save(tmp_path / "no suffix", solution)
        assert eqx.tree_equal(nf.load(tmp_path / "no suffix"), solution)
    assert [path.name for path in tmp_path.iterdir()] == ["no suffix"]


def test_a_branch_comes_back_and_numpy_reads_it(branch, tmp_path):
    nf.save(path := tmp_path / "branch.npz", branch)
    assert_same(nf.load(path), branch)
    with np.load(path, allow_pickle=False) as file:
        assert file["nfjax_format"] == 1 and file["events.kind"].tolist() == ["fold", "fold"]
        np.testing.assert_array_equal(file["parameter"], branch.parameter)
        assert json.loads(str(file["model"]))["class"] == "QIFField"
        assert file["model.connections.0.weight"] == 15


def test_every_built_in_part_comes_back():
    chain = nf.SynapseChain([nf.Delay(1), nf.AlphaSynapse(2), nf.GammaDelay(1, 3)])
    forcing = nf.Forcing([jnp.cos, 0.0], 3.0, lambda phase: jnp.exp(jnp.cos(phase)))
    models = [
        theta(jnp.sin, n=5, synapse=chain, kernel=nf.FourierKernel.from_function(jnp.cos)),
        theta(kernel=nf.LocalKernel(), domain=nf.Ring(7)),
        gamma_rhythm().replace(forcing=forcing),
        torus().replace(kernel=nf.FourierKernel([1, 2], wavevectors=[(0, 0), (1, -1)])),
        *(twenty_nodes(), two_populations(), winfree()),
    ]
    for model in models:
        assert eqx.tree_equal(decode_model(encode_model(model), None), model)


def test_files_of_format_1_still_open():
    orbit = nf.load(DATA / "format1_orbit.npz")
    assert orbit.model.get("kernel.A") == -5 and (orbit.points, orbit.harmonics) == (256, 10)
    assert nf.solve(orbit.model, orbit).period == pytest.approx(float(orbit.period), rel=1e-9)
    old = nf.load(DATA / "format1_branch.npz")
    assert [event.parameter for event in old.events] == pytest.approx([-3.136134, -5.743527])
    longer = nf.continue_branch(old, ETA, bounds=(-8, 1), progress=False)
    assert longer.parameter[-1] == 1 and len(longer.at(-4.5)) == 3


class Leaky(nf.AbstractField):
    level: float

    def coefficients(self, drive, x, t):
        return self.level + drive, -1.0, 0.0

    def outputs(self, z):
        return z.real

    def coupling(self):
        return [nf.Connection(0, 0, 0.5)]


def test_an_own_model_needs_an_instance(tmp_path):
    nf.save(path := tmp_path / "own.npz", nf.find_steady_state(Leaky(0.2), 0))
    for like in (None, theta()):
        with pytest.raises(ValueError, match=r"has a Leaky.*load\(path, like=model\)"):
            nf.load(path, like)
    state = nf.load(path, like=Leaky(0.0))
    assert state.model.level == 0.2 and state.z()[0, 0] == pytest.approx(0.4)


@given(st.floats(0, 0.999))
def test_a_truncated_file_is_named(saved_bytes, share):
    path, whole = saved_bytes
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match="state.npz.* truncated or damaged"):
        nf.load(path)


@settings(max_examples=400)
@given(st.floats(0, 0.9999), st.integers(1, 255))
def test_a_changed_byte_is_named_or_harmless(saved_bytes, resting, share, change):
    path, whole = saved_bytes
    damaged = bytearray(whole)
    damaged[int(share * len(whole))] ^= change
    path.write_bytes(damaged)
    try:
        assert eqx.tree_equal(nf.load(path), resting)
    except ValueError as error:
        assert "state.npz" in str(error)


def test_an_unknown_compression_is_damage(saved_bytes):
    path, whole = saved_bytes
    entry = whole.index(b"PK\x01\x02")
    path.write_bytes(whole[: entry + 10] + b"\x63" + whole[entry + 11 :])
    with pytest.raises(ValueError, match="truncated or damaged"):
        nf.load(path)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_saving_again_keeps_the_permissions(resting, tmp_path):
    nf.save(path := tmp_path / "private.npz", resting)
    for mode in (0o600, 0o664):
        path.chmod(mode)
        nf.save(path, resting)
        assert path.stat().st_mode & 0o777 == mode


def test_foreign_damaged_and_newer_files(branch, tmp_path):
    nf.save(path := tmp_path / "file.npz", branch)
    with np.load(path) as file:
        good = dict(file)
    for arrays, message in [
        ({"x": np.ones(3)}, "not an nfjax file"),
        (good | {"nfjax_format": 99}, "has format 99.*upgrade"),
        (good | {"coefficients": good["coefficients"][:-1]}, "damaged"),
        ({name: a for name, a in good.items() if name != "tangents"}, "damaged"),
        (good | {"path": np.array([print], object)}, "damaged"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match=message):
            nf.load(path)
    path.write_text("eta0,period\n")
    with pytest.raises(ValueError, match="not an nfjax file"):
        nf.load(path)
    with pytest.raises(TypeError, match="Orbit, a SteadyState, a QuasiPeriodicOrbit, a Branch"):
        nf.save(path, theta().kernel)
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        nf.save(tmp_path / "missing" / "file.npz", branch)


def test_a_checkpoint_resumes_with_wider_bounds(resting, branch, tmp_path):
    path = tmp_path / "run.npz"
    short = nf.continue_branch(resting, ETA, bounds=(-8, -4), checkpoint=path, progress=False)
    assert_same(nf.load(path), short)
    longer = nf.continue_branch(resting, ETA, checkpoint=path, **OPTIONS)
    np.testing.assert_array_equal(longer.parameter[: len(short)], short.parameter)
    assert [e.parameter for e in longer.events] == pytest.approx(
        [e.parameter for e in branch.events]
    )


def test_a_checkpoint_of_something_else_is_refused_and_kept(resting, branch, tmp_path):
    nf.save(path := tmp_path / "run.npz", branch)
    before = path.read_bytes()
    other = nf.solve(resting.model.replace({"connections.0.weight": 14}), resting)
    with pytest.raises(ValueError, match="is of another model"):
        nf.continue_branch(other, ETA, checkpoint=path, **OPTIONS)
    with pytest.raises(ValueError, match="runs in 'populations.0.eta'"):
        nf.continue_branch(resting, "connections.0.weight", bounds=(1, 20), checkpoint=path)
    assert path.read_bytes() == before


def test_a_checkpoint_that_fails_in_mid_run_loses_nothing(resting, branch, tmp_path):
    (folder := tmp_path / "gone").mkdir()
    options = {"checkpoint": folder / "run.npz", **OPTIONS}
    with pytest.warns(UserWarning, match="could not be written"):
        found = nf.continue_branch(
            resting, ETA, callback=lambda _: shutil.rmtree(folder, ignore_errors=True), **options
        )
    assert_same(found, branch)
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        nf.continue_branch(resting, ETA, **options)


KILLED_RUN = """
import os, signal, sys
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import nfjax as nf

def die():
    os.kill(os.getpid(), signal.SIGKILL)

whole, passed = np.savez, []
def cut_short(file, **arrays):
    whole(file, **arrays)
    if passed:
        file.truncate(file.tell() // 2)
        file.flush()
        die()

def callback(state):
    if state.firing_rate()[0, 0] > 0.3:
        passed.append(True)
        if sys.argv[2] == "between saves":
            die()

np.savez = cut_short
model = nf.QIFField([nf.Population(-8, 1)], [nf.Connection(0, 0, 15)])
start = nf.find_steady_state(model, 0)
options = {"bounds": (-8, 0), "checkpoint": sys.argv[1], "callback": callback}
nf.continue_branch(start, "populations.0.eta", **options)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize(
    "when", [pytest.param("between saves", marks=pytest.mark.slow), "in a save"]
)
def test_a_killed_run_resumes_to_the_same_branch(resting, branch, tmp_path, when):
    path = tmp_path / "run.npz"
    run = subprocess.run([sys.executable, "-c", KILLED_RUN, path, when], capture_output=True)
    assert run.returncode == -signal.SIGKILL, run.stderr
    assert 1 < len(nf.load(path)) < len(branch) and nf.load(path).ends[1].kind == "interrupted"
    assert_same(nf.continue_branch(resting, ETA, checkpoint=path, **OPTIONS), branch)
