"""The ladder: the few resolutions that are used, and which of them an error estimate calls for.

A new pair of harmonics and steps costs a compilation, which is worth hundreds of small solves. So
small problems climb in long strides. Large ones, where the solves cost more, climb in short ones.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..interface.field import AbstractField
from ..interface.first_grid import default_points
from ..interface.layout import layout, moves
from .accuracy import Errors
from .resolution import MAX_ANGLES, MAX_HARMONICS, Resolution, is_small_ode

# The harmonics on the rungs of a small problem. Each such number is called a stride.
_STRIDES = (20, 40, 80, 160)
# The most unknowns of a problem that counts as small.
_SMALL = 800
# The first stride comes with 128 steps. An orbit that needs more compiles anew in any case, so it
# takes the second stride's harmonics too.
_STEPS_A_HARMONIC = 128 / _STRIDES[0]
# The harmonics on the rungs of a neural mass, which is solved in milliseconds at any size.
_MASS_STRIDES = (64, 256, 1024, 2048, 4096, 8192, 2**14, 2**15)
# Steps cost a neural mass little, so it gets this many for each harmonic.
_MASS_STEPS_A_HARMONIC = 8
# Beyond its first rung it gets at least this many, which saves it a compilation for more.
_MASS_FEWEST_STEPS = 4096
# The angles on the rungs of a torus. They are odd, and FFTs are fast on them.
_ANGLES = (15, 27, 45, 81, 135, 243, 405, 729, MAX_ANGLES)
# A torus has at least this many harmonics.
_FEWEST_ON_TORUS = 16
# Points, harmonics and steps each get an equal share of the tolerance.
_PARTS = 3
# More points are tried alone if the other parts' errors are below this share of the tolerance.
_ROOM_FOR_POINTS = 0.8
# An estimate from a coarse solution is rough, so one refinement multiplies the steps, or all the
# points of a grid, by at most this.
_MOST_GROWTH = 4
# The angles grow by at most this, which is two rungs.
_MOST_ANGLE_GROWTH = 3
# The error of a grid counts as at most this, so that its logarithm stays away from zero.
_LARGEST_ERROR = 0.5
# A grid grows by at least this factor, so that rounding up takes it to the next size.
_LEAST_GROWTH = 1.01
# A lower resolution must promise an error this many times below the tolerance, so that it lasts.
_ROOM_TO_LOWER = 3
# An error below this may be rounding alone, so no decision can rest on its size.
_NEAR_ROUNDING = 1e-12


def round_up(size: float) -> int:
    """The next of 8, 12, 16, 24, 32, 48, ..., on which FFTs are fast."""
    power = 2 ** math.ceil(math.log2(max(size, 8)))
    between = 3 * power // 4
    return between if 8 < size <= between else power


def fewest_steps(harmonics: int, at_least: float = 0) -> int:
    """The smallest power of two, from 32, that has four steps for each of these harmonics."""
    return 2 ** math.ceil(math.log2(max(4 * harmonics, 32, at_least)))


def harmonics_for(tails: Float[np.ndarray, " harmonics"], target: float) -> float:
    """The number of harmonics beyond which less than `target` is left.

    `tails[n]` is what lies beyond n harmonics. Its last quarter is too small, since what lies
    beyond the whole series is missing. So there the decay is extrapolated geometrically instead.
    """
    last = 3 * (len(tails) - 1) // 4
    middle = last // 2
    needed = int(np.argmax(tails <= target))
    if needed > last and tails[last] < tails[middle]:
        decay = math.log(tails[middle] / tails[last]) / (last - middle)
        extrapolated = last + math.log(tails[last] / target) / decay
        return min(extrapolated, 2 * len(tails))
    return needed


def rung(
    model: AbstractField, points: int, harmonics: float, steps: float, pins: dict[str, int]
) -> Resolution:
    """The lowest resolution on the ladder that has at least these sizes, where not pinned."""
    if "harmonics" in pins:
        pinned = pins["harmonics"]
        its_steps = pins.get("steps", fewest_steps(pinned, steps))
        return Resolution(points=points, harmonics=pinned, steps=its_steps)
    sizes = layout(model, points)
    is_mass = sizes.size == 1 and points == 1
    first = _MASS_STRIDES[0]
    if is_mass and max(harmonics, steps / _MASS_STEPS_A_HARMONIC) <= first:
        return Resolution(points=points, harmonics=first, steps=_MASS_STEPS_A_HARMONIC * first)
    implied_by_steps = min(steps / _STEPS_A_HARMONIC, _STRIDES[1])
    stride = next((n for n in _STRIDES if n >= max(harmonics, implied_by_steps)), None)
    if stride is not None and sizes.drives * sizes.size * (2 * stride + 1) <= _SMALL:
        return Resolution(points=points, harmonics=stride, steps=fewest_steps(stride, steps))
    chosen = round_up(harmonics)
    return Resolution(points=points, harmonics=chosen, steps=fewest_steps(chosen, steps))


def angles_from(wanted: float) -> int:
    """The fewest angles on the ladder that are at least so many. Beyond it, an odd number."""
    return next((angles for angles in _ANGLES if angles >= wanted), int(wanted) | 1)


def angles_after(angles: int) -> int:
    """The next number of angles on the ladder."""
    return angles_from(angles + 2)


def torus_rung(
    points: int, harmonics: float, steps: float, angles: float, pins: dict[str, int]
) -> Resolution:
    """`rung` for a torus, whose harmonics go in powers of two."""
    doubled = 1 << math.ceil(math.log2(max(harmonics, _FEWEST_ON_TORUS)))
    chosen = pins.get("harmonics", doubled)
    return Resolution(
        points=points,
        harmonics=chosen,
        steps=pins.get("steps", fewest_steps(chosen, steps)),
        angles=angles_from(angles),
    )


def _more_angles(angles: int, errors: Errors, tol: float) -> float:
    """The error falls geometrically from about 1, so the angles go as its logarithm."""
    growth = math.log(tol / _PARTS) / math.log(min(float(errors.angles), _LARGEST_ERROR))
    return angles * min(max(growth, _LEAST_GROWTH), _MOST_ANGLE_GROWTH)


def _more_points(model: AbstractField, now: Resolution, errors: Errors, tol: float) -> int:
    """The next number of points, for a grid whose error is too large."""
    points = now.points
    if errors.lost.in_space > tol and points < errors.finest:
        # The error at an edge falls so slowly that each grid on the way would be a wasted one.
        return errors.finest
    is_wave = moves(model) and not now.periodic
    if not layout(model, points).truncated and not is_wave:
        return 2 * points
    # The modes grow with the grid, so each grid costs a compilation: aim at the one that is needed.
    # The error falls geometrically from about 1, so the points go as its logarithm.
    growth = math.log(tol / _PARTS) / math.log(min(float(errors.points), _LARGEST_ERROR))
    if is_wave:
        # The error may be that of a wave's cells instead, which are steps of order 5.
        growth = max(growth, min((_PARTS * float(errors.points) / tol) ** (1 / 5), 2))
    most = _MOST_GROWTH ** (1 / model.domain.dim)
    return round_up(points * min(max(growth, _LEAST_GROWTH), most))


def _more_harmonics(harmonics: int, errors: Errors, tol: float) -> float:
    """The harmonics that are needed, if their error is in proportion to the tail."""
    tails = np.asarray(errors.tails)
    needed = harmonics_for(tails, tails[harmonics] * tol / _PARTS / float(errors.harmonics))
    # The limit itself is tried before anything beyond it is asked for and refused.
    return max(harmonics + 1, min(needed, MAX_HARMONICS))


def _more_steps(steps: int, errors: Errors, tol: float) -> float:
    """The steps that are needed, given that the method has order 4."""
    growth = (_PARTS * float(errors.steps) / tol) ** (1 / 4)
    return steps * min(growth, _MOST_GROWTH)


def _on_mass_ladder(resolution: Resolution) -> Resolution:
    """The lowest rung for a neural mass that has at least this resolution."""
    harmonics = next(n for n in _MASS_STRIDES if n >= resolution.harmonics)
    steps = max(resolution.steps, _MASS_STEPS_A_HARMONIC * harmonics, _MASS_FEWEST_STEPS)
    return resolution._replace(harmonics=harmonics, steps=steps)


def finer(
    model: AbstractField, now: Resolution, errors: Errors, tol: float, pinned: tuple[str, ...]
) -> Resolution:
    """The next resolution to try, raising each part that takes more than its share of `tol`."""
    free = [name for name in now._fields if name not in pinned]
    # The angles of a torus take a share too.
    share = tol / (_PARTS + now.is_torus)
    too_coarse = {name for name in free if getattr(errors, name) > share}
    points, harmonics, steps, angles = now
    if "points" in too_coarse:
        points = _more_points(model, now, errors, tol)
        # More points cost the least, so they go first if that might be enough.
        if errors.total(ignore=(*pinned, "points")) < _ROOM_FOR_POINTS * tol:
            return now._replace(points=points)
    if not now.periodic:
        return now._replace(points=points)
    if "harmonics" in too_coarse:
        harmonics = _more_harmonics(harmonics, errors, tol)
    if "steps" in too_coarse:
        steps = max(_more_steps(steps, errors, tol), steps + 1)
    if "angles" in too_coarse:
        angles = _more_angles(angles, errors, tol)
    pins = {name: getattr(now, name) for name in pinned}
    if now.is_torus:
        return torus_rung(points, harmonics, steps, angles, pins)
    return _on_ladder(model, points, harmonics, steps, pins)


def _on_ladder(
    model: AbstractField, points: int, harmonics: float, steps: float, pins: dict[str, int]
) -> Resolution:
    """`rung`, for a solution that has been found. A sharp neural mass has a ladder of its own."""
    chosen = rung(model, points, harmonics, steps, pins)
    beyond_first_rung = "harmonics" not in pins and chosen.harmonics > _MASS_STRIDES[0]
    if beyond_first_rung and is_small_ode(model, points):
        return _on_mass_ladder(chosen)
    return chosen


def coarser(
    model: AbstractField,
    now: Resolution,
    errors: Errors,
    tol: float,
    pinned: tuple[str, ...],
    error_of_half_grid: Callable[[], float],
) -> Resolution | None:
    """A much cheaper resolution that should meet `tol` with room to spare, if there is one.

    `error_of_half_grid` takes a linear solve, so it is called only if the grid looks too fine.
    """
    goal = tol / _ROOM_TO_LOWER
    lower = now
    # The error falls geometrically with the points, so half of them leave about its square root.
    # That only says when to look. The half grid's own error decides.
    negligible = max((goal / _PARTS) ** 2, _NEAR_ROUNDING)
    looks_too_fine = float(errors.points) < negligible and not errors.finest
    can_halve = "points" not in pinned and model.domain.translations and now.points % 2 == 0
    may_halve = looks_too_fine and can_halve and now.points >= 2 * default_points(model)
    if may_halve and error_of_half_grid() < goal / _PARTS:
        lower = now._replace(points=now.points // 2)
    if now.periodic and not now.is_torus and "steps" not in pinned:
        tails = np.asarray(errors.tails)
        own_tail = max(tails[now.harmonics], _NEAR_ROUNDING)
        magnification = max(float(errors.harmonics) / own_tail, 1.0)
        needed = harmonics_for(tails, goal / _PARTS / magnification)
        harmonics = min(max(needed, 1), now.harmonics)
        pins = {name: getattr(now, name) for name in pinned}
        steps = min(_more_steps(now.steps, errors, goal), now.steps)
        rung_below = _on_ladder(model, lower.points, harmonics, steps, pins)
        if is_small_ode(model, now.points) and rung_below.harmonics < _MASS_STRIDES[0]:
            # A mass would compile that rung for a few points at most.
            return None
        halves_the_work = 2 * rung_below.harmonics * rung_below.steps <= now.harmonics * now.steps
        if halves_the_work and np.less_equal(rung_below, now).all():
            lower = rung_below
    return None if lower == now else lower
