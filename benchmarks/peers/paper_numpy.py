"""Laing and Omel'chenko's algorithm for the theta field, as they describe it, in NumPy.

Time is rescaled to the period 2π, and the drive is W = Σ_m (v_m + w_m sin x) ψ_m(t). The unknowns
are the vector (v_0, ..., v_2F, w_0, ..., w_2F, ω).
"""

from dataclasses import dataclass

import numpy as np

from .theta_numpy import Complex, Parameters, Real, drive_modes, grid, simulate_bump

__all__ = ["Parameters", "Solution", "first_guess", "periodic_state", "residual", "solve"]

_STARTS = np.array([[-0.95], [0.0], [0.95]], dtype=complex)
_STRONG_CONTRACTION = 1e-8
_SIN_2T = 3  # the index m at which ψ_m is √2 sin 2t
_DIFFERENCE_STEP = 1e-7
_MAX_ITERATIONS = 20


@dataclass(frozen=True)
class Solution:
    """A converged orbit, and the number of Newton steps (one Jacobian each) that it took."""

    unknowns: Real
    iterations: int

    @property
    def period(self) -> float:
        return float(2 * np.pi / self.unknowns[-1])


def first_guess(parameters: Parameters, points: int = 256, harmonics: int = 10) -> Real:
    """Rough unknowns, from the last cycle of a simulation that begins at the bump start."""
    if harmonics < 2:
        raise ValueError("The pinning condition needs at least 2 harmonics.")
    dt, steps, samples = 0.04, 5000, 8 * harmonics
    modes = simulate_bump(parameters, points, dt=dt, steps=steps)
    times = dt * np.arange(steps)

    # The sin x mode gives the period: the mean of alternating bumps repeats twice a cycle.
    late = modes[1, steps // 2 :]
    swing = late - (late.max() + late.min()) / 2
    rising = np.flatnonzero((swing[:-1] < 0) & (swing[1:] >= 0))
    if rising.size < 2 or np.ptp(late) < 1e-6:
        raise RuntimeError(f"The bump start does not oscillate at {parameters}.")
    crossings = steps // 2 + rising + swing[rising] / (swing[rising] - swing[rising + 1])
    begin, end = dt * crossings[-2:]
    omega = 2 * np.pi / (end - begin)

    phases = grid(samples)
    cycle = np.array([np.interp(begin + phases / omega, times, mode) for mode in modes])
    # Move the origin of time to where the pinning condition holds.
    shift = np.angle(cycle[0] @ np.exp(2j * phases)) / 2
    coefficients = cycle @ _basis(phases - shift, harmonics) / (2 * omega * samples)
    return np.append(coefficients, omega)


def solve(
    parameters: Parameters,
    guess: Real,
    *,
    points: int = 256,
    steps: int = 128,
    tol: float = 1e-9,
) -> Solution:
    """Newton's method with forward differences, until no residual exceeds `tol`.

    `steps` counts RK4 steps a period. The number of harmonics is that of `guess`.
    """
    unknowns = np.asarray(guess, dtype=float)
    if unknowns.ndim != 1 or unknowns.size < 11 or unknowns.size % 4 != 3:
        raise ValueError(f"A guess has 4F + 3 entries with F ≥ 2, not the shape {unknowns.shape}.")

    def evaluate(at: Real) -> Real:
        return residual(parameters, at, points=points, steps=steps)

    for iteration in range(_MAX_ITERATIONS + 1):
        value = evaluate(unknowns)
        size = np.abs(value).max()
        if size <= tol:
            return Solution(unknowns, iteration)
        if iteration == _MAX_ITERATIONS or not np.isfinite(size):
            break
        nudged = unknowns + _DIFFERENCE_STEP * np.eye(unknowns.size)
        jacobian = np.column_stack([evaluate(at) - value for at in nudged]) / _DIFFERENCE_STEP
        unknowns = unknowns - np.linalg.solve(jacobian, value)
    raise RuntimeError(f"Newton stopped at residual {size:.1e}. Try a nearer guess or more steps.")


def residual(parameters: Parameters, unknowns: Real, *, points: int, steps: int) -> Real:
    """The Galerkin self-consistency equations, then the pinning condition."""
    coefficients, omega = _split(unknowns)
    u = periodic_state(parameters, unknowns, points=points, steps=steps)
    modes = drive_modes(parameters, u, np.sin(grid(points)))
    projected = modes @ _basis(grid(steps), coefficients.shape[1] // 2) / (2 * omega * steps)
    return np.append(coefficients - projected, coefficients[0, _SIN_2T])


def periodic_state(parameters: Parameters, unknowns: Real, *, points: int, steps: int) -> Complex:
    """The periodic response to the drive, of shape (steps, points): the paper's operator U."""
    coefficients, omega = _split(unknowns)
    # RK4 reads the drive at whole and half steps. All four trajectories share these tables.
    times = np.linspace(0, 2 * np.pi, 2 * steps + 1)
    mean, sine = coefficients @ _basis(times, coefficients.shape[1] // 2).T
    zeta = (parameters.eta0 + 1j * parameters.gamma) / (2 * omega)
    current = mean[:, None] + np.outer(sine, np.sin(grid(points))) + zeta
    dt = 2 * np.pi / steps
    c0 = 1j * dt * (current - 0.5 / omega)
    c1 = 2j * dt * (current + 0.5 / omega)

    ends = np.repeat(_STARTS, points, axis=1)
    for step in range(steps):
        ends = _rk4_step(ends, c0, c1, step)

    u = np.empty((steps, points), dtype=complex)
    u[0] = _fixed_point(ends)
    for step in range(steps - 1):
        u[step + 1] = _rk4_step(u[step], c0, c1, step)
    return u


def _split(unknowns: Real) -> tuple[Real, float]:
    return unknowns[:-1].reshape(2, -1), unknowns[-1]


def _basis(times: Real, harmonics: int) -> Real:
    """The columns 1, √2 sin t, √2 cos t, √2 sin 2t, ..."""
    angles = np.outer(times, np.arange(1, harmonics + 1))
    basis = np.ones((times.size, 2 * harmonics + 1))
    basis[:, 1::2] = np.sqrt(2) * np.sin(angles)
    basis[:, 2::2] = np.sqrt(2) * np.cos(angles)
    return basis


def _rk4_step(u: Complex, c0: Complex, c1: Complex, step: int) -> Complex:
    """One step of u' = c0 + c1 u + c0 u², whose tables already hold the step size."""

    def slope(row: int, at: Complex) -> Complex:
        return c0[row] + at * (c1[row] + c0[row] * at)

    k1 = slope(2 * step, u)
    k2 = slope(2 * step + 1, u + 0.5 * k1)
    k3 = slope(2 * step + 1, u + 0.5 * k2)
    k4 = slope(2 * step + 2, u + k3)
    return u + (k1 + 2 * (k2 + k3) + k4) * (1 / 6)


def _fixed_point(ends: Complex) -> Complex:
    """The fixed point in the unit disc of the Möbius map that takes `_STARTS` to `ends`."""
    # Where the three ends coincide they do not determine the map, but are its fixed point.
    fixed = ends.mean(axis=0)
    distinct = np.abs(ends - ends[1]).sum(axis=0) >= _STRONG_CONTRACTION

    z, w = _STARTS, ends[:, distinct]
    zw, one = z * w, np.ones_like(z)
    a, b, c, d = _det(zw, w, one), _det(zw, z, w), _det(z, w, one), _det(zw, z, one)
    # The roots of c z² + (d − a) z − b are 2b / (d − a ± root): the smaller is in the disc.
    root = np.sqrt((a - d) ** 2 + 4 * b * c)
    plus, minus = d - a + root, d - a - root
    fixed[distinct] = 2 * b / np.where(np.abs(plus) > np.abs(minus), plus, minus)
    return fixed


def _det(p: Complex, q: Complex, r: Complex) -> Complex:
    """The determinant of three columns, at every point."""
    return (p * np.cross(q, r, axis=0)).sum(axis=0)
