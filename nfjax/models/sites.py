"""A model at a set of positions: the only place where solvers call a model's own methods."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .domains import Modes
from .field import AbstractField, Connection
from .parameters import Scalar, map_profiles


class Coefficients(NamedTuple):
    """c0, c1 and c2 of z' = c0 + c1 z + c2 z²."""

    c0: Complex[Array, "*batch"]
    c1: Complex[Array, "*batch"]
    c2: Complex[Array, "*batch"]

    def velocity(self, z: Complex[Array, "*batch"]) -> Complex[Array, "*batch"]:
        return self.c0 + (self.c1 + self.c2 * z) * z

    def slope(self, z: Complex[Array, "*batch"]) -> Complex[Array, "*batch"]:
        """The derivative of the velocity in z. Its imaginary part is the mean of dθ/dt."""
        return self.c1 + 2 * self.c2 * z


def connections(model: AbstractField) -> list[Connection]:
    links = model.coupling()
    if not isinstance(links, list | tuple) or not all(isinstance(c, Connection) for c in links):
        raise TypeError(f"{type(model).__name__}.coupling must return a list of Connection.")
    if not links:
        raise ValueError(f"{type(model).__name__}.coupling must return at least one Connection.")
    return list(links)


class Layout(NamedTuple):
    """The sizes that follow from a model's structure and its grid."""

    drives: int
    modes: Modes
    size: int
    # Whether the modes grow with the grid, as they do for a local connection.
    local: bool


def layout(model: AbstractField, points: int) -> Layout:
    """The layout, looked up by structure, since `coupling` is slow to call outside `jit`."""
    leaves, structure = jax.tree.flatten(model)
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    return _layout(structure, shapes, points)


@functools.lru_cache(maxsize=256)
def _layout(structure: Any, shapes: tuple[Any, ...], points: int) -> Layout:
    def measure(model: AbstractField) -> Layout:
        links, domain = connections(model), model.domain

        def modes(points: int) -> Modes:
            found = {k for link in links for k in link.kernel.modes(domain, points)}
            return tuple(sorted(found, key=lambda k: (np.dot(k, k), k)))

        for link in links:
            link.kernel.check_domain(domain)
        own = modes(points)
        local = any(c.kernel.modes(domain, 1) != c.kernel.modes(domain, 3) for c in links)
        return Layout(1 + max(link.target for link in links), own, domain.size(own), local)

    return eqx.filter_eval_shape(measure, jax.tree.unflatten(structure, shapes))


def fewest_points(model: AbstractField) -> int:
    """The smallest grid that tells the kernels' modes apart."""
    return 2 * max((max(map(abs, k)) for k in layout(model, 1).modes), default=0) + 1


def check_points(model: AbstractField, points: Any) -> int:
    points = model.domain.check_points(points)
    if points < (needed := fewest_points(model)):
        raise ValueError(f"The kernel's modes need at least {needed} points; got {points}.")
    return points


class Sites(eqx.Module):
    """Some positions, with the model's profiles and the spatial basis evaluated there."""

    model: AbstractField
    units: Float[Array, "dim points"]
    basis: Float[Array, "modes points"]

    @classmethod
    def at(cls, model: AbstractField, modes: Modes, units: Float[Array, "dim points"]) -> "Sites":
        domain = model.domain
        local = map_profiles(model, lambda values, _: domain.interpolate(values, units))
        return cls(local, units, domain.basis(modes, units))

    @classmethod
    def grid(cls, model: AbstractField, modes: Modes, points: int) -> "Sites":
        domain = model.domain
        index = jnp.arange(points**domain.dim)
        units = jnp.stack(domain.cells(points, index)) / points
        local = map_profiles(model, lambda values, _: domain.resample(values, points))
        return cls(local, units, domain.basis(modes, units))

    @property
    def count(self) -> int:
        return self.units.shape[-1]

    def project(self, values: Float[Array, "*batch points"]) -> Float[Array, "*batch modes"]:
        """The coefficients of `values` in the basis, if these sites are a whole grid."""
        return values @ self.basis.T / self.count

    def take(self, index: Int[Array, " chosen"]) -> "Sites":
        local = map_profiles(self.model, lambda values, _: values[index])
        return Sites(local, self.units[:, index], self.basis[:, index])

    def map(self, function: Callable[["Sites"], Any], width: int) -> Any:
        """Apply `function` to `width` points at a time, and join the results on the last axis."""
        if self.count <= width:
            return function(self)
        index = jnp.minimum(jnp.arange(-(-self.count // width) * width), self.count - 1)
        pieces = jax.lax.map(
            jax.checkpoint(lambda i: function(self.take(i))), index.reshape(-1, width)
        )
        return jax.tree.map(
            lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., : self.count], pieces
        )

    def coefficients(self, drive: Float[Array, "drives points"], t: Scalar) -> Coefficients:
        model = self.model
        shape = (model.n_populations, self.count)
        values = model.coefficients(drive, jnp.asarray(model.domain.positions(self.units)), t)
        try:
            return Coefficients(*(jnp.broadcast_to(jnp.asarray(c, complex), shape) for c in values))
        except (TypeError, ValueError):
            raise ValueError(
                f"{type(model).__name__}.coefficients must return three arrays that broadcast to "
                f"(populations, points) = {shape}; got {jax.tree.map(jnp.shape, values)}. With "
                "several populations, define the property n_populations."
            ) from None

    def outputs(self, z: Complex[Array, "populations points"]) -> Float[Array, "outputs points"]:
        name = type(self.model).__name__
        values = jnp.asarray(self.model.outputs(z))
        needed = 1 + max(link.source for link in connections(self.model))
        if values.ndim != 2 or values.shape[1] != self.count or len(values) < needed:
            raise ValueError(
                f"{name}.outputs must return shape (outputs, points) = ({needed}, {self.count}), "
                f"with a row for each source in `coupling`; got shape {values.shape}."
            )
        if jnp.iscomplexobj(values):
            raise ValueError(
                f"{name}.outputs must be real. Return real and imaginary parts as separate rows."
            )
        return values

    def output_slopes(
        self, z: Complex[Array, "populations points"]
    ) -> Complex[Array, "outputs populations points"]:
        """The h for which a change δz changes the outputs by Σ_populations Re(h δz)."""

        def slope(direction: Array) -> Array:
            direction = jnp.broadcast_to(direction[:, None], z.shape)
            along, across = (jax.jvp(self.outputs, (z,), (u * direction,))[1] for u in (1, 1j))
            return jax.lax.complex(along, -across)

        return jax.vmap(slope, out_axes=1)(jnp.eye(len(z), dtype=complex))

    def firing_rate(
        self,
        z: Complex[Array, "populations points"],
        drive: Float[Array, "drives points"],
        t: Scalar,
    ) -> Float[Array, "populations points"]:
        """The flux of neurons through the spike phase. For theta neurons this is Re W/π."""
        c = self.coefficients(drive, t)
        spike = np.exp(1j * self.model.spike_phase)
        return (c.slope(z) + 2 * c.velocity(z) / (spike - z)).imag / (2 * np.pi)


def voltage(z: Complex[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The mean of V = tan(θ/2), which is Im W for W = (1 − z̄)/(1 + z̄)."""
    return 2 * z.imag / ((1 + z.real) ** 2 + z.imag**2)
