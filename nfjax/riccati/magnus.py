"""The periodic solution in one pass, by a fourth-order Magnus method.

Each step acts on z as a Möbius map (`step.py`). Their product is the propagator over a period.
Its attracting fixed point starts the periodic solution, and the maps of the steps then carry that
point to every other time.

Both passes work on all segments of the period at once (`segments.py`). A lane is one segment of one
equation. The kernels here see only arrays of lanes, so one compilation serves every model.
"""

import functools
import math
import threading
import warnings
from collections.abc import Callable
from typing import ClassVar, NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from .._compile import small_jit, staged
from .._schedule import CPU
from .._tracing import is_tracing
from .mobius import Mobius, Values
from .segments import delayed, end_to_end, periodic_recurrence, running, side_by_side
from .step import Samples, Step, StepSlopes, step_map

# Diffrax is compiled for each number of lanes. So a small problem gets idle ones, until its steps
# times its lanes are a power of two, and at least this.
_FEWEST_SAMPLES = 2**11

_Time = bool | int | float | Array | np.ndarray
# The two rows of a propagator. As arrays they take XLA half the time that four numbers do.
_Rows = tuple[Complex[Array, " 2"], Complex[Array, " 2"]]
Propagators = tuple[Complex[Array, "2 lanes"], Complex[Array, "2 lanes"]]
# Python's filters of warnings belong to the whole process, so threads take turns to change them.
_FILTERING = threading.Lock()
_NO_CHANGE = Mobius._make((1.0, 0.0, 0.0, 1.0))
_NO_STEP = Step._make((1.0, 0.0, 0.0, 0.0))


class _StepTerm(diffrax.ODETerm):
    """A term that gives the map of the step that starts at t, and not a derivative."""

    def vf(self, t: _Time, y: _Rows, args: None) -> Mobius:
        return self.vector_field(t, y, args)


class _MagnusSolver(diffrax.AbstractSolver):
    """A Diffrax solver whose state is the propagator, and whose time counts the steps."""

    term_structure: ClassVar[type] = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def init(
        self, terms: diffrax.AbstractTerm, t0: _Time, t1: _Time, y0: _Rows, args: None
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: _Time, y0: _Rows, args: None) -> Mobius:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: _Time,
        t1: _Time,
        y0: _Rows,
        args: None,
        solver_state: None,
        made_jump: ArrayLike,
    ) -> tuple[_Rows, None, dict[str, _Rows], None, diffrax.RESULTS]:
        a, b, c, d = terms.vf(t0, y0, args)
        top, bottom = y0
        y1 = (a * top + b * bottom, c * top + d * bottom)
        dense_info = {"y0": y0, "y1": y1}
        # There is no error estimate, and no state of the solver's own.
        return y1, None, dense_info, None, diffrax.RESULTS.successful


def _propagate(maps: Step) -> _Rows:
    """The product of the maps of all the steps in one lane."""
    steps = len(maps.mean)

    def map_of_step(t: _Time, y: _Rows, args: None) -> Mobius:
        # Diffrax forms t as steps · (k/steps), which can fall just short of k.
        index = jnp.round(jnp.asarray(t)).astype(int)
        step = Step._make(jax.lax.dynamic_index_in_dim(x, index, keepdims=False) for x in maps)
        return step.mobius

    with _FILTERING, warnings.catch_warnings():
        # That warning is about Diffrax's own solvers and controllers, and this solve uses none.
        warnings.filterwarnings("ignore", "Complex dtype support")
        solution = diffrax.diffeqsolve(
            _StepTerm(map_of_step),
            _MagnusSolver(),
            t0=0,
            t1=steps,
            dt0=1,
            y0=tuple(np.eye(2, dtype=complex)),
            max_steps=steps,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
    finished = solution.result == diffrax.RESULTS.successful
    # Each row has a leading axis for the one saved time.
    top, bottom = (jnp.where(finished, row[0], jnp.nan) for row in cast(_Rows, solution.ys))
    return top, bottom


@small_jit
def _propagate_lanes(maps: Step) -> Propagators:
    return jax.vmap(_propagate, in_axes=1, out_axes=1)(maps)


@small_jit
def _padded(maps: Step, idle: int) -> Step:
    return jax.tree.map(
        lambda entry, fill: jnp.pad(entry, ((0, 0), (0, idle)), constant_values=fill),
        maps,
        _NO_STEP,
    )


def _in_a_usual_shape(maps: Step) -> Step:
    """The maps with any idle lanes that spare Diffrax a compilation."""
    size = maps.mean.size
    usual = max(1 << (size - 1).bit_length(), _FEWEST_SAMPLES)
    if usual == size or size > CPU.staged_samples:
        return maps
    return _padded(maps, (usual - size) // len(maps.mean))


class Lanes(NamedTuple):
    """The maps of all the steps of some equations."""

    # Each entry has the shape (steps of a segment, lanes).
    maps: Step
    # That of the samples: the steps of a period, and then the axes of the equations.
    shape: tuple[int, ...]

    @classmethod
    def of(cls, first: Samples, second: Samples) -> "Lanes":
        """From the samples at the two Gauss nodes.

        The steps' exponentials do not depend on the state, so they are all formed at once, which is
        three times faster than forming each inside the loop.
        """

        def as_lanes(entry: Array, fill: float) -> Array:
            segments = side_by_side(entry, fill)
            return segments.reshape(len(segments), -1)

        maps = jax.tree.map(as_lanes, step_map(first, second), _NO_STEP)
        return cls(maps=maps, shape=first[0].shape)

    def by_segment(self, values: Complex[Array, "*batch lanes"]) -> Array:
        """Drop any idle lanes, and give the rest the axes of the segments and the equations."""
        steps, *equations = self.shape
        segments = math.ceil(steps / len(self.maps.mean))
        used = values[..., : segments * math.prod(equations)]
        return used.reshape(*values.shape[:-1], segments, *equations)

    def in_time(self) -> Step:
        """The maps with the shape of the samples."""
        return Step._make(end_to_end(self.by_segment(x), self.shape[0]) for x in self.maps)


class Passage(NamedTuple):
    """The maps from time 0 to the start of each segment, and to the end of the period."""

    lanes: Lanes
    to_starts: Mobius
    whole: Mobius

    @classmethod
    def of(cls, lanes: Lanes, propagators: Propagators | None = None) -> "Passage":
        """The `propagators` of the lanes save work if they are known."""
        (a, b), (c, d) = map(lanes.by_segment, propagators or _propagate_lanes(lanes.maps))
        segments = Mobius(a=a, b=b, c=c, d=d)
        to_ends = running(segments, lambda second, first: second.scaled().after(first), _NO_CHANGE)
        return cls(
            lanes=lanes,
            to_starts=delayed(to_ends, 1, _NO_CHANGE),
            whole=Mobius._make(entry[-1] for entry in to_ends),
        )

    def carried(self, start: Values) -> Complex[Array, "steps *batch"]:
        """z at the start of each step, given z at time 0."""
        lanes = self.lanes
        _, z = jax.lax.scan(lambda z, step: (step(z), z), self.to_starts(start).ravel(), lanes.maps)
        return end_to_end(lanes.by_segment(z), lanes.shape[0])


@small_jit
def _carry(lanes: Lanes, propagators: Propagators) -> Values:
    """The periodic z at the start of each step, given the propagator of each lane."""
    passage = Passage.of(lanes, propagators)
    return passage.carried(passage.whole.fixed_point())


@staged
def periodic_under(lanes: Lanes) -> Values:
    """The attracting periodic solution at the start of each step, in the shape of the samples."""
    if is_tracing():
        return _differentiable(lanes.maps, lanes.shape)
    return _carry(lanes, _propagate_lanes(_in_a_usual_shape(lanes.maps)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _differentiable(maps: Step, shape: tuple[int, ...]) -> Values:
    return _carry(Lanes(maps=maps, shape=shape), _propagate_lanes(maps))


@_differentiable.defjvp
def _change_in_z(
    shape: tuple[int, ...], primals: tuple[Step], tangents: tuple[Step]
) -> tuple[Values, Values]:
    """The exact derivative of z is a scalar recurrence, closed by periodicity.

    That is linear in the change of the maps, so JAX can transpose it for reverse mode.
    """
    z = _differentiable(*primals, shape)
    steps = Lanes(*primals, shape).in_time()
    changes = Lanes(*tangents, shape).in_time()
    _, pushes = jax.jvp(lambda steps: steps(z), (steps,), (changes,))
    return z, jnp.roll(periodic_recurrence(steps.slope(z), pushes), 1, axis=0)


@small_jit
def step_slopes(lanes: Lanes, z: Values) -> StepSlopes:
    """The steps, linearised about their periodic solution."""
    return StepSlopes.of(lanes.in_time(), z)


def periodic_nodes(first: Samples, second: Samples) -> Values:
    """The attracting periodic solution at the start of each step.

    Args:
        first: The samples at the first Gauss node. Their first axis runs over the steps, and any
            others over independent equations. The result has the same shape.
        second: The samples at the second Gauss node.
    """
    return periodic_under(Lanes.of(first, second))
