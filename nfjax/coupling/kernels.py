"""Coupling kernels: how one position's output reaches the others."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .._complex import by_parts
from ..parameters.parts import Part, Scalar, as_parameter, is_real
from .domains import AbstractDomain, AbstractPeriodicDomain, Network
from .modes import Modes, box, convolve, grid_modes, is_leading, wavevectors
from .spread import PairSpread, Spread, Taps

Signal = Inexact[Array, "modes *columns"]
# The amplitudes of exp(st), for some evenly spaced s.
Amplitudes = Complex[Array, "modes *columns exponents"]
Exponent = Complex[Array, ""]

# A smooth kernel's gains are about this accurate, even as a sum of exponentials. So a sampled
# kernel keeps a note of its error only above this.
_NOTED_ERROR = 1e-8
# A derivative in a weight of zero needs that pair's past. But a user may give such a pair a huge
# distance, so its past is kept only up to this many times the longest delay of a connected pair.
_UNCONNECTED = 4.0


class AbstractKernel(Part):
    """A linear map on the spatial basis of a domain. Kernels can be scaled and added.

    A new kernel declares its parameters as fields. What else it needs depends on its kind:

    - If it passes every wave of a ring or a torus, subclass `AbstractWrappedKernel` instead, and
      write only `transform`.
    - If it passes a fixed list of waves, write `modes` and `apply`, as `CosineKernel` does. Solvers
      assume a convolution, so `apply` should work out each wave's gain and call `convolve`.
    - On a network, write `apply`, as `MatrixKernel` does. The signal has one row for each node, and
      can be complex and have more axes. `apply` must be linear in it.

    Write `check_domain` too if the kernel does not suit every domain. If signals take time to
    travel on a network, write `conducts`, `conduct`, `spread`, `reach` and `taps`. On a ring or a
    torus, only an `AbstractWrappedKernel` can conduct.
    """

    # NumPy's numbers then leave the product to `__rmul__`.
    __array_ufunc__: ClassVar[None] = None

    def modes(self, domain: AbstractDomain, points: int) -> Modes:
        """The non-zero wavevectors that the kernel passes, on a grid of `points` points a side.

        Of each pair ±k, list the one whose first non-zero component is positive.
        """
        return ()

    @abc.abstractmethod
    def apply(self, domain: AbstractDomain, modes: Modes, signal: Signal) -> Signal:
        """Apply the kernel along the first axis of `signal`.

        That axis runs over the basis of `modes`, which include the kernel's own.
        """

    def matrix(self, domain: AbstractDomain, modes: Modes) -> Float[Array, "modes modes"]:
        """The matrix of `apply` on the basis of `modes`."""
        return self.apply(domain, modes, jnp.eye(domain.size(modes)))

    def check_domain(self, domain: AbstractDomain) -> None:
        """Raise if the kernel has no meaning on `domain`."""

    def _check_definition(self, domain: AbstractDomain) -> None:
        """Raise if the class lacks something that solvers need on `domain`, or gets it wrong.

        This runs once for each structure of model, while the parameters are traced.
        """
        name = type(self).__name__
        modes = self.modes(domain, 1)
        if not domain.translations:
            if modes:
                raise ValueError(f"{name} passes waves, so it needs a Ring or a Torus.")
            return
        if type(self).modes is AbstractKernel.modes and not isinstance(self, UniformKernel):
            raise TypeError(
                f"{name} does not define `modes`, so on a {type(domain).__name__} it would pass "
                "only the mean. List its waves there, or use it on a Network."
            )
        if not all(len(k) == domain.dim and is_leading(k) for k in modes):
            raise ValueError(
                f"{name}.modes must list wavevectors with {domain.dim} component(s), of which the "
                f"first that is not zero is positive; got {modes!r:.80}."
            )
        if self.conducts:
            raise TypeError(
                f"{name} conducts on a {type(domain).__name__}, so it must be a subclass of "
                "AbstractWrappedKernel."
            )

    @property
    def conducts(self) -> bool:
        """Whether signals take time to travel. If so, `apply` holds only for constant signals."""
        return False

    def conduct(
        self, domain: AbstractDomain, modes: Modes, signal: Amplitudes, s: Exponent, step: Exponent
    ) -> Amplitudes:
        """Apply a kernel that conducts to signals that are exponentials in time.

        Along the last axis of `signal` stand the amplitudes of exp(st), exp((s + step) t),
        exp((s + 2 step) t), and so on. In a frame that moves, `s` has the shape (waves, 1), with a
        row for k = 0 and then one for each of the `modes`.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define `conduct`.")

    def spread(self, domain: AbstractDomain, modes: Modes) -> Spread:
        """The delays of a kernel that conducts, in NumPy, for solvers that step in time."""
        raise NotImplementedError(f"{type(self).__name__} does not define `spread`.")

    def reach(self, domain: AbstractDomain) -> Scalar:
        """The longest delay of a kernel that conducts, as a JAX function of its parameters."""
        raise NotImplementedError(f"{type(self).__name__} does not define `reach`.")

    def taps(self, domain: AbstractDomain, modes: Modes, panels: int) -> Taps:
        """The taps of its `spread`, likewise. A range of delays is cut into this many panels."""
        raise NotImplementedError(f"{type(self).__name__} does not define `taps`.")

    def __add__(self, other: object) -> "KernelSum":
        if not isinstance(other, AbstractKernel):
            return NotImplemented
        weights, kernels = zip(*terms_of(self), *terms_of(other), strict=True)
        return KernelSum(weights=jnp.stack(weights), kernels=kernels)

    def __radd__(self, other: object) -> "AbstractKernel":
        # The built-in `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: ArrayLike) -> "KernelSum":
        number = as_parameter(factor)
        if not is_real(number) or number.ndim:
            raise TypeError(f"A kernel can be multiplied by one real number; got {factor!r:.80}.")
        weights, kernels = zip(*terms_of(self), strict=True)
        return KernelSum(weights=number * jnp.stack(weights), kernels=kernels)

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
        terms = [weight * kernel.apply(domain, modes, signal) for weight, kernel in terms_of(self)]
        return sum(terms[1:], terms[0])

    def check_domain(self, domain: AbstractDomain) -> None:
        for kernel in self.kernels:
            kernel.check_domain(domain)

    def _check_definition(self, domain: AbstractDomain) -> None:
        for kernel in self.kernels:
            kernel._check_definition(domain)


def terms_of(kernel: AbstractKernel) -> list[tuple[Scalar, AbstractKernel]]:
    """The single kernels that `kernel` is a sum of, each after its weight."""
    if not isinstance(kernel, KernelSum):
        return [(jnp.ones(()), kernel)]
    return [
        (weight * inner_weight, term)
        for weight, part in zip(kernel.weights, kernel.kernels, strict=True)
        for inner_weight, term in terms_of(part)
    ]


def gain_errors(kernel: AbstractKernel) -> tuple[Scalar | float, Scalar | float]:
    """Bounds on the error of the gains that a kernel keeps, and on the gains that were cut off.

    Both are relative to its largest gain, and zero unless it was sampled from a function.
    """

    def noted(name: str) -> Scalar | float:
        error = getattr(kernel, name, None)
        return 0.0 if error is None else error

    return noted("_gain_error"), noted("truncation")


def noted_error(error: float) -> Scalar | None:
    """The error of a sampled kernel's gains, if it is large enough for the kernel to note it."""
    return as_parameter(error) if error > _NOTED_ERROR else None


def require_periodic(kernel: AbstractKernel, domain: AbstractDomain) -> AbstractPeriodicDomain:
    """Return `domain` if it is a ring or a torus, and otherwise raise in the kernel's name."""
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
        only_the_mean = np.eye(1, len(modes) + 1)[0]
        return convolve(signal, only_the_mean)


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
        # The mean has the gain 1, and the longest wave along each axis has A/2.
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
        ratio = jnp.exp(-step * lags)

        # Each exponent's matrix is the one before times `ratio`. Only one is held at a time, so
        # that memory stays at nodes².
        def apply_and_advance(matrix: Array, amplitudes: Array) -> tuple[Array, Array]:
            return matrix * ratio, jnp.tensordot(matrix, amplitudes, 1)

        first = self.weights * jnp.exp(-s * lags)
        _, delivered = jax.lax.scan(apply_and_advance, first, jnp.moveaxis(signal, -1, 0))
        return jnp.moveaxis(delivered, 0, -1)

    def spread(self, domain: AbstractDomain, modes: Modes) -> Spread:
        weights = np.asarray(self.weights)
        lags = np.asarray(self.distances) / float(self.speed)
        # A pair that is not connected must not lengthen the history.
        return PairSpread(lags=np.where(weights != 0, lags, 0.0), weights=weights)

    def reach(self, domain: AbstractDomain) -> Scalar:
        lags = jnp.asarray(self.taps(domain, (), 1).lags)
        connected = jnp.where(self.weights != 0, lags, 0.0).max()
        return jnp.minimum(lags.max(), jnp.where(connected > 0, _UNCONNECTED * connected, np.inf))

    def taps(self, domain: AbstractDomain, modes: Modes, panels: int) -> Taps:
        assert self.distances is not None
        return Taps(lags=self.distances / self.speed, even=self.weights, odd=None)

    def apply(self, domain: AbstractDomain, modes: Modes, signal: Signal) -> Signal:
        # For a complex signal XLA would make the weights complex, and take several times as long.
        return by_parts(lambda part: jnp.tensordot(self.weights, part, 1), signal)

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
