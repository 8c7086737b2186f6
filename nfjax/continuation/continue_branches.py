"""`continue_branches`."""

import collections
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import cast

import jax
import numpy as np

from .._devices import Device, read_devices
from .._display import progress_bar
from .._errors import AccuracyWarning
from ..curves.branch import Branch, wrap_branch
from ..solutions.batch_size import member_bytes, members_per_device
from ..solutions.results import Measure, Orbit, SteadyState
from ..solutions.solve import alike
from . import cluster
from .arguments import Bounds
from .list_checkpoint import ListCheckpoint
from .many import Growth, Outcome
from .plan import Options, Plan
from .walker import UNFINISHED


def continue_branches(
    starts: Iterable[Orbit | SteadyState | Branch],
    parameter: str,
    *,
    bounds: tuple[float, float] | Sequence[tuple[float, float]],
    tol: float = 1e-6,
    points: int | None = None,
    harmonics: int | None = None,
    steps: int | None = None,
    max_period: float | None = None,
    stability: bool = True,
    checkpoint: str | os.PathLike | None = None,
    max_step: float = 0.1,
    max_steps: int = 1000,
    callback: Measure | None = None,
    progress: bool = True,
    stop_at: str | Iterable[str] = (),
    devices: Sequence[Device] | None = None,
    batch_size: int | None = None,
) -> list[Branch]:
    """Follow many branches at once: one for each start, as `continue_branch` would give it.

    Each has its own steps, events and ends. One that fails does not stop the rest: its `ends` say
    why, and an `AccuracyWarning` names it. If it cannot start at all, it holds only its start.
    Ctrl-C returns the points so far.

    Args:
        starts: Orbits, steady states, or branches to extend; or a `Sweep`. Their models may differ
            in their numbers, but not in their structure.
        parameter: A dotted path, such as `"eta0"` or `"synapse.tau"`.
        bounds: The range of the parameter for all the branches, or a range for each.
        tol: As for `continue_branch`, like the other options that are not described here.
        checkpoint: One file for all the branches. If it exists, the run resumes from it.
        callback: Called with each new solution of any branch, one call at a time. That branch
            stops if it returns a true value.
        devices: The JAX devices that share the work; by default all of them, on every host.
        batch_size: How many branches each device works on at once. By default a CPU gives each
            core a branch, and an accelerator takes as many as fit in its memory, up to 64.
            Before JAX 0.11.2, the devices of one CPU always take 1.
    """
    options = Options(
        tol=tol,
        points=points,
        harmonics=harmonics,
        steps=steps,
        max_period=max_period,
        stability=stability,
        max_step=max_step,
        max_steps=max_steps,
        # Every branch reads it, so an iterator would not do.
        stop_at=tuple(stop_at) if isinstance(stop_at, Iterator) else stop_at,
    )
    plans = _read_plans(starts, parameter, bounds, options)
    devices = read_devices(devices)
    if not plans:
        return []
    shared = cluster.is_shared(devices)
    largest = max((plan.guess for plan in plans), key=member_bytes)
    per_device = members_per_device(largest, len(plans), devices, batch_size)
    own_devices = [device for device in devices if device.process_index == jax.process_index()]
    numbers = cluster.own_numbers(len(plans), devices)

    file = ListCheckpoint(checkpoint, plans, jax.process_index() if shared else 0)
    file.write(force=True)
    growth = Growth(plans, file, callback)
    show = progress and not (shared and jax.process_index())
    try:
        with progress_bar(show, f"continuing in {parameter}", unit=" points") as bar:

            def report() -> None:
                ended = f"{len(growth.outcomes)} of {len(numbers)} branches have ended"
                bar.set_postfix_str(ended, refresh=False)
                bar.update(growth.points - bar.n)

            growth.run(numbers, own_devices, per_device, report)
    finally:
        file.write(force=True)

    outcomes = growth.outcomes
    for number in set(numbers) - set(outcomes):
        so_far = file.latest.get(number) or plans[number].unstarted(UNFINISHED)
        outcomes[number] = Outcome(so_far, doubts=[])
    if shared:
        outcomes = cluster.exchanged(outcomes, plans)
        grown = {n: one.branch for n, one in outcomes.items() if len(one.branch.points) > 1}
        file.latest.update(grown)
        file.merge(cluster.wait_for_others)
    if growth.interrupted:
        warnings.warn("Interrupted: the branches hold the points so far.", stacklevel=2)
    for doubt in _named_doubts(outcomes):
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return [wrap_branch(outcomes[number].branch) for number in range(len(plans))]


def _read_plans(starts: object, parameter: str, bounds: object, options: Options) -> list[Plan]:
    """Check every start before any work is done. An error names the start that is at fault."""
    if isinstance(starts, Branch | str | Mapping) or not isinstance(starts, Iterable):
        raise TypeError(
            f"continue_branches needs a list of starts; got one {type(starts).__name__}. For one "
            "start, use `continue_branch`."
        )
    starts = list(starts)
    plans: list[Plan] = []
    for number, (start, its_bounds) in enumerate(
        zip(starts, _bounds_for_each(bounds, len(starts)), strict=True)
    ):
        try:
            plans.append(Plan.of(start, parameter, its_bounds, options, "continue_branches"))
        except (TypeError, ValueError) as error:
            error.args = (f"For start {number}: {error}",)
            raise
        if plans[-1].start.resolution.is_torus:
            raise TypeError(f"Start {number} is a torus. Follow each with `continue_branch`.")
        if not alike(plans[-1].start.model, plans[0].start.model):
            raise ValueError(
                f"The models of starts 0 and {number} differ in their structure, and not only in "
                "their numbers. Make one call for each structure."
            )
    return plans


def _bounds_for_each(bounds: object, count: int) -> list[Bounds]:
    given: list = list(bounds) if isinstance(bounds, Iterable) else [bounds]
    if not given or not all(np.ndim(one) == 1 for one in given):
        # One pair, which `read_bounds` checks.
        return [cast(Bounds, tuple(given))] * count
    if len(given) != count:
        raise ValueError(
            f"bounds has {len(given)} pairs for {count} starts. Give one, or one each."
        )
    return given


def _named_doubts(outcomes: Mapping[int, Outcome]) -> Iterator[str]:
    """Each different warning once, with the branches that it is about."""
    numbers_by_text = collections.defaultdict(list)
    for number in sorted(outcomes):
        for doubt in outcomes[number].doubts:
            numbers_by_text[doubt].append(str(number))
    for text, numbers in numbers_by_text.items():
        yield f"{'Branch' if len(numbers) == 1 else 'Branches'} {', '.join(numbers)}: {text}"
