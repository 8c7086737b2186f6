"""An event is reported only if it is there, and no failure on the way loses a branch."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import inhibition
from characteristic import hurwitz, positive_roots, rest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import nfjax as nf
from nfjax._errors import SizeLimitError
from nfjax.continuation import walker
from nfjax.curves import spectra
from nfjax.curves.branch import unwrap_branch
from nfjax.curves.curve import Curve
from nfjax.curves.detection import endings
from nfjax.curves.detection.locating import Change, locate

WEIGHT, TAU = "connections.0.weight", "connections.0.synapse.tau"


def follow(start, path, bounds, **options):
    return nf.continue_branch(start, path, bounds=bounds, progress=False, **options)


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.fixture(scope="module")
def state():
    return nf.find_steady_state(inhibition(0.3, 1.0), 0, progress=False)


@pytest.fixture(scope="module")
def branch(state):
    """It has one Hopf point."""
    return follow(state, TAU, (1.0, 2.0))


@pytest.fixture(scope="module")
def step(branch):
    data = unwrap_branch(branch)
    return Curve(data.setting, False), *data.points[:2]


SHAPES = [
    (lambda x: x * np.exp(2 * x), Change.ZERO),
    (lambda x: np.tanh(8 * x), Change.ZERO),
    (lambda x: 1 / x, Change.JUMP),
    (lambda x: np.sign(x) * (0.5 + x**2), Change.JUMP),
]


@pytest.mark.parametrize(("shape", "wanted"), SHAPES, ids=["bent", "steep", "pole", "flip"])
@given(place=st.floats(0.05, 0.95))
def test_only_a_zero_counts_as_one(step, shape, wanted, place):
    curve, a, b = step

    def offset(point):
        return (point.parameter - a.parameter) / (b.parameter - a.parameter) - place + 1e-9

    ends = shape(offset(a)), shape(offset(b))
    found = locate(curve, a, b, ends, lambda guess: (guess, shape(offset(guess))))
    assert found.change == wanted
    assert wanted == Change.JUMP or abs(offset(found.point)) < 1e-5


class Thresholds(nf.AbstractField):
    """Izhikevich neurons with Lorentzian thresholds. Their two drives differ much in size."""

    eta: float = 70.0
    kappa: float = 10.0

    def slow_variables(self):
        return {"u": 33.33}

    def slow_rates(self, z, drive, x, t, slow):
        r, v = self.outputs(z, slow)
        return {"u": (-2 * (v + 60) - slow["u"]) / 33.33 + self.kappa * r}

    def coefficients(self, drive, x, t, slow):
        g = 15 * drive[0]
        a = (7 * (1j - 10) + self.eta - slow["u"] + 50 * g) / 1000
        b = (0.7j - g) / 100
        c = 0.07
        return 0.5j * (a + 1j * b - c), 1j * (a + c), 0.5j * (a - 1j * b - c)

    def outputs(self, z, slow):
        w = -50 + 10j * (1 - z) / (1 + z)
        return jnp.concatenate([0.007 / jnp.pi * w.imag, w.real])

    def coupling(self):
        return [nf.Connection(0, 0, 6.0, synapse=nf.ExponentialSynapse(6.0))]


def threshold_eigenvalues(state):
    """From the same model's four ODEs, by complex steps. The smallest come first."""
    rate, voltage = np.ravel(state.outputs())
    place = np.array([rate, voltage, state.variable("u").item(), 6 * rate])
    r, v, u, s = place[:, None] + 1e-30j * np.eye(4)
    w = np.pi * r / 0.007
    flow = [
        (0.0049 * (v + 60) / np.pi + r * (0.7 * (2 * v + 100) - 15 * s)) / 100,
        (0.7 * ((v + 60) * (v + 40) - w * (1 + w)) - 15 * s * v + float(state.model.eta) - u) / 100,
        (-2 * (v + 60) - u) / 33.33 + float(state.model.kappa) * r,
        r - s / 6,
    ]
    assert abs(np.real(flow)).max() < 1e-7
    return np.sort(abs(np.linalg.eigvals(1e30 * np.imag(flow))))


@pytest.mark.slow
def test_a_null_vector_that_swings_round_makes_no_bogdanov_takens_point():
    start = nf.find_steady_state(Thresholds(), {"z": 0.0, "u": 0.0}, progress=False)
    folds = follow(start, "eta", (10.0, 90.0)).events
    assert len(folds) == 2
    for fold in folds:
        bounds = {"eta": (10.0, 90.0), "kappa": (0.0, 200.0)}
        curve = nf.continue_bifurcation(fold, "kappa", bounds=bounds, progress=False)
        found = sorted(curve.events, key=lambda event: event.parameter)
        assert [event.kind for event in found] == ["bogdanov_takens"] * 2 + ["cusp"]
        # By AUTO-07p, in the examples of PyRates.
        wanted = [(37.5807, 45.0034), (46.5304, 79.3724), (46.8962, 81.5553)]
        assert_allclose([[*event.parameters.values()] for event in found], wanted, atol=1e-4)
        assert all(event.certain for event in found) and curve.certain.sum() == len(curve) - 3
        assert all(threshold_eigenvalues(event.solution)[1] < 1e-4 for event in found[:2])


@settings(max_examples=4)
@given(eta=st.floats(1, 5), delta=st.floats(0.1, 1), tau=st.floats(0.5, 30))
def test_a_branch_from_weight_zero_has_its_hopf_points_and_no_doubts(eta, delta, tau):
    link = nf.Connection(0, 0, 0.0, synapse=nf.ExponentialSynapse(tau))
    model = nf.QIFField([nf.Population(eta, delta)], [link])
    branch = follow(nf.find_steady_state(model, 0, progress=False), WEIGHT, (-10, 0))

    def margin(weight):
        return hurwitz(*rest(eta, delta, weight), weight)(tau)

    weights = np.linspace(-10, 0, 201)
    changes = np.flatnonzero(np.diff(np.sign([margin(weight) for weight in weights])))
    wanted = [brentq(margin, *weights[i : i + 2]) for i in changes]
    assert_allclose([event.parameter for event in branch.events], wanted, rtol=1e-6)
    assert branch.certain.all()


def test_a_size_limit_ends_a_branch_and_keeps_its_points(state, branch, monkeypatch):
    advance = walker.advance

    def limited(curve, before, now, limits):
        if now.parameter > 1.5:
            raise SizeLimitError("9 things are beyond the limit of 8.")
        return advance(curve, before, now, limits)

    monkeypatch.setattr(walker, "advance", limited)
    with pytest.warns(nf.AccuracyWarning, match="ended early.*beyond the limit of 8"):
        short = follow(state, TAU, (1.0, 2.0))
    assert short.ends[1].kind == "failure" and short.parameter[-1] > 1.5
    assert_allclose(short.parameter, branch.parameter[: len(short)])


def test_a_size_limit_of_the_spectrum_leaves_the_points_uncertain(state, monkeypatch):
    monkeypatch.setattr(spectra, "analyse_once", raising(SizeLimitError("Too large.")))
    with pytest.warns(nf.AccuracyWarning, match="uncertain"):
        blind = follow(state, TAU, (1.0, 2.0))
    assert blind.parameter[-1] == 2 and not blind.certain.any()


@pytest.mark.parametrize(("module", "name"), [(spectra, "analyse_once"), (walker, "advance")])
def test_any_other_value_error_is_not_swallowed(state, monkeypatch, module, name):
    monkeypatch.setattr(module, name, raising(ValueError("A bug.")))
    with pytest.raises(ValueError, match="A bug"):
        follow(state, TAU, (1.0, 2.0))


@pytest.mark.slow
def test_an_end_that_is_too_large_to_confirm_says_so_and_is_saved_so(branch, monkeypatch, tmp_path):
    orbit = nf.switch_branch(branch.events[0])
    monkeypatch.setattr(endings, "find_roots", raising(SizeLimitError("Too large.")))
    with pytest.warns(nf.AccuracyWarning, match="hopf at .* may be false"):
        orbits = follow(orbit, TAU, (1.0, 1.8))
    (hopf,) = orbits.events
    assert orbits.ends[0].kind == "hopf" and "Too large" in orbits.ends[0].message
    assert not hopf.certain and "unconfirmed" in repr(hopf) and "HOPF?" in repr(orbits)
    # With a membrane time of 10, every time is ten times that of the characteristic equation.
    wanted = 10 * positive_roots(hurwitz(*rest(4.0, 0.3, -21.0), -21.0))[0]
    assert hopf.parameter == pytest.approx(wanted, rel=1e-5)
    assert hopf.period == pytest.approx(branch.events[0].period, rel=1e-5)
    for saved, number in ((orbits, 3), (branch, 1)):
        nf.save(path := tmp_path / "branch.npz", saved)
        assert nf.load(path).events[0].certain == (saved is branch)
        with np.load(path) as file:
            assert file["nfjax_format"] == number
