"""The sections on the engine: against a release, on two cores, on a device, and on an H100."""

import os

import numpy as np

from .h100 import NEEDS
from .tables import Context, checkout, megabytes, seconds, table
from .worker import ROOT, measure

PROGRAMS = ("readme", "inhibitory_diagram", "nodes", "connectome", "bursts")
_JOBS = {
    "ring": "`solve` and `floquet` on a ring of 16,384 points",
    "torus": "`solve` on a 128 × 128 torus",
    "nodes": "`find_orbit` and `floquet` on 1000 nodes",
    "branches": "64 short branches with stability",
}
_AS_ON_A_GPU = {"JAX_PLATFORMS": "cpu", "NFJAX_SCHEDULE": "gpu"}


def programs(context: Context) -> str:
    """Whole programs against another commit, which must give the same values"""
    old = checkout(context)
    if old is None:
        return f"Skipped: it needs a git clone that holds {context.against}."
    rows = [("", context.against, "Now", "Then ÷ now", "Memory then", "now")]
    for program in PROGRAMS:
        then, now = (measure(f"programs.{program}", None, package) for package in (old, ROOT))
        np.testing.assert_allclose(now["values"], then["values"], rtol=2e-6)
        memory = megabytes(then), megabytes(now)
        for name, before in then["times"].items():
            after = now["times"][name]
            rows.append((name, seconds(before), seconds(after), f"{before / after:.1f}", *memory))
            memory = "", ""
    return table(*rows)


def cores(context: Context) -> str:
    """Two cores against one"""
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2:
        return "Skipped: it needs Linux and two cores."
    jobs = {
        "A solve on 16,384 points": "programs.large_solve",
        _JOBS["branches"]: "device.branches",
    }
    rows = [("Warm", "One core", "Two cores", "One ÷ two")]
    for name, case in jobs.items():
        one, two = (measure(case, context.scratch / "cores", cores=n)["warm"] for n in (1, 2))
        rows.append((name, seconds(one), seconds(two), f"{one / two:.2f}"))
    return table(*rows)


def device(context: Context) -> str:
    """The default device against the CPU"""
    rows = [("Job", "Device", "First call", "Warm", "CPU ÷ this, warm")]
    for job, name in _JOBS.items():
        results = [measure(f"device.{job}")]
        if results[0]["device"] != "cpu":
            results.append(measure(f"device.{job}", variables={"JAX_PLATFORMS": "cpu"}))
        on_cpu = results[-1]
        for result in results:
            np.testing.assert_allclose(result["values"], on_cpu["values"], rtol=1e-7)
            times = seconds(result["cold"]), seconds(result["warm"])
            rows.append((name, result["device"], *times, f"{on_cpu['warm'] / result['warm']:.1f}"))
    return table(*rows)


def launches(context: Context) -> str:
    """Kernel launches, and waits of the host, as XLA compiles for an H100"""
    if not measure("launches.available", variables=_AS_ON_A_GPU)["available"]:
        return f"Skipped. {NEEDS}"
    cases = {
        "A point of the README's branch": ("point", {"name": "readme"}),
        "A point of a branch on 90 nodes": ("point", {"name": "network"}),
        "A solve with 128 steps": ("solve", {"steps": 128}),
        "A solve with 1024 steps": ("solve", {"steps": 1024}),
        "A step of one branch": ("step", {"branches": 1}),
        "A step of 64 branches": ("step", {"branches": 64}),
    }
    rows = [("", "Launches", "Waits")]
    for name, (case, arguments) in cases.items():
        counts = measure(f"launches.{case}", variables=_AS_ON_A_GPU, **arguments)
        rows.append((name, f"{counts['launches']:,.0f}", f"{counts['waits']:,.0f}"))
    return table(*rows)
