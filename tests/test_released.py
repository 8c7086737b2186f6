"""Every name, attribute and signature of a release is still there, and its files still open.

Run this file as a program in a release's environment, to print its entry for `tests/data`.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nfjax as nf

DATA = Path(__file__).parent / "data"
RELEASES = sorted(DATA.glob("interface_*.json"))


def arguments(function):
    def default(parameter):
        plain = isinstance(parameter.default, bool | int | float | str | tuple | None)
        return None if parameter.default is parameter.empty else repr(parameter.default) * plain

    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p)] for p in parameters if not p.name.startswith("_")]


def interface():
    """The arguments of everything public, or None for what cannot be called."""
    found = {}
    for prefix, module in (("", nf), ("plot.", nf.plot)):
        for name in module.__all__:
            thing = getattr(module, name)
            found[prefix + name] = arguments(thing) if inspect.isfunction(thing) else None
            if not inspect.isclass(thing):
                continue
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
            own = [c for c in thing.__mro__ if c.__module__.startswith("nfjax")]
            for member in {field.name for field in fields} | {key for c in own for key in vars(c)}:
                if not member.startswith("_") or member in ("__init__", "__call__", "__getitem__"):
                    value = getattr(thing, member, None)
                    method = inspect.isroutine(value) and callable(value)
                    found[f"{name}.{member}"] = arguments(value) if method else None
    return dict(sorted(found.items()))


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_the_released_interface_is_still_there(path):
    released, now = json.loads(path.read_text()), interface()
    assert len(released) > 300 and not released.keys() - now.keys()
    for name, old in released.items():
        new = now[name]
        if old is None:
            assert new is None, name
            continue
        placed = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
        assert new[: len(placed)] == placed, name
        assert all(argument in new for argument in old), name
        assert all(argument[2] is not None for argument in new if argument not in old), name


@pytest.mark.parametrize("path", sorted(DATA.glob("7aa8b57_*.npz")), ids=lambda path: path.stem)
def test_a_released_file_loses_no_number_when_it_is_opened(path, tmp_path):
    nf.save(tmp_path / "again.npz", nf.load(path))
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        numbers = [name for name in old if old[name].dtype.kind in "biufc"]
        assert numbers
        for name in numbers:
            assert_array_equal(new[name], old[name], name)


def test_released_files_hold_what_the_release_printed():
    turning, forced, ring, diagram, branch, curve = (
        nf.load(DATA / f"7aa8b57_{name}.npz")
        for name in ("turning_orbit", "forced_orbit", "ring_state", "diagram", "branch", "curve")
    )
    assert_allclose([turning.period, turning.rotation], [14.9217616, -4.30307885])
    assert (forced.period, forced.harmonics, forced.model.get("forcing.amplitude")) == (2, 20, 0.3)
    assert ring.model.get("connections.0.kernel.kernels.0.speed") == 3
    assert_allclose(ring.firing_rate()[0, ::16], [0.26735857, 0.20200635])
    assert [len(one) for one in diagram.branches] == [14, 20]
    (hopf,) = branch.events
    assert hopf.kind == "hopf" and hopf.certain and branch.stable.all()
    assert_allclose([hopf.parameter, hopf.period], [1.756314, 22.74928], rtol=1e-6)
    assert_allclose(curve.columns["connections.0.synapse.tau"][[0, -1]], [1.376556, 2.872523], 1e-6)


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
