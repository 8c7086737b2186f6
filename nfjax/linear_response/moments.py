"""The kernels of the linear response, each on one grid.

White noise of unit strength in each column of currents gives the two-sided cross spectrum
Σ_columns conj(H_i) H_j, where H is the response. The covariance is its integral over all
frequencies, which is (1/π) ∫ Re Σ conj(H_i) H_j dω from 0 to infinity.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._compile import lean_jit
from .._loop import run_to_end, size_in_bytes
from .._records import record
from .._tracing import detach
from ..equations.local import Series
from ..interface.field import AbstractField
from ..parameters.parts import Scalar
from .panels import MOST_PANELS, Covered, Panel, cover, rules
from .stable import Turns
from .transfer import Currents, Quantity, Transfer

Frequencies = Float[Array | np.ndarray, " frequencies"]
Matrix = Float[Array, "values values"]

# A panel's error may be half of `tol` times its own variance, and half of `tol` times its width's
# share of the variance so far. A narrow panel counts as this wide for that.
_LEAST_SHARE = 1 / 256
# A variance below this share of the largest is rounding, and needs no accuracy of its own.
_FAINT = 1e-16
# A current that reaches the measured quantity at once, with more than this share, is not rounding.
_STRAIGHT = 1e-9


class Question(NamedTuple):
    """A steady state on a grid, the currents that it gets, and what is measured."""

    model: AbstractField
    series: Series
    points: int
    currents: Currents
    quantity: Quantity
    # The answer is wanted at every so many points along each side.
    stride: int

    def transfer(self) -> Transfer:
        return Transfer.of(self.model, self.series, self.points, self.quantity, self.stride)


@lean_jit
def responses(
    question: Question, frequencies: Frequencies
) -> Complex[Array, "frequencies populations points"]:
    """The response to the only column of currents."""
    transfer = question.transfer()
    exponents = 2j * np.pi * jnp.asarray(frequencies)
    return transfer.map(lambda s: transfer.response(s, question.currents).values[0], exponents, 1)


@lean_jit
def power_spectra(
    question: Question, frequencies: Frequencies
) -> Float[Array, "frequencies populations points"]:
    transfer = question.transfer()

    def at(s: Array) -> Array:
        response = transfer.response(s, question.currents).values
        # One side holds the power of both signs of the frequency.
        return 2 * jnp.sum(response.real**2 + response.imag**2, axis=0)

    return transfer.map(at, 2j * np.pi * jnp.asarray(frequencies), question.currents.shape[1])


@lean_jit
def cross_spectra(
    question: Question, frequencies: Frequencies
) -> Complex[Array, "frequencies populations points populations points"]:
    transfer = question.transfer()

    def at(s: Array) -> Array:
        response = transfer.response(s, question.currents).values
        return 2 * jnp.tensordot(response.conj(), response, (0, 0))

    return transfer.map(at, 2j * np.pi * jnp.asarray(frequencies), question.currents.shape[1])


def _on_panel(
    transfer: Transfer, currents: Currents, panel: Panel, weights: Float[np.ndarray, "rules nodes"]
) -> tuple[Float[Array, "rules values values"], Complex[Array, " nodes"]]:
    """Each of some rules, applied to the covariance's integrand on a panel; and log det F there."""
    columns = currents.shape[1]
    exponents = 1j * panel.frequencies(transfer.rate)
    scaled = weights * panel.stretch(transfer.rate) / np.pi

    def integrand(s: Array) -> tuple[Matrix, Array]:
        response, log_determinant = transfer.response(s, currents)
        response = response.reshape(columns, -1)
        # XLA multiplies several times faster if it sums over the last axis of both factors.
        parts = jnp.concatenate([response.real.T, response.imag.T], axis=1)
        return parts @ parts.T, log_determinant

    size = transfer.measured
    if transfer.maps_in_batches(size**2):
        matrices, logs = transfer.map(integrand, exponents, columns)
        return jnp.tensordot(scaled, matrices, 1), logs

    def add(sums: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        s, weight = node
        matrix, log_determinant = integrand(s)
        return sums + weight[:, None, None] * matrix, log_determinant

    nothing = jnp.zeros((len(weights), size, size))
    return jax.lax.scan(jax.checkpoint(add), nothing, (exponents, scaled.T))


class _Sums(NamedTuple):
    matrix: Matrix
    turns: Turns


@eqx.filter_custom_jvp
def _integral(transfer: Transfer, currents: Currents, tol: Scalar) -> Covered[_Sums]:
    def add(sums: _Sums, panel: Panel) -> tuple[_Sums, Scalar]:
        (own, *last_two), logs = _on_panel(transfer, currents, panel, rules())
        share = jnp.maximum(panel.width, _LEAST_SHARE)
        variances = own.diagonal() + share * sums.matrix.diagonal()
        sizes = jnp.sqrt(variances + _FAINT * variances.max() + np.finfo(float).tiny)
        # Each entry is judged as a correlation is, against the variances of its row and column.
        errors = sum(map(abs, last_two)) / sizes / sizes[:, None]
        # A sharp resonance can be faint between the nodes, but not in det F.
        turns, unresolved = sums.turns.after(transfer, panel, logs)
        return _Sums(sums.matrix + own, turns), jnp.maximum(2 * errors.max() / tol, unresolved)

    return cover(add, _Sums(jnp.zeros((transfer.measured,) * 2), Turns.none()))


@record
class _Replay:
    """Sums over panels that are already chosen. Its state is their number so far, and the sum."""

    transfer: Transfer
    currents: Currents
    panels: Panel
    count: Int[Array, ""]

    def unfinished(self, state: tuple[Array, Matrix]) -> Bool[Array, ""]:
        return state[0] < self.count

    def kept_bytes(self, state: tuple[Array, Matrix]) -> int:
        return size_in_bytes(state)

    def take_steps(self, state: tuple[Array, Matrix], differentiable: bool) -> tuple[Array, Matrix]:
        number, total = state
        panel = jax.tree.map(lambda rows: rows[number], self.panels)
        weights = rules()[:1]
        own = _on_panel(self.transfer, self.currents, panel, weights)[0][0]
        return number + 1, total + jnp.where(self.unfinished(state), own, 0.0)


@_integral.def_jvp
def _integral_jvp(
    primals: tuple[Transfer, Currents, Scalar], tangents: tuple[object, object, object]
) -> tuple[Covered[_Sums], Covered[_Sums]]:
    """The derivative is the integral of that of the integrand, on the same panels."""
    covered = _integral(*primals)
    chosen = detach(covered)

    def replay(transfer: Transfer, currents: Currents) -> Covered[_Sums]:
        stepper = _Replay(transfer, currents, chosen.panels, chosen.passed)
        start = (jnp.zeros((), int), jnp.zeros_like(chosen.total.matrix))
        _, matrix = run_to_end(stepper, start, MOST_PANELS)
        return chosen._replace(total=chosen.total._replace(matrix=matrix))

    return covered, eqx.filter_jvp(replay, primals[:2], tangents[:2])[1]


class Covariance(NamedTuple):
    # It is NaN unless the next two allow it.
    matrix: Float[Array, "populations points populations points"]
    meets_tol: Bool[Array, ""]
    is_finite: Bool[Array, ""]
    # The number of growing modes. It is 0 if F was not formed.
    growing: Scalar


@lean_jit
def covariances(question: Question, tol: Float[np.ndarray, ""]) -> Covariance:
    transfer = question.transfer()
    is_finite = detach(transfer).current_passes_straight() <= _STRAIGHT
    # An integral that diverges is not worth its panels.
    covered = _integral(transfer, question.currents, jnp.where(is_finite, tol, np.nan))
    shape = (len(transfer.poles), transfer.measured // len(transfer.poles))
    matrix = covered.total.matrix.reshape(shape * 2) * jnp.where(covered.is_whole, 1.0, np.nan)
    return Covariance(
        matrix=matrix,
        meets_tol=covered.is_whole,
        is_finite=is_finite,
        growing=covered.total.turns.growing(covered.is_whole),
    )
