"""Branches and their events.

The bifurcations of the paper's models were located by a NumPy Galerkin solver and a dense
monodromy, written apart from nfjax.
"""

import jax
import numpy as np
import pandas as pd
import pytest
from cases import adapting, bump, theta

import nfjax as nf

PAPER_SIZES = {"points": 256, "harmonics": 10, "steps": 64}
ETA = "populations.0.eta"


def follow(start, path, bounds, **options):
    return nf.continue_branch(start, path, bounds=bounds, progress=False, **options)


def events(branch):
    return [(event.kind, event.parameter) for event in branch.events]


def expect(*pairs, abs=1e-5):
    return [(kind, pytest.approx(value, abs=abs)) for kind, value in pairs]


def ends(branch):
    return [end.kind for end in branch.ends]


@pytest.fixture(scope="module")
def resting():
    """The low state of one excitatory QIF population."""
    return nf.find_steady_state(nf.QIFField([nf.Population(-8, 1)], [nf.Connection(0, 0, 15)]), 0)


@pytest.fixture(scope="module")
def s_curve(resting):
    return follow(resting, ETA, (-8, 0))


@pytest.fixture(scope="module")
def delay_branch(steady_bump):
    start = nf.solve(theta(-2.0, 0.1, synapse=nf.Delay(1.0)), steady_bump)
    return follow(start, "synapse.tau", (-1, 2.5))


@pytest.fixture(scope="module")
def doubling():
    orbit = nf.find_orbit(adapting(excitation=14.5), 0.0, progress=False)
    return follow(orbit, "connections.0.weight", (14.5, 15.2))


# Steady states.


def test_the_folds_of_the_qif_population(s_curve):
    assert events(s_curve) == expect(("fold", -3.136134), ("fold", -5.743527), abs=1e-6)
    assert ends(s_curve) == ["bound", "bound"]
    first, second = (event.index for event in s_curve.events)
    assert s_curve.n_unstable.tolist() == [int(first <= i < second) for i in range(len(s_curve))]
    r = s_curve.measure(lambda state: state.firing_rate()[0, 0])
    closed_form = (np.pi * r) ** 2 - 15 * r - (2 * np.pi * r) ** -2.0
    np.testing.assert_allclose(s_curve.parameter, closed_form, atol=1e-8)


def test_at_gives_every_solution(s_curve):
    roots = np.roots([np.pi**2, -15, 4.5, 0, -1 / (4 * np.pi**2)])
    rates = [state.firing_rate()[0, 0] for state in s_curve.at(-4.5)]
    np.testing.assert_allclose(rates, np.sort(roots[roots.real > 0].real), rtol=1e-8)
    counts = [len(s_curve.at(value)) for value in (-8, -3.13614, -3.13612, 0, 1)]
    assert counts == [1, 3, 1, 1, 0]


def test_another_sheet_at_the_same_parameter_does_not_close_the_branch(s_curve):
    branch = follow(s_curve.at(-4.5)[0], ETA, (-8, 0))
    assert ends(branch) == ["bound", "bound"] and len(branch.at(-4.5)) == 3


def test_the_near_bound_is_kept_after_a_fold(s_curve):
    branch = follow(s_curve.at(-4.5)[0], ETA, (-5, 0))
    assert events(branch) == expect(("fold", -3.136134))
    assert branch.parameter[0] == branch.parameter[-1] == branch.parameter.min() == -5


def test_a_fold_just_beyond_the_bound_is_not_rounded(resting):
    branch = follow(resting, ETA, (-8, -3.1362))
    assert not branch.events and branch.parameter[-1] == -3.1362 and branch.stable.all()


def test_the_hopf_points_of_the_delayed_bump(delay_branch):
    assert events(delay_branch) == expect(("hopf", 0.006586), ("hopf", 2.245485), abs=1e-6)
    periods = [event.period for event in delay_branch.events]
    np.testing.assert_allclose(periods, [4.945629, 10.220133], atol=1e-5)
    assert delay_branch.parameter[0] == 0 and "cannot be negative" in delay_branch.ends[0].message


def test_a_width_stops_short_of_zero(resting):
    branch = follow(resting, "populations.0.delta", (-1, 1))
    assert ends(branch) == ["domain", "bound"] and "must stay positive" in branch.ends[0].message
    assert branch.parameter.min() > 0


@pytest.fixture(scope="module")
def turing():
    """A uniform state that loses stability to cos x and sin x at once."""
    link = nf.Connection(0, 0, 1.0, nf.FourierKernel([0.0, 10 / np.pi]))
    start = nf.find_steady_state(nf.QIFField([nf.Population(1.0, 1.0)], [link]), 0, points=64)
    return follow(start, "connections.0.weight", (0.5, 1.5), points=64)


def test_two_eigenvalues_that_cross_together(turing):
    r, v = turing[0].firing_rate()[0, 0], turing[0].voltage()[0, 0]
    threshold = float(2 * v**2 / r + 2 * np.pi**2 * r) / 10
    assert events(turing) == expect(("branch_point", threshold), abs=1e-6)
    assert turing.events[0].multiplicity == 2


def test_switching_at_a_branch_point_gives_a_bump(turing):
    state = nf.switch_branch(turing.events[0])
    assert np.ptp(state.firing_rate()) > 1e-4
    final = nf.simulate(state.model, state, 1.0, progress=False).z[-1]
    np.testing.assert_allclose(final, state.z(), atol=1e-7)


@pytest.mark.parametrize("stability", [True, False])
def test_the_bump_turns_in_that_branch_point_and_not_in_a_fold(turing, stability):
    (born,) = turing.events
    options = {"points": 64, "stop_at": "mirror", "stability": stability}
    bumps = follow(nf.switch_branch(born), turing.path, (0.8, 0.81), **options)
    assert events(bumps) == expect(("branch_point", born.parameter), abs=1e-6)
    assert bumps.events[0].multiplicity == 2 and sorted(ends(bumps)) == ["bound", "event"]


class Circle(nf.AbstractField):
    """Its steady states lie on a closed curve: Re z = drive, and (2 Re z − 0.4)² + p² = 0.25."""

    p: float

    def coefficients(self, drive, x, t):
        return drive + (0.25 - self.p**2 - (2 * drive - 0.4) ** 2) / 4, -1.0, 0.0

    def outputs(self, z):
        return z.real

    def coupling(self):
        return [nf.Connection(0, 0, 1.0)]


def test_a_closed_loop_is_followed_once():
    branch = follow(nf.find_steady_state(Circle(0.1), 0.45), "p", (-1, 1))
    assert ends(branch) == ["closed", "closed"]
    assert events(branch) == expect(("fold", 0.5), ("fold", -0.5), abs=1e-7)
    assert len(branch.at(0.1)) == len(branch.at(-0.3)) == 2


class Cliff(Circle):
    """A model that ceases to exist at p = 0.3."""

    def outputs(self, z):
        return z.real + 0 * jax.numpy.sqrt(0.3 - self.p + 1e-3) / jax.numpy.sqrt(0.3 - self.p)


def test_a_collapsing_step_says_why_and_keeps_the_points():
    with pytest.warns(nf.AccuracyWarning, match="step shrank.*did not converge.*try"):
        branch = follow(nf.find_steady_state(Cliff(0.1), 0.45), "p", (0, 1), stability=False)
    assert ends(branch) == ["bound", "failure"]
    assert branch.parameter[-1] == pytest.approx(0.3, abs=1e-5)


# Orbits.


def test_the_torus_point_on_the_papers_grid(coarse):
    branch = follow(coarse, "eta0", (-0.7, -0.5), **PAPER_SIZES)
    # The reference is for the continuum. Its translation multiplier crosses 1 on this grid.
    assert events(branch) == expect(("torus", -0.534178), abs=2e-5)
    assert (branch.stable == (branch.parameter < -0.5342)).all()


def test_the_unfolding_makes_no_branch_point(coarse):
    """Its factor of the determinant vanishes at -1.342, where no multiplier is near the circle."""
    branch = follow(coarse, "eta0", (-1.4, -0.7), stability=False, **PAPER_SIZES)
    assert branch.parameter[0] == -1.4 and not branch.events


def test_a_new_parameter_compiles_nothing(coarse):
    follow(coarse, "eta0", (-0.72, -0.7), stability=False, **PAPER_SIZES)
    compiled = []

    def listen(name, seconds, **details):
        if name.endswith("backend_compile_duration"):
            compiled.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        branch = follow(coarse, "kernel.A", (-5.2, -4.9), stability=False, **PAPER_SIZES)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(branch) > 5 and not compiled
    assert branch.stable.mask.all() and (branch.n_unstable == -1).all()


def test_period_doubling(doubling):
    # By shooting with SciPy's DOP853.
    assert events(doubling) == expect(("period_doubling", 14.7980853))
    assert doubling.events[0].period == pytest.approx(3.5313581, abs=1e-5)
    assert (doubling.error < 1e-6).all()


def test_the_table_and_its_columns(doubling):
    frame = pd.DataFrame(doubling.columns)
    assert len(frame) == len(doubling) == len(doubling[:]) and frame["stable"].dtype == bool
    assert frame[doubling.path].iloc[-1] == doubling[-1].model.get(doubling.path) == 15.2
    assert "PERIOD_DOUBLING" in repr(doubling) and "<table>" in doubling._repr_html_()


def test_a_callback_or_ctrl_c_stops_the_run_and_it_can_go_on(resting, s_curve):
    stopped = follow(resting, ETA, (-8, 0), callback=lambda s: s.firing_rate()[0, 0] > 0.3)
    assert stopped.ends[1].kind == "stopped" and 1 < len(stopped) < len(s_curve)

    def press(state):
        if state.firing_rate()[0, 0] > 0.9:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="Interrupted"):
        interrupted = follow(stopped, ETA, (-8, 0), callback=press)
    assert interrupted.ends[1].kind == "interrupted" and len(interrupted) > len(stopped)
    finished = follow(interrupted, ETA, (-8, 0))
    np.testing.assert_array_equal(finished.parameter, s_curve.parameter)
    assert events(finished) == events(s_curve)


def test_bad_arguments(coarse, s_curve):
    for path, bounds, message in [
        ("eta", (-1, 0), "Did you mean 'eta0'"),
        ("n", (1, 3), "whole number"),
        ("kernel", (1, 3), "not a single number"),
        ("eta0", (0, 1), "exclude the start"),
        ("eta0", (-np.inf, 0), "finite"),
        ("eta0", 1.0, "two different"),
    ]:
        with pytest.raises(ValueError, match=message):
            follow(coarse, path, bounds)
    with pytest.raises(ValueError, match="No branch is born at a fold"):
        nf.switch_branch(s_curve.events[0])
    with pytest.raises(TypeError, match="events"):
        nf.switch_branch(s_curve)


@pytest.mark.slow
def test_the_torus_point(alternating):
    branch = follow(alternating, "eta0", (-0.9, -0.5))
    assert events(branch) == expect(("torus", -0.534178))
    assert branch.events[0].period == pytest.approx(3.777901, abs=1e-5)
    assert branch.period[0] == pytest.approx(3.9544967, rel=2e-6)


@pytest.mark.slow
def test_from_one_hopf_point_of_the_delay_to_the_other(delay_branch):
    branch = follow(nf.switch_branch(delay_branch.events[1]), "synapse.tau", (0, 2.5))
    assert ends(branch) == ["hopf", "hopf"] and branch.stable.all()
    assert sorted(value for _, value in events(branch)) == pytest.approx(
        [0.006586, 2.245485], abs=1e-6
    )
    # It has not turned back at either end.
    assert len(set(np.sign(np.diff(branch.parameter)))) == 1
    for tau, period in [(0.5, 7.4954061), (1, 8.3121304), (2, 9.7397843)]:
        assert [orbit.period for orbit in branch.at(tau)] == [pytest.approx(period, rel=2e-6)]
    assert branch.at(2.245484)[0].period == pytest.approx(10.220133, abs=1e-4)


@pytest.mark.slow
def test_from_the_steady_bump_to_the_breathing_bump():
    steady = follow(nf.find_steady_state(theta(-3.3), bump), "eta0", (-3.3, -3.1))
    assert events(steady) == expect(("hopf", -3.197217))
    assert steady.events[0].period == pytest.approx(12.63254, abs=1e-5)
    branch = follow(nf.switch_branch(steady.events[0]), "eta0", (-3.3, -2.5))
    assert events(branch) == expect(("hopf", -3.197217))
    assert branch.at(-2.5)[0].period == pytest.approx(6.9754454, rel=2e-6)


@pytest.mark.slow
def test_standing_and_travelling_waves_from_one_hopf_point():
    link = nf.Connection(
        0, 0, -1.0, nf.FourierKernel([0.0, 10 / np.pi]), nf.ExponentialSynapse(1.0)
    )
    model = nf.QIFField([nf.Population(3.0, 0.3)], [link])
    start = nf.find_steady_state(model.replace({"connections.0.weight": -0.1}), 0, points=32)
    (hopf,) = follow(start, "connections.0.weight", (-1, -0.1), points=32).events
    assert (hopf.kind, hopf.multiplicity) == ("hopf", 2)
    for travelling in (False, True):
        orbit = nf.switch_branch(hopf, travelling=travelling)
        swing = np.std(orbit.drive(np.arange(16) / 16 * orbit.period), axis=0)
        assert (np.ptp(swing) < 1e-3 * swing.max()) == travelling
        final = nf.simulate(orbit.model, orbit, float(orbit.period), progress=False).z[-1]
        np.testing.assert_allclose(final, orbit.z(0.0), atol=1e-5)
