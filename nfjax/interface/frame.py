"""How a model looks from a frame that turns z, or that moves in space.

A frame can move if the model is the same everywhere. Its velocity changes no equation at a point:
the coupling and the solvers read it from the model, by `drift_of` in `layout.py`.

A frame can turn if the model is unchanged by z → exp(iφ) z.
Write z = exp(iΩt) w. Then w follows the same equation with −iΩ added to c1, and its outputs and
drives are the old ones turned back by Ωt. A signal of order m that has been on its way for a time d
was sent when the frame stood Ωd further back, so it arrives multiplied by exp(−imΩd).
"""

from collections.abc import Mapping
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._tracing import Numbers
from ..coupling.connection import Connection, synapse_of
from ..coupling.domains import AbstractDomain
from ..coupling.kernels import AbstractKernel, Amplitudes, Exponent, Signal
from ..coupling.modes import Modes
from ..coupling.spread import Spread
from ..parameters.parts import Scalar
from ..parameters.trees import rebuild
from .field import AbstractField, Slow
from .inputs import SecondAngle
from .layout import layout, own_connections


class Pairs(NamedTuple):
    """Which rows of a real array are the real and imaginary parts of complex signals.

    When z turns by an angle φ, a signal of order m turns by mφ. Other rows do not change.
    """

    real: tuple[int, ...]
    imag: tuple[int, ...]
    orders: tuple[int, ...]

    def generator(self, rows: int) -> Float[np.ndarray, "rows rows"]:
        """The matrix G for which `turned` is exp(G · angle), on an array with this many rows."""
        matrix = np.zeros((rows, rows))
        for real, imag, order in zip(*self, strict=True):
            if max(real, imag) < rows:
                matrix[imag, real] = order
                matrix[real, imag] = -order
        return matrix

    def turned(self, values: Float[Numbers, "rows ..."], angle: ArrayLike) -> Numbers:
        """`values` once z has turned by `angle`, which broadcasts against one row."""
        xp = np if isinstance(values, np.ndarray) else jnp
        generator = self.generator(len(values))
        orders = abs(generator).sum(axis=1).reshape(-1, *(1,) * (values.ndim - 1))
        # Each complex signal times i. A row that does not turn has order 0, and gets zero here.
        across = xp.tensordot(generator, values, 1) / np.maximum(orders, 1)
        return cast(Numbers, xp.cos(orders * angle) * values + xp.sin(orders * angle) * across)  # pyright: ignore


def rotates(model: AbstractField) -> bool:
    """Whether the model claims the symmetry."""
    return bool(model.rotating_outputs or model.rotating_drives)


def _is_valid(pairs: Pairs) -> bool:
    """Whether the rows are distinct integers from 0, and the orders are integers from 1."""
    rows = pairs.real + pairs.imag
    if not all(type(number) is int for number in rows + pairs.orders):
        return False
    are_distinct = len(set(rows)) == len(rows)
    return are_distinct and min(rows, default=0) >= 0 and min(pairs.orders, default=1) > 0


def _pairs(model: AbstractField, attribute: str, names: Mapping[str, int]) -> Pairs:
    """Read `rotating_outputs` or `rotating_drives`. `names` has the rows that can go by a name."""
    given = getattr(model, attribute)
    try:
        table = []
        for pair in given:
            rows = [names.get(row, row) for row in pair[:2]]
            order = pair[2:] or (1,)
            table.append((*rows, *order))
        pairs = Pairs(*zip(*table, strict=True)) if table else Pairs(real=(), imag=(), orders=())
        if _is_valid(pairs):
            return pairs
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"{type(model).__name__}.{attribute} must hold pairs of different rows, such as "
        f"((0, 1),), each with a positive order if that is not 1; got {given!r}."
    )


def output_pairs(model: AbstractField) -> Pairs:
    """The outputs that turn with z."""
    return _pairs(model, "rotating_outputs", {})


def drive_pairs(model: AbstractField) -> Pairs:
    """The drives that turn with z. The slow variables count as the last drives."""
    sizes = layout(model)
    own = sizes.drives - sizes.slow
    names = {name: row for row, name in enumerate(model.slow_variables(), start=own)}
    pairs = _pairs(model, "rotating_drives", names)
    rows = pairs.real + pairs.imag
    if rotates(model) and (1 not in pairs.orders or max(rows) >= own + len(names)):
        raise ValueError(
            f"{type(model).__name__}.rotating_drives must name, among its {own} drives and its "
            "slow variables, at least one pair that turns as z does."
        )
    return pairs


class _Turned(AbstractKernel):
    """A kernel that conducts, with each lag d weighted by cos(rate · d + phase)."""

    kernel: AbstractKernel
    rate: Scalar
    phase: Scalar

    @property
    def conducts(self) -> bool:
        return True

    def modes(self, domain: AbstractDomain, points: int) -> Modes:
        return self.kernel.modes(domain, points)

    def _check_definition(self, domain: AbstractDomain) -> None:
        self.kernel._check_definition(domain)

    def apply(self, domain: AbstractDomain, modes: Modes, signal: Signal) -> Signal:
        # A constant signal is one exponential, with the exponent zero.
        zero = jnp.zeros((), complex)
        return self.conduct(domain, modes, signal[..., None] + zero, zero, zero)[..., 0].real

    def conduct(
        self, domain: AbstractDomain, modes: Modes, signal: Amplitudes, s: Exponent, step: Exponent
    ) -> Amplitudes:
        # The cosine is the mean of exp(±i(rate · d + phase)). The lag d multiplies exp(st) by
        # exp(−sd), so each of the two factors amounts to moving s by ∓i · rate.
        up, down = (
            jnp.exp(i * self.phase)
            * self.kernel.conduct(domain, modes, signal, s - i * self.rate, step)
            for i in (1j, -1j)
        )
        return (up + down) / 2

    def spread(self, domain: AbstractDomain, modes: Modes) -> Spread:
        return self.kernel.spread(domain, modes).but(rate=float(self.rate), phase=float(self.phase))


class Frame(NamedTuple):
    """The frame in which a solution is steady or periodic. What is None is not solved for."""

    rotation: Scalar | None = None
    velocity: Float[Array, " dim"] | None = None
    # A torus is periodic in a frame that turns with its second angle.
    angle: SecondAngle | None = None

    @property
    def moves(self) -> bool:
        return self.velocity is not None

    def like(self, rotation: ArrayLike, velocity: Float[ArrayLike, " dim"]) -> "Frame":
        """The frame of the same kind with these speeds. What this one lacks is left out."""
        return self._replace(
            rotation=None if self.rotation is None else cast(Scalar, rotation),
            velocity=None if self.velocity is None else cast(Array, velocity),
        )


AT_REST = Frame()


class InFrame(AbstractField):
    """A model as seen from a frame. Solvers treat it as any other."""

    inner: AbstractField
    rotation: Scalar | None
    velocity: Float[Array, " dim"] | None
    angle: SecondAngle | None

    @property
    def _second_angle(self) -> SecondAngle | None:
        return self.angle

    @property
    def _frame_velocity(self) -> Float[Array, " dim"] | None:
        return self.velocity

    @property
    def n_populations(self) -> int:
        return self.inner.n_populations

    @property
    def spike_phase(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.spike_phase

    def coefficients(
        self, drive: Float[Array, "drives points"], x: Float[Array, "..."], t: Scalar, *slow: Slow
    ) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        c0, c1, c2 = self.inner.coefficients(drive, x, t, *slow)
        return c0, c1 if self.rotation is None else c1 - 1j * self.rotation, c2

    def outputs(
        self, z: Complex[Array, "populations points"], *slow: Slow
    ) -> Float[Array, "outputs points"]:
        return self.inner.outputs(z, *slow)

    def slow_variables(self) -> Mapping[str, Float[ArrayLike, ""]]:
        return self.inner.slow_variables()

    def slow_rates(
        self,
        z: Complex[Array, "populations points"],
        drive: Float[Array, "drives points"],
        x: Float[Array, "..."],
        t: Scalar,
        slow: Slow,
    ) -> Slow:
        rates = self.inner.slow_rates(z, drive, x, t, slow)
        if self.rotation is None:
            return rates
        names = list(self.slow_variables())
        values = jnp.concatenate([drive, jnp.stack([slow[name] for name in names])])
        # As for z, a pair of order m gets the extra term −imΩ times itself.
        turning = self.rotation * drive_pairs(self.inner).generator(len(values)) @ values
        return {name: rates[name] - turning[row] for row, name in enumerate(names, len(drive))}

    def coupling(self) -> list[Connection]:
        """The model's connections, with each delayed one that carries a turning signal split.

        After a delay d, the signal u + iv arrives multiplied by exp(−iθ), with θ = mΩd:

            u cos θ + v cos(θ − π/2)    in place of u,
            v cos θ + u cos(θ + π/2)    in place of v.

        So the connection becomes two: one from its own source, and one from the partner row.
        """
        if self.rotation is None:
            return own_connections(self.inner)
        partners = {}
        for real, imag, order in zip(*output_pairs(self.inner), strict=True):
            partners[real] = (imag, order, -np.pi / 2)
            partners[imag] = (real, order, np.pi / 2)
        connections = []
        for connection in own_connections(self.inner):
            lag = synapse_of(connection).lag
            conducts = connection.kernel.conducts
            if connection.source not in partners or (lag is None and not conducts):
                connections.append(connection)
                continue
            partner, order, quarter_turn = partners[connection.source]
            rate = order * self.rotation
            for source, shift in ((connection.source, 0.0), (partner, quarter_turn)):
                phase = shift + rate * (0.0 if lag is None else lag)
                if conducts:
                    change = {"kernel": _Turned(kernel=connection.kernel, rate=rate, phase=phase)}
                else:
                    change = {"weight": connection.weight * jnp.cos(phase)}
                connections.append(rebuild(connection, {"source": source, **change}))
        return connections


def in_frame(model: AbstractField, frame: Frame) -> AbstractField:
    """The model as seen from a frame, or itself if that neither turns nor moves."""
    if all(part is None for part in frame):
        return model
    # The constructor is bypassed, since it would check and sample the model's parts again.
    framed = object.__new__(InFrame)
    vars(framed).update(domain=model.domain, inner=model, **frame._asdict())
    return framed


def rotation_of(model: AbstractField) -> Scalar | float:
    """The angular speed of the frame from which the model is seen."""
    return model.rotation if isinstance(model, InFrame) and model.rotation is not None else 0.0
