"""Patterns that move, and checks of them that use none of the moving frame's code."""

import numpy as np

import nfjax as nf

# The weight of sin x in a theta field's kernel.
B = "kernel.sin.1"


def lopsided(asymmetry):
    """A bump that travels or lurches, from `half_active`."""
    return nf.ThetaField(-0.4, 0.1, 2.0, nf.FourierKernel([0.1, 0.3], [0.0, asymmetry]))


def half_active(x):
    return np.where(np.cos(x) > 0, 0.1, 0.5 - 0.7j)


def tilted_cosine(depth, asymmetry):
    """The kernel (1 + depth · cos x + asymmetry · sin x)/2π."""
    return nf.FourierKernel(*np.array([[1.0, depth], [0.0, asymmetry]]) / (2 * np.pi))


def adapting_bump(weight):
    """A bump that starts to move at the weight −0.545, from `bump_of`."""
    kernel = nf.CosineKernel(3.0)
    slow = nf.Connection(0, 0, weight, kernel, nf.ExponentialSynapse(6.0))
    return nf.QIFField([nf.Population(-3.0, 1.0)], [nf.Connection(0, 0, 10.0, kernel), slow])


def bump_of(model):
    return model.state(lambda x: 0.7 + 0.6 * np.cos(x), -0.5)


def assert_stays(solution, time, atol, points=None):
    """A simulation that starts on a solution is, after `time`, where its frame says."""
    points = points or 2 * solution.points
    run = nf.simulate(
        solution.model, solution, time, dt=time, points=points, tol=1e-10, progress=False
    )
    x = run.x - solution.velocity[..., None] * time
    expected = np.exp(1j * solution.rotation * time) * solution.z(time, x=x)
    np.testing.assert_allclose(run.z[-1], expected, atol=atol, rtol=0)
    np.testing.assert_allclose(
        run.firing_rate()[-1], solution.firing_rate(time, x=x), atol=100 * atol, rtol=0
    )


def theta_in_frame(wave, points):
    """The eigenvalues of a theta field's wave, from its Jacobian on a grid, in NumPy."""
    model = wave.model
    x = 2 * np.pi * np.arange(points) / points
    k = np.fft.fftfreq(points, 1 / points)
    # The shortest waves are damped, as upwind differences would do.
    symbol = 1j * k * float(wave.velocity) - points * (2 * k / points) ** 24
    advection = np.fft.ifft(symbol[:, None] * np.fft.fft(np.eye(points), axis=0), axis=0).real
    cos, sin = np.asarray(model.kernel.cos), np.asarray(model.kernel.sin)
    gaps = x[:, None] - x
    kernel = (cos[0] + cos[1] * np.cos(gaps) + sin[1] * np.sin(gaps)) * 2 * np.pi / points

    def rates(state):
        z = state[:points] + 1j * state[points:]
        pulse = 1 - 4 / 3 * z.real + (z**2).real / 3
        current = float(model.eta0) + float(model.kappa) * kernel @ pulse
        rate = (1j * current - float(model.gamma)) * (1 + z) ** 2 / 2 - 1j * (1 - z) ** 2 / 2
        rate = rate + advection @ z
        return np.concatenate([rate.real, rate.imag])

    z = np.asarray(wave.z(x=x))[0]
    state = np.concatenate([z.real, z.imag])[:, None]
    steps = 1e-5 * np.eye(2 * points)
    return np.linalg.eigvals((rates(state + steps) - rates(state - steps)) / 2e-5)
