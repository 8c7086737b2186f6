"""`floquet`: the stability of an orbit or a steady state."""

import contextlib
import dataclasses
import math
import sys
import warnings
from typing import Literal

import numpy as np
from jaxtyping import Complex

from .._arguments import positive_number
from .._display import status_line
from .._errors import AccuracyWarning, ConvergenceError, SizeLimitError, suggestion
from .._tracing import require_values
from ..interface.states import regrid
from ..solutions.results import AbstractSolution, read_solution, wrap
from ..solutions.solution import Solution
from ..solutions.waves import large_wave, way_in
from .analysis import Analysis, analyse_once, search
from .conditioning import ILL_CONDITIONED
from .dense import DenseSolver
from .problem import Sizes, is_finite
from .refinement import analyse
from .roots import SearchRegion
from .spectrum import Spectrum

_METHODS = ["structured", "dense"]


def _eigenfunctions(
    analysis: Analysis, points: int
) -> Complex[np.ndarray, "roots populations points"]:
    """A real perturbation of z for each multiplier, on a grid of `points` points a side."""
    model = analysis.solution.model
    states = analysis.roots.states[analysis.classified.order]
    fields = []
    for log, state in zip(analysis.classified.logs, states, strict=True):
        # Turn the vector so that its real part is largest. A real eigenvector becomes real.
        state = state * np.exp(-0.5j * np.angle(np.sum(state**2)))
        real, imag = state.imag if log.imag < 0 else state.real
        field = regrid(model, real + 1j * imag, points)
        fields.append(field / (np.abs(field).max() or 1.0))
    return np.array(fields, complex).reshape(-1, model.n_populations, points**model.domain.dim)


def _analyse(start: Solution | Analysis, region: SearchRegion, tol: float, method: str) -> Analysis:
    """The spectrum of a solution, or another search of one that has been analysed."""
    if method == "structured":
        return analyse(start, region, tol)
    if isinstance(start, Analysis):
        return search(start.solution, start.finder, region, float(start.solution.error()))
    return analyse_once(start, Sizes.of(start), region, float(start.error()), (DenseSolver,))


def _doubt(analysis: Analysis, error: float) -> str:
    """Why the verdict is uncertain, and what to try."""
    if analysis.roots.points_needed:
        return (
            "a kernel is so narrow for its domain that waves shorter than any that could be "
            "examined may grow. Use a smaller domain, or a wider kernel."
        )
    cause = (
        f"the multipliers have an error of {error:.1e}, which could put one on the other side of "
        "the unit circle."
    )
    rounded = analysis.worst(analysis.rounding) > analysis.error / 2
    if rounded or analysis.classified.conditions.max(initial=1) > ILL_CONDITIONED:
        return (
            f"{cause} They are ill-conditioned, as in a network that is nearly a feed-forward "
            "chain of equal nodes. If some of its weights stand for zero, make them exactly zero."
        )
    return f"{cause} The solution may be at a bifurcation; otherwise try a smaller tol."


def _in_place_of(orbit: Solution) -> Solution | None:
    """The wave that a large orbit is, if that goes once round a ring in a period."""
    wave = large_wave(orbit)
    if wave is None or wave.frame.velocity is None:
        return None
    laps = way_in(wave, orbit.period)
    return wave if np.allclose(laps, np.rint(laps)) else None


def _over_period(spectrum: Spectrum, period: float) -> Spectrum:
    """The spectrum of a wave, as that of the orbit which has this period."""

    def wrapped(exponents: np.ndarray) -> np.ndarray:
        return np.real(exponents) + 1j * np.angle(np.exp(1j * period * np.imag(exponents))) / period

    return dataclasses.replace(
        spectrum,
        exponents=wrapped(spectrum.exponents),
        essential_exponents=wrapped(spectrum.essential_exponents),
        trivial_exponents=wrapped(spectrum.trivial_exponents),
        radius=max(math.exp(spectrum.cutoff * period), sys.float_info.min),
        period=period,
        error=spectrum.error * period,
    )


def floquet(
    solution: AbstractSolution,
    *,
    radius: float | None = None,
    tol: float = 1e-5,
    eigenfunctions: bool = False,
    method: Literal["structured", "dense"] = "structured",
    progress: bool = True,
) -> Spectrum:
    """The stability of an orbit or a steady state.

    It finds the essential spectrum and every discrete multiplier outside a circle, so that none
    is missed. The parts of the resolution that are not pinned are refined until `tol` is
    met. Pinned parts are refined only if the verdict would be uncertain otherwise. If it stays
    uncertain, the result says so and an `AccuracyWarning` is given.

    Args:
        solution: An `Orbit` or a `SteadyState`.
        radius: The circle, between the essential spectrum and 1. By default it is slightly larger
            than the essential spectrum, and at least 0.05 and exp(−period/delay). For a large
            solution with many multipliers it can be wider: see the result's `radius`. For a
            network or a neural mass it can be any number below 1, and by default it is small
            enough to show the leading multipliers.
        tol: The error to aim for in the multipliers; for a steady state, in the eigenvalues over
            the mean size of the essential ones. The result's `error` is the one reached.
        eigenfunctions: Whether the result includes them.
        method: `"dense"` takes all eigenvalues of the discretised field on the solution's own
            grid. It costs N³ and handles no delay.
        progress: Whether a long search shows a progress bar.
    """
    given = read_solution(solution, "floquet")
    require_values("floquet", solution, "For the derivative of a multiplier, use `multiplier`.")
    tol = positive_number("tol", tol)
    if method not in _METHODS:
        raise ValueError(f"Unknown method {method!r}. {suggestion(method, _METHODS)}")
    radius = None if radius is None else positive_number("radius", radius)
    wave = _in_place_of(given)
    if wave is not None:
        period = float(given.period)
        in_frame = floquet(
            wrap(wave),
            radius=radius and radius ** (1 / period),
            tol=tol / period,
            eigenfunctions=eigenfunctions,
            method=method,
            progress=progress,
        )
        return _over_period(in_frame, period)
    given = given.at_rest() if given.is_still() else given
    region = SearchRegion(
        wanted=radius,
        progress=progress,
        eigenfunctions=eigenfunctions,
    )
    with status_line(progress, "floquet"):
        analysis = _analyse(given, region, tol, method)
        if is_finite(given) and radius is None and not len(analysis.classified.logs):
            # Show the leading multipliers. The verdict stands whether or not they can be found.
            with contextlib.suppress(ConvergenceError, SizeLimitError):
                deeper = _analyse(analysis, region._replace(leading=True), tol, method)
                analysis = deeper if deeper.certain else analysis
    spectrum = analysis.spectrum()
    if not analysis.certain:
        message = f"The stability is uncertain: {_doubt(analysis, spectrum.error)}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    if not eigenfunctions:
        return spectrum
    return dataclasses.replace(spectrum, eigenfunctions=_eigenfunctions(analysis, solution.points))
