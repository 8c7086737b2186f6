"""`lyapunov_exponents`."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._arguments import positive_number, whole_number
from .._display import Summarised, progress_bar
from .._tables import Columns
from .._tracing import require_values
from ..interface.field import AbstractField, require_model
from ..simulation.start import Start, choose_points, initial_state
from ..solutions.results import AbstractSolution, read_solution
from ..solutions.waves import large_wave
from .growth_rates import Growth, dimension_of

# The exponents that a summary lists.
_SHOWN = 6


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LyapunovSpectrum(Summarised):
    """The result of `lyapunov_exponents`.

    Attributes:
        exponents: The mean rates at which perturbations grow, per unit of time, largest first.
        error: The estimated error of each, from the length of the run and from its time steps.
            For chaos it is three standard errors. It does not count the grid.
        stable: For a solution of the model, whether all its exponents are negative, apart from the
            zeros of its phases and symmetries. It is None if the errors leave that open, and for
            any other start.
    """

    exponents: Float[np.ndarray, " count"]
    error: Float[np.ndarray, " count"]
    stable: bool | None

    @property
    def columns(self) -> Columns:
        """The table of exponents, which `pandas.DataFrame` takes as it is."""
        return {"exponent": self.exponents, "error": self.error}

    def _summary(self) -> tuple[str, dict[str, str]]:
        shown = zip(self.exponents[:_SHOWN], self.error, strict=False)
        listed = ", ".join(f"{value:.6g} ± {error:.1e}" for value, error in shown)
        rows = {"exponents": listed + (", …" if len(self.exponents) > _SHOWN else "")}
        if self.stable is not None:
            rows["stable"] = str(self.stable)
        return "LyapunovSpectrum", rows


def lyapunov_exponents(
    model: AbstractField,
    start: Start,
    t1: float,
    count: int = 1,
    *,
    points: int | None = None,
    tol: float = 1e-9,
    progress: bool = True,
) -> LyapunovSpectrum:
    """The largest Lyapunov exponents of the motion from a start. A positive one shows chaos.

    It simulates with `count` perturbations, and averages their growth over the last four fifths of
    the run. For chaos the error falls as the square root of the run's length.

    Args:
        model: Any model.
        start: Any start that `simulate` takes. If it is an `Orbit`, a `QuasiPeriodicOrbit` or a
            `SteadyState` of this very model, the exponents are its own, even if it is unstable.
        t1: The final time. Some hundreds of cycles are the least that is of use.
        count: How many exponents to give.
        points: The grid, as for `simulate`.
        tol: The error allowed in each step.
        progress: Whether a long run shows a progress bar.
    """
    require_model(model)
    require_values("lyapunov_exponents", (model, start), "For an orbit, transform `multiplier`.")
    t1 = positive_number("t1", t1)
    count = whole_number("count", count)
    tol = positive_number("tol", tol)
    points = choose_points(model, start, points)
    state = initial_state(model, start, points)
    if t1 <= state.t:
        raise ValueError(f"t1 must be later than {state.t:g}, where the trajectory ends.")
    if count > dimension_of(state):
        raise ValueError(
            f"The model has {dimension_of(state)} exponents on this grid; got {count=}."
        )
    solution = None
    if isinstance(start, AbstractSolution) and eqx.tree_equal(model, start.model):
        solution = read_solution(start, "lyapunov_exponents", or_torus=True)
        solution = large_wave(solution) or solution
    with progress_bar(progress, "lyapunov_exponents", total=100, unit="%") as bar:
        growth = Growth(model, solution or state, points, count, tol)
        growth.run_to(t1, lambda t: bar.update(int(100 * t / t1) - bar.n))
        values, errors, trivial = growth.rates()
    stable = None
    if solution is not None and (values > errors)[trivial:].any():
        stable = False
    elif solution is not None and (values < -errors)[trivial:].all():
        stable = True
    order = np.argsort(-values)[:count]
    return LyapunovSpectrum(exponents=values[order], error=errors[order], stable=stable)
