"""Bumps that travel, and bumps that breathe as they do, as dense equations in their frame."""

import numpy as np

import nfjax as nf

from .dense import STEP, Field, Link, NoReference, Rows
from .draws import Draw, Solution, qif, rates_and_voltages

_NODES = 256
_X = 2 * np.pi * np.arange(_NODES) / _NODES
_K = np.fft.fftfreq(_NODES, 1 / _NODES)
# The shortest waves are damped as they move, as upwind differences would do.
_DAMPING = _NODES / 4 * (2 * _K / _NODES) ** 32
# The nodes resolve a state if its shortest waves are below this share of it. The error of its drive
# is about the square of that.
_RESOLVED = 1e-4


def _matrix(symbol: np.ndarray) -> np.ndarray:
    return np.fft.ifft(symbol[:, None] * np.fft.fft(np.eye(_NODES), axis=0), axis=0).real


_SLOPE = _matrix(1j * _K)
_FADING = _matrix(_DAMPING)


def _on_rows(matrix: np.ndarray, states: np.ndarray) -> np.ndarray:
    return (states.reshape(*states.shape[:-1], -1, _NODES) @ matrix.T).reshape(states.shape)


def _is_pattern(state: np.ndarray) -> bool:
    return np.ptp(state[:_NODES]) > _RESOLVED


class Travelling(Field):
    """A field on the ring of length 2π, whose state ends with the velocity of its frame."""

    def velocity(self, state: np.ndarray) -> np.ndarray:
        fields, speed = state[..., :-1], state[..., -1:]
        rates = self._rates(fields)[0] + speed * _on_rows(_SLOPE, fields)
        rates -= abs(speed.real) * _on_rows(_FADING, fields)
        return np.concatenate([rates, 0 * speed], axis=-1)

    def drives(self, state: np.ndarray) -> np.ndarray:
        return super().drives(state[:-1])

    def jacobian(self, state: np.ndarray) -> np.ndarray:
        """Its last row keeps a step of Newton's method from shifting the pattern."""
        matrix = super().jacobian(state)
        matrix[-1] = matrix[:, -1]
        # A uniform state keeps whatever velocity it has.
        matrix[-1, -1] = not _is_pattern(state)
        return matrix

    def completed(self, samples: np.ndarray, period: float = 1.0) -> np.ndarray:
        """The last of the `samples` holds the velocity."""
        *variables, speeds = samples
        spectra = abs(np.fft.rfft(variables))
        if spectra[..., -8:].max() > _RESOLVED * spectra.max():
            raise NoReference("The nodes do not resolve the pattern.")
        speed = speeds[0, 0]
        frequencies = 2 * np.pi * np.fft.fftfreq(len(speeds), period / len(speeds))
        exponents = 1j * (frequencies[:, None] - _K * speed)
        sent = self.outputs(variables)
        filters = [
            np.fft.ifft2(
                np.fft.fft2(sent[link.source] @ link.matrix.T) / (1 + exponents * link.tau)
            )
            for link in self.links
            if link.tau
        ]
        return np.append([np.real(row[0]) for row in variables + filters], speed)

    def eigenvalues(self, state: np.ndarray) -> np.ndarray:
        """Those in the frame, without that of the shift."""
        values = np.linalg.eigvals(self.jacobian(state)[:-1, :-1])
        return np.delete(values, np.argmin(abs(values))) if _is_pattern(state) else values

    def orbit(self, guess: np.ndarray, period: float) -> tuple[float, np.ndarray]:
        """One step of Newton's method from a close guess. The shift's multiplier is left out."""
        fields, speed = guess[:-1], guess[-1]
        unit = np.eye(len(fields))
        back = _matrix(np.exp((1j * _K * speed - abs(speed) * _DAMPING) * period))
        ends = self._flow(fields + 1j * STEP * unit, period)
        end = _on_rows(back, ends[0].real)
        monodromy = _on_rows(back, ends.imag / STEP).T
        moves = np.array([self.velocity(guess)[:-1], _on_rows(_SLOPE, fields)])
        matrix = np.block([[monodromy - unit, moves.T], [moves, np.zeros((2, 2))]])
        *_, longer, _ = np.linalg.solve(matrix, np.append(fields - end, [0, 0]))
        multipliers = np.linalg.eigvals(monodromy)
        return period + longer, np.delete(multipliers, np.argmin(abs(multipliers - 1)))


def _with_velocity(variables: np.ndarray, solution: Solution) -> np.ndarray:
    return np.concatenate([variables, np.full_like(variables[:1], float(solution.velocity))])


def travelling_bump(random: np.random.Generator) -> Draw:
    """A QIF bump with slow inhibition, which a slightly lopsided kernel pushes along."""
    eta, delta = random.uniform(-2.3, -1), random.uniform(1.3, 2)
    weight, depth = random.uniform(8, 11), random.uniform(3, 4)
    tilt, slow, tau = random.uniform(-0.3, 0.3), -random.uniform(0.1, 1.5), random.uniform(1, 6)
    gaps = _X[:, None] - _X
    even = (1 + depth * np.cos(gaps)) / _NODES

    def field(slow: float) -> Field:
        fast = weight * (even + tilt * np.sin(gaps) / _NODES)
        links = [Link(0, 0, fast), Link(0, 0, slow * even, tau)]
        at_rest = qif([eta], [delta], links)
        return Travelling(at_rest.local, at_rest.outputs, 2, links)

    lopsided = nf.FourierKernel(*np.array([[1, depth], [0, tilt]]) / (2 * np.pi))
    links = [
        nf.Connection(0, 0, weight, lopsided),
        nf.Connection(0, 0, slow, nf.CosineKernel(depth), nf.ExponentialSynapse(tau)),
    ]
    model = nf.QIFField([nf.Population(eta, delta)], links)
    return Draw(
        model=model,
        start=model.state(lambda x: 0.2 + np.exp(np.cos(x)), -0.5),
        field=field,
        path="connections.1.weight",
        bounds=(slow - 0.6, 0.0) if random.random() < 0.15 else None,
        stop_at=("hopf", "fold"),
        variables=lambda z, wave, x: _with_velocity(rates_and_voltages(z, wave, x), wave),
        x=_X,
        shares=1 / _NODES,
        floor=1e-7,
        moving=True,
    )


def drifting_bump(random: np.random.Generator) -> Draw:
    """The paper's field with a lopsided kernel. Its bumps breathe or alternate as they drift."""
    eta, gamma = random.uniform(-2.5, -0.9), random.uniform(0.03, 0.05)
    tilt = random.choice([-1, 1]) * random.uniform(0.1, 0.4)
    gaps = _X[:, None] - _X
    matrix = (1 - 5 * np.cos(gaps) + tilt * np.sin(gaps)) / _NODES
    kernel = nf.FourierKernel(*np.array([[1, -5], [0, tilt]]) / (2 * np.pi))

    def local(variables: Rows, drives: Rows) -> Rows:
        """z' = ((i · current − γ)(1 + z)² − i (1 − z)²)/2, in its two parts."""
        x, y = variables
        current = eta + drives[0]
        real, imag = (1 + x) ** 2 - y**2, 2 * (1 + x) * y
        return [
            (-gamma * real - current * imag) / 2 - (1 - x) * y,
            (current * real - gamma * imag - (1 - x) ** 2 + y**2) / 2,
        ]

    def outputs(variables: Rows) -> Rows:
        x, y = variables
        return [1 - 4 * x / 3 + (x**2 - y**2) / 3]

    return Draw(
        model=nf.ThetaField(eta, gamma, 1.0, kernel),
        start=lambda x: -0.3 + 0.6 * np.sin(x),
        field=lambda kappa: Travelling(local, outputs, 2, [Link(0, 0, kappa * matrix)]),
        path="kappa",
        rhythm=True,
        variables=lambda z, wave, x: _with_velocity(np.concatenate([z.real, z.imag]), wave),
        x=_X,
        shares=1 / _NODES,
        floor=1e-7,
        moving=True,
    )
