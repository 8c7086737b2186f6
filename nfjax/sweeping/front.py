"""The solved region of a sweep's grid, and how it grows."""

from collections.abc import Callable
from typing import cast

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from .._errors import ConvergenceError
from ..interface.scales import typical_size
from ..parameters.ranges import range_of
from ..solutions.solution import Solution
from ..solutions.sweeps import Sweep, velocities_of
from ..storage.archive import fields_of
from .batches import Batches, Members

# Members this close, in relative terms, count as neighbours. Fine grids then fill whole batches.
_REACH = 0.02
# A member at exactly that distance must count, although the distance is rounded.
_ROUNDING = 1e-9
# How often a step between adjacent members is halved if it fails. Each member beyond the edge of
# the solution's region pays for all of these.
_HALVINGS = 3
# The same for the step from the start to the grid, which can be long and is taken only once.
_FIRST_HALVINGS = 8

# The values of each parameter, by its dotted path.
Axes = dict[str, Float[np.ndarray, " _values"]]
# Is told how many members have been solved after each batch.
Report = Callable[[int], object]


class Front:
    """The solved region of a grid with sorted axes, which grows in rounds.

    A round is all the unsolved members that have a solved neighbour. What it holds, and where each
    member starts from, never depends on the batches. So the numbers do not depend on the devices.
    Members are numbered by their place in the flattened grid.
    """

    def __init__(self, start: Solution, axes: Axes):
        self.start = start
        self.axes = axes
        self.shape = tuple(map(len, axes.values()))
        values = np.stack(np.meshgrid(*axes.values(), indexing="ij"), -1).reshape(-1, len(axes))
        count = len(values)
        self.members = Members(
            values=values,
            series=np.full((count, *start.series.shape), np.nan),
            period=np.full(count, np.nan),
            rotation=np.full(count, np.nan),
            velocity=np.full((count, start.model.domain.dim), np.nan),
        )

    @property
    def converged(self) -> Bool[np.ndarray, " members"]:
        return np.isfinite(self.members.period)

    def result(self, axes: Axes, complete: bool) -> Sweep:
        """The members so far, on the user's `axes`, whose values can be in any order."""
        members = self.members.take(self._numbers_of(axes))
        return Sweep(
            parameters=axes,
            converged=np.isfinite(members.period),
            complete=complete,
            _start=self.start,
            _coefficients=members.series,
            _periods=members.period,
            _rotations=members.rotation,
            _velocities=members.velocity if self.start.moves else None,
        )

    def take_from(self, earlier: Sweep) -> None:
        """Count the converged members of `earlier` as solved. All must be on this grid."""
        fields = fields_of(earlier)
        # The checkpoint keeps its first start, so that the first call can be made again.
        self.start = fields["start"]
        solved = earlier.converged
        numbers = self._numbers_of(earlier.parameters)[solved]
        known = Members(
            values=self.members.values[numbers],
            series=fields["coefficients"][solved],
            period=fields["periods"][solved],
            rotation=fields["rotations"][solved],
            velocity=velocities_of(earlier)[solved],
        )
        self.members.put(numbers, known)

    def has_grid_of(self, earlier: Sweep) -> bool:
        return all(
            np.array_equal(np.unique(values), self.axes[path])
            for path, values in earlier.parameters.items()
        )

    def spread(self, batches: Batches, report: Report) -> None:
        """Solve in rounds, until each unsolved member has tried all its solved neighbours."""
        self._enter_grid(batches, report)
        # In these units, a member's neighbours lie within a distance of 1.
        cell_sides = [1 / self._reach(path) for path in self.axes]
        last_source = np.full(len(self.converged), -1)
        indices = np.indices(self.shape)
        while not self.converged.all():
            # For each member: the distance to the nearest solved one, and the indices of that.
            transform = ndimage.distance_transform_edt(
                ~self.converged.reshape(self.shape), sampling=cell_sides, return_indices=True
            )
            distance, nearest = cast(tuple[np.ndarray, np.ndarray], transform)
            source = np.ravel_multi_index(tuple(nearest), self.shape).ravel()
            within_reach = distance.ravel() <= 1 + _ROUNDING
            # A member that failed gets another try when a nearer neighbour has converged.
            chosen = np.flatnonzero(within_reach & ~self.converged & (source != last_source))
            if not chosen.size:
                return
            last_source[chosen] = source[chosen]
            # A longer step is not halved: if it fails, a member in between gives the next try.
            adjacent = np.abs(nearest - indices).max(axis=0).ravel()[chosen] == 1
            halvings = np.where(adjacent, _HALVINGS, 0)
            self._solve_round(batches, self.members.take(source[chosen]), chosen, halvings, report)

    def _numbers_of(self, axes: Axes) -> Int[np.ndarray, "*grid"]:
        """Our number for each member of another grid, whose values are among ours in any order."""
        indices = np.ix_(*(np.searchsorted(self.axes[path], axes[path]) for path in axes))
        # A value that is not among ours gets a number too, which means nothing.
        return np.asarray(np.ravel_multi_index(indices, self.shape, mode="clip"))

    def _reach(self, path: str) -> int:
        """How many cells along an axis count as near."""
        model = self.start.model
        values = self.axes[path]
        # A parameter that can pass through zero needs a scale besides its own value.
        scale = 0.0 if range_of(model, path).positive else typical_size(model, path)
        relative_gaps = np.diff(values) / (scale + np.abs(values[:-1]))
        if not relative_gaps.size:
            return 1
        return max(1, int(_REACH / relative_gaps.max()))

    def _enter_grid(self, batches: Batches, report: Report) -> None:
        """Solve the corners of the cell that holds the start, or that is nearest to it."""
        origin = np.array([self.start.model.get(path) for path in self.axes])
        sides = []
        for values, value in zip(self.axes.values(), origin, strict=True):
            above = np.searchsorted(values, value)
            sides.append(np.unique(np.clip([above - 1, above], 0, len(values) - 1)))
        corners = np.ravel(np.ravel_multi_index(np.ix_(*sides), self.shape))
        corners = corners[~self.converged[corners]]
        guesses = Members.of(origin, self.start).as_batch().take(np.zeros_like(corners))
        halvings = np.full(len(corners), _FIRST_HALVINGS)
        self._solve_round(batches, guesses, corners, halvings, report)
        if not self.converged.any():
            where = ", ".join(f"{p} = {v:g}" for p, v in zip(self.axes, origin, strict=True))
            raise ConvergenceError(
                f"The solution at {where} could not be followed to the nearest values on the "
                "grid. It may end, or turn at a fold, on the way: `continue_branch` shows which."
            )

    def _solve_round(
        self,
        batches: Batches,
        guesses: Members[np.ndarray],
        chosen: Int[np.ndarray, " members"],
        halvings: Int[np.ndarray, " members"],
        report: Report,
    ) -> None:
        """Take each guess to its member of the round, along a straight line in the parameters.

        Each first tries the whole way. After a failure its step is halved, at most `halvings`
        times. `guesses` is overwritten with the solutions on the way.
        """
        origins = guesses.values.copy()
        targets = self.members.values[chosen]
        # These are shares of the way. They are sums of powers of 2, so the end is exactly 1.
        reached = np.zeros(len(chosen))
        step = np.ones(len(chosen))
        shortest_step = 0.5**halvings
        while True:
            active = np.flatnonzero((reached < 1) & (step >= shortest_step))
            if not active.size:
                return
            for first in range(0, len(active), batches.size):
                batch = active[first : first + batches.size]
                goal = reached[batch] + step[batch]
                values = targets[batch] + (1 - goal)[:, None] * (origins[batch] - targets[batch])
                solutions = batches(guesses.take(batch), values)
                converged = np.isfinite(solutions.period)
                arrived = converged & (goal == 1)
                self.members.put(chosen[batch[arrived]], solutions.take(arrived))
                guesses.put(batch[converged], solutions.take(converged))
                reached[batch[converged]] = goal[converged]
                step[batch[~converged]] /= 2
                report(int(arrived.sum()))
