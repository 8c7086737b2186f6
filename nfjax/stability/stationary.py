"""The eigenvalues of a steady state.

At rest each point answers a drive exp(λt) in closed form, so the loop from the drive back to itself
is a sum over the points' poles μ, times the synapses' transfer functions. Its eigenvalues come from
the characteristic matrix or from one state matrix, whichever is cheaper.
"""

import contextlib

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._compile import lean_jit
from .._errors import ConvergenceError, SizeLimitError
from ..equations.grid import Grid, Resolution
from ..equations.local import Series
from ..equations.response import rest_linearisation
from ..interface.field import AbstractField
from ..interface.links import Link, filter_decays, links_of
from ..interface.sites import Sites
from ..solutions.solution import Solution
from .conditioning import Eigenpairs, eigenpairs, null_vectors_at, of_zeros
from .contour import Matrices, Points, PoleSum, follow, on_some_contour, zeros_in
from .loops import Echoes, is_open, loop_gain
from .roots import Roots, SearchRegion, nearest_inside
from .short_waves import PointResponse
from .state_matrix import MAX_SIZE, state_matrix, state_size
from .triangular import strongly_connected, within_parts

MAX_ENTRIES = 2**26
# The longest delay, in radians of the fastest eigenvalue that the loop's gain allows.
MAX_PHASE = 100_000
# With less gain than this at some frequency, a delay has no eigenvalue near the axis there.
_NOTABLE_GAIN = 1 / 3
# Beyond this size of F, looking for hints would cost more than the eigenvalues.
_HINT_ORDER = 64
# A zero this close to the real axis, as a share of the search's size, is real.
_ON_AXIS = 1e-9

Eigenvalues = Complex[np.ndarray, " roots"]
# μ, pushes, slopes and passes, as in `Tables`.
Local = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def matrix_cost(size: float) -> float:
    """Rough nanoseconds for all the eigenvalues of a matrix."""
    return 2.5 * size**3


def contour_cost(order: int, terms: int, phase: float) -> float:
    """The same for counting with an F of this order, which is a sum of this many terms."""
    return (500 + 60 * (order / 4 + phase / np.pi)) * (4e4 + terms + order**3)


def local_answers(sites: Sites, series: Series) -> tuple[Array, Array, Array, Array]:
    """What becomes a `Local` on the host."""
    mu, pushes, slopes, passes = rest_linearisation(sites, series)
    nothing = jnp.zeros((len(slopes), len(pushes), sites.count))
    return mu, pushes, slopes, nothing if passes is None else passes


@lean_jit
def _chunk(
    model: AbstractField, grid: Grid, series: Series, number: np.ndarray
) -> tuple[Array, ...]:
    sites, _ = grid.chunk(grid.sampled(model), number)
    assert sites.basis is not None
    return *local_answers(sites, series), sites.basis


def _response(mu: np.ndarray, pushes: np.ndarray, slopes: np.ndarray, basis: np.ndarray) -> PoleSum:
    """From the drive's modes to the outputs' modes, through δz and its conjugate."""

    def spread(local: np.ndarray) -> np.ndarray:
        rows = (local[:, None] * basis[:, None]).reshape(-1, mu.size)
        return np.hstack([rows, rows.conj()])

    poles = np.concatenate([mu.ravel(), mu.ravel().conj()])
    return PoleSum(poles, spread(pushes).T, spread(slopes) / (2 * basis.shape[1]))


class Characteristic:
    """F(λ), acting on the modes of each drive and then of each stage of the filters.

    With the stages as unknowns, F has no poles but the essential spectrum.
    """

    def __init__(
        self,
        local: Local,
        basis: Float[np.ndarray, "modes points"],
        links: list[Link],
        wave: int = 0,
    ):
        """`wave` says which of a spread's waves the basis holds."""
        self.local = local
        self.response, self.wave = _response(*local[:3], basis=basis), wave
        self.passes = np.zeros((len(self.response.right), self.response.left.shape[1]))
        if local[3].any():
            blocks = (local[3][:, :, None] * basis) @ basis.T / basis.shape[1]
            self.passes = blocks.swapaxes(1, 2).reshape(self.passes.shape)
        self._decays = filter_decays([link for link in links if not is_open(link)])
        links = [link for link in links if is_open(link)]
        self.links, self.lag = links, max((link.lag for link in links), default=0.0)
        self.drive_shape, self.state_shape = (len(local[1]), len(basis), 1), local[0].shape

    @classmethod
    def of(cls, state: Solution, points: int, shift: np.ndarray) -> "Characteristic":
        model, series, count = state.model, state.series, points**state.model.domain.dim
        if (entries := 2 * model.n_populations * count * series.size) > MAX_ENTRIES:
            raise SizeLimitError(
                f"Stability needs {entries} entries (2 × populations × points × drive modes), "
                f"beyond the limit of {MAX_ENTRIES}."
            )
        grid = Grid.of(model, Resolution.constant(points), matrix_free=False).shifted(shift)
        chunks = [_chunk(model, grid, series, np.array(n)) for n in range(int(grid.chunks(model)))]
        mu, pushes, slopes, passes, basis = (
            np.concatenate(parts, axis=-1)[..., :count] for parts in zip(*chunks, strict=True)
        )
        return cls((mu, pushes, slopes, passes), basis, links_of(model, state.points))

    def _rows(self, link: Link) -> slice:
        modes = self.drive_shape[1]
        return slice(link.source * modes, (link.source + 1) * modes)

    @property
    def _order(self) -> int:
        drives, modes, _ = self.drive_shape
        return (drives + sum(len(link.stages) for link in self.links)) * modes

    def _echoes(self, far: float) -> dict[int, Echoes]:
        return {
            number: Echoes.of(link.spread, self.drive_shape[1], self.wave, far)
            for number, link in enumerate(self.links)
            if link.spread is not None
        }

    def _delivered(self, link: Link, outputs: np.ndarray, edge: float) -> np.ndarray:
        """Rows that are at least as large as those that a link makes of `outputs`, unfiltered."""
        own = outputs[..., self._rows(link), :]
        if link.spread is not None:
            return link.spread.strength(edge) * own
        return np.exp(-edge * link.lag) * link.matrix @ own

    def __call__(self, z: Points) -> tuple[Matrices, Matrices, np.ndarray]:
        value, slope, reach = self.response(z)
        (drives, modes, _), size = self.drive_shape, self._order
        # F and its derivative together.
        both = np.zeros((2, len(z), size, size), complex)
        both[0] = one = np.eye(size)
        used, echoes = drives * modes, self._echoes(float(abs(z).max()))
        for number, link in enumerate(self.links):
            rows = self._rows(link)
            signal = np.zeros_like(both[:, :, :modes])
            signal[0, ..., : drives * modes] = value[:, rows] + self.passes[rows]
            signal[1, ..., : drives * modes] = slope[:, rows]
            # The stages hold what the link delivers, which has the drive's unit.
            if number in echoes:
                gain, change = echoes[number](z)
                signal = np.array([gain @ signal[0], gain @ signal[1] + change @ signal[0]])
            else:
                signal[1] -= link.lag * signal[0]
                signal = link.matrix @ signal * np.exp(-z * link.lag)[:, None, None]
            for tau in link.stages:
                stage = slice(used, used := used + modes)
                both[:, :, stage] += (
                    tau * np.array([z, z**0])[..., None, None] * one[stage] - signal
                )
                signal = np.array([one[stage], 0 * one[stage]])[:, None]
            both[:, :, link.target * modes : (link.target + 1) * modes] -= signal
        return both[0], both[1], np.minimum(reach, 1 / self.lag) if self.lag else reach

    def bound(self, edge: float) -> float:
        """A distance from zero beyond which the loop has too little gain for an eigenvalue.

        With ρ = max |μ|, the identity 1/(λ − μ) = (1 + μ/(λ − μ))/λ bounds a link's R (λ − μ)⁻¹ L
        by (‖R L‖ + ‖R‖ ‖L‖ ρ/(|λ| − ρ))/|λ|.
        """
        poles, left, right = self.response
        fastest = np.abs(poles).max()
        drives = self.drive_shape[0]

        def by_drive(matrix: np.ndarray) -> np.ndarray:
            return np.array(
                [np.linalg.norm(x, 2) if x.any() else 0 for x in np.hsplit(matrix, drives)]
            )

        direct, strength, constant = np.zeros((3, len(self.links), drives))
        pushes = by_drive(left)
        for n, link in enumerate(self.links):
            row = self._delivered(link, right, edge)
            direct[n], strength[n] = by_drive(row @ left), np.linalg.norm(row, 2) * pushes
            constant[n] = by_drive(self._delivered(link, self.passes, edge))
        far = 1.15 * max(fastest, abs(edge))
        while True:
            # The least that |1 + λτ| can be, with Re λ > edge and |λ| > far.
            filters = [
                np.prod([max(1 + edge * tau, far * tau - 1, 0) for tau in link.stages])
                for link in self.links
            ]
            gains = constant + (direct + strength * fastest / (far - fastest)) / far
            if min(filters, default=1) > 0 and loop_gain(self.links, (gains.T / filters).T) < 0.9:
                return far
            far *= 1.15

    def band(self) -> float:
        """The highest frequency at which the loop has a notable gain, whatever the delays."""
        resonances = np.quantile(abs(np.imag(self.response.poles)), np.linspace(0, 1, 16))
        omega = np.concatenate([np.linspace(0, self.bound(0.0), 32), resonances])
        value, gain = self.response(1j * omega)[0] + self.passes, np.zeros(len(omega))
        for link in self.links:
            filters = np.prod(abs(1 + 1j * np.outer(link.stages, omega)), axis=0)
            gain += np.linalg.norm(self._delivered(link, value, 0.0), axis=(1, 2)) / filters
        return float(omega[gain > _NOTABLE_GAIN].max(initial=0))

    def state_size(self, far: float) -> int:
        return state_size(self.response, self.links, self.drive_shape[1], far)

    def _matrix_is_cheaper(self, far: float) -> bool:
        """A tiny delay would make the matrix lose digits."""
        size = self.state_size(far)
        if size > MAX_SIZE or any(0 < link.lag * far < 1e-3 for link in self.links):
            return False
        terms = self.response.right.size * self.response.left.shape[1]
        return matrix_cost(size) < contour_cost(self._order, terms, far * self.lag)

    def state_matrix(self, far: float) -> tuple[np.ndarray, np.ndarray]:
        """The matrix that holds for |λ| ≤ far, and the map from its states to the drive."""
        if (size := self.state_size(far)) > MAX_SIZE:
            raise SizeLimitError(
                f"These eigenvalues need a matrix of size {size}, beyond the limit of {MAX_SIZE}. "
                "Use a larger `radius`."
            )
        echoes, modes = self._echoes(far), self.drive_shape[1]
        return state_matrix(self.response, self.passes, self.links, echoes, modes, far)

    def by_matrix(self, edge: float, far: float) -> tuple[Eigenvalues, Eigenpairs]:
        """Every eigenvalue within `far`, and the pairs beyond `edge`.

        Their vectors hold Re δz, Im δz and the drive.
        """

        def holds(values: Eigenvalues) -> np.ndarray:
            return (abs(values) <= far) | (self.lag == 0)

        matrix, to_drive = self.state_matrix(far)
        values, found = eigenpairs(matrix, lambda values: holds(values) & (np.real(values) > edge))
        vectors = np.vstack([found.vectors[: len(self.response.poles)], to_drive @ found.vectors])
        return values[holds(values)], found._replace(vectors=vectors)

    def _by_contour(self, edge: float) -> Eigenpairs:
        """The same pairs, as zeros of det F."""
        far = self.bound(edge)
        # det F is the product of its parts', so what one part feeds to another can be left out.
        parts = strongly_connected(self(np.array([complex(far, far)]))[0][0] != 0)
        within = within_parts(parts)

        def cut(z: Points) -> tuple[Matrices, Matrices, np.ndarray]:
            value, slope, reach = self(z)
            return value * within, slope * within, reach

        function = self if len(parts) == 1 else cut
        # The lower side runs just below the real axis; conjugates are filled in afterwards.
        zeros = zeros_in(function, complex(edge, -0.731 * abs(edge)), complex(far, far))
        real = [(complex(z.real), v) for z, v in zeros if abs(z.imag) <= _ON_AXIS * far]
        upper = [(z, v) for z, v in zeros if z.imag > _ON_AXIS * far]
        values = np.array([z for z, _ in real + upper], complex)
        nulls = np.array([v for _, v in real + upper], complex).reshape(-1, self._order).T
        if len(parts) > 1 and len(values):
            nulls = null_vectors_at(self, values)
        poles, left, _ = self.response
        drives = nulls[: left.shape[1]]
        dz, twin = np.vsplit(left @ drives / (values - poles[:, None]), 2)
        vectors = np.vstack([(dz + twin) / 2, (dz - twin) / 2j, drives])
        return Eigenpairs(values, vectors, *of_zeros(function, values)).with_conjugates()

    def _hints(self, known: Eigenvalues, edge: float) -> Eigenvalues:
        with contextlib.suppress(ConvergenceError):
            if self._order <= _HINT_ORDER:
                far = self.bound(edge)
                return follow(self, lambda s: edge + 1j * far * s).hints(known)
        return known[:0]

    def roots(self, region: SearchRegion, discrete: bool, floor: float = -np.inf) -> Roots:
        """`discrete` says that no eigenvalue belongs to a continuum of points.

        `floor` is the real part of any essential spectrum besides the poles.
        """
        poles = self.response.poles
        essential = max(float(np.real(poles).max()), floor)
        deepest = -2 * np.abs(poles).max()
        edge = depth = region.edge(essential, self.lag, deepest)
        if region.shallow and discrete:
            depth = min(edge, max(deepest, -1.5 / (self.lag or 1e-300)))
        if (phase := (far := self.bound(depth) if self.lag else 0.0) * self.lag) > MAX_PHASE:
            raise SizeLimitError(
                f"The delay of {self.lag:g} spans {phase:.3g} radians of the fastest eigenvalue, "
                f"beyond the limit of {MAX_PHASE} for stability."
            )
        # A contour cannot enclose the poles.
        if edge <= essential or self._matrix_is_cheaper(far):
            every, found = self.by_matrix(edge, far)
        else:
            depth = edge
            found = on_some_contour(self._by_contour, edge, essential)
            every = found.values
            found = found.only(np.real(every) > edge)
        inner, depth = nearest_inside(every, edge, depth)
        values = found.values
        states, drives = np.hsplit(found.vectors.T, [len(poles)])
        unit = time_unit(poles)
        return Roots(
            logs=values * unit,
            drives=drives.reshape(-1, *self.drive_shape),
            states=states.reshape(-1, 2, *self.state_shape),
            conditions=found.conditions,
            rounding=found.rounding * unit,
            time_errors=np.zeros(len(values)),
            essential=poles * unit,
            edge=edge * unit,
            unit=unit,
            inner=inner * unit,
            depth=depth * unit,
            hints=self._hints(values, edge) * unit
            if region.shallow and depth == edge
            else values[:0],
            response=None if discrete else PointResponse.at_rest(*self.local),
            decays=np.array(self._decays, complex) * unit,
            band=self.band() if region.shallow and any(c.delayed for c in self.links) else 0.0,
        )


def time_unit(poles: Complex[np.ndarray, "..."]) -> float:
    """The time over which a steady state's multipliers are taken, so that no unit matters."""
    return float(1 / np.mean(np.abs(poles)))
