"""The solve without a matrix: its parts against NumPy, and the whole against the dense solve."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import bump, inhibitory, pacemaker_network, pacemaker_start, theta
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from test_devices import custom_calls, on_host

import nfjax as nf
from nfjax._arnoldi import BandArnoldi
from nfjax.equations import gmres, grid
from nfjax.equations.krylov import KrylovInverse


class Product(eqx.Module):
    columns: jax.Array

    def __call__(self, v):
        return self.columns @ v


def inverse_of(matrix):
    return KrylovInverse(Product(jnp.asarray(matrix)), None, 0)


@eqx.filter_jit
def both_solves(inverse, b):
    return inverse.solve(b), inverse.solve_transposed(b)


def compact(seed, size=120):
    """1 less a matrix whose singular values fall from 5."""
    left, right = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, size, size)))[0]
    return np.eye(size) - (left + right) * (2.5 * 0.8 ** np.arange(size)) @ right.T


@given(seed=st.integers(0, 1000))
def test_gmres_and_the_sign_of_the_determinant(seed):
    matrix, b = compact(seed), np.random.default_rng(seed).normal(size=120)
    inverse = inverse_of(matrix)
    for found, given_matrix in zip(both_solves(inverse, b), (matrix, matrix.T), strict=True):
        assert np.linalg.norm(given_matrix @ found - b) < 1e-9 * np.linalg.norm(b)
    assert inverse.determinant()[0] == np.linalg.slogdet(matrix)[0]


@given(seed=st.integers(0, 1000))
def test_the_determinant_by_waves_is_that_of_the_whole_matrix(seed):
    rng, drives, modes = np.random.default_rng(seed), 3, 37
    matrix = np.zeros((120, 120))
    means = np.append(modes * np.arange(drives), np.arange(drives * modes, 120))
    matrix[np.ix_(means, means)] = rng.normal(size=(len(means), len(means))) / 4
    for cosine in range(1, modes, 2):
        rows = np.add.outer(modes * np.arange(drives), [cosine, cosine + 1]).ravel()
        even, odd = rng.normal(size=(2, drives, drives)) / 4
        matrix[np.ix_(rows, rows)] = np.kron(even, np.eye(2)) + np.kron(odd, [[0, 1], [-1, 0]])
    sign, size = inverse_of(matrix).determinant_by_waves(drives, modes)
    assert sign == np.linalg.slogdet(matrix)[0]
    small = np.minimum(4 * abs(np.linalg.eigvals(matrix)), 1)
    assert size == pytest.approx(np.log(small).sum())


def test_a_solve_that_stalls_gives_no_answer():
    # GMRES makes no progress on a cyclic shift until it has room for all of it.
    found = inverse_of(np.roll(np.eye(400), 1, axis=0)).solve(jnp.eye(400)[0])
    assert np.isnan(found).all()


@given(seed=st.integers(0, 1000), repeats=st.integers(1, 5))
def test_arnoldi_is_complete_only_with_every_copy(seed, repeats):
    rng = np.random.default_rng(seed)
    values = np.concatenate([[0.9] * repeats, [-1.2], rng.uniform(-0.4, 0.4, 150)])
    search = BandArnoldi(lambda block: block * values, len(values), 2)
    circle = 0.6 * np.exp(1j * np.linspace(0, np.pi, 32))
    for _ in range(60):
        search.grow(4)
        ritz = search.ritz()
        outside = abs(ritz.values) > 0.6
        if (ritz.residuals[outside] < 1e-8).all() and search.is_complete(ritz, outside, circle):
            break
    assert_allclose(np.sort(ritz.values[outside].real), [-1.2] + [0.9] * repeats, atol=1e-7)


@contextlib.contextmanager
def forced(matrix):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid, "prefers_matrix", lambda model, resolution: matrix)
        yield


@pytest.fixture(scope="module")
def six_nodes():
    model = pacemaker_network(6)
    return nf.find_orbit(model, pacemaker_start(model), harmonics=24, steps=128, progress=False)


def period_of(orbit):
    path = "connections.0.weight"
    return lambda weight: nf.solve(orbit.model.replace({path: weight}), orbit).period


@pytest.mark.slow
def test_lowers_for_cuda_without_host_callbacks(six_nodes):
    mass = nf.find_orbit(inhibitory(), 0.0, progress=False)
    with forced(False):
        for orbit in (six_nodes, mass):
            calls = custom_calls("cuda", jax.value_and_grad(period_of(orbit)), np.array(-10.0))
            assert not on_host(calls)


@pytest.mark.slow
def test_a_stalled_solve_is_a_failure_with_a_message(monkeypatch):
    state = nf.find_steady_state(pacemaker_network(5), 0.0)
    monkeypatch.setattr(gmres, "_correction", lambda operator, residual, *_: 0 * residual)
    with forced(False), pytest.raises(nf.ConvergenceError, match="stalled"):
        nf.solve(state.model.replace({"connections.0.weight": -10.5}), state)


def test_limits_come_before_allocation():
    field = theta(kernel=nf.ExponentialKernel(1.0))
    with pytest.raises(ValueError, match="unknowns.*limit of 16777216"):
        nf.find_orbit(field, bump, points=2**17, harmonics=128)
    with pytest.raises(ValueError, match="harmonics.*limit of 16384"):
        nf.find_orbit(inhibitory(), 0.0, harmonics=2**14 + 1)
    with pytest.raises(ValueError, match="8192"):
        nf.Network(8193)
