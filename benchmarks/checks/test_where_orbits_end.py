"""Tori of many kinds of model against simulations, and homoclinic curves of harder kinds."""

import jax
import numpy as np
import pytest
from cases import (
    bump,
    delayed_rhythm,
    fast_inhibition,
    forced,
    pacemaker_network,
    pacemaker_ring,
    pacemaker_start,
    plastic,
    theta,
    two_groups,
    two_rhythms,
)
from moving import half_active, lopsided
from numpy.testing import assert_allclose
from odes import Jerk, TwoSaddles

import nfjax as nf

QUIET = {"progress": False}
GOLDEN = (np.sqrt(5) - 1) / 2
WEAK = nf.Forcing(0.2, 1.51)


def with_start(model):
    return model, pacemaker_start(model)


# A model, its start and the tolerance.
TORI = {
    "two forcings": lambda: (
        forced().replace(forcing=nf.Forcing(0.5, 2.0) + nf.Forcing(0.4, 2 * GOLDEN)),
        0.0,
        1e-6,
    ),
    "waveform": lambda: (
        fast_inhibition(nf.Forcing(0.3, 1.7, lambda phase: np.exp(2 * np.cos(phase) - 2))),
        0.0,
        1e-6,
    ),
    "delay": lambda: (delayed_rhythm(nf.Forcing(0.2, 1.37)), 0.0, 1e-6),
    "plasticity": lambda: (plastic().replace(forcing=nf.Forcing(0.01, 3.77)), 0.0, 1e-6),
    "rotating": lambda: (
        two_groups(7.6).replace(forcing=nf.Forcing(np.array([0.02, 0.0]), 4.1)),
        np.array([0.5, 0.2j]),
        1e-6,
    ),
    "conduction": lambda: (*with_start(conducting().replace(forcing=WEAK)), 1e-5),
    "ring": lambda: (*with_start(pacemaker_ring().replace(forcing=WEAK)), 1e-4),
    "bump": lambda: (theta(-2.5, 0.05).replace(forcing=nf.Forcing(0.02, 3.1)), bump, 1e-5),
}


def conducting():
    index = np.arange(6)
    distances = (1 + (3 * index[:, None] + 7 * index) % 10) / 10
    weights = pacemaker_network(6).get("connections.0.kernel.weights")
    return pacemaker_network(6).replace(
        {"connections.0.kernel": nf.MatrixKernel(weights, distances, 2.0)}
    )


@pytest.mark.parametrize("name", TORI)
def test_a_simulation_stays_on_a_torus(name):
    model, start, tol = TORI[name]()
    torus = nf.find_torus(model, start, tol=tol, **QUIET)
    run = nf.simulate(model, torus, 20.0, dt=1.0, tol=1e-11, **QUIET)
    turning = np.exp(1j * torus.rotation * run.ts)[:, None, None]
    assert torus.error < tol
    assert_allclose(turning * torus.z(run.ts), run.z, atol=3 * tol)
    assert nf.lyapunov_exponents(model, torus, 300 / torus.frequencies[0], **QUIET).stable


def test_two_free_rhythms_have_the_reference_values():
    torus = nf.find_torus(two_rhythms(), 0.0, **QUIET)
    assert_allclose(torus.frequencies, [0.37290334, 0.53576121], atol=1e-8 + float(torus.error))
    assert_allclose(torus.firing_rate()[0], 0.28287014, atol=1e-8 + float(torus.error))
    found = nf.lyapunov_exponents(torus.model, 0.0, 3000.0, 3, **QUIET)
    assert (abs(found.exponents[:2]) < found.error[:2]).all() and found.exponents[2] < -0.1


def test_a_batch_of_tori_flags_the_locked_ones():
    torus = nf.find_torus(fast_inhibition(nf.Forcing(0.5, 1.7)), 0.0, **QUIET)

    def at(period):
        return nf.solve(torus.model.replace({"forcing.period": period}), torus)

    batch = jax.jit(jax.vmap(at))(np.array([1.71, 1.838]))
    assert batch.converged.tolist() == [True, False] and np.isnan(batch.frequencies[1]).all()
    assert_allclose(batch.frequencies[0], at(1.71).frequencies, rtol=1e-10)


def test_a_wave_has_its_eigenvalues_as_lyapunov_exponents():
    wave = nf.find_steady_state(lopsided(0.12), half_active, moving=True, **QUIET)
    found = nf.lyapunov_exponents(wave.model, wave, 2000.0, 3, **QUIET)
    expected = np.append(0, nf.floquet(wave, **QUIET).exponents.real[:2])
    assert (abs(found.exponents - expected) < found.error + 1e-5).all() and found.stable


def orbits_from_hopf(model, start, path, bounds, max_period):
    state = nf.find_steady_state(model, {"z": 0.0, **start}, **QUIET)
    hopf = nf.continue_branch(state, path, bounds=bounds, **QUIET).events[0]
    options = {"max_period": max_period, "stability": False, **QUIET}
    return nf.continue_branch(nf.switch_branch(hopf), path, bounds=bounds, **options)


def test_the_error_holds_beside_a_saddle_focus():
    orbits = orbits_from_hopf(Jerk(2.0, 1.5), {"x": 1.4, "y": 0.0, "w": 0.0}, "c", (1, 9), 16)
    plane = {"b": (0.3, 3.0), "c": (0.0, 20.0)}
    rough, exact = (
        nf.continue_bifurcation(orbits.ends[1], "b", bounds=plane, tol=tol, **QUIET)
        for tol in (1e-3, 1e-8)
    )
    (neutral,) = exact.events
    assert neutral.kind == "neutral_saddle"
    assert_allclose(neutral.parameters["c"], neutral.parameters["b"] + 2, rtol=1e-6)
    for b, c, error in zip(rough.parameters["b"], rough.parameters["c"], rough.error, strict=True):
        # The error is across the curve, whose slope dc/db is below 5.
        assert abs(exact.at("b", b)[0].parameter - c) < error * (max(c, 1) + 5 * max(b, 1))


def test_a_cycle_between_mirror_images_has_melnikovs_slope():
    orbits = orbits_from_hopf(TwoSaddles(0.5, -0.1), {"x": 0.01, "y": 0.0}, "b", (-0.1, 1), 40)
    assert_allclose(abs(orbits.ends[1].saddle.variable("x")), np.sqrt(0.5))
    plane = {"a": (0.01, 0.6), "b": (-1.0, 1.0)}
    curve = nf.continue_bifurcation(orbits.ends[1], "a", bounds=plane, **QUIET)
    a, b = (curve.parameters[path] for path in "ab")
    assert [end.kind for end in curve.ends] == ["bound"] * 2
    assert (abs(b - a / 5) < 2e-3 * a**2 + 1e-6).all()


def test_a_branch_point_of_the_resolution_alone_is_not_certain():
    """Near the connection, the place of one bump hardly depends on that of the one before."""
    coarse = nf.find_orbit(theta(-2.29), bump, points=256, harmonics=20, steps=128, **QUIET)
    options = {"bounds": (-2.31, -2.29), "stability": False, **QUIET}
    with pytest.warns(nf.AccuracyWarning, match="may be false"):
        (event,) = nf.continue_branch(coarse, "eta0", tol=5e-3, **options).events
    assert event.kind == "branch_point" and not event.certain
    assert not nf.continue_branch(coarse, "eta0", tol=1e-5, **options).events
