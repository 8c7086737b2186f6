"""Coupling kernels: how one position's output reaches the others."""

import abc
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _fourier
from .._errors import AccuracyWarning, positive_number, whole_number
from .._tracing import concrete
from .domains import AbstractDomain, AbstractPeriodicDomain, Modes, Network, Ring
from .parameters import Part, Scalar, as_parameter, is_real, put


class AbstractKernel(Part):
    """A linear map on the spatial basis of a domain."""

    def modes(self, domain: AbstractDomain, points: int) -> Modes:
        """The wavevectors that the kernel passes on."""
        return ()

    @abc.abstractmethod
    def matrix(self, domain: AbstractDomain, modes: Modes) -> Float[Array, "modes modes"]:
        """The map on a basis that includes the kernel's own modes."""

    def check_domain(self, domain: AbstractDomain) -> None:
        """Raise if the kernel has no meaning on `domain`."""


def _leading(wavevector: tuple[int, ...]) -> bool:
    """Whether this is the one of ±k that a basis lists."""
    return wavevector > (0,) * len(wavevector)


def _box(dim: int, largest: int) -> Modes:
    return tuple(filter(_leading, itertools.product(range(-largest, largest + 1), repeat=dim)))


def _convolution(even: Array, odd: Array) -> Float[Array, "modes modes"]:
    return _fourier.multiply(jnp.eye(2 * len(even) - 1), even, odd).T


def _require_periodic(kernel: AbstractKernel, domain: AbstractDomain) -> None:
    if not isinstance(domain, AbstractPeriodicDomain):
        raise ValueError(
            f"{type(kernel).__name__} needs a Ring or a Torus. On a Network use MatrixKernel."
        )


class UniformKernel(AbstractKernel):
    """Global coupling: every point feels the mean over the domain. On the ring, K = 1/2π."""

    def matrix(self, domain: AbstractDomain, modes: Modes) -> Float[Array, "modes modes"]:
        size = domain.size(modes)
        if isinstance(domain, Network):
            return jnp.full((size, size), 1 / size)
        return jnp.zeros((size, size)).at[0, 0].set(1.0)


class CosineKernel(AbstractKernel):
    """K(x) = (1 + A cos x)/2π.

    On a ring of length L it is (1 + A cos(2πx/L))/L. On a torus it has one cosine for each
    direction, and is divided by the area.

    Args:
        A: The strength of the modulation.
    """

    A: Scalar = eqx.field(converter=as_parameter)

    def modes(self, domain: AbstractDomain, points: int) -> Modes:
        return tuple(k for k in _box(domain.dim, 1) if sum(map(abs, k)) == 1)

    def matrix(self, domain: AbstractDomain, modes: Modes) -> Float[Array, "modes modes"]:
        own = np.array([sum(map(abs, k)) == 1 for k in modes])
        return jnp.diag(jnp.concatenate([jnp.ones(1), self.A / 2 * own.repeat(2)]))

    def check_domain(self, domain: AbstractDomain) -> None:
        _require_periodic(self, domain)


class FourierKernel(AbstractKernel):
    """K(x) = Σ_k cos[k] cos kx + sin[k] sin kx from k = 0, with no factor 1/2π.

    On a ring of length L, read 2πkx/L for kx. Sine terms make patterns drift.

    Args:
        cos: The cosine coefficients.
        sin: The sine coefficients, zero by default. `sin[0]` has no effect.
        wavevectors: The whole-number wavevector of each coefficient, as pairs on a torus. On a
            ring the default is 0, 1, 2, ...

    Attributes:
        truncation: For a kernel from `from_function`, the relative size of what was cut off.
    """

    cos: Float[Array, " terms"] = eqx.field(converter=as_parameter)
    sin: Float[Array, " terms"] = eqx.field(default=None, converter=as_parameter)
    wavevectors: Any = eqx.field(
        default=None, static=True, kw_only=True, converter=lambda k: np.asarray(k).tolist()
    )
    truncation: Scalar | None = eqx.field(default=None, kw_only=True)
    # The sides that `from_function` sampled on, to catch use on another domain.
    sampled_on: tuple[float, ...] | None = eqx.field(default=None, static=True, kw_only=True)

    def _settle(self) -> None:
        super()._settle()
        series = [self.cos, jnp.zeros(1) if self.sin is None else self.sin]
        if not all(is_real(part) and part.ndim == 1 and part.size for part in series):
            raise ValueError("FourierKernel.cos and .sin must be non-empty lists of real numbers.")
        terms = max(map(len, series))
        for name, part in zip(("cos", "sin"), series, strict=True):
            put(self, name, part if len(part) == terms else jnp.pad(part, (0, terms - len(part))))
        if self.wavevectors is not None:
            table = np.asarray(self.wavevectors)
            if table.dtype.kind not in "iu" or table.ndim not in (1, 2) or len(table) != terms:
                raise ValueError(
                    f"FourierKernel.wavevectors must be whole numbers, one wavevector for each "
                    f"of the {terms} coefficients; got {self.wavevectors!r}."
                )
            put(self, "wavevectors", tuple(map(tuple, table.reshape(terms, -1).tolist())))

    @classmethod
    def from_function(
        cls,
        function: Callable[[Any], Any],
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
        samples = np.broadcast_to(np.asarray(function(x)), (side**domain.dim,))
        if samples.dtype.kind == "c" or not np.isfinite(samples).all():
            raise ValueError("The kernel must be real and finite at every x, including x = 0.")
        spectrum = np.fft.fftn(samples.reshape((side,) * domain.dim)) / samples.size
        box = _box(domain.dim, 4096 if domain.dim == 1 else 64)
        vectors = [(0,) * domain.dim, *sorted(box, key=lambda k: np.dot(k, k))]
        gains = spectrum[tuple(np.transpose(vectors))]
        sizes = np.abs(gains) / (np.abs(gains).max() or 1.0)
        needed = np.flatnonzero(sizes[1:] > tol) + 1
        if domain.dim == 1:
            needed = np.arange(1, needed.max(initial=0) + 1)
        kept = np.concatenate([[0], needed[:max_modes]])
        truncation = np.delete(sizes, kept).max()
        if truncation > tol:
            warnings.warn(
                f"The kernel was cut off at {max_modes} modes, leaving out a relative gain of "
                f"{truncation:.1e} (tol = {tol:g}). Raise max_modes, or tol to accept it.",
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
        )

    @property
    def _vectors(self) -> Modes:
        return self.wavevectors or tuple((k,) for k in range(len(self.cos)))

    def modes(self, domain: AbstractDomain, points: int) -> Modes:
        return tuple(k if _leading(k) else tuple(-i for i in k) for k in self._vectors if any(k))

    def matrix(self, domain: AbstractDomain, modes: Modes) -> Float[Array, "modes modes"]:
        assert isinstance(domain, AbstractPeriodicDomain)
        rows, terms = np.array([(0,) * domain.dim, *modes])[:, None], np.array(self._vectors)
        same, opposite = ((rows == sign * terms).all(-1) / 2 for sign in (1, -1))
        area = jnp.prod(domain.sides)
        return area * _convolution((same + opposite) @ self.cos, (opposite - same) @ self.sin)

    def check_domain(self, domain: AbstractDomain) -> None:
        _require_periodic(self, domain)
        assert isinstance(domain, AbstractPeriodicDomain)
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


class MatrixKernel(AbstractKernel):
    """The connectivity of a `Network`: node i feels Σ_j weights[i, j] · output_j.

    Args:
        weights: A square matrix, with one row for each node.
    """

    weights: Float[Array, "nodes nodes"] = eqx.field(converter=as_parameter)

    def _settle(self) -> None:
        super()._settle()
        shape = getattr(self.weights, "shape", ())
        if len(shape) != 2 or shape[0] != shape[1] or not is_real(self.weights):
            raise ValueError(f"MatrixKernel.weights must be a real square matrix; got {shape}.")

    def matrix(self, domain: AbstractDomain, modes: Modes) -> Float[Array, "modes modes"]:
        return self.weights

    def check_domain(self, domain: AbstractDomain) -> None:
        nodes = len(self.weights)
        if not isinstance(domain, Network) or domain.nodes != nodes:
            raise ValueError(f"This MatrixKernel needs the model to have domain=Network({nodes}).")


class LocalKernel(AbstractKernel):
    """Each point feels only itself, as in adaptation.

    The drive then needs every mode that the grid can carry, so solving is limited to small grids.
    """

    def modes(self, domain: AbstractDomain, points: int) -> Modes:
        if not domain.translations:
            return ()
        if points**domain.dim > 2048:
            raise ValueError(f"LocalKernel is limited to 2048 points; got {points**domain.dim}.")
        return _box(domain.dim, (points - 1) // 2)

    def matrix(self, domain: AbstractDomain, modes: Modes) -> Float[Array, "modes modes"]:
        return jnp.eye(domain.size(modes))
