"""The loop of a steady state, from a change in the drive back to the drive.

At rest a point turns a drive exp(λt) into δz = input_gain/(λ − μ), in closed form. So the loop is a
sum over the points' poles μ, times the transfer functions of the connections. λ is an eigenvalue
where the characteristic matrix F(λ) = 1 − loop(λ) is singular.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._compile import lean_jit
from .._errors import SizeLimitError
from ..equations.flow import LocalSystem
from ..equations.grid import Grid
from ..equations.local import Series
from ..equations.response import rest_linearisation
from ..interface.field import AbstractField
from ..interface.links import Link, filter_decays, time_constants
from .contour import Evaluated, Points, PoleSum
from .loops import Echoes, is_open, loop_gain
from .problem import MAX_MATRIX, Eigenproblem
from .state_matrix import StateSpace

# The most numbers in the map from the drive to the points. It takes 1 GB.
MAX_ENTRIES = 2**26
# The bound on the eigenvalues grows by this factor, until the loop's gain is below this.
_WIDER = 1.15
_SAFE_GAIN = 0.9
# With less gain than this at some frequency, a delay has no eigenvalue near the axis there.
_NOTABLE_GAIN = 1 / 3
# The gain is sampled at this many evenly spaced frequencies, and at this many of the resonances.
_FREQUENCIES = 32
_RESONANCES = 16


@lean_jit
def _of_chunk(
    model: AbstractField, grid: Grid, series: Series, number: np.ndarray
) -> tuple[LocalSystem, Float[Array, "modes points"]]:
    sites, _ = grid.chunk(grid.sampled(model), number)
    return rest_linearisation(sites, series), jnp.asarray(sites.basis)


def _response(system: LocalSystem, basis: Float[np.ndarray, "modes points"]) -> PoleSum:
    """From the drive's modes to the outputs' modes, through δz and its conjugate."""

    def over_modes(gains: Complex[Array, "signals populations points"]) -> np.ndarray:
        return (np.asarray(gains)[:, None] * basis[:, None]).reshape(-1, system.mu.size)

    return PoleSum.with_conjugates(
        poles=np.asarray(system.mu),
        left=over_modes(system.input_gains).T,
        # The real part is half the sum with the conjugate, and the modes take a mean over points.
        right=over_modes(system.output_gains) / (2 * basis.shape[1]),
    )


class RestLoop:
    """F(λ), acting on the modes of each drive and then of each stage of the filters.

    With the stages as unknowns, F has no poles but the essential spectrum.

    Attributes:
        system: The points' linear system, on the host.
        response: The part of the points' answer that goes through z.
        feedthrough: The part that does not.
        links: The links that pass anything.
        idle_decays: The exponents of the other links' filters.
    """

    def __init__(
        self,
        system: LocalSystem,
        basis: Float[np.ndarray, "modes points"],
        links: list[Link],
        wave: int = 0,
    ):
        """`wave` says which of the waves of a kernel that conducts the basis holds."""
        self.system = system
        self.wave = wave
        self.drives = len(system.input_gains)
        self.modes = len(basis)
        self.response = _response(system, basis)
        self.feedthrough = np.zeros((len(self.response.right), self.drives * self.modes))
        if system.feedthrough is not None:
            blocks = (np.asarray(system.feedthrough)[:, :, None] * basis) @ basis.T / basis.shape[1]
            self.feedthrough = blocks.swapaxes(1, 2).reshape(self.feedthrough.shape)
        self.links = [link for link in links if is_open(link)]
        self.idle_decays = filter_decays([link for link in links if not is_open(link)])
        self.lag = max((link.lag for link in self.links), default=0.0)

    @classmethod
    def of(cls, problem: Eigenproblem) -> "RestLoop":
        state = problem.solution
        entries = 2 * state.model.n_populations * problem.count * state.series.size
        if entries > MAX_ENTRIES:
            raise SizeLimitError(
                f"Stability needs {entries} entries (2 × populations × points × drive modes), "
                f"beyond the limit of {MAX_ENTRIES}."
            )
        grid = Grid.of(state.model, state.resolution, matrix_free=False).shifted(problem.shift)
        chunks = [
            _of_chunk(state.model, grid, state.series, np.array(number))
            for number in range(int(grid.chunks))
        ]
        system, basis = jax.tree.map(
            lambda *parts: np.concatenate(parts, axis=-1)[..., : problem.count], *chunks
        )
        return cls(system, basis, problem.links_with_matrices())

    @property
    def poles(self) -> Complex[np.ndarray, " poles"]:
        return self.response.poles

    @property
    def order(self) -> int:
        """The size of F."""
        return (self.drives + len(time_constants(self.links))) * self.modes

    def _block(self, signal: int) -> slice:
        """The modes of one output, drive or stage."""
        return slice(signal * self.modes, (signal + 1) * self.modes)

    def _echoes(self, far: float) -> dict[int, Echoes]:
        """The kernels that conduct, for |λ| ≤ far, by the number of their link."""
        return {
            number: Echoes.of(link.spread, self.modes, self.wave, far)
            for number, link in enumerate(self.links)
            if link.spread is not None
        }

    def __call__(self, z: Points) -> Evaluated:
        """F and dF/dλ. Each array below holds a value and its derivative along its first axis."""
        response = self.response(z)
        echoes = self._echoes(float(abs(z).max()))
        identity = np.eye(self.order)
        matrix = np.zeros((2, len(z), self.order, self.order), complex)
        matrix[0] = identity
        drive_columns = slice(self.drives * self.modes)
        stage = self.drives
        for number, link in enumerate(self.links):
            source = self._block(link.source)
            signal = np.zeros_like(matrix[:, :, : self.modes])
            signal[0, ..., drive_columns] = response.value[:, source] + self.feedthrough[source]
            signal[1, ..., drive_columns] = response.slope[:, source]
            # The kernel comes before the filters, so that their states have the drive's unit.
            if number in echoes:
                gain, slope = echoes[number](z)
                signal = np.array([gain @ signal[0], gain @ signal[1] + slope @ signal[0]])
            else:
                signal[1] -= link.lag * signal[0]
                signal = link.matrix @ signal * np.exp(-z * link.lag)[:, None, None]
            for tau in link.stages:
                # The filter's row is (1 + λτ) state − signal, and its state is sent on.
                rows = self._block(stage)
                state = identity[rows]
                matrix[:, :, rows] += tau * np.array([z, z**0])[..., None, None] * state - signal
                signal = np.array([state, 0 * state])[:, None]
                stage += 1
            matrix[:, :, self._block(link.target)] -= signal
        reach = np.minimum(response.reach, 1 / self.lag) if self.lag else response.reach
        return Evaluated(value=matrix[0], slope=matrix[1], reach=reach)

    def _delivered(self, link: Link, outputs: np.ndarray, edge: float) -> np.ndarray:
        """Rows at least as large as what a link makes of `outputs` for Re λ > edge, unfiltered."""
        source = outputs[..., self._block(link.source), :]
        if link.spread is not None:
            return link.spread.strength(edge) * source
        return np.exp(-edge * link.lag) * link.matrix @ source

    def bound(self, edge: float) -> float:
        """A distance from zero within which every eigenvalue with Re λ > edge lies.

        Beyond it the loop has too little gain for one. With ρ = max |μ|, the identity
        1/(λ − μ) = (1 + μ/(λ − μ))/λ bounds a link's R (λ − μ)⁻¹ L by

            (‖R L‖ + ‖R‖ ‖L‖ ρ/(|λ| − ρ))/|λ|.
        """
        fastest = np.abs(self.poles).max()

        def norms(matrix: np.ndarray) -> Float[np.ndarray, " drives"]:
            """The norm of the columns of each drive."""
            blocks = np.hsplit(matrix, self.drives)
            return np.array([np.linalg.norm(block, 2) if block.any() else 0 for block in blocks])

        left_norms = norms(self.response.left)
        norm_of_product, product_of_norms, direct = np.zeros((3, len(self.links), self.drives))
        for n, link in enumerate(self.links):
            right = self._delivered(link, self.response.right, edge)
            norm_of_product[n] = norms(right @ self.response.left)
            product_of_norms[n] = np.linalg.norm(right, 2) * left_norms
            direct[n] = norms(self._delivered(link, self.feedthrough, edge))

        def attenuation(link: Link, far: float) -> float:
            """The least product of the filters' |1 + λτ|, for Re λ > edge and |λ| > far."""
            return float(np.prod([max(1 + edge * tau, far * tau - 1, 0) for tau in link.stages]))

        far = _WIDER * max(fastest, abs(edge))
        while True:
            filters = np.array([attenuation(link, far) for link in self.links])
            gains = direct + (norm_of_product + product_of_norms * fastest / (far - fastest)) / far
            if filters.all() and loop_gain(self.links, gains / filters[:, None]) < _SAFE_GAIN:
                return far
            far *= _WIDER

    def band(self) -> float:
        """The highest frequency at which the loop has a notable gain, whatever the delays."""
        resonances = np.quantile(abs(np.imag(self.poles)), np.linspace(0, 1, _RESONANCES))
        omega = np.concatenate([np.linspace(0, self.bound(0.0), _FREQUENCIES), resonances])
        outputs = self.response(1j * omega).value + self.feedthrough
        gain = np.zeros(len(omega))
        for link in self.links:
            filters = np.prod(abs(1 + 1j * np.outer(link.stages, omega)), axis=0)
            gain += np.linalg.norm(self._delivered(link, outputs, 0.0), axis=(1, 2)) / filters
        return float(omega[gain > _NOTABLE_GAIN].max(initial=0))

    def state_space(self, far: float) -> StateSpace:
        """The same loop as differential equations, which hold for |λ| ≤ far."""
        return StateSpace(
            response=self.response,
            feedthrough=self.feedthrough,
            links=self.links,
            modes=self.modes,
            far=far,
        )

    def state_matrix(self, far: float) -> tuple[np.ndarray, np.ndarray]:
        """The matrix of those equations, and the map from its states to the drive."""
        space = self.state_space(far)
        if space.size > MAX_MATRIX:
            raise SizeLimitError(
                f"These eigenvalues need a matrix of size {space.size}, beyond the limit of "
                f"{MAX_MATRIX}. Use a larger `radius`."
            )
        return space.matrices(self._echoes(far))
