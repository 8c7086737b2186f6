"""The benchmarks, each a function that measures and returns a Markdown table."""

from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from .peers import auto
from .worker import measure


class Context(NamedTuple):
    start: Path
    scratch: Path
    out: Path
    flops: float


def table(*rows: tuple) -> str:
    head, *body = ("| " + " | ".join(map(str, row)) + " |" for row in rows)
    return "\n".join([head, "|" + "---|" * len(rows[0]), *body])


def seconds(value: float) -> str:
    return f"{1e3 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def numpy(context: Context) -> str:
    """A warm solve against the paper's algorithm in NumPy"""
    r = measure("against_numpy", start=context.start)
    return table(
        ("", "Time", "Error from the time steps"),
        ("NumPy, finite differences", seconds(r["numpy"]), f"{r['numpy_error']:.1e}"),
        ("nfjax", seconds(r["ours"]), f"{r['error']:.1e}"),
        ("Ratio", f"{r['numpy'] / r['ours']:.0f}", ""),
    )


def race(context: Context) -> str:
    """Continuation against AUTO-07p"""
    rows = [
        ("Stability", "Tool", "Points", "A point", "Whole stretch", "AUTO ÷ this, a point", "whole")
    ]
    notes = [] if auto.available() else [f"AUTO-07p was skipped. {auto.INSTALL_HINT}"]
    for stability, label in ((False, "off"), (True, "on")):
        r = measure(
            "against_auto", context.scratch / "race", start=context.start, stability=stability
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
            "solve", start=context.start, points=size[0], harmonics=size[1], steps=size[2]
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
            "jacobian", start=context.start, points=points, harmonics=harmonics, steps=steps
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
    r = measure("floquet", start=context.start, points=points, dense=512)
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
        r = measure("gradient", start=context.start, eta0=eta0)
        costs = (
            f(r[k])
            for k in ("gradient", "plain")
            for f in (seconds, lambda t, r=r: f"{t / r['solve']:.1f}")
        )
        rows.append((eta0, r["jacobians"], seconds(r["solve"]), *costs, f"{r['memory']:.0f} MB"))
    return table(*rows)


def torus(context: Context) -> str:
    """An orbit on a 128 × 128 torus"""
    r = measure("torus", side=128)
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


def startup(context: Context) -> str:
    """The first `find_orbit`"""
    cold, cached = (measure("first_call", context.scratch / "startup") for _ in range(2))
    return table(
        ("Cold", "In a second process, with the cache", "Again in the same process"),
        (seconds(cold["first"]), seconds(cached["first"]), seconds(cached["again"])),
    )


SECTIONS = {
    f.__name__: f for f in (race, numpy, startup, scaling, jacobian, stability, gradient, torus)
}
