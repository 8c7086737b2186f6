"""The condition for a bifurcation: the characteristic operator M(λ) = 1 − B(λ) is singular.

B(λ) takes a change in the drive, a periodic function times exp(λt), once round the loop. Vectors
are stored as rows. Let the rows of the borders V and W lie roughly in the right and the left null
space of M, which have the dimension m. Then A = M + Wᵀ V̄ is regular. Solve A X = W and Aᵀ U = V̄,
row by row. Since M X = W (1 − V̄ X), the m × m matrix

    G = 1 − V̄ X

vanishes just where M is singular, whatever V and W are, and X and U are then the null vectors.
The equation is g = tr G/m = 0, and a symmetry that makes m > 1 keeps G a multiple of 1. The
derivative of g needs no further solve: dg = Σ U dM X / m.

Each continuous symmetry gives M(0) a null vector t of its own. For a critical λ = 0 that root is
divided out: with the phase conditions' rows ρ, which have ρ · t = 1, M is replaced by

    N(λ) = M(λ) (1 − ρᵀ ρ) + (M(λ) t / λ) ρ,      M(λ) t / λ = M'(λ/2) t + O(λ²).

N(0) is singular at a fold, at a pitchfork and at the onset of a drift alike.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._control import map_tiles
from ..interface.field import AbstractField
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from .grid import Grid
from .krylov import solve_both_ways
from .linear import DenseInverse
from .local import FINER_GRID, RICHARDSON, Mesh, Series, harmonics_of, local_nodes
from .loop import loop_matrix
from .response import Linearisation, WaveLinearisation, fits_in_memory, local_response, rest_gains
from .symmetry import PhaseConditions, generators

Exponent = Complex[Array, ""]
# Changes in the drive, flattened, one to a row.
Rows = Complex[Array, "m size"]
# V and W.
Borders = Complex[Array | np.ndarray, "2 m size"]
Change = Complex[Array, "drives modes terms"]
# v ↦ B(λ) v, at one λ.
Product = Callable[[Change], Change]
# (v, λ) ↦ one term of B(λ) v.
Term = Callable[[Change, Exponent], Change]
# How some points respond at one λ: along an orbit, or by their gains at rest.
_Response = Linearisation | WaveLinearisation | Complex[Array, "outputs drives points"]
T = TypeVar("T")


class Critical(NamedTuple):
    """Which bifurcation a solution is to be at."""

    borders: Borders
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
    """M(λ) on the drive's Fourier coefficients. It is singular where exp(λT) is a multiplier."""
    if grid.moves:
        product = Loop(model, grid, series, period, exponent).for_gmres()
        units = jnp.eye(series.size, dtype=complex)
        images = jax.lax.map(lambda unit: product(unit.reshape(series.shape)).ravel(), units)
        return units - images.T

    def on_chunk(sites: Sites, weights: Array) -> Array:
        z = local_nodes(sites, series, period, grid.steps)
        return local_response(sites, weights, series, period, z, grid.steps, exponent)

    loop = loop_matrix(model, grid, grid.sum(model, on_chunk), period, exponent)
    return jnp.eye(len(loop)) - loop


def _respond(response: _Response, change: Array) -> Array:
    """The change in some points' outputs under a change in their drive."""
    if isinstance(response, Linearisation | WaveLinearisation):
        return response.periodic(change)
    return jnp.einsum("odn,dnm->onm", response, change)


class Loop(NamedTuple):
    """B(λ) at one solution, as a sum with one term for each piece of the grid."""

    model: AbstractField
    grid: Grid
    series: Series
    period: Scalar
    exponent: Exponent

    def _responses(self, sites: Sites, series: Series) -> Callable[[Exponent], _Response]:
        """The response of some points, as a function of the exponent.

        An orbit's z does not depend on the exponent, so it is found and differentiated only once.
        """
        steps = self.grid.steps
        if not steps and self.grid.moves:
            return WaveLinearisation.of(sites, series).twinned
        if not steps:
            return lambda exponent: rest_gains(sites, series, exponent)
        z = local_nodes(sites, series, self.period, steps)
        linear = Linearisation.of(sites, series, self.period, Mesh.uniform(steps), z)
        return lambda exponent: linear.twinned(exponent * self.period / steps)

    def term(self, number: Array) -> Term:
        """The term of one piece of the grid, at any exponent."""

        def linearise(sites: Sites, series: Series) -> Callable[[Array, Exponent], Array]:
            response_at = self._responses(sites, series)
            return lambda change, exponent: _respond(response_at(exponent), change)

        to_outputs = self.grid.piece_operator(self.model, number, self.series, linearise)

        def term(change: Change, exponent: Exponent) -> Change:
            outputs = to_outputs(change, exponent)
            return self.grid.coupling(self.model).periodic(outputs, self.period, exponent)

        return term

    def total(self, function: Callable[[Array], T]) -> T:
        """The sum of `function(number)` over the terms."""
        return self.grid.sum_pieces(self.model, function)

    def for_gmres(self) -> Product:
        """B(λ) on a matrix-free grid, to be applied many times.

        The responses of all the points are found once and kept, if they fit in memory.
        """
        model = self.model
        grid = self.grid
        # `twinned` holds everything twice.
        if not fits_in_memory(model, grid, copies=2):
            only_term = self.term(jnp.zeros((), int))
            return lambda change: only_term(change, self.exponent)
        sampled = grid.sampled(model)

        def response_of(number: Array, tile: Series) -> _Response:
            sites, _ = grid.chunk(sampled, number)
            return self._responses(sites, tile)(self.exponent)

        responses = map_tiles(response_of, grid.to_tiles(model, self.series))

        def product(change: Change) -> Change:
            changes = grid.to_tiles(model, change)
            tiles = map_tiles(lambda _, one, tile: _respond(one, tile), responses, changes)
            outputs = grid.from_tiles(model, tiles)
            return grid.coupling(model).periodic(outputs, self.period, self.exponent)

        return product


class Nulls(NamedTuple):
    """The solutions of the bordered equations, which are the null vectors at a bifurcation."""

    # X.
    right: Rows
    # U.
    left: Rows
    # G.
    misfit: Complex[Array, "m m"]

    @classmethod
    def exact(cls, right: Rows, left: Rows) -> "Nulls":
        """Vectors that are known to be null vectors, so that G = 0."""
        return cls(right=right, left=left, misfit=jnp.zeros((1, 1)))

    @property
    def g(self) -> Complex[Array, ""]:
        return jnp.trace(self.misfit) / len(self.misfit)


class Characteristic(NamedTuple):
    """The operator M(λ), or N(λ) if there are `phases`."""

    loop: Loop
    phases: PhaseConditions | None
    # As in `Symmetries`.
    turning: Float[Array | np.ndarray, "drives drives"]
    # Derivatives in λ are multiplied by this rate, which gives M' the size of M.
    rate: Scalar

    def at(self, exponent: Exponent) -> "Characteristic":
        """The operator at another exponent."""
        return self._replace(loop=self.loop._replace(exponent=exponent))

    def _symmetry_vectors(self) -> Float[Array, "symmetries size"]:
        """The null vectors t, scaled so that ρ · t = 1. An inactive symmetry has zero."""
        assert self.phases is not None
        rows, active, *_ = self.phases
        modes = self.loop.grid.layout.modes
        moves = generators(self.loop.series, modes, self.turning, len(self.phases.in_space))
        moves = jnp.stack(moves).reshape(rows.shape)
        overlaps = jnp.where(active, jnp.sum(rows * moves, axis=1), 1)
        return moves * (active / overlaps)[:, None]

    def _on_rows(self, product: Product, rows: Rows) -> Rows:
        """Apply `product` to each flattened row."""
        return jax.vmap(lambda row: product(row.reshape(self.loop.series.shape)).ravel())(rows)

    def _without_symmetries(self, rows: Rows) -> Rows:
        """Apply 1 − ρᵀ ρ to each row."""
        if self.phases is None:
            return rows
        return rows - rows @ self.phases.rows.T @ self.phases.rows

    def _slope_term(self, term: Term, rows: Rows) -> Rows:
        """One term of B'(λ/2) = −M'(λ/2), applied to each row."""

        def images(exponent: Exponent) -> Rows:
            return self._on_rows(lambda change: term(change, exponent), rows + 0j)

        _, slope = jax.jvp(images, (self.loop.exponent / 2,), (self.rate + 0j,))
        return slope

    def term(self, number: Array, rows: Rows) -> Rows:
        """Apply one term of the operator to each row.

        The terms add up to the operator without its leading 1, or 1 − ρᵀ ρ.
        """
        term = self.loop.term(number)
        exponent = self.loop.exponent
        caused = self._on_rows(lambda v: term(v, exponent), self._without_symmetries(rows))
        if self.phases is None:
            return -caused
        along_symmetries = rows @ self.phases.rows.T @ self._symmetry_vectors()
        return -caused - self._slope_term(term, along_symmetries)

    def nulls(self, borders: Borders) -> Nulls:
        """Solve the bordered equations for X, U and G."""
        loop = self.loop
        v, w = jnp.asarray(borders)
        # A = M (1 − ρᵀ ρ) + columnsᵀ rows. The second term of N has low rank, as Wᵀ V̄ has.
        columns = w
        rows = v.conj()
        if self.phases is not None:
            slopes = -loop.total(lambda n: self._slope_term(loop.term(n), self._symmetry_vectors()))
            columns = jnp.vstack([columns, slopes])
            rows = jnp.vstack([rows, self.phases.rows])
        # A is solved in the same form as the Jacobian, which `jacobian.linear_solver` chooses.
        solve = self._solve_by_gmres if loop.grid.matrix_free else self._solve_by_matrix
        right, left = solve(columns, rows, w, v.conj())
        return Nulls(right=right, left=left, misfit=np.eye(len(v)) - v.conj() @ right.T)

    def _solve_by_matrix(
        self, columns: Rows, rows: Rows, sides: Rows, transposed_sides: Rows
    ) -> tuple[Rows, Rows]:
        """Solve A X = sides and Aᵀ U = transposed_sides by the LU factors of A."""
        loop = self.loop
        matrix = characteristic_matrix(
            loop.model, loop.grid, loop.series, loop.period, loop.exponent
        )
        inverse = DenseInverse.of(self._without_symmetries(matrix) + columns.T @ rows)
        return inverse.solve(sides.T).T, inverse.solve_transposed(transposed_sides.T).T

    def _solve_by_gmres(
        self, columns: Rows, rows: Rows, sides: Rows, transposed_sides: Rows
    ) -> tuple[Rows, Rows]:
        """Solve A X = sides and Aᵀ U = transposed_sides by products with A."""
        product = self.loop.for_gmres()

        def bordered(x: Complex[Array, " size"]) -> Complex[Array, " size"]:
            projected = self._without_symmetries(x[None])
            return (projected - self._on_rows(product, projected))[0] + rows @ x @ columns

        return solve_both_ways(bordered, sides, transposed_sides, harmonics_of(self.loop.series))

    def pairing(self, nulls: Nulls) -> Complex[Array, "m m"]:
        """U M'(λ) X in units of `rate`, which vanishes where the root is a double one."""

        def slope_term(number: Array) -> Rows:
            def images(exponent: Exponent) -> Rows:
                return self.at(exponent).term(number, nulls.right)

            _, slope = jax.jvp(images, (self.loop.exponent,), (self.rate + 0j,))
            return slope

        return nulls.left @ self.loop.total(slope_term).T

    def defects(self, nulls: Nulls, tail: Series, shift: np.ndarray) -> Complex[Array, " 3"]:
        """What finer points, harmonics and steps add to g, measured as in `accuracy.py`.

        With X and U held fixed, g changes as Σ U M X / m does. That sum is taken with twice the
        steps in three variants: as it is, on a moved grid, and with twice the harmonics.

        Args:
            nulls: The null vectors.
            tail: The harmonics that the drive causes beyond its own, from `Defects`.
            shift: How far to move the grid, in cells.
        """
        loop = self.loop
        shape = loop.series.shape
        periodic = harmonics_of(tail) > 0

        def widened(rows: Array) -> Array:
            """Each row with twice the harmonics, the new ones zero."""
            padding = ((0, 0), (0, 0), (0, 0), (0, shape[-1] - 1))
            return jnp.pad(rows.reshape(-1, *shape), padding).reshape(len(rows), -1)

        right = widened(nulls.right)
        left = widened(nulls.left)
        is_kept = widened(jnp.ones(shape)[None])
        series = widened(loop.series[None]).reshape(tail.shape)
        fine = loop.grid.with_twice_the_steps()
        phases = self.phases
        if phases is not None:
            phases = phases._replace(rows=widened(phases.rows))

        def variant(right_tail: Rows, switches: tuple[Array, Array]) -> tuple[Rows, Array]:
            moved, with_tails = switches
            other = loop._replace(
                grid=fine.shifted(moved * shift), series=series + with_tails * tail
            )
            finer = self._replace(loop=other, phases=phases)
            image = other.total(lambda number: finer.term(number, right + with_tails * right_tail))
            # X = B X, so the new harmonics of −image are the tail of X. The first variant finds
            # that tail, the moved one passes it on, and the last adds it to X.
            return jnp.where(moved, right_tail, (is_kept - 1) * image), jnp.sum(left * image)

        # A scan over the switches compiles the Riccati pass once for all the variants.
        count = 3 if periodic else 2
        moved = jnp.array([0.0, 1.0, 0.0][:count])
        with_tails = jnp.array([0.0, 0.0, 1.0][:count])
        _, sums = jax.lax.scan(variant, 0 * right, (moved, with_tails))
        plain = sums[0]
        # On the solution's own grid U M X = 0, so the terms cancel the leading 1 − ρᵀ ρ.
        own = -jnp.sum(nulls.left * self._without_symmetries(nulls.right))
        points = (sums[1] - plain) / 2
        if loop.grid.moves:
            doubled = self._replace(loop=loop._replace(grid=loop.grid.with_twice_the_points()))
            image = doubled.term(jnp.zeros((), int), nulls.right)
            points = (jnp.sum(nulls.left * image) - own) * FINER_GRID
        if not periodic:
            return jnp.stack([points, 0, 0]) / len(right)
        harmonics = sums[2] - plain
        steps = (plain - own) * RICHARDSON
        return jnp.stack([points, harmonics, steps]) / len(right)
