"""Writing a figure as PNG and its numbers as CSV."""

import csv
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .figures import FIGURES, Data


def write_figure(name: str, folder: Path) -> None:
    """Compute one figure, and write `name.png` and `name.csv` in `folder`."""
    figure = Figure(layout="constrained")
    data = FIGURES[name](figure)
    figure.savefig(folder / f"{name}.png", dpi=130)
    _write_csv(folder / f"{name}.csv", data)


def _write_csv(path: Path, data: Data) -> None:
    """Write a row for each point of each series. Columns that a series lacks stay empty."""
    columns = dict.fromkeys(name for table in data.values() for name in table)
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, ["series", *columns])
        writer.writeheader()
        for series, table in data.items():
            for row in zip(*map(np.ravel, table.values()), strict=True):
                cells = {name: f"{value:.9g}" for name, value in zip(table, row, strict=True)}
                writer.writerow({"series": series, **cells})
