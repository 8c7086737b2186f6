"""Kernels on the line or the plane, wrapped round the domain. They pass every wavevector.

Wrapping samples the Fourier transform: a wave that fits the domain is multiplied by the transform's
value at its wavevector. A `speed` delays each signal by its distance on the line or the plane,
before the kernel is wrapped.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..parameters.parts import Scalar, as_parameter
from .domains import MAX_POINTS, AbstractDomain
from .exponentials import unit_gaussian
from .kernels import AbstractKernel, Amplitudes, Exponent, Signal, require_periodic
from .modes import Modes, box, convolve, grid_modes, wavevectors
from .spread import Spread, Taps, WaveSpread
from .traced_taps import kernel_end, traced_taps

# A kernel's `_terms` must give the gains of its `transform` to this share of the largest. A fit
# with exponentials is far closer, and a wrong factor or sign is far worse.
_TERMS_TOL = 1e-6
# They are compared on the waves with no component beyond this.
_COMPARED_WAVES = 8
# Past the finest grid, the default `gain_beyond` tries these multiples of the first wavenumber
# there: ten octaves, in steps of about 1%.
_FAR_WAVES = np.geomspace(1, 2**10, 640)
# On a torus it tries each of those in this many directions for each axis.
_SLOPES = 65

# The amplitudes on each side of zero, and the decays, as in `Exponentials`.
Terms = tuple[Complex[Array, "2 terms"], Complex[Array, " terms"]]
Wavevectors = Int[Array | np.ndarray, "waves dim"]
# The even and the odd part of each wave's gain, as `convolve` takes them.
Gains = tuple[Float[Array, " waves"], Float[Array, " waves"] | None]


class AbstractWrappedKernel(AbstractKernel):
    """The base class of kernels that pass every wave, with gains that tend to zero.

    A subclass declares its parameters as fields and writes `transform`. Nothing else is needed:

        class TopHat(AbstractWrappedKernel):
            radius: Scalar

            positive = ("radius",)

            def transform(self, domain, k):
                wavenumbers = self._wavenumbers(domain, k)
                return jnp.sinc(wavenumbers * self.radius / np.pi).prod(axis=1), None

    `_wavenumbers` has one row for each wave, and one column for each of the `domain.dim`
    directions. If your formula holds only on a ring, you must refuse a torus:

        def check_domain(self, domain):
            super().check_domain(domain)
            if domain.dim != 1:
                raise ValueError("This kernel needs a Ring.")

    For an optional conduction speed, add the field `speed: Scalar | None = None`, list it in
    `positive`, and write `_terms`.

    If you know a bound on the gains of short waves, you can override `gain_beyond`, whose default
    is a search. `AbstractMonotoneKernel` has the bound for gains that fall with |k|.
    """

    # Whether `spread` checks `_terms` against `transform`, which takes time. A class can turn this
    # off once a test compares the two.
    _compare_terms: ClassVar[bool] = True

    @abc.abstractmethod
    def transform(self, domain: AbstractDomain, k: Wavevectors) -> Gains:
        """The gain of each wave exp(ik·x), for a signal that is constant in time.

        Args:
            domain: A ring or a torus.
            k: How many times each wave fits along each side. It includes zero and negative
                numbers, and it can be traced, so use `jax.numpy`.

        Returns:
            The real and the imaginary part of ∫ K(x) exp(−ik·x) dx. The imaginary part is `None`
            if K(−x) = K(x).
        """

    def _terms(self, dim: int) -> Terms:
        """The kernel as Σ amplitudes · exp(−decays · |x|), which a conduction speed needs.

        `fit_exponentials` finds such a sum for any smooth kernel, as `GaussianKernel` shows.

        Returns:
            The amplitudes, of shape (2, terms), and then the decays, of shape (terms,). The first
            row of amplitudes holds for x > 0, and the second for x < 0. In the plane the rows are
            equal. Complex terms come in conjugate pairs. For example, exp(−|x|) cos(q x) has

                jnp.full((2, 2), 1 / 2), jnp.array([1 + 1j * q, 1 - 1j * q])
        """
        raise TypeError(
            f"{type(self).__name__} has a speed, so it needs `_terms`: the kernel as a sum of "
            "exponentials of the distance. See GaussianKernel for an example."
        )

    @property
    def _speed(self) -> Scalar | None:
        """The field `speed`, which a subclass need not have."""
        return getattr(self, "speed", None)

    def gain_beyond(self, domain: AbstractDomain, mode: Int[Array | np.ndarray, ""]) -> Scalar:
        """The largest modulus of the gain of any wave that has a component beyond `mode`.

        Stability uses this to rule out the waves that it has not computed. The default assumes
        nothing of the kernel's shape: it tries every wave that the finest grid allowed can hold.
        Waves that are shorter still, which no solver can represent, are sampled in steps of about
        1% in wavenumber and 2° in direction.
        """
        held = _waves_of_finest_grid(domain.dim)
        is_beyond = abs(held).max(axis=1) > mode
        near = jnp.where(is_beyond, modulus(*self.transform(domain, held)), 0.0)
        first_far = jnp.maximum(mode, _last_wave(domain.dim)) + 1
        far = modulus(*self.transform(domain, _far_waves(first_far, domain.dim)))
        return jnp.maximum(near.max(), far.max())

    def apply(self, domain: AbstractDomain, modes: Modes, signal: Signal) -> Signal:
        even, odd = self.transform(domain, wavevectors(modes, domain.dim))
        return convolve(signal, even, odd)

    @property
    def conducts(self) -> bool:
        return self._speed is not None

    def conduct(
        self, domain: AbstractDomain, modes: Modes, signal: Amplitudes, s: Exponent, step: Exponent
    ) -> Amplitudes:
        assert self._speed is not None
        exponents = s + step * np.arange(signal.shape[-1])
        k = wavevectors(modes, domain.dim)
        even, odd = self._damped_gains(domain, k, exponents / self._speed)
        return convolve(signal, even, odd)

    def _damped_gains(
        self, domain: AbstractDomain, k: Wavevectors, extra: Complex[Array, "*waves exponents"]
    ) -> tuple[Complex[Array, "waves exponents"], Complex[Array, "waves exponents"] | None]:
        """The even and the odd part of the transform of the kernel times exp(−extra · |x|).

        Each term of the kernel becomes exp(−p|x|), with p = decay + extra. Its transform is
        1/(p ± ik) on each side of a line, and 2πp/(p² + k²)^(3/2) in a plane.
        """
        (right, left), decays = self._terms(domain.dim)
        p = extra[..., None] + decays
        squares = self._squares(domain, k)[:, None, None]
        if domain.dim == 2:
            # This branch of the root is continuous for Re p > 0.
            root = p * jnp.sqrt(1 + squares / p**2)
            return jnp.sum(2 * np.pi * right * p / root**3, axis=-1), None
        inverse = 1 / (p**2 + squares)
        even = jnp.sum((right + left) * p * inverse, -1)
        odd = self._wavenumbers(domain, k) * jnp.sum((left - right) * inverse, -1)
        return even, odd

    def spread(self, domain: AbstractDomain, modes: Modes) -> Spread:
        assert self._speed is not None
        if self._compare_terms:
            self._check_conduction(domain)
        amplitudes, decays = self._terms(domain.dim)
        return WaveSpread(
            amplitudes=np.asarray(amplitudes),
            decays=np.asarray(decays),
            speed=float(self._speed),
            numbers=np.sqrt(self._squares(domain, wavevectors(modes, domain.dim))),
            dim=domain.dim,
        )

    def reach(self, domain: AbstractDomain) -> Scalar:
        assert self._speed is not None
        return kernel_end(*self._terms(domain.dim), domain.dim) / self._speed

    def taps(self, domain: AbstractDomain, modes: Modes, panels: int) -> Taps:
        assert self._speed is not None
        k = wavevectors(modes, domain.dim)
        squares = self._squares(domain, k[1:])
        # The root has no derivative at the mean's wavenumber, which is zero.
        numbers = jnp.concatenate([jnp.zeros(1), jnp.sqrt(squares)])
        terms = self._terms(domain.dim)
        return traced_taps(*terms, self._speed, numbers, domain.dim, panels, int(abs(k).max()))

    def _check_conduction(self, domain: AbstractDomain) -> None:
        """Raise unless the speed is positive, and `_terms` and `transform` are the same kernel.

        Constant signals go through `transform` and all others through `_terms`. If the two
        differed, steady states and simulations would belong to different models.
        """
        name = type(self).__name__
        if self._speed is None or not self._speed > 0:
            raise ValueError(f"{name}.speed must be positive; got {self._speed}.")
        amplitudes, decays = self._terms(domain.dim)
        if np.ndim(decays) != 1 or np.shape(amplitudes) != (2, len(decays)):
            raise ValueError(
                f"{name}._terms must return amplitudes of shape (2, terms), and then decays of "
                f"shape (terms,); got {np.shape(amplitudes)} and {np.shape(decays)}."
            )
        if not np.all(np.real(decays) > 0):
            raise ValueError(f"The decays in {name}._terms must have positive real parts.")

        def as_complex(even: Array, odd: Array | None) -> np.ndarray:
            return np.ravel(even if odd is None else even + 1j * odd)

        k = wavevectors(box(domain.dim, _COMPARED_WAVES), domain.dim)
        stated = as_complex(*self.transform(domain, k))
        summed = as_complex(*self._damped_gains(domain, k, jnp.zeros(1, complex)))
        difference = abs(stated - summed).max()
        if not difference <= _TERMS_TOL * abs(stated).max():
            raise ValueError(
                f"{name}._terms and {name}.transform describe different kernels: their gains "
                f"differ by {difference:.1e}."
            )

    def _check_definition(self, domain: AbstractDomain) -> None:
        """Raise unless `transform` returns two real arrays with one entry for each wave."""
        k = wavevectors(box(domain.dim, 1), domain.dim)
        gains = self.transform(domain, k)

        def is_valid(part: Array | None) -> bool:
            return part is not None and np.shape(part) == (len(k),) and not jnp.iscomplexobj(part)

        is_pair = isinstance(gains, tuple) and len(gains) == 2
        if not (is_pair and is_valid(gains[0]) and (gains[1] is None or is_valid(gains[1]))):
            raise TypeError(
                f"{type(self).__name__}.transform must return the real part and the imaginary part "
                "(or None), as real arrays with one entry for each row of k."
            )

    def modes(self, domain: AbstractDomain, points: int) -> Modes:
        return grid_modes(domain.dim, points)

    def check_domain(self, domain: AbstractDomain) -> None:
        require_periodic(self, domain)

    def _wavenumbers(self, domain: AbstractDomain, k: Wavevectors) -> Float[Array, "waves dim"]:
        """The wavevectors in radians per unit of length."""
        return 2 * np.pi / require_periodic(self, domain).sides * k

    def _squares(self, domain: AbstractDomain, k: Wavevectors) -> Float[Array, " waves"]:
        """The squared length of each of the `_wavenumbers`."""
        spacings = 2 * np.pi / require_periodic(self, domain).sides
        return jnp.dot(k**2.0, spacings**2)


def modulus(even: Float[Array, " waves"], odd: Float[Array, " waves"] | None) -> Array:
    return abs(even) if odd is None else jnp.hypot(even, odd)


def _last_wave(dim: int) -> int:
    """The largest component of a wavevector on the finest grid that is allowed."""
    return round(MAX_POINTS ** (1 / dim)) // 2


def _waves_of_finest_grid(dim: int) -> Int[Array, "waves dim"]:
    """The wavevectors up to `_last_wave` whose first component is not negative.

    Those are enough, since a real kernel's gain has the same modulus at k and −k.
    """
    last = _last_wave(dim)
    axes = [jnp.arange(last + 1)] + [jnp.arange(-last, last + 1)] * (dim - 1)
    return jnp.stack(jnp.meshgrid(*axes), axis=-1).reshape(-1, dim)


def _far_waves(first: Int[Array, ""], dim: int) -> Int[Array, "waves dim"]:
    """A sample of the wavevectors whose largest component is `first` or more."""
    orders = jnp.round(first * _FAR_WAVES).astype(int)
    if dim == 1:
        return orders[:, None]
    # The waves whose largest component is n lie on a square. These are on two of its sides.
    across = jnp.round(orders[:, None] * np.linspace(-1, 1, _SLOPES)).astype(int).ravel()
    along = jnp.repeat(orders, _SLOPES)
    one_side = jnp.stack([along, across], axis=1)
    return jnp.concatenate([one_side, one_side[:, ::-1]])


class AbstractMonotoneKernel(AbstractWrappedKernel):
    """A kernel whose gain, in modulus, depends on |k| alone and never rises with it.

    A subclass writes `transform`. Stability trusts that promise, so a kernel with a peak, ripples
    or a preferred direction must be a direct subclass of `AbstractWrappedKernel`.
    """

    def gain_beyond(self, domain: AbstractDomain, mode: Int[Array | np.ndarray, ""]) -> Scalar:
        """The largest gain of any wave that has a component beyond `mode`.

        The longest of those waves have the largest gain, and they run along the axes.
        """
        longest = (mode + 1) * jnp.eye(domain.dim, dtype=int)
        return modulus(*self.transform(domain, longest)).max()


class ExponentialKernel(AbstractMonotoneKernel):
    """exp(−|x|/width), scaled to integral 1 over the line or the plane, and wrapped.

    Args:
        width: The distance over which it falls by a factor of e.
        speed: If given, a signal takes the time |x|/speed to travel.
    """

    width: Scalar = eqx.field(converter=as_parameter)
    speed: Scalar | None = eqx.field(default=None, converter=as_parameter)

    positive = ("width", "speed")
    _compare_terms = False

    def _terms(self, dim: int) -> Terms:
        # The integral of exp(−|x|/width) is 2 width on the line, and 2π width² in the plane.
        mass = 2 * self.width * (np.pi * self.width) ** (dim - 1)
        amplitudes = jnp.ones((2, 1), complex) / mass
        decays = jnp.ones(1, complex) / self.width
        return amplitudes, decays

    def transform(self, domain: AbstractDomain, k: Wavevectors) -> Gains:
        gain = 1 / (1 + self.width**2 * self._squares(domain, k))
        if domain.dim == 2:
            gain = gain * jnp.sqrt(gain)
        return gain, None


class GaussianKernel(AbstractMonotoneKernel):
    """exp(−x²/2 width²), scaled to integral 1 over the line or the plane, and wrapped.

    Args:
        width: The standard deviation along each direction.
        speed: If given, a signal takes the time |x|/speed to travel.
    """

    width: Scalar = eqx.field(converter=as_parameter)
    speed: Scalar | None = eqx.field(default=None, converter=as_parameter)

    positive = ("width", "speed")
    _compare_terms = False

    def _terms(self, dim: int) -> Terms:
        unit = unit_gaussian()
        mass = (np.sqrt(2 * np.pi) * self.width) ** dim
        return jnp.divide(unit.amplitudes, mass), jnp.divide(unit.decays, self.width)

    def transform(self, domain: AbstractDomain, k: Wavevectors) -> Gains:
        return jnp.exp(-(self.width**2) / 2 * self._squares(domain, k)), None
