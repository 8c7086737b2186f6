"""Cases that use the public interface alone, so that any commit can run them."""

import jax
import jax.numpy as jnp
import numpy as np

import nfjax as nf

from .timing import Result, warm

SIZES = {"points": 256, "harmonics": 10, "steps": 64}
# The real part of the leading eigenvalue of 300 nodes at rest, from their dense Jacobian.
_LEADING_AT_REST = -0.99681026


def theta(eta0: float = -0.7, gamma: float = 0.01, **options: object) -> nf.ThetaField:
    return nf.ThetaField(eta0, gamma, 1.0, nf.CosineKernel(-5.0), **options)


def bump(x: np.ndarray) -> np.ndarray:
    return -0.3 + 0.6 * np.sin(x)


def spot(position: np.ndarray) -> np.ndarray:
    return -0.3 + 0.35 * np.sin(position[0]) + 0.25 * np.sin(position[1])


def warm_calls() -> Result:
    def find(start: object = bump, model: nf.ThetaField | None = None, **sizes: int) -> nf.Orbit:
        return nf.find_orbit(model or theta(), start, progress=False, **sizes)

    def branch(start: nf.Orbit | None = None, end: float = -0.7, **options: object) -> np.ndarray:
        start = orbit if start is None else start
        return nf.continue_branch(
            start, "eta0", bounds=(-1.5, end), progress=False, **options
        ).period

    def nearby(orbit: nf.Orbit) -> jax.Array:
        return nf.solve(orbit.model.replace(eta0=orbit.model.eta0 - 0.01), orbit).period

    orbit, usual = find(**SIZES), find()
    large = find(orbit, points=1024, harmonics=40, steps=256)
    plane = theta(-0.4, 0.1, synapse=nf.ExponentialSynapse(0.1), domain=nf.Torus())
    torus = find(find(spot, plane, points=32), plane, points=128)
    varied = nf.solve(orbit.model.replace(eta0=np.full(256, -0.7)), orbit)
    slope = jax.jit(jax.grad(lambda eta0: nf.solve(orbit.model.replace(eta0=eta0), varied).period))
    calls = {
        "`find_orbit`": lambda: find().period,
        "`solve`": lambda: nearby(orbit),
        "`solve`, N = 1024, F = 40": lambda: nearby(large),
        "`solve`, 128 × 128 torus": lambda: nearby(torus),
        "The gradient in a profile": lambda: slope(jnp.full(256, -0.71)).sum(),
        "`floquet`": lambda: abs(nf.floquet(orbit).essential).max(),
        "A pinned branch": lambda: branch(stability=False, **SIZES).max(),
        "A pinned branch with stability": lambda: branch(**SIZES).max(),
        "A default branch": lambda: branch(stability=False).max(),
        "A default branch with stability": lambda: branch().max(),
        "The README's branch": lambda: branch(usual, -0.5).max(),
    }
    return {
        "times": {name: warm(call) for name, call in calls.items()},
        "values": [float(call()) for call in calls.values()],
    }


def _pacemaker(kernel: object, eta: object, domain: object) -> nf.QIFField:
    link = nf.Connection(0, 0, -10.0, kernel, nf.ExponentialSynapse(1.0))
    return nf.QIFField([nf.Population(eta, 0.5, gap=1.0)], [link], domain=domain)


def network(nodes: int, eta: float, delays: bool = False) -> nf.QIFField:
    i = np.arange(nodes)
    weights = np.sin(np.outer(i + 1, i + 2)) ** 8
    distances = 0.3 * abs(np.cos(np.outer(i + 1, i + 3))) if delays else None
    kernel = nf.MatrixKernel(weights / weights.sum(1)[:, None], distances)
    return _pacemaker(kernel, eta + 0.5 * np.sin(i), nf.Network(nodes))


def large_calls() -> Result:
    """One call for each solver of spectra and each way to apply the coupling."""

    def rhythm(model: nf.QIFField, **sizes: int) -> nf.Orbit:
        return nf.find_orbit(model, model.state(rate=0.3, voltage=-1.0), progress=False, **sizes)

    def leading(solution: nf.Orbit | nf.SteadyState) -> float:
        spectrum = nf.floquet(solution, progress=False)
        return np.real(spectrum.exponents).max(initial=spectrum.cutoff)

    def leading_at_rest(state: nf.SteadyState) -> float:
        # A release may stop its search before that eigenvalue, and then gives its cutoff.
        spectrum = nf.floquet(state, progress=False)
        found = np.real(spectrum.exponents).max(initial=spectrum.cutoff)
        np.testing.assert_allclose(found, max(_LEADING_AT_REST, spectrum.cutoff), rtol=1e-6)
        return np.real(spectrum.essential_exponents).max()

    def stronger(orbit: nf.Orbit) -> jax.Array:
        return nf.solve(orbit.model.replace({"connections.0.weight": -10.1}), orbit).period

    kernel = nf.ExponentialKernel(1.0)
    ring = rhythm(_pacemaker(kernel, lambda x: 5 + 0.5 * np.cos(x), nf.Ring()), points=64)
    nodes = rhythm(network(100, 5.0))
    delayed = rhythm(network(12, 5.0, delays=True))
    mass = rhythm(_pacemaker(nf.UniformKernel(), 5.0, nf.Ring()), harmonics=1024)
    resting = nf.find_steady_state(network(300, -3.0), 0.0)
    uniform = nf.find_steady_state(_pacemaker(kernel, -1.0, nf.Ring()), 0.0)
    steady = nf.find_steady_state(theta(-2.0, 0.1), bump)
    fold = nf.continue_branch(steady, "eta0", bounds=(-4.0, -2.0), progress=False).events[0]

    def simulated(orbit: nf.Orbit) -> jax.Array:
        # An orbit's phase is arbitrary, so the value is what is left of its rate after 8 periods.
        rate = nf.simulate(orbit.model, orbit, 8 * orbit.period, progress=False).firing_rate()
        return rate[-1].mean() / rate[0].mean()

    def spiking() -> float:
        run = nf.simulate_network(ring.model, ring, 2.0, neurons=2**13, progress=False)
        return np.mean(run.firing_rate())

    def fold_curve() -> float:
        bounds = {"eta0": (-6.0, 0.0), "gamma": (0.08, 0.2)}
        curve = nf.continue_bifurcation(fold, "gamma", bounds=bounds, progress=False)
        return curve.parameters["eta0"].max()

    calls = {
        "`solve`, a ring with every mode": lambda: stronger(ring),
        "`solve`, 100 nodes": lambda: stronger(nodes),
        "`solve`, a mass with 1024 harmonics": lambda: stronger(mass),
        "`floquet`, that ring": lambda: leading(ring),
        "`floquet`, those nodes": lambda: leading(nodes),
        "`floquet`, 12 nodes with delays": lambda: leading(delayed),
        "`floquet`, that mass": lambda: leading(mass),
        "`floquet`, 300 nodes at rest": lambda: leading_at_rest(resting),
        "`floquet`, a uniform state": lambda: leading(uniform),
        "`floquet`, a steady bump": lambda: leading(steady),
        "`simulate`, that ring": lambda: simulated(ring),
        "`simulate`, 12 nodes with delays": lambda: simulated(delayed),
        "`simulate_network`, that ring": spiking,
        "A curve of folds": fold_curve,
    }
    return {
        "times": {name: warm(call, seconds=1.0) for name, call in calls.items()},
        "values": [float(call()) for call in calls.values()],
    }
