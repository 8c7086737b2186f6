"""A travelling pulse by Newton's method with dense matrices, in NumPy. No code of nfjax is used.

The unknowns are the rate r and the voltage v on a grid, and the speed c. In the moving frame,

    0 = c r' + Δ/π + 2 r v,
    0 = c v' + v² + η − π² r² + coupling(c) r.

The kernel and the filter are both convolutions there, so the filter needs no unknowns.
"""

import numpy as np
from scipy.linalg import circulant


def solve_pulse(
    rate: np.ndarray,
    voltage: np.ndarray,
    speed: float,
    *,
    length: float,
    eta: float,
    delta: float,
    excitation: float,
    adaptation: float,
    tau: float,
    tol: float,
) -> float:
    """The speed, once a step is so short that the next would be below `tol`."""
    points = len(rate)
    k = 2 * np.pi * np.fft.rfftfreq(points, length / points)
    slope = circulant(np.fft.irfft(1j * k, points))
    across = np.append(slope @ rate, slope @ voltage)
    for _ in range(20):
        lagged = 1 / (1 - 1j * k * speed * tau)
        coupling = circulant(np.fft.irfft(excitation / (1 + k**2) + adaptation * lagged, points))
        by_speed = np.fft.irfft(adaptation * 1j * k * tau * lagged**2 * np.fft.rfft(rate), points)
        rate_slope, voltage_slope = slope @ rate, slope @ voltage
        of_rate = speed * rate_slope + delta / np.pi + 2 * rate * voltage
        of_voltage = (
            speed * voltage_slope + voltage**2 + eta - (np.pi * rate) ** 2 + coupling @ rate
        )
        own = speed * slope + np.diag(2 * voltage)
        matrix = np.block(
            [
                [own, np.diag(2 * rate), rate_slope[:, None]],
                [coupling - np.diag(2 * np.pi**2 * rate), own, (voltage_slope + by_speed)[:, None]],
                [across, 0.0],
            ]
        )
        step = np.linalg.solve(matrix, np.concatenate([of_rate, of_voltage, [0.0]]))
        rate, voltage, speed = rate - step[:points], voltage - step[points:-1], speed - step[-1]
        if abs(step).max() ** 2 < tol:
            return float(speed)
    raise RuntimeError("Newton's method did not converge.")
