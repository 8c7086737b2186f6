"""The condition for a bifurcation: the characteristic operator M(λ) = 1 − B(λ) is singular.

Let the rows of V and W lie roughly in the right and the left null space, which have the dimension
m. Then A = M + Wᵀ V̄ is regular. Solve A X = W and Aᵀ U = V̄, row by row. As M X = W (1 − V̄ X),

    G = 1 − V̄ X

vanishes just where M is singular, whatever V and W are, and X and U are then the null vectors.
The equation is g = tr G/m = 0, and a symmetry that makes m > 1 keeps G a multiple of 1. Its
derivative needs no further solve: dg = Σ U dM X / m.

Each continuous symmetry gives M(0) a null vector t of its own. For a critical λ = 0 that root is
divided out: with the phase conditions' rows ρ, which have ρ · t = 1, M is replaced by

    N(λ) = M(λ) (1 − ρᵀ ρ) + (M(λ) t / λ) ρ,      M(λ) t / λ = M'(λ/2) t + O(λ²).

N(0) is singular at a fold, at a pitchfork and at the onset of a drift alike.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..interface.field import AbstractField
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from .gmres import GMRES
from .grid import Grid, map_tiles
from .krylov import cycle_length
from .linear import EXACT, DenseInverse
from .local import Mesh, Series, harmonics_of, local_nodes
from .loop import loop_matrix
from .response import Linearisation, local_response, rest_gains
from .symmetry import PhaseConditions, generators

Exponent = Complex[Array, ""]
Rows = Complex[Array, "m size"]
Change = Complex[Array, "drives modes terms"]
Product = Callable[[Change], Change]
# One term of B(λ) v, at any λ.
Term = Callable[[Exponent, Change], Change]
# How the points answer: along an orbit, or by their gains at rest.
_Local = Linearisation | Array
T = TypeVar("T")


class Critical(NamedTuple):
    """Which bifurcation a solution is to be at."""

    # V and W.
    borders: Complex[Array | np.ndarray, "2 m size"]
    # The frequency that counts as 1. For an orbit it is an angle in each period.
    frequency_unit: Float[Array | np.ndarray, ""]
    # Whether the frequency is unknown. If not, it stays as it is guessed: 0 or π.
    free: Bool[Array | np.ndarray, ""]
    # Whether another branch crosses here, so that the drive is to be held along V.
    crossed: Bool[Array | np.ndarray, ""]
    # Whether to divide out the symmetries' roots.
    deflated: bool


def characteristic_matrix(
    model: AbstractField, grid: Grid, series: Series, period: Scalar, exponent: Exponent
) -> Complex[Array, "size size"]:
    """M(λ) on the drive's Fourier coefficients, singular where exp(λT) is a multiplier."""

    def chunk(sites: Sites, weights: Array) -> Array:
        z = local_nodes(sites, series, period, grid.steps)
        return local_response(sites, weights, series, period, z, grid.steps, exponent)

    loop = loop_matrix(model, grid.layout, grid.sum(model, chunk), period, exponent)
    return jnp.eye(len(loop)) - loop


def _by_parts(function: Callable[[Array], Array], values: Array) -> Array:
    """A real linear map on complex values."""
    return jax.lax.complex(*jax.vmap(function)(jnp.stack([values.real, values.imag])))


class Loop(NamedTuple):
    """B(λ) at one solution, as a sum of terms: one for each chunk, or one if matrix-free."""

    model: AbstractField
    grid: Grid
    series: Series
    period: Scalar
    exponent: Exponent

    def _answers(self, sites: Sites, series: Series) -> Callable[[Exponent], _Local]:
        """What does not depend on the exponent is found once, and so is differentiated once."""
        steps = self.grid.steps
        if not steps:
            return lambda exponent: rest_gains(sites, series, exponent)
        z = local_nodes(sites, series, self.period, steps)
        linear = Linearisation.of(sites, series, self.period, Mesh.uniform(steps), z)
        return lambda exponent: linear.twinned(exponent * self.period / steps)

    @staticmethod
    def _answer(local: _Local, change: Array) -> Array:
        if isinstance(local, Linearisation):
            return local.periodic(change)
        return jnp.einsum("odn,dnm->onm", local, change)

    def term(self, number: Array) -> Term:
        model, grid, series, period, _ = self
        if grid.matrix_free:
            return lambda exponent, v: self._replace(exponent=exponent).whole()(v)
        sites, weights = grid.chunk(grid.sampled(model), number)
        answers, basis = self._answers(sites, series), jnp.asarray(sites.basis)

        def product(exponent: Exponent, v: Change) -> Change:
            sent = self._answer(answers(exponent), jnp.einsum("dsm,sn->dnm", v, basis))
            outputs = jnp.einsum("onm,sn->osm", sent, basis * weights)
            return grid.coupling(model).periodic(outputs, period, exponent)

        return product

    def whole(self, *, keep: bool = False) -> Product:
        """On a matrix-free grid. With `keep`, the linearisations are found once."""
        model, grid, series, period, exponent = self
        sampled = grid.sampled(model)

        def linearised(number: Array, own: Series) -> _Local:
            return self._answers(grid.chunk(sampled, number)[0], own)(exponent)

        given = grid.to_tiles(model, series)
        given = map_tiles(linearised, given) if keep else given

        def product(v: Change) -> Change:
            tiles = map_tiles(
                lambda n, own, x: self._answer(own if keep else linearised(n, own), x),
                given,
                _by_parts(lambda part: grid.to_tiles(model, part), v),
            )
            sent = _by_parts(lambda part: grid.from_tiles(model, part), tiles)
            return grid.coupling(model).periodic(sent, period, exponent)

        return product

    def total(self, function: Callable[[Array], T]) -> T:
        """The sum of `function(number)` over the terms."""
        return (
            function(jnp.zeros((), int))
            if self.grid.matrix_free
            else self.grid.total(self.model, function)
        )


class Nulls(NamedTuple):
    """X, U and G."""

    right: Rows
    left: Rows
    misfit: Complex[Array, "m m"]

    @property
    def g(self) -> Complex[Array, ""]:
        return jnp.trace(self.misfit) / len(self.misfit)


class Characteristic(NamedTuple):
    """M(λ), or N(λ) if there are `phases`."""

    loop: Loop
    phases: PhaseConditions | None
    turning: Float[Array | np.ndarray, "drives drives"]
    # The rate that gives M' the size of M.
    rate: Scalar

    def _shifts(self) -> Float[Array, "symmetries size"]:
        """The t that go with the rows ρ."""
        assert self.phases is not None
        (rows, active), loop = self.phases, self.loop
        moves = generators(loop.series, loop.grid.layout.modes, self.turning, len(rows) - 2)
        moves = jnp.stack(moves).reshape(rows.shape)
        return moves * (active / jnp.where(active, jnp.sum(rows * moves, axis=1), 1))[:, None]

    def _slope_term(self, term: Term, shifts: Rows) -> Rows:
        """One term of −M'(λ/2) t."""

        def looped(exponent: Exponent) -> Rows:
            return self._each(lambda v: term(exponent, v), shifts + 0j)

        return jax.jvp(looped, (self.loop.exponent / 2,), (self.rate + 0j,))[1]

    def _each(self, product: Product, rows: Rows) -> Rows:
        return jax.vmap(lambda v: product(v.reshape(self.loop.series.shape)).ravel())(rows)

    def _across(self, rows: Rows) -> Rows:
        return rows if self.phases is None else rows - rows @ self.phases.rows.T @ self.phases.rows

    def term(self, number: Array, rows: Rows) -> Rows:
        """One term of the part of the operator that depends on the solution, with its sign."""
        term = self.loop.term(number)
        caused = self._each(lambda v: term(self.loop.exponent, v), self._across(rows))
        if self.phases is None:
            return -caused
        return -caused - self._slope_term(term, rows @ self.phases.rows.T @ self._shifts())

    def nulls(self, borders: Complex[Array | np.ndarray, "2 m size"]) -> Nulls:
        loop, (v, w) = self.loop, jnp.asarray(borders)
        # A = M + columnsᵀ rows, and the symmetries' part of it has low rank too.
        columns, rows = w, v.conj()
        if self.phases is not None:
            slopes = -loop.total(lambda n: self._slope_term(loop.term(n), self._shifts()))
            columns, rows = jnp.vstack([columns, slopes]), jnp.vstack([rows, self.phases.rows])
        if loop.grid.matrix_free:
            product = loop.whole(keep=_fits(loop))

            def operator(x: Array) -> Array:
                across = self._across(x[None])
                return (across - self._each(product, across))[0] + rows @ x @ columns

            right, left = _solve_both(operator, w, v.conj(), harmonics_of(loop.series))
        else:
            inverse = DenseInverse.of(self._across(characteristic_matrix(*loop)) + columns.T @ rows)
            right, left = inverse.solve(w.T).T, inverse.solve_transposed(v.conj().T).T
        return Nulls(right, left, np.eye(len(v)) - v.conj() @ right.T)

    def pairing(self, nulls: Nulls) -> Complex[Array, "m m"]:
        """U M'(λ) X in units of `rate`, which vanishes where the root is a double one."""

        def term(number: Array) -> Rows:
            def at(exponent: Exponent) -> Rows:
                moved = self._replace(loop=self.loop._replace(exponent=exponent))
                return moved.term(number, nulls.right)

            return jax.jvp(at, (self.loop.exponent,), (self.rate + 0j,))[1]

        return nulls.left @ self.loop.total(term).T

    def defects(self, nulls: Nulls, tail: Series, shift: np.ndarray) -> Complex[Array, " 3"]:
        """What finer points, harmonics and steps add to g, measured as in `accuracy.py`."""
        loop, shape = self.loop, self.loop.series.shape

        def widened(rows: Array) -> Array:
            padding = ((0, 0), (0, 0), (0, 0), (0, shape[-1] - 1))
            return jnp.pad(rows.reshape(-1, *shape), padding).reshape(len(rows), -1)

        right, left, kept = (
            widened(nulls.right),
            widened(nulls.left),
            widened(jnp.ones(shape)[None]),
        )
        fine = dataclasses.replace(loop.grid, steps=2 * loop.grid.steps)
        series = widened(loop.series[None]).reshape(tail.shape)
        phases = self.phases and self.phases._replace(rows=widened(self.phases.rows))

        def variant(extra: Rows, case: tuple[Array, Array]) -> tuple[Rows, Array]:
            moved, richer = case
            other = loop._replace(grid=fine.shifted(moved * shift), series=series + richer * tail)
            finer = self._replace(loop=other, phases=phases)
            image = other.total(lambda number: finer.term(number, right + richer * extra))
            return jnp.where(moved, extra, (kept - 1) * image), jnp.sum(left * image)

        cases = np.array([[0, 1, 0], [0, 0, 1]], float)[:, : 3 if harmonics_of(tail) else 2]
        plain, moved, richer = jnp.append(jax.lax.scan(variant, 0 * right, tuple(cases))[1], 0)[:3]
        if not harmonics_of(tail):
            return jnp.stack([(moved - plain) / 2, 0, 0]) / len(right)
        # As it stands, U M X = 0.
        now = -jnp.sum(nulls.left * self._across(nulls.right))
        return jnp.stack([(moved - plain) / 2, richer - plain, (plain - now) * 16 / 15]) / len(
            right
        )


def _fits(loop: Loop) -> bool:
    """Whether the linearisation at every point and step is small enough to keep."""
    model, grid = loop.model, loop.grid
    places = grid.steps * grid.points**model.domain.dim * model.n_populations
    return bool(2 * places * (1 + 4 * len(loop.series)) <= 2**26)


def solve_complex(operator: Callable[[Array], Array], b: Array, harmonics: int) -> Array:
    """By GMRES on the real and imaginary parts. A failure gives NaN."""

    def doubled(parts: Array) -> Array:
        image = operator(jax.lax.complex(*jnp.split(parts, 2)))
        return jnp.concatenate([image.real, image.imag])

    given = jnp.concatenate([b.real, b.imag])
    found = lx.linear_solve(
        lx.FunctionLinearOperator(doubled, jax.ShapeDtypeStruct(given.shape, given.dtype)),
        given,
        GMRES(cycle_length(len(given), 4 * harmonics + 160)),
        options={"rtol": jnp.asarray(EXACT)},
        throw=False,
    )
    parts = jnp.where(found.result == lx.RESULTS.successful, found.value, jnp.nan)
    return jax.lax.complex(*jnp.split(parts, 2))


def _solve_both(
    operator: Callable[[Array], Array], rows: Rows, transposed_rows: Rows, harmonics: int
) -> tuple[Rows, Rows]:
    # Each is used many times below, and is thus traced once.
    operator = jax.jit(operator)
    transposed = jax.jit(lambda b: jax.vjp(operator, jnp.zeros_like(b))[1](b)[0])

    def solved(one: Callable[[Array], Array], other: Callable[[Array], Array], given: Rows) -> Rows:
        solvers = (lambda _, b, f=f: solve_complex(f, b, harmonics) for f in (one, other))
        forward, backward = solvers
        return jax.lax.map(lambda b: jax.lax.custom_linear_solve(one, b, forward, backward), given)

    return solved(operator, transposed, rows), solved(transposed, operator, transposed_rows)
