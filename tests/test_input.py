"""Users' arrays are read as they are meant, or refused."""

import datetime
import pickle
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from cases import gamma_rhythm, theta
from hypothesis import given
from hypothesis import strategies as st

import nfjax as nf
from nfjax import _display

FORMS = {
    "list": lambda a: a.tolist(),
    "booleans": lambda a: a.astype(bool),
    "pandas": lambda a: (pd.Series if a.ndim == 1 else pd.DataFrame)(a),
    "frame": pd.DataFrame,
    "Int64": lambda a: FORMS["pandas"](a).astype("Int64"),
    "Float64": lambda a: pd.DataFrame(a).astype("Float64"),
    "boolean": lambda a: FORMS["pandas"](a).astype("boolean"),
    "objects": lambda a: a.astype(object),
    "sparse matrix": scipy.sparse.csr_matrix,
    "sparse array": scipy.sparse.coo_array,
    "nothing masked": np.ma.masked_array,
}
VECTOR, MATRIX = np.array([1.0, 0, 1, 1, 0]), np.triu(np.ones((3, 3)))


def places(orbit):
    """Everywhere that a vector goes, as functions that give back what was made of it."""
    network = {"kernel": nf.UniformKernel(), "domain": nf.Network(5)}
    return {
        "profile": lambda a: theta(a).eta0,
        "replace": lambda a: theta().replace(eta0=a).eta0,
        "nodes": lambda a: theta(a, **network).eta0,
        "kernel": lambda a: nf.FourierKernel(a).cos,
        "waveform": lambda a: nf.Forcing(1, 2, a).waveform,
        "amplitude": lambda a: np.ravel(theta(forcing=nf.Forcing(a, 2)).forcing.amplitude),
        "rates": lambda a: gamma_rhythm().state(a, 0),
        "rates of one": lambda a: gamma_rhythm().state([a, 1], 0),
        "times": lambda a: orbit.firing_rate(a).ravel(),
        "positions": lambda a: orbit.firing_rate(x=a),
        "recorded times": lambda a: nf.Recording(VECTOR, t=a).t,
        "recorded positions": lambda a: nf.Recording(VECTOR, x=a).x,
    }


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_array_gives_the_same(form, steady_bump):
    for name, read in places(steady_bump).items():
        if name != "rates of one" or np.ndim(FORMS[form](VECTOR)) == 1:
            np.testing.assert_array_equal(
                read(FORMS[form](VECTOR)), read(VECTOR), name, strict=True
            )
    assert eqx.tree_equal(nf.MatrixKernel(FORMS[form](MATRIX)), nf.MatrixKernel(MATRIX))
    assert eqx.tree_equal(*(nf.Recording(a, t=VECTOR) for a in (FORMS[form](VECTOR), VECTOR)))
    start = nf.simulate(theta(), FORMS[form](VECTOR), 1e-3, progress=False).z[0]
    np.testing.assert_array_equal(start, [VECTOR])


def test_ranges(steady_bump):
    for read in places(steady_bump).values():
        np.testing.assert_array_equal(read(range(5)), read(np.arange(5.0)))


MASKED = [
    np.ma.masked_array(VECTOR, [0, 0, 1, 0, 0]),
    pd.Series([1, 0, None, 1, 0], dtype="Int64"),
    pd.DataFrame({"a": [1, 0, None, 1, 0]}, dtype="boolean"),
    [1, 0, np.ma.masked, 1, 0],
    [1, 0, pd.NA, 1, 0],
]


@pytest.mark.parametrize("masked", MASKED, ids=range(len(MASKED)))
def test_masked_entries_are_missing_data_or_an_error(masked, steady_bump):
    for read in [*places(steady_bump).values(), lambda a: nf.find_orbit(theta(), a)]:
        with pytest.raises(ValueError, match="1 masked or missing entries.*fill"):
            read(masked)
    gap = np.where(np.arange(5) == 2, np.nan, VECTOR)
    assert eqx.tree_equal(nf.Recording(masked, t=VECTOR), nf.Recording(gap, t=VECTOR))
    with pytest.raises(ValueError, match="sigma.*masked"):
        nf.Recording(VECTOR, t=VECTOR, sigma=masked)


def test_masks_inside_rows_and_from_functions():
    for build in [
        lambda: nf.MatrixKernel(list(np.ma.masked_equal(MATRIX, 0))),
        lambda: theta(lambda x: np.ma.masked_greater(x, 1)),
        lambda: nf.Forcing(1, 2, lambda phase: np.ma.masked_greater(phase, 1)),
        lambda: nf.FourierKernel.from_function(lambda x: np.ma.masked_greater(x, 1)),
        lambda: theta(gamma=np.ma.masked),
    ]:
        with pytest.raises(ValueError, match="masked or missing"):
            build()


STEPS = np.arange(1, 6) * np.timedelta64(241379, "ns")
CLOCKS = [
    STEPS,
    pd.Series(STEPS),
    pd.to_timedelta(STEPS),
    [datetime.timedelta(seconds=i) for i in range(1, 6)],
    np.datetime64("2024-01-01") + STEPS,
    pd.Series(pd.date_range("2024-01-01", periods=5, freq="ms", tz="UTC")),
]


@pytest.mark.parametrize("times", CLOCKS, ids=range(len(CLOCKS)))
def test_clock_times_are_refused_with_the_line_that_converts_them(times, steady_bump):
    for read in places(steady_bump).values():
        with pytest.raises(ValueError, match=r'/ np.timedelta64\(1, "ms"\)') as caught:
            read(times)
    for call in [
        nf.Delay,
        lambda t: nf.simulate(theta(), 0, t),
        lambda t: nf.find_orbit(theta(), 0, points=t),
        lambda t: nf.continue_branch(steady_bump, "eta0", bounds=(-3, t)),
        lambda t: nf.sweep(steady_bump, {"gamma": [t]}),
    ]:
        with pytest.raises(ValueError, match="timedelta64"):
            call(times[1])
    t = np.array(times) if isinstance(times, list) else times
    converted = eval(str(caught.value).split(": ")[-1], {"np": np, "t": t})
    step = float(np.diff(nf.Recording(VECTOR, t=converted).t)[0])
    assert step in (pytest.approx(0.241379), 1, 1000)


def test_a_frame_whose_columns_are_in_another_order_is_refused():
    frame = pd.DataFrame(MATRIX, index=list("abc"), columns=list("abc"))
    np.testing.assert_array_equal(nf.MatrixKernel(frame).weights, MATRIX)
    with pytest.raises(ValueError, match=r"another order.*frame.loc"):
        nf.MatrixKernel(frame[list("cab")])
    with pytest.raises(ValueError, match="beyond the limit"):
        nf.MatrixKernel(scipy.sparse.eye_array(10**6))


@given(st.sampled_from([1, 2, 7, 18]), st.integers(0, 2**31))
def test_a_waveform_passes_through_its_samples(count, seed):
    samples = np.random.default_rng(seed).normal(size=count)
    forcing = nf.Forcing(1.0, float(count), samples)
    np.testing.assert_allclose(
        jax.vmap(forcing)(np.arange(count) - 3.0 * count), samples, atol=1e-12
    )


WORKER = """
import pickle, sys, warnings
import jax, nfjax as nf
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    state, branch = pickle.load(sys.stdin.buffer)
assert "JAX_ENABLE_X64=1" in str(caught[0].message)
for enabled in (False, True):
    jax.config.update("jax_enable_x64", enabled)
    for use in [
        lambda: nf.save(sys.argv[1], state),
        lambda: nf.save(sys.argv[1], branch),
        lambda: nf.floquet(state),
        lambda: state.firing_rate(),
        lambda: state.model.replace(gamma=0.2),
        lambda: nf.find_orbit(state.model, 0),
        lambda: branch[0],
    ]:
        try:
            use()
        except RuntimeError as error:
            print("JAX_ENABLE_X64=1" in str(error))
"""


def test_a_result_unpickled_in_32_bits_is_refused(steady_bump, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "0")
    branch = nf.load(__file__.replace("test_input.py", "data/format1_branch.npz"))
    message = pickle.dumps((steady_bump, branch))
    run = subprocess.run(
        [sys.executable, "-c", WORKER, tmp_path / "cut"], input=message, capture_output=True
    )
    assert run.stdout.split() == [b"True"] * 14, run.stderr
    assert not list(tmp_path.iterdir()) and eqx.tree_equal(pickle.loads(message)[0], steady_bump)


def test_progress_in_a_log_is_plain_lines(monkeypatch, capsys):
    # A compilation must not count as a long wait.
    monkeypatch.setattr(_display, "FIRST_LOG_SECONDS", 30.0)
    monkeypatch.setattr(_display, "_TICK_SECONDS", 30.0)
    nf.simulate(theta(), np.zeros(5), 1.0)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(_display, "LOG_SECONDS", 1e-9)
    nf.simulate(theta(), np.zeros(5), 1.0, dt=1e-3)
    log = capsys.readouterr().err
    assert "\r" not in log and "\x1b" not in log
    assert [line[:9] for line in log.splitlines()] == ["simulate:"] * 2
