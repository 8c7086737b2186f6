"""A current of any shape, from samples or from a function."""

import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arguments import UserArray, real_array
from .._tracing import is_traced, namespace
from ..coupling.domains import AbstractDomain
from ..parameters.parts import Scalar, Spatial, as_parameter, is_real, put
from ..parameters.trees import note_field, rebuild
from .inputs import FEWEST_POINTS, AbstractTerm, Reading, terms_of

# A user's function of the time and the positions.
Current = Callable[[Scalar, Float[Array, "..."]], object]
# A function's mean over a fixed step is split at up to this many edges,
_EDGES_A_STEP = 4
# and each piece gets Gauss's rule with this many nodes.
_GAUSS_NODES = 3


class Stimulus(AbstractTerm):
    """A current that is given at the times `start`, `start + dt`, ..., and is zero outside them.

    Args:
        values: The samples, with shape (times,), (times, populations) or (times, populations,
            points). The points are the nodes, or any regular grid. On a network, or for one
            population on at least 8 points, (times, points) will do too.
        dt: The time between samples.
        amplitude: A factor on the values, given as that of a `Pulse` is.
        start: The time of the first sample.
        hold: Whether each value lasts for `dt`. By default, straight lines join the samples.
    """

    values: Float[Array, "times ..."] = eqx.field(converter=as_parameter)
    dt: Scalar = eqx.field(converter=as_parameter)
    _: dataclasses.KW_ONLY
    amplitude: Spatial | tuple[Spatial, ...] = eqx.field(default=1.0, converter=as_parameter)
    start: Scalar = eqx.field(default=0.0, converter=as_parameter)
    hold: bool = eqx.field(default=False, static=True, converter=bool)

    positive = ("dt",)

    @staticmethod
    def from_function(
        function: Current,
        *,
        amplitude: UserArray | Callable[..., object] = 1.0,
        start: ArrayLike = 0.0,
        edges: UserArray | None = None,
    ) -> "FunctionStimulus":
        """The current amplitude · function(t − start, x).

        Args:
            function: A JAX function of the time and the positions. It returns a number or a value
                for each position; or, with several populations, a list with one of these for each.
            amplitude: A factor, given as that of a `Pulse` is.
            start: A shift in time.
            edges: The function's times at which it jumps, or at which a brief feature begins and
                ends. A simulation then passes over none of those.
        """
        return FunctionStimulus(function=function, amplitude=amplitude, start=start, edges=edges)

    def _settle(self) -> None:
        if callable(self.values):
            raise TypeError("Stimulus takes samples. For a function, use Stimulus.from_function.")
        if not is_real(self.values):
            # This says why the values could not be read. An empty list goes on to its own error.
            put(self, "values", jnp.asarray(real_array("Stimulus.values", self.values)))
        super()._settle()
        fewest = 1 if self.hold else 2
        if not self.values.size or not self.values.ndim or len(self.values) < fewest:
            raise ValueError(
                f"Stimulus.values needs at least {fewest} sample(s) along its first axis, which is "
                f"time; got shape {self.values.shape}."
            )

    def _for_model(self, populations: int, domain: AbstractDomain) -> Self:
        """It gives values that vary in space the axes (times, populations, points)."""
        checked = super()._for_model(populations, domain)
        times, *rest = self.values.shape
        if rest in ([], [1], [populations]):
            return checked
        if len(rest) == 1:
            # On a ring or a torus any number of columns could be a grid, and so could a slip.
            is_plain = not domain.translations or (populations == 1 and rest[0] >= FEWEST_POINTS)
            rest = [1 if is_plain else 0, *rest]
        rows, *space = rest
        if domain.dim == 2 and len(space) == 2 and space[0] == space[1]:
            space = [space[0] ** 2]
        count = space[0]
        if domain.translations:
            is_grid = round(count ** (1 / domain.dim)) ** domain.dim == count
        else:
            is_grid = count in (1, domain.default_points)
        if len(space) > 1 or rows not in (1, populations) or not is_grid:
            raise ValueError(
                f"Stimulus.values has shape {self.values.shape}, but the model has {populations} "
                f"population(s) on {domain!r}. Time comes first: give the shape (times,), (times, "
                f"{populations}) or (times, {populations}, points)."
            )
        return rebuild(checked, {"values": self.values.reshape(times, rows, count)})

    def __call__(self, t: Float[ArrayLike, ""], population: int = 0) -> Float[Array, "..."]:
        return self._amplitude(population) * self._samples_at(jnp.asarray(t), population, None)

    @property
    def _intervals(self) -> int:
        return len(self.values) if self.hold else len(self.values) - 1

    def _samples_at(self, t: Scalar, population: int, window: Scalar | None) -> Array:
        """One population's values at `t`, or their mean over a window no longer than `dt`."""
        place = (t - self.start) / self.dt

        def sample(index: Scalar) -> Array:
            row = self.values[jnp.clip(index, 0, len(self.values) - 1).astype(int)]
            return row[population % len(row)] if row.ndim else row

        def within(interval: Scalar, place: Scalar) -> Array:
            first = sample(interval)
            return (
                first if self.hold else first + (place - interval) * (sample(interval + 1) - first)
            )

        if window is None:
            is_on = (0 <= place) & (place < self._intervals)
            return is_on * within(jnp.floor(place), place)
        # The window has a straight piece on each side of the nearest sample.
        width = window / self.dt
        low, high = (jnp.clip(place + side * width / 2, 0, self._intervals) for side in (-1, 1))
        nearest = jnp.round(place)
        cut = jnp.clip(nearest, low, high)
        before = (cut - low) * within(nearest - 1, (low + cut) / 2)
        after = (high - cut) * within(nearest, (cut + high) / 2)
        return (before + after) / width

    def _read(self, t: Scalar, population: int, reading: Reading) -> Float[Array, "..."]:
        values = self._samples_at(t, population, reading.window)
        if values.size > 1:
            domain = reading.domain
            values = domain.interpolate(domain.profile(values, "Stimulus.values"), reading.units)
        return self._amplitude(population) * values

    def _detail(self) -> Scalar:
        return self.dt

    def _next_edge(self, t: Scalar) -> Scalar:
        number = jnp.maximum(jnp.floor((t - self.start) / self.dt) + 1, 0)
        return jnp.where(number <= self._intervals, self.start + number * self.dt, np.inf)

    def _nudged(self, start: Scalar, width: Scalar) -> Self:
        return rebuild(self, {"start": self.start + start})


class FunctionStimulus(AbstractTerm):
    """What `Stimulus.from_function` gives."""

    function: Current | None = eqx.field(static=True)
    amplitude: Spatial | tuple[Spatial, ...] = eqx.field(converter=as_parameter)
    start: Scalar = eqx.field(converter=as_parameter)
    edges: Float[Array, " edges"] | None = eqx.field(default=None, converter=as_parameter)
    # If the function closes over tracers, this takes its place. It holds them as leaves, where the
    # solvers can see them.
    _closure: Current | None = note_field()

    def _settle(self) -> None:
        if self._closure is None and not callable(self.function):
            raise TypeError(f"A stimulus needs a function of t and x; got {self.function!r:.80}.")
        if self.edges is not None:
            edges = real_array("edges", self.edges)
            xp = namespace(edges)
            put(self, "edges", xp.sort(xp.asarray(edges).ravel()) if edges.size else None)
        super()._settle()

    def _for_model(self, populations: int, domain: AbstractDomain) -> Self:
        checked = super()._for_model(populations, domain)
        function = self.function
        if function is None:
            return checked
        x = np.zeros((1,) if domain.dim == 1 else (domain.dim, 1))
        try:
            closure = eqx.filter_closure_convert(_as_table(function), np.zeros(()), x)
        except (TypeError, jax.errors.JAXTypeError) as error:
            raise TypeError(
                "A stimulus's function must take t and x, and use jax.numpy, with `jnp.where` in "
                f"place of `if`. It raised: {str(error).splitlines()[0]}"
            ) from error
        rows, columns = jax.eval_shape(closure, np.zeros(()), x).shape
        nodes = 1 if domain.translations else domain.default_points
        is_list = (rows, columns) == (1, populations)
        if not is_list and (rows not in (1, populations) or columns not in (1, nodes)):
            raise ValueError(
                f"For one position, a stimulus's function returned shape {(rows, columns)}. It "
                f"must return a value for each position, or a list of those for the {populations} "
                "population(s)."
            )
        if is_traced(closure):
            return rebuild(checked, {"function": None, "_closure": closure})
        return checked

    def __call__(self, t: Float[ArrayLike, ""], population: int = 0) -> Float[Array, "..."]:
        raise TypeError(
            "A stimulus that is a function needs positions, which only a model's solvers give it. "
            "Call its `function` with t and x."
        )

    def _read(self, t: Scalar, population: int, reading: Reading) -> Float[Array, "..."]:
        function = self._closure if self.function is None else _as_table(self.function)
        assert function is not None
        domain = reading.domain

        def at(elapsed: Scalar, x: Array) -> Scalar:
            table = jnp.asarray(function(elapsed, x[..., None]))
            is_by_node = not domain.translations and table.shape[1] == domain.default_points
            if is_by_node and table.shape != (1, reading.populations):
                table = table[:, x.astype(int)]
            return table.ravel()[population % table.size]

        def at_positions(elapsed: Scalar) -> Float[Array, " points"]:
            return jax.vmap(at, (None, -1))(elapsed, jnp.asarray(domain.positions(reading.units)))

        if reading.window is None:
            return self._amplitude(population) * at_positions(t - self.start)
        times, weights = self._rule(t - self.start, reading.window)
        return self._amplitude(population) * (weights @ jax.vmap(at_positions)(times))

    def _rule(
        self, middle: Scalar, window: Scalar
    ) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
        """The function's times and the weights that give its mean over a window."""
        low = middle - window / 2
        high = middle + window / 2
        edges = jnp.zeros(0)
        if self.edges is not None:
            count = min(len(self.edges), _EDGES_A_STEP)
            edges = jax.lax.dynamic_slice_in_dim(self.edges, jnp.sum(self.edges <= low), count)
        cuts = jnp.hstack([low, jnp.clip(edges, low, high), high])
        halves = jnp.diff(cuts)[:, None] / 2
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
        return (cuts[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel() / window

    def _detail(self) -> Scalar | float:
        """The longest step that holds no more edges than `_rule` can split it at."""
        if self.edges is None:
            return np.inf
        xp = namespace(self.edges)
        edges = xp.asarray(self.edges)
        spans = edges[_EDGES_A_STEP:] - edges[:-_EDGES_A_STEP]
        return xp.where(spans > 0, spans, np.inf).min(initial=np.inf)

    def _next_edge(self, t: Scalar) -> Scalar | None:
        if self.edges is None:
            return None
        edges = self.start + self.edges
        return jnp.where(edges > t, edges, np.inf).min()

    def _nudged(self, start: Scalar, width: Scalar) -> Self:
        return rebuild(self, {"start": self.start + start})


def functions_of(model: object) -> list[FunctionStimulus]:
    """Each stimulus in a model that is a user's function."""
    return [term for term in terms_of(model) if isinstance(term, FunctionStimulus)]


def _as_table(function: Current) -> Callable[[Scalar, Array], Float[Array, "rows columns"]]:
    """The function, with its result as an array of two axes."""

    def table(t: Scalar, x: Array) -> Array:
        given = function(t, x)
        if isinstance(given, list | tuple):
            given = jnp.stack(jnp.broadcast_arrays(*map(jnp.atleast_1d, given)))
        values = jnp.atleast_2d(real_array("The result of a stimulus's function", given))
        return values.reshape(len(values), -1)

    return table
