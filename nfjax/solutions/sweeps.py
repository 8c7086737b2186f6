"""The result of a sweep."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import cast

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._display import Summarised, progress_bar
from .._tables import Along, Labelled, WithAxes, by_direction
from .results import Measure, Orbit, SteadyState, as_given, wrap
from .solution import Solution


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep(Summarised, WithAxes):
    """Orbits or steady states on a grid of parameter values, with one axis for each parameter.

    `sweep[i]` or `sweep[i, j]` is one member, an `Orbit` or a `SteadyState`.

    Attributes:
        parameters: The values along each axis by dotted path, in the order of the axes.
        converged: Where a solution was found. Elsewhere the numbers are NaN.
        complete: False if the sweep was interrupted, so that some members were never tried.
    """

    parameters: dict[str, Float[np.ndarray, " _values"]]
    converged: Bool[np.ndarray, "*grid"]
    complete: bool
    # The solution that the sweep began with. All members share its resolution.
    _start: Solution
    _coefficients: Float[np.ndarray, "*grid drives modes terms"]
    _periods: Float[np.ndarray, "*grid"]
    _rotations: Float[np.ndarray, "*grid"]
    # Only if the start's frame moves.
    _velocities: Float[np.ndarray, "*grid dim"] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values along each axis."""
        return self.converged.shape

    @property
    def period(self) -> Float[np.ndarray, "*grid"]:
        """The period of each orbit."""
        if not self._start.periodic:
            raise AttributeError("Steady states have no period. Use `map` for other quantities.")
        return self._periods

    @property
    def velocity(self) -> Float[np.ndarray, "..."]:
        """The velocity of each member's frame. On a torus, a last axis holds the pair."""
        return as_given(velocities_of(self))

    @functools.cached_property
    def error(self) -> Float[np.ndarray, "*grid"]:
        """Each member's estimated relative error. It costs about as much as the sweep did."""
        return self.map(lambda member: member.error)

    def map(self, function: Measure, *, progress: bool = True) -> PyTree[np.ndarray]:
        """`function` of each converged member, one at a time, with NaN for the others.

        Args:
            function: Takes an `Orbit` or `SteadyState`. Returns a number, an array or a pytree.
            progress: Whether a long run shows a progress bar.

        Returns:
            The same pytree, whose arrays begin with the axes of the grid. Booleans become 0 and 1.
        """

        def on_grid(*values: np.ndarray) -> np.ndarray:
            stacked = np.stack(values)
            full = np.full(self.shape + stacked.shape[1:], np.nan, np.result_type(stacked, float))
            full[self.converged] = stacked
            return full

        results = []
        with progress_bar(progress, "Sweep.map", total=int(self.converged.sum())) as bar:
            for index in np.argwhere(self.converged):
                results.append(function(self[tuple(index)]))
                bar.update()
        return jax.tree.map(on_grid, *results)

    def __getitem__(self, index: int | tuple[int, ...]) -> Orbit | SteadyState:
        indices = index if isinstance(index, tuple) else (index,)
        are_integers = all(np.ndim(i) == 0 and np.asarray(i).dtype.kind in "iu" for i in indices)
        if not are_integers or len(indices) != len(self.shape):
            raise TypeError(
                f"A member of this sweep takes one whole number for each of "
                f"{', '.join(self.parameters)}; got {index!r}."
            )
        indices = tuple(map(int, indices))
        axes = zip(self.parameters.items(), indices, strict=True)
        parameters = {path: values[i] for (path, values), i in axes}
        member = Solution.of(
            model=self._start.model.replace(parameters),
            series=self._coefficients[indices],
            period=self._periods[indices],
            resolution=self._start.resolution,
            pinned=self._start.pinned,
            frame=self._start.frame.like(self._rotations[indices], velocities_of(self)[indices]),
        )
        return cast(Orbit | SteadyState, wrap(member, self.converged[indices]))

    def __iter__(self) -> Iterator[Orbit | SteadyState]:
        """Every member, with the last axis running fastest."""
        return (self[index] for index in np.ndindex(self.shape))

    def __len__(self) -> int:
        return self.converged.size

    @functools.cached_property
    def _mean_rates(self) -> Float[np.ndarray, "*grid"]:
        if not self.converged.any():
            return np.full(self.shape, np.nan)
        return self.map(lambda member: np.mean(np.asarray(member.firing_rate())))

    def _labelled(self) -> Labelled:
        """Orbits are listed by their period, and steady states by their mean firing rate."""
        variables = {"converged": self.converged}
        if self._start.periodic:
            variables["period"] = self.period
        else:
            variables["firing_rate"] = self._mean_rates
        if self._start.frame.rotation is not None:
            variables["rotation"] = self._rotations
        if self._start.moves:
            variables |= by_direction("velocity", velocities_of(self))
        coordinates = {
            f"parameter {path}" if path in variables else path: values
            for path, values in self.parameters.items()
        }
        axes = tuple(coordinates)
        return Labelled(coordinates, {name: Along(axes, x) for name, x in variables.items()})

    def _summary(self) -> tuple[str, dict[str, str]]:
        """The title and the rows that are shown for this sweep."""
        rows = {
            path: f"{len(values)} from {values.min():.6g} to {values.max():.6g}"
            for path, values in self.parameters.items()
        }
        rows["converged"] = f"{self.converged.sum()} of {self.converged.size}"
        if self._start.periodic:
            rows["period"] = f"{np.nanmin(self.period):.6g} to {np.nanmax(self.period):.6g}"
        rows["resolution"] = self._start.describe()
        title = f"Sweep of {'Orbit' if self._start.periodic else 'SteadyState'}s"
        return title if self.complete else f"{title} (interrupted)", rows


def velocities_of(sweep: Sweep) -> Float[np.ndarray, "*grid dim"]:
    """The velocity of each member, with an axis for the directions on any domain."""
    if sweep._velocities is not None:
        return sweep._velocities
    return np.where(sweep.converged[..., None], np.zeros(sweep._start.model.domain.dim), np.nan)
