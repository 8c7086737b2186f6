"""The phase response of a field with a delay, against a simulated kick."""

import numpy as np
import pytest
from test_phase_response import advance

import nfjax as nf


def test_a_local_kick_to_a_delayed_bump(delayed):
    x = np.asarray(delayed.x)
    kick = 1e-4 * (1 - 1j) * np.exp(4 * (np.sin(x) ** 2 - 1)) * (1 + np.sin(x) / 2)
    predicted = np.mean((nf.phase_response(delayed).z[0].conj() * kick).real)
    assert advance(delayed, kick, 25) == pytest.approx(float(predicted), rel=1e-3)
