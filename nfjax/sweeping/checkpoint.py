"""Saving a sweep as it grows, and resuming from the file."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Float

from ..solutions.results import unwrap
from ..solutions.solution import Solution
from ..solutions.sweeps import Sweep
from ..storage.checkpoint import CheckpointFile
from ..storage.sweeps import decode_sweep, encode_sweep, start_of

# A start that is found again differs from the saved one by less than this share of its drive.
_SAME_START = 1e-4


class SweepCheckpoint(CheckpointFile):
    """The checkpoint of a sweep. On a cluster all processes read it, and the first writes it."""

    def resume(
        self, start: Solution, axes: Mapping[str, Float[np.ndarray, " _values"]]
    ) -> Sweep | None:
        """The sweep in the file, if there is a file. `axes` must hold all its finished members."""
        saved = None
        arrays = self._read("Sweep")
        if arrays is not None:
            with self._decoding():
                saved = decode_sweep(arrays, start.model)
            self._require_same_run(saved, start, axes)
        if self.path is not None and jax.process_count() > 1:
            # Processes that began with different members would plan different batches.
            multihost_utils.assert_equal(
                np.array(0 if saved is None else saved.converged.sum()),
                f"Every process must see the same checkpoint at {str(self.path)!r}.",
            )
        return saved

    def save(self, sweep: Callable[[], Sweep], *, force: bool = False) -> None:
        """Write the result of `sweep()`, which is called only if a write is due or forced."""
        if jax.process_index() == 0:
            self._store(lambda: ("Sweep", encode_sweep(sweep())), force)

    def _require_same_run(
        self, saved: Sweep, start: Solution, axes: Mapping[str, Float[np.ndarray, " _values"]]
    ) -> None:
        """Refuse a saved sweep of another model or solution, or one that `axes` would cut."""
        first = start_of(saved)
        self._require_same_paths(tuple(saved.parameters), tuple(axes))
        self._require_same_model(first.model, start.model, tuple(axes))
        if first.resolution != start.resolution:
            raise self._refusal(f"has {first.describe()}, and this start has {start.describe()}")
        if not any(_is_same(known, start) for known in [first, *_members_at(saved, start)]):
            raise self._refusal("holds a sweep that does not pass through this start")
        solved = np.nonzero(saved.converged)
        for (path, values), places in zip(saved.parameters.items(), solved, strict=True):
            missing = np.setdiff1d(values[places], axes[path])
            if missing.size:
                raise self._refusal(
                    f"has members at {path} = {missing[0]:.17g}, which this grid would lose"
                )


def _members_at(saved: Sweep, start: Solution) -> list[Solution]:
    """A list of the one member that has the parameters of `start`, or an empty list."""
    places = [
        np.flatnonzero(values == float(start.model.get(path)))
        for path, values in saved.parameters.items()
    ]
    if not all(place.size for place in places):
        return []
    return [unwrap(saved[tuple(place[0] for place in places)])]


def _is_same(known: Solution, start: Solution) -> bool:
    series = np.asarray(start.series)
    is_close = np.linalg.norm(known.series - series) <= _SAME_START * np.linalg.norm(series)
    return bool(is_close and known.moves == start.moves)
