"""Fields with every mode, large networks and bursts. Each case checks its values.

The references come from direct simulation with SciPy, and those of the bursts from AUTO-07p.
"""

import functools

import numpy as np
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax.solutions.results import unwrap

from .peers import auto, pacemaker_jax, shooting
from .timing import Result, once, warm

PERIODS = {"ring": 2.43481133, "torus": 2.43589307, "100": 2.4401019, "1000": 2.43972039}
WEIGHT, ETA = "connections.0.weight", "populations.0.eta"


def _eta(name: str, x: np.ndarray) -> np.ndarray:
    if name == "ring":
        return 5 + 0.5 * np.exp(8 * (np.cos(2 * np.pi * x / 40) - 1))
    if name == "torus":
        return 5 + 0.5 * np.exp(3 * (np.cos(2 * np.pi * x / 20).sum(axis=0) - 2))
    return 5 + 0.5 * np.sin(x)


def pacemaker(name: str) -> nf.QIFField:
    """On the "ring", on the "torus" or on a number of nodes."""
    if name.isdigit():
        i = np.arange(int(name))
        weights = np.sin(np.outer(i + 1, i + 2)) ** 8
        domain, kernel = nf.Network(len(i)), nf.MatrixKernel(weights / weights.sum(1)[:, None])
        eta = _eta(name, i)
    else:
        domain, kernel = (
            nf.Ring(40.0) if name == "ring" else nf.Torus(20.0),
            nf.ExponentialKernel(1),
        )
        eta = functools.partial(_eta, name)
    link = nf.Connection(0, 0, -10.0, kernel, nf.ExponentialSynapse(1.0))
    return nf.QIFField([nf.Population(eta, 0.5, gap=1.0, gap_kernel=kernel)], [link], domain=domain)


def _facts(solution: nf.Orbit | nf.SteadyState, found: float) -> Result:
    verdict, spectrum = once(lambda: nf.floquet(solution, progress=False))
    assert spectrum.stable
    return {"sizes": unwrap(solution).describe(), "found": found, "verdict": verdict}


def from_scratch(name: str, file: str) -> Result:
    model = pacemaker(name)
    start = model.state(rate=0.3, voltage=-1.0)
    found, orbit = once(lambda: nf.find_orbit(model, start, progress=False))
    assert_allclose(orbit.period, PERIODS[name], rtol=1e-6)
    nf.save(file, orbit)
    return _facts(orbit, found) | {"value": float(orbit.period)}


def _resized(file: str, sizes: dict[str, int]) -> nf.Orbit:
    """The saved orbit at these sizes, with 1% more inhibition."""
    orbit = nf.load(file)
    return nf.find_orbit(orbit.model.replace({WEIGHT: -10.1}), orbit, progress=False, **sizes)


def nearby(name: str, file: str, sizes: dict[str, int]) -> Result:
    near = _resized(file, sizes)
    model = near.model.replace({WEIGHT: -10.0})
    period = float(nf.solve(model, near).period)
    assert_allclose(period, PERIODS[name], rtol=1e-6)
    return {"time": warm(lambda: nf.solve(model, near)), "sizes": unwrap(near).describe()}


def peers(name: str, file: str, points: int, steps: int) -> Result:
    """The same change of the weight by shooting, and by a simulation that is told when to stop."""
    orbit = nf.load(file)
    model, domain = orbit.model, orbit.model.domain
    if name.isdigit():
        x, matrix = orbit.x, model.connections[0].kernel.weights
        velocity = pacemaker_jax.field(_eta(name, x), lambda signal: matrix @ signal)
    else:
        x = np.asarray(domain.grid(points))
        convolve = pacemaker_jax.exponential(points, float(domain.sides[0]), domain.dim)
        velocity = pacemaker_jax.field(_eta(name, x), convolve)
    # The start is in the slow part of the cycle, where shooting does best.
    ts = orbit.period * np.arange(256) / 256
    r, v = (np.asarray(f(ts, x=x))[:, 0] for f in (orbit.firing_rate, orbit.voltage))
    filtered = np.fft.rfft(r, axis=0).T / (1 + 2j * np.pi * np.arange(129) / float(orbit.period))
    state = np.stack([r, v, np.fft.irfft(filtered).T], axis=1)[np.argmin(r.mean(axis=1))]
    state, period = shooting.shoot(velocity, state, float(orbit.period), -10.1, steps, tol=1e-8)
    shoot = functools.partial(shooting.shoot, velocity, state, period, -10.0, steps)
    assert_allclose(shoot()[1], PERIODS[name], rtol=1e-6)
    run = functools.partial(pacemaker_jax.simulated_periods, velocity, state, period, -10.0, steps)
    wrong = abs(run(1200) / PERIODS[name] - 1) > 1e-6
    assert not wrong[-100:].any()
    cycles = int(np.flatnonzero(wrong).max(initial=0)) + 3
    return {"shooting": warm(shoot), "simulation": warm(lambda: run(cycles)), "cycles": cycles}


def _bump(forcing: nf.Forcing | None = None) -> tuple[nf.QIFField, object]:
    kernel = 2 * nf.ExponentialKernel(1.0) - nf.ExponentialKernel(2.0)
    link = nf.Connection(0, 0, 15 * np.sqrt(2), kernel)
    model = nf.QIFField([nf.Population(-10.0, 2.0)], [link], forcing, domain=nf.Ring(50.0))

    def start(x: np.ndarray) -> np.ndarray:
        inside = (abs(x - 25) < 2.5)[None]
        return model.state(rate=0.1 + 1.5 * inside, voltage=-3 + 2.8 * inside)

    return model, start


def branch_facts(branch: nf.Branch, seconds: float) -> Result:
    events = ", ".join(f"{event.kind} {event.parameter:.7g}" for event in branch.events)
    return {"points": len(branch), "time": seconds, "events": events}


def snaking() -> Result:
    state = nf.find_steady_state(*_bump())
    seconds, branch = once(
        lambda: nf.continue_branch(state, ETA, bounds=(-12, -9), max_steps=90, progress=False)
    )
    folds = np.array([event.parameter for event in branch.events if event.kind == "fold"])
    assert all(abs(folds - fold).min() < 1e-3 for fold in (-11.091, -9.664, -9.705))
    return branch_facts(branch, seconds)


def oscillon() -> Result:
    orbit = nf.find_orbit(*_bump(nf.Forcing(3.0, np.pi / 2)), progress=False)
    assert_allclose(orbit.firing_rate(0.0).mean(), 0.17853865, rtol=2e-6)
    seconds, branch = once(
        lambda: nf.continue_branch(orbit, "forcing.amplitude", bounds=(3, 3.3), progress=False)
    )
    last = branch[-1]
    run = nf.simulate(last.model, last, last.period, progress=False)
    assert_allclose(run.z[-1], last.z(0.0), atol=1e-4)
    assert_allclose(branch.parameter[-1], 3.3)
    return branch_facts(branch, seconds)


def adapting(eta: float) -> nf.QIFField:
    slow = nf.Connection(0, 0, -10, synapse=nf.AlphaSynapse(10))
    return nf.QIFField([nf.Population(eta, 2)], [nf.Connection(0, 0, 15 * np.sqrt(2)), slow])


def burst() -> Result:
    found, orbit = once(lambda: nf.find_orbit(adapting(-2), 0, progress=False))
    assert_allclose(orbit.period, 47.462671, rtol=1e-6)
    return _facts(orbit, found) | {"value": float(orbit.period)}


def cycles() -> Result:
    """From one Hopf point of the adapting population to the other."""
    options = {"bounds": (-8, 5), "progress": False}
    steady = nf.continue_branch(nf.find_steady_state(adapting(-8), 0), ETA, **options)
    first = nf.switch_branch(steady.events[-1])
    (cold, _), (seconds, branch) = (
        once(lambda: nf.continue_branch(first, ETA, **options)) for _ in range(2)
    )
    folds = [event.parameter for event in branch.events if event.kind == "fold"]
    assert_allclose(folds[:2], [1.5016666, -4.2346021], rtol=2e-6)
    assert_allclose(sorted(branch.parameter[[0, -1]]), [-4.0398186, -0.534080], atol=5e-3)
    result = branch_facts(branch, seconds) | {"cold": cold}
    if not auto.available():
        return result
    peer = auto.continue_bursts()
    assert_allclose(peer.period.max(), branch.period.max(), rtol=1e-2)
    return result | {"auto": peer.seconds, "auto_points": len(peer.eta0)}
