"""Synapses: a delay followed by a chain of first-order filters."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._arguments import whole_number
from ..parameters.parts import Part, Scalar, as_parameter, as_structure
from ..parameters.trees import rebuild

T = TypeVar("T")


def transfer(
    lag: Scalar | None, stages: tuple[Scalar, ...], s: Complex[Array, "*batch"]
) -> Complex[Array, "*batch"]:
    """The factor by which a delay and some first-order filters multiply exp(st)."""
    gain = jnp.ones_like(s) if lag is None else jnp.exp(-s * lag)
    for tau in stages:
        gain = gain / (1 + s * tau)
    return gain


class AbstractSynapse(Part):
    """A linear filter in time with unit gain: a pure delay, and then first-order filters.

    A new synapse declares its parameters as fields, and overrides the property `lag`, the property
    `stages`, or both. Nothing else is needed:

        class RiseAndDecay(AbstractSynapse):
            rise: Scalar
            decay: Scalar

            positive = ("rise", "decay")

            @property
            def stages(self):
                return (self.rise, self.decay)

    The parameters can be traced. So the number of stages, and whether `lag` is `None`, must depend
    on static fields alone. Solvers read only these two properties, and never call `transfer`.
    """

    @property
    def lag(self) -> Scalar | None:
        """The pure delay, which must not be negative, or `None` if there is none."""
        return None

    @property
    def stages(self) -> tuple[Scalar, ...]:
        """The time constant of each first-order filter. Each must be real and positive."""
        return ()

    def transfer(self, s: Complex[Array, "*batch"]) -> Complex[Array, "*batch"]:
        """The factor by which the synapse multiplies exp(st)."""
        return transfer(self.lag, self.stages, s)


class Instantaneous(AbstractSynapse):
    """What `synapse=None` stands for."""


class Delay(AbstractSynapse):
    """A fixed delay, with transfer function exp(−sτ).

    Args:
        tau: The delay. It can be zero, or longer than the period.
    """

    tau: Scalar = eqx.field(converter=as_parameter)

    nonnegative = ("tau",)

    @property
    def lag(self) -> Scalar:
        return self.tau


class ExponentialSynapse(AbstractSynapse):
    """A first-order filter, with transfer function 1/(1 + sτ).

    Args:
        tau: The decay time.
    """

    tau: Scalar = eqx.field(converter=as_parameter)

    positive = ("tau",)

    @property
    def stages(self) -> tuple[Scalar, ...]:
        return (self.tau,)


class AlphaSynapse(AbstractSynapse):
    """The alpha function, with transfer function 1/(1 + sτ)².

    Args:
        tau: The time to the peak.
    """

    tau: Scalar = eqx.field(converter=as_parameter)

    positive = ("tau",)

    @property
    def stages(self) -> tuple[Scalar, ...]:
        return (self.tau, self.tau)


class GammaDelay(AbstractSynapse):
    """Gamma-distributed delays, with transfer function (1 + s · mean/shape)^(−shape).

    Args:
        mean: The mean delay.
        shape: A whole number from 1 to 64. The standard deviation is mean/√shape.
    """

    mean: Scalar = eqx.field(converter=as_parameter)
    shape: int = eqx.field(static=True, converter=as_structure)

    positive = ("mean",)

    def _settle(self) -> None:
        whole_number("GammaDelay.shape", self.shape, 1, 64)
        super()._settle()

    @property
    def stages(self) -> tuple[Scalar, ...]:
        return (self.mean / self.shape,) * self.shape


class SynapseChain(AbstractSynapse):
    """Synapses in series, such as a delay, a rise and a decay. Their transfer functions multiply.

    Args:
        synapses: A list of synapses. A path to one of them reads `synapse.synapses.0.tau`.
    """

    synapses: tuple[AbstractSynapse, ...] = eqx.field(converter=as_parameter)

    def _settle(self) -> None:
        super()._settle()
        listed = isinstance(self.synapses, tuple) and len(self.synapses) > 0
        if not listed or not all(isinstance(synapse, AbstractSynapse) for synapse in self.synapses):
            raise TypeError("SynapseChain takes a list of synapses, with at least one in it.")

    @property
    def lag(self) -> Scalar | None:
        lags = [synapse.lag for synapse in self.synapses if synapse.lag is not None]
        return sum(lags[1:], lags[0]) if lags else None

    @property
    def stages(self) -> tuple[Scalar, ...]:
        return tuple(tau for synapse in self.synapses for tau in synapse.stages)


def nearest_delays(origin: T, target: T, period: Scalar) -> T:
    """A copy of the model `origin` with each `Delay` as near to `target`'s as whole periods allow.

    An orbit with that period solves the copy too, so the way from it to `target` is shorter. The
    lag of any other kind of synapse stays as it is, which is as correct but can take more steps.
    """

    def move(old: object, new: object) -> object:
        if not isinstance(old, Delay) or not isinstance(new, Delay):
            return old
        turns = jnp.round((new.tau - old.tau) / period)
        return rebuild(old, {"tau": old.tau + turns * period})

    return jax.tree.map(move, origin, target, is_leaf=lambda node: isinstance(node, Delay))
