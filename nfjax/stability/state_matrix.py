"""A steady state's linearisation as one matrix, with its filters and delays as states."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from numpy.polynomial.legendre import legvander

from ..interface.links import Link
from .contour import PoleSum
from .loops import Echoes


class _Signal(NamedTuple):
    """An output after a delay and then some filters. Links that begin alike share its states."""

    source: int
    lag: float
    stages: tuple[float, ...]
    # If not zero, the states hold this much of that signal's past, for a kernel that conducts.
    window: float = 0.0

    @property
    def time(self) -> float:
        """The length of its last step: the window, the last filter, or else the delay."""
        return self.window or (self.stages[-1] if self.stages else self.lag)

    def order(self, far: float) -> int:
        """The states for each mode: one for a filter, and for a delay enough for |λ| ≤ far."""
        if self.stages and not self.window:
            return 1
        # The approximant of order n holds to rounding up to |λ| lag = 2n, less a margin of n^(1/3).
        # Within the window it has half the digits that it has at its end.
        half = far * self.time / 2
        margin = 9 * half ** (1 / 3) + 6 if self.window else 5 * half ** (1 / 3) + 4
        return math.ceil(half + margin)


def _signals(link: Link) -> Iterator[_Signal]:
    """The signals with states that a link passes through, in order."""
    lag = link.lag if link.spread is None else 0.0
    if lag:
        yield _Signal(source=link.source, lag=lag, stages=())
    for count in range(1, len(link.stages) + 1):
        yield _Signal(source=link.source, lag=lag, stages=tuple(link.stages[:count]))
    if link.spread is not None and link.reach:
        yield _Signal(source=link.source, lag=lag, stages=tuple(link.stages), window=link.reach)


def _delay(order: int) -> tuple[Float[np.ndarray, "order order"], Float[np.ndarray, " order"]]:
    """A and b of x' = A x + b u, where x is u's last unit of time in Legendre polynomials.

    Then Σ x is u one unit earlier, and its transfer function is a Padé approximant of exp(−s).
    That of order 1 is 1/(1 + s), so it serves for a filter too.
    """
    i, j = np.indices((order, order))
    signs = np.where(i < j, -1.0, -((-1.0) ** (i - j)))
    degrees = np.arange(order)
    return (2 * i + 1) * signs, (2 * degrees + 1) * (-1.0) ** degrees


def _reading(signal: _Signal, order: int, modes: int, echoes: Echoes | None) -> np.ndarray:
    """The map from a signal's states to what it sends on."""
    if echoes is None or not signal.window:
        return np.tile(np.eye(modes), order)
    polynomials = legvander(2 * echoes.lags / signal.window - 1, order - 1)
    return np.einsum("qijn,qij->inj", polynomials, echoes.gains).reshape(modes, -1)


class StateSpace(NamedTuple):
    """Linear differential equations for [Re δz, Im δz, the synapses' states]."""

    # From the drive's modes to the outputs' modes: through z, and directly.
    response: PoleSum
    feedthrough: Float[np.ndarray, "outputs drive"]
    links: list[Link]
    modes: int
    # The delays are right for |λ| up to this.
    far: float

    @property
    def size(self) -> int:
        signals = {signal for link in self.links for signal in _signals(link)}
        synapses = self.modes * sum(signal.order(self.far) for signal in signals)
        return len(self.response.poles) + synapses

    def matrices(
        self, echoes: Mapping[int, Echoes]
    ) -> tuple[Inexact[np.ndarray, "states states"], Inexact[np.ndarray, "drive states"]]:
        """The matrix of the equations, and the map from their states to the drive.

        `echoes` has an entry for each link whose kernel conducts, by its number.
        """
        size = self.size
        modes = self.modes
        count = len(self.response.poles) // 2
        mu = self.response.poles[:count]
        to_z = self.response.left[:count]
        from_z = 2 * self.response.right[:, :count]
        through_z = np.zeros((len(from_z), size))
        through_z[:, : 2 * count] = np.hstack([np.real(from_z), -np.imag(from_z)])

        # One wave of a kernel that is not even has a complex gain.
        gains = (echoes[n].gains if n in echoes else c.matrix for n, c in enumerate(self.links))
        dtype = np.result_type(float, *gains)
        matrix = np.zeros((size, size), dtype)
        drive = np.zeros((to_z.shape[1], size), dtype)
        # The slow variables are the last drives and the last states.
        slow = modes * sum(link.slow for link in self.links)
        drive[len(drive) - slow :, size - slow :] = np.eye(slow)

        states: dict[_Signal, slice] = {}
        used = 2 * count
        for number, link in enumerate(self.links):
            source = slice(link.source * modes, (link.source + 1) * modes)
            target = slice(link.target * modes, (link.target + 1) * modes)
            # The slow variables' loops come last, when the drives that they read are complete.
            value = through_z[source]
            if slow:
                value = value + self.feedthrough[source] @ drive
            for signal in _signals(link):
                order = signal.order(self.far)
                if signal not in states:
                    new = slice(used, used + order * modes)
                    states[signal] = new
                    used = new.stop
                    a, b = _delay(order)
                    matrix[new] = np.kron(b[:, None], value) / signal.time
                    matrix[new, new] += np.kron(a, np.eye(modes)) / signal.time
                value = np.zeros((modes, size), dtype)
                value[:, states[signal]] = _reading(signal, order, modes, echoes.get(number))
            if number in echoes:
                drive[target] += value if link.reach else echoes[number].gains.sum(axis=0) @ value
            elif not link.slow:
                drive[target] += link.matrix @ value

        # δz' = μ δz + to_z · drive, in real and imaginary parts.
        matrix[: 2 * count] = np.vstack([np.real(to_z), np.imag(to_z)]) @ drive
        real = np.arange(count)
        imag = count + real
        matrix[real, real] += np.real(mu)
        matrix[real, imag] -= np.imag(mu)
        matrix[imag, real] += np.imag(mu)
        matrix[imag, imag] += np.real(mu)
        return matrix, drive
