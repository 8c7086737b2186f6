"""Changes of frame, and the two forms of a travelling wave.

A wave is steady in its own frame. Seen from rest it is an orbit, if it comes back to its place: the
wave exp(ik·x) then has one harmonic alone. That form costs modes × harmonics, so the work on a
large one is done in its frame.
"""

from typing import cast

import numpy as np
from jaxtyping import Array, Float

from .._errors import ConvergenceError
from .._fourier import derivative, host_sample
from .._tracing import concrete, is_traced, namespace
from ..coupling.domains import AbstractPeriodicDomain
from ..coupling.modes import mode_angles, quarter_wave
from ..equations.local import harmonics_of
from ..equations.newton import Root
from ..equations.resolution import Resolution
from ..equations.symmetry import space_generators
from ..interface.field import AbstractField, forcing_period
from ..parameters.parts import Scalar
from .solution import Solution
from .solve import solve_near

# An orbit with more coefficients than this is slow to solve as one.
_LARGE = 2**17
# An orbit is a wave if a shift in time differs from a translation by less than this share.
_RIGID = 1e-9
# The period is looked for among this many multiples of that of the slowest strong mode.
_MOST_MULTIPLES = 16
# A mode belongs to a harmonic if its number of cycles in the period is this close to whole.
_WHOLE = 1e-4


def sides_of(model: AbstractField) -> Float[Array, " dim"]:
    return cast(AbstractPeriodicDomain, model.domain).sides


def way_in(solution: Solution, time: Scalar | float) -> Float[np.ndarray, " dim"]:
    """How far a solution's frame moves in this time, in fractions of the domain's sides."""
    velocity = np.asarray(solution.frame.velocity)
    return velocity * float(time) / np.asarray(sides_of(solution.model))


def is_large(orbit: Solution) -> bool:
    is_orbit = not orbit.resolution.is_torus
    return is_orbit and orbit.layout.truncated and orbit.series.size > _LARGE


def _cycles(wave: Solution, period: float) -> Float[np.ndarray, " modes"]:
    """How many cycles each mode of a wave makes at rest in this time."""
    return mode_angles(wave.layout.modes, way_in(wave, period)) / (2 * np.pi)


def _is_whole(cycles: Float[np.ndarray, " modes"]) -> np.ndarray:
    return abs(cycles - np.rint(cycles)) < _WHOLE


def period_at_rest(wave: Solution, tol: float) -> float:
    """The least time after which a wave is back. Modes that are fainter than `tol` do not count."""
    sizes = np.linalg.norm(np.asarray(wave.series)[..., 0], axis=0)
    present = sizes > tol * np.linalg.norm(sizes)
    frequencies = abs(_cycles(wave, 1.0))[present]
    moving = frequencies[frequencies > _WHOLE * frequencies.max()]
    for multiple in range(1, _MOST_MULTIPLES + 1):
        period = multiple / moving.min(initial=np.inf)
        if period and _is_whole(period * frequencies).all():
            return period
    velocity = ", ".join(f"{part:.6g}" for part in np.asarray(wave.frame.velocity))
    raise ConvergenceError(
        f"The motion is a wave of constant shape with the velocity ({velocity}), which never comes "
        "back to the same place. `find_steady_state` with moving=True finds it."
    )


def harmonics_at_rest(wave: Solution, period: float, tol: float) -> int:
    """The harmonics that a wave needs as an orbit, to lose less than `tol` of its drive."""
    powers = np.sum(np.asarray(wave.series)[..., 0] ** 2, axis=0)
    harmonics = np.rint(abs(_cycles(wave, period))).astype(int)
    beyond = np.cumsum(np.bincount(harmonics, powers)[::-1])
    return int(np.sum(beyond > tol**2 * powers.sum())) - 1


def seen_from_rest(wave: Solution, period: float, resolution: Resolution) -> Solution:
    """A wave as an orbit, less the modes that have no harmonic at this period and resolution."""
    return _with_cycles(wave, _cycles(wave, period), resolution)._replace(period=np.asarray(period))


def _with_cycles(
    wave: Solution, cycles: Float[np.ndarray, " modes"], resolution: Resolution
) -> Solution:
    """The orbit in which each mode of a wave makes so many cycles. Its period is left at 1."""
    xp = namespace(wave)
    harmonic = np.rint(abs(cycles)).astype(int)
    kept = _is_whole(cycles) & (harmonic <= resolution.harmonics)
    pattern = xp.asarray(wave.series)[..., 0] * kept
    # f(x − way · s) is cos(2π · cycles · s) f − sin(2π · cycles · s) times f a quarter wave on.
    sines = -np.sign(cycles) * quarter_wave(pattern.T).T / np.sqrt(2)
    cosines = pattern / np.where(harmonic, np.sqrt(2), 1)
    terms = np.arange(2 * resolution.harmonics + 1)
    is_cosine = terms == np.maximum(2 * harmonic[:, None] - 1, 0)
    is_sine = (terms == 2 * harmonic[:, None]) & (terms > 0)
    series = cosines[..., None] * is_cosine + sines[..., None] * is_sine
    return Solution.of(wave.model, series, 1.0, resolution, wave.pinned, wave.at_rest().frame)


def wave_in(orbit: Solution, within: float) -> Solution | None:
    """The wave that an orbit at rest is, if its change in time is a translation to `within`."""
    directions = orbit.model.domain.translations
    if (
        not orbit.periodic
        or orbit.moves
        or not directions
        or forcing_period(orbit.model) is not None
    ):
        return None
    series = cast(Array, np.asarray(orbit.series))
    # Angles turn by 2π in a period and along a side, so the factors cancel.
    in_time = np.ravel(derivative(series, np.arange(1, harmonics_of(series) + 1)))
    in_space = np.reshape(
        space_generators(series, orbit.layout.modes, directions), (directions, -1)
    )
    way = -np.linalg.lstsq(in_space @ in_space.T, in_space @ in_time)[0]
    if not np.linalg.norm(in_time + way @ in_space) < within * np.linalg.norm(in_time):
        return None
    velocity = way * np.asarray(sides_of(orbit.model)) / float(orbit.period)
    return Solution.of(
        model=orbit.model,
        series=host_sample(np.asarray(series), 1),
        period=1.0,
        resolution=Resolution.constant(orbit.points),
        pinned=tuple(name for name in orbit.pinned if name == "points"),
        frame=orbit.frame._replace(velocity=velocity),
    )


def large_wave(orbit: Solution) -> Solution | None:
    """The wave that stands in for a large orbit, if that is exactly one and is not traced."""
    if not is_large(orbit) or "harmonics" in orbit.pinned or is_traced(orbit):
        return None
    return wave_in(orbit, _RIGID)


def solve_through_wave(model: AbstractField, guess: Solution) -> tuple[Solution, Root] | None:
    """`solve_near` for a large orbit that is a wave on a ring, unless it is none or that fails."""
    wave = large_wave(guess) if model.domain.dim == 1 else None
    if wave is None or forcing_period(model) is not None:
        return None
    moved, root = solve_near(model, wave)
    converged = concrete(root.converged)
    if converged is not None and not converged:
        return None
    orbit = _with_cycles(moved, _cycles(wave, float(guess.period)), guess.resolution)

    def drift(solution: Solution) -> Array:
        return cast(Array, solution.frame.velocity)[0] / sides_of(solution.model)[0]

    period = guess.period * drift(wave) / drift(moved)
    return orbit._replace(period=period, pinned=guess.pinned), root
