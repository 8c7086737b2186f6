"""Published models with every tool, against reference values and simulation."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import conductance, pacemaker_network, pacemaker_start, plastic, two_groups
from numpy.testing import assert_allclose

import nfjax as nf


def uneven_nodes():
    """Every number differs by node, and the synapse is a delayed, depressing conductance."""
    i = np.arange(3)
    kernel = nf.MatrixKernel((1 + np.eye(3, k=1)) / 4, np.sqrt(abs(i[:, None] - 2 * i)) / 4, 2.0)
    link = nf.Connection(
        0, 0, 3.0, kernel, nf.ExponentialSynapse(1.0), -5.0, nf.Plasticity(0.5, 2.0)
    )
    tau = nf.Profile(np.cos(i), offset=1.0, scale=0.03)
    population = nf.Population(5 + i / 10, 0.5 + i / 20, tau, 1 + i / 10)
    return nf.QIFField([population], [link], domain=nf.Network(3))


def axons_on_a_ring():
    """With a kernel that is not even, and depression."""
    kernel = nf.FunctionKernel(lambda x: (1 + 0.6 * x) * np.exp(-2 * x**2), speed=4.0)
    link = nf.Connection(
        0, 0, -12.0, kernel, nf.ExponentialSynapse(1.0), plasticity=nf.Plasticity(0.5, 1.0)
    )
    population = nf.Population(nf.Profile(np.cos, 5.0, 0.1), 0.5, gap=1.0)
    return nf.QIFField([population], [link])


def chimera_start(x):
    return (0.6 + 0.35 * np.cos(x)) * np.exp(0.5j * np.cos(x))


CASES = {
    "plasticity": (plastic, 0.0, {}, "connections.0.plasticity.U"),
    "conductance": (conductance, 0.0, {}, "connections.0.reversal"),
    "nodes": (uneven_nodes, 0.0, {}, "populations.0.tau.scale"),
    "axons": (axons_on_a_ring, 0.0, {"points": 16}, "connections.0.kernel.speed"),
    "frame": (
        lambda: two_groups(7.6, [[0.0, 0.01], [0.01, 0.0]]),
        np.array([[0.5, 0.2j]]),
        {},
        "kernel.speed",
    ),
}


@functools.cache
def orbit_of(name):
    model, start, sizes, _ = CASES[name]
    return nf.find_orbit(model(), start, progress=False, **sizes)


def kicked(orbit, kick, periods):
    """What a kick at time 0 changes after each period, seen from the orbit's frame."""
    period, z = float(orbit.period), np.asarray(orbit.z(0.0))
    options = {"history": orbit, "dt": period, "tol": 1e-11, "progress": False}
    up, down = (nf.simulate(orbit.model, z + k, periods * period, **options) for k in (kick, -kick))
    turn = np.exp(-1j * orbit.rotation * up.ts)[:, None, None]
    change = np.asarray((up.z - down.z) / 2 * turn).reshape(periods + 1, -1)
    return np.hstack([change.real, change.imag])


def slowest_factor(sequences):
    """The largest multiplier in them, by dynamic mode decomposition of their differences."""
    steps = np.diff(np.array(sequences)[:, 1:], axis=1)
    states = np.concatenate([steps[:, :-2], steps[:, 1:-1], steps[:, 2:]], axis=-1)
    before, after = np.vstack(states[:, :-1]).T, np.vstack(states[:, 1:]).T
    u, sizes, vt = np.linalg.svd(before, full_matrices=False)
    # The simulation's own error, at about 1e-5 of the largest, would show as a multiplier near 1.
    rank = np.sum(sizes > 1e-4 * sizes[0])
    return abs(np.linalg.eigvals(u[:, :rank].T @ after @ vt[:rank].T / sizes[:rank])).max()


@pytest.mark.parametrize("name", CASES)
def test_every_tool_agrees_with_simulation_and_differences(name, tmp_path):
    orbit, path = orbit_of(name), CASES[name][-1]
    model, period = orbit.model, float(orbit.period)
    run = nf.simulate(model, orbit, period, dt=period / 4, progress=False)
    turn = np.exp(1j * orbit.rotation * run.ts)[:, None, None]
    assert_allclose(run.z, turn * orbit.z(run.ts), atol=1e-5)
    assert_allclose(run.firing_rate(), orbit.firing_rate(run.ts), rtol=1e-4, atol=1e-5)
    for variable in model.slow_variables():
        assert_allclose(run.variable(variable), orbit.variable(variable, run.ts), atol=1e-6)
        assert nf.plot.orbit(orbit, variable).figure.axes[-1].get_ylabel() == variable
        plt.close("all")

    z = np.asarray(orbit.z(0.0))
    # The nodes' multipliers lie close together, and one kick cannot tell them apart.
    phases = np.outer(range(1, 4 if name == "nodes" else 2), np.arange(1, z.size + 1) ** 2)
    kicks = 1e-3 * np.exp(1j * phases).reshape(-1, *z.shape)
    changes, spectrum = (
        [kicked(orbit, kick, 12) for kick in kicks],
        nf.floquet(orbit, progress=False),
    )
    assert spectrum.stable and len(spectrum.trivial) == 1 + (name == "frame")
    assert_allclose(slowest_factor(changes), abs(spectrum.multipliers[0]), rtol=0.02)

    # What is left of the kick is a shift in time, and in a frame a turn too.
    advance = np.mean(np.real(np.conj(nf.phase_response(orbit, 0.0).z[0]) * kicks[0]))
    moves = [(orbit.z(1e-5) - orbit.z(-1e-5)) / 2e-5, *[1j * z] * (name == "frame")]
    moves = np.array([np.append(move.real, move.imag) for move in moves])
    assert_allclose(np.linalg.lstsq(moves.T, changes[0][-1])[0][0], advance, rtol=0.03)

    def measure(value):
        moved = nf.solve(model.replace({path: value}), orbit)
        return moved.period + 10 * moved.rotation

    value = float(model.get(path))
    difference = (measure(value * (1 + 2e-5)) - measure(value * (1 - 2e-5))) / (4e-5 * value)
    assert_allclose(jax.grad(measure)(value), difference, rtol=1e-5)

    nf.save(tmp_path / "orbit.npz", orbit)
    loaded = nf.load(tmp_path / "orbit.npz")
    assert np.load(tmp_path / "orbit.npz")["nfjax_format"] == 2
    assert repr(loaded.model) == repr(model) and loaded.rotation == orbit.rotation
    assert_allclose(loaded.z(0.0), z, atol=1e-13)


def test_a_speed_is_fitted_and_swept_in_a_frame():
    orbit = orbit_of("frame")
    members = nf.sweep(orbit, {"kernel.speed": [1.0, 1.2]}, progress=False)
    assert_allclose(members[0].rotation, orbit.rotation, atol=1e-9)
    target = members[1].rotation
    assert abs(target - orbit.rotation) > 1e-4
    found = nf.fit(
        lambda one: jnp.array([one.rotation - target]), orbit, ["kernel.speed"], progress=False
    )
    assert_allclose(found.parameters["kernel.speed"], 1.2, rtol=1e-6)
    with pytest.raises(ValueError, match="frame that turns"):
        nf.Recording(np.ones(3), t=np.arange(3)).residuals(orbit)


@pytest.mark.parametrize("name", ["plasticity", "conductance", "nodes"])
def test_a_spiking_network_comes_closer_as_it_grows(name):
    orbit = orbit_of(name)
    count, period, misses = orbit.points, float(orbit.period), []
    for members in (500, 8000):
        options = {"neurons": count * members, "dt": period / 20, "step": period / 2000}
        run = nf.simulate_network(orbit.model, orbit, period, progress=False, **options)
        gaps = [abs(run.order_parameter() - orbit.z(run.ts)).max()]
        for variable in orbit.model.slow_variables():
            gaps.append(abs(run.variable(variable) - orbit.variable(variable, run.ts)).max())
        misses.append(max(gaps))
    assert misses[1] < misses[0] / 2 and misses[1] < 0.05


# The reference values were computed with no code of nfjax: by AUTO-07p, by direct simulation and
# from the dispersion relation.
def test_reference_periods():
    assert_allclose(orbit_of("plasticity").period, 9.9140127, rtol=2e-6)
    assert_allclose(orbit_of("conductance").period, 2.07343197, rtol=2e-6)
    i = np.arange(60)
    distances = (1 + (3 * i[:, None] + 7 * i) % 10) / 10
    model = pacemaker_network(60).replace(
        {"connections.0.kernel.distances": distances, "connections.0.kernel.speed": 2}
    )
    orbit = nf.find_orbit(model, pacemaker_start(model), progress=False)
    assert_allclose(orbit.period, 2.6906596, rtol=2e-6)


def test_reference_chimera_from_incoherence_to_breathing(tmp_path):
    def follow(start, low, high):
        return nf.continue_branch(start, "strength", bounds=(low, high), progress=False)

    (onset,) = follow(nf.find_steady_state(two_groups(3.0), 0.01), 3, 6).events
    # Incoherence has the eigenvalue strength · exp(−iα)/2 − Δ.
    assert_allclose([onset.parameter, onset.period], [2 / np.cos(1.2), 2 * np.pi / np.tan(1.2)])
    symmetric = follow(nf.switch_branch(onset), 5, 7)
    assert [event.kind for event in symmetric.events] == ["hopf", "branch_point"]
    assert_allclose([e.parameter for e in symmetric.events], [onset.parameter, 6.662078], 2e-6)
    # There |z|² = 1 − 2Δ/(strength · cos α), and it turns at −strength · sin α (1 + |z|²)/2.
    assert_allclose(symmetric.rotation, np.tan(1.2) - symmetric.parameter * np.sin(1.2), 1e-6)
    hopf = follow(nf.switch_branch(symmetric.events[1]), 6, 7.5).events[-1]
    assert hopf.kind == "hopf" and hopf.parameter == pytest.approx(7.366668, rel=2e-6)
    breathing = follow(nf.switch_branch(hopf), 7, 7.6)
    assert breathing.stable.all() and breathing.ends[0].kind == "hopf"
    nf.save(tmp_path / "branch.npz", breathing)
    loaded = nf.load(tmp_path / "branch.npz")
    assert_allclose(loaded.columns["rotation"], breathing.rotation, rtol=0)
    direct = nf.find_orbit(two_groups(7.6), np.array([[0.5, 0.2j]]), progress=False)
    for orbit in (loaded[-1], direct):
        assert_allclose([orbit.period, orbit.rotation], [14.9217624, -4.3030789], rtol=2e-6)


def test_the_hopf_point_of_a_weakly_damped_chimera_is_that_of_a_far_finer_grid():
    """The state is resolved long before its answer at the Hopf frequency is."""
    model = nf.KuramotoField(0.0, 0.005, 1.0, np.pi / 2 - 0.145, nf.CosineKernel(1.05))
    state = nf.find_steady_state(model, chimera_start)
    quick = {"stability": False, "progress": False}
    state = nf.continue_branch(state, "delta", bounds=(0.001, 0.005), **quick)[0]
    state = nf.continue_branch(state, "kernel.A", bounds=(1.05, 1.06), **quick)[-1]
    options = {"bounds": (1.06, 1.07), "progress": False}
    (found,), (fine,) = (
        nf.continue_branch(state, "kernel.A", points=points, **options).events
        for points in (None, 2**13)
    )
    assert_allclose(found.parameter, fine.parameter, rtol=2e-6)


def test_a_bump_that_starts_to_drift_gives_a_travelling_wave():
    links = [
        nf.Connection(0, 0, 10.0, nf.CosineKernel(3.0)),
        nf.Connection(0, 0, -0.01, nf.CosineKernel(3.0), nf.ExponentialSynapse(6.0)),
    ]
    model = nf.QIFField([nf.Population(-3.0, 1.0)], links)
    state = nf.find_steady_state(model, model.state(lambda x: 0.7 + 0.6 * np.cos(x), -0.5))
    options = {"bounds": (-2.0, -0.01), "tol": 1e-5, "stop_at": "branch_point", "progress": False}
    (event,) = nf.continue_branch(state, "connections.1.weight", **options).events
    wave, back = (nf.switch_branch(event, amplitude=size) for size in (0.02, -0.02))
    assert isinstance(wave, nf.Orbit) and wave.model.connections[1].weight < event.parameter
    assert_allclose(back.period, wave.period, rtol=1e-6)
    for one, way in ((wave, 1), (back, -1)):
        run = nf.simulate(one.model, one, float(one.period) / 16, progress=False)
        assert_allclose(run.z[-1], np.roll(run.z[0], way * one.points // 16, axis=-1), atol=1e-4)
