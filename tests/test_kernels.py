"""Kernels that pass every wave, against quadrature and closed forms; and sums of kernels."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nfjax as nf
from nfjax.coupling.broad_kernels import AbstractWrappedKernel
from nfjax.coupling.gains import gain_beyond, largest_gain, wave_gains
from nfjax.coupling.kernels import AbstractKernel
from nfjax.coupling.modes import box, grid_modes, wavevectors
from nfjax.coupling.synapses import AbstractSynapse
from nfjax.interface.probe import default_points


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


def test_a_new_kernel_and_a_new_synapse_need_only_their_formulas():
    class Exponential(AbstractWrappedKernel):
        width: float

        def transform(self, domain, k):
            return 1 / (1 + self.width**2 * self._squares(domain, k)), None

    class LateDecay(AbstractSynapse):
        delay: float
        decay: float

        lag = property(lambda self: self.delay)
        stages = property(lambda self: (self.decay,))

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


def test_the_gain_of_a_new_kernel_on_a_network_is_read_from_its_matrix():
    class Chain(AbstractKernel):
        def apply(self, domain, modes, signal):
            return 3 * jnp.roll(signal, 1, axis=0) - signal

    assert largest_gain(Chain(), nf.Network(4), ()) == 4
