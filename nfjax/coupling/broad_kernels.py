"""Kernels on the line or the plane, wrapped round the domain. They pass every wavevector.

Wrapping samples the Fourier transform: a wave that fits the domain gains the transform's value.
A `speed` delays each signal by its distance on the line or the plane, before it is wrapped.
"""

import abc
import math
import warnings
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._arguments import UserArray
from .._errors import AccuracyWarning
from .._tracing import concrete, is_traced
from ..parameters.parts import Scalar, as_parameter, check_field, put
from ..parameters.trees import note_field, rebuild
from .domains import AbstractDomain
from .exponentials import fit_exponentials, unit_gaussian
from .kernels import AbstractKernel, Amplitudes, Exponent, Signal, noted_error, require_periodic
from .modes import Modes, convolve, grid_modes, wavevectors
from .quadrature import fourier_transform, kernel_values
from .spread import Spread, WaveSpread

# A sampled kernel whose gains are less accurate than this, against the largest, gets a warning.
_SAMPLING_TOL = 1e-7
# One with a speed is refused if they are less accurate than this.
_USELESS = 1e-3
# The directions in which such a kernel on a torus is checked to be the same. A prime number of them
# is in step with no symmetry that it is likely to have.
_DIRECTIONS = 61

T = TypeVar("T")
# The amplitudes on each side of zero, and the decays, as in `Exponentials`.
Terms = tuple[Complex[Array, "2 terms"], Complex[Array, " terms"]]
Wavevectors = Int[Array | np.ndarray, "waves dim"]
# The even and the odd part of each wave's gain, as `convolve` takes them.
Gains = tuple[Float[Array, " waves"], Float[Array, " waves"] | None]


class AbstractBroadKernel(AbstractKernel):
    speed: eqx.AbstractVar[Scalar | None]

    @abc.abstractmethod
    def _terms(self, dim: int) -> Terms:
        """The kernel as a sum of exponentials."""

    @abc.abstractmethod
    def transform(self, domain: AbstractDomain, k: Wavevectors) -> Gains:
        """The gain of each wave exp(ik·x), for a signal that is constant in time."""

    def gain_beyond(self, domain: AbstractDomain, mode: Int[Array | np.ndarray, ""]) -> Scalar:
        """The largest gain of any wave that has a component beyond `mode`.

        This holds for gains that fall as the waves get shorter. Other kernels override it.
        """
        longest = (mode + 1) * jnp.eye(domain.dim, dtype=int)
        return abs(self.transform(domain, longest)[0]).max()

    def apply(self, domain: AbstractDomain, modes: Modes, signal: Signal) -> Signal:
        return convolve(signal, *self.transform(domain, wavevectors(modes, domain.dim)))

    @property
    def conducts(self) -> bool:
        return self.speed is not None

    def conduct(
        self, domain: AbstractDomain, modes: Modes, signal: Amplitudes, s: Exponent, step: Exponent
    ) -> Amplitudes:
        assert self.speed is not None
        exponents = s + step * np.arange(signal.shape[-1])
        k = wavevectors(modes, domain.dim)
        return convolve(signal, *self._gains(domain, k, exponents / self.speed))

    def _gains(
        self, domain: AbstractDomain, k: Wavevectors, extra: Complex[Array, " exponents"]
    ) -> tuple[Complex[Array, "waves exponents"], Complex[Array, "waves exponents"] | None]:
        """The transform of the kernel times exp(−extra · |x|), as `convolve` takes it.

        That of exp(−p|x|) is 1/(p ± ik) on each side of a line, and 2πp/(p² + k²)^(3/2) in a plane.
        """
        (right, left), decays = self._terms(domain.dim)
        p = extra[:, None] + decays
        squares = self._squares(domain, k)[:, None, None]
        if domain.dim == 2:
            # The root that is continuous for Re p > 0.
            root = p * jnp.sqrt(1 + squares / p**2)
            return jnp.sum(2 * np.pi * right * p / root**3, axis=-1), None
        numbers = 2 * np.pi / require_periodic(self, domain).sides * k
        inverse = 1 / (p**2 + squares)
        even = jnp.sum((right + left) * p * inverse, -1)
        return even, numbers * jnp.sum((left - right) * inverse, -1)

    def spread(self, domain: AbstractDomain, modes: Modes) -> Spread:
        assert self.speed is not None
        amplitudes, decays = map(np.asarray, self._terms(domain.dim))
        numbers = np.sqrt(self._squares(domain, wavevectors(modes, domain.dim)))
        return WaveSpread(amplitudes, decays, float(self.speed), numbers, domain.dim)

    def modes(self, domain: AbstractDomain, points: int) -> Modes:
        return grid_modes(domain.dim, points)

    def check_domain(self, domain: AbstractDomain) -> None:
        require_periodic(self, domain)

    def _squares(self, domain: AbstractDomain, k: Wavevectors) -> Float[Array, " waves"]:
        """|k|² for each wavevector."""
        spacings = 2 * np.pi / require_periodic(self, domain).sides
        return jnp.dot(k**2.0, spacings**2)


class ExponentialKernel(AbstractBroadKernel):
    """exp(−|x|/width), scaled to integral 1 over the line or the plane, and wrapped.

    Args:
        width: The distance over which it falls by a factor of e.
        speed: If given, a signal takes the time |x|/speed to travel.
    """

    width: Scalar = eqx.field(converter=as_parameter)
    speed: Scalar | None = eqx.field(default=None, converter=as_parameter)

    positive = ("width", "speed")

    def _terms(self, dim: int) -> Terms:
        mass = 2 * self.width * (np.pi * self.width) ** (dim - 1)
        return jnp.ones((2, 1), complex) / mass, jnp.ones(1, complex) / self.width

    def transform(self, domain: AbstractDomain, k: Wavevectors) -> Gains:
        gain = 1 / (1 + self.width**2 * self._squares(domain, k))
        return gain if domain.dim == 1 else gain * jnp.sqrt(gain), None


class GaussianKernel(AbstractBroadKernel):
    """exp(−x²/2 width²), scaled to integral 1 over the line or the plane, and wrapped.

    Args:
        width: The standard deviation along each direction.
        speed: If given, a signal takes the time |x|/speed to travel.
    """

    width: Scalar = eqx.field(converter=as_parameter)
    speed: Scalar | None = eqx.field(default=None, converter=as_parameter)

    positive = ("width", "speed")

    def _terms(self, dim: int) -> Terms:
        amplitudes, decays, _ = unit_gaussian()
        mass = (np.sqrt(2 * np.pi) * self.width) ** dim
        return jnp.divide(amplitudes, mass), jnp.divide(decays, self.width)

    def transform(self, domain: AbstractDomain, k: Wavevectors) -> Gains:
        return jnp.exp(-(self.width**2) / 2 * self._squares(domain, k)), None


class FunctionKernel(AbstractBroadKernel):
    """f(x) on the whole line or plane, as it is, wrapped round the domain.

    The model that holds it replaces the function by its gains on that model's domain. So it can be
    saved, but the domain cannot change, and the numbers inside `f` are not parameters. To vary the
    shape, add several kernels.

    Args:
        f: A NumPy function of positions, which have shape (points,) on a ring and (2, points) on a
            torus. It may have a kink or a logarithmic pole at zero.
        speed: If given, a signal takes the time |x|/speed to travel. Then `f` must be smooth away
            from zero and decay exponentially, and on a torus it must depend on |x| alone. The
            model keeps it as a sum of exponentials, which suits any domain of that dimension.

    Warns:
        AccuracyWarning: If a jump or a slow tail leaves the gains less accurate than 1e-7.
    """

    f: Callable[[np.ndarray], UserArray] | None
    speed: Scalar | None = eqx.field(default=None, converter=as_parameter)
    # The real and imaginary parts. Negative wavenumbers of the second direction count from the end.
    gains: Float[Array, "2 *waves"] | None = eqx.field(default=None, kw_only=True)
    # With a speed, in their place: the same parts of the two sides' amplitudes and of the decays.
    terms: Float[Array, "2 3 terms"] | None = eqx.field(default=None, kw_only=True)
    sampled_on: tuple[float, ...] | None = eqx.field(default=None, static=True, kw_only=True)
    _gain_error: Scalar | None = note_field()

    positive = ("speed",)

    def _settle(self) -> None:
        if self.sampled_on is None and not callable(self.f):
            raise TypeError(f"FunctionKernel needs a function of x; got {self.f!r:.80}.")
        put(self, "speed", as_parameter(self.speed))
        check_field(self, self.__dataclass_fields__["speed"])
        if self.speed is not None and self.gains is not None:
            raise ValueError(
                "This FunctionKernel was sampled without a speed, and has not kept what one needs. "
                "Build the model with FunctionKernel(f, speed)."
            )

    def _terms(self, dim: int) -> Terms:
        assert self.terms is not None
        terms = jax.lax.complex(*self.terms)
        return terms[:2], terms[2]

    def transform(self, domain: AbstractDomain, k: Wavevectors) -> Gains:
        if self.gains is None:
            even, odd = self._gains(domain, k, jnp.zeros(1, complex))
            return even.real[:, 0], None if odd is None else odd.real[:, 0]
        tabulated = abs(k).max(axis=1) < self.gains.shape[1]
        # A wave beyond the table reads its first entry, and then gets no gain.
        places = k.T * tabulated
        even, odd = tabulated * self.gains[:, *places]
        return even, odd

    def gain_beyond(self, domain: AbstractDomain, mode: Int[Array | np.ndarray, ""]) -> Scalar:
        """Waves beyond the table are taken to have no more gain than its last quarter."""
        assert self.gains is not None, "With a speed, the bound is its spread's."
        last = self.gains.shape[1] - 1
        order = np.arange(last + 1)
        if domain.dim == 2:
            order = np.maximum.outer(order, np.append(order, order[:0:-1]))
        beyond = order > jnp.minimum(mode, 3 * last // 4)
        return jnp.max(beyond * jnp.hypot(*self.gains))

    def check_domain(self, domain: AbstractDomain) -> None:
        sides = require_periodic(self, domain).sides
        if self.sampled_on is None:
            raise ValueError(
                "A FunctionKernel is sampled when the model is built, so it must be a field of the "
                "model, and not made inside `coupling`."
            )
        known = concrete(sides)
        varied = is_traced(sides) and not is_traced(self.gains)
        moved = known is not None and not all(map(math.isclose, known, self.sampled_on))
        if (self.gains is not None and (varied or moved)) or len(sides) != len(self.sampled_on):
            raise ValueError(
                f"The FunctionKernel was sampled on a domain of size {self.sampled_on}, which "
                "cannot vary. For another domain, build the model with a new FunctionKernel."
            )


def _as_exponentials(
    f: Callable[[np.ndarray], UserArray], dim: int
) -> tuple[Complex[np.ndarray, "3 terms"], float]:
    def along(angle: float, r: np.ndarray) -> np.ndarray:
        return kernel_values(f, np.outer([np.cos(angle), np.sin(angle)][:dim], r))

    def sides(r: np.ndarray) -> np.ndarray:
        right = along(0.0, r)
        angles = [np.pi] if dim == 1 else np.pi + 2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
        others = np.array([along(angle, r) for angle in angles])
        if abs(others - right).max() <= 1e-12 * abs(right).max():
            return np.array([right, right])
        if dim == 2:
            raise ValueError("On a torus, a FunctionKernel with a speed must depend on |x| alone.")
        return np.array([right, others[0]])

    amplitudes, decays, error = fit_exponentials(sides, dim)
    if not error < _USELESS:
        raise ValueError(
            f"A FunctionKernel with a speed is kept as a sum of exponentials, and this one would "
            f"be {error:.0e} off. It has a jump, or a kink away from zero: smooth it."
        )
    even = not np.diff(sides(np.geomspace(0.1, 30, 64) / np.real(decays).min()), axis=0).any()
    return np.vstack([amplitudes[[0, int(not even)]], decays]), error


def sample_kernels(holder: T, domain: AbstractDomain) -> T:
    """`holder` with the gains on `domain` in place of each kernel's function."""

    def pending(node: object) -> bool:
        return isinstance(node, FunctionKernel) and node.f is not None

    def sampled(node: object) -> object:
        if not isinstance(node, FunctionKernel) or node.f is None:
            return node
        if (sides := concrete(require_periodic(node, domain).sides)) is None:
            raise ValueError("A FunctionKernel needs a domain whose size is known, and not traced.")
        if node.speed is None:
            name, (table, error) = "gains", fourier_transform(node.f, sides)
        else:
            name, (table, error) = "terms", _as_exponentials(node.f, len(sides))
        if error > _SAMPLING_TOL:
            warnings.warn(
                f"The FunctionKernel's gains have a relative error of about {error:.0e}, which "
                "limits every result. It has a jump, a kink away from zero or a slow tail: smooth "
                "it, or make it decay faster.",
                AccuracyWarning,
                stacklevel=2,
            )
        parts = jax.device_put(np.stack([np.real(table), np.imag(table)]))
        notes = {"sampled_on": tuple(sides.tolist()), "_gain_error": noted_error(error)}
        return rebuild(node, {"f": None, name: parts, **notes})

    if not any(map(pending, jax.tree.leaves(holder, is_leaf=pending))):
        return holder
    return jax.tree.map(sampled, holder, is_leaf=pending)
