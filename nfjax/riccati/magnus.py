"""The periodic solution in one pass, by a fourth-order Magnus method.

Each step acts on z as a Möbius map (`step.py`). Their product is the propagator over a period.
Its attracting fixed point starts the periodic solution, and the maps of the steps then carry that
point to every other time.

Both passes are loops over the steps. If there are many steps and few equations, the period is cut
into segments that are worked on side by side. A lane is one segment of one equation.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Inexact

from .mobius import Mobius, Values
from .step import Samples, Step, StepSlopes, step_map

# A turn of a loop costs as much as the arithmetic of about this many lanes, so up to this many come
# nearly free.
_LANES = 128
# Segments add a second, shorter problem to compile and solve. That pays only in a period of at
# least this many steps,
_LONG = 2048
# and only if it can be cut into at least this many segments.
_FEWEST_SEGMENTS = 4

_Time = bool | int | float | Array | np.ndarray
# The real and imaginary parts of a Möbius map's four entries. Diffrax warns on a complex state.
_Pairs = tuple[tuple[Array, Array], ...]
_IDENTITY = ((1.0, 0.0), (0.0, 0.0), (0.0, 0.0), (1.0, 0.0))


def _to_pairs(mobius: Mobius) -> _Pairs:
    return tuple((entry.real, entry.imag) for entry in mobius)


def _from_pairs(pairs: _Pairs) -> Mobius:
    return Mobius._make(jax.lax.complex(real, imag) for real, imag in pairs)


class _MagnusSolver(diffrax.AbstractSolver):
    """A Diffrax solver whose state is the propagator, and whose time counts the steps.

    Its term gives the map of the step that starts at t, and not a derivative.
    """

    term_structure: ClassVar[type] = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def init(
        self, terms: diffrax.AbstractTerm, t0: _Time, t1: _Time, y0: _Pairs, args: None
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: _Time, y0: _Pairs, args: None) -> _Pairs:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: _Time,
        t1: _Time,
        y0: _Pairs,
        args: None,
        solver_state: None,
        made_jump: ArrayLike,
    ) -> tuple[_Pairs, None, dict[str, _Pairs], None, diffrax.RESULTS]:
        before = _from_pairs(y0)
        # Only ratios matter, and long periods would overflow. A disc map never has a small d.
        scale = 1 / (abs(before.d.real) + abs(before.d.imag))
        this_step = _from_pairs(terms.vf(t0, y0, args))
        y1 = jax.tree.map(lambda x: scale * x, _to_pairs(this_step.after(before)))
        dense_info = {"y0": y0, "y1": y1}
        # There is no error estimate, and no state of the solver's own.
        return y1, None, dense_info, None, diffrax.RESULTS.successful


def _propagate(maps: Step) -> Mobius:
    """The product of the maps of all the steps in one lane."""
    steps = len(maps.mean)

    def map_of_step(t: _Time, y: _Pairs, args: None) -> _Pairs:
        # Diffrax forms t as steps · (k/steps), which can fall just short of k.
        index = jnp.round(jnp.asarray(t)).astype(int)
        step = Step._make(jax.lax.dynamic_index_in_dim(x, index, keepdims=False) for x in maps)
        return _to_pairs(step.mobius)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(map_of_step),
        _MagnusSolver(),
        t0=0,
        t1=steps,
        dt0=1,
        y0=_IDENTITY,
        max_steps=steps,
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    finished = solution.result == diffrax.RESULTS.successful
    # Each entry has a leading axis for the one saved time.
    saved = _from_pairs(cast(_Pairs, solution.ys))
    return Mobius._make(jnp.where(finished, entry[0], jnp.nan) for entry in saved)


def segments_for(steps: int, equations: int) -> int:
    """Into how many equal segments to cut the period: a power of two, and 1 for no cut."""
    if steps < _LONG:
        return 1
    segments = 1
    while 2 * segments * equations <= _LANES and steps % (2 * segments) == 0:
        segments *= 2
    return segments if segments >= _FEWEST_SEGMENTS else 1


def side_by_side(
    values: Inexact[Array, "steps ..."], segments: int
) -> Inexact[Array, "length lanes"]:
    """Cut the steps into segments, and lay those out as if they were further equations."""
    length = len(values) // segments
    return values.reshape(segments, length, -1).swapaxes(0, 1).reshape(length, -1)


def end_to_end(
    values: Inexact[Array, "length lanes"], segments: int
) -> Inexact[Array, "steps equations"]:
    """Undo `side_by_side`."""
    length = len(values)
    return values.reshape(length, segments, -1).swapaxes(0, 1).reshape(length * segments, -1)


def _periodic_under(maps: Step) -> Values:
    """The periodic z at the start of each step, for maps of shape (steps, equations)."""
    steps, equations = maps.mean.shape
    segments = segments_for(steps, equations)
    lanes = Step._make(side_by_side(entry, segments) for entry in maps)
    propagators = jax.vmap(_propagate, in_axes=1)(lanes)
    if segments == 1:
        start = propagators.fixed_point()
    else:
        # Each segment is one step of a shorter problem of the same kind.
        segment_maps = Step._make(entry.reshape(segments, -1) for entry in Step.of(propagators))
        start = _periodic_under(segment_maps).ravel()
    _, z = jax.lax.scan(lambda z, step: (step(z), z), start, lanes)
    return end_to_end(z, segments)


@jax.jit
def _periodic_nodes(first: Samples, second: Samples) -> Values:
    shape = first[0].shape
    steps = shape[0]
    # The steps' exponentials do not depend on the state, so they are all formed at once, which is
    # three times faster than forming each inside the loop.
    maps = Step._make(entry.reshape(steps, -1) for entry in step_map(first, second))
    return _periodic_under(maps).reshape(shape)


@jax.custom_jvp
def periodic_nodes(first: Samples, second: Samples) -> Values:
    """The attracting periodic solution at the start of each step.

    Args:
        first: The samples at the first Gauss node. Their first axis runs over the steps, and any
            others over independent equations. The result has the same shape.
        second: The samples at the second Gauss node.
    """
    return _periodic_nodes(first, second)


def running_product(gains: Complex[Array, "steps *batch"]) -> tuple[Values, Array]:
    """The product of all the gains, and for each step the product of the gains before it."""
    one = jnp.ones_like(gains[0])
    return jax.lax.scan(lambda product, gain: (product * gain, product), one, gains)


class _Affine(NamedTuple):
    """The map δz ↦ gain δz + push, of one step or of several in turn."""

    gain: Array
    push: Array


def periodic_recurrence(gains: Values, pushes: Values) -> Values:
    """Solve δz_{k+1} = gains_k δz_k + pushes_k for the periodic δz, at the end of each step.

    The steps compose to one map δz ↦ gain δz + push for the whole period. Its fixed point,
    push/(1 − gain), is δz at the start, and a second pass carries that to the other times.
    """
    shape = gains.shape
    segments = segments_for(len(gains), gains[0].size)
    lanes = _Affine(gain=side_by_side(gains, segments), push=side_by_side(pushes, segments))

    def compose(so_far: _Affine, step: _Affine) -> tuple[_Affine, None]:
        return _Affine(gain=step.gain * so_far.gain, push=step.gain * so_far.push + step.push), None

    def advance(dz: Array, step: _Affine) -> tuple[Array, Array]:
        dz = step.gain * dz + step.push
        return dz, dz

    identity = _Affine(gain=jnp.ones_like(lanes.gain[0]), push=jnp.zeros_like(lanes.push[0]))
    whole, _ = jax.lax.scan(compose, identity, lanes)
    if segments == 1:
        start = whole.push * (1 / (1 - whole.gain))
    else:
        # Each segment is one step of a shorter recurrence, and starts where the one before ends.
        segment_ends = periodic_recurrence(
            whole.gain.reshape(segments, -1), whole.push.reshape(segments, -1)
        )
        start = jnp.roll(segment_ends, 1, axis=0).ravel()
    _, dz = jax.lax.scan(advance, start, lanes)
    return end_to_end(dz, segments).reshape(shape)


def nodes_change(
    samples: tuple[Samples, Samples], change: tuple[Samples, Samples], z: Values
) -> Values:
    """The exact derivative of z = `periodic_nodes(*samples)` along a `change` in the samples.

    It is a scalar recurrence, closed by periodicity. That is linear in the change, so JAX can
    transpose it for reverse mode.
    """
    slopes = StepSlopes.at(samples, z)
    at_step_ends = periodic_recurrence(slopes.gain, slopes.push(change))
    return jnp.roll(at_step_ends, 1, axis=0)


@periodic_nodes.defjvp
def _periodic_nodes_jvp(
    primals: tuple[Samples, Samples], tangents: tuple[Samples, Samples]
) -> tuple[Array, Array]:
    z = periodic_nodes(*primals)
    return z, nodes_change(primals, tangents, z)
