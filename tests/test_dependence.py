"""What a model's own code depends on, where trial values would miss it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import nfjax as nf
from nfjax.interface.dependence import FIXED, MOVING, Trace
from nfjax.interface.first_grid import default_points
from nfjax.interface.probe import translations
from nfjax.interface.promises import check_model


class Mass(nf.AbstractField):
    """Inhibitory QIF neurons, with a current that a subclass gives."""

    amplitude: float
    forcing: nf.Forcing | None = None

    def current(self, x, t):
        return 0.0

    def coefficients(self, drive, x, t):
        a = 1j * (1 + self.current(x, t) + drive[0]) - 0.5
        return (a - 1j) / 2, a + 1j, (a - 1j) / 2

    def outputs(self, z):
        return ((1 - z) / (1 + z)).real / jnp.pi

    def coupling(self):
        return [nf.Connection(0, 0, -1.0)]


def mass(current):
    return type("Own", (Mass,), {"current": current})


def cayley(z):
    return (1 - z) / (1 + z)


def mean_rate(share, height):
    """With the current `height` on this share of the ring."""

    def misfit(r):
        return np.sqrt(1 - r + np.array([height, 0]) - 0.5j).real @ [share, 1 - share] / np.pi - r

    return brentq(misfit, 0, 5, xtol=1e-14)


# The patch appears once the amplitude is above 1.
Patch = mass(lambda self, x, t: jnp.maximum(self.amplitude - 1, 0) * (abs(x - 0.1) < 0.005))
Kicked = mass(lambda self, x, t: self.amplitude * (abs(t - 3) < 0.25))


@pytest.mark.slow
def test_a_narrow_term_in_x_is_found_and_counted():
    with pytest.warns(nf.AccuracyWarning, match="out of reach.*narrow feature in x"):
        state = nf.find_steady_state(Patch(21.0), 0.0)
    exact = mean_rate(0.005 / np.pi, 20.0)
    assert abs(-state.drive()[0, 0] / exact - 1) < state.error < 1e-3
    assert abs(mean_rate(0.0, 0.0) / exact - 1) > 5e-3


def test_a_term_in_x_that_sets_in_later_ends_a_branch_on_one_point():
    state = nf.find_steady_state(Patch(0.0), 0.0)
    assert state.points == 1
    assert state.firing_rate() == pytest.approx(mean_rate(0.0, 0.0))
    with pytest.warns(nf.AccuracyWarning, match="ended early.*varies in space"):
        branch = nf.continue_branch(
            state, "amplitude", bounds=(0, 3), stability=False, progress=False
        )
    assert 0.99 < branch.parameter.max() <= 1


def test_a_first_grid_has_a_point_on_each_patch():
    x = nf.Ring().grid(default_points(Patch(2.0)))
    assert (abs(x - 0.1) < 0.005).any()
    assert default_points(mass(lambda self, x, t: jnp.cos(x))(0.0)) == 256


def test_each_direction_of_a_torus_is_judged_apart():
    stripe = mass(lambda self, x, t: jnp.where(abs(x[1] - 2) < 1e-9, self.amplitude, 0))
    judge = jax.jit(translations)
    assert judge(stripe(1.0, domain=nf.Torus())).tolist() == [True, False]
    assert judge(stripe(0.0, domain=nf.Torus())).tolist() == [True, True]


STEPS = [
    jnp.sin,
    jnp.exp,
    jnp.cumsum,
    jnp.sort,
    jnp.flip,
    jax.nn.relu,
    lambda v: v * np.array([0.0, 1.0, 2.0]),
    lambda v: v[np.array([2, 2, 0])],
    lambda v: v.at[0].set(0.0),
    lambda v: np.tri(3, k=-1) @ v,
    lambda v: jnp.where(v[0] > 0, v, 0.0),
    lambda v: jnp.where(np.array([True, False, True]), 1.0, v),
    lambda v: v / (1 + v.sum() ** 2),
    lambda v: jax.lax.cond(v[1] > 0, jnp.cos, jnp.negative, v),
]


@given(st.lists(st.sampled_from(STEPS), max_size=3), st.integers(0, 2), st.integers(0, 2))
def test_the_trace_never_denies_a_dependence(steps, source, target):
    def function(values):
        for step in steps:
            values = step(values)
        return [values[target]]

    moves = Trace(function, jnp.zeros(3)).moves([np.where(np.arange(3) == source, MOVING, FIXED)])
    start = jnp.array([0.3, -0.4, 0.5])
    results = {float(function(start.at[source].set(value))[0]) for value in (-0.9, 0.1, 0.8)}
    assert moves or len(results) == 1
    assert steps or moves == (source == target)


def test_a_pulse_in_time_is_simulated_and_is_no_steady_state():
    state = nf.find_steady_state(Kicked(0.0), 0.0)
    with pytest.warns(nf.AccuracyWarning, match="depends on t.*Only a simulation"):
        nf.solve(Kicked(2.0), state)
    with pytest.warns(nf.AccuracyWarning, match="depends on t.*Only a simulation"):
        nf.find_steady_state(Kicked(2.0), state)
    kicked = nf.simulate(Kicked(2.0), state, 3.25, dt=0.25).z[-1, 0]

    def velocity(t, w):
        return 0.5 + 1j * (3 - w.real / np.pi - w**2)

    # By then the current has been on for half a unit of time.
    start = np.conj(cayley(np.ravel(state.z())))
    w = solve_ivp(velocity, (0, 0.5), start, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(kicked, np.conj(cayley(w)), atol=1e-6)


def test_code_that_reads_t_must_repeat_with_the_forcing():
    forcing = nf.Forcing(1.0, 2.0)
    check_model(mass(lambda self, x, t: self.forcing(t - 0.3) + jnp.cos(np.pi * t))(0.0, forcing))
    with pytest.warns(nf.AccuracyWarning, match="does not repeat with the period"):
        check_model(mass(lambda self, x, t: self.forcing(t) + jnp.cos(t))(0.0, forcing))


def test_a_symmetry_that_only_strong_drives_break_is_doubted():
    class Clipped(nf.KuramotoField):
        def coefficients(self, drive, x, t):
            return super().coefficients(jnp.clip(drive, -5, 5), x, t)

    check_model(nf.KuramotoField(0.0, 0.1, 3.0, 0.2, nf.UniformKernel()))
    with pytest.warns(nf.AccuracyWarning, match="`coefficients` is not at some times, drives"):
        check_model(Clipped(0.0, 0.1, 3.0, 0.2, nf.UniformKernel()))


def test_a_rotating_model_needs_no_connection_besides_its_slow_variables():
    class Followed(nf.AbstractField):
        rotating_drives = (("u", "v"),)

        def slow_variables(self):
            return {"u": 1.0, "v": 1.0}

        def slow_rates(self, z, drive, x, t, slow):
            return {"u": z[0].real - slow["u"], "v": z[0].imag - slow["v"]}

        def coefficients(self, drive, x, t, slow):
            pull = slow["u"] + 1j * slow["v"]
            return pull, 1j - 0.1, -pull.conj()

        def outputs(self, z, slow):
            return abs(z) ** 2

        def coupling(self):
            return []

    check_model(Followed())
