"""The interface that every model implements."""

import abc
import dataclasses
import inspect
import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._arguments import as_vector, read_array
from .._errors import WORKER_ADVICE, AccuracyWarning, has_x64, require_x64, warn
from .._tracing import concrete, is_traced, namespace
from ..coupling.connection import Connection
from ..coupling.domains import AbstractDomain, Network, Ring
from ..coupling.function_kernel import sample_kernels
from ..coupling.kernels import AbstractKernel
from ..parameters.labels import check_node_order, with_labels_of
from ..parameters.parts import (
    Part,
    Scalar,
    Spatial,
    describe,
    parts,
    put,
    require,
    settle,
)
from ..parameters.profiles import map_profiles, sample_profiles
from ..parameters.sampling import telling_samples
from ..parameters.trees import get_path, set_paths
from .inputs import (
    AbstractInput,
    SecondAngle,
    aperiodic_terms,
    for_model,
    longest_period,
    periods_of,
    share_a_period,
)
from .pulse import Pulse

# Values or rates of the slow variables at some points, by name.
Slow = Mapping[str, Float[Array, " points"]]
# The rows of a complex signal's real and imaginary parts, and its order if that is not 1.
Pair = tuple[int | str, int | str] | tuple[int | str, int | str, int]


class AbstractField(Part):
    """The base class of all models: z' = c0 + c1 z + c2 z² at each point, coupled through drives.

    Subclass it, declare the parameters as fields, and write `coefficients`, `outputs` and
    `coupling`. Numbers in the fields become arrays and are checked to be finite.

    Attributes:
        domain: Where the field lives: a `Ring` (the default), `Torus` or `Network`. Keyword only.
        positive: Class attribute. The names of fields that must be above zero.
        nonnegative: Class attribute. The names of fields that must not be below zero.
        profiles: Class attribute. The names of fields that users can give as a function of x or
            as samples. Inside `coefficients` they hold a number or a value for each point.
        spike_phase: Class attribute. The phase θ at which a neuron fires; π by default.
        rotating_outputs: Class attribute, for a model that is unchanged by z → exp(iφ) z. The
            pairs of rows (real, imaginary) that turn as z does, such as `((0, 1),)`. A third
            number m marks a pair that turns by mφ. Solutions then have a `rotation`.
        rotating_drives: Class attribute. The same for the drives, and by name for slow variables.
    """

    domain: AbstractDomain = eqx.field(default_factory=Ring, kw_only=True)

    spike_phase: ClassVar[float] = math.pi
    rotating_outputs: ClassVar[tuple[Pair, ...]] = ()
    rotating_drives: ClassVar[tuple[Pair, ...]] = ()

    @abc.abstractmethod
    def coefficients(
        self, drive: Float[Array, "drives points"], x: Float[Array, "..."], t: Scalar
    ) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """c0, c1 and c2, each broadcastable to (populations, points).

        Each point's values can depend on that point's drives and position alone. A simulation
        follows any dependence on `t`. An orbit needs a `Forcing` in the model to give its period.
        """

    @abc.abstractmethod
    def outputs(self, z: Complex[Array, "populations points"]) -> Float[Array, "outputs points"]:
        """The real signals that each point sends, as functions of its own z."""

    @abc.abstractmethod
    def coupling(self) -> Sequence[Connection]:
        """The connections from outputs to drives. Those with the same target add up."""

    def slow_variables(self) -> Mapping[str, Float[ArrayLike, ""]]:
        """The name and the time constant of each real variable that a point has besides z.

        If there are any, write `slow_rates`, and give `coefficients` and `outputs` a last
        argument `slow`: a dict of their values at the points. No result depends on the time
        constants, but the solvers choose their steps by them, so each should be about right.
        """
        return {}

    def slow_rates(
        self,
        z: Complex[Array, "populations points"],
        drive: Float[Array, "drives points"],
        x: Float[Array, "..."],
        t: Scalar,
        slow: Slow,
    ) -> Slow:
        """The derivative in time of each slow variable, by name, from that point's own values."""
        raise TypeError(f"{type(self).__name__} has slow variables, so it needs `slow_rates`.")

    @property
    def n_populations(self) -> int:
        """The number of populations at each point. Override it if there is more than one."""
        return 1

    @property
    def _frame_velocity(self) -> Float[Array, " dim"] | None:
        """That of the frame from which the model is seen. Only `InFrame` has one."""
        return None

    @property
    def _second_angle(self) -> SecondAngle | None:
        """That of the torus on which the model is seen. Only `InFrame` has one."""
        return None

    def get(self, path: str) -> Any:
        """The parameter at a dotted path, such as `"kernel.A"` or `"connections.0.weight"`."""
        return get_path(self, path)

    def replace(self, changes: Mapping[str, object] | None = None, /, **named: object) -> Self:
        """A copy with new parameters: `replace(eta0=-0.9)` or `replace({"kernel.A": -4})`."""
        require_x64(self)
        changes = {**(changes or {}), **named}
        for path in changes:
            get_path(self, path)
        return set_paths(self, changes, settle)

    def __setstate__(self, state: dict[str, object]) -> None:
        # Raising here would hang a pool of processes, so the refusal waits for the first use.
        if not has_x64():
            message = f"JAX's 64-bit mode is off, so unpickling cuts numbers to 32. {WORKER_ADVICE}"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        vars(self).update(state)

    def __repr__(self) -> str:
        # The domain is the first field. It is shown last, and only if it is not the default.
        text = describe(self)
        domain = f"domain={describe(self.domain)}"
        standard = domain == f"domain=Ring(length={2 * math.pi:.8g})"
        text = text.replace(f"{domain}, ", "", 1)
        return text if standard else f"{text[:-1]}, {domain})"

    def _settle(self) -> None:
        """Check the fields, and replace each function of x by its samples on the domain."""
        super()._settle()
        require(self, "domain", AbstractDomain, "Ring(length=10.0)")
        if isinstance(self.domain, Network):
            check_node_order(self, self.domain.nodes)
        for name, value in vars(self).items():
            if isinstance(value, AbstractInput):
                put(self, name, for_model(value, self.n_populations, self.domain))
        sampled = sample_profiles(self, lambda *given: self._sample(*given))
        for name, value in vars(sampled).items():
            put(self, name, value)
        for name, value in vars(self).items():
            put(self, name, sample_kernels(value, self.domain))
        for part in parts(self):
            if isinstance(part, AbstractKernel):
                part.check_domain(self.domain)
        _check_slow_variables(self)

    def _sample(self, profile: Spatial | Callable[..., object], label: str) -> Spatial:
        """A profile as samples, which can be saved and differentiated and never recompile."""
        domain = self.domain
        if callable(profile):
            profile = _sample_function(profile, domain, f"The function given for {label}")
        return with_labels_of(profile, domain.profile(profile, label))


def _sample_function(function: Callable[..., object], domain: AbstractDomain, name: str) -> Spatial:
    """Sample a user's function of x finely enough to show its features. Errors call it `name`."""
    points = domain.profile_points
    count = points**domain.dim
    x = domain.grid(points)
    cell = domain.positions(np.ones((domain.dim, 1)) / points)

    def sample(shift: Float[np.ndarray, " dim"]) -> Float[np.ndarray | Array, "*samples"]:
        """The function on the grid, moved by `shift` cells."""
        given = function(x + shift.reshape(np.shape(cell)) * cell)
        values = as_vector(read_array(name, given))
        if values.dtype.kind == "c":
            raise TypeError(f"{name} must return real numbers.")
        if values.shape not in ((), (count,)):
            raise ValueError(
                f"{name} must return one value for each position, shape ({count},); got "
                f"{values.shape}."
            )
        known = concrete(values)
        if known is not None and not np.isfinite(known).all():
            raise ValueError(f"{name} must be finite at every x.")
        xp = namespace(values)
        return xp.broadcast_to(xp.asarray(values, float), count).reshape((points,) * domain.dim)

    if not domain.translations:
        return jnp.asarray(sample(np.zeros(1)))
    samples, complete = telling_samples(sample, domain.dim)
    if not complete:
        warn(
            f"{name} has features between its {domain.describe(len(samples))}, which no result's "
            "`error` counts. Make them wider.",
            AccuracyWarning,
        )
    return samples


def _check_slow_variables(model: AbstractField) -> None:
    """Raise if the slow variables are badly declared, or the methods' arguments do not fit them."""
    name = type(model).__name__
    declared = model.slow_variables()
    if not isinstance(declared, Mapping) or not all(isinstance(key, str) for key in declared):
        raise TypeError(f"{name}.slow_variables must return a dict such as {{'w': 10.0}}.")
    after_z = list(inspect.signature(model.outputs).parameters.values())[1:]
    if any(one.name == "drive" and one.default is one.empty for one in after_z):
        raise TypeError(
            f"{name}.outputs cannot read a drive, which could close an instantaneous loop. Let a "
            "slow variable follow the drive, and send that."
        )
    if not declared:
        return
    if "z" in declared:
        raise ValueError(f"{name} cannot call a slow variable 'z', which is the order parameter.")
    for method, count in (("coefficients", 4), ("outputs", 2)):
        try:
            inspect.signature(getattr(model, method)).bind(*range(count))
        except TypeError:
            raise TypeError(
                f"{name} has slow variables, so its `{method}` needs a last argument, `slow`."
            ) from None
    # Solvers see a profile a few points at a time, so a time constant that was taken from one would
    # change from call to call. With NaN in every profile, such a time constant shows as NaN.
    without_profiles = map_profiles(model, lambda values: np.nan * values)
    for key, tau in without_profiles.slow_variables().items():
        value = concrete(tau)
        if np.ndim(tau) or (value is not None and not 0 < value < np.inf):
            raise ValueError(
                f"The time constant of {name}'s slow variable {key!r} must be one positive number, "
                f"not taken from a parameter that varies in space; got {declared[key]}."
            )


def require_model(model: object) -> None:
    """Raise unless a user's first argument is a model with 64-bit numbers."""
    if not isinstance(model, AbstractField):
        raise TypeError(
            f"The first argument must be a model, such as a ThetaField; got {type(model).__name__}."
        )
    require_x64(model)


def forcing_period(model: AbstractField, angle: SecondAngle | None = None) -> Scalar | None:
    """The period of the model's input, or `None` if it has no input.

    The inputs that go with the second `angle` of a torus do not count.
    """
    angle = angle or model._second_angle
    return common_period(model if angle is None else angle.parted(model)[0])


def common_period(inputs: object) -> Scalar | None:
    """The period of some inputs, or of those in a model.

    Every tool for orbits and steady states asks this, so it refuses an input that never repeats.
    """
    for term in aperiodic_terms(inputs):
        name = "Pulse" if isinstance(term, Pulse) else "Stimulus"
        raise ValueError(
            f"The model's {name} never repeats, so it has no steady state and no orbit. Follow it "
            "with `simulate`. For the state before it, use forcing=None. For a periodic input, use "
            "a Forcing, or a Pulse with a `period`."
        )
    periods = periods_of(inputs)
    if not is_traced(periods) and not share_a_period(periods):
        listed = ", ".join(f"{period:.12g}" for period in periods)
        raise ValueError(
            f"The model's inputs have the periods {listed}, and an orbit needs each to divide the "
            "longest. If they do have a common period, give their sum as the `waveform` of one "
            "Forcing. Otherwise use `find_torus` or `simulate`."
        )
    return longest_period(inputs)


def input_field(model: AbstractField) -> str:
    """The name of the field that holds the model's input, or would if it had one."""
    fields = dataclasses.fields(model)
    if any(field.name == "forcing" for field in fields):
        return "forcing"
    names = [
        field.name
        for field in fields
        if isinstance(getattr(model, field.name), AbstractInput)
        or re.search(r"\b(Forcing|Pulse|Stimulus)\b", str(field.type))
    ]
    if len(names) != 1:
        raise TypeError(
            f"Noise and weak currents enter a model where its forcing does. Give "
            f"{type(model).__name__} the field `forcing: nf.Forcing | None = None`, and unless "
            "that is None, add `self.forcing(t, population)` to the current in `coefficients`."
        )
    return names[0]
