"""The error counts what a grid misses of the user's functions, and what sampling them has lost."""

import equinox as eqx
import jax
import numpy as np
import pytest
from cases import theta
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import nfjax as nf
from nfjax.coupling.gains import wave_gains
from nfjax.parameters.sampling import mean_error

FINE = 2 * np.pi * (np.arange(2**17) + 0.5) / 2**17


def field(eta, weight=-2.0):
    return nf.QIFField([nf.Population(eta, 0.3)], [nf.Connection(0, 0, weight)])


def rate(eta):
    return np.sqrt(eta - 0.3j).real / np.pi


def true_error(state, etas, shares):
    """Against the rate equation of groups with these excitabilities."""
    weight = float(state.model.connections[0].weight)
    exact = brentq(lambda r: np.sum(shares * rate(etas + weight * r)) - r, 0, 2, xtol=1e-14)
    return abs(state.coefficients.item() / (weight * exact) - 1)


def box(centre=1.0, width=0.075, height=5.0):
    return lambda x: -1 + height * (abs(x - centre) < width)


def box_error(state, width=0.075, height=5.0):
    share = width / np.pi
    return true_error(state, np.array([height - 1, -1]), np.array([share, 1 - share]))


@pytest.fixture(scope="module")
def patched():
    with pytest.warns(nf.AccuracyWarning, match="out of reach.*jump.*Round it off") as caught:
        state = nf.find_steady_state(field(box()), 0.0)
    assert [warning.filename for warning in caught] == [__file__]
    return state


@given(st.floats(1.1, 5), st.floats(0.002, 1), st.sampled_from([0, 1]))
def test_the_roughness_of_samples_bounds_the_error_of_their_mean(centre, width, order):
    distance = abs(nf.Ring().grid(4096) - centre) / width
    samples = (distance < 1) * (1 - distance) ** order
    assert abs(samples.mean() - width / np.pi / (1 + order)) <= mean_error(samples) + 1e-15
    assert mean_error(np.exp(-((5 * distance * width) ** 2))) < 1e-15


@given(st.floats(1.1, 5), st.floats(0.002, 1), st.floats(0.5, 8))
def test_the_error_of_a_patch_is_never_understated(patched, centre, width, height):
    state = nf.solve(
        patched.model.replace({"populations.0.eta": box(centre, width, height)}), patched
    )
    assert box_error(state, width, height) < state.error < 0.5


def test_a_patch_between_the_points_of_a_pinned_grid_is_counted():
    # Neither the grid nor its shifted twin has a point on it.
    centre = 2 * np.pi * 40.25 / 256
    with pytest.warns(nf.AccuracyWarning, match="out of reach"):
        state = nf.find_steady_state(field(box(centre, 0.004)), 0.0, points=256)
    assert 0.01 < box_error(state, 0.004) < state.error


def test_a_tolerance_that_accepts_the_edge_gives_no_warning(patched):
    state = nf.find_steady_state(patched.model, patched, tol=0.05)
    assert box_error(state) < state.error < 0.05


def test_the_error_survives_a_file_and_jit(patched, tmp_path):
    nf.save(tmp_path / "state.npz", patched)
    assert np.load(tmp_path / "state.npz")["nfjax_format"] == 1
    assert nf.load(tmp_path / "state.npz").error == pytest.approx(float(patched.error), rel=1e-3)
    assert eqx.filter_jit(lambda state: state.error)(patched) == pytest.approx(
        float(patched.error), 1e-3
    )


def test_each_point_of_a_branch_has_a_true_error(patched):
    with pytest.warns(nf.AccuracyWarning, match="out of reach.*jump"):
        branch = nf.continue_branch(
            patched, "connections.0.weight", bounds=(-3, -1), stability=False, progress=False
        )
    assert [end.kind for end in branch.ends] == ["bound", "bound"]
    for state, error in zip(branch, branch.error, strict=True):
        assert box_error(state) < min(error, state.error)


def test_a_smooth_profile_needs_neither_more_points_nor_a_warning():
    def eta(x):
        return -1 + 3 * np.exp(4 * (np.cos(x) - 1))

    state = nf.find_steady_state(field(eta), 0.0, tol=1e-10)
    assert state.points == 256
    assert true_error(state, eta(FINE), 1 / len(FINE)) < 1e-10


def test_a_wave_that_the_grid_and_its_twin_take_for_a_constant():
    def eta(x):
        return -1 + 0.5 * np.cos(512 * x)

    state = nf.find_steady_state(field(eta), 0.0, points=256)
    assert 0.1 < true_error(state, eta(FINE), 1 / len(FINE)) < state.error


def test_a_narrow_smooth_profile_gets_the_samples_that_it_needs():
    samples = field(lambda x: np.exp(-(((x - 0.98785) / 0.0004) ** 2))).populations[0].eta
    assert samples.mean() == pytest.approx(0.0004 / 2 / np.sqrt(np.pi), rel=1e-9)


def test_a_function_that_draws_random_numbers_keeps_its_first_draw():
    rng = np.random.default_rng(0)
    samples = field(lambda x: rng.normal(size=x.shape)).populations[0].eta
    np.testing.assert_array_equal(samples, np.random.default_rng(0).normal(size=4096))


@pytest.mark.slow
def test_the_error_counts_what_is_cut_off_a_waveform(tmp_path):
    with pytest.warns(nf.AccuracyWarning, match="waveform is not smooth"):
        forcing = nf.Forcing(3.0, 2.0, lambda phase: 1.0 * (phase < 0.3 * np.pi))
    model = nf.QIFField([nf.Population(-1.0, 1.0)], [nf.Connection(0, 0, -2.0)], forcing)
    model = model.replace({"forcing.period": 2.0})
    # With these, the resolution has next to no error of its own.
    with pytest.warns(nf.AccuracyWarning, match="out of reach.*waveform"):
        orbit = nf.find_orbit(model, 0.0, harmonics=256, steps=4096, progress=False)

    def velocity(t, w, current):
        return 1 + 1j * (current - 1 - 2 * w.real / np.pi - w**2)

    ts = (np.arange(2000) + 0.5) / 1000
    w = np.ones(1, complex)
    options = {"method": "DOP853", "dense_output": True, "rtol": 1e-11, "atol": 1e-12}
    for _ in range(10):
        on = solve_ivp(velocity, (0, 0.3), w, args=(3.0,), **options)
        off = solve_ivp(velocity, (0.3, 2), on.y[:, -1], args=(0.0,), **options)
        w = off.y[:, -1]
    exact = -2 / np.pi * np.append(on.sol(ts[:300]), off.sol(ts[300:])).real
    true = np.linalg.norm(orbit.drive(ts).ravel() - exact) / np.linalg.norm(exact)
    assert true < orbit.error < 10 * true
    nf.save(tmp_path / "orbit.npz", orbit)
    assert nf.load(tmp_path / "orbit.npz").error == pytest.approx(float(orbit.error), rel=1e-3)


def bump_error(state, gains):
    """Against a theta field's even steady drive, for a kernel with these gains from mode 0."""
    eta0 = float(state.model.eta0)
    gamma = float(state.model.gamma)
    basis = np.sqrt(2) * np.cos(np.outer(range(len(gains)), FINE[::8] - FINE[0]))
    basis[0] = 1

    def misfit(drive):
        w = np.sqrt(eta0 + drive @ basis + 1j * gamma)
        z = (1 - w) / (1 + w)
        return drive - gains * (basis * (1 - 4 * z / 3 + z**2 / 3).real).mean(axis=1)

    mean, *wave = np.ravel(state.coefficients)
    found = np.pad([mean, np.hypot(*wave)], (0, len(gains) - 2))
    exact = fsolve(misfit, found, xtol=1e-11)
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def test_a_sharp_bump_has_a_true_error_where_the_shifted_grid_agrees(steady_bump):
    state = nf.find_steady_state(steady_bump.model, steady_bump, points=256)
    for gamma in (0.03, 0.01, 0.003, 0.001):
        state = nf.solve(theta(-2.0, gamma), state)
    for eta0 in np.linspace(-2, -1.9, 76):
        state = nf.solve(theta(eta0, 0.001), state)
        assert bump_error(state, np.array([1, -2.5])) < state.error


def test_a_kernel_with_a_narrow_centre_and_distant_patches_keeps_them_all():
    def kernel(x):
        centre = np.exp(-((x / 0.001) ** 2)) / 0.001
        return (centre + np.exp(-((abs(x) - 4) ** 2) / 0.01) + np.exp(-((x - 300) ** 2))) / np.sqrt(
            np.pi
        )

    model = theta(kernel=nf.FunctionKernel(kernel))
    gains = jax.jit(wave_gains, static_argnums=2)(model.kernel, model.domain, ((1,), (2,)))
    k = np.arange(3)
    patches = 0.2 * np.cos(4 * k) * np.exp(-(k**2) / 400) + np.exp(-(k**2) / 4 - 300j * k)
    np.testing.assert_allclose(gains, np.exp(-((0.0005 * k) ** 2)) + patches, atol=1e-8)


@pytest.mark.slow
def test_the_error_counts_what_is_cut_off_a_kernel(steady_bump):
    def kernel(x):
        return (1 - 5 * np.cos(x) + 0.01 * np.cos(2 * x)) / (2 * np.pi)

    cut = nf.FourierKernel.from_function(kernel, tol=1e-2)
    with pytest.warns(nf.AccuracyWarning, match="out of reach.*kernel"):
        state = nf.find_steady_state(theta(-2.0, 0.1, kernel=cut), steady_bump)
    true = bump_error(state, np.array([1, -2.5, 0.005]))
    assert 1e-4 < true < state.error < 30 * true
