"""Excitatory and inhibitory theta neurons on a ring."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..coupling.connection import Connection
from ..coupling.domains import Ring
from ..coupling.kernels import CosineKernel
from ..interface.field import AbstractField
from ..interface.inputs import AbstractInput, inherited_input, require_input
from ..parameters.parts import Scalar, Spatial, as_parameter, require
from .pulses import pulse
from .theta import Triple, theta_coefficients


class TwoPopulationField(AbstractField):
    """An excitatory population u (index 0) and an inhibitory one v (index 1) of theta neurons.

    Each follows the equation of `ThetaField`, with K = (1 + cos x)/2π and

        u:  excitability η0 + ε sin x,  drive w_ee K∗H_2(u) − w_ei K∗H_2(v)
        v:  excitability η_v,           drive w_ie K∗H_2(u) − w_ii K∗H_2(v)

    Args:
        eta0: The mean excitability of u: a number, a function of x, samples or a `Profile`.
        eta_v: The mean excitability of v, in any of those forms.
        epsilon: The modulation of the excitability of u.
        gamma: The half-width of both distributions of excitability, above zero. It can vary too.
        w_ee: The weight from u to u.
        w_ei: The weight from v to u.
        w_ie: The weight from u to v.
        w_ii: The weight from v to v.
        forcing: A `Forcing`, a `Pulse`, a `Stimulus` or a sum of them, added to the excitabilities.
    """

    eta0: Spatial = eqx.field(converter=as_parameter)
    eta_v: Spatial = eqx.field(converter=as_parameter)
    epsilon: Scalar = eqx.field(converter=as_parameter)
    gamma: Spatial = eqx.field(converter=as_parameter)
    w_ee: Scalar = eqx.field(converter=as_parameter)
    w_ei: Scalar = eqx.field(converter=as_parameter)
    w_ie: Scalar = eqx.field(converter=as_parameter)
    w_ii: Scalar = eqx.field(converter=as_parameter)
    forcing: AbstractInput | None = eqx.field(default=None, kw_only=True)

    positive = ("gamma",)
    profiles = ("eta0", "eta_v", "gamma")

    def _settle(self) -> None:
        require(self, "domain", Ring, "Ring(length=10.0)")
        require_input(self)
        super()._settle()

    @property
    def n_populations(self) -> int:
        return 2

    def coefficients(
        self, drive: Float[Array, "2 points"], x: Float[Array, "..."], t: Scalar
    ) -> Triple:
        # On a ring of any length, the modulation is one whole wave.
        angle = 2 * jnp.pi * self.domain.locate(x)[0]
        eta_u = self.eta0 + self.epsilon * jnp.sin(angle)
        eta_u += inherited_input(self, TwoPopulationField, t, 0)
        eta_v = self.eta_v + inherited_input(self, TwoPopulationField, t, 1)
        eta = jnp.stack(jnp.broadcast_arrays(eta_u, eta_v))
        return theta_coefficients(eta + drive, self.gamma)

    def outputs(self, z: Complex[Array, "2 points"]) -> Float[Array, "2 points"]:
        return pulse(z, 2)

    def coupling(self) -> list[Connection]:
        kernel = CosineKernel(A=1.0)
        return [
            Connection(source=0, target=0, weight=self.w_ee, kernel=kernel),
            Connection(source=1, target=0, weight=-self.w_ei, kernel=kernel),
            Connection(source=0, target=1, weight=self.w_ie, kernel=kernel),
            Connection(source=1, target=1, weight=-self.w_ii, kernel=kernel),
        ]
