"""A model at a set of positions: the only place where solvers call a model's own methods."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._blocks import WORK, in_blocks
from ..coupling.modes import Modes
from ..coupling.transform import FEW_MODES, Transform
from ..parameters.parts import Scalar
from ..parameters.profiles import map_profiles
from .field import AbstractField, Slow
from .frame import InFrame
from .layout import layout

Z = Complex[Array, "populations points"]
# The model's own drives, and then its slow variables.
Drive = Float[Array, "drives points"]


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


class Sites(eqx.Module):
    """Some positions, with the model's profiles evaluated there.

    With few modes they hold the spatial basis too. Without it, a series that goes with them has
    one entry for each position in place of each mode.
    """

    model: AbstractField
    # The outputs that the model's own connections read, as in its `Layout`.
    sources: int = eqx.field(static=True)
    units: Float[Array, "dim points"]
    basis: Float[Array, "modes points"] | None = None

    @classmethod
    def at(cls, model: AbstractField, units: Float[Array, "dim points"]) -> "Sites":
        local = map_profiles(model, lambda values: model.domain.interpolate(values, units))
        return cls(local, layout(model).sources, units)

    @classmethod
    def grid(cls, model: AbstractField, points: int) -> "Sites":
        domain = model.domain
        units = jnp.stack(domain.cells(points, jnp.arange(points**domain.dim))) / points
        local = map_profiles(model, lambda values: domain.resample(values, points))
        return cls(local, layout(model).sources, units)

    @property
    def count(self) -> int:
        return self.units.shape[-1]

    def only(self, index: Int[Array, " some"]) -> "Sites":
        return Sites(
            model=map_profiles(self.model, lambda values: values[index]),
            sources=self.sources,
            units=self.units[:, index],
            basis=None if self.basis is None else self.basis[:, index],
        )

    def with_basis(self, modes: Modes) -> "Sites":
        return dataclasses.replace(self, basis=self.model.domain.basis(modes, self.units))

    def spread(self, series: Float[Array, "*batch modes"]) -> Float[Array, "*batch points"]:
        """The values at these positions."""
        return series if self.basis is None else series @ self.basis

    @property
    def x(self) -> Float[Array, "..."]:
        return jnp.asarray(self.model.domain.positions(self.units))

    def _split(self, drive: Drive) -> tuple[Drive, tuple[Slow] | tuple[()]]:
        """The model's own drives, and its last argument if it has slow variables."""
        if not (names := self.model.slow_variables()):
            return drive, ()
        return drive[: -len(names)], (dict(zip(names, drive[-len(names) :], strict=True)),)

    def coefficients(self, drive: Drive, t: Scalar) -> Coefficients:
        model, (own, slow) = self.model, self._split(drive)
        shape = (model.n_populations, self.count)
        values = model.coefficients(own, self.x, t, *slow)
        try:
            return Coefficients(*(jnp.broadcast_to(jnp.asarray(c, complex), shape) for c in values))
        except (TypeError, ValueError):
            raise ValueError(
                f"{type(model).__name__}.coefficients must return three arrays that broadcast to "
                f"(populations, points) = {shape}; got {jax.tree.map(jnp.shape, values)}. With "
                "several populations, define the property n_populations."
            ) from None

    def outputs(self, z: Z, drive: Drive) -> Float[Array, "outputs points"]:
        """The model's own. Of the drive they read only the last rows, the slow variables."""
        name = type(self.model).__name__
        values = jnp.asarray(self.model.outputs(z, *self._split(drive)[1]))
        needed = self.sources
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

    def slow_rates(self, z: Z, drive: Drive, t: Scalar) -> Float[Array, "slow points"]:
        model, (own, slow) = self.model, self._split(drive)
        rates, names = model.slow_rates(z, own, self.x, t, *slow), list(model.slow_variables())
        if not isinstance(rates, Mapping) or set(rates) != set(names):
            raise ValueError(
                f"{type(model).__name__}.slow_rates must return a dict with the keys {names}."
            )
        rows = [jnp.asarray(rates[name]) for name in names]
        for name, row in zip(names, rows, strict=True):
            if jnp.iscomplexobj(row):
                raise ValueError(f"The rate of the slow variable {name!r} must be real.")
            if row.size not in (1, self.count):
                raise ValueError(
                    f"The rate of the slow variable {name!r} must have one value for each point, "
                    f"shape ({self.count},); got {row.shape}."
                )
        return jnp.stack([jnp.broadcast_to(row.ravel(), self.count) for row in rows], dtype=float)

    def emitted(self, z: Z, drive: Drive) -> Float[Array, "sources points"]:
        """The outputs as the model's own connections number them."""
        sent = self.outputs(z, drive)
        slow = self.model.slow_variables()
        return sent[: self.sources] if slow else sent

    def signals(self, z: Z, drive: Drive, t: Scalar) -> Float[Array, "signals points"]:
        """What all the connections read: those outputs, then y + τ y' for each slow variable."""
        if not (slow := self.model.slow_variables()):
            return self.outputs(z, drive)
        steps = jnp.array(list(slow.values()), float)[:, None] * self.slow_rates(z, drive, t)
        return jnp.concatenate([self.emitted(z, drive), drive[-len(slow) :] + steps])

    def output_gains(
        self, z: Z, drive: Drive, t: Scalar
    ) -> Complex[Array, "signals populations points"]:
        """The h for which a change δz changes the signals by Σ_populations Re(h δz)."""

        def slope(direction: Array) -> Array:
            direction = jnp.broadcast_to(direction[:, None], z.shape)
            along, across = (
                jax.jvp(lambda z: self.signals(z, drive, t), (z,), (u * direction,))[1]
                for u in (1, 1j)
            )
            return jax.lax.complex(along, -across)

        return jax.vmap(slope, out_axes=1)(jnp.eye(len(z), dtype=complex))

    def feedthrough(
        self, z: Z, drive: Drive, t: Scalar
    ) -> Float[Array, "signals drives points"] | None:
        """The signals' derivative in the drive at fixed z, which only slow variables give them."""

        def slope(unit: Array) -> Array:
            change = jnp.broadcast_to(unit[:, None], drive.shape)
            return jax.jvp(lambda drive: self.signals(z, drive, t), (drive,), (change,))[1]

        slow = self.model.slow_variables()
        return jax.vmap(slope, out_axes=1)(jnp.eye(len(drive))) if slow else None

    def _at_rest(self, drive: Drive, t: Scalar) -> tuple[Coefficients, Complex[Array, ""]]:
        """The coefficients and the spike phase as seen from outside any turning frame."""
        c, speed = self.coefficients(drive, t), 0.0
        if isinstance(self.model, InFrame):
            speed = self.model.rotation
        return c._replace(c1=c.c1 + 1j * speed), jnp.exp(1j * (self.model.spike_phase - speed * t))

    def firing_rate(self, z: Z, drive: Drive, t: Scalar) -> Float[Array, "populations points"]:
        """The flux of neurons through the spike phase. For theta neurons this is Re W/π."""
        c, spike = self._at_rest(drive, t)
        return (c.slope(z) + 2 * c.velocity(z) / (spike - z)).imag / (2 * np.pi)

    def turning_rate(self, z: Z, drive: Drive, t: Scalar) -> Float[Array, "populations points"]:
        """The mean of dθ/dt over 2π. It has the flux's average, and no sharp peaks to sample."""
        return self._at_rest(drive, t)[0].slope(z).imag / (2 * np.pi)


def map_sites(
    function: Callable[[Sites, Float[Array, "rows modes terms"]], Array],
    model: AbstractField,
    modes: Modes,
    series: Float[Array, "rows modes terms"],
    where: int | Float[Array, "dim points"],
    width: int,
) -> Array:
    """`function` on a grid of `where` points a side, or at `where`, `width` points at a time.

    It gets some sites, and what goes with them of `series`.
    """
    domain, few = model.domain, series.shape[1] <= FEW_MODES
    if isinstance(where, int):
        grid, transform = Sites.grid(model, where), Transform.of(domain, modes, where)
        values = series if few else transform.to_grid(series.swapaxes(1, 2)).swapaxes(1, 2)

        def on_grid(index: Array) -> Array:
            sites = grid.only(index)
            return (
                function(sites.with_basis(modes), series)
                if few
                else function(sites, values[:, index])
            )

        return in_blocks(on_grid, jnp.arange(grid.count), width, axis=-1)

    def anywhere(index: Array) -> Array:
        sites = Sites.at(model, where[:, index])
        if few:
            return function(sites.with_basis(modes), series)
        return function(sites, jnp.einsum("rsm,sn->rnm", series, domain.basis(modes, sites.units)))

    width = min(width, 4 * WORK // series.shape[1])
    return in_blocks(anywhere, jnp.arange(where.shape[-1]), width, axis=-1)


def voltage(z: Complex[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The mean of V = tan(θ/2), which is Im W for W = (1 − z̄)/(1 + z̄)."""
    return 2 * z.imag / ((1 + z.real) ** 2 + z.imag**2)
