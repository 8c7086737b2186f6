"""One path from an output to a drive."""

import equinox as eqx

from .._tracing import concrete
from ..parameters.parts import Part, Scalar, as_parameter, as_structure, is_real, require
from ..parameters.trees import rebuild
from .kernels import AbstractKernel, UniformKernel, terms_of
from .synapses import AbstractSynapse, Instantaneous


class Plasticity(Part):
    """Short-term depression and facilitation, after Tsodyks and Markram, in a `QIFField`.

        x' = (1 − x)/τ_d − u x r,        u' = (U − u)/τ_f + U (1 − u) r

    The connection sends u x r in place of its source's rate r. Results give x and u as the
    variables `"connections.0.x"` and `"connections.0.u"`, with the number of the connection.

    Args:
        U: The share of the resources that a spike uses at rest, in (0, 1].
        tau_d: The time in which the resources x recover.
        tau_f: The time in which facilitation decays. Without it, u = U.
    """

    U: Scalar = eqx.field(converter=as_parameter)
    tau_d: Scalar = eqx.field(converter=as_parameter)
    tau_f: Scalar | None = eqx.field(default=None, converter=as_parameter)

    positive = ("U", "tau_d", "tau_f")
    _shares = ("U",)


class Connection(Part):
    """Adds weight · (kernel ∗ synapse ∗ source) to the target.

    In a `QIFField`, source and target number the populations. In the `coupling` of your own
    model they number an output and a drive.

    Args:
        source: The index of what is sent.
        target: The index of what receives it.
        weight: The strength, negative for inhibition.
        kernel: The spread in space.
        synapse: The delay or filter in time, or `None` for neither.
        reversal: In a `QIFField`, a reversal potential E. The connection is then a conductance g:
            τr' gains −g r, and τv' gains g (E − v). Its weight cannot be negative.
        plasticity: In a `QIFField`, the connection's `Plasticity`.
    """

    source: int = eqx.field(static=True, converter=as_structure)
    target: int = eqx.field(static=True, converter=as_structure)
    weight: Scalar = eqx.field(converter=as_parameter)
    kernel: AbstractKernel = eqx.field(default_factory=UniformKernel)
    synapse: AbstractSynapse | None = None
    reversal: Scalar | None = eqx.field(default=None, converter=as_parameter)
    plasticity: Plasticity | None = None

    @property
    def nonnegative(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return () if self.reversal is None else ("weight",)

    def _settle(self) -> None:
        weight = concrete(self.weight) if is_real(self.weight) else None
        if self.reversal is not None and weight is not None and (weight < 0).any():
            raise ValueError(
                f"A connection with a reversal is a conductance, so its weight cannot be negative; "
                f"got {weight}. To inhibit, put the reversal below the voltage."
            )
        super()._settle()
        require(self, "plasticity", Plasticity | None, "Plasticity(0.1, 10.0) or None")
        require(self, "kernel", AbstractKernel, "CosineKernel(A=1.0)")
        require(self, "synapse", AbstractSynapse | None, "Delay(1.0) or None")


def by_speed(connection: Connection) -> list[Connection]:
    """Split a connection into one for each term of its kernel, if any term conducts.

    Solvers then never meet a sum of kernels with different speeds.
    """
    terms = terms_of(connection.kernel)
    if not any(term.conducts for _, term in terms):
        return [connection]
    return [
        rebuild(connection, {"weight": connection.weight * factor, "kernel": term})
        for factor, term in terms
    ]


def synapse_of(connection: Connection) -> AbstractSynapse:
    """The connection's synapse, with `Instantaneous` in place of `None`."""
    return Instantaneous() if connection.synapse is None else connection.synapse
