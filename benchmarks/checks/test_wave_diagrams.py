"""The branches that are born where waves on a uniform state start to grow."""

import numpy as np
import pytest
from scipy.optimize import brentq

import nfjax as nf

ETA, DELTA = 3.0, 0.3
DEPTH = "connections.0.kernel.A"


def at_rest(weight):
    def balance(r):
        return (DELTA / (2 * np.pi * r)) ** 2 + ETA + weight * r - (np.pi * r) ** 2

    r = brentq(balance, 1e-3, 10, xtol=1e-15)
    return r, -DELTA / (2 * np.pi * r)


def critical_gains(weight):
    """The gains at which (1 + λ)((λ − 2v)² + 4π²r²) = 2r · gain has a root 0, and a pair ±iω."""
    r, v = at_rest(weight)
    square = 4 * v**2 + 4 * np.pi**2 * r**2
    return square / (2 * r), (square - (1 - 4 * v) * (square - 4 * v)) / (2 * r)


def field(weight, kernel, domain):
    link = nf.Connection(0, 0, weight, kernel, nf.ExponentialSynapse(1.0))
    return nf.QIFField([nf.Population(ETA, DELTA)], [link], domain=domain)


def diagram_around(model, path, value, points):
    bounds = sorted([0.95 * value, 1.05 * value])
    model = model.replace({path: 0.95 * value})
    options = {"bounds": bounds, "depth": 1, "points": points, "progress": False}
    diagram = nf.bifurcation_diagram(model, 0.0, path, **options)
    (event,) = diagram.branches[0].events
    assert event.parameter == pytest.approx(value, rel=1e-6)
    return diagram, event


def strongest(branch):
    return max((branch[0], branch[-1]), key=lambda one: np.ptp(np.asarray(one.firing_rate())))


def waves(solution, dim):
    """For each direction, the complex amplitude of the longest wave at each time."""
    steady = isinstance(solution, nf.SteadyState)
    times = np.zeros(1) if steady else float(solution.period) * np.arange(64) / 64
    x = 2 * np.pi * np.indices((16,) * dim).reshape(dim, -1) / 16
    rates = np.asarray(solution.firing_rate(times, x=x[0] if dim == 1 else x))[:, 0]
    return np.exp(1j * x) @ rates.T


def kinds(branch, dim):
    """Whether each direction has a wave that stands, one that travels, or none."""
    sizes = abs(waves(strongest(branch), dim))
    present = sizes[sizes.max(axis=1) > 1e-3 * sizes.max()]
    return sorted("travels" if np.ptp(row) < 0.1 * row.max() else "stands" for row in present)


# Within 1e-6 of the Hopf point, the waves have multipliers that cannot be told from 1.
@pytest.mark.filterwarnings("ignore:The stability of . points is uncertain")
@pytest.mark.filterwarnings("ignore:Bifurcations may be missed .* from -0.4201.* to -0.4201")
def test_a_hopf_point_with_no_mean_drive_gives_a_standing_and_a_travelling_wave():
    model = field(-0.1, nf.FourierKernel([0, 10 / np.pi]), nf.Ring())
    weight = critical_gains(0.0)[1] / 10
    diagram, event = diagram_around(model, "connections.0.weight", weight, 32)
    assert (event.kind, event.multiplicity) == ("hopf", 2) and not diagram.failures
    assert sorted(kinds(branch, 1) for branch in diagram.branches[1:]) == [["stands"], ["travels"]]
    for branch in diagram.branches[1:]:
        assert sorted(end.kind for end in branch.ends) == ["bound", "hopf"]
        assert branch.events[-1].parameter == pytest.approx(weight, rel=1e-6)


def test_a_turing_point_on_a_torus_gives_stripes_and_squares():
    model = field(3.0, nf.CosineKernel(1.0), nf.Torus())
    diagram, event = diagram_around(model, DEPTH, 2 * critical_gains(3.0)[0] / 3.0, 32)
    assert (event.kind, event.multiplicity) == ("branch_point", 4) and not diagram.failures
    sizes = [np.sort(abs(waves(strongest(branch), 2))[:, 0]) for branch in diagram.branches[1:]]
    assert sorted(least / most for least, most in sizes) == pytest.approx([0, 1], abs=1e-6)


def test_a_hopf_point_on_a_torus_gives_four_patterns_and_says_that_there_may_be_more():
    model = field(-0.2, nf.CosineKernel(1.0), nf.Torus())
    with pytest.warns(nf.AccuracyWarning, match="Further branches may be born"):
        diagram, event = diagram_around(model, DEPTH, 2 * critical_gains(-0.2)[1] / -0.2, 16)
    assert (event.kind, event.multiplicity) == ("hopf", 4) and len(diagram.failures) == 1
    found = sorted(kinds(branch, 2) for branch in diagram.branches[1:])
    assert found == [["stands"], ["stands"] * 2, ["travels"], ["travels"] * 2]
