"""Waves in their own frame, and orbits that drift."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import bump, theta
from hypothesis import given
from hypothesis import strategies as st
from moving import (
    B,
    adapting_bump,
    assert_stays,
    bump_of,
    half_active,
    lopsided,
    theta_in_frame,
    tilted_cosine,
)
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax.coupling.operator import Coupling
from nfjax.coupling.shifts import Multiplier
from nfjax.equations.closure import Closure
from nfjax.equations.transport import Lines, steady_nodes
from nfjax.interface.sites import Coefficients

QUIET = {"progress": False}


@pytest.fixture(scope="module")
def wave():
    return nf.find_steady_state(lopsided(0.12), half_active, moving=True, **QUIET)


@pytest.fixture(scope="module")
def lurching():
    return nf.find_orbit(lopsided(0.16), half_active, **QUIET)


def assert_same_way(orbit, way, atol):
    turn = np.exp(1j * (orbit.velocity * orbit.period - way))
    assert abs(np.angle(turn)) < atol


# The parts.


@jax.jit
def closed(way, gains, b):
    return Closure.of(way, gains)(b)


@pytest.mark.parametrize("count", [32, 128], ids=["directly", "by GMRES"])
@given(seed=st.integers(0, 2**16), way=st.floats(-1.5, 1.5), damping=st.floats(1e-3, 3))
def test_the_closure_solves_its_dense_system(count, seed, way, damping):
    rng = np.random.default_rng(seed)
    x = 2 * np.pi * np.arange(count) / count
    rates = -damping * (1.1 + np.cos(x + rng.normal())) + 1j * rng.normal() * np.sin(x)
    b = rng.normal(size=count) + 1j * rng.normal(size=count)
    k = np.fft.fftfreq(count, 1 / count) * (np.arange(count) != count // 2)
    shift = np.fft.ifft(np.exp(-2j * np.pi * way * k)[:, None] * np.fft.fft(np.eye(count)), axis=0)
    expected = np.linalg.solve(shift - np.diag(np.exp(rates)), b)
    found = closed(np.array([way]), np.exp(np.tile(rates / 8, (8, 1))), b)
    assert_allclose(found, expected, atol=1e-8 * abs(expected).max())


@jax.jit
def shape_under_linear_drive(drift, pattern):
    lines = Lines(drift)
    c0 = lines.at_nodes(pattern)[:, None]
    return steady_nodes(Coefficients(c0, 0 * c0 - 1 + 2j, 0 * c0), lines)[-1, 0]


speeds = st.sampled_from([0.0, 1e-12, -1e-6]) | st.floats(-3, 3)


@pytest.mark.parametrize("wavevector", [(2,), (1, -2)])
@given(data=st.data())
def test_a_wave_meets_its_closed_form_at_any_speed(wavevector, data):
    """z' = c0 + (2i − 1) z answers c0 = exp(iωt) with c0/(iω + 1 − 2i)."""
    drift = np.array([data.draw(speeds) for _ in wavevector])
    units = np.indices((64,) * len(drift)).reshape(len(drift), -1) / 64
    pattern = 0.3 * np.exp(2j * np.pi * np.dot(wavevector, units))
    expected = pattern / (-2j * np.pi * np.dot(wavevector, drift) + 1 - 2j)
    assert_allclose(shape_under_linear_drive(drift, pattern), expected, atol=2e-6)


@given(first=st.floats(-2, 2), second=st.floats(-2, 2))
def test_two_shifts_are_their_sum(first, second):
    values = jnp.asarray(np.random.default_rng(0).normal(size=16))
    one, two, both = (
        Multiplier.shift(np.array([by]), 16) for by in (first, second, first + second)
    )
    assert_allclose(one(two(values)), both(values), atol=1e-12)
    assert_allclose(one.transposed()(one(values)), values, atol=1e-12)


def test_a_synapse_in_a_moving_frame_meets_the_shifted_frequency():
    """cos(x + t) in a frame of velocity 3 is cos(x − 2t) at rest, which a delay of 0.4 retards."""
    link = nf.Connection(0, 0, 1.0, nf.LocalKernel(), nf.Delay(0.4))
    coupling = Coupling.of([link], nf.Ring(), ((1,),), jnp.array([3 / (2 * np.pi)]))

    def series(phase):
        cos, sin = np.cos(phase) / 2, np.sin(phase) / 2
        return jnp.array([[[0, 0, 0], [0, cos, -sin], [0, -sin, -cos]]])

    assert_allclose(coupling.periodic(series(0.0), 2 * np.pi), series(0.8), atol=1e-14)


# Waves.


def test_the_reference_velocities(wave):
    slow = nf.find_steady_state(lopsided(0.02), half_active, moving=True, **QUIET)
    back = nf.find_steady_state(
        theta(-2.5, 0.1, kernel=tilted_cosine(-5, 0.1)), bump, moving=True, **QUIET
    )
    found = [one.velocity for one in (wave, slow, back)]
    assert_allclose(found, [0.57529486, 0.07817798, -0.0773175], rtol=1e-6)
    assert wave.velocity.shape == () and "velocity" in repr(wave)
    for one in (wave, slow, back):
        assert_stays(one, 10 * 2 * np.pi / abs(float(one.velocity)), 5e-5)


def test_the_error_of_a_coarse_wave_is_not_understated(wave):
    coarse = nf.find_steady_state(wave.model, wave, moving=True, points=32, **QUIET)
    true = abs(coarse.velocity / wave.velocity - 1)
    assert 1e-7 < true < coarse.error < 100 * true


def test_a_waves_eigenvalues_are_those_of_a_dense_matrix_in_its_frame(wave):
    spectrum = nf.floquet(wave, **QUIET)
    every = theta_in_frame(wave, 256)
    expected = every[(every.real > spectrum.cutoff) & (abs(every) > 1e-5)]
    assert spectrum.stable and len(spectrum.exponents) == len(expected) == 5
    misses = abs(spectrum.exponents[:, None] - expected).min(axis=1)
    assert misses.max() < spectrum.error < 1e-4
    assert_allclose(nf.floquet(wave, method="dense").exponents, spectrum.exponents, atol=1e-5)
    # A point's own perturbation decays at its mean rate through the wave.
    z, drive = wave.z()[0], wave.drive()[0]
    slope = (1j * (drive - 0.4) - 0.1) * (1 + z) + 1j * (1 - z)
    assert_allclose(spectrum.essential_exponents.real, slope.real.mean(), rtol=1e-3)


def test_the_velocity_has_a_gradient(wave):
    def velocity(asymmetry):
        return nf.solve(lopsided(asymmetry), wave).velocity

    difference = (velocity(0.12001) - velocity(0.11999)) / 2e-5
    assert_allclose(jax.grad(velocity)(0.12), difference, rtol=1e-7)


def test_a_branch_passes_through_zero_speed(wave):
    slow = nf.find_steady_state(lopsided(0.005), half_active, moving=True, **QUIET)
    branch = nf.continue_branch(slow, B, bounds=(-0.005, 0.005), **QUIET)
    assert not branch.events and branch.stable.all()
    assert_allclose(branch.velocity[[0, -1]], [-slow.velocity, slow.velocity], rtol=1e-6)
    header, first = (line.split() for line in repr(branch).splitlines()[1:3])
    assert header[-1] == "velocity" and float(first[2]) == pytest.approx(branch.velocity[0])
    (at_rest,) = branch.at(0.0)
    assert abs(at_rest.velocity) < 1e-9
    bump_at_rest = nf.find_steady_state(lopsided(0.0), half_active, **QUIET)
    assert_allclose(at_rest.firing_rate().mean(), bump_at_rest.firing_rate().mean(), rtol=1e-6)
    assert bump_at_rest.velocity == 0


def test_a_waves_hopf_point_and_its_files(wave, tmp_path):
    start = nf.solve(lopsided(0.15), wave)
    branch = nf.continue_branch(start, B, bounds=(0.15, 0.17), **QUIET)
    (hopf,) = branch.events
    found = [hopf.parameter, hopf.solution.velocity, 2 * np.pi / hopf.period]
    assert hopf.kind == "hopf"
    assert_allclose(found, [0.1603236, 0.634774, 1.044807], rtol=2e-6)

    members = nf.sweep(wave, {B: [0.12, 0.13, 0.15]}, **QUIET)
    assert_allclose(members.velocity[[0, 2]], [wave.velocity, start.velocity], rtol=1e-9)
    for saved in (wave, branch, members):
        nf.save(tmp_path / "saved.npz", saved)
        assert np.load(tmp_path / "saved.npz")["nfjax_format"] == 3
        assert np.array_equal(nf.load(tmp_path / "saved.npz").velocity, saved.velocity)
    assert np.array_equal(branch.columns["velocity"], branch.velocity)
    nf.save(tmp_path / "saved.npz", hopf)
    assert nf.load(tmp_path / "saved.npz").solution.velocity == hopf.solution.velocity


def test_a_wave_is_drawn_in_either_frame(wave):
    def picture(frame):
        ax = nf.plot.orbit(wave, "modulus", t=[0.0, np.pi / 2 / wave.velocity], frame=frame)
        return np.asarray(ax.collections[0].get_array()).reshape(wave.points, 2).T

    first, later = picture("rest")
    assert_allclose(later, np.roll(first, wave.points // 4), atol=1e-9)
    assert_allclose(picture("moving"), [first, first], atol=1e-12)
    with pytest.raises(ValueError, match="Unknown frame"):
        picture("lab")
    plt.close("all")


def test_a_wave_is_still_an_orbit_for_find_orbit(wave):
    orbit = nf.find_orbit(wave.model, half_active, **QUIET)
    assert orbit.velocity == 0
    assert_allclose(orbit.period, 2 * np.pi / wave.velocity, rtol=2e-6)
    again = nf.find_steady_state(wave.model, orbit, moving=True, **QUIET)
    assert_allclose(again.velocity, wave.velocity, rtol=1e-7)


def test_what_has_no_moving_frame_is_refused(wave):
    uneven = wave.model.replace(eta0=lambda x: -0.4 + 0.01 * np.cos(x))
    with pytest.raises(ValueError, match="uniform in space"):
        nf.find_steady_state(uneven, half_active, moving=True)
    with pytest.raises(ValueError, match="network has no moving frame"):
        nf.find_steady_state(theta(kernel=nf.UniformKernel(), domain=nf.Network(2)), 0, moving=True)
    with pytest.raises(nf.ConvergenceError, match="moving=True"):
        nf.find_steady_state(wave.model, wave, **QUIET)
    with pytest.raises(ValueError, match="state at rest"):
        nf.power_spectrum(wave, [0.1], 0.01)


@pytest.mark.slow
def test_solve_flags_a_model_that_is_uneven_or_has_no_wave(wave):
    uneven = wave.model.replace(eta0=lambda x: -0.4 + 0.01 * np.cos(x))
    with pytest.raises(nf.ConvergenceError, match="not uniform in space"):
        nf.solve(uneven, wave)
    batch = jax.vmap(lambda kappa: nf.solve(wave.model.replace(kappa=kappa), wave))(
        jnp.array([2.0, 0.2])
    )
    assert batch.converged.tolist() == [True, False] and np.isnan(batch.velocity[1])


@pytest.mark.slow
def test_a_bump_starts_to_move_at_a_pitchfork():
    model = adapting_bump(-0.3)
    rest = nf.find_steady_state(model, bump_of(model), moving=True, **QUIET)
    options = {"bounds": (-0.6, -0.3), **QUIET}
    branch = nf.continue_branch(rest, "connections.1.weight", **options)
    (pitchfork,) = branch.events
    assert pitchfork.kind == "branch_point" and not branch.velocity.any()
    right, left = (nf.switch_branch(pitchfork, amplitude=size) for size in (0.005, -0.005))
    assert isinstance(right, nf.SteadyState) and pitchfork.criticality == "supercritical"
    assert_allclose(left.velocity, -right.velocity, rtol=1e-9)
    assert_stays(right, 200.0, 1e-5)

    waves = nf.continue_branch(right, "connections.1.weight", **options)
    (again,) = waves.events
    assert again.kind == "branch_point" and waves.stable.all()
    assert_allclose(again.parameter, pitchfork.parameter, rtol=2e-6)
    assert_allclose(waves.velocity[0], -waves.velocity[-1], rtol=1e-6)


@pytest.mark.slow
def test_a_recording_at_rest_is_fitted_by_a_wave(wave):
    true = nf.solve(lopsided(0.125), wave)
    run = nf.simulate(true.model, true, 10.0, dt=0.5, **QUIET)
    recording = nf.Recording(run.firing_rate()[:, 0, ::16], t=run.ts, x=run.x[::16] + 0.7)
    assert_allclose(nf.fit(recording.residuals, wave, [B], **QUIET).model.get(B), 0.125, rtol=1e-6)


# Orbits that drift.


@pytest.mark.slow
def test_the_reference_orbits(lurching):
    breather = nf.find_orbit(theta(-2.5, 0.03, kernel=tilted_cosine(-5, 0.1)), bump, **QUIET)
    alternating = nf.find_orbit(theta(-0.9, 0.04, kernel=tilted_cosine(-5, 0.4)), bump, **QUIET)
    for orbit, period, way in (
        (lurching, 8.065579, 5.154207),
        (breather, 5.7841528, -0.9127992),
        (alternating, 2.3530079, 2.9929169),
    ):
        assert_allclose(orbit.period, period, rtol=1e-6)
        assert_same_way(orbit, way, 1e-6)
        assert_stays(orbit, 10 * period, 1e-5)


@pytest.mark.slow
def test_an_orbit_at_rest_leads_to_the_drifting_one_of_least_period():
    at_rest = nf.find_orbit(theta(-0.9, 0.04, kernel=tilted_cosine(-5, 0.0)), bump, **QUIET)
    model = theta(-0.9, 0.04, kernel=tilted_cosine(-5, 0.01))
    direct, simulated = (nf.find_orbit(model, start, **QUIET) for start in (at_rest, bump))
    assert at_rest.velocity == 0
    assert_allclose([direct.period, simulated.period], at_rest.period / 2, rtol=1e-4)
    assert_same_way(direct, simulated.velocity * simulated.period, 1e-6)
    assert_stays(direct, 10 * float(direct.period), 1e-6)


@pytest.mark.slow
def test_a_lurching_bump_has_the_multipliers_of_its_simulation(lurching):
    """A kick is followed for whole periods, in the frame, and a fit gives its slowest factors."""
    period, z = float(lurching.period), np.asarray(lurching.z(0.0))
    x = np.asarray(lurching.x)
    kick = 1e-5 * np.exp(1j * x + np.sin(x))
    options = {"dt": period, "tol": 1e-12, **QUIET}
    up, down = (nf.simulate(lurching.model, z + k, 14 * period, **options) for k in (kick, -kick))
    moments = np.asarray(up.z - down.z)[:, 0].real @ np.exp(-1j * x)
    steps = np.diff((moments * np.exp(1j * float(lurching.velocity) * np.asarray(up.ts))).real)[4:]
    weights = np.linalg.lstsq(np.stack([steps[1:-1], steps[:-2]], axis=1), steps[2:])[0]
    spectrum = nf.floquet(lurching, **QUIET)
    assert spectrum.stable and len(spectrum.trivial) == 2
    assert_allclose(np.roots([1, *-weights]), spectrum.multipliers[:2], atol=1e-3)


@pytest.mark.slow
def test_a_drifting_orbit_has_gradients_and_files(lurching, tmp_path):
    def measure(asymmetry):
        orbit = nf.solve(lopsided(asymmetry), lurching)
        return orbit.velocity + orbit.period / 20

    difference = (measure(0.160001) - measure(0.159999)) / 2e-6
    assert_allclose(jax.grad(measure)(0.16), difference, rtol=1e-6)
    nf.save(tmp_path / "orbit.npz", lurching)
    loaded = nf.load(tmp_path / "orbit.npz")
    assert loaded.velocity == lurching.velocity and loaded.error < 1e-6
    with pytest.raises(ValueError, match="drifts"):
        nf.phase_response(lurching)
    with pytest.raises(ValueError, match="default method"):
        nf.solve(lurching.model, lurching, method=nf.ThreeTrajectories())
