"""What the four functions of `spectra.py` share: checks, a grid, and the flag for a failure."""

import functools
from collections.abc import Callable
from typing import get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._arguments import UserArray, as_vector, real_array
from .._errors import ConvergenceError, SizeLimitError, suggestion
from .._tracing import concrete, detach, is_traced, outside_trace, with_values
from ..interface.frame import rotates
from ..interface.layout import check_points
from ..interface.noise import (
    Amplitudes,
    Noise,
    UserAmplitude,
    UserCorrelation,
    check_current,
    read_noise,
    varies_in_space,
)
from ..simulation.start import usual_points
from ..solutions.refine import check_tol
from ..solutions.results import Orbit, SteadyState, check_values, read_solution
from ..solutions.solution import Solution
from .grids import Task, on_points, refined
from .moments import Question
from .stable import slides
from .transfer import Quantity

# The most values in the currents of all the independent noises. The work on one frequency holds
# some tens of such arrays.
_MAX_CURRENTS = 2**24


class Call:
    """The arguments of one call, and what is known so far of whether its result will be right."""

    def __init__(self, name: str, state: SteadyState, quantity: Quantity, tol: float):
        if isinstance(state, Orbit):
            raise TypeError(
                f"{name} needs a SteadyState, and this is an Orbit. For the effect of a weak input "
                "on a rhythm, use `phase_response`, or `simulate` with noise."
            )
        if not isinstance(state, SteadyState):
            raise TypeError(
                f"{name} needs a SteadyState, from `find_steady_state`; got {type(state).__name__}."
            )
        self.name = name
        given = read_solution(state, name)
        if given.moves and (is_traced(given) or not given.is_still()):
            raise ValueError(
                f"{name} needs a state at rest, and this one is from moving=True. For a wave, use "
                "`simulate` with noise."
            )
        self.solution = given.at_rest()
        self.model = self.solution.model
        if quantity not in get_args(Quantity):
            hint = suggestion(str(quantity), get_args(Quantity))
            raise ValueError(f"Unknown quantity {quantity!r}. {hint}")
        self.quantity: Quantity = quantity
        self.tol = check_tol(tol)
        if rotates(self.model):
            raise ValueError(
                f"{name} needs a state at rest, but one of {type(self.model).__name__} is steady "
                "only in a frame that turns. Use `simulate` with noise."
            )
        self.is_right: Bool[ArrayLike, ""] = True

    def require(self, flag: Bool[ArrayLike, ""]) -> None:
        """Make the result NaN unless `flag` holds. One that is known to be false has raised."""
        if is_traced(flag):
            self.is_right = jnp.logical_and(self.is_right, flag)

    def prepare(self, points: int | None, varies: bool, with_noise: bool) -> None:
        """Move the state to the grid of the result."""
        with outside_trace():
            check_current(with_values(self.model), must_be_linear=with_noise)
        if points is not None:
            points = check_points(self.model, points)
        elif varies and self.solution.points == 1:
            points = usual_points(self.model, uniform_start=False)
        self.solution = on_points(self.solution, points or self.solution.points)

    def prepare_noise(
        self, noise: UserAmplitude, correlation: UserCorrelation | None, points: int | None
    ) -> None:
        amplitudes: Amplitudes = read_noise(self.model, noise)
        self.noise_on = functools.cache(
            lambda points: Noise.of(self.model.domain, amplitudes, correlation, points)
        )
        self.prepare(points, varies_in_space(amplitudes, correlation), with_noise=True)
        self.require(self.noise_on(self.solution.points).is_valid)

    @property
    def values(self) -> int:
        """The populations times the points of the result."""
        return self.model.n_populations * self.solution.points**self.model.domain.dim

    def noises(self, points: int) -> int:
        """The number of independent noises on a grid."""
        return self.model.n_populations * len(self.noise_on(points).patterns_in_use())

    def read_frequencies(
        self, given: UserArray, *, one_sided: bool, squared: bool
    ) -> Float[Array | np.ndarray, "*frequencies"]:
        frequencies = as_vector(real_array("frequencies", given))
        check_values(frequencies.size * self.values ** (2 if squared else 1))
        known = concrete(frequencies)
        if known is None:
            self.refuse_sliding("has no finite response at f = 0", (frequencies == 0).any())
            self.require((frequencies >= 0).all() | (not one_sided))
            return frequencies
        if not known.size or not np.isfinite(known).all():
            raise ValueError("frequencies must be finite numbers, and at least one.")
        if one_sided and (known < 0).any():
            raise ValueError("The spectrum is one-sided, so frequencies must not be negative.")
        if (known == 0).any():
            self.refuse_sliding("has no finite response at f = 0")
        return frequencies

    def refuse_sliding(self, what: str, applies: Bool[ArrayLike, ""] = True) -> None:
        solution = self.solution
        if not self.model.domain.translations or solution.points == 1:
            return
        fails = slides(*detach((self.model, solution.series)), solution.points) & applies
        if concrete(fails) is None:
            self.require(~fails)
        elif fails:
            raise ValueError(
                f"This pattern can slide along the domain, so it {what}. Hold it in place with a "
                "parameter that varies in x, or use frequencies above zero."
            )

    def question(self, solution: Solution, currents: Array, stride: int) -> Question:
        return Question(
            model=self.model,
            series=solution.series,
            points=solution.points,
            currents=currents,
            quantity=self.quantity,
            stride=stride,
        )

    def with_noise(
        self,
        kernel: Callable[[Question], Array],
        point_axes: tuple[int, ...],
        shape: tuple[int, ...] | None,
    ) -> Array:
        """The result of a kernel whose columns are the independent noises."""
        populations = self.model.n_populations

        def answer(solution: Solution, stride: int) -> Array:
            points = solution.points
            size = self.noises(points) * populations * points**self.model.domain.dim
            if size > _MAX_CURRENTS:
                raise SizeLimitError(
                    f"The independent noises hold {size:.3g} values, beyond the limit of "
                    f"{_MAX_CURRENTS:.3g}. Use fewer points, or a longer correlation."
                )
            return kernel(self.question(solution, self.noise_on(points).currents(), stride))

        return self.finish(Task(self.name, answer, point_axes, self.noises), shape)

    def finish(self, task: Task, shape: tuple[int, ...] | None) -> Array:
        """The result on a fine enough grid, with its first axis in the frequencies' `shape`."""
        answer, meets_tol = refined(task, self.solution, self.tol)
        if shape is not None and len(shape) != 1:
            answer = answer.reshape(*shape, *answer.shape[1:])
        known = concrete(answer)
        if known is not None and not np.isfinite(known).all():
            raise ConvergenceError(
                f"{self.name} could not solve its linear system. The state may be at a "
                "bifurcation: see `floquet`."
            )
        self.require(meets_tol)
        return answer if self.is_right is True else answer * jnp.where(self.is_right, 1.0, np.nan)
