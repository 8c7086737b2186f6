"""What the sections share: the facts of a run, and how they print their figures."""

import compileall
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from .worker import ROOT


class Context(NamedTuple):
    start: Path
    scratch: Path
    out: Path
    flops: float
    found: dict[str, dict]
    # The commit that the sections `commit`, `programs` and `recording` compare with.
    against: str


def checkout(context: Context) -> Path | None:
    """A folder with the other commit's package, or None if git does not have that commit."""
    folder = context.scratch / "release"
    archive = context.scratch / "release.tar"
    command = ["git", "archive", "-o", str(archive), context.against, "nfjax"]
    if subprocess.run(command, cwd=ROOT, check=False).returncode:
        return None
    shutil.unpack_archive(archive, folder)
    # An installed package has its bytecode, so neither side's cold time includes making that.
    for package in (folder, ROOT):
        compileall.compile_dir(package / "nfjax", quiet=1)
    return folder


def table(*rows: tuple) -> str:
    head, *body = ("| " + " | ".join(map(str, row)) + " |" for row in rows)
    return "\n".join([head, "|" + "---|" * len(rows[0]), *body])


def seconds(value: float) -> str:
    return f"{1e3 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def megabytes(result: dict) -> str:
    return f"{result['memory']:.0f} MB"
