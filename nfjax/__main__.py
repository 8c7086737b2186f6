"""The `python -m nfjax` program."""

import argparse
import contextlib
import sys
import time
from pathlib import Path

import jax
from matplotlib.figure import Figure

from . import plot
from ._errors import ConvergenceError, suggestion
from ._version import __version__
from .continuation.continue_branch import continue_branch
from .paper.cases import bump, theta
from .paper.figures import FIGURES
from .paper.output import write_figure
from .search.find_orbit import find_orbit
from .storage.compilation_cache import enable_cache

_DEMONSTRATION_INCHES = (14, 3.8)


def _parser() -> argparse.ArgumentParser:
    """The command line: no command for the demonstration, or `paper` for the figures."""
    parser = argparse.ArgumentParser(
        prog="python -m nfjax",
        description="Find the alternating bumps of a theta neuron field from scratch, follow them "
        "to their torus bifurcation, and draw both in nfjax.png in the current folder.",
    )
    parser.add_argument("--version", action="version", version=f"nfjax {__version__}")
    listing = "\n".join(
        f"  {number:>2} {name:<12} {draw.__doc__}"
        for number, (name, draw) in enumerate(FIGURES.items(), 1)
    )
    paper = parser.add_subparsers(dest="command").add_parser(
        "paper",
        help="compute the figures of Laing and Omel'chenko",
        description="Compute the figures of Laing and Omel'chenko from scratch, as PNG and CSV.",
        epilog=f"figures:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    paper.add_argument(
        "figures",
        nargs="*",
        type=_figure_name,
        metavar="FIGURE",
        help="names or numbers (default: all)",
    )
    paper.add_argument(
        "--out", type=Path, default=Path("figures"), metavar="DIR", help="default: figures"
    )
    return parser


def _figure_name(text: str) -> str:
    """Read a figure's number or its label, with or without the paper's prefix "fig:"."""
    name = text.removeprefix("fig:")
    if name.isdigit() and 1 <= int(name) <= len(FIGURES):
        return list(FIGURES)[int(name) - 1]
    if name not in FIGURES:
        raise argparse.ArgumentTypeError(f"no figure {text!r}. {suggestion(name, FIGURES)}")
    return name


def _configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    # Without a cache folder that it can write to, the program is only slower.
    with contextlib.suppress(OSError):
        enable_cache()


def _demonstrate() -> None:
    """Find the alternating bumps, continue them, and draw both in nfjax.png."""
    model = theta()
    print(f"{model}\nFinding its periodic orbit. A first run compiles for a while.", flush=True)
    orbit = find_orbit(model, bump)
    print(f"period {orbit.period:.8f}, estimated relative error {orbit.error:.1e}", flush=True)
    print("Following it in eta0, with stability.", flush=True)
    branch = continue_branch(orbit, "eta0", bounds=(-0.8, -0.48))
    for event in branch.events:
        print(f"{event.kind} at eta0 = {event.parameter:.6f}, period {event.period:.6f}")
    figure = Figure(figsize=_DEMONSTRATION_INCHES, layout="constrained")
    axes = figure.subplots(1, 3)
    plot.orbit(orbit, ax=axes[:2])
    plot.branch(branch, ax=axes[2])
    figure.savefig("nfjax.png", dpi=110)
    print(f"Wrote {Path('nfjax.png').resolve()}")


def _paper(names: list[str], folder: Path) -> int:
    """Write the named figures, or all if none is named. Returns the exit status."""
    folder.mkdir(parents=True, exist_ok=True)
    status = 0
    # A figure that is named twice is computed once.
    for name in dict.fromkeys(names or FIGURES):
        print(f"{name}: {FIGURES[name].__doc__}", flush=True)
        began = time.monotonic()
        try:
            write_figure(name, folder)
        except ConvergenceError as error:
            status = 1
            print(f"  failed: {error}", file=sys.stderr)
        else:
            print(f"  wrote {folder / name}.png and .csv in {time.monotonic() - began:.0f} s")
    return status


def main(arguments: list[str] | None = None) -> int:
    """Run the program, and return its exit status."""
    options = _parser().parse_args(arguments)
    _configure_jax()
    try:
        if options.command == "paper":
            return _paper(options.figures, options.out)
        _demonstrate()
    except OSError as error:
        print(f"nfjax: cannot write {error.filename}: {error.strerror}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
