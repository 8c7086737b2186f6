"""A kernel that is a finite Fourier series."""

import math
import warnings
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import UserArray, as_vector, positive_number, read_array, whole_number
from .._errors import AccuracyWarning, warn
from .._tracing import concrete
from ..parameters.parts import Scalar, as_parameter, is_real, put
from ..parameters.sampling import mean_error
from ..parameters.trees import note_field
from .domains import AbstractDomain, AbstractPeriodicDomain, Ring
from .kernels import AbstractKernel, Signal, noted_error, require_periodic
from .modes import Modes, box, convolve, is_leading

# The samples a side that `from_function` takes, by dimension. They are many, because the
# coefficients of a kink alias as 1/samples².
_SAMPLES = {1: 2**18, 2: 2**10}
# The largest component of a wavevector that it can keep, by dimension.
_LARGEST_KEPT = {1: 4096, 2: 64}
# A sine coefficient below this share of the largest coefficient is rounding, and is set to zero.
_ROUNDING = 1e-14


class FourierKernel(AbstractKernel):
    """K(x) = Σ_k cos[k] cos kx + sin[k] sin kx from k = 0, with no factor 1/2π.

    On a ring of length L, read 2πkx/L for kx. Sine terms make patterns drift.

    Args:
        cos: The cosine coefficients.
        sin: The sine coefficients, zero by default. They start at k = 0 too, so `sin[0]` has no
            effect, and gives a warning unless it is zero.
        wavevectors: The whole-number wavevector of each coefficient, as pairs on a torus. On a
            ring the default is 0, 1, 2, ...

    Attributes:
        truncation: For a kernel from `from_function`, the relative size of what was cut off.
    """

    cos: Float[Array, " terms"] = eqx.field(converter=as_parameter)
    sin: Float[Array, " terms"] = eqx.field(default=None, converter=as_parameter)
    wavevectors: Modes | None = eqx.field(
        default=None, static=True, kw_only=True, converter=lambda k: _read_wavevectors(k)
    )
    truncation: Scalar | None = eqx.field(default=None, kw_only=True)
    # The sides that `from_function` sampled on, to catch use on another domain.
    sampled_on: tuple[float, ...] | None = eqx.field(default=None, static=True, kw_only=True)
    _gain_error: Scalar | None = note_field()

    def _settle(self) -> None:
        super()._settle()
        self._settle_coefficients()
        self._settle_wavevectors()
        self._check_constant_sine()

    def _settle_coefficients(self) -> None:
        """Check the cosines and the sines, and pad them with zeros to one length."""
        series = [self.cos, jnp.zeros(1) if self.sin is None else self.sin]
        series = [as_vector(part) if is_real(part) else part for part in series]
        if not all(is_real(part) and part.ndim == 1 and part.size for part in series):
            raise ValueError("FourierKernel.cos and .sin must be non-empty lists of real numbers.")
        terms = max(map(len, series))
        for name, part in zip(("cos", "sin"), series, strict=True):
            put(self, name, part if len(part) == terms else jnp.pad(part, (0, terms - len(part))))

    def _settle_wavevectors(self) -> None:
        """Check any wavevectors, and store them as tuples, which a static field needs."""
        if self.wavevectors is None:
            return
        terms = len(self.cos)
        table = np.asarray(_read_wavevectors(self.wavevectors))
        if table.dtype.kind not in "iu" or table.ndim not in (1, 2) or len(table) != terms:
            raise ValueError(
                f"FourierKernel.wavevectors must be whole numbers, one wavevector for each "
                f"of the {terms} coefficients; got {self.wavevectors!r}."
            )
        put(self, "wavevectors", tuple(map(tuple, table.reshape(terms, -1).tolist())))

    def _check_constant_sine(self) -> None:
        """Warn of a sine coefficient at k = 0, which was probably meant for k = 1."""
        sines = concrete(self.sin)
        if sines is None:
            return
        for place, wavevector in enumerate(self._vectors):
            if sines[place] and not any(wavevector):
                warn(
                    f"FourierKernel.sin[{place}] = {sines[place]:g} has no effect, because it "
                    "multiplies sin 0x = 0. The sines start at k = 0 as the cosines do, so "
                    "b sin x is sin=[0, b]."
                )

    @classmethod
    def from_function(
        cls,
        function: Callable[[np.ndarray], UserArray],
        *,
        tol: float = 1e-8,
        max_modes: int = 32,
        domain: AbstractPeriodicDomain | None = None,
    ) -> "FourierKernel":
        """The shortest Fourier series that stands for a kernel to a given tolerance.

        The result's `truncation` is the largest gain of a mode that was cut off, divided by the
        largest gain of all: the relative error of the convolution as an operator.

        Args:
            function: K(x). It is called with x between minus and plus half the length.
            tol: The `truncation` to reach.
            max_modes: Keep at most this many wavevectors besides zero. If that misses `tol`, an
                `AccuracyWarning` gives the truncation reached.
            domain: The model's domain, if it is not the ring of length 2π.
        """
        tol = positive_number("tol", tol)
        max_modes = whole_number("max_modes", max_modes, 0, 1024)
        domain = Ring() if domain is None else domain
        samples = _sample_period(function, domain)
        spectrum = np.fft.fftn(samples) / samples.size
        largest = np.abs(spectrum).max() or 1.0

        # Keep the mean, and the longest of the waves that exceed the tolerance.
        vectors = [(0,) * domain.dim, *box(domain.dim, _LARGEST_KEPT[domain.dim])]
        gains = spectrum[tuple(np.transpose(vectors))]
        needed = np.flatnonzero(np.abs(gains[1:]) / largest > tol) + 1
        if domain.dim == 1:
            # On a ring the coefficients run through k = 0, 1, 2, ... with no gap.
            needed = np.arange(1, needed.max(initial=0) + 1)
        kept = np.concatenate([[0], needed[:max_modes]])

        dropped = np.abs(spectrum) / largest
        for sign in (1, -1):
            dropped[tuple(sign * np.array(vectors)[kept].T)] = 0
        truncation = dropped.max()
        if truncation > tol:
            warnings.warn(
                f"The kernel was cut off at {max_modes} modes, leaving out a relative gain of "
                f"{truncation:.1e} (tol = {tol:g}). Raise max_modes, or tol to accept it. A "
                "FunctionKernel keeps every mode.",
                AccuracyWarning,
                stacklevel=2,
            )
        # Each wave but the mean stands for both of ±k.
        series = gains[kept] * np.where(kept, 2, 1)
        has_sine = np.abs(series.imag) > _ROUNDING * np.abs(series).max()
        return cls(
            cos=series.real,
            sin=np.where(has_sine, -series.imag, 0.0),
            wavevectors=None if domain.dim == 1 else [vectors[i] for i in kept],
            truncation=as_parameter(truncation),
            sampled_on=tuple(np.asarray(domain.sides).tolist()),
            _gain_error=noted_error(float(mean_error(samples) / largest)),
        )

    @property
    def _vectors(self) -> Modes:
        """The wavevector of each coefficient."""
        return self.wavevectors or tuple((k,) for k in range(len(self.cos)))

    def modes(self, domain: AbstractDomain, points: int) -> Modes:
        return tuple(_leading(k) for k in self._vectors if any(k))

    def apply(self, domain: AbstractDomain, modes: Modes, signal: Signal) -> Signal:
        row_of = {k: row for row, k in enumerate([(0,) * domain.dim, *modes])}
        rows = np.array([row_of[_leading(k)] for k in self._vectors])
        # A term that is given at −k has the same cosine as at k, and the opposite sine.
        signs = np.array([_sign(k) for k in self._vectors])
        # Convolving with a cos kx + b sin kx multiplies exp(ikx) by (a − ib) · area/2. A constant
        # multiplies the mean by a · area.
        half_area = jnp.prod(require_periodic(self, domain).sides) / 2
        zeros = jnp.zeros(len(row_of))
        even = zeros.at[rows].add(half_area * np.where(signs == 0, 2, 1) * self.cos)
        odd = zeros.at[rows].add(-half_area * signs * self.sin)
        return convolve(signal, even, odd)

    def check_domain(self, domain: AbstractDomain) -> None:
        """Raise unless `domain` has the wavevectors' dimension, and any size that was sampled."""
        domain = require_periodic(self, domain)
        if len(self._vectors[0]) != domain.dim:
            raise ValueError(
                f"On a {type(domain).__name__}, FourierKernel needs `wavevectors` with "
                f"{domain.dim} component(s) each."
            )
        if self.sampled_on is None:
            return
        sides = concrete(domain.sides)
        if sides is None:
            return
        if not all(map(math.isclose, sides, self.sampled_on)):
            raise ValueError(
                f"The kernel was sampled on a domain of size {self.sampled_on}, but the model's is "
                f"{tuple(sides.tolist())}. Pass `domain=` to FourierKernel.from_function."
            )


def _sample_period(
    function: Callable[[np.ndarray], UserArray], domain: AbstractPeriodicDomain
) -> Float[np.ndarray, "*samples"]:
    """Sample a kernel between minus and plus half of each side, in the order that an FFT takes."""
    side = _SAMPLES[domain.dim]
    x = domain.positions((domain.units(side) + 1 / 2) % 1 - 1 / 2)
    samples = as_vector(read_array("The kernel", function(np.asarray(x))))
    samples = np.broadcast_to(samples, (side**domain.dim,))
    if samples.dtype.kind == "c" or not np.isfinite(samples).all():
        raise ValueError("The kernel must be real and finite at every x, including x = 0.")
    return samples.reshape((side,) * domain.dim).astype(float)


def _leading(wavevector: tuple[int, ...]) -> tuple[int, ...]:
    """The one of ±k that a basis lists."""
    return wavevector if is_leading(wavevector) else tuple(-i for i in wavevector)


def _sign(wavevector: tuple[int, ...]) -> int:
    """1 if a basis lists this wavevector, −1 if it lists its opposite, and 0 for k = 0."""
    if not any(wavevector):
        return 0
    return 1 if is_leading(wavevector) else -1


def _read_wavevectors(given: UserArray | None) -> Modes | None:
    """A user's wavevectors as lists. Whole numbers among them become integers."""
    if given is None:
        return None
    table = np.asarray(read_array("FourierKernel.wavevectors", given))
    # A pandas frame of nullable integers arrives as floats.
    whole = table.dtype.kind == "f" and bool(np.all(table == np.round(table)))
    return (table.astype(int) if whole else table).tolist()
