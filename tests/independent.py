"""Direct simulation in NumPy and SciPy, with no code of nfjax, and its comparison with an orbit."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar


def theta_velocity(z, current, gamma):
    return ((1j * current - gamma) * (1 + z) ** 2 - 1j * (1 - z) ** 2) / 2


def pulse2(z):
    return (2 / 3) * (3 / 2 - 2 * z.real + (z * z).real / 2)


def integrate(field, y0, t0, t1, tol=1e-10, **options):
    solution = solve_ivp(field, (t0, t1), y0, "DOP853", rtol=tol, atol=tol, **options)
    assert solution.success
    return solution


def settled(field, y0, transient, roughly):
    """The period, within 2% of `roughly`, and the motion from time 0 after the transient."""
    y = integrate(field, y0, -transient, 0, t_eval=[0]).y[:, 0]
    path = integrate(field, y, 0, 2.1 * roughly, dense_output=True).sol
    ts = np.linspace(0, roughly, 64)
    best = minimize_scalar(
        lambda lag: np.sum(abs(path(ts + roughly * (1 + lag)) - path(ts)) ** 2),
        bounds=(-0.02, 0.02),
        options={"xatol": 1e-11},
    )
    return roughly * (1 + best.x), lambda ts: path(ts).T


def discrepancy(first, second, period, samples=256):
    """The largest relative gap between two periodic signals, and the lag that aligns them."""
    ts = period * np.arange(samples) / samples
    fine = period * np.arange(4 * samples) / (4 * samples)
    a, b = (np.fft.fft(np.asarray(f(fine)).reshape(len(fine), -1), axis=0) for f in (first, second))
    near = fine[np.argmax(np.fft.ifft(np.sum(a * b.conj(), axis=1)).real)]
    target = np.asarray(second(ts)).reshape(samples, -1)

    def gap(lag):
        return abs(np.asarray(first((ts + near + lag) % period)).reshape(samples, -1) - target)

    best = minimize_scalar(
        lambda lag: np.sum(gap(lag) ** 2), bounds=(-fine[2], fine[2]), options={"xatol": 1e-11}
    )
    return gap(best.x).max() / abs(target).max(), near + best.x
