"""Settings for the whole suite, and the reference solutions, each found once a session."""

import gc
import os
import subprocess
import sys

import jax
import matplotlib
import pytest
from cases import bump, gamma_rhythm, resting_pair, theta, two_populations, uniform, wave, winfree
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import nfjax as nf

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
os.environ["MPLBACKEND"] = "Agg"

# A first call compiles, so no deadline can hold.
settings.register_profile(
    "nfjax",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("nfjax")

FLAGS = """from nfjax._kernel import lean_options
print(*(f"--{name}={value}".lower() for name, value in lean_options().items()), end="")"""


def pytest_configure(config):
    # Workers share the cores, and BLAS threads that wait for each other would stall them.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpool_limits(1, "blas")
    # Compilation is most of the suite's time. The environment carries the cache to subprocesses.
    default = config.rootpath / ".pytest_cache" / "jax"
    nf.enable_cache(os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(default)))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    # The library's kernels bring their own options. This gives the same to the tests' arithmetic.
    # XLA reads them once, and aborts at one that it does not know, so another process asks it.
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = subprocess.check_output([sys.executable, "-c", FLAGS], text=True)
    # Tracing makes millions of objects, and looking for cycles among them so often is a waste.
    gc.set_threshold(50_000)
    # A worker can read an entry that another is still writing. JAX then warns, and compiles.
    config.addinivalue_line(
        "filterwarnings", "ignore:Error (reading|writing) persistent compilation cache entry"
    )


@pytest.fixture(scope="session")
def alternating():
    return nf.find_orbit(theta(), bump, progress=False)


@pytest.fixture(scope="session")
def coarse():
    """The alternating bumps at the resolution of the paper."""
    return nf.find_orbit(theta(), bump, points=256, harmonics=10, steps=64, progress=False)


@pytest.fixture(scope="session")
def breathing():
    return nf.find_orbit(theta(-2.5), bump, progress=False)


@pytest.fixture(scope="session")
def delayed():
    return nf.find_orbit(theta(-2.0, 0.1, synapse=nf.Delay(1.0)), bump, progress=False)


@pytest.fixture(scope="session")
def steady_bump():
    return nf.find_steady_state(theta(-2.0, 0.1), bump)


@pytest.fixture(scope="session")
def uniform_orbit():
    return nf.find_orbit(uniform(), 0.5, progress=False)


@pytest.fixture(scope="session")
def gamma_orbit():
    return nf.find_orbit(gamma_rhythm(), 0.0, progress=False)


@pytest.fixture(scope="session")
def two_population_orbit():
    return nf.find_orbit(two_populations(), wave, progress=False)


@pytest.fixture(scope="session")
def winfree_orbit():
    return nf.find_orbit(winfree(), bump, progress=False)


@pytest.fixture(scope="session")
def pair_at_rest():
    return nf.find_steady_state(resting_pair(), 0.0, progress=False)
