"""The first Lyapunov coefficient of a Hopf point, by the method of Lyapunov and Schmidt.

Give the steady drive the oscillation ε v exp(iωt) + ε² (h0 + h2 exp(2iωt)), and expand the drive
that it causes in ε. The second order has a mean q0 and a second harmonic q2, so

    J h0 = q0,      M(2iω) h2 = q2.

J is Newton's Jacobian, so h0 includes the change in a frame's speed. The third order has a first
harmonic c. Then M(λ) v = ε² c moves the exponent by ε² u·c / u·M'v, with u the left null vector.
The coefficient is the real part of that, and the Hopf point is supercritical if it is negative.

The expansion is by autodiff. Each point's z comes from harmonic balance, which has no error from
time steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._compile import lean_jit
from .._fourier import sample
from .._tracing import detach
from ..interface.layout import drift_of
from ..parameters.parts import Scalar
from .critical import Nulls, Rows
from .grid import Grid
from .jacobian import linearise
from .line import Line
from .linear import Inverse, Vector
from .local import Series, Steady
from .loop import Chunk, caused_drive
from .system import Problem
from .transport import transport_of

# The order of the expansion.
_ORDER = 3
# Enough samples in a cycle for the harmonics up to that order.
_TIMES = 2 * _ORDER + 1
# Modes within this share of the largest count as tied, so that rounding does not pick among them.
_TIED = 0.99

Amplitude = Complex[Array, " size"]


class _Harmonics(NamedTuple):
    """The real function mean + √2 Re(first exp(iωt) + second exp(2iωt))."""

    mean: Float[Array, " size"]
    first: Amplitude
    second: Amplitude

    @classmethod
    def of(cls, series: Series) -> "_Harmonics":
        terms = series.reshape(-1, 5)
        return cls(
            mean=terms[:, 0],
            first=terms[:, 1] - 1j * terms[:, 2],
            second=terms[:, 3] - 1j * terms[:, 4],
        )


def _harmonic_balance(chunk: Chunk) -> Complex[Array, "times populations n"]:
    """Each point's periodic z, right to the third order in the oscillation of its drive.

    Newton's method for each harmonic of z, with the slope mu of the steady state, gains one order
    in each step. Nothing of that state is differentiated, since it is the start for any ε.
    """
    sites, _ = chunk.sites()
    transport = transport_of(drift_of(sites.model))
    # The axes are the nodes of the transport, the times, the rows and the points.
    drive = transport.at_nodes(sites.spread(sample(chunk.series, _TIMES)))
    in_time = jax.vmap(jax.vmap(lambda drive: sites.coefficients(drive, jnp.zeros(()))))(drive)
    steady = Steady.of(detach(sites), detach(chunk.series))
    start = jnp.broadcast_to(steady.z[:, None], in_time.c0.shape)

    harmonics = np.fft.fftfreq(_TIMES, 1 / _TIMES)
    waves = np.exp(2j * np.pi * np.outer(np.arange(_TIMES), harmonics) / _TIMES)
    exponents = 2j * np.pi / chunk.period * harmonics[:, None, None]
    resolvent = steady.transport.resolvent(detach(in_time).slope(start) - exponents)

    def amplitudes(values: Array) -> Array:
        return jnp.einsum("tm,stpn->smpn", waves.conj() / _TIMES, values)

    def improved(_: int, z: Array) -> Array:
        residual = amplitudes(in_time.velocity(z) - transport.advection(z))
        change = resolvent(residual - exponents * amplitudes(z))
        return z + jnp.einsum("tm,smpn->stpn", waves, change)

    return jax.lax.fori_loop(0, _ORDER, improved, start)[-1]


def _taylor(function: Callable[[Scalar], Array], order: int) -> Array:
    """The coefficient of x**order in the Taylor series of `function` about zero."""

    def derivative(function: Callable[[Scalar], Array], divisor: int) -> Callable[[Scalar], Array]:
        return lambda x: jax.jvp(function, (x,), (jnp.ones(()) / divisor,))[1]

    for n in range(1, order + 1):
        function = derivative(function, n)
    return function(jnp.zeros(()))


def _standing_wave(right: Rows, left: Rows) -> tuple[Amplitude, Amplitude]:
    """The v and u that mix the null vectors so as to lie most along their strongest mode."""
    power = jnp.sum(abs(right) ** 2, axis=0)
    strongest = jnp.argmax(power > _TIED * power.max())
    mixture = right[:, strongest].conj()
    mixture /= jnp.linalg.norm(mixture)
    return mixture @ right, (mixture @ left).conj()


@lean_jit
def lyapunov(problem: Problem, grid: Grid) -> tuple[Scalar, Inverse]:
    """The coefficient, for a relative change in the drive and in units of ω; and the inverse of J.

    The problem's guess must be a Hopf point, and its borders the null vectors. If there are
    several, the coefficient is that of the standing wave that lies along one spatial mode.
    """
    assert problem.critical is not None
    system = problem.system(grid)
    unknowns = system.unpack(problem.y)
    operator = system.characteristic(unknowns)
    exponent = operator.loop.exponent
    period = 2 * np.pi / exponent.imag
    right, left = jnp.asarray(problem.critical.borders)
    v, u = _standing_wave(right, left)

    # The equations of the steady state alone, with the parameters held at the Hopf point.
    held = Line(base=system.line.at(unknowns.parameter, unknowns.second), direction=None)
    steady_problem = problem._replace(line=held, normal=system.unit("parameter"), critical=None)
    steady = steady_problem.system(grid)

    def caused(epsilon: Scalar, h0: Vector, h2: Amplitude) -> Series:
        model, mean, _ = steady.state(steady.unpack(problem.y + epsilon**2 * h0))
        terms = [epsilon * v.real, -epsilon * v.imag, epsilon**2 * h2.real, -(epsilon**2) * h2.imag]
        oscillation = system.scale * jnp.stack(terms, axis=-1).reshape(*mean.shape[:2], 4)
        series = jnp.concatenate([mean, oscillation], axis=-1)
        drive = caused_drive(model, grid, series, period, harmonics=2, nodes=_harmonic_balance)
        return drive / system.scale

    q = _Harmonics.of(_taylor(lambda epsilon: caused(epsilon, 0 * problem.y, 0 * v), 2))
    _, inverse = linearise(steady, problem.y)
    h0 = inverse.solve(steady.unpack(0 * problem.y)._replace(drive=q.mean).pack())
    # With the border V = 0, the bordered solve gives X = M⁻¹ W.
    h2 = operator.at(2 * exponent).nulls(jnp.stack([0 * v, q.second])[:, None]).right[0]

    c = _Harmonics.of(_taylor(lambda epsilon: caused(epsilon, h0, h2), 3)).first
    slope = operator.pairing(Nulls.exact(right=v[None], left=u[None]))[0, 0]
    return (u @ c / slope).real / unknowns.frequency, inverse
