"""The transfer function of a steady state, from a current exp(st) to a rate or a voltage.

At each point δz' = μ δz + b · inputs, where the inputs are the changes in the drives and the
currents. The point's results are its signals and the measured quantity. They are real, so they
change by Re(h δz) + D · inputs, and the point's own transfer function is

    T(s) = D + Σ_populations (h b/(s − μ) + conj(h b)/(s − conj μ))/2.

The coupling K(s) turns the signals into drives. So the drives d that a current u causes solve

    F(s) d = K(s) T(s) u,        F(s) = 1 − K(s) T(s),

with the characteristic operator F, whose zeros are the state's eigenvalues.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Complex, Float

from .._blocks import WORK
from .._complex import by_parts
from .._records import record
from ..coupling.operator import Coupling
from ..coupling.transform import Transform
from ..equations.gmres import GMRES
from ..equations.linear import EXACT
from ..equations.local import Series
from ..interface.field import AbstractField
from ..interface.layout import coupling_of, grid_transform, layout
from ..interface.sites import Sites, voltage
from ..parameters.parts import Scalar
from ..riccati.mobius import equilibrium, reciprocal

Quantity = Literal["firing_rate", "voltage"]
Exponent = Complex[Array, ""]
# Several inputs go side by side, as columns.
Currents = Float[Array, "populations columns points"]
Drives = Complex[Array, "drives columns modes"]
T = TypeVar("T")

# The most unknowns (drives × modes) for which F is ever formed. It then takes 256 MiB.
_MAX_DENSE = 4096
# Up to this many it always is. Beyond that, GMRES is faster unless there is a column for every so
# many unknowns.
ALWAYS_DENSE = 512
_UNKNOWNS_A_COLUMN = 64
# The most products in a cycle of GMRES.
_KRYLOV_ROOM = 150
# Up to this many unknowns, F is solved by plain arithmetic, for many frequencies at once.
_TINY = 3
_FEWEST_AT_ONCE = 32


class Response(NamedTuple):
    # The measured quantity.
    values: Complex[Array, "columns populations points"]
    # That of F, which has no derivative. It is 0 if F was not formed.
    log_determinant: Exponent


class _Factors(NamedTuple):
    solve: Callable[[Array], Complex[Array, "unknowns columns"]]
    log_determinant: Exponent


def forms_matrix(unknowns: int, columns: int) -> bool:
    """Whether F is formed to solve for this many columns. Otherwise GMRES solves for each."""
    has_many_columns = columns * _UNKNOWNS_A_COLUMN >= unknowns
    return unknowns <= ALWAYS_DENSE or (has_many_columns and unknowns <= _MAX_DENSE)


@record
class Transfer:
    """A steady state's linear system on a grid."""

    poles: Complex[Array, "populations points"]
    # h b and D. The results are the signals, then the measured quantity of each population. The
    # inputs are the drives, then the current into each population.
    residues: Complex[Array, "results inputs populations points"]
    direct: Float[Array, "results inputs points"]
    coupling: Coupling
    transform: Transform
    # Results are given at every so many points along each side.
    stride: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: AbstractField, series: Series, points: int, quantity: Quantity, stride: int = 1
    ) -> "Transfer":
        sizes = layout(model, points)
        sites = Sites.grid(model, points)
        transform = grid_transform(model, points)
        t = jnp.zeros(())
        drive = transform.to_grid(series[..., 0])
        c = sites.coefficients(drive, t)
        z = equilibrium(*c)
        inputs = jnp.concatenate([drive, jnp.zeros(z.shape)])

        def at_points(z: Array, inputs: Array) -> tuple[Array, Array]:
            """z', and the results."""
            drive, current = jnp.split(inputs, [sizes.drives])
            driven = sites.in_time(current=current)
            signals = driven.signals(z, drive, t)[: sizes.sources + sizes.slow]
            measured = voltage(z) if quantity == "voltage" else driven.firing_rate(z, drive, t)
            return driven.coefficients(drive, t).velocity(z), jnp.concatenate([signals, measured])

        _, linear = jax.linearize(at_points, z, inputs)

        def units(like: Array) -> Array:
            # A point reads only its own values, so one tangent serves all points.
            eye = jnp.eye(len(like), dtype=like.dtype)
            return jnp.broadcast_to(eye[..., None], (len(like), *like.shape))

        b, direct = jax.vmap(lambda unit: linear(0 * z, unit))(units(inputs))
        of_z = jax.vmap(lambda unit: linear(unit, 0 * inputs)[1], out_axes=1)
        # δz = 1 changes the results by Re h, and δz = i changes them by −Im h.
        h = jax.lax.complex(of_z(units(z)), -of_z(1j * units(z)))
        return cls(
            poles=c.slope(z),
            residues=h[:, None] * b,
            direct=direct.swapaxes(0, 1),
            coupling=coupling_of(model, sizes.modes),
            transform=transform,
            stride=stride,
        )

    @property
    def _shape(self) -> tuple[int, int]:
        """The drives and their modes."""
        return self.coupling.drives, self.coupling.domain.size(self.coupling.modes)

    @property
    def unknowns(self) -> int:
        drives, modes = self._shape
        return drives * modes

    @property
    def measured(self) -> int:
        """The number of values that a response has."""
        return self.poles.size // self.stride**self.coupling.domain.dim

    @property
    def rate(self) -> Scalar:
        """A typical angular frequency of the points' answer."""
        return jax.lax.stop_gradient(abs(self.poles).mean())

    def current_passes_straight(self) -> Scalar:
        """The part of a current that reaches the measured quantity at once, over the rest."""
        populations = len(self.poles)
        through_z = abs(self.residues[-populations:]).max() / self.rate
        return abs(self.direct[-populations:, -populations:]).max() / through_z

    def _local(self, s: Exponent) -> Complex[Array, "results inputs points"]:
        """T(s)."""
        up = self.residues * reciprocal(s - self.poles)
        down = self.residues.conj() * reciprocal(s - self.poles.conj())
        return self.direct + (up + down).sum(axis=2) / 2

    def _to_grid(self, drives: Drives) -> Complex[Array, "drives columns points"]:
        return by_parts(self.transform.to_grid, drives)

    def _coupled(self, s: Exponent, signals: Complex[Array, "signals columns points"]) -> Drives:
        """K(s) signals."""
        modes = by_parts(self.transform.to_modes, signals).swapaxes(1, 2)
        # A constant series stands for one exponential, whatever its period.
        return self.coupling.periodic(modes[..., None], jnp.ones(()), s)[..., 0].swapaxes(1, 2)

    def _characteristic(self, s: Exponent, local: Array, drives: Drives) -> Drives:
        """F(s) drives, where `local` is T(s)."""
        of_drives = local[: -len(self.poles), : len(drives)]
        return drives - self._coupled(s, _through(of_drives, self._to_grid(drives)))

    def _matrix(self, s: Exponent, local: Array) -> Complex[Array, "unknowns unknowns"]:
        units = _as_drives(jnp.eye(self.unknowns, dtype=complex), self._shape)
        return _as_columns(self._characteristic(s, local, units))

    def log_determinant(self, s: Exponent) -> Exponent:
        """log det F(s), up to a multiple of 2πi."""
        return _factorise(self._matrix(s, self._local(s))).log_determinant

    def _factors(self, s: Exponent, local: Array, columns: int) -> _Factors:
        """How to solve with F(s) for this many columns. A solve that fails gives NaN."""
        if forms_matrix(self.unknowns, columns):
            return _factorise(self._matrix(s, local))

        def apply(vector: Array) -> Array:
            drives = _as_drives(vector, self._shape)
            return self._characteristic(s, local, drives).ravel()

        def solve(sides: Array) -> Array:
            return jax.lax.map(lambda side: _by_gmres(apply, side), sides.T).T

        return _Factors(solve=solve, log_determinant=jnp.zeros((), complex))

    def response(self, s: Exponent, currents: Currents) -> Response:
        """What each column of currents, times exp(st), causes."""
        local = self._local(s)
        populations = len(self.poles)
        on_their_own = _through(local[:, -populations:], currents)
        factors = self._factors(s, local, currents.shape[1])
        sides = _as_columns(self._coupled(s, on_their_own[:-populations]))
        drives = _as_drives(factors.solve(sides), self._shape)
        fed_back = _through(local[-populations:, :-populations], self._to_grid(drives))
        measured = (on_their_own[-populations:] + fed_back).swapaxes(0, 1)
        return Response(
            values=every_other(measured, self.stride, self.coupling.domain.dim),
            log_determinant=factors.log_determinant,
        )

    def maps_in_batches(self, entries: int) -> bool:
        """Whether several frequencies are taken at once, if each needs this many entries."""
        # LAPACK gets one matrix at a time, since a batched call can hang.
        return self.unknowns <= _TINY and entries * _FEWEST_AT_ONCE <= WORK

    def map(self, function: Callable[[Exponent], T], exponents: Array, columns: int) -> T:
        """`function` at each of the exponents, with a solve for this many columns in each."""
        entries = columns * self.residues.size
        at_once = min(WORK // entries, len(exponents)) if self.maps_in_batches(entries) else None
        # Reverse mode solves again, and so does not keep the factors of every frequency.
        return jax.lax.map(jax.checkpoint(function), exponents, batch_size=at_once)


def every_other(values: Array, stride: int, dim: int, axis: int = -1) -> Array:
    """The values at every `stride`-th point along each side of a grid, which `axis` runs over."""
    if stride == 1:
        return values
    side = round(values.shape[axis] ** (1 / dim))
    index = np.arange(side**dim).reshape((side,) * dim)[(slice(None, None, stride),) * dim]
    return values.take(index.ravel(), axis)


def _through(
    gains: Complex[Array, "results inputs points"], inputs: Array
) -> Complex[Array, "results columns points"]:
    # These sums are short, and XLA fuses them better than it does a contraction.
    return functools.reduce(jnp.add, (gains[:, n, None] * row for n, row in enumerate(inputs)))


def _as_columns(drives: Drives) -> Complex[Array, "unknowns columns"]:
    return drives.swapaxes(1, 2).reshape(-1, drives.shape[1])


def _as_drives(columns: Complex[Array, "unknowns columns"], shape: tuple[int, int]) -> Drives:
    return columns.reshape(*shape, -1).swapaxes(1, 2)


def _adjugate(matrix: Complex[Array, "n n"]) -> Complex[Array, "n n"]:
    """The inverse times the determinant, of a matrix with at most three rows."""
    if len(matrix) == 1:
        return jnp.ones_like(matrix)
    if len(matrix) == 2:
        return jnp.trace(matrix) * np.eye(2) - matrix
    return jnp.cross(jnp.roll(matrix, -1, axis=0), jnp.roll(matrix, -2, axis=0)).T


def _factorise(matrix: Complex[Array, "unknowns unknowns"]) -> _Factors:
    if len(matrix) <= _TINY:
        adjugate = _adjugate(matrix)
        determinant = jnp.sum(matrix[0] * adjugate[:, 0])
        inverse = adjugate * reciprocal(determinant)
        return _Factors(
            solve=lambda sides: jnp.sum(inverse[..., None] * sides, axis=1),
            log_determinant=jnp.log(jax.lax.stop_gradient(determinant)),
        )
    lu, pivots = jax.scipy.linalg.lu_factor(jax.lax.stop_gradient(matrix))
    swaps = jnp.sum(pivots != np.arange(len(lu)))

    def solve(sides: Array) -> Array:
        # The derivative needs only further solves with these factors, and none of the factors.
        return jax.lax.custom_linear_solve(
            lambda x: matrix @ x,
            sides,
            solve=lambda _, b: jax.scipy.linalg.lu_solve((lu, pivots), b),
            transpose_solve=lambda _, b: jax.scipy.linalg.lu_solve((lu, pivots), b, trans=1),
        )

    return _Factors(solve, log_determinant=jnp.log(lu.diagonal()).sum() + 1j * np.pi * swaps)


def _by_gmres(apply: Callable[[Array], Array], side: Complex[Array, " unknowns"]) -> Array:
    """Solve apply(x) = side, with derivatives. The solver takes complex numbers as real pairs."""

    def as_real(values: Array) -> Array:
        return jnp.stack([values.real, values.imag]).ravel()

    def as_complex(vector: Array) -> Array:
        return jax.lax.complex(*vector.reshape(2, *side.shape))

    def solve(product: Callable[[Array], Array], vector: Array) -> Array:
        operator = lx.FunctionLinearOperator(product, jax.eval_shape(lambda: vector))
        x, result, _ = GMRES(_KRYLOV_ROOM).compute(operator, vector, {"rtol": EXACT})
        return jnp.where(result == lx.RESULTS.successful, x, np.nan)

    def product(vector: Array) -> Array:
        return as_real(apply(as_complex(vector)))

    return as_complex(jax.lax.custom_linear_solve(product, as_real(side), solve, solve))
