"""The paper's models and starts, and what is measured on their simulations."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..models.field import AbstractField
from ..models.kernels import CosineKernel, FourierKernel
from ..models.theta import ThetaField
from ..models.two_population import TwoPopulationField
from ..models.winfree import WinfreeField
from ..solutions.find_orbit import find_orbit
from ..solutions.solution import Orbit
from ..solutions.watch import Watch


def theta(eta0: float = -0.7, gamma: float = 0.01, **options: Any) -> ThetaField:
    return ThetaField(eta0, gamma, 1.0, CosineKernel(-5.0), **options)


def two_populations(epsilon: float = 0.01) -> TwoPopulationField:
    return TwoPopulationField(0.1, 0.1, epsilon, 0.03, 1.0, 0.7, 0.3, 0.1)


def winfree(epsilon: float = 2.1) -> WinfreeField:
    return WinfreeField(1.0, 0.1, epsilon, FourierKernel([0.1, 0.3]))


def bump(x: np.ndarray) -> np.ndarray:
    return -0.3 + 0.6 * np.sin(x)


def wave(x: np.ndarray) -> np.ndarray:
    return 0.9 * np.exp(1j * x)


@functools.cache
def theta_orbit(eta0: float) -> Orbit:
    return find_orbit(theta(eta0), bump)


class Measured(NamedTuple):
    """What a simulation settles to. The period is NaN if it is steady, or never repeats."""

    period: float
    # The range of the drive's mean over space.
    lowest: float
    highest: float


def measure(model: AbstractField, start: Any, points: int, max_time: float = 3000) -> Measured:
    """Simulate until the motion repeats. Newton's method takes no part in this."""
    for record in Watch(model, start, points).records(max_time):
        mean = record.late[:, 0]
        if record.is_steady():
            return Measured(np.nan, mean.min(), mean.max())
        if (repeat := record.repeat(None, patient=True)) is not None and repeat.mismatch < 3e-4:
            last = record.spline(record.ts[-1] - repeat.period * np.linspace(0, 1, 500))[:, 0]
            return Measured(repeat.period, last.min(), last.max())
    return Measured(np.nan, np.nan, np.nan)
