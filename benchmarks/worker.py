"""Each measurement runs in a process of its own, so that its cold time and memory are its own."""

import functools
import importlib
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
_STARTED = "NFJAX_BENCHMARK_STARTED"


def process_start() -> float:
    """When `measure` started this process, as `time.time` gives it."""
    return float(os.environ[_STARTED])


def measure(
    case: str,
    cache: Path | None = None,
    package: Path = ROOT,
    *,
    variables: dict[str, str] | None = None,
    cores: int | None = None,
    **arguments: Any,
) -> dict[str, Any]:
    """The result of a function, named as "module.function", with the peak memory in MB.

    `package` is the folder whose nfjax is used.
    `variables` add to its environment. It gets every core, or on Linux only so many `cores`.
    """
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["PYTHONPATH"] = os.pathsep.join(map(str, [package, ROOT]))
    environment |= variables or {}
    if cache is not None:
        environment["JAX_COMPILATION_CACHE_DIR"] = str(cache)
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [
        sys.executable,
        "-P",
        "-m",
        "benchmarks.worker",
        case,
        json.dumps(arguments, default=str),
    ]
    print(f"  {case} {arguments}", file=sys.stderr, flush=True)
    environment[_STARTED] = str(time.time())
    limit = None
    if cores is not None:
        limit = functools.partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:cores])
    done = subprocess.run(
        command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, check=True, preexec_fn=limit
    )
    return json.loads(done.stdout.splitlines()[-1])


def _main(case: str, arguments: str) -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    module, function = case.split(".")
    result = getattr(importlib.import_module(f"benchmarks.{module}"), function)(
        **json.loads(arguments)
    )
    unit = 2**20 if sys.platform == "darwin" else 2**10
    print(
        json.dumps(result | {"memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit})
    )


if __name__ == "__main__":
    _main(*sys.argv[1:])
