"""A field of Kuramoto-Sakaguchi oscillators."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from ..coupling.connection import Connection
from ..coupling.kernels import AbstractKernel
from ..interface.field import AbstractField
from ..interface.inputs import AbstractInput, inherited_input, require_input
from ..parameters.parts import Scalar, Spatial, as_parameter, require


class KuramotoField(AbstractField):
    """Phase oscillators with sine coupling and a phase lag, the usual model of chimeras.

        z' = (iω0 − Δ) z + (F − F̄ z²)/2,    F = strength · exp(−iα) · kernel ∗ z

    The outputs are Re z and Im z, and the drives are the same parts of strength · kernel ∗ z.
    Turning every phase alike changes nothing, so each solution is steady or periodic in a frame
    that turns at its `rotation`.

    Args:
        omega0: The centre of the Lorentzian distribution of frequencies: a number, a function of
            x, samples or a `Profile`.
        delta: Its half-width, above zero. It can vary in space as `omega0` can.
        strength: The coupling strength.
        alpha: The phase lag.
        kernel: The coupling in space.
        forcing: A `Forcing`, a `Pulse`, a `Stimulus` or a sum of them, added to `omega0`.
    """

    omega0: Spatial = eqx.field(converter=as_parameter)
    delta: Spatial = eqx.field(converter=as_parameter)
    strength: Scalar = eqx.field(converter=as_parameter)
    alpha: Scalar = eqx.field(converter=as_parameter)
    kernel: AbstractKernel
    forcing: AbstractInput | None = eqx.field(default=None, kw_only=True)

    positive = ("delta",)
    profiles = ("omega0", "delta")
    # Rows 0 and 1 are the real and imaginary parts of a signal that turns as z does.
    rotating_outputs = ((0, 1),)
    rotating_drives = ((0, 1),)

    def _settle(self) -> None:
        require(self, "kernel", AbstractKernel, "CosineKernel(A=1.0)")
        require_input(self)
        super()._settle()

    def coefficients(
        self, drive: Float[Array, "2 points"], x: Float[Array, "..."], t: Scalar
    ) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        # This is F/2.
        c0 = jnp.exp(-1j * self.alpha) / 2 * (drive[0] + 1j * drive[1])
        c1 = 1j * (self.omega0 + inherited_input(self, KuramotoField, t)) - self.delta
        c2 = -c0.conj()
        return c0, c1, c2

    def outputs(self, z: Complex[Array, "1 points"]) -> Float[Array, "2 points"]:
        return jnp.concatenate([z.real, z.imag])

    def coupling(self) -> list[Connection]:
        return [
            Connection(source=row, target=row, weight=self.strength, kernel=self.kernel)
            for row in (0, 1)
        ]
