"""The field equation in time, with its synapses, slow variables and delays.

    outputs = h(z, slow)
    drives, filters' = coupling(outputs, filters, the past)
    z', slow' = f(z, drives, slow, t)

`vector_field` is the only statement of it. The coupling is linear, so the same function is the
linearised equation when it is given the derivatives of h and f in their place. `FieldPoints` has h
and f themselves, for simulation. `equations/flow.py` has their derivatives, for stability.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, cast

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ..coupling.operator import AbstractCoupling, Coupling, Past, Signal
from ..coupling.spread import Taps
from ..coupling.transform import Transform
from ..interface.field import AbstractField
from ..interface.layout import grid_transform, layout, own_coupling
from ..interface.sites import Coefficients, Sites
from ..parameters.parts import Scalar
from ..parameters.trees import rebuild
from .history import NO_LAG, History

# The state of the neurons, in whatever form the `Points` take it.
Neurons = Inexact[Array, "..."]
# Some signals, each in the form that the coupling takes.
Signals = Float[Array, "rows ..."]


class Points(Protocol):
    """What the points do at one time."""

    @property
    def slow(self) -> int:
        """The number of slow variables."""
        ...

    def outputs(self, z: Neurons, slow: Signals) -> Signals:
        """h: what the model's own connections read."""
        ...

    def rates(self, z: Neurons, drive: Signals) -> tuple[Neurons, list[Signal]]:
        """f: the rates of z and of each slow variable. Those are the last rows of `drive`."""
        ...


class Rates(NamedTuple):
    """The derivative of the state in time, and the drive that goes with it."""

    z: Neurons
    # The filters, and then the slow variables.
    stages: Signals
    # The model's own drives, and then the slow variables.
    drive: Signals


def slow_rows(points: Points, stages: Signals) -> Signals:
    """The slow variables, which are the last of the stages."""
    return stages[len(stages) - points.slow :]


def vector_field(
    points: Points, coupling: AbstractCoupling, z: Neurons, stages: Signals, past: Past | None
) -> Rates:
    """The right-hand side of the field equation.

    Args:
        points: What the points do at this time.
        coupling: The model's own coupling, without the loops of its slow variables.
        z: The state of the neurons.
        stages: The states of the filters, and then the slow variables.
        past: Reads delayed signals. Without it, every signal arrives at once.
    """
    slow = slow_rows(points, stages)
    coupled = coupling.in_time(points.outputs(z, slow), stages, past)
    drive = jnp.stack([*coupled.drives, *slow])
    velocity, slow_rates = points.rates(z, drive)
    changes = [*coupled.stages, *slow_rates]
    return Rates(z=velocity, stages=jnp.stack(changes) if changes else stages, drive=drive)


class FieldPoints(NamedTuple):
    """The model's own equations on a grid, with signals in spatial modes.

    As the rate of z it gives the `Coefficients`, since a step with noise needs those.
    """

    sites: Sites
    transform: Transform
    t: Scalar

    @property
    def slow(self) -> int:
        return len(self.sites.model.slow_variables())

    def outputs(
        self, z: Complex[Array, "populations points"], slow: Float[Array, "slow modes"]
    ) -> Float[Array, "outputs modes"]:
        on_grid = self.transform.to_grid(slow) if self.slow else slow
        return self.transform.to_modes(self.sites.emitted(z, on_grid))

    def rates(
        self, z: Complex[Array, "populations points"], drive: Float[Array, "drives modes"]
    ) -> tuple[Neurons, list[Float[Array, " modes"]]]:
        on_grid = self.transform.to_grid(drive)
        c = cast(Neurons, self.sites.coefficients(on_grid, self.t))
        if not self.slow:
            return c, []
        return c, list(self.transform.to_modes(self.sites.slow_rates(z, on_grid, self.t)))


class Field(NamedTuple):
    """A model on a grid, ready to be integrated."""

    sites: Sites
    transform: Transform
    coupling: Coupling
    # For each connection whose kernel conducts, by its number.
    taps: Mapping[int, Taps]

    @classmethod
    def of(cls, sites: Sites, transform: Transform, taps: Mapping[int, Taps]) -> "Field":
        coupling = own_coupling(sites.model, transform.modes)
        # The coupling lets a delay of zero bypass the past, and would lose the derivative in it.
        paths = tuple(
            path if path.lag is None else rebuild(path, {"lag": path.lag + NO_LAG})
            for path in coupling.paths
        )
        return cls(
            sites=sites.in_time(),
            transform=transform,
            coupling=rebuild(coupling, {"paths": paths}),
            taps=taps,
        )

    @classmethod
    def on_grid(cls, model: AbstractField, points: int, taps: Mapping[int, Taps]) -> "Field":
        return cls.of(Sites.grid(model, points), grid_transform(model, points), taps)

    def without(self, idle: tuple[int, ...]) -> "Field":
        """The same field, with no work spent on these connections, whose weights are zero."""
        return self._replace(coupling=rebuild(self.coupling, {"idle": idle}))

    def with_inputs(self, window: Scalar, current: Float[Array, "populations points"]) -> "Field":
        return self._replace(sites=self.sites.in_time(window, current))

    @property
    def drive_shape(self) -> tuple[int, int]:
        """The drives and the slow variables, and their modes."""
        sizes = layout(self.sites.model, self.transform.points)
        return sizes.drives, sizes.size

    def lags_of(self, number: int) -> Float[Array, "rows #modes"]:
        """The lags at which a delayed connection reads its source."""
        path = self.coupling.paths[number]
        return jnp.atleast_2d(self.taps[number].lags if path.conducts else jnp.asarray(path.lag))

    def lags(self, most: int) -> Float[Array, " lags"]:
        """The delays of the synapses, and those of each network with no more than `most` pairs."""
        on_network = not self.sites.model.domain.translations
        lags = [
            self.lags_of(number).ravel()
            for number, path in enumerate(self.coupling.paths)
            if path.delayed and (on_network or not path.conducts)
        ]
        return jnp.concatenate([jnp.zeros(0), *(some for some in lags if len(some) <= most)])

    def outputs(
        self, z: Complex[Array, "populations points"], stages: Float[Array, "stages modes"]
    ) -> Float[Array, "outputs modes"]:
        """What the points send, which does not depend on the time."""
        points = FieldPoints(sites=self.sites, transform=self.transform, t=jnp.zeros(()))
        return points.outputs(z, slow_rows(points, stages))

    def coefficients(
        self,
        t: Scalar,
        z: Complex[Array, "populations points"],
        stages: Float[Array, "stages modes"],
        past: Past | None,
    ) -> Rates:
        """The `vector_field` at time `t`, with the coefficients of z' in place of its value."""
        points = FieldPoints(sites=self.sites, transform=self.transform, t=t)
        return vector_field(points, self.coupling, z, stages, past)

    def rates(
        self,
        t: Scalar,
        z: Complex[Array, "populations points"],
        stages: Float[Array, "stages modes"],
        history: History | None,
    ) -> Rates:
        """The `vector_field` at time `t`. Without a `history`, every signal arrives at once."""

        def past(number: int, sent: Signal) -> Signal:
            assert history is not None
            path = self.coupling.paths[number]
            signals = history.before(t, self.lags_of(number), path.source, sent)
            return self.taps[number].sum(signals) if path.conducts else signals[0]

        rates = self.coefficients(t, z, stages, None if history is None else past)
        return rates._replace(z=Coefficients(*rates.z).velocity(z))
