"""The theta field (cosine kernel, n = 2) in NumPy, and its direct simulation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]


@dataclass(frozen=True)
class Parameters:
    """The defaults are those of the paper's alternating bumps."""

    eta0: float = -0.7
    gamma: float = 0.01
    kappa: float = 1.0
    A: float = -5.0


def grid(points: int) -> Real:
    """Equally spaced angles on [0, 2π)."""
    return 2 * np.pi * np.arange(points) / points


def pulse(z: Complex) -> Real:
    """The mean pulse H_2."""
    return 1 - (4 / 3) * z.real + (z.real**2 - z.imag**2) / 3


def drive_modes(parameters: Parameters, z: Complex, sin_x: Real) -> Real:
    """The coefficients of 1 and sin x in κ K H_2(z), along a new first axis.

    A state that is even about π/2 has no cos x part.
    """
    output = pulse(z)
    scale = parameters.kappa / sin_x.size
    return scale * np.array([output.sum(axis=-1), parameters.A * (output @ sin_x)])


def simulate_bump(parameters: Parameters, points: int, *, dt: float, steps: int) -> Real:
    """The drive's modes, of shape (2, steps), along an RK4 run from the bump start."""
    sin_x = np.sin(grid(points))
    excitability = parameters.eta0 + 1j * parameters.gamma

    def field(z: Complex) -> Complex:
        mean, sine = drive_modes(parameters, z, sin_x)
        return 0.5j * ((excitability + mean + sine * sin_x) * (1 + z) ** 2 - (1 - z) ** 2)

    z = -0.3 + 0.6 * sin_x + 0j
    modes = np.empty((2, steps))
    for step in range(steps):
        modes[:, step] = drive_modes(parameters, z, sin_x)
        k1 = field(z)
        k2 = field(z + dt / 2 * k1)
        k3 = field(z + dt / 2 * k2)
        k4 = field(z + dt * k3)
        z = z + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
    return modes
