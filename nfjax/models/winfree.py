"""A field of Winfree oscillators."""

import math

import equinox as eqx
from jaxtyping import Array, ArrayLike, Complex, Float

from ..coupling.connection import Connection
from ..coupling.kernels import AbstractKernel
from ..interface.field import AbstractField
from ..interface.inputs import AbstractInput, inherited_input, require_input
from ..parameters.parts import Scalar, Spatial, as_parameter, require
from .pulses import pulse


class WinfreeField(AbstractField):
    """Winfree oscillators with response curve −sin θ/√π and a pulse that peaks at θ = 0.

        z' = (iω0 − Δ) z + I (1 − z²)/(2√π),    I = ε · kernel ∗ H_2(−z)

    The paper's kernel, 0.1 + 0.3 cos x, is `FourierKernel([0.1, 0.3])`.

    Args:
        omega0: The centre of the Lorentzian distribution of frequencies: a number, a function of
            x, samples or a `Profile`.
        delta: Its half-width, above zero. It can vary in space as `omega0` can.
        epsilon: The coupling strength.
        kernel: The coupling in space.
        forcing: A `Forcing`, a `Pulse`, a `Stimulus` or a sum of them, added to I.
    """

    omega0: Spatial = eqx.field(converter=as_parameter)
    delta: Spatial = eqx.field(converter=as_parameter)
    epsilon: Scalar = eqx.field(converter=as_parameter)
    kernel: AbstractKernel
    forcing: AbstractInput | None = eqx.field(default=None, kw_only=True)

    positive = ("delta",)
    profiles = ("omega0", "delta")
    spike_phase = 0.0

    def _settle(self) -> None:
        require(self, "kernel", AbstractKernel, "FourierKernel([0.1, 0.3])")
        require_input(self)
        super()._settle()

    def coefficients(
        self, drive: Float[Array, "1 points"], x: Float[Array, "..."], t: Scalar
    ) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        c0 = (drive + inherited_input(self, WinfreeField, t)) / (2 * math.sqrt(math.pi))
        c1 = 1j * self.omega0 - self.delta
        c2 = -c0
        return c0, c1, c2

    def outputs(self, z: Complex[Array, "1 points"]) -> Float[Array, "1 points"]:
        return pulse(-z, 2)

    def coupling(self) -> list[Connection]:
        return [Connection(source=0, target=0, weight=self.epsilon, kernel=self.kernel)]
