"""The paper's models and starts, and what is measured on their simulations."""

import functools
from typing import NamedTuple

import numpy as np

from ..coupling.fourier_kernel import FourierKernel
from ..coupling.kernels import CosineKernel
from ..coupling.synapses import AbstractSynapse
from ..interface.field import AbstractField
from ..models.theta import ThetaField
from ..models.two_population import TwoPopulationField
from ..models.winfree import WinfreeField
from ..search.find_orbit import find_orbit
from ..search.transient import Transient
from ..simulation.start import Start
from ..solutions.results import Orbit

# A simulation counts as periodic once its drive repeats with a mismatch below this.
_REPEATS = 3e-4
# The times in one period at which the range of the drive is looked for.
_SAMPLES = 500


def theta(
    eta0: float = -0.7, gamma: float = 0.01, synapse: AbstractSynapse | None = None
) -> ThetaField:
    """The ring of theta neurons. With the defaults it has the alternating bumps."""
    kernel = CosineKernel(A=-5.0)
    return ThetaField(eta0=eta0, gamma=gamma, kappa=1.0, kernel=kernel, synapse=synapse)


def two_populations(epsilon: float = 0.01) -> TwoPopulationField:
    """The ring of excitatory and inhibitory theta neurons, with heterogeneity `epsilon`."""
    return TwoPopulationField(
        eta0=0.1, eta_v=0.1, epsilon=epsilon, gamma=0.03, w_ee=1.0, w_ei=0.7, w_ie=0.3, w_ii=0.1
    )


def winfree(epsilon: float = 2.1) -> WinfreeField:
    """The ring of Winfree oscillators, with coupling strength `epsilon`."""
    kernel = FourierKernel(cos=[0.1, 0.3])
    return WinfreeField(omega0=1.0, delta=0.1, epsilon=epsilon, kernel=kernel)


def bump(x: np.ndarray) -> np.ndarray:
    """A start z(x) from which bumps form."""
    return -0.3 + 0.6 * np.sin(x)


def lopsided_bump(x: np.ndarray) -> np.ndarray:
    """`bump` without its mirror symmetry, which would hide an instability that breaks it."""
    return bump(x) + 0.02j * np.cos(x)


def wave(x: np.ndarray) -> np.ndarray:
    """A start z(x) from which a travelling wave forms."""
    return 0.9 * np.exp(1j * x)


@functools.cache
def theta_orbit(eta0: float) -> Orbit:
    """The orbit that grows from `bump`. It is cached, since figures share it."""
    return find_orbit(theta(eta0), bump)


class Measured(NamedTuple):
    """What a simulation settles to.

    The period is NaN for a steady state. All three numbers are NaN if the motion never repeats.
    """

    period: float
    # The range of the drive's mean over space.
    lowest: float
    highest: float


def measure(model: AbstractField, start: Start, points: int, max_time: float = 3000) -> Measured:
    """Simulate until the motion repeats or rests. This checks the branches independently."""
    for record in Transient(model, start, points).records(max_time):
        # The first mode of the first drive is its mean over space.
        mean = record.late[:, 0]
        if record.is_steady():
            return Measured(period=np.nan, lowest=mean.min(), highest=mean.max())
        repeat = record.repeat(None, patient=True)
        if repeat is not None and repeat.mismatch < _REPEATS:
            last_cycle = record.ts[-1] - repeat.period * np.linspace(0, 1, _SAMPLES)
            mean = record.spline(last_cycle)[:, 0]
            return Measured(period=repeat.period, lowest=mean.min(), highest=mean.max())
    return Measured(period=np.nan, lowest=np.nan, highest=np.nan)
