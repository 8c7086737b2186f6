"""The result of a network simulation."""

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from .._arguments import real_number, whole_number
from .._display import Summarised
from ..interface.field import AbstractField
from ..interface.states import slow_row

# Times, and flat indices into (populations, neurons), in order of time.
Spikes = tuple[Float[np.ndarray, " spikes"], Int[np.ndarray, " spikes"]]

# A saved time counts as `since` if it is earlier by less than this share of their spacing.
_TIME_ROUNDING = 1e-9
# The default points along a side for the order parameter. Fewer put more neurons in each mean.
_COARSE_RING = 32
_COARSE_TORUS = 8


class NetworkTrajectory(Summarised, eqx.Module):
    """The result of `simulate_network`. Its arrays are NumPy's, with neurons in order of position.

    Attributes:
        model: The model whose network was simulated.
        ts: Evenly spaced times, both ends included.
        phases: θ, with shape (times, populations, neurons). It is not wrapped: a turn adds 2π.
        offsets: Each neuron's draw from the standard Lorentzian, with shape (populations,
            neurons). A theta neuron has excitability `eta0 + gamma * offset`.
        step: The time step.
        points: The number of positions along a side.
    """

    model: AbstractField
    ts: Float[np.ndarray, " times"]
    phases: Float[np.ndarray, "times populations neurons"]
    offsets: Float[np.ndarray, "populations neurons"]
    step: float
    points: int = eqx.field(static=True)
    _spikes: Spikes | None
    _slow: Float[np.ndarray, "times slow positions"]

    __repr__ = Summarised.__repr__

    @property
    def neurons(self) -> int:
        """The number of neurons in each population."""
        return self.phases.shape[-1]

    @property
    def _members(self) -> int:
        """How many neurons of a population share each position."""
        return self.neurons // self.points**self.model.domain.dim

    @property
    def x(self) -> Float[np.ndarray, "..."]:
        """The position of each neuron: shape (neurons,), or (2, neurons) on a torus."""
        return np.repeat(np.asarray(self.model.domain.grid(self.points)), self._members, axis=-1)

    def spikes(self, population: int = 0) -> Spikes:
        """The time of each spike of one population, in order, and the neuron that fired it."""
        population = whole_number("population", population, 0, self.model.n_populations - 1)
        if self._spikes is None:
            raise ValueError("This network was simulated with spikes=False, so it kept no times.")
        times, index = self._spikes
        in_population = index // self.neurons == population
        return times[in_population], index[in_population] % self.neurons

    def variable(self, name: str) -> Float[np.ndarray, "times positions"]:
        """One of the model's slow variables, which the neurons at a position share."""
        return self._slow[:, slow_row(self.model, name)]

    def firing_rate(
        self, *, since: float | None = None, points: int | None = None
    ) -> Float[np.ndarray, "populations neurons"]:
        """Each neuron's spikes in a unit of time. As in the field, a backward turn counts −1.

        Args:
            since: Count from the first saved time at or after this, to leave out a transient.
            points: Give the mean of the neurons nearest each point of this grid instead.
        """
        first = 0
        if since is not None:
            slack = _TIME_ROUNDING * (self.ts[1] - self.ts[0])
            first = int(np.searchsorted(self.ts, real_number("since", since) - slack))
        if first >= len(self.ts) - 1:
            raise ValueError(f"since must be at most {self.ts[-2]:g}; got {since!r}.")
        turns = np.floor((self.phases[[first, -1]] - self.model.spike_phase) / (2 * np.pi))
        rates = (turns[1] - turns[0]) / (self.ts[-1] - self.ts[first])
        return rates if points is None else self._local_mean(rates, points)

    def order_parameter(
        self, points: int | None = None
    ) -> Complex[np.ndarray, "times populations points"]:
        """The field's z: the mean of exp(iθ) over the neurons nearest each point of a grid.

        Args:
            points: The grid. The default is 32 on a ring and 8 a side on a torus, or the
                network's own if that is coarser or made of nodes.
        """
        points = self._coarse_points if points is None else points
        return np.stack([self._local_mean(np.exp(1j * theta), points) for theta in self.phases])

    @property
    def _coarse_points(self) -> int:
        domain = self.model.domain
        if not domain.translations:
            return self.points
        return min(self.points, _COARSE_RING if domain.dim == 1 else _COARSE_TORUS)

    def _local_mean(
        self, values: Inexact[np.ndarray, "populations neurons"], points: int
    ) -> Inexact[np.ndarray, "populations points"]:
        """Average the neurons' values over each cell of a coarser grid.

        Each position stands for the cell around it, which an edge of the new grid can cut. So the
        mean over a new cell is taken as the difference of the running integral at its two edges.
        """
        domain = self.model.domain
        points = domain.check_points(whole_number("points", points, 1, self.points))
        values = values.reshape(len(values), *(self.points,) * domain.dim, -1).mean(axis=-1)
        # The new edges, in units in which the old cell k runs from k to k + 1.
        edges = (np.arange(points + 1) - 0.5) * self.points / points + 0.5
        whole, part = np.divmod(edges, 1)
        # The first edge can lie before 0, on the other side of the periodic domain.
        laps, cell = np.divmod(whole.astype(int), self.points)
        # Each turn averages along the last axis, and then moves another axis of space there.
        for _ in range(domain.dim):
            total = np.cumsum(values, axis=-1)
            integral = laps * total[..., -1:] + total[..., cell] - (1 - part) * values[..., cell]
            values = np.moveaxis(np.diff(integral) * points / self.points, -1, 1)
        return values.reshape(len(values), -1)

    def _summary(self) -> tuple[str, dict[str, str]]:
        positions = self.points**self.model.domain.dim
        return "NetworkTrajectory", {
            "model": repr(self.model),
            "neurons": f"{self.neurons} in each population, at {positions} position(s)",
            "time": f"{self.ts[0]:g} to {self.ts[-1]:g} in steps of {self.step:.3g}, "
            f"saved {len(self.ts)} times",
            "spikes": "not kept" if self._spikes is None else str(len(self._spikes[0])),
            "mean rate": ", ".join(f"{rate:.4g}" for rate in self.firing_rate().mean(axis=1)),
        }
