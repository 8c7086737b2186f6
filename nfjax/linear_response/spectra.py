"""`frequency_response`, `power_spectrum`, `cross_spectrum` and `covariance`."""

import functools
from collections.abc import Callable
from typing import get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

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
    on_grid,
    read_amplitudes,
    read_noise,
    varies_in_space,
)
from ..simulation.start import usual_points
from ..solutions.refine import check_tol
from ..solutions.results import Orbit, SteadyState, check_values, read_solution
from ..solutions.solution import Solution
from .grids import Task, on_points, refined
from .moments import Question, covariances, cross_spectra, power_spectra, responses
from .stable import check_stable, slides
from .transfer import Quantity

# The most values in the currents of all the independent noises. The work on one frequency holds
# some tens of such arrays.
_MAX_CURRENTS = 2**24


def frequency_response(
    state: SteadyState,
    frequencies: UserArray,
    amplitude: UserAmplitude = 1.0,
    *,
    quantity: Quantity = "firing_rate",
    points: int | None = None,
    tol: float = 1e-6,
    stability: bool = True,
) -> Complex[Array, "*frequencies populations points"]:
    """The complex firing rate that a weak current amplitude · exp(2πi f t) causes.

    So a weak `Forcing`, which is a sine, causes the imaginary part of this times exp(2πi f t). Like
    the three functions for noise, it works under `jit`, `vmap` and `grad`. Under the first two,
    what would raise an error gives NaN.

    Args:
        state: A stable steady state.
        frequencies: The values of f, in cycles per unit of time.
        amplitude: The current, which enters where the model's forcing does. It is given as the
            amplitude of a `Forcing` is.
        quantity: "firing_rate" or "voltage".
        points: The grid of the result. By default it is the state's, or the model's usual one if
            the state has one point and the input varies in space.
        tol: The relative error allowed. On a ring or a torus, finer grids are used until it is
            met, unless the state's `points` were pinned.
        stability: Whether to check that the state is stable.

    Raises:
        ValueError: If the state is unstable.
    """
    call = _Call("frequency_response", state, quantity, tol)
    amplitudes = read_amplitudes(call.model, "amplitude", amplitude)
    call.prepare(points, varies_in_space(amplitudes), stability, with_noise=False)
    given = call.read_frequencies(frequencies, one_sided=False, squared=False)

    def answer(solution: Solution, stride: int) -> Array:
        currents = on_grid(call.model.domain, amplitudes, solution.points)[:, None]
        return responses(call.question(solution, currents, stride), given.ravel())

    return call.finish(Task(call.name, answer, (-1,), lambda points: 1), given.shape)


def power_spectrum(
    state: SteadyState,
    frequencies: UserArray,
    noise: UserAmplitude,
    *,
    correlation: UserCorrelation | None = None,
    quantity: Quantity = "firing_rate",
    points: int | None = None,
    tol: float = 1e-6,
    stability: bool = True,
) -> Float[Array, "*frequencies populations points"]:
    """The firing rate's one-sided spectrum under weak noise, scaled as `scipy.signal.welch` is.

    Its integral over the frequencies from zero up is the variance. `noise` and `correlation` are as
    in `simulate`, and the other arguments are as in `frequency_response`.
    """
    call = _Call("power_spectrum", state, quantity, tol)
    call.prepare_noise(noise, correlation, points, stability)
    given = call.read_frequencies(frequencies, one_sided=True, squared=False)
    return call.with_noise(lambda one: power_spectra(one, given.ravel()), (-1,), given.shape)


def cross_spectrum(
    state: SteadyState,
    frequencies: UserArray,
    noise: UserAmplitude,
    *,
    correlation: UserCorrelation | None = None,
    quantity: Quantity = "firing_rate",
    points: int | None = None,
    tol: float = 1e-6,
    stability: bool = True,
) -> Complex[Array, "*frequencies populations points populations points"]:
    """The one-sided cross spectrum of every two firing rates under weak noise.

    The entry for x and y is `scipy.signal.csd(x, y)`, so its phase is positive where y leads. The
    arguments are those of `power_spectrum`.
    """
    call = _Call("cross_spectrum", state, quantity, tol)
    call.prepare_noise(noise, correlation, points, stability)
    given = call.read_frequencies(frequencies, one_sided=True, squared=True)
    return call.with_noise(lambda one: cross_spectra(one, given.ravel()), (-3, -1), given.shape)


def covariance(
    state: SteadyState,
    noise: UserAmplitude,
    *,
    correlation: UserCorrelation | None = None,
    quantity: Quantity = "firing_rate",
    points: int | None = None,
    tol: float = 1e-6,
    stability: bool = True,
) -> Float[Array, "populations points populations points"]:
    """The covariance of every two firing rates under weak noise, at equal times.

    The arguments are those of `power_spectrum`. Each entry's error is below `tol` times the root of
    the product of its two variances.

    Raises:
        ValueError: If the state is unstable, or is a pattern that noise would move about.
        ConvergenceError: If the integral over the frequencies does not reach `tol`.
    """
    call = _Call("covariance", state, quantity, tol)
    call.prepare_noise(noise, correlation, points, stability)
    check_values(call.values**2)
    call.refuse_sliding("has no finite covariance")

    def integral(question: Question) -> Array:
        found = covariances(question, np.asarray(call.tol))
        if concrete(found.is_finite) is not None and not found.is_finite:
            raise ValueError(
                f"In {type(call.model).__name__} the current changes the firing rate at once, so "
                "white noise gives it an infinite variance. Use `power_spectrum`, or the voltage."
            )
        if concrete(found.meets_tol) is not None and not found.meets_tol:
            raise ConvergenceError(
                f"The covariance's integral over the frequencies does not reach tol = {tol:g}. The "
                "state may be at a bifurcation, or have very long delays. Raise tol."
            )
        return found.matrix

    return call.with_noise(integral, (-3, -1), None)


class _Call:
    """What the four functions share: their checks, their grid, and the flag for a failure."""

    def __init__(self, name: str, state: SteadyState, quantity: Quantity, tol: float):
        if isinstance(state, Orbit):
            raise TypeError(
                f"{name} needs a SteadyState, and this is an Orbit. For the effect of a weak input "
                "on a rhythm, use `phase_response`, or `simulate` with noise."
            )
        self.name = name
        self.solution = read_solution(state, name)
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

    def _require(self, flag: Bool[ArrayLike, ""]) -> None:
        """Make the result NaN unless `flag` holds. One that is known to be false has raised."""
        if is_traced(flag):
            self.is_right = jnp.logical_and(self.is_right, flag)

    def prepare(self, points: int | None, varies: bool, stability: bool, with_noise: bool) -> None:
        """Move the state to the grid of the result, and check it there."""
        with outside_trace():
            check_current(with_values(self.model), must_be_linear=with_noise)
        if points is not None:
            points = check_points(self.model, points)
        elif varies and self.solution.points == 1:
            points = usual_points(self.model, uniform_start=False)
        self.solution = on_points(self.solution, points or self.solution.points)
        if stability:
            self._require(check_stable(self.solution, self.name))

    def prepare_noise(
        self,
        noise: UserAmplitude,
        correlation: UserCorrelation | None,
        points: int | None,
        stability: bool,
    ) -> None:
        amplitudes: Amplitudes = read_noise(self.model, noise)
        self.noise_on = functools.cache(
            lambda points: Noise.of(self.model.domain, amplitudes, correlation, points)
        )
        self.prepare(points, varies_in_space(amplitudes, correlation), stability, with_noise=True)
        self._require(self.noise_on(self.solution.points).is_valid)

    @property
    def values(self) -> int:
        """The populations times the points of the result."""
        return self.model.n_populations * self.solution.points**self.model.domain.dim

    def read_frequencies(
        self, given: UserArray, *, one_sided: bool, squared: bool
    ) -> Float[Array | np.ndarray, "*frequencies"]:
        frequencies = as_vector(real_array("frequencies", given))
        check_values(frequencies.size * self.values ** (2 if squared else 1))
        known = concrete(frequencies)
        if known is None:
            self.refuse_sliding("has no finite response at f = 0", (frequencies == 0).any())
            self._require((frequencies >= 0).all() | (not one_sided))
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
            self._require(~fails)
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

        def columns(points: int) -> int:
            return populations * len(self.noise_on(points).patterns_in_use())

        def answer(solution: Solution, stride: int) -> Array:
            points = solution.points
            size = columns(points) * populations * points**self.model.domain.dim
            if size > _MAX_CURRENTS:
                raise SizeLimitError(
                    f"The independent noises hold {size:.3g} values, beyond the limit of "
                    f"{_MAX_CURRENTS:.3g}. Use fewer points, or a longer correlation."
                )
            return kernel(self.question(solution, self.noise_on(points).currents(), stride))

        return self.finish(Task(self.name, answer, point_axes, columns), shape)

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
        self._require(meets_tol)
        return answer if self.is_right is True else answer * jnp.where(self.is_right, 1.0, np.nan)
