"""Finding the shifts in time and space that lay an orbit over data.

A shift is a vector of fractions: of the period, and then of each side of a periodic domain.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..parameters.parts import Scalar

Shift = Float[Array, " shifts"]
# The derivative of each residual in each part of the shift.
Slopes = Float[Array, "data shifts"]

# Rounding to cells can put the wrong minimum first where peaks are sharp, so a few are polished.
_CANDIDATES = 4
# Polishing usually ends much sooner, when its step falls below `_SHORTEST_STEP`.
_MAX_ITERATIONS = 60
# A shift that is this accurate is far below the error of any orbit.
_SHORTEST_STEP = 1e-10
# A misfit that rises by less than this share has not risen, but for rounding.
_ROUNDING = 1e-13
# A longer step could leave the valley of its candidate.
_LONGEST_STEP = 0.05
# A shift changes nothing in a uniform state, or along a rigid wave, and the normal equations are
# singular then. Slopes below this share of the data's norm are therefore damped away.
_FLAT = 1e-6
# This keeps those equations regular when the data are all zero as well.
_TINY = 1e-300


class Alignment(NamedTuple):
    """The best shift, and the slopes there. They are zero in the parts that are held fixed."""

    shift: Shift
    slopes: Slopes


class _Polishing(NamedTuple):
    """The best shift so far from one candidate, and the step to try next."""

    shift: Shift
    misfit: Scalar
    slopes: Slopes
    step: Shift


def candidates(
    field: Float[Array, "*cells"],
    places: Float[Array, "shifts data"],
    data: Float[Array, " data"],
    weights: Float[Array, " data"],
    allowed: Bool[Array, "*cells"],
) -> Float[Array, "candidates shifts"]:
    """The best few of all shifts by whole cells, with each datum moved to its nearest cell.

    The misfit has many local minima, so it is computed for every shift s. With the field f, and
    data d with weights w in the cells c, it is

        Σ w² (f(c + s) − d)² = Σ w² f²(c + s) − 2 Σ w² d f(c + s) + constant.

    Both sums are cross-correlations, which an FFT gives for all s at once.

    Args:
        field: The orbit's prediction, on even cells over the period and the domain.
        places: Where each datum lies, as a fraction of each axis of `field`.
        data: The measured values.
        weights: The reciprocal of each one's noise.
        allowed: Which shifts may be chosen.
    """
    sizes = np.array(field.shape)
    cells = tuple(jnp.round(places * sizes[:, None]).astype(int) % sizes[:, None])

    def correlate(on_cells: Array, at_data: Array) -> Array:
        spectrum = jnp.fft.fftn(jnp.zeros(field.shape).at[cells].add(at_data))
        return jnp.fft.ifftn(jnp.fft.fftn(on_cells) * spectrum.conj()).real

    misfit = correlate(field**2, weights**2) - 2 * correlate(field, weights**2 * data)
    misfit = jnp.where(allowed, misfit, jnp.inf)
    neighbours = [jnp.roll(misfit, side, axis) for axis in range(field.ndim) for side in (-1, 1)]
    minima = jnp.where(misfit <= jnp.min(jnp.stack(neighbours), axis=0), misfit, jnp.inf)
    depths, best = jax.lax.top_k(-minima.ravel(), min(_CANDIDATES, field.size))
    # If there are too few local minima, the lowest is repeated.
    best = jnp.where(jnp.isfinite(depths), best, best[0])
    return jnp.stack(jnp.unravel_index(best, field.shape), axis=1) / sizes


def correction(residuals: Float[Array, " data"], slopes: Slopes, size: Scalar) -> Shift:
    """The damped Gauss-Newton step of the shift. `size` is the norm of the weighted data."""
    damping = (_FLAT * size) ** 2 + _TINY
    normal_matrix = slopes.T @ slopes + damping * np.eye(slopes.shape[1])
    return -jnp.linalg.solve(normal_matrix, residuals @ slopes)


def polish(
    residuals: Callable[[Shift], Float[Array, " data"]],
    starts: Float[Array, "candidates shifts"],
    free: Bool[Array, " shifts"],
    size: Scalar,
) -> Alignment:
    """Minimise the squared residuals from each start by Gauss-Newton steps, and keep the best.

    Only the `free` parts of a shift move. `size` is the norm of the weighted data.
    """

    def residuals_twice(shift: Shift) -> tuple[Array, Array]:
        """`jacfwd` differentiates the first copy, and hands back the second."""
        values = residuals(shift)
        return values, values

    def iterate(carry: tuple[Array, _Polishing]) -> tuple[Array, _Polishing]:
        count, best = carry
        trial = best.shift + best.step
        slopes, values = jax.jacfwd(residuals_twice, has_aux=True)(trial)
        slopes = slopes * free
        misfit = values @ values
        step = jnp.clip(correction(values, slopes, size), -_LONGEST_STEP, _LONGEST_STEP)
        accepted = _Polishing(shift=trial, misfit=misfit, slopes=slopes, step=step)
        rejected = best._replace(step=best.step / 4)
        improved = misfit <= best.misfit * (1 + _ROUNDING)
        return count + 1, jax.tree.map(lambda a, b: jnp.where(improved, a, b), accepted, rejected)

    def unfinished(carry: tuple[Array, _Polishing]) -> Array:
        count, best = carry
        moving = jnp.abs(best.step).max() > _SHORTEST_STEP
        return (count == 0) | ((count < _MAX_ITERATIONS) & moving)

    def descend(start: Shift) -> _Polishing:
        # The first iteration takes a step of zero, and so evaluates the start itself.
        unevaluated = _Polishing(
            shift=start,
            misfit=jnp.full((), np.inf),
            slopes=jnp.zeros((*jax.eval_shape(residuals, start).shape, len(start))),
            step=jnp.zeros_like(start),
        )
        _, best = jax.lax.while_loop(unfinished, iterate, (jnp.zeros((), int), unevaluated))
        return best

    polished = jax.lax.map(descend, starts)
    lowest = jnp.argmin(polished.misfit)
    return Alignment(shift=polished.shift[lowest], slopes=polished.slopes[lowest])
