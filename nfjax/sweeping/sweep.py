"""`sweep`: spreading from one solution over a grid of parameter values."""

import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from .._arguments import UserArray, as_vector, read_array
from .._display import progress_bar
from .._errors import AccuracyWarning, ConvergenceError, SizeLimitError
from .._tracing import require_values
from ..interface.field import AbstractField
from ..interface.scales import typical_size
from ..parameters.parts import is_real
from ..parameters.ranges import range_of
from ..solutions.results import MAX_VALUES, AbstractSolution, read_solution
from ..solutions.solution import Solution
from ..solutions.sweeps import Sweep
from ..storage.archive import fields_of
from .batches import Batches, Members
from .checkpoint import SweepCheckpoint

MAX_MEMBERS = 2**20
# Members this close, in relative terms, count as neighbours. Fine grids then fill whole batches.
_REACH = 0.02
# How often a step that fails is halved: between adjacent members, and from the start to the grid.
_HALVINGS, _FIRST_HALVINGS = 3, 8

Axes = dict[str, Float[np.ndarray, " _values"]]


def sweep(
    orbit: AbstractSolution,
    parameters: Mapping[str, UserArray],
    *,
    devices: Sequence[Any] | None = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
) -> Sweep:
    """Solve for every combination of parameter values, at the resolution of `orbit`.

    It spreads outwards from `orbit`, and starts each member from a converged neighbour. So it
    covers the connected region in which that solution exists, stable or not, and does not turn
    round folds. After Ctrl-C it returns the members that are finished.

    Args:
        orbit: An `Orbit` or a `SteadyState`. Its own parameters need not be on the grid.
        parameters: The values for each dotted path, such as `{"eta0": [-0.9, -0.8, -0.7]}`.
            Several paths make a grid, with its axes in their order.
        devices: The JAX devices that share the work; by default all of them, on every host.
        batch_size: How many members each device solves at once. The default is 1 on a CPU, and
            on an accelerator what fits in about 2 GiB, up to 64.
        checkpoint: A file that the sweep is saved to as it grows. If it exists, its members are
            kept and the sweep goes on from them. The grid may have gained values.
        progress: Whether a long sweep shows a progress bar.

    Raises:
        ConvergenceError: If no member at all can be reached from `orbit`.
    """
    require_values("sweep", (orbit, parameters), "Transform `solve`, which `vmap` can batch.")
    start = read_solution(orbit, "sweep")
    axes = _read_axes(orbit.model, parameters)
    count = math.prod(map(len, axes.values()))
    if count > (most := min(MAX_MEMBERS, MAX_VALUES // orbit.coefficients.size)):
        raise SizeLimitError(
            f"A sweep of {count} members is beyond the limit of {most} at this resolution. Use "
            "fewer values, or sweep the grid in parts."
        )
    batches = Batches(start, tuple(axes), count, devices, batch_size)
    front = _Front(start, {path: np.unique(values) for path, values in axes.items()})
    saver = SweepCheckpoint(checkpoint)
    earlier = saver.resume(start, axes)
    if earlier is not None:
        front.take_from(earlier)
    complete = earlier is not None and earlier.complete and front.has_grid_of(earlier)
    show = progress and jax.process_index() == 0
    solved = int(front.converged.sum())
    with progress_bar(show, "sweep", total=front.converged.size, initial=solved) as bar:

        def note_solved(new: int) -> None:
            bar.update(new)
            if new:
                saver.save(lambda: front.result(axes, complete=False))

        try:
            if not complete:
                front.spread(batches, note_solved)
                complete = True
        except KeyboardInterrupt:
            if not front.converged.any():
                raise
        finally:
            if front.converged.any():
                saver.save(lambda: front.result(axes, complete), force=True)
    result = front.result(axes, complete)
    if not complete:
        warnings.warn(
            f"The sweep was interrupted with {result.converged.sum()} of {count} members solved.",
            AccuracyWarning,
            stacklevel=2,
        )
    return result


def _read_axes(model: AbstractField, parameters: object) -> Axes:
    if not isinstance(parameters, Mapping) or not parameters:
        raise TypeError(
            f"sweep needs values for each path, such as {{'eta0': [-0.8, -0.7]}}; got "
            f"{parameters!r:.80}."
        )
    axes = {}
    for path, given in parameters.items():
        now = model.get(path)
        if not is_real(now) or now.ndim:
            raise ValueError(
                f"{path!r} is not one real number, so it cannot be an axis of a sweep. Name one "
                "entry of an array as in 'kernel.cos.1', or map `solve` over whole models."
            )
        try:
            values = np.asarray(as_vector(read_array(f"The axis {path!r}", given)))
        except TypeError:
            values = np.zeros(0)
        if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
            raise ValueError(f"The values of {path!r} must be a non-empty list of real numbers.")
        # The model names any value outside its domain now, before any work is done.
        for value in (values.min(), values.max()):
            model.replace({path: value})
        axes[path] = values.astype(float)
    return axes


class _Front:
    """The solved region of a grid with sorted axes, which grows in waves.

    What a wave holds, and where each member starts from, never depends on the batches. That is
    why the numbers do not depend on the devices.
    """

    def __init__(self, start: Solution, axes: Axes):
        self.start, self.axes = start, axes
        self.shape = tuple(map(len, axes.values()))
        values = np.stack(np.meshgrid(*axes.values(), indexing="ij"), -1).reshape(-1, len(axes))
        series = np.full((len(values), *start.series.shape), np.nan)
        self.members = Members(values, series, *np.full((2, len(values)), np.nan))

    @property
    def converged(self) -> Bool[np.ndarray, " members"]:
        return np.isfinite(self.members.period)

    def _places(self, axes: Axes) -> Int[np.ndarray, "*grid"]:
        """Where the members of a grid stand, whose values are among ours in any order."""
        places = np.ix_(*(np.searchsorted(self.axes[path], axes[path]) for path in axes))
        # A value that is not among ours gets a place too, which means nothing.
        return np.asarray(np.ravel_multi_index(places, self.shape, mode="clip"))

    def result(self, axes: Axes, complete: bool) -> Sweep:
        """The members so far, in the order of the values as they were given."""
        members = self.members.take(self._places(axes))
        return Sweep(
            parameters=axes,
            converged=np.isfinite(members.period),
            complete=complete,
            _start=self.start,
            _coefficients=members.series,
            _periods=members.period,
            _rotations=members.rotation,
        )

    def take_from(self, earlier: Sweep) -> None:
        """Count the converged members of `earlier` as solved. All must be on this grid."""
        fields = fields_of(earlier)
        # It stays the start, so that the first call can be made again.
        self.start = fields["start"]
        places = self._places(earlier.parameters)[earlier.converged]
        known = (
            fields[name][earlier.converged] for name in ("coefficients", "periods", "rotations")
        )
        self.members.put(places, Members(self.members.values[places], *known))

    def has_grid_of(self, earlier: Sweep) -> bool:
        axes = earlier.parameters.items()
        return all(np.array_equal(np.unique(values), self.axes[path]) for path, values in axes)

    def spread(self, batches: Batches, count: Callable[[int], object]) -> None:
        self._enter(batches, count)
        cell, tried = (
            [1 / self._reach(path) for path in self.axes],
            np.full(len(self.converged), -1),
        )
        places = np.indices(self.shape)
        while not self.converged.all():
            transform = ndimage.distance_transform_edt(
                ~self.converged.reshape(self.shape), sampling=cell, return_indices=True
            )
            distance, nearest = cast(tuple[np.ndarray, np.ndarray], transform)
            source = np.ravel_multi_index(tuple(nearest), self.shape).ravel()
            # A member that failed gets another try when a nearer neighbour has converged.
            near = distance.ravel() <= 1 + 1e-9
            wave = np.flatnonzero(near & ~self.converged & (source != tried))
            if not wave.size:
                return
            tried[wave] = source[wave]
            adjacent = np.abs(nearest - places).max(axis=0).ravel()[wave] == 1
            self._carry(batches, self.members.take(source[wave]), wave, _HALVINGS * adjacent, count)

    def _reach(self, path: str) -> int:
        """How many cells along an axis count as near."""
        values, positive = self.axes[path], range_of(self.start.model, path).positive
        least = 0.0 if positive else typical_size(self.start.model, path)
        gaps = np.diff(values) / (least + np.abs(values[:-1]))
        return max(1, int(_REACH / gaps.max())) if gaps.size else 1

    def _enter(self, batches: Batches, count: Callable[[int], object]) -> None:
        """Solve the corners of the cell that holds the start, or that is nearest to it."""
        start = self.start
        here = np.array([start.model.get(path) for path in self.axes])
        sides = (
            np.unique(
                np.clip(np.searchsorted(values, value) - np.array([1, 0]), 0, len(values) - 1)
            )
            for values, value in zip(self.axes.values(), here, strict=True)
        )
        corners = np.ravel(np.ravel_multi_index(np.ix_(*sides), self.shape))
        corners = corners[~self.converged[corners]]
        one = Members(*(np.asarray(part)[None] for part in Members.of(here, start)))
        halvings = np.full(len(corners), _FIRST_HALVINGS)
        self._carry(batches, one.take(0 * corners), corners, halvings, count)
        if not self.converged.any():
            origin = ", ".join(f"{p} = {v:g}" for p, v in zip(self.axes, here, strict=True))
            raise ConvergenceError(
                f"The solution at {origin} could not be followed to the nearest values on the "
                "grid. It may end, or turn at a fold, on the way: `continue_branch` shows which."
            )

    def _carry(
        self,
        batches: Batches,
        guesses: Members[np.ndarray],
        wave: Int[np.ndarray, " wave"],
        halvings: Int[np.ndarray, " wave"],
        count: Callable[[int], object],
    ) -> None:
        """Take each guess to its member of the wave, in shorter steps where a long one fails."""
        origins, targets = guesses.values.copy(), self.members.values[wave]
        reached, step = np.zeros(len(wave)), np.ones(len(wave))
        while (active := np.flatnonzero((reached < 1) & (step >= 0.5**halvings))).size:
            for first in range(0, len(active), batches.size):
                index = active[first : first + batches.size]
                goal = reached[index] + step[index]
                values = targets[index] + (1 - goal)[:, None] * (origins[index] - targets[index])
                found = batches(guesses.take(index), values)
                good = np.isfinite(found.period)
                arrived = good & (goal == 1)
                self.members.put(wave[index[arrived]], found.take(arrived))
                guesses.put(index[good], found.take(good))
                reached[index[good]] = goal[good]
                step[index[~good]] /= 2
                count(int(arrived.sum()))
