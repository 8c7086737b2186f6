"""The program that draws the paper's figures."""

import csv

import pytest
from test_command_line import run


def test_a_figure_of_the_paper_agrees_with_its_simulations(tmp_path):
    result = run(tmp_path, "paper", "fig:delayB", "--out", "new/folder")
    assert result.returncode == 0, result.stderr
    with open(tmp_path / "new/folder/delayB.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["synapse.tau"] == "1"]
    swings = {row["series"]: (float(row["min"]), float(row["max"])) for row in rows}
    # The reference range of the mean pulse at a delay of 1.
    for series in ("orbit", "simulation"):
        assert swings[series] == pytest.approx((0.78146, 0.93171), abs=2e-4)
    assert (tmp_path / "new/folder/delayB.png").exists()
