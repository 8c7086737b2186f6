"""The coupling as it acts on the values at the points of a grid.

Where the kernels pass every wave, this is cheaper than going through the spatial modes. It also
keeps apart what each point feeds back to itself, which the essential spectrum needs.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..parameters.parts import Scalar
from .domains import AbstractDomain
from .kernels import AbstractKernel, LocalKernel, UniformKernel, terms_of
from .operator import AbstractCoupling, Coupling, Path
from .transform import Transform

# Two products of a weight and a gain count as equal within this share.
_ROUNDING = 1e-15

Values = Float[Array, "*batch points"]


class GridKernel(NamedTuple):
    """A weight times a kernel, split by how each part is best applied. Any part can be absent."""

    # The gain from each point to itself.
    local: Scalar | None = None
    # The gain from the mean over all points.
    mean: Scalar | None = None
    # On a network, the gain from each node to each other.
    matrix: Float[Array, "nodes nodes"] | None = None
    # On a ring or a torus, the gain of each bin of a real FFT.
    bins: Complex[Array, "*bins"] | None = None
    # In place of `matrix`, the multiple that it is of another connection's.
    multiple: Float[Array | np.ndarray, ""] | None = None

    @classmethod
    def of(
        cls, weight: Scalar, kernel: AbstractKernel, domain: AbstractDomain, transform: Transform
    ) -> "GridKernel":
        parts = {}
        for factor, term in terms_of(kernel):
            name, gain = _part(term, domain, transform)
            parts[name] = parts.get(name, 0.0) + weight * factor * gain
        return cls(**parts)

    def largest_gain(self) -> float:
        """A bound on what it makes of a signal of size 1."""
        gain = sum(abs(float(part)) for part in (self.local, self.mean) if part is not None)
        if self.matrix is not None:
            gain += abs(np.asarray(self.matrix)).sum(axis=1).max()
        if self.bins is not None:
            gain += abs(np.asarray(self.bins)).max()
        return gain


def _part(
    kernel: AbstractKernel, domain: AbstractDomain, transform: Transform
) -> tuple[str, Array | float]:
    """The field of `GridKernel` that a single kernel adds to, and what it adds."""
    if transform.points == 1:
        return "local", kernel.matrix(domain, transform.modes)[0, 0]
    if isinstance(kernel, LocalKernel):
        return "local", 1.0
    if isinstance(kernel, UniformKernel):
        return "mean", 1.0
    if not domain.translations:
        return "matrix", kernel.matrix(domain, transform.modes)
    impulse = transform.to_modes(jnp.eye(1, transform.points**domain.dim)[0])
    response = transform.to_grid(kernel.apply(domain, transform.modes, impulse))
    return "bins", jnp.fft.rfftn(response.reshape((transform.points,) * domain.dim))


def _through_matrix(matrix: Float[Array, "nodes nodes"], signal: Values) -> Values:
    """signal @ matrixᵀ. With the matrix on the left, XLA's CPU backend takes as little as half the
    time for a few signals. The barriers keep it from turning the product round again.
    """
    columns = jax.lax.optimization_barrier(jnp.moveaxis(signal, -1, 0))
    return jnp.moveaxis(jax.lax.optimization_barrier(jnp.tensordot(matrix, columns, 1)), 0, -1)


def _multiple(matrix: Array | None, of: Array | None) -> Float[np.ndarray, ""] | None:
    """The factor by which one matrix differs from another, if there is one up to rounding."""
    if matrix is None or of is None:
        return None
    values = np.asarray(matrix).ravel()
    base = np.asarray(of).ravel()
    largest = np.argmax(abs(base))
    if not base[largest]:
        return None
    factor = np.array(values[largest] / base[largest])
    return factor if np.allclose(values, factor * base, rtol=_ROUNDING, atol=0) else None


class GridCoupling(AbstractCoupling):
    """The operator on signals whose last axis runs over the points.

    A kernel that conducts has an empty `GridKernel`, since the `Past` applies it with its delays.
    So `in_time` needs a `past` if there is such a kernel.
    """

    paths: tuple[Path, ...]
    kernels: tuple[GridKernel, ...]
    drives: int = eqx.field(static=True)
    # The shape of the grid, with one axis for each translation.
    sides: tuple[int, ...] = eqx.field(static=True)
    # For each connection that has a `multiple`: its number, and that of the matrix's owner.
    owners: tuple[tuple[int, int], ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, coupling: Coupling, transform: Transform) -> "GridCoupling":
        """The same operator as `coupling`, on the grid of `transform`."""
        kernels = tuple(
            GridKernel()
            if path.conducts
            else GridKernel.of(weight, kernel, coupling.domain, transform)
            for path, weight, kernel in zip(
                coupling.paths, coupling.weights, coupling.kernels, strict=True
            )
        )
        return cls(
            paths=coupling.paths,
            kernels=kernels,
            drives=coupling.drives,
            sides=(transform.points,) * transform.dim,
        )

    def with_shared_matrices(self) -> "GridCoupling":
        """The same operator, in which connections to one drive on one connectome share a product.

        That depends on the numbers, so it is decided on the host.
        """
        kernels = list(self.kernels)
        owners = {}
        for owner, number in itertools.combinations(range(len(kernels)), 2):
            if self.paths[owner].target == self.paths[number].target:
                multiple = _multiple(kernels[number].matrix, kernels[owner].matrix)
                if multiple is not None:
                    kernels[number] = kernels[number]._replace(matrix=None, multiple=multiple)
                    owners[number] = owner
        return dataclasses.replace(self, kernels=tuple(kernels), owners=tuple(owners.items()))

    def largest_gain(self, number: int) -> float:
        """A bound on what a connection's kernel makes of a signal of size 1."""
        kernel = self.kernels[number]
        if kernel.multiple is not None:
            owner = self.kernels[dict(self.owners)[number]]
            kernel = kernel._replace(matrix=kernel.multiple * np.asarray(owner.matrix))
        return kernel.largest_gain()

    def _in_space(self, signals: Mapping[int, Values]) -> Values:
        axes = range(-len(self.sides), 0)
        total = jnp.zeros(())
        spectra = []
        for number, signal in signals.items():
            kernel = self.kernels[number]
            if kernel.local is not None:
                total += kernel.local * signal
            if kernel.mean is not None:
                total += kernel.mean * signal.mean(axis=-1, keepdims=True)
            if kernel.matrix is not None:
                sharing = [n for n, owner in self.owners if owner == number]
                others = (cast(Array, self.kernels[n].multiple) * signals[n] for n in sharing)
                total += _through_matrix(kernel.matrix, sum(others, signal))
            if kernel.bins is not None:
                cube = signal.reshape(*signal.shape[:-1], *self.sides)
                spectra.append(kernel.bins * jnp.fft.rfftn(cube, axes=axes))
        if not spectra:
            return total
        # The connections share one inverse FFT.
        cube = jnp.fft.irfftn(sum(spectra[1:], spectra[0]), self.sides, axes)
        return total + cube.reshape(*cube.shape[: -len(self.sides)], -1)

    @property
    def is_dense(self) -> bool:
        """Whether applying it reads a number for each pair of nodes."""
        matrices = any(kernel.matrix is not None for kernel in self.kernels)
        conducts = any(path.conducts for path in self.paths)
        return not self.sides and (matrices or conducts)

    def local_numbers(self) -> list[int]:
        """The connections through which a point feeds itself."""
        return [n for n, kernel in enumerate(self.kernels) if kernel.local is not None]

    def local_part(self) -> "GridCoupling":
        """What is left of the operator for infinitely short waves."""
        numbers = self.local_numbers()
        return dataclasses.replace(
            self,
            paths=tuple(self.paths[n] for n in numbers),
            kernels=tuple(GridKernel(local=self.kernels[n].local) for n in numbers),
            owners=(),
        )
