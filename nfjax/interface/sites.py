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
from .._records import record
from ..coupling.angles import at_angles
from ..coupling.modes import Modes
from ..coupling.transform import FEW_MODES, Transform
from ..parameters.parts import Scalar
from ..parameters.profiles import map_profiles
from ..parameters.trees import rebuild
from .field import AbstractField, Slow, input_field
from .forcing import Forcing
from .frame import rotation_of
from .inputs import AbstractTerm, Reading, StandIn, map_terms, terms_of
from .layout import layout
from .pulse import trains_as_waveforms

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


class Inputs(NamedTuple):
    """How a solver that steps through time reads a model's inputs. Edges are sharp for it."""

    # If its steps are fixed, their length. It then gets each input's mean over a step.
    window: Scalar | None = None
    # A further current, which enters where the model's forcing does.
    current: Float[Array, "populations points"] | None = None


@record
class Sites:
    """Some positions, with the model's profiles evaluated there.

    If the spatial modes are few, `basis` holds their values at the positions, and `spread` turns a
    series in those modes into values. Otherwise `basis` is `None`, and the caller passes values at
    the positions in place of a series.
    """

    model: AbstractField
    # The outputs that the model's own connections read, as in its `Layout`.
    sources: int = eqx.field(static=True)
    units: Float[Array, "dim points"]
    basis: Float[Array, "modes points"] | None = None
    # How a solver in time reads the inputs. Without it they are read as for an orbit.
    inputs: Inputs | None = None
    # On a torus each position stands here once for each of so many values of the second angle.
    angles: int = eqx.field(default=1, static=True)
    # Those values, in turns. They are those at time 0 if the sites are `at_rest`, and not in the
    # frame that turns with the angle.
    turns: Float[Array, " points"] | None = None
    at_rest: bool = eqx.field(default=False, static=True)

    @classmethod
    def at(cls, model: AbstractField, units: Float[Array, "dim points"]) -> "Sites":
        """The model at any positions, which are given as fractions of the domain's sides."""
        local = map_profiles(model, lambda values: model.domain.interpolate(values, units))
        return cls(model=local, sources=layout(model).sources, units=units)

    @classmethod
    def grid(cls, model: AbstractField, points: int) -> "Sites":
        """The model on the grid of `points` points a side."""
        domain = model.domain
        units = jnp.stack(domain.cells(points, jnp.arange(points**domain.dim))) / points
        local = map_profiles(model, lambda values: domain.resample(values, points))
        return cls(model=local, sources=layout(model).sources, units=units)

    @property
    def count(self) -> int:
        return self.units.shape[-1]

    def only(self, index: Int[Array, " some"]) -> "Sites":
        """The sites with these numbers."""
        return Sites(
            model=map_profiles(self.model, lambda values: values[index]),
            sources=self.sources,
            units=self.units[:, index],
            basis=None if self.basis is None else self.basis[:, index],
        )

    def with_basis(self, modes: Modes) -> "Sites":
        return dataclasses.replace(self, basis=self.model.domain.basis(modes, self.units))

    def on_angles(self, angles: int) -> "Sites":
        """Each of these sites at evenly spaced values of the second angle of a torus."""
        repeated = self.only(jnp.arange(self.count * angles) // angles)
        turns = jnp.tile(jnp.arange(angles) / angles, self.count)
        return dataclasses.replace(repeated, basis=None, angles=angles, turns=turns)

    def drive_on_angles(
        self, series: Float[Array, "rows modes terms"], angles: int
    ) -> Float[Array, "drives sites terms"]:
        """A torus's drive in the form that the sites of `on_angles` read."""
        return at_angles(self.spread(series.mT).mT, angles)

    def in_time(
        self,
        window: Scalar | None = None,
        current: Float[Array, "populations points"] | None = None,
    ) -> "Sites":
        """These sites for a solver that steps through time. The arguments are those of `Inputs`."""
        return dataclasses.replace(self, inputs=Inputs(window=window, current=current))

    def _with_inputs(self) -> AbstractField:
        """The model, with its inputs in the form in which they are to be read here."""
        window, current = self.inputs or Inputs()
        if current is None and not terms_of(self.model):
            return self.model
        model = trains_as_waveforms(self.model) if self.inputs is None else self.model
        reading = Reading(
            domain=model.domain, populations=model.n_populations, units=self.units, window=window
        )
        with_current = {}
        if current is not None:
            name = input_field(model)
            with_current[name] = StandIn(getattr(model, name), reading, current)
        angle = model._second_angle
        turning = [] if angle is None or self.turns is None else angle.parted(model)[1]

        def clock(t: Scalar) -> Float[Array, " points"]:
            assert angle is not None and self.turns is not None
            return self.turns * angle.period + (t if self.at_rest else 0.0)

        def as_read(term: AbstractTerm) -> AbstractTerm | StandIn:
            if any(term is other for other in turning):
                return StandIn(term, reading, clock=clock)
            return term if isinstance(term, Forcing) else StandIn(term, reading)

        return rebuild(map_terms(model, as_read), with_current)

    def spread(self, series: Float[Array, "*batch modes"]) -> Float[Array, "*batch points"]:
        """The values of a series in the spatial modes at these positions."""
        return series if self.basis is None else series @ self.basis

    @property
    def x(self) -> Float[Array, "..."]:
        return jnp.asarray(self.model.domain.positions(self.units))

    def _split(self, drive: Drive) -> tuple[Drive, tuple[Slow] | tuple[()]]:
        """Split `drive` into the model's own drives, and the extra arguments of its methods.

        The extra argument is the dict of slow variables. A model that has none takes no such dict.
        """
        names = self.model.slow_variables()
        if not names:
            return drive, ()
        slow = dict(zip(names, drive[-len(names) :], strict=True))
        return drive[: -len(names)], (slow,)

    def coefficients(self, drive: Drive, t: Scalar) -> Coefficients:
        """The model's coefficients, each with shape (populations, points)."""
        model = self._with_inputs()
        own, slow = self._split(drive)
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
        """The model's outputs. Only the last rows of `drive` are read: the slow variables."""
        name = type(self.model).__name__
        _, slow = self._split(drive)
        values = jnp.asarray(self.model.outputs(z, *slow))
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
        """The derivative in time of the slow variables, with one row for each."""
        model = self._with_inputs()
        own, slow = self._split(drive)
        rates = model.slow_rates(z, own, self.x, t, *slow)
        names = list(model.slow_variables())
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
        """The outputs, without any unused last rows if the slow variables' signals follow them."""
        sent = self.outputs(z, drive)
        slow = self.model.slow_variables()
        return sent[: self.sources] if slow else sent

    def signals(self, z: Z, drive: Drive, t: Scalar) -> Float[Array, "signals points"]:
        """What all the connections read: those outputs, then y + τ y' for each slow variable."""
        slow = self.model.slow_variables()
        if not slow:
            return self.outputs(z, drive)
        steps = jnp.array(list(slow.values()), float)[:, None] * self.slow_rates(z, drive, t)
        return jnp.concatenate([self.emitted(z, drive), drive[-len(slow) :] + steps])

    def output_gains(
        self, z: Z, drive: Drive, t: Scalar
    ) -> Complex[Array, "signals populations points"]:
        """The h for which a change δz changes the signals by Σ_populations Re(h δz)."""

        def slope(direction: Array) -> Array:
            # δz = 1 changes the signals by Re h, and δz = i changes them by −Im h.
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
        """The derivative of the signals in the drive, at fixed z.

        Without slow variables it is zero, and the result is `None`.
        """
        if not self.model.slow_variables():
            return None

        def slope(unit: Array) -> Array:
            change = jnp.broadcast_to(unit[:, None], drive.shape)
            return jax.jvp(lambda drive: self.signals(z, drive, t), (drive,), (change,))[1]

        return jax.vmap(slope, out_axes=1)(jnp.eye(len(drive)))

    def _at_rest(self, drive: Drive, t: Scalar) -> tuple[Coefficients, Complex[Array, ""]]:
        """The coefficients without a frame's rotation, and exp(iθ) at the spike phase.

        A frame that turns sees the spike phase move backwards, so the second depends on `t`.
        """
        c = self.coefficients(drive, t)
        rotation = rotation_of(self.model)
        spike = jnp.exp(1j * (self.model.spike_phase - rotation * t))
        return c._replace(c1=c.c1 + 1j * rotation), spike

    def firing_rate(self, z: Z, drive: Drive, t: Scalar) -> Float[Array, "populations points"]:
        """The flux of neurons through the spike phase. For theta neurons this is Re W/π."""
        c, spike = self._at_rest(drive, t)
        return (c.slope(z) + 2 * c.velocity(z) / (spike - z)).imag / (2 * np.pi)

    def turning_rate(self, z: Z, drive: Drive, t: Scalar) -> Float[Array, "populations points"]:
        """The mean of dθ/dt over 2π. It has the flux's average, and no sharp peaks to sample."""
        c, _ = self._at_rest(drive, t)
        return c.slope(z).imag / (2 * np.pi)


def map_sites(
    function: Callable[[Sites, Float[Array, "rows modes terms"]], Array],
    model: AbstractField,
    modes: Modes,
    series: Float[Array, "rows modes terms"],
    where: int | Float[Array, "dim points"],
    width: int,
) -> Array:
    """Evaluate a function at many positions, a block at a time, so that memory stays bounded.

    Args:
        function: Takes some sites, and `series` in the form that their `spread` reads. The last
            axis of its result runs over those sites.
        model: Any model.
        modes: The spatial modes of `series`.
        series: A Fourier series in space and time for each row.
        where: The points a side of a grid, or any positions as fractions of the domain's sides.
        width: The most positions in a block.
    """
    domain = model.domain
    few = series.shape[1] <= FEW_MODES
    if isinstance(where, int):
        grid = Sites.grid(model, where)
        transform = Transform.of(domain, modes, where)
        values = series if few else transform.to_grid(series.swapaxes(1, 2)).swapaxes(1, 2)

        def on_grid(index: Array) -> Array:
            sites = grid.only(index)
            if few:
                return function(sites.with_basis(modes), series)
            return function(sites, values[:, index])

        return in_blocks(on_grid, jnp.arange(grid.count), width, axis=-1)

    def anywhere(index: Array) -> Array:
        sites = Sites.at(model, where[:, index])
        if few:
            return function(sites.with_basis(modes), series)
        return function(sites, jnp.einsum("rsm,sn->rnm", series, domain.basis(modes, sites.units)))

    # Off the grid there is no FFT, so each block holds a table of modes × positions.
    width = min(width, 4 * WORK // series.shape[1])
    return in_blocks(anywhere, jnp.arange(where.shape[-1]), width, axis=-1)


def voltage(z: Complex[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The mean of V = tan(θ/2), which is Im W for W = (1 − z̄)/(1 + z̄)."""
    return 2 * z.imag / ((1 + z.real) ** 2 + z.imag**2)
