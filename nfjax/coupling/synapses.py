"""Synapses: a delay followed by a chain of first-order filters."""

import inspect
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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

    A field cannot itself be named `lag` or `stages`.

    The parameters can be traced. So the number of stages, and whether `lag` is `None`, must depend
    on static fields alone. List the fields in `positive` or `nonnegative`, so that continuation and
    fitting keep every stage positive and the lag not negative.

    Solvers read only these two properties, so a class that overrides `transfer` is refused. A
    response that is no such chain needs something else: a sum of responses is one `Connection` for
    each, and a filter that rings is a pair of slow variables.
    """

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name in inspect.get_annotations(cls).keys() & {"lag", "stages"}:
            raise TypeError(
                f"{cls.__name__} cannot have a field named `{name}`. Give the field another name, "
                f"and return it from the property `{name}`."
            )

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


def check_synapse(synapse: AbstractSynapse) -> None:
    """Raise if a synapse is defined in a way that solvers would ignore or misread.

    Only types and shapes are looked at, so the parameters can be traced.
    """
    cls = type(synapse)
    name = cls.__name__
    if cls.transfer is not AbstractSynapse.transfer:
        raise TypeError(
            f"{name} overrides `transfer`, which solvers never call. Give its response through the "
            "properties `lag` and `stages`."
        )
    if isinstance(synapse, SynapseChain):
        for link in synapse.synapses:
            check_synapse(link)
    does_nothing = cls.lag is AbstractSynapse.lag and cls.stages is AbstractSynapse.stages
    if does_nothing and cls is not Instantaneous:
        raise TypeError(f"{name} must define the property `lag`, the property `stages`, or both.")
    if synapse.lag is not None and not _is_one_real(synapse.lag):
        raise TypeError(f"{name}.lag must be a property that gives one real number, or None.")
    stages = synapse.stages
    if not isinstance(stages, tuple | list) or not all(map(_is_one_real, stages)):
        raise TypeError(
            f"{name}.stages must be a property that gives a tuple of real time constants. Write a "
            "filter with complex poles as a pair of slow variables."
        )


def _is_one_real(value: object) -> bool:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return value.ndim == 0 and value.dtype.kind in "fiu"
    return isinstance(value, int | float)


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
