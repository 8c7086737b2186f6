"""The eigenvalues of a steady state, as the zeros of its characteristic matrix."""

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..models.field import AbstractField
from ..solutions.grid import Grid
from ..solutions.local import Series, rest_linearisation
from ..solutions.solution import SteadyState
from .contour import Matrices, Points, PoleSum, zeros_in
from .roots import Reach, Roots, links_of

MAX_ENTRIES = 2**26


@eqx.filter_jit
def _chunk(
    model: AbstractField, grid: Grid, series: Series, number: np.ndarray
) -> tuple[Array, ...]:
    sites, _ = grid.chunk(grid.sampled(model), number)
    return *rest_linearisation(sites, series), sites.basis


class Characteristic:
    """F(λ), acting on the modes of each drive and then of each stage of the filters.

    With the stages as unknowns, F has no poles but the essential spectrum.
    """

    def __init__(self, state: SteadyState, points: int, shift: np.ndarray):
        model, series = state.model, state.coefficients
        count = points**model.domain.dim
        if (entries := 2 * model.n_populations * count * series.size) > MAX_ENTRIES:
            raise ValueError(
                f"Stability needs {entries} entries (2 × populations × points × drive modes), "
                f"beyond the limit of {MAX_ENTRIES}."
            )
        grid = Grid.of(model, points, 0).shifted(shift)
        chunks = [_chunk(model, grid, series, np.array(n)) for n in range(int(grid.chunks(model)))]
        mu, pushes, slopes, basis = (
            np.concatenate(parts, axis=-1)[..., :count] for parts in zip(*chunks, strict=True)
        )

        def spread(local: np.ndarray) -> np.ndarray:
            rows = (local[:, None] * basis[:, None]).reshape(-1, mu.size)
            return np.hstack([rows, rows.conj()])

        poles = np.concatenate([mu.ravel(), mu.ravel().conj()])
        self.response = PoleSum(poles, spread(pushes).T, spread(slopes) / (2 * count))
        self.links = links_of(model, state.points)
        self.drive_shape, self.state_shape = series.shape, mu.shape
        self.lag = max(link.lag for link in self.links)

    def __call__(self, z: Points) -> tuple[Matrices, Matrices, np.ndarray]:
        value, slope, reach = self.response(z)
        drives, modes, _ = self.drive_shape
        size = (drives + sum(len(link.stages) for link in self.links)) * modes
        # F and its derivative together.
        both = np.zeros((2, len(z), size, size), complex)
        both[0] = one = np.eye(size)
        used = drives * modes
        for link in self.links:
            rows = slice(link.source * modes, (link.source + 1) * modes)
            signal = np.zeros_like(both[:, :, :modes])
            signal[0, ..., : drives * modes] = value[:, rows]
            signal[1, ..., : drives * modes] = slope[:, rows] - link.lag * value[:, rows]
            signal *= np.exp(-z * link.lag)[:, None, None]
            for tau in link.stages:
                stage = slice(used, used := used + modes)
                both[:, :, stage] += (
                    tau * np.array([z, z**0])[..., None, None] * one[stage] - signal
                )
                signal = np.array([one[stage], 0 * one[stage]])[:, None]
            both[:, :, link.target * modes : (link.target + 1) * modes] -= link.matrix @ signal
        return both[0], both[1], np.minimum(reach, 1 / self.lag) if self.lag else reach

    def bound(self, edge: float) -> float:
        """A distance from zero beyond which the loop has too little gain for an eigenvalue."""
        poles, left, right = self.response
        strength = np.linalg.norm(left, axis=1) @ np.linalg.norm(right, axis=0)
        start = np.abs(poles).max()
        gains = [np.linalg.norm(link.matrix, 2) * np.exp(-edge * link.lag) for link in self.links]
        far = 1.3 * start
        while True:
            # The least that |1 + λτ| can be, with Re λ > edge and |λ| > far.
            filters = [
                np.prod([max(1 + edge * tau, far * tau - 1, 0) for tau in link.stages])
                for link in self.links
            ]
            if min(filters) > 0 and np.sum(np.divide(gains, filters)) * strength < far - start:
                return far
            far *= 1.3

    def roots(self, reach: Reach) -> Roots:
        poles = self.response.poles
        edge = reach.edge(np.real(poles).max(), self.lag)
        far = self.bound(edge)
        # The lower side runs just below the real axis; conjugates are filled in afterwards.
        zeros = zeros_in(self, complex(edge, 0.731 * edge), complex(far, far))
        real = [(complex(z.real), v) for z, v in zeros if abs(z.imag) <= 1e-9 * far]
        upper = [(z, v) for z, v in zeros if z.imag > 1e-9 * far]
        zeros = real + upper + [(z.conjugate(), v.conj()) for z, v in upper]
        values, size = np.array([z for z, _ in zeros], complex), self.response.left.shape[1]
        drives = np.array([vector[:size] for _, vector in zeros], complex).reshape(-1, size)
        dz, twin = np.hsplit(drives @ self.response.left.T / (values[:, None] - poles), 2)
        states = np.stack([dz + twin, (dz - twin) / 1j], axis=1)
        return Roots(
            values,
            drives.reshape(-1, *self.drive_shape),
            states.reshape(-1, 2, *self.state_shape),
            poles,
            float(np.exp(edge)),
        )
