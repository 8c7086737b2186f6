"""Kernels are dropped before memory maps run out, and the cache on disk repairs itself."""

import gc
import os
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nfjax import _compile, _kernel_cache
from nfjax.storage.archive import write
from nfjax.storage.compilation_cache import remove_damaged_entries

on_linux = pytest.mark.skipif(
    not _kernel_cache.count_maps(), reason="Only Linux lists memory maps."
)


class Powers:
    """A kernel that compiles once for each exponent, in a process with few maps to spare."""

    def __init__(self, monkeypatch, spare):
        self.traced = []
        self.cleared = 0

        @_compile.lean_jit
        def power(x, exponent):
            self.traced.append(exponent)
            return jnp.cumsum(jnp.sin(x) ** exponent)[-1]

        self.kernel = power
        self.check(1)
        gc.collect()
        count, before = _kernel_cache.count_maps, _kernel_cache.count_maps()
        self.maps = lambda: count() - before
        monkeypatch.setattr(_compile, "_cache", _kernel_cache.KernelCache())
        monkeypatch.setattr(_kernel_cache, "_SECONDS_BETWEEN_COUNTS", 0.0)
        monkeypatch.setattr(_kernel_cache, "count_maps", lambda: self.maps())
        monkeypatch.setattr(_kernel_cache, "map_limit", lambda: spare)
        # The other tests' kernels must stay, and they make a full collection slow.
        monkeypatch.setattr(jax, "clear_caches", self.clear)
        gc.freeze()

    def clear(self):
        self.cleared += 1

    def check(self, exponent):
        x = np.linspace(1, 2, 5)
        assert self.kernel(x, exponent) == pytest.approx(np.sum(np.sin(x) ** exponent))


@pytest.fixture
def powers(monkeypatch):
    yield Powers(monkeypatch, spare=150)
    gc.unfreeze()


@on_linux
def test_old_kernels_are_dropped_and_one_in_use_is_kept(powers):
    for exponent in range(3, 43):
        powers.check(exponent)
        powers.check(2)
        assert powers.maps() < 150
    powers.check(3)
    assert powers.traced.count(3) == 2
    assert powers.traced.count(2) == 1
    assert not powers.cleared


def test_kernels_can_be_dropped_during_a_trace_and_from_other_threads(powers, monkeypatch):
    # With these, each count drops all kernels.
    monkeypatch.setattr(_kernel_cache, "_CROWDED", -1.0)
    monkeypatch.setattr(_kernel_cache, "_ROOMY", -1.0)
    powers.maps = lambda: 0
    x = np.linspace(1, 2, 5)
    gradient = jax.grad(lambda x: powers.kernel(x, 2) + powers.kernel(x, 3))
    exact = (2 * np.sin(x) + 3 * np.sin(x) ** 2) * np.cos(x)
    np.testing.assert_allclose(gradient(x), exact)
    np.testing.assert_allclose(jax.jit(gradient)(x), exact)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(powers.check, [2, 3, 4] * 3))
    assert powers.cleared >= 7


def test_maps_that_cannot_be_freed_do_not_drop_kernels_again_and_again(powers):
    powers.maps = lambda: 120
    for exponent in (2, 3, 4, 2, 3, 4):
        powers.check(exponent)
    assert powers.cleared == 1
    assert powers.traced == [1, 2, 3, 4]


def test_a_system_that_does_not_list_its_maps_has_no_limit(monkeypatch, tmp_path):
    monkeypatch.setattr(_kernel_cache, "Path", lambda name: tmp_path / "absent")
    monkeypatch.setattr(_compile, "_cache", _kernel_cache.KernelCache())
    assert (_kernel_cache.count_maps(), _kernel_cache.map_limit()) == (0, np.inf)
    assert _compile.lean_jit(lambda x, label: (label, -x))(np.ones(()), "a") == ("a", -1)


def test_only_damaged_entries_are_removed(tmp_path):
    whole = zlib.compress(np.random.default_rng(0).bytes(1000))
    entries = [tmp_path / f"jit_f-{digit * 64}-cache" for digit in "012"]
    for entry, content in zip(entries, [whole, whole[:-1], b""], strict=True):
        entry.write_bytes(content)
    other = tmp_path / "my-cache"
    other.write_text("not an entry")
    remove_damaged_entries(tmp_path)
    assert [entry.exists() for entry in entries] == [True, False, False]
    entries[0].write_bytes(whole[:500])
    remove_damaged_entries(tmp_path)
    assert not entries[0].exists() and other.exists()


@pytest.mark.slow
def test_an_entry_that_was_cut_short_is_written_again(tmp_path):
    script = f"""import jax, nfjax
folder = nfjax.enable_cache({str(tmp_path)!r})
jax.monitoring.register_event_listener(lambda name, **_: print(name.split("/")[-1]))
jax.numpy.sin(1.0)
for entry in folder.glob("*-cache"):
    entry.write_bytes(entry.read_bytes()[:100])
for _ in range(2):
    print("RUN")
    jax.clear_caches()
    nfjax.enable_cache(folder)
    jax.numpy.sin(1.0)"""
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-W", "error::UserWarning", "-c", script]
    _, repairing, repaired = subprocess.check_output(command, env=plain, text=True).split("RUN")
    assert "cache_hits" not in repairing and "cache_hits" in repaired


def test_saving_needs_no_argument_that_numpy_2_0_lacks(tmp_path, monkeypatch):
    # There `savez` takes every keyword for an array to save.
    names = []
    monkeypatch.setattr(np, "savez", lambda file, **arrays: names.extend(arrays))
    write(tmp_path / "a.npz", "Orbit", {"period": 1.0})
    assert set(names) == {"nfjax_format", "nfjax_version", "kind", "period"}
    with pytest.raises(ValueError, match="Python objects"):
        write(tmp_path / "a.npz", "Orbit", {"period": object()})
