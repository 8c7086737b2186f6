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


def gamma_pair(state, current, eta=0.5):
    """The rates of (r_E, r_I, v_E, v_I, s_E, s_I) in the pair of Reyner-Parra and Huguet."""
    r, v, s = np.reshape(state, (3, 2))
    inputs = np.array([eta, -5.0]) + current + 8 * 13 * np.array([-s[1], s[0]])
    r_rate = (1 / (8 * np.pi) + 2 * r * v) / 8
    v_rate = (v**2 + inputs - (8 * np.pi * r) ** 2) / 8
    return np.concatenate([r_rate, v_rate, (r - s) / [1.0, 5.0]])


def pair_state(rest):
    """A steady state of that pair, in the variables of `gamma_pair`."""
    r, v = np.ravel(rest.firing_rate()), np.ravel(rest.voltage())
    return np.concatenate([r, v, r])


def by_pieces(field, start, edges):
    """The state at the last edge. `field(t, y, middle)` is smooth between two edges."""
    for a, b in zip(edges[:-1], edges[1:], strict=True):
        start = integrate(lambda t, y, m=(a + b) / 2: field(t, y, m), start, a, b, 1e-12).y[:, -1]
    return start


def slope(function, x, step=1e-4):
    """The gradient of a function of a vector, by central differences of fourth order."""
    x = np.asarray(x, float)

    def along(e):
        near, far = (
            np.asarray(function(x + h * e) - function(x - h * e)) for h in (step, 2 * step)
        )
        return (8 * near - far) / (12 * step)

    return np.stack([along(e) for e in np.eye(len(x))], axis=-1)
