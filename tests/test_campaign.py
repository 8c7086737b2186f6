"""The campaign of `benchmarks/` runs, and its checks can fail."""

import subprocess
import sys
from pathlib import Path

import pytest

# Each listed eigenvalue is moved by 1e-6, and each branch loses its events.
FAULTY = """
import dataclasses, runpy, nfjax as nf

def floquet(solution, true=nf.floquet, **options):
    spectrum = true(solution, **options)
    return dataclasses.replace(spectrum, exponents=spectrum.exponents + 1e-6)

def continue_branch(*given, true=nf.continue_branch, **options):
    return dataclasses.replace(true(*given, **options), events=())

nf.floquet, nf.continue_branch = floquet, continue_branch
runpy.run_module("benchmarks.campaign", run_name="__main__")
"""


def campaign(*program):
    options = ["--seed", "2", "--models", "40", "--only", "mass"]
    command = [sys.executable, *program, *options]
    return subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, text=True)


@pytest.mark.slow
def test_it_passes_true_results_and_catches_false_ones():
    true, faulty = campaign("-m", "benchmarks.campaign"), campaign("-c", FAULTY)
    assert true.returncode == 0 and "| Quietly wrong |" in true.stdout, true.stderr
    assert faulty.returncode == 1
    assert "eigenvalues: WRONG: Wrong" in faulty.stderr and "branch: WRONG: Missed" in faulty.stderr
