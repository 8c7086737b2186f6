"""Slow variables, rotating frames and profiles in users' own models and in the built-in ones."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import plastic, theta
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax.interface.slow import solve_at_each_point


class Adapting(nf.AbstractField):
    """`cases.adapting`, with the filter of the adaptation as a slow variable."""

    tau: float = 5.0
    guess: float = 5.0
    link: nf.Connection | None = None

    def slow_variables(self):
        return {"w": self.guess}

    def slow_rates(self, z, drive, x, t, slow):
        return {"w": (self.outputs(z, slow)[0] - slow["w"]) / self.tau}

    def coefficients(self, drive, x, t, slow):
        outer = (1j * (6 + drive[0] - 16 * slow["w"]) - 1) / 2
        return outer - 0.5j, 2 * outer + 1j, outer - 0.5j

    def outputs(self, z, slow):
        return ((1 - z) / (1 + z)).real / jnp.pi

    def coupling(self):
        return [self.link or nf.Connection(0, 0, 13.0)]


class Filtered(nf.AbstractField):
    """Oscillators that feel their own mean field, delayed and then filtered."""

    lag: nf.Delay | nf.ExponentialSynapse
    pin: float = 0.0

    rotating_outputs = ((0, 1),)
    rotating_drives = ((0, 1), ("p", "q"))

    def slow_variables(self):
        return {"p": 0.5, "q": 0.5}

    def slow_rates(self, z, drive, x, t, slow):
        return {"p": 2 * (drive[0] - slow["p"]), "q": 2 * (drive[1] - slow["q"])}

    def coefficients(self, drive, x, t, slow):
        pull = (self.pin + slow["p"] + 1j * slow["q"]) / 2
        return pull, 1j - 0.2, -pull.conj()

    def outputs(self, z, slow):
        return jnp.concatenate([z.real, z.imag])

    def coupling(self):
        return [nf.Connection(i, i, 2.0, synapse=self.lag) for i in (0, 1)]


def test_a_start_sets_slow_variables_and_leaves_the_others_at_rest():
    model = plastic()
    run = nf.simulate(model, {"z": model.state(0.2, -1.0), "connections.0.x": 0.5}, 0.1)
    assert run.variable("connections.0.x")[0] == 0.5
    rest = 0.1 * (1 + 75 * 0.2) / (1 + 0.1 * 75 * 0.2)
    assert_allclose(run.variable("connections.0.u")[0], rest)
    with pytest.raises(ValueError, match="no slow variable"):
        run.variable("x")
    for start, message in (({"z": 0, "y": 1}, "no part 'y'"), ({"connections.0.x": 1}, "as 'z'")):
        with pytest.raises(ValueError, match=message):
            nf.simulate(model, start, 1.0)


@given(seed=st.integers(0, 1000), size=st.sampled_from([1, 3]))
def test_tiny_systems_are_solved_as_numpy_solves_them(seed, size):
    rng = np.random.default_rng(seed)
    matrices, sides = rng.normal(size=(5, size, size)), rng.normal(size=(5, size))
    # Elimination fails on this one unless it swaps rows.
    matrices[0] = np.roll(np.eye(size), 1, axis=0)
    expected = np.linalg.solve(matrices, sides[..., None])[..., 0]
    assert_allclose(solve_at_each_point(matrices, sides), expected, rtol=1e-8)


def test_a_frame_turns_delays_and_slow_variables():
    state = nf.find_steady_state(Filtered(nf.Delay(0.3)), 0.5)
    speed, z = float(state.rotation), complex(state.z()[0, 0])
    gain = 2 * np.exp(-0.3j * speed) / (1 + 0.5j * speed)
    assert abs(z) > 0.5
    assert abs(1j * (1 - speed) - 0.2 + (gain - gain.conjugate() * abs(z) ** 2) / 2) < 1e-8
    assert_allclose(state.variable("p") + 1j * state.variable("q"), gain * z, atol=1e-8)
    spectrum = nf.floquet(state)
    assert spectrum.stable and len(spectrum.trivial) == 1
    run = nf.simulate(state.model, state, 2.0, progress=False)
    assert_allclose(run.z[:, 0, 0], z * np.exp(1j * speed * run.ts), atol=1e-6)


@given(st.floats(0.1, 3), st.floats(0, 0.09), st.floats(0, 2), st.floats(-3, 3))
def test_a_start_follows_a_time_constant_that_varies(offset, scale, rate, voltage):
    model = nf.QIFField([nf.Population(1, 1, nf.Profile(np.cos, offset, scale))], [])
    x = np.asarray(model.domain.grid(8))
    z = model.state(rate, voltage)(x)
    expected = np.pi * (offset + scale * np.cos(x)) * rate + 1j * voltage
    assert_allclose(((1 - z) / (1 + z)).conj()[0], expected, atol=1e-9)


def test_the_depth_of_a_profile_is_continued():
    """Uncoupled, each point has the rate of a population with its own numbers."""
    population = nf.Population(1.0, nf.Profile(np.cos, 1.0, 0.0), lambda x: 2 + np.sin(x))
    state = nf.find_steady_state(nf.QIFField([population], [nf.Connection(0, 0, 0.0)]), 0.0)
    branch = nf.continue_branch(
        state, "populations.0.delta.scale", bounds=(0, 0.5), stability=False, progress=False
    )
    x = np.asarray(branch[-1].x)
    expected = np.sqrt(1 + 1j * (1 + 0.5 * np.cos(x))).real / (np.pi * (2 + np.sin(x)))
    assert_allclose(branch[-1].firing_rate()[0], expected, rtol=1e-6)


class Echo(Adapting):
    def outputs(self, z, slow, drive):
        return drive


def steady(model):
    return nf.find_steady_state(model, 0.5)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: nf.Plasticity(0.0, 1.0), "U must lie"),
        (lambda: nf.Plasticity(1.1, 1.0), "U must lie"),
        (lambda: nf.Plasticity(0.5, 0.0), "tau_d must be"),
        (lambda: nf.Plasticity(0.5, 1.0, -1.0), "tau_f must be"),
        (lambda: nf.Connection(0, 0, -1.0, reversal=-10.0), "cannot be negative"),
        (lambda: theta(gamma=nf.Profile(np.cos, 0.1, 0.2)), "gamma must be"),
        (lambda: nf.Profile(1.0), "samples or a function"),
        (lambda: Adapting(guess=0.0), "time constant"),
        (lambda: Echo(), "instantaneous"),
        (lambda: steady(Adapting(link=nf.Connection(0, 0, 1.0, reversal=1.0))), "QIFField"),
        (lambda: steady(Adapting(link=plastic().connections[0])), "QIFField"),
        (lambda: steady(Filtered(nf.Delay(0.3), pin=0.1)), "claims to be unchanged"),
        (lambda: steady(Filtered(nf.ExponentialSynapse(1.0))), "through a filter"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
