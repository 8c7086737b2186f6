"""A slow variable against the synapse that it imitates."""

import numpy as np
from cases import adapting
from numpy.testing import assert_allclose
from test_slow_variables import Adapting

import nfjax as nf


def test_a_slow_variable_does_what_a_filter_does():
    expected = nf.floquet(nf.find_steady_state(adapting(), 0.0)).exponents
    for guess in (5.0, 1.5):
        orbit = nf.find_orbit(Adapting(guess=guess), {"z": 0.0, "w": 0.3}, progress=False)
        # From shooting: see `cases.adapting`.
        assert_allclose(orbit.period, 3.7138389, rtol=1e-6)
        assert_allclose(nf.floquet(orbit).multipliers[0], -0.6567426, rtol=1e-5)
        assert_allclose(orbit.variable("w"), orbit.firing_rate()[0], rtol=1e-6)
        found = nf.floquet(nf.find_steady_state(orbit.model, 0.0)).exponents
        assert_allclose(np.sort(found[:2]), np.sort(expected[:2]), rtol=1e-6)
