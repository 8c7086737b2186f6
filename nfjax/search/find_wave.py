"""Waves of constant shape: finding one in a simulation, and giving it as an orbit."""

import itertools

import numpy as np

from .._display import Report
from .._errors import ConvergenceError, SizeLimitError
from ..equations.ladder import rung
from ..equations.resolution import MAX_STEPS, Resolution
from ..equations.symmetry import find_symmetries
from ..interface.field import AbstractField
from ..interface.scales import typical_rate
from ..solutions.refine import converge, refine
from ..solutions.results import wrap
from ..solutions.solution import Solution
from ..solutions.waves import harmonics_at_rest, is_large, period_at_rest, seen_from_rest
from .motion import Motion
from .recurrence import Record
from .transient import Transient, steps_needed

# A first look at the motion lasts this many of the model's time scales. An unstable wave stays.
_FIRST_LOOK = 6
# Then this many stretches are simulated. Together they are sixteen times as long as the first.
_STRETCHES = 5
# A wave is that of a simulation if it is within this share of the pattern's size from its mean.
_CLOSE = 0.3
# After the first look it must be within this share, since the motion may be on its way elsewhere.
_VERY_CLOSE = 0.1
# The modes that an orbit leaves out may take this share of `tol`.
_SHARE_OF_TOL = 0.1


def can_move(model: AbstractField) -> bool:
    """Whether the model is the same everywhere along some direction."""
    return bool(model.domain.translations and np.any(find_symmetries(model, False).in_space))


def require_moving_frame(model: AbstractField) -> None:
    if not model.domain.translations:
        raise ValueError("moving=True needs a Ring or a Torus. A network has no moving frame.")
    if not can_move(model):
        raise ValueError(
            "moving=True needs a model that is uniform in space, and this one varies with x, so it "
            "has no moving frame. A pattern that travels through it changes its shape on the way: "
            "find that with `find_orbit`."
        )


def wave_from(
    transient: Transient, motion: Motion, pinned: tuple[str, ...], close: float = _CLOSE
) -> Solution | None:
    """The wave that a simulated pattern is, or lurches about, if Newton's method finds one."""
    record, frame = motion.in_frame(motion.mean_speed())
    mean = record.mean()
    guess = Solution.of(
        model=transient.model,
        series=mean,
        period=1.0,
        resolution=Resolution.constant(transient.points),
        pinned=tuple(name for name in pinned if name == "points"),
        frame=frame,
    )
    guess.check_size()
    try:
        wave, _ = converge(guess)
    except ConvergenceError:
        return None
    distance = np.linalg.norm(np.asarray(wave.series) - mean)
    return wave if distance < close * np.linalg.norm(mean[:, 1:]) else None


def wave_by_simulation(
    transient: Transient, pinned: tuple[str, ...], report: Report
) -> Solution | None:
    """The wave that is close to the start, or else the one that the motion approaches."""

    def wave_in(record: Record, close: float) -> Solution | None:
        motion = Motion.of(transient.model, transient.layout.modes, record)
        return None if motion is None else wave_from(transient, motion, pinned, close)

    report("simulating")
    (first_look,) = transient.records(_FIRST_LOOK / transient.typical_rate)
    wave = wave_in(first_look, _VERY_CLOSE)
    for record in itertools.islice(transient.records(max_time=None), 0 if wave else _STRETCHES):
        wave = wave_in(record, _CLOSE)
        if wave is not None or record.is_steady():
            break
    return wave


def as_orbit(wave: Solution, tol: float, report: Report = lambda text: None) -> Solution:
    """A wave that meets `tol`, as an orbit at rest that meets it too."""
    model = wave.model
    faint = _SHARE_OF_TOL * tol
    period = period_at_rest(wave, max(faint, float(wave.error())))
    harmonics = harmonics_at_rest(wave, period, faint)
    steps = steps_needed(model, typical_rate(model, wave.points), period, tol)
    resolution = rung(model, wave.points, harmonics, steps, {})
    try:
        wave.at_rest()._replace(resolution=resolution).check_size()
    except SizeLimitError as limit:
        raise ConvergenceError(
            f"The motion is a wave, which is too large as an orbit: {limit} `find_steady_state` "
            "with moving=True finds it, and it is this error's `best`.",
            wrap(wave),
        ) from None
    orbit = seen_from_rest(wave, period, resolution)
    return _with_enough_steps(orbit, tol) if is_large(orbit) else refine(orbit, tol, report)


def _with_enough_steps(orbit: Solution, tol: float) -> Solution:
    """Double the steps until they give z to `tol`. All points have one history, so one will do."""
    coarse = np.asarray(orbit.evaluate("z", "nodes", where=1))
    while orbit.resolution.steps < MAX_STEPS:
        finer = orbit._replace(resolution=orbit.resolution._replace(steps=2 * len(coarse)))
        fine = np.asarray(finer.evaluate("z", "nodes", where=1))
        if abs(fine[::2] - coarse).max() < tol:
            break
        orbit = finer
        coarse = fine
    return orbit
