"""What is timed. Every function returns plain numbers, with times in seconds."""

import jax
import jax.numpy as jnp
import numpy as np

import nfjax as nf
from nfjax._compile import lean_jit
from nfjax.equations.jacobian import jacobian_matrix
from nfjax.equations.newton import newton
from nfjax.equations.resolution import Resolution
from nfjax.equations.system import pose
from nfjax.paper.cases import bump, theta, two_populations, wave, winfree
from nfjax.solutions.results import unwrap, wrap

from .peers import auto, paper_numpy, shooting, theta_jax
from .timing import Result, once, warm

PAPER_SIZES = {"points": 256, "harmonics": 10, "steps": 64}


def machine(start: str) -> Result:
    """The device and its floating-point rate. Also saves the orbit that the others start from."""
    nf.save(start, nf.find_orbit(theta(), bump, progress=False, **PAPER_SIZES))
    matrix = jnp.ones((2048, 2048))
    rate = 2 * 2048**3 / warm(lambda: matrix @ matrix)
    return {"device": jax.devices()[0].device_kind, "jax": jax.__version__, "flops": rate}


def _resized(start: str, points: int, harmonics: int, steps: int) -> nf.Orbit:
    orbit = nf.load(start)
    return wrap(unwrap(orbit).recast(Resolution(points, harmonics, steps)))


def solve(start: str, points: int, harmonics: int, steps: int) -> Result:
    guess = _resized(start, points, harmonics, steps)
    cold, orbit = once(lambda: nf.solve(guess.model, guess))
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, _, **details: compiled.append(name.endswith("backend_compile_duration"))
    )
    seconds = warm(lambda: nf.solve(orbit.model.replace(eta0=-0.71), orbit))
    return {"cold": cold, "warm": seconds, "compilations": sum(compiled)}


def jacobian(start: str, points: int, harmonics: int, steps: int) -> Result:
    orbit = _resized(start, points, harmonics, steps)
    problem = unwrap(orbit).problem()
    system = problem.system(unwrap(orbit).grid())
    residual, matrix = (lean_jit(f) for f in (type(system).residual, jacobian_matrix))
    # For each point, step and term: 14 in the recurrence, 3 for the output, 12 to sum six pairs of
    # modes, and 8 to close the period. The work that does not grow with the terms is left out.
    flops = 37 * points * steps * (2 * harmonics + 1)
    times = [warm(lambda f=f: f(system, problem.y)) for f in (residual, matrix)]
    return {"residual": times[0], "jacobian": times[1], "flops": flops}


def against_numpy(start: str) -> Result:
    """The same warm solve both ways. NumPy gets the most steps that leave it the less accurate."""
    before, after = paper_numpy.Parameters(eta0=-0.7), paper_numpy.Parameters(eta0=-0.71)
    guess = paper_numpy.solve(before, paper_numpy.first_guess(before, 256, 10)).unknowns
    exact = paper_numpy.solve(after, guess, steps=1024).period
    orbit = nf.load(start)

    def ours() -> nf.Orbit:
        return nf.solve(orbit.model.replace(eta0=-0.71), orbit)

    error, steps, their_error = abs(float(ours().period) / exact - 1), 64, np.inf
    for more in (96, 128, 160, 192, 256):
        if (gap := abs(paper_numpy.solve(after, guess, steps=more).period / exact - 1)) < error:
            break
        steps, their_error = more, gap
    theirs = warm(lambda: paper_numpy.solve(after, guess, steps=steps).period)
    return {"ours": warm(ours), "error": error, "time": theirs, "their_error": their_error}


def against_shooting(start: str) -> Result:
    """The same for shooting, which also gets the size of Krylov space that suits it best."""
    orbit, velocity = nf.load(start), theta_jax.field(256)
    z = np.ravel(orbit.z(0.0, x=theta_jax.half_ring(256)))
    given = velocity, np.stack([z.real, z.imag]), float(orbit.period), -0.71
    exact = float(shooting.shoot(*given, 1024, 200, 1e-8)[1])

    def ours() -> nf.Orbit:
        return nf.solve(orbit.model.replace(eta0=-0.71), orbit)

    error = abs(float(ours().period) / exact - 1)
    gaps = {n: abs(float(shooting.shoot(*given, n)[1]) / exact - 1) for n in range(64, 257, 16)}
    steps = max(n for n, gap in gaps.items() if gap >= error)
    theirs = min(warm(lambda k=k: shooting.shoot(*given, steps, k)) for k in (30, 60, 200))
    return {"ours": warm(ours), "error": error, "time": theirs, "their_error": gaps[steps]}


def against_auto(start: str, stability: bool) -> Result:
    """The alternating branch from −0.7 to −1.5."""
    orbit = nf.load(start)

    def run(**sizes: int) -> nf.Branch:
        options = {"bounds": (-1.5, -0.7), "stability": stability, "progress": False}
        return nf.continue_branch(orbit, "eta0", **options, **sizes)

    branch, refined = run(**PAPER_SIZES), run()
    result = {
        "ours": warm(lambda: run(**PAPER_SIZES).period),
        "points": len(branch) - 1,
        "refined": warm(lambda: run().period),
        "refined_points": len(refined) - 1,
    }
    if not auto.available():
        return result
    peer = auto.continue_alternating(-0.7, -1.5, multipliers=stability)
    inside = [(p, T) for p, T in zip(peer.eta0, peer.period, strict=True) if p > -1.5]
    gap = max(abs(float(branch.at(p)[0].period) / T - 1) for p, T in inside)
    if gap > 2e-5:
        raise RuntimeError(f"AUTO's periods differ from ours by {gap:.1e}.")
    return result | {"auto": peer.seconds, "auto_points": len(peer.eta0), "gap": gap}


def floquet(start: str, points: list[int], dense: int) -> Result:
    orbits = {n: nf.solve(theta(), _resized(start, n, 10, 64)) for n in points}
    return {
        "structured": [warm(lambda n=n: nf.floquet(orbits[n]).exponents) for n in points],
        "dense": warm(lambda: nf.floquet(orbits[dense], method="dense").exponents),
    }


def gradient(start: str, eta0: float) -> Result:
    """The gradient of the period in 256 excitabilities, from the orbit at −0.7."""
    orbit = nf.load(start)
    orbit = nf.solve(orbit.model.replace(eta0=np.full(256, -0.7)), orbit)
    profile = jnp.full(256, eta0)

    def period(profile: jax.Array) -> jax.Array:
        return nf.solve(orbit.model.replace(eta0=profile), orbit).period

    target = orbit.model.replace(eta0=profile)
    guess = unwrap(orbit)
    problem = pose(target, guess.model, guess.series, guess.period, guess.frame, guess.cycles)
    slope = jax.jit(jax.grad(period))
    return {
        "solve": warm(lambda: period(profile)),
        "gradient": warm(lambda: slope(profile)),
        "plain": warm(lambda: jax.grad(period)(profile)),
        "jacobians": int(newton(problem, guess.grid()).jacobians),
    }


def torus(side: int) -> Result:
    """A spot that alternates between two places."""
    options = {"synapse": nf.ExponentialSynapse(0.1), "domain": nf.Torus()}
    model = nf.ThetaField(-0.4, 0.1, 1.0, nf.CosineKernel(-5.0), **options)

    def spot(position: np.ndarray) -> np.ndarray:
        return -0.3 + 0.35 * np.sin(position[0]) + 0.25 * np.sin(position[1])

    def find() -> nf.Orbit:
        coarse = nf.find_orbit(model, spot, points=32, progress=False)
        return nf.find_orbit(model, coarse, points=side, progress=False)

    cold, orbit = once(find)
    seconds = warm(lambda: nf.solve(model.replace(eta0=-0.41), orbit))
    facts = {"period": float(orbit.period), "error": float(orbit.error)}
    return {
        "cold": cold,
        "warm": seconds,
        "sizes": unwrap(orbit).describe(),
        **facts,
    }


def torus_curve() -> Result:
    """The alternating bumps' torus curve, and the branch that it starts from."""
    orbit, found = nf.find_orbit(theta(), bump, progress=False), {}

    def branch() -> None:
        found["branch"] = nf.continue_branch(orbit, "eta0", bounds=(-0.7, -0.5), progress=False)

    def curve() -> None:
        plane = {"eta0": (-0.7, -0.4), "gamma": (0.01, 0.02)}
        (event,) = found["branch"].events
        found["curve"] = nf.continue_bifurcation(event, "gamma", bounds=plane, progress=False)

    times = {"branch": warm(branch), "curve": warm(curve)}
    np.testing.assert_allclose(found["curve"].at("gamma", 0.015)[0].parameter, -0.5166933, 1e-6)
    return {name: [len(found[name]), time] for name, time in times.items()}


def methods(name: str) -> Result:
    """How far the paper's own method is from the default, in the period and its derivative."""
    model, start, path = {
        "delay": (theta(-2.0, 0.1, synapse=nf.Delay(1.0)), bump, "synapse.tau"),
        "two populations": (two_populations(), wave, "epsilon"),
        "Winfree": (winfree(), bump, "epsilon"),
    }[name]
    fine = nf.find_orbit(model, start, progress=False)
    orbit = nf.find_orbit(model, fine, points=32, harmonics=10, steps=fine.steps, progress=False)

    def period(value: jax.Array, method: nf.Magnus | nf.ThreeTrajectories) -> jax.Array:
        return nf.solve(model.replace({path: value}), orbit, method=method).period

    fast, paper = (
        jax.value_and_grad(period)(model.get(path) * 1.001, method)
        for method in (nf.Magnus(), nf.ThreeTrajectories(tol=1e-9))
    )
    np.testing.assert_allclose(paper, fast, rtol=1e-6)
    return {"gaps": abs(np.divide(paper, fast) - 1).tolist()}


def first_call() -> Result:
    times = [once(lambda: nf.find_orbit(theta(), bump, progress=False))[0] for _ in range(2)]
    return {"first": times[0], "again": times[1]}
