"""`python -m nfjax`."""

import os
import re
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest


def run(folder, *arguments):
    command = [sys.executable, "-m", "nfjax", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_help_lists_the_eleven_figures(tmp_path):
    result = run(tmp_path, "paper", "--help")
    assert result.returncode == 0 and len(re.findall(r"^ +\d+ \w+", result.stdout, re.M)) == 11


def test_a_misspelt_figure_is_named(tmp_path):
    result = run(tmp_path, "paper", "varyeps")
    assert result.returncode == 2 and "Did you mean 'varyep'" in result.stderr
    assert not list(tmp_path.iterdir())


def test_importing_changes_no_setting():
    script = "import sys, jax, nfjax\n"
    script += "print(jax.numpy.zeros(1).dtype, 'matplotlib.pyplot' in sys.modules)"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.split() == ["float32", "False"]


def test_the_cache_serves_a_second_process_even_if_it_is_turned_on_late(tmp_path):
    script = f"""import jax, nfjax
jax.numpy.ones(2) + 1
nfjax.enable_cache({str(tmp_path / "new")!r})
jax.monitoring.register_event_listener(lambda name, **_: print(name))
jax.numpy.sin(1.0)"""
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], env=plain, text=True)
        for _ in range(2)
    )
    assert "cache_hits" not in first and "cache_hits" in second


@pytest.mark.slow
def test_the_main_job(tmp_path):
    result = run(tmp_path)
    assert result.returncode == 0, result.stderr
    assert float(re.search(r"period (\S+),", result.stdout)[1]) == pytest.approx(
        3.5754341, rel=2e-6
    )
    assert float(re.search(r"torus at eta0 = (\S+),", result.stdout)[1]) == pytest.approx(
        -0.534178, abs=1e-5
    )
    assert plt.imread(tmp_path / "nfjax.png").std() > 0.1
