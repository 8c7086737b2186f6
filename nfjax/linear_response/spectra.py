"""`frequency_response`, `power_spectrum`, `cross_spectrum` and `covariance`."""

import numpy as np
from jaxtyping import Array, Complex, Float

from .._arguments import UserArray
from .._errors import ConvergenceError
from .._tracing import concrete
from ..interface.noise import (
    UserAmplitude,
    UserCorrelation,
    on_grid,
    read_amplitudes,
    varies_in_space,
)
from ..solutions.results import SteadyState, check_values
from ..solutions.solution import Solution
from .call import Call
from .grids import Task
from .moments import Question, covariances, cross_spectra, power_spectra, responses
from .stable import check_stable, judge
from .transfer import Quantity, forms_matrix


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
    call = Call("frequency_response", state, quantity, tol)
    amplitudes = read_amplitudes(call.model, "amplitude", amplitude)
    call.prepare(points, varies_in_space(amplitudes), with_noise=False)
    given = call.read_frequencies(frequencies, one_sided=False, squared=False)
    if stability:
        call.require(check_stable(call.solution, call.name))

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
    call = Call("power_spectrum", state, quantity, tol)
    call.prepare_noise(noise, correlation, points)
    given = call.read_frequencies(frequencies, one_sided=True, squared=False)
    if stability:
        call.require(check_stable(call.solution, call.name))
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
    call = Call("cross_spectrum", state, quantity, tol)
    call.prepare_noise(noise, correlation, points)
    given = call.read_frequencies(frequencies, one_sided=True, squared=True)
    if stability:
        call.require(check_stable(call.solution, call.name))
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
    call = Call("covariance", state, quantity, tol)
    call.prepare_noise(noise, correlation, points)
    check_values(call.values**2)
    call.refuse_sliding("has no finite covariance")
    if stability:
        sizes = call.solution.layout
        counts = forms_matrix(sizes.drives * sizes.size, call.noises(call.solution.points))
        call.require(check_stable(call.solution, call.name, counts_later=counts))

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
        if stability:
            call.require(judge(found.growing, call.name))
        return found.matrix

    return call.with_noise(integral, (-3, -1), None)
