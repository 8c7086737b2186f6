"""The programs whose launches on an H100 are counted. They use the public interface alone."""

import functools
import warnings
from collections.abc import Callable

import numpy as np

from . import h100
from .timing import Result

h100.install()

import nfjax as nf  # noqa: E402

from .device import family  # noqa: E402
from .public import bump, network, theta  # noqa: E402


def available() -> Result:
    return {"available": h100.device() is not None}


def _counted(program: Callable[[], int]) -> Result:
    """The counts for each of the units, such as points, whose number the program returns."""
    units = []
    by_kernel = h100.count(lambda: units.append(program()))
    total = functools.reduce(h100.Count.plus, by_kernel.values())
    return {
        "launches": total.launches / units[0],
        "waits": total.waits / units[0],
        "kernels": {name: [round(x / units[0]) for x in one] for name, one in by_kernel.items()},
    }


def point(name: str) -> Result:
    """A point of a short branch with stability, for the README's example or on 90 nodes."""
    if name == "readme":
        orbit = nf.find_orbit(theta(), bump, progress=False)
        path, bounds = "eta0", (-1.1, -0.7)
    else:
        model = network(90, 5.0)
        orbit = nf.find_orbit(model, model.state(rate=0.3, voltage=-1.0), progress=False)
        path, bounds = "connections.0.weight", (-10.0, -9.8)

    def points() -> int:
        with warnings.catch_warnings(action="ignore"):
            branch = nf.continue_branch(orbit, path, bounds=bounds, max_steps=8, progress=False)
        assert branch.stable.all()
        return len(branch)

    return _counted(points)


def solve(steps: int) -> Result:
    orbit = nf.find_orbit(theta(), bump, points=256, harmonics=10, steps=steps, progress=False)
    return _counted(lambda: int(nf.solve(theta(-0.71), orbit).converged))


def step(branches: int) -> Result:
    """A step of some branches that go at once, each with its own γ."""
    starts = family(branches)

    def steps() -> int:
        options = {"bounds": (-0.8, -0.7), "max_steps": 5, "progress": False}
        with warnings.catch_warnings(action="ignore"):
            found = nf.continue_branches(starts, "eta0", batch_size=branches, **options)
        return round(np.mean([len(branch) for branch in found]))

    return _counted(steps)
