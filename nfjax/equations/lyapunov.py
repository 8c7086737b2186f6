"""The first Lyapunov coefficient of a Hopf point, by the method of Lyapunov and Schmidt.

Give the steady drive the oscillation ε v exp(iωt) + ε² (h0 + h2 exp(2iωt)), and expand the drive
that it causes in ε. The second order has a mean q0 and a second harmonic q2, so

    J h0 = q0,      M(2iω) h2 = q2.

J is Newton's Jacobian, so h0 includes the change in a frame's speed. The third order has a first
harmonic c. Then M(λ) v = ε² c moves the exponent by ε² u·c / u·M'v, with u the left null vector.
The coefficient is the real part of that, and the Hopf point is supercritical if it is negative.

The expansion is by autodiff. Each point's z comes from harmonic balance, so no time step errs.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._compile import lean_jit
from .._fourier import sample
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from ..riccati.mobius import equilibrium
from .critical import Nulls
from .grid import Grid
from .jacobian import linearise
from .line import Line
from .linear import Inverse, Vector
from .local import Series, rest_coefficients
from .loop import output_moments
from .system import Problem

# Enough samples in a cycle for the third harmonic.
_TIMES = 7


def _balanced(
    sites: Sites, series: Series, period: Scalar
) -> Complex[Array, "times populations n"]:
    """Each point's periodic z, right to the third order in the oscillation of its drive."""
    rest = rest_coefficients(sites, series)
    still = equilibrium(*rest)
    mu, drive = rest.slope(still), sites.spread(sample(series, _TIMES))
    moving = jax.vmap(sites.coefficients, (0, None))(drive, jnp.zeros(()))
    numbers = np.fft.fftfreq(_TIMES, 1 / _TIMES)
    waves = np.exp(2j * np.pi * np.outer(np.arange(_TIMES), numbers) / _TIMES)
    gains = 1 / (2j * np.pi / period * numbers[:, None, None] - mu)

    def improved(_: int, z: Array) -> Array:
        push = jnp.tensordot(waves.conj().T / _TIMES, moving.velocity(z) - mu * (z - still), 1)
        return still + jnp.tensordot(waves, gains * push, 1)

    return jax.lax.fori_loop(0, 3, improved, jnp.broadcast_to(still, (_TIMES, *still.shape)))


def _taylor(function: Callable[[Scalar], Array], order: int) -> Array:
    for n in range(1, order + 1):
        function = lambda x, f=function, n=n: jax.jvp(f, (x,), (jnp.ones(()) / n,))[1]  # noqa: E731
    return function(jnp.zeros(()))


@lean_jit
def lyapunov(problem: Problem, grid: Grid) -> tuple[Scalar, Inverse]:
    """The coefficient, for a relative change in the drive and in units of ω; and J.

    The guess must be a Hopf point, and the borders its null vectors. Of several, it takes the
    standing wave that lies along one spatial mode.
    """
    assert problem.critical is not None
    system = problem.system(grid)
    at = system.unpack(problem.y)
    operator, (right, left) = system.characteristic(at), jnp.asarray(problem.critical.borders)
    weights = jnp.sum(abs(right) ** 2, axis=0)
    mixture = right[:, jnp.argmax(weights > 0.99 * weights.max())].conj()
    mixture /= jnp.linalg.norm(mixture)
    v, u = mixture @ right, (mixture @ left).conj()
    fixed = Line(system.line.at(at.parameter, at.second), None)
    plain = problem._replace(line=fixed, normal=system.unit("parameter"), critical=None).system(
        grid
    )
    period = 2 * np.pi / operator.loop.exponent.imag

    def caused(size: Scalar, h0: Vector, h2: Array) -> Array:
        model, mean, _ = plain.state(plain.unpack(problem.y + size**2 * h0))
        parts = [size * v.real, -size * v.imag, size**2 * h2.real, -(size**2) * h2.imag]
        swing = system.scale * jnp.stack(parts, axis=-1).reshape(*mean.shape[:2], 4)
        series = jnp.concatenate([mean, swing], axis=-1)
        outputs = output_moments(model, grid, series, period, 2, _balanced).outputs
        return grid.coupling(model).periodic(outputs, period).reshape(-1, 5) / system.scale

    second = _taylor(lambda size: caused(size, 0 * problem.y, 0 * v), 2)
    inverse = linearise(plain, problem.y)[1]
    h0 = inverse.solve(plain.unpack(0 * problem.y)._replace(drive=second[:, 0]).pack())
    twice = operator._replace(loop=operator.loop._replace(exponent=2 * operator.loop.exponent))
    # With V = 0, X is M⁻¹ W.
    h2 = twice.nulls(jnp.stack([0 * v, second[:, 3] - 1j * second[:, 4]])[:, None]).right[0]
    third = _taylor(lambda size: caused(size, h0, h2), 3)
    slope = operator.pairing(Nulls(v[None], u[None], jnp.zeros((1, 1))))[0, 0]
    return (u @ (third[:, 1] - 1j * third[:, 2]) / slope).real / at.frequency, inverse
