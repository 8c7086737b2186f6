"""No pass over the points is made twice, and a model's layout is worked out once."""

import collections

import jax
from cases import bump, theta
from recorded import kernel_calls

import nfjax as nf
from nfjax.interface import layout

# The Jacobian, the error estimate and the monodromy each end in one of these.
PASSES = {"factorised", "_coupled", "_maps"}


def repeated(calls):
    assert PASSES <= {call.name for call in calls}
    counts = collections.Counter(call.identity for call in calls if call.name in PASSES)
    return [key.function.__name__ for (key, _), count in counts.items() if count > 1]


def test_an_orbit_and_its_spectrum_repeat_no_pass(alternating):
    with kernel_calls() as calls:
        orbit = nf.find_orbit(theta(), bump, progress=False)
        nf.floquet(orbit, progress=False)
    assert repeated(calls) == []
    # The record does show a repeat when there is one.
    assert set(repeated(calls + calls)) == PASSES


def test_a_branch_repeats_no_pass(alternating):
    with kernel_calls() as calls:
        branch = nf.continue_branch(alternating, "eta0", bounds=(-0.75, -0.5), progress=False)
    assert [event.kind for event in branch.events] == ["torus"]
    assert repeated(calls) == []


def test_the_layout_is_worked_out_once(alternating, monkeypatch):
    examined = []
    examine = layout._examine

    def counting(model):
        examined.append(jax.tree.structure(model))
        return examine(model)

    monkeypatch.setattr(layout, "_examine", counting)
    layout._structure.cache_clear()
    nf.floquet(nf.find_orbit(theta(-0.71), bump, progress=False), progress=False)
    assert len(examined) == 1
