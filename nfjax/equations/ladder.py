"""The few resolutions that are used, and which of them an error estimate calls for."""

import math

import numpy as np
from jaxtyping import Float

from ..interface.field import AbstractField
from ..interface.layout import layout
from .accuracy import Errors
from .grid import MAX_HARMONICS, Resolution, is_small_ode

# A new pair of harmonics and steps costs a compilation, worth hundreds of small solves, so small
# problems climb in long strides. Large ones, where the solves cost more, climb in short ones.
_STRIDES = (20, 40, 80, 160)
# The first stride comes with 128 steps. An orbit that needs more compiles anew in any case, so it
# takes the second stride's harmonics too.
_STEPS_A_HARMONIC = 128 / _STRIDES[0]
# A neural mass is solved in milliseconds at any size.
_MASS_STRIDES = (64, 256, 1024, 2048, 4096, 8192, 2**14, 2**15)
# The most unknowns of a problem that counts as small.
_SMALL = 800


def round_up(size: float) -> int:
    """The next of 8, 12, 16, 24, 32, 48, ..., on which FFTs are fast."""
    power = 2 ** math.ceil(math.log2(max(size, 8)))
    return 3 * power // 4 if 8 < size <= 3 * power // 4 else power


def fewest_steps(harmonics: int, at_least: float = 0) -> int:
    """The smallest number of steps on the ladder that samples these harmonics well."""
    return 2 ** math.ceil(math.log2(max(4 * harmonics, 32, at_least)))


def harmonics_for(tails: Float[np.ndarray, " harmonics"], target: float) -> float:
    """The harmonics at which the tail, continued geometrically if need be, is below `target`."""
    # The last values are too small, because what lies beyond them is missing.
    last = 3 * (len(tails) - 1) // 4
    needed = int(np.argmax(tails <= target))
    if needed > last and tails[last] < tails[last // 2]:
        decay = math.log(tails[last // 2] / tails[last]) / (last - last // 2)
        needed = min(last + math.log(tails[last] / target) / decay, 2 * len(tails))
    return needed


def rung(
    model: AbstractField, points: int, harmonics: float, steps: float, pins: dict[str, int]
) -> Resolution:
    """The lowest resolution on the ladder that has at least these sizes, where not pinned."""
    if "harmonics" in pins:
        chosen = pins["harmonics"]
        return Resolution(points, chosen, pins.get("steps", fewest_steps(chosen, steps)))
    sizes = layout(model, points)
    if sizes.size == 1 and points == 1 and max(harmonics, steps / 8) <= _MASS_STRIDES[0]:
        return Resolution(points, _MASS_STRIDES[0], 8 * _MASS_STRIDES[0])
    implied = min(steps / _STEPS_A_HARMONIC, _STRIDES[1])
    stride = next((n for n in _STRIDES if n >= max(harmonics, implied)), None)
    if stride is not None and sizes.drives * sizes.size * (2 * stride + 1) <= _SMALL:
        return Resolution(points, stride, fewest_steps(stride, steps))
    chosen = round_up(harmonics)
    return Resolution(points, chosen, fewest_steps(chosen, steps))


def finer(
    model: AbstractField, now: Resolution, errors: Errors, tol: float, pinned: tuple[str, ...]
) -> Resolution:
    """The next resolution to try, raising each part that takes more than its share of `tol`."""
    points, harmonics, steps = now
    short = {name for name in now._fields if name not in pinned and getattr(errors, name) > tol / 3}
    broad = layout(model, points).truncated
    if "points" in short and errors.lost.in_space > tol and points < errors.finest:
        # The error at an edge falls so slowly that each grid on the way would be a wasted one.
        points = errors.finest
    elif "points" in short and broad:
        # Each such grid costs a compilation. Its error falls geometrically, from about 1.
        growth = math.log(tol / 3) / math.log(min(float(errors.points), 0.5))
        points = round_up(points * min(max(growth, 1.01), 4 if model.domain.dim == 1 else 2))
    elif "points" in short:
        points *= 2
    # More points cost the least, so they go first if that might be enough.
    if not now.periodic or ("points" in short and errors.total((*pinned, "points")) < 0.8 * tol):
        return now._replace(points=points)
    if "harmonics" in short:
        tails = np.asarray(errors.tails)
        needed = harmonics_for(tails, tails[harmonics] * tol / 3 / float(errors.harmonics))
        harmonics = max(harmonics + 1, min(needed, max(MAX_HARMONICS, harmonics + 1)))
    if "steps" in short:
        steps *= min((3 * float(errors.steps) / tol) ** 0.25, 4)
    chosen = rung(model, points, harmonics, steps, {name: getattr(now, name) for name in pinned})
    if (
        "harmonics" not in pinned
        and chosen.harmonics > _MASS_STRIDES[0]
        and is_small_ode(model, points)
    ):
        harmonics = next(n for n in _MASS_STRIDES if n >= chosen.harmonics)
        return Resolution(points, harmonics, max(chosen.steps, 8 * harmonics, 4096))
    return chosen
