"""Eigenvalues that rounding can move far: those of chains, and of networks that nearly are."""

import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from threadpoolctl import threadpool_info, threadpool_limits

import nfjax as nf
from nfjax._threads import one_blas_thread
from nfjax.stability.conditioning import _null_vectors, eigenpairs
from nfjax.stability.triangular import strongly_connected

ETA, DELTA, OWN = 4.0, 0.3, 0.5


def at_rest(weight):
    def balance(r):
        return (DELTA / (2 * np.pi * r)) ** 2 + ETA + weight * r - (np.pi * r) ** 2

    rate = brentq(balance, 1e-3, 2, xtol=1e-16)
    return rate, -DELTA / (2 * np.pi * rate)


def chain(weight=-22.0, back=0.0, nodes=12, synapse=None):
    """The state in which all nodes are alike. The first gets the input that it lacks."""
    rate, voltage = at_rest(weight)
    matrix = OWN * np.eye(nodes) + (1 - OWN) * np.eye(nodes, k=-1)
    matrix[0, -1] = back
    eta = ETA + weight * rate * (1 - matrix.sum(axis=1))
    synapse = synapse or nf.ExponentialSynapse(1.0)
    link = nf.Connection(0, 0, weight, nf.MatrixKernel(matrix), synapse)
    model = nf.QIFField([nf.Population(eta, DELTA)], [link], domain=nf.Network(nodes))
    return nf.find_steady_state(model, model.state(rate=rate, voltage=voltage))


def of_node(weight, gain=OWN, tau=1.0):
    """The eigenvalues that go with one eigenvalue, `gain`, of the network's matrix."""
    r, v = at_rest(weight)
    rows = [[2 * v, 2 * r, 0], [-2 * np.pi**2 * r, 2 * v, weight * gain], [1 / tau, 0, -1 / tau]]
    return np.linalg.eigvals(rows)


@pytest.mark.parametrize("method", ["structured", "dense"])
def test_a_chain_has_the_eigenvalues_of_one_node(method):
    spectrum, exact = nf.floquet(chain(), method=method), of_node(-22.0)
    assert spectrum.stable and spectrum.error < 1e-10 and len(spectrum.exponents) == 24
    assert abs(spectrum.exponents[:, None] - exact).min(axis=1).max() < 1e-11


def test_a_chain_has_one_hopf_point_for_all_its_nodes():
    branch = nf.continue_branch(chain(), "connections.0.synapse.tau", bounds=(0.5, 1.6))
    assert not branch.events and branch.stable.all()
    branch = nf.continue_branch(chain(-14.0), "connections.0.synapse.tau", bounds=(0.7, 1.6))
    exact = brentq(lambda tau: of_node(-14.0, tau=tau).real.max(), 1, 1.6)
    (hopf,) = branch.events
    assert (hopf.kind, hopf.multiplicity) == ("hopf", 12)
    assert_allclose(hopf.parameter, exact, rtol=1e-6)


@pytest.mark.parametrize("back", [1e-4, 1e-10, 1e-14, 1e-18, 1e-40])
@pytest.mark.filterwarnings("ignore::nfjax.AccuracyWarning")
def test_the_error_of_a_near_chain_is_true(back):
    gains = OWN + ((1 - OWN) ** 11 * back) ** (1 / 12) * np.exp(2j * np.pi * np.arange(12) / 12)
    exact = np.concatenate([of_node(-22.0, gain) for gain in gains])
    spectrum = nf.floquet(chain(back=back))
    assert abs(spectrum.exponents[:, None] - exact).min(axis=1).max() <= spectrum.error
    assert spectrum.n_unstable == np.sum(exact.real > 0) or not spectrum.certain
    assert spectrum.certain or back < 1e-10


def test_an_uncertain_chain_is_told_how_to_be_split():
    with pytest.warns(nf.AccuracyWarning, match="make them exactly zero"):
        assert not nf.floquet(chain(back=1e-40)).certain


@pytest.mark.slow
def test_a_delayed_chain_has_the_eigenvalues_of_one_node():
    spectrum = nf.floquet(chain(-6.0, synapse=nf.Delay(0.4)))
    (r, v), found = at_rest(-6.0), spectrum.exponents
    balance = (found - 2 * v) ** 2 + (2 * np.pi * r) ** 2 + 2 * r * 6 * OWN * np.exp(-0.4 * found)
    assert spectrum.certain and len(found) == 24 and abs(balance).max() < 1e-9


@pytest.mark.slow
def test_a_chain_that_is_long_enough_for_arnoldis_method():
    spectrum = nf.floquet(chain(nodes=300), progress=False)
    assert spectrum.stable
    assert abs(spectrum.exponents[:, None] - of_node(-22.0)).min(axis=1).max() < 1e-6


@given(st.integers(0, 10**6), st.integers(1, 12), st.floats(0.05, 0.6))
def test_parts_come_upstream_first_and_keep_the_eigenpairs(seed, size, density):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(size, size)) * (random.random((size, size)) < density)
    matrix += np.diag(random.normal(size=size))
    parts = strongly_connected(matrix != 0)
    assert sorted(np.concatenate(parts)) == list(range(size))
    for n, part in enumerate(parts[:-1]):
        assert not matrix[np.ix_(part, np.concatenate(parts[n + 1 :]))].any()
    every, pairs = eigenpairs(matrix, lambda values: np.isfinite(values))
    assert_allclose(np.poly(every), np.poly(matrix), atol=1e-8)
    assert_allclose(matrix @ pairs.vectors, pairs.vectors * pairs.values, atol=1e-9)


@given(st.integers(0, 10**6), st.integers(2, 10))
def test_a_hidden_jordan_block_is_within_its_error(seed, size):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    matrix = basis @ (np.eye(size, k=1) - np.eye(size)) @ basis.T
    pairs = eigenpairs(matrix, lambda values: np.isfinite(values))[1]
    assert (abs(pairs.values + 1) <= pairs.rounding).all()


def test_a_stable_network_shows_its_leading_eigenvalues():
    state = chain(-1.0, back=0.5)
    gains = OWN + (1 - OWN) * np.exp(2j * np.pi * np.arange(12) / 12)
    exact = np.sort(np.concatenate([of_node(-1.0, gain) for gain in gains]).real)[::-1]
    spectrum = nf.floquet(state)
    assert len(spectrum.exponents) >= 8
    assert_allclose(spectrum.exponents.real, exact[: len(spectrum.exponents)], atol=1e-10)
    # One gain is zero, and the decay of its filter is not listed.
    exact = exact[abs(exact + 1) > 1e-9]
    assert_allclose(nf.floquet(state, radius=0.01).exponents.real, exact, atol=1e-10)


def test_two_threads_leave_blas_as_they_found_it():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    entered, released = threading.Event(), threading.Event()

    def outlast():
        with one_blas_thread():
            entered.set()
            released.wait()

    with threadpool_limits(2, "blas"):
        before, other = threads(), threading.Thread(target=outlast)
        with one_blas_thread():
            other.start()
            entered.wait()
            meanwhile = threads()
        released.set()
        other.join()
        assert set(meanwhile) == {1} and threads() == before and max(before) == 2


@pytest.mark.parametrize("size", [1, 2, 3, 8])
def test_null_vectors_are_found_however_the_rounding_falls(size):
    random = np.random.default_rng(size)
    for _ in range(500):
        matrix = random.normal(size=(size, size - 1)) @ random.normal(size=(size - 1, size))
        vectors = _null_vectors(matrix + 0j, 1)
        assert abs(np.linalg.norm(vectors) - 1) < 1e-12 and abs(matrix @ vectors).max() < 1e-9


def test_a_double_zero_gets_two_independent_null_vectors():
    vectors = _null_vectors(np.diag([0, 1e-30, 2]) + 0j, 2)
    assert abs(vectors[2]).max() < 1e-14 and np.linalg.cond(vectors) < 100
