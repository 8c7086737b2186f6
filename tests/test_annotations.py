"""The shapes in the annotations hold at run time."""

import subprocess
import sys

import pytest

# The hook must be in place before nfjax is imported, so this needs its own process.
SCRIPT = """
import jax
import jaxtyping
import numpy as np

jax.config.update("jax_enable_x64", True)
checked = ["nfjax._fourier", "nfjax.riccati", "nfjax.simulation.stepper", "nfjax.coupling.operator"]
checked += [f"nfjax.equations.{name}" for name in ("local", "loop", "response", "symmetry")]
checked += ["nfjax.solutions.evaluate", "nfjax.search.recurrence"]
with jaxtyping.install_import_hook(checked, "beartype.beartype"):
    import nfjax as nf
    from nfjax import _fourier

model = nf.TwoPopulationField(0.1, 0.1, 0.01, 0.03, 1.0, 0.7, 0.3, 0.1)
orbit = nf.find_orbit(model, lambda x: 0.9 * np.exp(1j * x), tol=1e-4)
orbit.z(np.zeros(3)), orbit.firing_rate()
nf.periodic_riccati(lambda t: (np.array([0.1, 0.2]), -1, 0), 1.0, steps=8)

try:
    _fourier.time_table(np.zeros((2, 2)), 1)
except jaxtyping.TypeCheckError:
    print("checked")
"""


@pytest.mark.slow
def test_annotations_hold():
    result = subprocess.run([sys.executable, "-B", "-c", SCRIPT], capture_output=True, text=True)
    assert result.stdout.strip() == "checked", result.stderr[-3000:]
