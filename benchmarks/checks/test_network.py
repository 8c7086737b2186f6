"""Large spiking networks against their fields."""

import cases
import numpy as np
import pytest
from cases import bump, theta
from test_network import discrepancy, run

import nfjax as nf


def profile():
    forcing = nf.Forcing(lambda x: 0.5 * np.cos(x), 2.0)
    return theta(lambda x: -0.7 + 0.5 * np.sin(2 * x), 0.1, forcing=forcing)


def adaptation():
    local = nf.Connection(0, 0, -3.0, nf.LocalKernel(), nf.ExponentialSynapse(1.0))
    return nf.QIFField([nf.Population(1.0, 0.3)], [local])


@pytest.mark.parametrize(
    ("model", "start", "t1", "neurons", "points"),
    [
        (cases.two_populations, cases.wave, 4.0, 2**14, 64),
        (cases.winfree, bump, 8.0, 2**14, 64),
        (cases.gamma_rhythm, 0.0, 40.0, 2**13, 1),
        (cases.twenty_nodes, 0.0, 3.0, 20 * 512, 20),
        (cases.torus, cases.spot, 2.0, 256**2, 16),
        (profile, bump, 3.0, 2**14, 64),
        (adaptation, bump, 3.0, 2**14, 32),
    ],
)
def test_each_network_follows_its_field(model, start, t1, neurons, points):
    assert discrepancy(model(), start, t1, neurons, points) < 0.03


def test_a_delayed_orbit_hands_over_its_past(delayed):
    t1 = float(delayed.period)
    expected = delayed.z(t1, x=delayed.model.domain.grid(64))
    with_past, without = (
        np.abs(run(delayed.model, start, t1, 2**14).order_parameter(64)[-1] - expected).mean()
        for start in (delayed, delayed.z(0.0))
    )
    assert with_past < 0.03 and without > 2 * with_past


def test_the_papers_rate_profile(alternating):
    orbit = nf.find_orbit(theta(-0.9), alternating, progress=False)
    window, x = 5 * float(orbit.period), orbit.model.domain.grid(128)
    network = run(orbit.model, orbit, 8 * window, 2**14)
    expected = np.asarray(orbit.firing_rate(x=x)[0])
    # A finite network wanders along the ring, so each window of time is moved back into place.
    times, fired = network.spikes()
    places, windows = network.x[fired], (times // window).astype(int)
    moments = np.array([np.exp(2j * places[windows == k]).sum() for k in range(8)])
    drift = np.angle(moments / (expected @ np.exp(2j * x))) / 2
    cells = np.rint((places - drift[windows]) / x[1]).astype(int) % 128
    rates = np.bincount(cells) / (128 * 8 * window)
    assert np.sqrt(np.mean((rates - expected) ** 2)) < 0.005
    # The field's mean and largest rate, from a separate NumPy solver.
    assert rates.mean() == pytest.approx(0.07762732, rel=0.02)
    assert rates.max() == pytest.approx(0.2455897, rel=0.03)
