"""The benchmarks, each a function that measures and returns a Markdown table."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .engine import cores, device, launches, programs
from .moving import moving
from .noise import noise
from .peers import auto
from .recording import recording
from .tables import Context, checkout, megabytes, seconds, table
from .tori import tori
from .worker import ROOT, measure

RELEASE = "7aa8b57"
_PLACES = {"ring": "Ring", "torus": "Torus", "100": "100 nodes", "1000": "1000 nodes"}
# For nfjax and for its peers, the cheapest sizes tried that give the pacemaker's period to 1e-6.
_SIX_DIGITS = {
    "ring": ({"points": 48, "harmonics": 16, "steps": 64}, {"points": 48, "steps": 128}),
    "torus": ({"points": 16, "harmonics": 16, "steps": 64}, {"points": 16, "steps": 128}),
    "100": ({"harmonics": 16, "steps": 64}, {"points": 100, "steps": 96}),
    "1000": ({"harmonics": 16, "steps": 64}, {"points": 1000, "steps": 96}),
}


def numpy(context: Context) -> str:
    """A warm solve against shooting in JAX, and the paper's algorithm in NumPy"""
    rows = [("Peer", "Its time", "Its error", "nfjax", "Its error", "Peer ÷ nfjax")]
    for name, case in (("Shooting", "shooting"), ("The paper's algorithm", "numpy")):
        r = measure(f"cases.against_{case}", start=context.start)
        theirs = seconds(r["time"]), f"{r['their_error']:.1e}"
        ours = seconds(r["ours"]), f"{r['error']:.1e}"
        rows.append((name, *theirs, *ours, f"{r['time'] / r['ours']:.3g}"))
    return table(*rows)


def race(context: Context) -> str:
    """Continuation against AUTO-07p"""
    rows = [
        ("Stability", "Tool", "Points", "A point", "Whole stretch", "AUTO ÷ this, a point", "whole")
    ]
    notes = [] if auto.available() else [f"AUTO-07p was skipped. {auto.INSTALL_HINT}"]
    for stability, label in ((False, "off"), (True, "on")):
        r = measure(
            "cases.against_auto", context.scratch / "race", start=context.start, stability=stability
        )
        for tool, total, count in (
            ("AUTO-07p", r.get("auto"), r.get("auto_points")),
            ("nfjax, N = 256, F = 10", r["ours"], r["points"]),
            ("nfjax, refining to 1e-6", r["refined"], r["refined_points"]),
        ):
            if total is not None:
                whole = r["auto"] / total if "auto" in r else None
                ratios = (
                    [f"{whole * count / r['auto_points']:.0f}", f"{whole:.0f}"]
                    if whole
                    else ["", ""]
                )
                rows.append((label, tool, count, seconds(total / count), seconds(total), *ratios))
        if "gap" in r and stability:
            notes.append(f"The periods agree to {r['gap']:.1e}.")
    return "\n\n".join([table(*rows), *notes])


def scaling(context: Context) -> str:
    """Scaling of a solve"""
    by_points = [(n, 10, 64) for n in (64, 256, 1024, 2560, 16384)]
    by_harmonics = [(256, f, steps) for f, steps in ((10, 64), (20, 128), (40, 256), (80, 512))]
    results = {
        size: measure(
            "cases.solve", start=context.start, points=size[0], harmonics=size[1], steps=size[2]
        )
        for size in dict.fromkeys([*by_points, *by_harmonics, (1024, 40, 256)])
    }
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    labels = ("points $N$ (with $F$ = 10)", "harmonics $F$ (with $N$ = 256)")
    for axis, (ax, sizes) in enumerate(
        zip(figure.subplots(1, 2), (by_points, by_harmonics), strict=True)
    ):
        x = [size[axis] for size in sizes]
        for key, style, colour in (("cold", "s--", "#D55E00"), ("warm", "o-", "#0072B2")):
            ax.loglog(x, [results[size][key] for size in sizes], style, color=colour, label=key)
        ax.set(xlabel=labels[axis], ylabel="seconds for a solve")
        ax.set_xticks(x, map(str, x))
        ax.set_xticks([], minor=True)
        ax.legend()
    figure.savefig(context.out / "scaling.png", dpi=100)
    rows = [
        (*size, seconds(r["cold"]), seconds(r["warm"]), f"{r['memory']:.0f} MB", r["compilations"])
        for size, r in results.items()
    ]
    growth = results[2560, 10, 64]["warm"] / results[256, 10, 64]["warm"]
    head = ("N", "F", "Steps", "Cold", "Warm", "Peak memory", "Compilations for a new value")
    return f"{table(head, *rows)}\n\nTen times the points cost {growth:.1f} times as much."


def jacobian(context: Context) -> str:
    """The Jacobian"""
    rows = [("N", "F", "Steps", "Residual", "Jacobian", "GFLOP/s", "Share of the machine's rate")]
    for points, harmonics, steps in ((256, 10, 64), (1024, 40, 256)):
        r = measure(
            "cases.jacobian", start=context.start, points=points, harmonics=harmonics, steps=steps
        )
        rate = r["flops"] / r["jacobian"]
        times = seconds(r["residual"]), seconds(r["jacobian"])
        rows.append(
            (points, harmonics, steps, *times, f"{rate / 1e9:.1f}", f"{rate / context.flops:.0%}")
        )
    return table(*rows)


def stability(context: Context) -> str:
    """`floquet`"""
    points = [256, 512, 1024, 2048, 4096]
    r = measure("cases.floquet", start=context.start, points=points, dense=512)
    rows = [(n, seconds(t), seconds(t / n)) for n, t in zip(points, r["structured"], strict=True)]
    ratio = r["dense"] / r["structured"][1]
    note = f"The dense method takes {seconds(r['dense'])} at N = 512, {ratio:.0f} times as long."
    return f"{table(('N', 'Time', 'Time ÷ N'), *rows)}\n\n{note}"


def gradient(context: Context) -> str:
    """The gradient in a profile of 256 values"""
    rows = [
        (
            "η0",
            "Jacobians",
            "Solve",
            "`jit(grad)`",
            "In solves",
            "`grad`",
            "In solves",
            "Peak memory",
        )
    ]
    for eta0 in (-0.71, -1.3):
        r = measure("cases.gradient", start=context.start, eta0=eta0)
        costs = (
            f(r[k])
            for k in ("gradient", "plain")
            for f in (seconds, lambda t, r=r: f"{t / r['solve']:.1f}")
        )
        rows.append((eta0, r["jacobians"], seconds(r["solve"]), *costs, f"{r['memory']:.0f} MB"))
    return table(*rows)


def torus(context: Context) -> str:
    """An orbit on a 128 × 128 torus"""
    r = measure("cases.torus", side=128)
    return table(
        ("Resolution", "Period", "Error", "From scratch", "Warm solve", "Peak memory"),
        (
            r["sizes"],
            f"{r['period']:.7f}",
            f"{r['error']:.0e}",
            seconds(r["cold"]),
            seconds(r["warm"]),
            f"{r['memory']:.0f} MB",
        ),
    )


def curve(context: Context) -> str:
    """A point of the torus curve, in points of `continue_branch`"""
    r = measure("cases.torus_curve")
    each = {name: r[name][1] / r[name][0] for name in ("branch", "curve")}
    rows = [(name, r[name][0], seconds(t), f"{t / each['branch']:.1f}") for name, t in each.items()]
    return table(("", "Points", "A point", "Ratio"), *rows)


def methods(context: Context) -> str:
    """`ThreeTrajectories` against the default, as relative differences"""
    names = ("delay", "two populations", "Winfree")
    gaps = (measure("cases.methods", name=name)["gaps"] for name in names)
    rows = [(name, *(f"{x:.0e}" for x in gap)) for name, gap in zip(names, gaps, strict=True)]
    return table(("Model", "Period", "Its derivative"), *rows)


def startup(context: Context) -> str:
    """The first `find_orbit`"""
    cold, cached = (measure("cases.first_call", context.scratch / "startup") for _ in range(2))
    return table(
        ("Cold", "In a second process, with the cache", "Again in the same process"),
        (seconds(cold["first"]), seconds(cached["first"]), seconds(cached["again"])),
    )


def integrator(context: Context) -> str:
    """The linearised flow over a period, by Diffrax and by nfjax's own Runge-Kutta step"""
    cases = {
        "Ring, 128 points": {"name": "ring", "points": 128, "columns": 2},
        "Ring, 1024 points": {"name": "ring", "points": 1024, "columns": 2},
        "Torus, 48 × 48 points": {"name": "torus", "points": 48, "columns": 2},
        "16 nodes": {"name": "16", "points": 16, "columns": 8},
        "100 nodes": {"name": "100", "points": 100, "columns": 8},
        "400 nodes": {"name": "400", "points": 400, "columns": 8},
    }
    rows = [("Domain", "Own step", "Diffrax", "Diffrax ÷ own")]
    for label, case in cases.items():
        r = measure("integrator.over_a_period", **case)
        ratio = f"{r['diffrax'] / r['own']:.2f}"
        rows.append((label, seconds(r["own"]), seconds(r["diffrax"]), ratio))
    return table(*rows)


def commit(context: Context) -> str:
    """Warm calls against another commit, which must give the same values"""
    old = checkout(context)
    if old is None:
        return f"Skipped: it needs a git clone that holds {context.against}."
    rows = [("", context.against, "Now", "Then ÷ now")]
    cache = context.scratch / "both"
    for case in ("warm_calls", "large_calls"):
        # In turns, and the better of two, since a process's speed varies.
        runs = [measure(f"public.{case}", cache, package) for package in (old, ROOT) * 2]
        np.testing.assert_allclose(runs[1]["values"], runs[0]["values"], rtol=1e-6)
        times = [run["times"] for run in runs]
        for name in times[0]:
            then, now = (min(run[name] for run in times[i::2]) for i in (0, 1))
            rows.append((name, seconds(then), seconds(now), f"{then / now:.2f}"))
    return table(*rows)


def _pacemaker(context: Context, name: str) -> tuple[Path, dict]:
    """The default orbit's file, and what it took. It is found once in a run."""
    file = context.scratch / f"pacemaker-{name}.npz"
    if name not in context.found:
        context.found[name] = measure("large.from_scratch", name=name, file=file)
    return file, context.found[name]


def sizes(context: Context) -> str:
    """Large orbits with default settings, from a cold start"""
    results = {_PLACES[name]: _pacemaker(context, name)[1] for name in _PLACES}
    rows = [
        (place, r["sizes"], f"{r['value']:.8g}", seconds(r["found"]), seconds(r["verdict"]))
        + (megabytes(r),)
        for place, r in (results | {"Burst": measure("large.burst")}).items()
    ]
    return table(
        ("Case", "Resolution", "Period", "`find_orbit`", "`floquet`", "Peak memory"), *rows
    )


def shooting(context: Context) -> str:
    """A warm solve of the pacemaker against shooting and simulation"""
    rows = [("Domain", "nfjax", "Shooting", "Simulation", "Better peer ÷ nfjax", "nfjax, default")]
    for name, (ours, theirs) in _SIX_DIGITS.items():
        given = {"name": name, "file": _pacemaker(context, name)[0]}
        pinned, usual = (measure("large.nearby", **given, sizes=s)["time"] for s in (ours, {}))
        peers = measure("large.peers", **given, **theirs)
        simulation = f"{seconds(peers['simulation'])}, {peers['cycles']} cycles"
        ratio = f"{min(peers['shooting'], peers['simulation']) / pinned:.2g}"
        times = seconds(pinned), seconds(peers["shooting"]), simulation
        rows.append((_PLACES[name], *times, ratio, seconds(usual)))
    return table(*rows)


def growth(context: Context) -> str:
    """Scaling of a solve without the matrix"""
    rows = [("Domain", "Resolution", "Warm solve", "Peak memory")]
    names = ("points", "harmonics", "steps")
    cases = [("ring", s) for s in ((256, 32, 128), (2560, 32, 128), (256, 320, 1280))]
    for name, size in (*cases, ("torus", (256, 24, 96))):
        file, pins = _pacemaker(context, name)[0], dict(zip(names, size, strict=True))
        r = measure("large.nearby", name=name, file=file, sizes=pins)
        rows.append((_PLACES[name], r["sizes"], seconds(r["time"]), megabytes(r)))
    return table(*rows)


def branches(context: Context) -> str:
    """Large branches with stability"""
    names = {
        "large.cycles": "Bursts, warm",
        "large.snaking": "Bump, cold",
        "large.oscillon": "Oscillon, cold",
        "published.connectome": "Connectome, cold",
        "published.chimera": "Chimera, cold",
    }
    results = {case: measure(case) for case in names}
    rows = [
        (names[case], r["points"], seconds(r["time"]), megabytes(r), r["events"])
        for case, r in results.items()
    ]
    bursts = results["large.cycles"]
    note = f"The bursts take {seconds(bursts['cold'])} cold."
    if "auto" in bursts:
        note += (
            f" AUTO-07p takes {seconds(bursts['auto'])} for {bursts['auto_points']} points, so "
            f"warm nfjax takes {bursts['time'] / bursts['auto']:.0f} times as long."
        )
    return f"{table(('Branch', 'Points', 'Time', 'Peak memory', 'Events'), *rows)}\n\n{note}"


def structures(context: Context) -> str:
    """Many model structures in one process"""
    r = measure("structures.many")
    maps = (f"{r[name]:,.0f}" for name in ("peak", "limit", "each", "if_kept"))
    return table(
        ("Structures", "Time", "Peak memory", "Drops")
        + ("Peak maps", "Limit", "Maps a structure", "Maps if all were kept"),
        (r["structures"], seconds(r["time"]), megabytes(r), r["drops"], *maps),
    )


SECTIONS = {
    f.__name__: f
    for f in (race, numpy, startup, scaling, jacobian, stability, gradient, torus, curve, commit)
    + (methods, sizes, shooting, growth, branches, integrator, structures)
    + (programs, cores, launches, device, noise, recording, moving, tori)
}
