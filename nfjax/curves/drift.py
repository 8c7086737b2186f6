"""The travelling wave that is born where a steady pattern starts to drift.

At its birth it is the pattern itself, moving slowly: the wave exp(ik·x) gets the harmonic k. The
period is infinite there, so the guess fixes the period and leaves the parameter to be found.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._errors import ConvergenceError
from .._fourier import host_fit, multiply
from ..coupling.modes import wave_of, wavevectors
from ..equations.grid import check_size
from ..equations.ladder import rung
from ..equations.symmetry import space_generators
from ..equations.unknowns import pack
from ..stability.roots import Roots
from .curve import Curve
from .point import Point

# The relative change in the drive within the state's own time scale, for an amplitude of 1.
_SPEED = 5.0
# The wave starts with at least this many harmonics.
_LEAST_HARMONICS = 8


def drifting(
    curve: Curve,
    state: Point,
    critical: Float[np.ndarray, "drives modes 1"],
    roots: Roots,
    amplitude: float,
) -> Point:
    """A guess on `curve`, moving along the side of the domain that `critical` is a shift along."""
    model = curve.setting.model
    sides = model.domain.translations
    modes = curve.layout(state.resolution).modes
    series = curve.series(state.x, state.resolution)
    shifts = [np.asarray(shift) for shift in space_generators(jnp.asarray(series), modes, sides)]
    fits = np.array([abs(np.vdot(shift, critical)) for shift in shifts]) * curve.symmetries.in_space
    if not fits.any():
        raise ConvergenceError("No direction was found for the new branch. Try `find_orbit`.")
    side = np.argmax(fits)
    wavenumbers = wavevectors(modes, sides)[:, side]

    # A pattern that repeats along the side returns sooner.
    sizes = np.linalg.norm(series[..., 0], axis=0) / np.linalg.norm(series)
    present = abs(wavenumbers[wave_of(len(sizes))][sizes > curve.setting.tol / 10])
    copies = int(np.gcd.reduce(present))
    drive_rate = _SPEED * abs(amplitude) / roots.unit * np.linalg.norm(series)
    speed = drive_rate / np.linalg.norm(shifts[side])
    period = float(2 * np.pi / (copies * speed))

    harmonics = max(present.max() / copies, _LEAST_HARMONICS)
    steps = period * abs(roots.essential).max() / roots.unit
    resolution = rung(model, state.resolution.points, harmonics, steps, {})
    check_size(model, resolution)

    count = 2 * resolution.harmonics + 2
    phases = np.arange(count) / count
    angles = -np.sign(amplitude) * 2 * np.pi / copies * np.outer(phases, wavenumbers)
    pattern = jnp.asarray(series[..., 0])
    frames = np.stack([multiply(pattern, np.cos(row), np.sin(row)) for row in angles], axis=-1)
    wave = host_fit(frames, resolution.harmonics)
    return Point(
        x=pack(wave, log_period=np.log(period), parameter=state.parameter, rotation=state.rotation),
        # The wave speeds up as it leaves its birth.
        tangent=pack(0 * wave, log_period=-1.0, parameter=0.0),
        resolution=resolution,
    )
