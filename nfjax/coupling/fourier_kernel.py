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
        series = [self.cos, jnp.zeros(1) if self.sin is None else self.sin]
        series = [as_vector(part) if is_real(part) else part for part in series]
        if not all(is_real(part) and part.ndim == 1 and part.size for part in series):
            raise ValueError("FourierKernel.cos and .sin must be non-empty lists of real numbers.")
        terms = max(map(len, series))
        for name, part in zip(("cos", "sin"), series, strict=True):
            put(self, name, part if len(part) == terms else jnp.pad(part, (0, terms - len(part))))
        if self.wavevectors is not None:
            table = np.asarray(_read_wavevectors(self.wavevectors))
            if table.dtype.kind not in "iu" or table.ndim not in (1, 2) or len(table) != terms:
                raise ValueError(
                    f"FourierKernel.wavevectors must be whole numbers, one wavevector for each "
                    f"of the {terms} coefficients; got {self.wavevectors!r}."
                )
            put(self, "wavevectors", tuple(map(tuple, table.reshape(terms, -1).tolist())))
        self._check_constant_sine()

    def _check_constant_sine(self) -> None:
        if (sines := concrete(self.sin)) is None:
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
        tol, max_modes = positive_number("tol", tol), whole_number("max_modes", max_modes, 0, 1024)
        domain = Ring() if domain is None else domain
        # Many samples, because a kink's coefficients alias as 1/samples².
        side = 2**18 if domain.dim == 1 else 2**10
        x = domain.positions((domain.units(side) + 0.5) % 1 - 0.5)
        samples = as_vector(read_array("The kernel", function(np.asarray(x))))
        samples = np.broadcast_to(samples, (side**domain.dim,))
        if samples.dtype.kind == "c" or not np.isfinite(samples).all():
            raise ValueError("The kernel must be real and finite at every x, including x = 0.")
        samples = samples.reshape((side,) * domain.dim).astype(float)
        spectrum = np.fft.fftn(samples) / samples.size
        largest = np.abs(spectrum).max() or 1.0
        vectors = [(0,) * domain.dim, *box(domain.dim, 4096 if domain.dim == 1 else 64)]
        gains = spectrum[tuple(np.transpose(vectors))]
        sizes = np.abs(gains) / largest
        needed = np.flatnonzero(sizes[1:] > tol) + 1
        if domain.dim == 1:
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
        series = gains[kept] * np.where(kept, 2, 1)
        return cls(
            series.real,
            np.where(np.abs(series.imag) > 1e-14 * np.abs(series).max(), -series.imag, 0.0),
            wavevectors=None if domain.dim == 1 else [vectors[i] for i in kept],
            truncation=as_parameter(truncation),
            sampled_on=tuple(np.asarray(domain.sides).tolist()),
            _gain_error=noted_error(float(mean_error(samples) / largest)),
        )

    @property
    def _vectors(self) -> Modes:
        return self.wavevectors or tuple((k,) for k in range(len(self.cos)))

    def modes(self, domain: AbstractDomain, points: int) -> Modes:
        return tuple(max(k, _opposite(k)) for k in self._vectors if any(k))

    def apply(self, domain: AbstractDomain, modes: Modes, signal: Signal) -> Signal:
        place = {k: row for row, k in enumerate([(0,) * domain.dim, *modes])}
        signs = np.array([is_leading(k) - is_leading(_opposite(k)) for k in self._vectors])
        rows = np.array([place[max(k, _opposite(k))] for k in self._vectors])
        half, empty = jnp.prod(require_periodic(self, domain).sides) / 2, jnp.zeros(len(place))
        even = empty.at[rows].add(half * (2 - abs(signs)) * self.cos)
        return convolve(signal, even, empty.at[rows].add(-half * signs * self.sin))

    def check_domain(self, domain: AbstractDomain) -> None:
        domain = require_periodic(self, domain)
        if len(self._vectors[0]) != domain.dim:
            raise ValueError(
                f"On a {type(domain).__name__}, FourierKernel needs `wavevectors` with "
                f"{domain.dim} component(s) each."
            )
        if self.sampled_on is None or (sides := concrete(domain.sides)) is None:
            return
        if not all(map(math.isclose, sides, self.sampled_on)):
            raise ValueError(
                f"The kernel was sampled on a domain of size {self.sampled_on}, but the model's is "
                f"{tuple(sides.tolist())}. Pass `domain=` to FourierKernel.from_function."
            )


def _opposite(wavevector: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(-i for i in wavevector)


def _read_wavevectors(given: UserArray | None) -> Modes | None:
    if given is None:
        return None
    table = np.asarray(read_array("FourierKernel.wavevectors", given))
    # A frame of nullable integers arrives as reals.
    whole = table.dtype.kind == "f" and bool(np.all(table == np.round(table)))
    return (table.astype(int) if whole else table).tolist()
