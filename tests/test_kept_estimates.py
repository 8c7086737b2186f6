"""An error estimate is computed once, and is trusted only for the solution that it was made for."""

import collections

import equinox as eqx
import pytest
from cases import inhibitory

import nfjax as nf
from nfjax.interface.frame import Frame
from nfjax.solutions import solution as solution_module
from nfjax.solutions.refine import refine
from nfjax.solutions.results import unwrap


@pytest.fixture
def calls(monkeypatch):
    """How often a `Solution` has run Newton's method, and how often it has found its defects."""
    counts = collections.Counter()

    def count(name):
        original = getattr(solution_module, name)

        def counted(*args):
            counts[name] += 1
            return original(*args)

        monkeypatch.setattr(solution_module, name, counted)

    count("newton")
    count("defects")
    return counts


def locked(omega0):
    """Oscillators that lock, and are then steady in a frame that turns at `omega0`."""
    return nf.KuramotoField(
        omega0=omega0, delta=0.1, strength=1.0, alpha=0.0, kernel=nf.UniformKernel()
    )


@pytest.mark.parametrize("find", [nf.find_orbit, nf.find_steady_state])
def test_a_result_keeps_the_estimate_of_its_search(find, calls):
    result = find(inhibitory(), 0.0)
    calls.clear()
    assert result.error < 1e-6
    assert refine(unwrap(result), 1e-6).series is result.coefficients
    assert not calls


def test_refining_goes_on_from_a_known_estimate(calls):
    found = nf.find_orbit(inhibitory(), 0.0)
    orbit = unwrap(nf.solve(found.model, found))
    tol = float(orbit.error()) / 2
    calls.clear()
    solved_with = []
    assert refine(orbit, tol, solved_with.append).error() < tol
    finer_resolutions = len(solved_with) - 1
    assert calls == {"newton": finer_resolutions, "defects": finer_resolutions}


def test_a_guess_with_a_known_estimate_is_still_solved():
    state = nf.find_steady_state(inhibitory(), 0.0)
    guess = unwrap(eqx.tree_at(lambda one: one.coefficients, state, 1.01 * state.coefficients))
    guess.estimate()
    assert guess.errors_if_solved() is None
    assert refine(guess, 1e-6).series == pytest.approx(state.coefficients)


def test_the_right_drive_in_the_wrong_frame_is_still_solved():
    state = nf.find_steady_state(locked(1.0), 0.5)
    guess = unwrap(state)._replace(frame=Frame(rotation=state.rotation + 0.01))
    assert guess.errors_if_solved() is None
    guess.estimate()
    assert guess.errors_if_solved() is None
    assert refine(guess, 1e-6).frame.rotation == pytest.approx(1.0)
