"""A field as one dense ODE, in NumPy and SciPy. No code of nfjax is used here.

Jacobians are exact to rounding, by complex steps. So all equations are written in real variables,
with no `abs` or `conj`. A delay becomes a transport equation on Chebyshev nodes, after Breda, Maset
and Vermiglio.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator

STEP = 1e-30
# The degree of the polynomial that holds the past. It resolves |λ| · delay up to about 25.
_DEGREE = 32
# Waves are solved for this many at a time.
_BATCH = 8192
_TIGHT = {"rtol": 1e-12, "atol": 1e-12}

Rows = Sequence[np.ndarray]


class NoReference(Exception):
    """The dense code has failed, so it has nothing to compare with."""


class Link(NamedTuple):
    """Drive `target` gets `matrix` times output `source`, through a filter and delays."""

    source: int
    target: int
    matrix: np.ndarray
    tau: float = 0.0
    delays: np.ndarray | None = None
    # On a uniform state: what takes the place of the 1 × 1 `matrix` for each kind of wave.
    waves: np.ndarray | None = None


_NODES = (np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE) - 1) / 2
_BASIS = BarycentricInterpolator(_NODES, np.eye(_DEGREE + 1))
_DERIVATIVE = _BASIS.derivative(_NODES)


def _past(delays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The derivative on the nodes, and each node's share in the value at each delay."""
    return _DERIVATIVE / delays.max(), _BASIS(-delays / delays.max())


class Field:
    """Its state holds each variable at each node, and then each link's past and filter.

    Args:
        local: The rates of the variables, from the variables and the drives.
        outputs: The signals that the links carry, from the variables.
        copies: How many waves there are of each kind, if the links have `waves`.
        similar: A factor for each pair of nodes that leaves the eigenvalues as they are and makes
            them well-conditioned.
    """

    def __init__(
        self,
        local: Callable[[Rows, Rows], Rows],
        outputs: Callable[[Rows], Rows],
        variables: int,
        links: Sequence[Link],
        copies: np.ndarray | None = None,
        similar: np.ndarray | None = None,
    ):
        self.local = local
        self.outputs = outputs
        self.variables = variables
        self.links = links
        self.copies = copies
        self.similar = similar
        self.nodes = len(links[0].matrix)
        self.pasts = [None if link.delays is None else _past(link.delays) for link in links]

    def _rates(self, states: np.ndarray, waves: slice | None = None) -> tuple[np.ndarray, Rows]:
        """The rates and the drives of a batch of states. With `waves`, its axis −2 is theirs."""
        rows = list(np.moveaxis(states.reshape(*states.shape[:-1], -1, self.nodes), -2, 0))
        own, rest = rows[: self.variables], rows[self.variables :]
        sent = self.outputs(own)
        drives = [0 * own[0]] * (1 + max(link.target for link in self.links))
        extra = []
        for link, past in zip(self.links, self.pasts, strict=True):
            signal = sent[link.source]
            if past is None:
                history = signal[None]
                shares = np.ones((*link.matrix.shape, 1))
            else:
                history = np.array([signal, *rest[:_DEGREE]])
                rest = rest[_DEGREE:]
                derivative, shares = past
                extra += list(np.tensordot(derivative[1:], history, 1))
            signal = np.tensordot(history, link.matrix[..., None] * shares, ((0, -1), (2, 1)))
            if waves is not None:
                change = np.tensordot(shares[0, 0], history.imag, 1)
                signal = signal.real + 1j * link.waves[waves, None] * change
            if link.tau:
                filtered = rest.pop(0)
                extra.append((signal - filtered) / link.tau)
                signal = filtered
            drives[link.target] = drives[link.target] + signal
        return np.concatenate([*self.local(own, drives), *extra], axis=-1), drives

    def velocity(self, state: np.ndarray) -> np.ndarray:
        return self._rates(state)[0]

    def drives(self, state: np.ndarray) -> np.ndarray:
        return np.array(self._rates(state)[1])

    def jacobian(self, state: np.ndarray) -> np.ndarray:
        return self.velocity(state + 1j * STEP * np.eye(len(state))).imag.T / STEP

    def completed(self, samples: np.ndarray, period: float = 1.0) -> np.ndarray:
        """The state at time 0, from the variables at even times of a period, or at rest."""
        sent = self.outputs(list(samples))
        rows = list(samples[:, 0])
        frequencies = 2 * np.pi * np.fft.fftfreq(samples.shape[1], period / samples.shape[1])
        for link in self.links:
            if link.delays is not None:
                rows += [sent[link.source][0]] * _DEGREE
            if link.tau:
                terms = np.fft.fft(sent[link.source] @ link.matrix.T, axis=0)
                rows.append(np.mean(terms.T / (1 + 1j * frequencies * link.tau), axis=1).real)
        return np.concatenate(rows)

    def _wave_steps(self, state: np.ndarray, count: int) -> np.ndarray:
        steps = state + 1j * STEP * np.eye(len(state))
        return np.repeat(steps[:, None], count, axis=1)

    def eigenvalues(self, state: np.ndarray) -> np.ndarray:
        if self.copies is None:
            blocks = len(state) // self.nodes
            factors = 1.0 if self.similar is None else np.tile(self.similar, (blocks, blocks))
            return np.linalg.eigvals(self.jacobian(state) * factors)
        found = []
        for first in range(0, len(self.copies), _BATCH):
            waves = slice(first, first + _BATCH)
            steps = self._wave_steps(state, len(self.copies[waves]))
            matrices = self._rates(steps, waves)[0].imag.swapaxes(0, 1) / STEP
            found.append(np.linalg.eigvals(matrices))
        return np.repeat(np.vstack(found), self.copies, axis=0).ravel()

    def steady(self, guess: np.ndarray) -> np.ndarray:
        return newton(lambda state: (self.velocity(state), self.jacobian(state)), guess)

    def _flow(self, steps: np.ndarray, period: float, waves: slice | None = None) -> np.ndarray:
        def rates(t: float, flat: np.ndarray) -> np.ndarray:
            return self._rates(flat.reshape(steps.shape), waves)[0].ravel()

        run = solve_ivp(rates, (0, period), steps.ravel(), "DOP853", [period], **_TIGHT)
        if not run.success:
            raise NoReference(run.message)
        return run.y[:, 0].reshape(steps.shape)

    def orbit(self, guess: np.ndarray, period: float) -> tuple[float, np.ndarray]:
        """The period and the multipliers of the orbit near a guess, by shooting."""
        across, unit = self.velocity(guess), np.eye(len(guess))

        def closure(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            state = unknowns[:-1]
            ends = self._flow(state + 1j * STEP * unit, unknowns[-1])
            end, monodromy = ends[0].real, ends.imag.T / STEP
            matrix = np.block([[monodromy - unit, self.velocity(end)[:, None]], [across, 0]])
            return np.append(end - state, across @ (state - guess)), matrix

        *state, period = newton(closure, np.append(guess, period), tol=1e-6)
        waves, copies = (None, [1]) if self.copies is None else (slice(None), self.copies)
        ends = self._flow(self._wave_steps(np.array(state), len(copies)), period, waves)
        multipliers = np.linalg.eigvals(ends.imag.swapaxes(0, 1) / STEP)
        return period, np.repeat(multipliers, copies, axis=0).ravel()


def newton(
    equations: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    guess: np.ndarray,
    tol: float = 1e-8,
) -> np.ndarray:
    """It stops after a step below `tol`, which leaves an error of about the square of that."""
    for _ in range(12):
        residual, matrix = equations(guess)
        # Beside a branch point, a step would only magnify the rounding of a solved equation.
        if abs(residual).max() < 2e-15 * abs(matrix).max() * abs(guess).max():
            return guess
        step = np.linalg.solve(matrix, residual)
        guess = guess - step
        if abs(step).max() < tol * abs(guess).max():
            return guess
    raise NoReference("Newton's method did not converge.")


def on_branch(
    field: Callable[[float], Field], guess: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """The steady state, with its parameter last, in the plane through `guess` across a branch."""

    def equations(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        state, here = unknowns[:-1], field(unknowns[-1])
        slope = (field(unknowns[-1] + 1e-6).velocity(state) - here.velocity(state)) / 1e-6
        matrix = np.block([[here.jacobian(state), slope[:, None]], [direction]])
        return np.append(here.velocity(state), direction @ (unknowns - guess)), matrix

    return newton(equations, guess)
