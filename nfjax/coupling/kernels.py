"""Coupling kernels: how one position's output reaches the others."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from ..parameters.parts import Part, Scalar, as_parameter, is_real
from .domains import AbstractDomain, AbstractPeriodicDomain, Network
from .modes import Modes, box, convolve, grid_modes, wavevectors
from .spread import PairSpread, Spread

Signal = Inexact[Array, "modes *columns"]
# The amplitudes of exp(st), for some evenly spaced s.
Amplitudes = Complex[Array, "modes *columns exponents"]
Exponent = Complex[Array, ""]

# A smooth kernel's gains are about this accurate, even as a sum of exponentials.
_NOTED_ERROR = 1e-8


class AbstractKernel(Part):
    """A linear map on the spatial basis of a domain. Kernels can be scaled and added."""

    # NumPy's numbers then leave the product to `__rmul__`.
    __array_ufunc__: ClassVar[None] = None

    def modes(self, domain: AbstractDomain, points: int) -> Modes:
        """The wavevectors that the kernel passes on, which may be all that the grid has."""
        return ()

    @abc.abstractmethod
    def apply(self, domain: AbstractDomain, modes: Modes, signal: Signal) -> Signal:
        """The map on a basis that includes the kernel's own modes."""

    def matrix(self, domain: AbstractDomain, modes: Modes) -> Float[Array, "modes modes"]:
        return self.apply(domain, modes, jnp.eye(domain.size(modes)))

    def check_domain(self, domain: AbstractDomain) -> None:
        """Raise if the kernel has no meaning on `domain`."""

    @property
    def conducts(self) -> bool:
        """Whether signals take time to travel. Then `apply` holds for constant ones only."""
        return False

    def conduct(
        self, domain: AbstractDomain, modes: Modes, signal: Amplitudes, s: Exponent, step: Exponent
    ) -> Amplitudes:
        """The map on signals that vary as exp(st), exp((s + step) t), and so on, if it conducts."""
        raise NotImplementedError

    def spread(self, domain: AbstractDomain, modes: Modes) -> Spread:
        """The same in time, on the host."""
        raise NotImplementedError

    def __add__(self, other: object) -> "KernelSum":
        if not isinstance(other, AbstractKernel):
            return NotImplemented
        terms = terms_of(self) + terms_of(other)
        return KernelSum(jnp.stack([w for w, _ in terms]), tuple(k for _, k in terms))

    def __radd__(self, other: object) -> "AbstractKernel":
        # The built-in `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: ArrayLike) -> "KernelSum":
        if not is_real(number := as_parameter(factor)) or number.ndim:
            raise TypeError(f"A kernel can be multiplied by one real number; got {factor!r:.80}.")
        weights, kernels = zip(*terms_of(self), strict=True)
        return KernelSum(number * jnp.stack(weights), kernels)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "KernelSum":
        return self * (1 / jnp.asarray(divisor))

    def __neg__(self) -> "KernelSum":
        return self * -1.0

    def __sub__(self, other: object) -> "KernelSum":
        return self + -other if isinstance(other, AbstractKernel) else NotImplemented


class KernelSum(AbstractKernel):
    """What `a * kernel + b * other` gives. Its paths read `weights.0` and `kernels.1.width`."""

    weights: Float[Array, " terms"] = eqx.field(converter=as_parameter)
    kernels: tuple[AbstractKernel, ...]

    def _settle(self) -> None:
        super()._settle()
        if not all(isinstance(kernel, AbstractKernel) for kernel in self.kernels):
            raise TypeError(f"A sum of kernels must hold kernels; got {self.kernels!r:.80}.")
        if not is_real(self.weights) or self.weights.shape != (len(self.kernels),):
            raise ValueError(f"This sum of kernels needs {len(self.kernels)} real weights.")

    def modes(self, domain: AbstractDomain, points: int) -> Modes:
        return tuple({k for kernel in self.kernels for k in kernel.modes(domain, points)})

    def apply(self, domain: AbstractDomain, modes: Modes, signal: Signal) -> Signal:
        first, *rest = (w * kernel.apply(domain, modes, signal) for w, kernel in terms_of(self))
        return sum(rest, first)

    def check_domain(self, domain: AbstractDomain) -> None:
        for kernel in self.kernels:
            kernel.check_domain(domain)


def terms_of(kernel: AbstractKernel) -> list[tuple[Scalar, AbstractKernel]]:
    if not isinstance(kernel, KernelSum):
        return [(jnp.ones(()), kernel)]
    pairs = zip(kernel.weights, kernel.kernels, strict=True)
    return [(weight * inner, term) for weight, part in pairs for inner, term in terms_of(part)]


def gain_errors(kernel: AbstractKernel) -> tuple[Scalar | float, Scalar | float]:
    """Bounds on the errors of the gains that it keeps, and on those that were cut off.

    Both are relative to its largest gain, and zero unless it was sampled from a function.
    """
    errors = (getattr(kernel, name, None) for name in ("_gain_error", "truncation"))
    sampling, truncation = (0.0 if error is None else error for error in errors)
    return sampling, truncation


def noted_error(error: float) -> Scalar | None:
    """The error of a sampled kernel's gains, if it is large enough for the kernel to note it."""
    return as_parameter(error) if error > _NOTED_ERROR else None


def require_periodic(kernel: AbstractKernel, domain: AbstractDomain) -> AbstractPeriodicDomain:
    if not isinstance(domain, AbstractPeriodicDomain):
        raise ValueError(
            f"{type(kernel).__name__} needs a Ring or a Torus. On a Network use MatrixKernel."
        )
    return domain


class UniformKernel(AbstractKernel):
    """Global coupling: every point feels the mean over the domain. On the ring, K = 1/2π."""

    def apply(self, domain: AbstractDomain, modes: Modes, signal: Signal) -> Signal:
        if isinstance(domain, Network):
            return jnp.broadcast_to(signal.mean(axis=0), signal.shape)
        return convolve(signal, np.eye(1, len(modes) + 1)[0])


class CosineKernel(AbstractKernel):
    """K(x) = (1 + A cos x)/2π.

    On a ring of length L it is (1 + A cos(2πx/L))/L. On a torus it has one cosine for each
    direction, and is divided by the area.

    Args:
        A: The strength of the modulation.
    """

    A: Scalar = eqx.field(converter=as_parameter)

    def modes(self, domain: AbstractDomain, points: int) -> Modes:
        return tuple(k for k in box(domain.dim, 1) if sum(map(abs, k)) == 1)

    def apply(self, domain: AbstractDomain, modes: Modes, signal: Signal) -> Signal:
        order = abs(wavevectors(modes, domain.dim)).sum(axis=1)
        return convolve(signal, (order == 0) + self.A / 2 * (order == 1))

    def check_domain(self, domain: AbstractDomain) -> None:
        require_periodic(self, domain)


class MatrixKernel(AbstractKernel):
    """The connectivity of a `Network`: node i feels Σ_j weights[i, j] · output_j.

    Args:
        weights: A square matrix, with one row for each node.
        distances: A matrix of the same shape. Node j then reaches node i after a delay of
            distances[i, j]/speed. They can all differ, at no further cost.
        speed: The conduction speed, above zero.
    """

    weights: Float[Array, "nodes nodes"] = eqx.field(converter=as_parameter)
    distances: Float[Array, "nodes nodes"] | None = eqx.field(default=None, converter=as_parameter)
    speed: Scalar = eqx.field(default=1.0, converter=as_parameter)

    positive = ("speed",)
    nonnegative = ("distances",)

    def _settle(self) -> None:
        super()._settle()
        shape = getattr(self.weights, "shape", ())
        if len(shape) != 2 or shape[0] != shape[1] or not is_real(self.weights):
            raise ValueError(f"MatrixKernel.weights must be a real square matrix; got {shape}.")
        if self.distances is not None and self.distances.shape != shape:
            raise ValueError(
                f"MatrixKernel.distances must have the shape of the weights, {shape}; got "
                f"{self.distances.shape}."
            )

    @property
    def conducts(self) -> bool:
        return self.distances is not None

    def conduct(
        self, domain: AbstractDomain, modes: Modes, signal: Amplitudes, s: Exponent, step: Exponent
    ) -> Amplitudes:
        assert self.distances is not None
        lags = self.distances / self.speed
        onward = jnp.exp(-step * lags)

        # One matrix at a time, each from the one before, so that memory stays at nodes².
        def one(matrix: Array, amplitudes: Array) -> tuple[Array, Array]:
            return matrix * onward, jnp.tensordot(matrix, amplitudes, 1)

        first = self.weights * jnp.exp(-s * lags)
        return jnp.moveaxis(jax.lax.scan(one, first, jnp.moveaxis(signal, -1, 0))[1], 0, -1)

    def spread(self, domain: AbstractDomain, modes: Modes) -> Spread:
        weights, lags = np.asarray(self.weights), np.asarray(self.distances) / float(self.speed)
        return PairSpread(lags * (weights != 0), weights)

    def apply(self, domain: AbstractDomain, modes: Modes, signal: Signal) -> Signal:
        return jnp.tensordot(self.weights, signal, 1)

    def matrix(self, domain: AbstractDomain, modes: Modes) -> Float[Array, "modes modes"]:
        return self.weights

    def check_domain(self, domain: AbstractDomain) -> None:
        nodes = len(self.weights)
        if not isinstance(domain, Network) or domain.nodes != nodes:
            raise ValueError(f"This MatrixKernel needs the model to have domain=Network({nodes}).")


class LocalKernel(AbstractKernel):
    """Each point feels only itself, as in adaptation."""

    def modes(self, domain: AbstractDomain, points: int) -> Modes:
        return grid_modes(domain.dim, points) if domain.translations else ()

    def apply(self, domain: AbstractDomain, modes: Modes, signal: Signal) -> Signal:
        return signal
