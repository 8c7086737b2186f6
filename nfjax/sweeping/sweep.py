"""`sweep`: spreading from one solution over a grid of parameter values."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from .._arguments import UserArray, as_vector, read_array
from .._devices import Device
from .._display import progress_bar
from .._errors import AccuracyWarning, SizeLimitError
from .._tracing import require_values
from ..interface.field import AbstractField
from ..parameters.parts import is_real
from ..solutions.results import MAX_VALUES, AbstractSolution, read_solution
from ..solutions.sweeps import Sweep
from .batches import Batches
from .checkpoint import SweepCheckpoint
from .front import Axes, Front

MAX_MEMBERS = 2**20


def sweep(
    orbit: AbstractSolution,
    parameters: Mapping[str, UserArray],
    *,
    devices: Sequence[Device] | None = None,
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
            on an accelerator what fits in its memory, up to 64. Before JAX 0.11.2, the devices
            of one CPU always take 1.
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
    most = min(MAX_MEMBERS, MAX_VALUES // orbit.coefficients.size)
    if count > most:
        raise SizeLimitError(
            f"A sweep of {count} members is beyond the limit of {most} at this resolution. Use "
            "fewer values, or sweep the grid in parts."
        )
    batches = Batches(start, tuple(axes), count, devices, batch_size)
    front = Front(start, {path: np.unique(values) for path, values in axes.items()})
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
    """Check the user's grid, and return the values of each path in the order given."""
    if not isinstance(parameters, Mapping) or not parameters:
        raise TypeError(
            f"sweep needs values for each path, such as {{'eta0': [-0.8, -0.7]}}; got "
            f"{parameters!r:.80}."
        )
    axes = {}
    for path, given in parameters.items():
        current = model.get(path)
        if not is_real(current) or current.ndim:
            raise ValueError(
                f"{path!r} is not one real number, so it cannot be an axis of a sweep. Name one "
                "entry of an array as in 'kernel.cos.1', or map `solve` over whole models."
            )
        try:
            values = np.asarray(as_vector(read_array(f"The axis {path!r}", given)))
        except TypeError:
            # These are not numbers, which the next check reports.
            values = np.zeros(0)
        if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
            raise ValueError(f"The values of {path!r} must be a non-empty list of real numbers.")
        # The model names any value outside its domain now, before any work is done.
        for value in (values.min(), values.max()):
            model.replace({path: value})
        axes[path] = values.astype(float)
    return axes
