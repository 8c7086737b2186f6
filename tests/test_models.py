"""Building models: parameters, pulses, kernels, synapses, profiles, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import gamma_rhythm, theta, two_populations, winfree
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import nfjax as nf
from nfjax.interface.layout import layout
from nfjax.interface.sites import Sites

finite = st.floats(-50, 50)
disc = st.builds(lambda r, a: r * np.exp(1j * a), st.floats(0, 0.9), st.floats(0, 7))


@pytest.mark.parametrize("n", range(1, 11))
def test_pulse_equals_quadrature(n):
    angles = 2 * np.pi * np.arange(1024) / 1024
    z = np.array([0, 0.5, -0.9, 0.3 - 0.8j, -0.2 + 0.6j])
    density = (1 - abs(z[:, None]) ** 2) / abs(np.exp(1j * angles) - z[:, None]) ** 2
    shape = (1 - np.cos(angles)) ** n
    np.testing.assert_allclose(nf.pulse(z, n), density @ shape / shape.sum(), rtol=0, atol=1e-12)


def velocity(model, z, drive):
    sites = Sites.grid(model, 1)
    return complex(sites.coefficients(np.array([[drive]]), np.zeros(())).velocity(z)[0, 0])


@given(z=disc, eta=finite, drive=finite, gap=st.floats(0, 5), tau=st.floats(0.1, 20))
def test_qif_field_follows_the_rate_and_voltage_equations(z, eta, drive, gap, tau):
    model = nf.QIFField([nf.Population(eta, 0.7, tau, gap)], [])
    w = (1 - z.conjugate()) / (1 + z.conjugate())
    r, v = w.real / (np.pi * tau), w.imag
    dr = (0.7 / (np.pi * tau) + 2 * r * v - gap * r) / tau
    dv = (v**2 + eta - (np.pi * tau * r) ** 2 - gap * v + drive) / tau
    dw = -2 * velocity(model, z, drive).conjugate() / (1 + z.conjugate()) ** 2
    assert dw == pytest.approx(np.pi * tau * dr + 1j * dv, rel=1e-10, abs=1e-10)
    np.testing.assert_allclose(model.outputs(np.array([[z]]))[:, 0], [r, v], atol=1e-12)
    assert model.state(r, v)[0, 0] == pytest.approx(z, abs=1e-12)


@given(angle=st.floats(0, 7), drive=finite)
def test_built_in_models_map_the_disc_into_itself(angle, drive):
    z = np.exp(1j * angle)
    for model in (theta(), winfree(), nf.QIFField([nf.Population(1.0, 0.1, gap=2.0)], [])):
        assert (z.conjugate() * velocity(model, z, drive)).real < 1e-12


def test_numbers_of_any_kind_become_parameters():
    model = nf.ThetaField(-1, np.float32(0.5), np.array(1), nf.FourierKernel([1, 2]), np.int64(3))
    assert all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(model))
    assert (model.eta0, model.gamma, model.n) == (-1.0, 0.5, 3)
    one, two = np.arange(1, 3)
    assert nf.Connection(one, two, 1, synapse=nf.GammaDelay(1, two)).target == nf.Network(two).nodes
    assert nf.FourierKernel([1], wavevectors=np.array([[1, 2]])).wavevectors == ((1, 2),)
    assert theta([1, 2, 3, 4]).eta0.shape == (4,)


@given(value=st.floats(0.01, 50))
def test_replace_changes_one_parameter_and_keeps_the_structure(value):
    model = gamma_rhythm()
    for path in ("connections.1.weight", "connections.0.synapse.tau", "populations.1.delta"):
        new = model.replace({path: value})
        assert new.get(path) == value
        assert jax.tree.structure(new) == jax.tree.structure(model)
        assert repr(new.replace({path: model.get(path)})) == repr(model)


def test_paths_reach_into_arrays_and_replace_whole_parts():
    assert winfree().replace({"kernel.cos.1": 2}).kernel.cos.tolist() == [0.1, 2.0]
    model = theta().replace(synapse=nf.Delay(2), eta0=jnp.cos)
    assert model.get("synapse.tau") == 2 and model.eta0[0] == 1
    forced = gamma_rhythm().replace(forcing=nf.Forcing([1.0, 0.0], 5.0))
    forced = forced.replace({"forcing.amplitude.1": 3})
    assert [forced.forcing(1.25, population) for population in (0, 1)] == [1, 3]


def test_repr_shows_the_parameters():
    assert repr(theta()) == (
        "ThetaField(eta0=-0.7, gamma=0.01, kappa=1, kernel=CosineKernel(A=-5), n=2)"
    )


def convolve(kernel, values, domain=None):
    model = theta(kernel=kernel, domain=domain or nf.Ring())
    points = round(len(values) ** (1 / model.domain.dim))
    modes = layout(model, points).modes
    sites = Sites.grid(model, points).with_basis(modes)
    return kernel.matrix(model.domain, modes) @ (sites.basis @ values / sites.count) @ sites.basis


@given(seed=st.integers(0, 2**31), length=st.floats(0.5, 40))
def test_ring_kernels_equal_the_convolution_integral(seed, length):
    rng = np.random.default_rng(seed)
    cos, sin, values = rng.normal(size=3), rng.normal(size=3), rng.normal(size=9)
    sin[0] = 0
    x = 2 * np.pi * np.subtract.outer(np.arange(9), np.arange(9)) / 9
    series = sum(cos[k] * np.cos(k * x) + sin[k] * np.sin(k * x) for k in range(3))
    for kernel, samples in [
        (nf.FourierKernel(cos, sin), series),
        (nf.CosineKernel(cos[0]), (1 + cos[0] * np.cos(x)) / length),
        (nf.UniformKernel(), np.full((9, 9), 1 / length)),
        (nf.LocalKernel(), np.eye(9) * 9 / length),
    ]:
        expected = samples @ values * length / 9
        np.testing.assert_allclose(convolve(kernel, values, nf.Ring(length)), expected, atol=1e-11)


def test_torus_kernels_equal_the_convolution_integral():
    domain, values = nf.Torus((3.0, 5.0)), np.random.default_rng(0).normal(size=49)
    x, y = (np.subtract.outer(side, side) for side in domain.grid(7))

    def function(position):
        a, b = 2 * np.pi * position[0] / 3, 2 * np.pi * position[1] / 5
        return 0.3 + np.cos(a - 2 * b) + 0.5 * np.sin(b - a)

    direct = nf.FourierKernel([0.3, 1, 0], [0, 0, 0.5], wavevectors=[(0, 0), (1, -2), (-1, 1)])
    cosine = (1 + 2 * np.cos(2 * np.pi * x / 3) + 2 * np.cos(2 * np.pi * y / 5)) / 15
    for kernel, samples in [
        (direct, function((x, y))),
        (nf.FourierKernel.from_function(function, domain=domain), function((x, y))),
        (nf.CosineKernel(2.0), cosine),
    ]:
        expected = samples @ values * 15 / 49
        np.testing.assert_allclose(convolve(kernel, values, domain), expected, atol=1e-12)


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_from_function_on_a_von_mises_hat(tol):
    kernel = nf.FourierKernel.from_function(
        lambda x: np.exp(4 * np.cos(x)) - 8 * np.exp(np.cos(x)), tol=tol
    )
    k, kept = np.arange(40), len(kernel.cos)
    gains = special.iv(k, 4) - 8 * special.iv(k, 1)
    sizes = abs(gains) / abs(gains).max()
    np.testing.assert_allclose(kernel.cos, (gains * np.where(k, 2, 1))[:kept], rtol=0, atol=1e-12)
    assert sizes[kept] <= tol < sizes[kept - 1]
    assert kernel.truncation == pytest.approx(sizes[kept], rel=1e-5)


def test_from_function_on_a_kink_reports_what_it_cuts():
    def function(x):
        return np.exp(-abs(x))

    k = np.arange(200)
    gains = (1 - (-1.0) ** k * np.exp(-np.pi)) / (1 + k**2) / np.pi
    with pytest.warns(nf.AccuracyWarning, match="cut off at 32 modes"):
        kernel = nf.FourierKernel.from_function(function)
    np.testing.assert_allclose(kernel.cos, (gains * np.where(k, 2, 1))[:33], rtol=0, atol=1e-9)
    assert kernel.truncation == pytest.approx(gains[33] / gains[0], rel=1e-5)
    assert 5e-3 < nf.FourierKernel.from_function(function, tol=1e-2).truncation <= 1e-2


@pytest.mark.parametrize(
    ("synapse", "density"),
    [
        (nf.ExponentialSynapse, lambda t: np.exp(-t / 0.7) / 0.7),
        (nf.AlphaSynapse, lambda t: t * np.exp(-t / 0.7) / 0.7**2),
        (lambda tau: nf.GammaDelay(tau, 5), stats.gamma(5, scale=0.7 / 5).pdf),
        (
            lambda tau: nf.SynapseChain([nf.Delay(1), nf.ExponentialSynapse(tau), nf.Delay(1)]),
            stats.expon(2, 0.7).pdf,
        ),
    ],
    ids=["exponential", "alpha", "gamma", "chain"],
)
def test_transfer_function_is_the_laplace_transform(synapse, density):
    s = 0.2 + 1.3j
    exact, _ = integrate.quad(
        lambda t: density(t) * np.exp(-s * t), 0, 40, points=[2], complex_func=True
    )
    assert complex(synapse(0.7).transfer(jnp.array(s))) == pytest.approx(exact, abs=1e-8)


def test_waveform_as_function_or_samples():
    def waveform(phase):
        return np.exp(np.cos(phase - 1))

    for given_as in (waveform, waveform(2 * np.pi * np.arange(32) / 32)):
        forcing = nf.Forcing(2.0, 5.0, given_as)
        assert forcing(6.1) == pytest.approx(2 * waveform(2 * np.pi * 6.1 / 5), abs=1e-10)
    with pytest.warns(nf.AccuracyWarning, match="not smooth"):
        nf.Forcing(1.0, 5.0, lambda phase: phase < 1)


def test_profile_is_the_function_on_any_grid():
    def eta0(x):
        return np.exp(np.sin(2 * np.pi * x / 10))

    model = theta(eta0, domain=nf.Ring(10))
    for points in (16, 15):
        on_grid = Sites.grid(model, points).model.eta0
        np.testing.assert_allclose(on_grid, eta0(10 * np.arange(points) / points), atol=1e-12)


BAD_MODELS = [
    (lambda: theta(gamma=0), "gamma must be positive"),
    (lambda: theta(gamma=-0.1), "gamma must be positive"),
    (lambda: theta().replace(gamma=-1), "gamma must be positive"),
    (lambda: theta(np.nan), "eta0 must be finite"),
    (lambda: theta(kappa=np.inf), "kappa must be finite"),
    (lambda: theta().replace({"kernel.A": np.nan}), "A must be finite"),
    (lambda: theta(lambda x: np.where(x > 1, np.inf, 0)), "eta0 must be finite"),
    (lambda: theta(lambda x: x[:3]), "one value for each position"),
    (lambda: theta("low"), "eta0 must be real"),
    (lambda: theta(1j), "eta0 must be real"),
    (lambda: theta(jnp.array([1j, 2j])), "eta0 must be real"),
    (lambda: theta([jnp.sin, jnp.cos]), "eta0 must be real"),
    (lambda: theta(np.ones((3, 4))), "regular grid"),
    (lambda: theta(kappa=[1, 2]), "kappa must be one number"),
    (lambda: theta(n=0), "n must be a whole number"),
    (lambda: theta(n=2.5), "n must be a whole number"),
    (lambda: theta(n=500), "beyond the limit"),
    (lambda: theta(kernel=np.cos), "kernel must be"),
    (lambda: theta(synapse=1.0), "synapse must be"),
    (lambda: theta(kapa=1), "Did you mean 'kappa'"),
    (lambda: theta().replace(eta=1), "Did you mean 'eta0'"),
    (lambda: theta().replace(A=1), "Did you mean 'kernel.A'"),
    (lambda: gamma_rhythm().get("connections.0.wieght"), "Did you mean 'connections.0.weight'"),
    (
        lambda: theta(synapse=nf.SynapseChain([nf.Delay(1.0)] * 2)).get("synapse.1.tau"),
        "Did you mean 'synapse.synapses.1.tau'",
    ),
    (lambda: gamma_rhythm().get("connections.2.weight"), "has no parameter"),
    (lambda: nf.Delay(-1), "tau must not be negative"),
    (lambda: nf.ExponentialSynapse(-1), "tau must be positive"),
    (lambda: nf.AlphaSynapse(0), "tau must be positive"),
    (lambda: nf.GammaDelay(-1, 2), "mean must be positive"),
    (lambda: nf.GammaDelay(1, 2.5), "shape must be a whole number"),
    (lambda: nf.SynapseChain([]), "list of synapses"),
    (lambda: nf.FourierKernel([1, np.nan]), "cos must be finite"),
    (lambda: nf.FourierKernel([]), "non-empty"),
    (lambda: nf.FourierKernel(jnp.array([1j])), "real numbers"),
    (lambda: nf.FourierKernel.from_function(lambda x: np.where(x, 1, np.inf)), "finite"),
    (lambda: nf.MatrixKernel(np.ones((2, 3))), "square"),
    (lambda: theta(kernel=nf.MatrixKernel(np.eye(3))), r"Network\(3\)"),
    (lambda: theta(domain=nf.Network(3)), "needs a Ring or a Torus"),
    (lambda: winfree().replace(domain=nf.Torus()), "wavevectors"),
    (lambda: two_populations().replace(domain=nf.Torus()), "domain must be"),
    (lambda: theta(kernel=nf.FourierKernel.from_function(np.cos), domain=nf.Ring(5)), "sampled on"),
    (lambda: nf.Ring(-1), "length must be positive"),
    (lambda: nf.Forcing(1, 0), "period must be positive"),
    (lambda: nf.Forcing(1, 1, lambda phase: np.nan), "waveform must be finite"),
    (lambda: theta(forcing=nf.Forcing([jnp.sin, 1], 1)), "2 entries for 1 population"),
    (lambda: gamma_rhythm().replace(forcing=nf.Forcing([1, 2, jnp.sin], 1)), "3 entries"),
    (lambda: nf.Population(1, -1), "delta must be positive"),
    (lambda: nf.QIFField([nf.Population(1, 1)], [nf.Connection(0, 1, 1)]), "numbered 0 to 0"),
    (lambda: nf.QIFField([], []), "at least one"),
    (lambda: gamma_rhythm().state(-1, 0), "cannot be negative"),
]


@pytest.mark.parametrize(("build", "message"), BAD_MODELS, ids=[case[1] for case in BAD_MODELS])
def test_bad_model_names_the_cause(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_32_bit_mode_gives_the_line_to_add():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match='"jax_enable_x64", True'):
        theta()


def breathing_period_of_identical_oscillators(weights, alpha, start):
    """The time between minima of |z| in the second group, from SciPy alone, with no spread."""

    def velocity(t, z):
        force = np.exp(-1j * alpha) * weights @ z
        return (force - force.conj() * z**2) / 2

    def at_minimum(t, z):
        return (z[1].conj() * velocity(t, z)[1]).real

    at_minimum.direction = 1
    run = integrate.solve_ivp(
        velocity, (0, 4000), start, "DOP853", rtol=1e-12, atol=1e-13, events=at_minimum
    )
    periods = np.diff(run.t_events[0])
    assert periods[-1] == pytest.approx(periods[-2], rel=1e-9)
    return periods[-1]


@pytest.mark.slow
def test_the_period_extrapolates_to_that_of_identical_oscillators():
    """The recipe and the figures of "Identical oscillators" in docs/models.md."""
    weights = np.array([[0.675, 0.325], [0.325, 0.675]])
    alpha = np.pi / 2 - 0.1
    start = np.array([0.9999, 0.7 * np.exp(-0.2j)])
    exact = breathing_period_of_identical_oscillators(weights, alpha, start)
    assert exact == pytest.approx(90.425233, abs=1e-6)

    model = nf.KuramotoField(0.0, 1e-6, 1.0, alpha, nf.MatrixKernel(weights), domain=nf.Network(2))
    orbit = nf.find_orbit(model, start[None], tol=1e-8, progress=False)

    def period_at(delta):
        return nf.solve(model.replace(delta=delta), orbit).period

    period, slope = jax.value_and_grad(period_at)(1e-6)
    assert 1 - period / exact == pytest.approx(8.4e-4, rel=0.01)
    assert 1 - (period - 1e-6 * slope) / exact == pytest.approx(2.1e-6, rel=0.05)

    # A tenth of the spread leaves a hundredth of the error.
    period, slope = jax.value_and_grad(period_at)(1e-7)
    assert period - 1e-7 * slope == pytest.approx(exact, rel=4e-8)
