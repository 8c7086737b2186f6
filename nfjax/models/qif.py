"""Firing-rate fields of quadratic integrate-and-fire neurons."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._tracing import concrete, namespace
from ..coupling.connection import Connection, Plasticity
from ..coupling.kernels import AbstractKernel, UniformKernel
from ..interface.field import AbstractField, Slow
from ..interface.inputs import AbstractInput, require_input
from ..interface.states import State, UserState, points_of, state_array
from ..parameters.parts import Part, Scalar, Spatial, as_parameter, put, require
from ..parameters.profiles import map_profiles, varies
from .theta import Triple, theta_coefficients

T = TypeVar("T")


class Population(Part):
    """One population of a `QIFField`.

    Each of its numbers can also be a function of x, samples or a `Profile`.

    Args:
        eta: The centre of the Lorentzian distribution of excitabilities.
        delta: Its half-width, above zero.
        tau: The membrane time constant, above zero.
        gap: The strength of gap junctions within the population.
        gap_kernel: Their spread in space.
    """

    eta: Spatial = eqx.field(converter=as_parameter)
    delta: Spatial = eqx.field(converter=as_parameter)
    tau: Spatial = eqx.field(default=1.0, converter=as_parameter)
    gap: Spatial = eqx.field(default=0.0, converter=as_parameter)
    gap_kernel: AbstractKernel = eqx.field(default_factory=UniformKernel)

    positive = ("delta", "tau")
    profiles = ("eta", "delta", "tau", "gap")

    def _settle(self) -> None:
        super()._settle()
        require(self, "gap_kernel", AbstractKernel, "CosineKernel(A=1.0)")


class _DriveRows(NamedTuple):
    """The rows of the drives that come after each population's main input."""

    # For each connection that is a conductance, by its number.
    conductances: dict[int, int]
    # For the gap junctions of each population whose τ or g varies in space, by its index. They
    # cannot share the main input's row, because that is multiplied by τ, and theirs by g.
    gap_junctions: dict[int, int]


class QIFField(AbstractField):
    """The equations of Montbrió, Pazó and Roxin for rate r and mean voltage v. In each population

        τ r' = Δ/(πτ) + 2 r v − g r
        τ v' = v² + η − (πτ r)² + g (K∗v − v) + τ Σ weight · (kernel ∗ synapse ∗ r_source)

    with πτ r + i v = (1 − z̄)/(1 + z̄). The outputs are all the rates, then all the voltages, and
    then what each plastic connection sends.

    The drives come in this order:

    1. For each population, its input g K∗v + τ Σ weight · (kernel ∗ synapse ∗ r_source).
    2. For each connection with a `reversal`, its conductance.
    3. For each population whose τ or g varies in space, its g K∗v, which its input then lacks.

    A factor τ or g that varies in space is left out of the drives, and applied at each point.

    Args:
        populations: A list of `Population`.
        connections: A list of `Connection`, whose source and target index `populations`.
        forcing: A `Forcing`, a `Pulse`, a `Stimulus` or a sum of them, added to η.
    """

    populations: tuple[Population, ...] = eqx.field(converter=lambda items: _as_tuple(items))
    connections: tuple[Connection, ...] = eqx.field(converter=lambda items: _as_tuple(items))
    forcing: AbstractInput | None = None

    def _settle(self) -> None:
        for name, kind in (("populations", Population), ("connections", Connection)):
            items = _as_tuple(getattr(self, name))
            put(self, name, items)
            if not all(isinstance(item, kind) for item in items):
                raise TypeError(f"QIFField.{name} must be a list of {kind.__name__}.")
        if not self.populations:
            raise ValueError("A QIFField needs at least one Population.")
        for number, link in enumerate(self.connections):
            if max(link.source, link.target) >= self.n_populations:
                raise ValueError(
                    f"Connection {number} runs from population {link.source} to {link.target}, "
                    f"but the populations are numbered 0 to {self.n_populations - 1}."
                )
        require_input(self)
        super()._settle()

    @property
    def n_populations(self) -> int:
        return len(self.populations)

    def state(self, rate: UserState, voltage: UserState) -> State | Callable[[np.ndarray], State]:
        """Convert a rate r and a voltage v to a start z, as `simulate` and `find_orbit` take.

        Each can be a number, one number for each population, an array or a function of x. The
        result is a function of x if either of them is. It is also one if both are uniform but τ
        varies in space.
        """
        if callable(rate) or callable(voltage):
            return lambda x: self._state(_at(rate, x), _at(voltage, x), x)
        points = max(
            points_of(self, state_array(self, rate, "rate")),
            points_of(self, state_array(self, voltage, "voltage")),
        )
        if points == 1 and any(varies(population.tau) for population in self.populations):
            return lambda x: self._state(rate, voltage, x)
        return self._state(rate, voltage, self.domain.grid(points))

    def _state(self, rate: object, voltage: object, x: Float[ArrayLike, "..."]) -> State:
        """z at the positions x. With W = πτ r + i v, it is (1 − W̄)/(1 + W̄)."""
        r = np.real(state_array(self, rate, "rate"))
        v = np.real(state_array(self, voltage, "voltage"))
        known = concrete(r)
        if known is not None and (known < 0).any():
            raise ValueError(f"A firing rate cannot be negative; got {known.min():g}.")

        def at_x(samples: Spatial) -> Spatial:
            return self.domain.interpolate(samples, self.domain.locate(x))

        populations = map_profiles(self.populations, at_x)
        taus = _rows(population.tau for population in populations)
        tau = namespace(taus).asarray(taus)
        w_conjugate = np.pi * tau * r - 1j * v
        return (1 - w_conjugate) / (1 + w_conjugate)

    def _drive_rows(self) -> _DriveRows:
        row = self.n_populations
        conductances = {}
        for number, link in enumerate(self.connections):
            if link.reversal is not None:
                conductances[number] = row
                row += 1
        gap_junctions = {}
        for index, population in enumerate(self.populations):
            if varies(population.tau) or varies(population.gap):
                gap_junctions[index] = row
                row += 1
        return _DriveRows(conductances=conductances, gap_junctions=gap_junctions)

    def _plasticities(self) -> dict[int, Plasticity]:
        """The rule of each plastic connection, by the connection's number."""
        return {
            number: link.plasticity
            for number, link in enumerate(self.connections)
            if link.plasticity is not None
        }

    def _release_rows(self) -> dict[int, int]:
        """The row of the outputs that holds u x r, for each plastic connection by its number."""
        first = 2 * self.n_populations
        return {number: row for row, number in enumerate(self._plasticities(), start=first)}

    def coefficients(
        self,
        drive: Float[Array, "drives points"],
        x: Float[Array, "..."],
        t: Scalar,
        slow: Slow | None = None,
    ) -> Triple:
        # With W = πτ r + i v, the two equations are τ W' = Δ + i · current − i W² − leak · W. The
        # leak is g plus the conductances. In z, this is the theta neuron's equation with
        # leak · (1 − z²)/2 added, all over τ.
        taus = [population.tau for population in self.populations]
        leaks = [population.gap for population in self.populations]
        currents = [population.eta for population in self.populations]
        if self.forcing is not None:
            currents = [eta + self.forcing(t, index) for index, eta in enumerate(currents)]
        rows = self._drive_rows()
        inputs = drive[: self.n_populations]
        # A τ that varies always gives its population such a row. Without one, every factor is 1.
        if rows.gap_junctions:
            inputs *= _rows(map(_at_target, taus))
        for index, row in rows.gap_junctions.items():
            currents[index] += _at_target(self.populations[index].gap) * drive[row]
        for number, row in rows.conductances.items():
            link = self.connections[number]
            conductance = _at_target(taus[link.target]) * drive[row]
            currents[link.target] += conductance * cast(Scalar, link.reversal)
            leaks[link.target] += conductance
        current = inputs + _rows(currents)
        delta = _rows(population.delta for population in self.populations)
        c0, c1, c2 = theta_coefficients(current, delta)
        half_leak = _rows(leaks) / 2
        inverse_tau = 1 / _rows(taus)
        return (c0 + half_leak) * inverse_tau, c1 * inverse_tau, (c2 - half_leak) * inverse_tau

    def outputs(
        self, z: Complex[Array, "populations points"], slow: Slow | None = None
    ) -> Float[Array, "outputs points"]:
        # πτ r + i v = (1 − |z|² + 2i Im z)/|1 + z|².
        scale = 1 / ((1 + z.real) ** 2 + z.imag**2)
        pi_tau_rate = (1 - z.real**2 - z.imag**2) * scale
        tau = _rows(population.tau for population in self.populations)
        rate = pi_tau_rate / (jnp.pi * tau)
        releases = []
        for number, rule in self._plasticities().items():
            if slow is None:
                raise TypeError("With plasticity, `outputs` needs the slow variables too.")
            # Without facilitation, u is no variable, and stays at U.
            u = slow.get(_slow_name(number, "u"), rule.U)
            resources = slow[_slow_name(number, "x")]
            releases.append(u * resources * rate[None, self.connections[number].source])
        voltage = 2 * z.imag * scale
        return jnp.concatenate([rate, voltage, *releases])

    def coupling(self) -> list[Connection]:
        drive_rows = self._drive_rows()
        release_rows = self._release_rows()
        synaptic = [
            Connection(
                source=release_rows.get(number, link.source),
                target=drive_rows.conductances.get(number, link.target),
                weight=_in_weight(self.populations[link.target].tau) * link.weight,
                kernel=link.kernel,
                synapse=link.synapse,
            )
            for number, link in enumerate(self.connections)
        ]
        first_voltage = self.n_populations
        electrical = [
            Connection(
                source=first_voltage + index,
                target=drive_rows.gap_junctions.get(index, index),
                weight=_in_weight(population.gap),
                kernel=population.gap_kernel,
            )
            for index, population in enumerate(self.populations)
        ]
        return synaptic + electrical

    def slow_variables(self) -> dict[str, Scalar]:
        time_constants = {}
        for number, rule in self._plasticities().items():
            time_constants[_slow_name(number, "x")] = rule.tau_d
            if rule.tau_f is not None:
                time_constants[_slow_name(number, "u")] = rule.tau_f
        return time_constants

    def slow_rates(
        self,
        z: Complex[Array, "populations points"],
        drive: Float[Array, "drives points"],
        x: Float[Array, "..."],
        t: Scalar,
        slow: Slow,
    ) -> Slow:
        # Tsodyks and Markram's equations, for the resources x and the share u that a spike uses:
        #     x' = (1 − x)/τ_d − u x r,     u' = (U − u)/τ_f + U (1 − u) r
        outputs = self.outputs(z, slow)
        release_rows = self._release_rows()
        changes = {}
        for number, rule in self._plasticities().items():
            x_name = _slow_name(number, "x")
            changes[x_name] = (1 - slow[x_name]) / rule.tau_d - outputs[release_rows[number]]
            if rule.tau_f is not None:
                u_name = _slow_name(number, "u")
                u = slow[u_name]
                r = outputs[self.connections[number].source]
                changes[u_name] = (rule.U - u) / rule.tau_f + rule.U * (1 - u) * r
        return changes


def _in_weight(factor: Spatial) -> Scalar | float:
    """The part of a factor τ or g that goes in a connection's weight, which must be one number."""
    return 1.0 if varies(factor) else factor


def _at_target(factor: Spatial) -> Spatial | float:
    """The rest of that factor, which `coefficients` applies at each point of the target."""
    return factor if varies(factor) else 1.0


def _slow_name(connection: int, letter: str) -> str:
    """The name of the slow variable "x" or "u" of a plastic connection."""
    return f"connections.{connection}.{letter}"


def _at(value: UserState, x: np.ndarray) -> object:
    """`value(x)` for a function of x, and otherwise `value` itself."""
    return value(x) if callable(value) else value


def _rows(values: Iterable[ArrayLike]) -> Float[Array, "rows #points"]:
    """Stack numbers and arrays over the points as rows. If all are numbers, there is one column."""
    return jnp.stack(jnp.broadcast_arrays(*map(jnp.atleast_1d, values)))


def _as_tuple(items: T | Sequence[T]) -> tuple[T, ...]:
    """A list as a tuple, and anything else as a tuple of one."""
    return tuple(items) if isinstance(items, list | tuple) else (cast(T, items),)
