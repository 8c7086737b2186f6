"""Whether `error` covers the true error, for random inputs with narrow or sharp features.

    python -m benchmarks.patches [--count 20] [--seed 0] [--only box disc]

Each family draws QIF fields, and compares the drive with a reference that samples no profile.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve, newton_krylov

import nfjax as nf

from .sections import table

# The points of a reference on the ring. Every grid that a solver picks divides them.
_FINE = 3 * 2**16

Values = Float[np.ndarray, "..."]
# Functions of the distance from the centre, in half-widths.
_SHAPES: dict[str, Callable[[Values], Values]] = {
    "box": lambda u: 1.0 * (abs(u) < 1),
    "two boxes": lambda u: 1.0 * (abs(u) < 1) - 0.5 * (abs(u - 1.7) < 0.4),
    "tent": lambda u: np.maximum(1 - abs(u), 0),
    "gaussian": lambda u: np.exp(-((3 * u) ** 2)),
}


class Outcome(NamedTuple):
    stated: float
    true: float


class Draw(NamedTuple):
    """A QIF population with a patch of another excitability."""

    eta: float
    delta: float
    weight: float
    height: float
    centre: float
    width: float

    @classmethod
    def of(cls, rng: np.random.Generator, narrowest: float = 0.004) -> "Draw":
        return cls(
            eta=rng.uniform(-2, 1),
            delta=10 ** rng.uniform(-1.3, 0),
            weight=rng.uniform(-6, 2),
            height=rng.choice([-1, 1, 1]) * rng.uniform(0.5, 8),
            centre=rng.uniform(0, 2 * np.pi),
            width=narrowest ** rng.uniform(),
        )

    def offset(self, x: Values) -> Values:
        """From the centre, round the ring, in half-widths."""
        return ((x - self.centre + np.pi) % (2 * np.pi) - np.pi) / self.width

    def rate(self, current: Values) -> Values:
        return np.sqrt(self.eta + current - 1j * self.delta).real / np.pi


class OwnPatch(nf.AbstractField):
    """A QIF population whose patch is in its code."""

    draw: Draw

    def coefficients(self, drive, x, t):
        patch = self.draw.height * (abs(self.draw.offset(x)) < 1)
        a = 1j * (self.draw.eta + patch + drive[0]) - self.draw.delta
        return (a - 1j) / 2, a + 1j, (a - 1j) / 2

    def outputs(self, z):
        return ((1 - z) / (1 + z)).real / jnp.pi

    def coupling(self):
        return [nf.Connection(0, 0, self.draw.weight)]


def _outcome(solution: nf.Orbit | nf.SteadyState, found: Values, exact: Values) -> Outcome:
    exact = np.broadcast_to(exact, np.shape(found))
    size = max(np.sqrt(np.mean(exact**2)), 1e-3)
    true = np.sqrt(np.mean((found - exact) ** 2)) / size
    return Outcome(stated=float(solution.error), true=float(true))


def _on_a_ring(draw: Draw, shape: Callable[[Values], Values], kernel, gains: Values) -> Outcome:
    """Against the rate equation on a far finer grid, with the kernel's gains in closed form."""

    def patch(x: Values) -> Values:
        return draw.height * shape(draw.offset(x))

    population = nf.Population(lambda x: draw.eta + patch(x), draw.delta)
    model = nf.QIFField([population], [nf.Connection(0, 0, draw.weight, kernel)])
    state = nf.find_steady_state(model, 0.0, progress=False)
    found = np.asarray(state.drive())[0]
    x = 2 * np.pi * np.arange(_FINE) / _FINE
    current = patch(x)

    def misfit(drive: Values) -> Values:
        return drive - draw.weight * np.fft.irfft(gains * np.fft.rfft(draw.rate(current + drive)))

    guess = np.fft.irfft(np.fft.rfft(found, norm="forward"), _FINE, norm="forward")
    exact = newton_krylov(misfit, guess, f_tol=1e-12, method="gmres", inner_maxiter=6)
    return _outcome(state, found, exact[:: _FINE // state.points])


def profile(shape: str, rng: np.random.Generator) -> Outcome:
    gains = np.pad([1.0, 0.5], (0, _FINE // 2 - 1))
    return _on_a_ring(Draw.of(rng), _SHAPES[shape], nf.CosineKernel(1.0), gains)


def broad_kernel(rng: np.random.Generator) -> Outcome:
    gains = 1 / (1 + (0.3 * np.arange(_FINE // 2 + 1)) ** 2)
    return _on_a_ring(Draw.of(rng), _SHAPES["box"], nf.ExponentialKernel(0.3), gains)


def box_kernel(rng: np.random.Generator) -> Outcome:
    """A smooth profile, with a kernel that has a jump."""
    reach = rng.uniform(0.3, 2)
    kernel = nf.FunctionKernel(lambda x: (abs(x) < reach) / (2 * reach))
    gains = np.sinc(reach * np.arange(_FINE // 2 + 1) / np.pi)
    return _on_a_ring(Draw.of(rng)._replace(width=1.0, delta=1.0), np.cos, kernel, gains)


def _two_levels(state: nf.SteadyState, draw: Draw, share: float) -> Outcome:
    """With global coupling, all that matters of a flat patch is its share of the domain."""
    found = np.asarray(state.drive())

    def misfit(drive: Values) -> Values:
        mean = share * draw.rate(drive + draw.height) + (1 - share) * draw.rate(drive)
        return drive - draw.weight * mean

    return _outcome(state, found, fsolve(misfit, found.mean(), xtol=1e-12))


def own_code(rng: np.random.Generator) -> Outcome:
    draw = Draw.of(rng, narrowest=0.001)
    return _two_levels(
        nf.find_steady_state(OwnPatch(draw), 0.0, progress=False), draw, draw.width / np.pi
    )


def disc(rng: np.random.Generator) -> Outcome:
    draw = Draw.of(rng, narrowest=0.03)
    other = draw._replace(centre=rng.uniform(0, 2 * np.pi))

    def eta(position: Values) -> Values:
        x, y = position
        return draw.eta + draw.height * (np.hypot(draw.offset(x), other.offset(y)) < 1)

    link = nf.Connection(0, 0, draw.weight)
    model = nf.QIFField([nf.Population(eta, draw.delta)], [link], domain=nf.Torus())
    return _two_levels(
        nf.find_steady_state(model, 0.0, progress=False), draw, draw.width**2 / (4 * np.pi)
    )


def _by_simulation(
    orbit: nf.Orbit, draw: Draw, shares: Values, current: Callable[[float], Values], breaks: Values
) -> Outcome:
    """Against groups of these sizes, which settle under a current that is smooth between breaks."""

    def velocity(t: float, w: Values) -> Values:
        drive = draw.weight * shares @ w.real / np.pi
        return draw.delta + 1j * (draw.eta + current(t) + drive - w**2)

    w = np.ones(len(shares), complex)
    for _ in range(200):
        before = w
        pieces = []
        for span in zip(breaks[:-1], breaks[1:], strict=True):
            inside = np.nextafter(span, span[::-1])
            run = solve_ivp(
                velocity, inside, w, "DOP853", dense_output=True, rtol=1e-11, atol=1e-12
            )
            w = run.y[:, -1]
            pieces.append(run.sol)
        if abs(w - before).max() < 1e-10:
            break
    ts = (np.arange(512) + 0.5) / 512 * breaks[-1]
    rates = np.array([pieces[np.searchsorted(breaks, t) - 1](t).real for t in ts]) / np.pi
    found = np.asarray(orbit.drive(ts, x=np.zeros(1))).ravel()
    return _outcome(orbit, found, draw.weight * rates @ shares)


def forced_box(rng: np.random.Generator) -> Outcome:
    """An orbit, with the forcing on a patch."""
    draw = Draw.of(rng, narrowest=0.02)._replace(delta=1.0, height=rng.uniform(0.5, 3))
    forcing = nf.Forcing(lambda x: draw.height * (abs(draw.offset(x)) < 1), 2.0)
    link = nf.Connection(0, 0, draw.weight)
    model = nf.QIFField([nf.Population(draw.eta, draw.delta)], [link], forcing)
    orbit = nf.find_orbit(model, 0.0, progress=False)
    shares = np.array([draw.width / np.pi, 1 - draw.width / np.pi])
    heights = np.array([draw.height, 0.0])
    return _by_simulation(
        orbit, draw, shares, lambda t: heights * np.sin(np.pi * t), np.array([0.0, 2.0])
    )


def pulse(rng: np.random.Generator) -> Outcome:
    """An orbit of one population, under a rectangular waveform."""
    draw = Draw.of(rng, narrowest=0.02)._replace(delta=1.0, centre=rng.uniform(1.1, 5))

    def waveform(phase: Values) -> Values:
        return 1.0 * (abs(draw.offset(phase)) < 1)

    forcing = nf.Forcing(draw.height, 2.0, waveform)
    link = nf.Connection(0, 0, draw.weight)
    model = nf.QIFField([nf.Population(draw.eta, draw.delta)], [link], forcing)
    orbit = nf.find_orbit(model, 0.0, progress=False)
    breaks = np.array([0, draw.centre - draw.width, draw.centre + draw.width, 2 * np.pi]) / np.pi

    def current(t: float) -> Values:
        return np.array([draw.height * (breaks[1] < t < breaks[2])])

    return _by_simulation(orbit, draw, np.ones(1), current, breaks)


FAMILIES: dict[str, Callable[[np.random.Generator], Outcome]] = {
    **{shape: partial(profile, shape) for shape in _SHAPES},
    **{
        family.__name__.replace("_", " "): family
        for family in (broad_kernel, own_code, disc, forced_box, pulse, box_kernel)
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.patches", description=__doc__)
    parser.add_argument("--count", type=int, default=20, help="the models of each family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", nf.AccuracyWarning)
    print(table(("Family", "Models", "Understated", "Stated ÷ true: least", "median", "Largest")))
    understated = 0
    for name in options.only:
        rng = np.random.default_rng([options.seed, list(FAMILIES).index(name)])
        stated, true = np.transpose([FAMILIES[name](rng) for _ in range(options.count)])
        # The references are no better than this.
        ratios = np.maximum(stated, 1e-10) / np.maximum(true, 1e-10)
        understated += np.sum(ratios < 1)
        print(
            f"| {name} | {options.count} | {np.sum(ratios < 1)} | {ratios.min():.2g} | "
            f"{np.median(ratios):.2g} | {stated.max():.0e} |",
            flush=True,
        )
    if understated:
        raise SystemExit(f"{understated} errors were understated.")


if __name__ == "__main__":
    main()
