"""Run the benchmarks, and write a table and a scaling plot."""

import argparse
import os
import platform
import sys
import tempfile
import traceback
from pathlib import Path

from .sections import RELEASE, SECTIONS
from .tables import Context
from .worker import measure


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(SECTIONS), default=list(SECTIONS))
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"), metavar="DIR")
    parser.add_argument(
        "--against",
        default=RELEASE,
        metavar="COMMIT",
        help="for `commit`, `programs` and `recording`",
    )
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        start = Path(scratch) / "start.npz"
        machine = measure("cases.machine", start=start)
        context = Context(
            start=start,
            scratch=Path(scratch),
            out=options.out,
            flops=machine["flops"],
            found={},
            against=options.against,
        )
        parts = [
            f"Device: {machine['device']}; {os.cpu_count()} {platform.machine()} cores; JAX "
            f"{machine['jax']}; {machine['flops'] / 1e9:.0f} GFLOP/s on a float64 matrix product."
        ]
        print(parts[0], flush=True)
        failed = []
        for name in options.only:
            try:
                text = SECTIONS[name](context)
            except Exception as error:
                # The other sections do not depend on this one, and a whole run is long.
                traceback.print_exc()
                failed.append(name)
                text = f"FAILED: {error}"
            parts.append(f"## {SECTIONS[name].__doc__}\n\n{text}")
            print(f"\n{parts[-1]}\n", flush=True)
            (options.out / "results.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    if failed:
        sys.exit(f"Some sections failed. To repeat them, pass --only {' '.join(failed)}")


if __name__ == "__main__":
    main()
