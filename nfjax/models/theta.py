"""A field of theta neurons."""

import equinox as eqx
from jaxtyping import Array, ArrayLike, Complex, Float

from .._arguments import whole_number
from ..coupling.connection import Connection
from ..coupling.kernels import AbstractKernel
from ..coupling.synapses import AbstractSynapse
from ..interface.field import AbstractField
from ..interface.inputs import AbstractInput, require_input
from ..parameters.parts import Scalar, Spatial, as_parameter, as_structure, require
from .pulses import MAX_SHARPNESS, pulse

# The coefficients c0, c1 and c2 of a Riccati equation.
Triple = tuple[Complex[Array, "..."], Complex[Array, "..."], Complex[Array, "..."]]


def theta_coefficients(current: Float[Array, "..."], width: Float[ArrayLike, "..."]) -> Triple:
    """c0, c1 and c2 of z' = [(i·current − width)(1 + z)² − i(1 − z)²]/2."""
    c0 = (1j * (current - 1) - width) / 2
    c1 = 1j * (current + 1) - width
    c2 = c0
    return c0, c1, c2


class ThetaField(AbstractField):
    """Theta neurons with pulse coupling, the main model of Laing and Omel'chenko.

        z' = [(i(η0 + I) − γ)(1 + z)² − i(1 − z)²]/2,    I = κ · kernel ∗ synapse ∗ H_n(z)

    The drive is I and the output is H_n.

    Args:
        eta0: The centre of the Lorentzian distribution of excitabilities: a number, a function of
            x, samples on a regular grid, or a `Profile`.
        gamma: Its half-width, above zero. It can vary in space as `eta0` can.
        kappa: The coupling strength.
        kernel: The coupling in space.
        n: The sharpness of the pulse.
        synapse: The delay or filter of the coupling.
        forcing: A `Forcing`, a `Pulse`, a `Stimulus` or a sum of them, added to `eta0`.
    """

    eta0: Spatial = eqx.field(converter=as_parameter)
    gamma: Spatial = eqx.field(converter=as_parameter)
    kappa: Scalar = eqx.field(converter=as_parameter)
    kernel: AbstractKernel
    n: int = eqx.field(default=2, static=True, converter=as_structure)
    synapse: AbstractSynapse | None = None
    forcing: AbstractInput | None = None

    positive = ("gamma",)
    profiles = ("eta0", "gamma")

    def _settle(self) -> None:
        whole_number("ThetaField.n", self.n, 1, MAX_SHARPNESS)
        require(self, "kernel", AbstractKernel, "CosineKernel(A=-5.0)")
        require(self, "synapse", AbstractSynapse | None, "Delay(1.0) or None")
        require_input(self)
        super()._settle()

    def coefficients(
        self, drive: Float[Array, "1 points"], x: Float[Array, "..."], t: Scalar
    ) -> Triple:
        external = 0.0 if self.forcing is None else self.forcing(t)
        return theta_coefficients(self.eta0 + external + drive, self.gamma)

    def outputs(self, z: Complex[Array, "1 points"]) -> Float[Array, "1 points"]:
        return pulse(z, self.n)

    def coupling(self) -> list[Connection]:
        return [
            Connection(
                source=0, target=0, weight=self.kappa, kernel=self.kernel, synapse=self.synapse
            )
        ]
