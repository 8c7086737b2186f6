"""Single neurons: which ones stand behind a field, and their exact motion under a frozen drive.

In the voltage V = tan((θ − spike phase + π)/2), a field's local equation is V' = a + bV + cV² with
complex a, b and c. Give each neuron the real coefficients Re + ξ · Im, with ξ from the standard
Lorentzian. Averaging over ξ puts ξ = i, which is the field again, so no model has to declare its
neurons. For theta neurons a = η0 + I + iγ, and this is the usual η = η0 + γξ.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int, PRNGKeyArray

from ..interface.sites import Coefficients

# Each grid point holds the same number of members of each population.
Values = Float[Array, "populations points members"]
HostValues = Float[np.ndarray, "populations points members"]

# A floor for `bottom`, which is zero exactly at a spike. Its square must not underflow.
_LEAST_BOTTOM = 1e-150
# A floor for the angle of a step, so that formulas such as tan(angle)/angle take their limit.
_LEAST_ANGLE = 1e-100
# What is left of the angle after whole turns stays below π, where tan(angle/2) has its pole.
_ALMOST_PI = np.pi - 1e-14
# This keeps the argument of arctanh below 1, if rounding has put a spike at infinite time.
_ABOVE_ONE = 1 + 1e-15
# This many terms of the sine's Taylor series are exact to rounding on [0, π/2].
_SINE_TERMS = 11


class Neurons(NamedTuple):
    """The voltages V = top/bottom, in a form in which a spike (V = ∞) is an ordinary point.

    (top, bottom) lies on the unit circle, with bottom ≥ 0. A spike is bottom = 0.
    """

    top: Values
    bottom: Values
    # The net number of spikes so far.
    turns: Values

    @classmethod
    def at(cls, phases: HostValues, spike_phase: float) -> "Neurons":
        """Neurons with these phases θ, which have not fired yet."""
        arctan_voltage = ((phases - spike_phase) % (2 * np.pi) - np.pi) / 2
        on_host = (np.sin(arctan_voltage), np.cos(arctan_voltage), np.zeros_like(arctan_voltage))
        return cls._make(jax.device_put(on_host))

    def phases(self, spike_phase: float) -> HostValues:
        """θ, not wrapped: each spike adds 2π."""
        top, bottom, turns = map(np.asarray, self)
        return spike_phase - np.pi + 2 * np.arctan2(top, bottom) + 2 * np.pi * turns

    def z(self, spike_phase: float) -> Complex[Array, "populations points members"]:
        """exp(iθ)."""
        return -np.exp(1j * spike_phase) * jax.lax.complex(self.bottom, self.top) ** 2


class Crossings(NamedTuple):
    """The spikes of one step, with what it takes to time them. The unit of time is the step."""

    # How many there were. A backward turn counts −1.
    spikes: Float[Array | np.ndarray, "..."]
    # −bottom'/bottom at the start of the step.
    approach: Float[Array | np.ndarray, "..."]
    # The q in bottom'' = −q · bottom.
    q: Float[Array | np.ndarray, "..."]


class Move(NamedTuple):
    """The result of one step."""

    neurons: Neurons
    crossings: Crossings
    # The mean of V over the step, as a principal value across spikes.
    mean_voltage: Values


def voltage_coefficients(field: Coefficients, spike_phase: float) -> tuple[Array, Array, Array]:
    """Turn the coefficients of z' = c0 + c1 z + c2 z² into a, b and c of V' = a + bV + cV².

    The substitution is z = rest · (1 + iV)/(1 − iV), where `rest` is opposite the spike phase.
    """
    rest = -np.exp(1j * spike_phase)
    c0 = field.c0 * rest.conjugate()
    c2 = field.c2 * rest
    a = -0.5j * (field.c1 + c0 + c2)
    b = c2 - c0
    c = -0.5j * (field.c1 - c0 - c2)
    return a, b, c


def _tan(x: Values) -> Values:
    """tan on [0, π/2). XLA's own does not vectorise, and is repeated for each use of its value."""
    series = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(_SINE_TERMS))])

    def sin(y: Values) -> Values:
        return y * jnp.polyval(series, y * y)

    return sin(x) / sin(np.pi / 2 - x)


def move_neurons(neurons: Neurons, a: Values, b: Values, c: Values) -> Move:
    """Follow V' = a + bV + cV² exactly for one unit of time.

    With V = top/bottom the equation is linear:

        (top, bottom)' = M (top, bottom),    M = [[b/2, a], [−c, −b/2]].

    M² = −q, where q = ac − b²/4. So with angle = √|q|, the flow is

        exp M = cos(angle) + M sin(angle)/angle      if q > 0, where the neuron fires regularly,
        exp M = cosh(angle) + M sinh(angle)/angle    if not, where it tends to rest.

    A common factor does not change V, so exp M is replaced by `even + odd · M`. In terms of
    h = tan(angle/2) or tanh(angle/2), that is (1 ∓ h²) + M · 2h/angle, which is exp M times
    1 ± h². Unlike cosh, it cannot overflow.
    """
    top = neurons.top
    bottom = jnp.maximum(neurons.bottom, _LEAST_BOTTOM)
    q = a * c - b**2 / 4
    angle = jnp.maximum(jnp.sqrt(abs(q)), _LEAST_ANGLE)
    oscillates = q > 0

    # Each π of the angle is a whole turn with one spike. What is left holds at most one more.
    whole_turns = jnp.where(oscillates, jnp.floor(angle / np.pi), 0.0)
    left = jnp.clip(angle - np.pi * whole_turns, 0.0, _ALMOST_PI)
    h = jnp.where(oscillates, _tan(left / 2), jnp.tanh(angle / 2))
    even = 1 - jnp.where(oscillates, h**2, -(h**2))
    odd = 2 * h / angle
    bottom_fall = c * top + b / 2 * bottom
    new_top = even * top + odd * (b / 2 * top + a * bottom)
    new_bottom = even * bottom - odd * bottom_fall

    # `bottom` changes its sign at a spike, which V passes in the direction of c.
    crossed = new_bottom < 0
    spikes = jnp.sign(c) * (whole_turns + crossed)
    to_circle = jnp.where(crossed, -1.0, 1.0) / jnp.sqrt(new_top**2 + new_bottom**2)

    # (log |bottom|)' = −cV − b/2, so the growth of `bottom` under exp M gives the mean of V. The
    # common factor must be taken out again. For tanh it is 1 − h² = (1 + h)² exp(−angle).
    ratio = jnp.maximum(abs(new_bottom), _LEAST_BOTTOM) / bottom
    growth = jnp.log(ratio / jnp.where(oscillates, 1 + h**2, (1 + h) ** 2))
    growth = growth + jnp.where(oscillates, 0.0, angle)
    return Move(
        neurons=Neurons(
            top=to_circle * new_top, bottom=to_circle * new_bottom, turns=neurons.turns + spikes
        ),
        crossings=Crossings(spikes=spikes, approach=bottom_fall / bottom, q=q),
        mean_voltage=-(growth + b / 2) / c,
    )


def spike_times(
    crossings: Crossings,
) -> tuple[Int[np.ndarray, " spikes"], Float[np.ndarray, " spikes"]]:
    """For each forward spike, its flat index in `crossings` and its time within the step.

    A spike is a zero of bottom(t), which goes as cos(angle · t) − sin(angle · t) · approach/angle.
    The first is where tan(angle · t) = angle/approach, and the others follow at intervals of
    π/angle. If q ≤ 0, the functions are hyperbolic and there is at most one.
    """
    fired = np.flatnonzero(crossings.spikes > 0)
    count = crossings.spikes.ravel()[fired].astype(int)
    approach = crossings.approach.ravel()[fired]
    q = crossings.q.ravel()[fired]
    angle = np.maximum(np.sqrt(abs(q)), _LEAST_ANGLE)
    hyperbolic_zero = np.arctanh(angle / np.maximum(approach, angle * _ABOVE_ONE))
    first_zero = np.where(q > 0, np.arctan2(angle, approach), hyperbolic_zero)

    # For each spike: its place in `fired`, and how many that neuron fired before it in the step.
    owner = np.repeat(np.arange(len(fired)), count)
    earlier = np.arange(len(owner)) - (np.cumsum(count) - count)[owner]
    times = (first_zero[owner] + np.pi * earlier) / angle[owner]
    return fired[owner], np.minimum(times, 1.0)


def draw(
    z: Inexact[np.ndarray, "populations points"], members: int, rows: int, key: PRNGKeyArray | None
) -> tuple[HostValues, HostValues]:
    """Standard Lorentzian offsets, and phases from the Poisson kernel whose mean is `z`.

    Without a key both are exact quantiles. `rows` is the side of a torus, and otherwise 1.
    """
    populations, points = z.shape
    if key is None:
        levels = _even_levels(rows, points * members // rows).reshape(2, 1, points, members)
    else:
        levels = np.asarray(jax.random.uniform(key, (2, populations, points, members)))
    offsets = np.tan(np.pi * (levels[0] - 0.5))
    # The Möbius map w → (w + z)/(1 + conj(z) w) takes uniform angles to the Poisson kernel.
    angles = 2 * np.pi * levels[1]
    phases = angles + 2 * np.angle(1 + z[..., None] * np.exp(-1j * angles))
    return np.broadcast_to(offsets, phases.shape), phases


def _even_levels(rows: int, columns: int) -> Float[np.ndarray, "2 neurons"]:
    """Two orderings of evenly spaced levels in (0, 1), for neurons in rows and columns.

    They are the ranks of irrational rotations, so every neighbourhood gets its share of each
    quantile, and the two are unrelated.
    """
    row, column = np.indices((rows, columns))
    rotations = [
        (np.sqrt(5) - 1) / 2 * column + np.sqrt(3) * row,
        np.sqrt(2) * column + np.sqrt(7) * row,
    ]
    ranks = np.argsort(np.argsort(np.reshape(rotations, (2, -1)) % 1))
    return (ranks + 0.5) / row.size
