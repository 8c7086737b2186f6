"""Kernels that pass every wave, against quadrature and closed forms; and sums of kernels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax.coupling.broad_kernels import AbstractMonotoneKernel, AbstractWrappedKernel
from nfjax.coupling.gains import gain_beyond, largest_gain, wave_gains
from nfjax.coupling.kernels import AbstractKernel
from nfjax.coupling.modes import box, grid_modes, wavevectors
from nfjax.coupling.synapses import AbstractSynapse
from nfjax.interface.first_grid import default_points
from nfjax.interface.layout import layout
from nfjax.interface.links import links_of


def field(kernel, domain):
    return nf.ThetaField(-0.4, 0.1, 1.0, kernel, domain=domain)


def gains(kernel, domain, largest=6):
    """The wavevectors, and what the kernel of a model on that domain makes of each."""
    modes = box(domain.dim, largest)
    k = 2 * np.pi * wavevectors(modes, domain.dim) / np.asarray(domain.sides)
    return k, np.asarray(wave_gains(field(kernel, domain).kernel, domain, modes))


@given(width=st.floats(0.2, 8), length=st.floats(3, 50))
def test_gains_on_a_ring_are_integrals_over_the_line(width, length):
    x, weights = np.polynomial.legendre.leggauss(24)
    cells = np.arange(1500)[:, None]
    x, weights = ((cells + (x + 1) / 2) * width / 50).ravel(), np.tile(weights, 1500) * width / 100
    for kernel, shape in (
        (nf.ExponentialKernel(width), np.exp(-x / width)),
        (nf.GaussianKernel(width), np.exp(-((x / width) ** 2) / 2)),
    ):
        k, found = gains(kernel, nf.Ring(length))
        assert_allclose(found, np.cos(k * x) @ (shape * weights) / (shape @ weights), atol=1e-10)


def test_a_lopsided_function_is_wrapped_as_it_is():
    kernel = nf.FunctionKernel(lambda x: np.where(x > 0, np.exp(-x / 3), np.exp(2 * x)))
    k, found = gains(kernel, nf.Ring(5.0), 200)
    assert_allclose(found, (1 / (1 / 3 + 1j * k) + 1 / (2 - 1j * k))[:, 0], atol=1e-9)


def test_planar_kernels():
    def hat(x):
        return (np.hypot(*x) / 2 - 1) * np.exp(-np.hypot(*x)) / (2 * np.pi)

    torus = nf.Torus((12 * np.pi, 20.0))
    k, found = gains(nf.FunctionKernel(hat), torus, 40)
    q = 1 + np.sum(k**2, axis=1)
    # The Hankel transforms of exp(−r) and r exp(−r) are q^(−3/2) and (3 − q) q^(−5/2).
    assert_allclose(found, (3 - q) / q**2.5 / 2 - q**-1.5, atol=1e-8)
    assert_allclose(gains(nf.ExponentialKernel(1.0), torus, 40)[1], q**-1.5, atol=1e-14)


@given(a=st.floats(-3, 3), b=st.floats(-3, 3))
def test_sums_are_linear(a, b):
    ring, parts = nf.Ring(7.0), (nf.GaussianKernel(0.5), nf.CosineKernel(2.0), nf.LocalKernel())
    first, second, third = (gains(part, ring)[1] for part in parts)
    total = a * (parts[0] - parts[1] / 2) + np.float64(b) * sum(parts[1:])
    assert_allclose(
        gains(total, ring)[1], a * (first - second / 2) + b * (second + third), atol=1e-13
    )


def test_the_numbers_of_a_sum_have_paths():
    model = field(2 * nf.ExponentialKernel(1.0) - nf.GaussianKernel(3.0), nf.Ring())
    assert model.get("kernel.weights.1") == -1 and model.get("kernel.kernels.1.width") == 3
    with pytest.raises(ValueError, match="width.*positive"):
        model.replace({"kernel.kernels.0.width": 0.0})


def test_a_jump_gets_a_warning():
    with pytest.warns(nf.AccuracyWarning, match="jump"):
        field(nf.FunctionKernel(lambda x: 1.0 * (abs(x) < 1.3)), nf.Ring())


def gaussian():
    return nf.FunctionKernel(lambda x: np.exp(-x * x))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: nf.GaussianKernel(-1.0), ValueError, "width.*positive"),
        (lambda: field(nf.ExponentialKernel(1.0), nf.Network(3)), ValueError, "MatrixKernel"),
        (lambda: field(nf.FunctionKernel(np.cos), nf.Ring()), ValueError, "decay"),
        (lambda: field(gaussian(), nf.Torus()), ValueError, "x, y = position"),
        (lambda: field(gaussian(), nf.Ring()).replace(domain=nf.Ring(3.0)), ValueError, "sampled"),
        (lambda: nf.FunctionKernel([1.0, 2.0]), TypeError, "function of x"),
        (lambda: 1j * nf.LocalKernel(), TypeError, "one real number"),
        (lambda: nf.LocalKernel() + 1.0, TypeError, "unsupported"),
    ],
)
def test_bad_kernels(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_simulation_convolves_with_the_wrapped_kernel():
    model = field(nf.GaussianKernel(0.8) - 0.3 * nf.LocalKernel(), nf.Ring(4.0))
    run = nf.simulate(model, lambda x: 0.4 * np.exp(0.5j * np.pi * x), 0.5, points=96)
    x, sent = np.asarray(run.x), np.asarray(run.outputs())[-1, 0]
    images = np.subtract.outer(x, x)[..., None] + 4.0 * np.arange(-4, 5)
    matrix = np.exp(-((images / 0.8) ** 2) / 2).sum(axis=-1) / np.sqrt(2 * np.pi) / 0.8 * x[1]
    assert_allclose(run.drive()[-1, 0], matrix @ sent - 0.3 * sent, atol=1e-12)


class OddGabor(AbstractWrappedKernel):
    """A lopsided kernel that passes only the waves near ±peak."""

    peak: tuple[float, ...]

    def transform(self, domain, k):
        waves = self._wavenumbers(domain, k)
        up, down = (jnp.exp(-jnp.sum((waves - s * self.peak) ** 2, axis=1) / 8) for s in (1, -1))
        return jnp.zeros(len(k)), up - down


@pytest.mark.parametrize(("domain", "peak"), [(nf.Ring(), [190.0]), (nf.Torus(), [-13.0, 21.0])])
def test_a_new_kernel_gets_a_safe_bound_and_a_grid_that_holds_its_peak(domain, peak):
    kernel = OddGabor(peak)
    last = int(peak[-1])
    for mode in (0, last - 1):
        assert_allclose(gain_beyond(kernel, domain, np.array(mode)), 1.0)
    assert_allclose(gain_beyond(kernel, domain, np.array(last + 3)), np.exp(-2))
    assert default_points(field(kernel, domain)) > 2 * last


@pytest.mark.parametrize(("domain", "peak"), [(nf.Ring(), [50021.0]), (nf.Torus(), [-201.0, 97.0])])
def test_the_default_bound_misses_no_wave_that_a_grid_can_hold(domain, peak):
    assert_allclose(gain_beyond(OddGabor(peak), domain, np.array(3)), 1.0)


def test_the_bound_of_a_monotone_kernel_counts_its_odd_part():
    class OneSided(AbstractMonotoneKernel):
        def transform(self, domain, k):
            gains = 1 / (1 + 1j * k[:, 0])
            return gains.real, gains.imag

    assert_allclose(gain_beyond(OneSided(), nf.Ring(), np.array(6)), 1 / np.sqrt(50))


class Exponential(AbstractWrappedKernel):
    width: float

    positive = ("width",)

    def transform(self, domain, k):
        return 1 / (1 + self.width**2 * self._squares(domain, k)), None


class LateDecay(AbstractSynapse):
    delay: float
    decay: float

    lag = property(lambda self: self.delay)
    stages = property(lambda self: (self.decay,))


def test_a_new_kernel_and_a_new_synapse_need_only_their_formulas():
    def final(kernel, synapse):
        model = nf.ThetaField(-0.4, 0.1, 1.0, kernel, synapse=synapse)
        return nf.simulate(model, lambda x: 0.5 * np.cos(x), 1.0, points=8).z[-1]

    chain = nf.SynapseChain([nf.Delay(0.3), nf.ExponentialSynapse(0.5)])
    expected = final(nf.ExponentialKernel(0.7), chain)
    assert_allclose(final(Exponential(0.7), LateDecay(0.3, 0.5)), expected, atol=1e-12)


def test_an_incomplete_kernel_is_told_what_it_lacks():
    class Conducting(OddGabor):
        speed: float

    class Unbounded(AbstractKernel):
        def modes(self, domain, points):
            return grid_modes(domain.dim, points)

        def apply(self, domain, modes, signal):
            return signal

    for kernel, message in (
        (Conducting([2.0], speed=1.0), "has a speed, so it needs `_terms`"),
        (Unbounded(), "must be a subclass of AbstractWrappedKernel"),
    ):
        with pytest.raises(TypeError, match=message):
            nf.simulate(field(kernel, nf.Ring()), 0.0, 1.0, points=8)


class Chain(AbstractKernel):
    def apply(self, domain, modes, signal):
        return 3 * jnp.roll(signal, 1, axis=0) - signal


def test_the_gain_of_a_new_kernel_on_a_network_is_read_from_its_matrix():
    assert largest_gain(Chain(), nf.Network(4), ()) == 4


@pytest.mark.slow
def test_a_new_kernel_on_a_network_has_the_spectrum_of_its_matrix():
    def growth_rates(kernel):
        model = nf.ThetaField([-0.4, -0.3, -0.5], 0.2, 0.2, kernel, domain=nf.Network(3))
        state = nf.find_steady_state(model, 0.0, progress=False)
        return np.sort(nf.floquet(state, progress=False).exponents.real)

    expected = growth_rates(nf.MatrixKernel(3 * np.roll(np.eye(3), 1, axis=0) - np.eye(3)))
    assert len(expected)
    assert_allclose(growth_rates(Chain()), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("methods", "domain", "message"),
    [
        ({}, nf.Ring(), "does not define `modes`"),
        ({"modes": lambda *_: ((1,),)}, nf.Network(3), "needs a Ring or a Torus"),
        ({"modes": lambda *_: ((-1,),)}, nf.Ring(), "first that is not zero is positive"),
        ({"modes": lambda *_: ((1,),)}, nf.Torus(), "with 2 component"),
        ({"modes": lambda *_: ((1,),), "conducts": True}, nf.Ring(), "conducts on a Ring"),
    ],
)
def test_a_kernel_that_solvers_would_misread_is_refused(methods, domain, message):
    kernel = type("New", (AbstractKernel,), {"apply": lambda *given: given[-1], **methods})()
    with pytest.raises((TypeError, ValueError), match=message):
        layout(field(kernel + nf.UniformKernel(), domain))


@pytest.mark.parametrize(
    "gains", [lambda k: 1.0 * k[:, 0], lambda k: (1j * k[:, 0], None), lambda k: (1.0 * k, None)]
)
def test_a_transform_of_the_wrong_form_is_refused(gains):
    class New(AbstractWrappedKernel):
        def transform(self, domain, k):
            return gains(k)

    with pytest.raises(TypeError, match="transform must return the real part"):
        layout(field(New(), nf.Ring()))


def test_the_exponentials_of_a_new_kernel_must_agree_with_its_transform():
    class Conducting(Exponential):
        height: float
        speed: float

        def _terms(self, dim):
            return jnp.full((2, 1), self.height + 0j), jnp.ones(1, complex) / self.width

    links_of(field(Conducting(0.5, height=1.0, speed=2.0), nf.Ring()))
    with pytest.raises(ValueError, match="describe different kernels"):
        links_of(field(Conducting(0.5, height=2.0, speed=2.0), nf.Ring()))
    with pytest.raises(ValueError, match="speed must be positive"):
        links_of(field(Conducting(0.5, height=1.0, speed=-2.0), nf.Ring()))

    class Swapped(Conducting):
        def _terms(self, dim):
            return super()._terms(dim)[::-1]

    with pytest.raises(ValueError, match=r"amplitudes of shape \(2, terms\), and then decays"):
        links_of(field(Swapped(0.5, height=1.0, speed=2.0), nf.Ring()))


@pytest.mark.parametrize("attribute", ["positive", "nonnegative", "profiles"])
def test_a_misspelt_list_of_fields_gets_a_warning(attribute):
    with pytest.warns(UserWarning, match="lists 'widht', which is no field.*'width'") as caught:
        type("New", (Exponential,), {attribute: ("widht",)})(1.0)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=r"write \('width',\)"):
        type("New", (Exponential,), {attribute: "width"})(1.0)


def test_a_synapse_is_told_not_to_name_a_field_lag():
    with pytest.raises(TypeError, match="cannot have a field named `lag`"):

        class New(AbstractSynapse):
            lag: float


@pytest.mark.parametrize("domain", [nf.Ring(5.0), nf.Torus()])
@pytest.mark.parametrize("kind", [nf.ExponentialKernel, nf.GaussianKernel])
def test_the_exponentials_of_the_built_in_kernels_agree_with_their_transforms(kind, domain):
    kind(0.7, speed=2.0)._check_conduction(domain)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"transfer": lambda self, s: 1 / (1 + s)}, "overrides `transfer`"),
        ({"stage": (1.0,)}, "must define the property `lag`"),
        ({"lag": lambda self: 1.0}, "lag must be a property"),
        ({"stages": 1.0}, "tuple of real time constants"),
        ({"stages": (1 + 1j, 1 - 1j)}, "complex poles"),
        ({"stages": (1.0, -2.0)}, "each stage must be positive"),
        ({"lag": -1.0}, "lag must not be negative"),
    ],
)
def test_a_synapse_that_solvers_would_misread_is_refused(methods, message):
    synapse = type("New", (AbstractSynapse,), methods)()
    model = nf.ThetaField(-0.4, 0.1, 1.0, nf.UniformKernel(), synapse=synapse)
    with pytest.raises((TypeError, ValueError), match=message):
        nf.simulate(model, 0.0, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("rhythm", [False, True])
def test_a_new_kernel_and_a_new_synapse_get_every_tool(rhythm, tmp_path):
    """Each tool gives what it gives for built-in parts with the same formulas."""
    forcing = nf.Forcing(0.2, 3.0) if rhythm else None
    find = nf.find_orbit if rhythm else nf.find_steady_state

    def results(kernel, synapse):
        model = nf.ThetaField(-0.4, 0.2, 0.5, kernel, synapse=synapse, forcing=forcing)
        found = find(model, 0.0, points=1, progress=False)
        nf.save(tmp_path / "found.npz", found)
        opened = nf.load(tmp_path / "found.npz", like=model)
        spectrum = nf.floquet(opened, progress=False)
        assert spectrum.stable
        branch = nf.continue_branch(
            found, "kappa", bounds=(0.5, 0.55), stability=False, progress=False
        )
        spiking = nf.simulate_network(model, 0.0, 1.0, neurons=64, points=8, progress=False)

        def mean_drive(kappa):
            return nf.solve(model.replace(kappa=kappa), found).coefficients.ravel()[0]

        return (
            spectrum.exponents.real.max(initial=spectrum.essential_exponents.real.max()),
            branch.at(0.54)[0].coefficients.ravel()[0],
            spiking.order_parameter(),
            jax.grad(mean_drive)(0.5),
        )

    chain = nf.SynapseChain([nf.Delay(0.3), nf.ExponentialSynapse(0.5)])
    expected = results(nf.ExponentialKernel(0.7), chain)
    for new, old in zip(results(Exponential(0.7), LateDecay(0.3, 0.5)), expected, strict=True):
        assert_allclose(new, old, atol=1e-6)


def test_a_filter_in_a_local_loop_is_part_of_its_point():
    """The shortest waves feel only the local loop, so they move as a neural mass with that loop."""
    adaptation = nf.Connection(0, 0, -4.0, nf.LocalKernel(), nf.ExponentialSynapse(3.0))
    links = [nf.Connection(0, 0, 1.0, nf.GaussianKernel(1.0)), adaptation]
    model = nf.QIFField([nf.Population(1.0, 1.0)], links, domain=nf.Ring(10.0))
    rest = nf.find_steady_state(model, 0.0)
    r, v = rest.firing_rate()[0, 0], rest.voltage()[0, 0]
    jacobian = [[2 * v, 2 * r, 0], [-2 * np.pi**2 * r, 2 * v, -4], [1 / 3, 0, -1 / 3]]
    slowest = np.linalg.eigvals(jacobian).real.max()
    assert nf.floquet(rest).essential_exponents.real.max() == pytest.approx(slowest)
