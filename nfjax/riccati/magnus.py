"""The periodic solution in one pass, by a fourth-order Magnus method.

With z = n/d the Riccati equation is linear: (n, d)' = [[c1/2, c0], [−c2, −c1/2]] (n, d). The
propagator over a period is the Möbius map whose fixed point starts the periodic solution, and
the maps of the steps carry that point to every other time.
"""

from collections.abc import Callable
from typing import ClassVar, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Inexact

from .mobius import Mobius, Values
from .step import Samples, Step, StepSlopes, step_map

# A turn of a loop costs as much as the arithmetic of about this many equations. With fewer, and at
# least `_LONG` steps, segments of the period are worked on side by side.
_LANES, _LONG = 128, 2048

_Time = bool | int | float | Array | np.ndarray
# The real and imaginary parts of a Möbius map's four entries.
_Pairs = tuple[tuple[Array, Array], ...]


def _to_pairs(mobius: Mobius) -> _Pairs:
    return tuple((entry.real, entry.imag) for entry in mobius)


def _from_pairs(pairs: _Pairs) -> Mobius:
    return Mobius(*(jax.lax.complex(*pair) for pair in pairs))


class _MagnusSolver(diffrax.AbstractSolver):
    """Advances the propagator, as real pairs, in unit steps. The term supplies each step's map."""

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
        after = _from_pairs(terms.vf(t0, y0, args)).after(before)
        y1 = jax.tree.map(lambda x: scale * x, _to_pairs(after))
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def _propagate(maps: Step) -> Mobius:
    """The propagator over all the steps, at one point."""
    steps = len(maps.mean)

    def map_of_step(t: _Time, y: _Pairs, args: None) -> _Pairs:
        # Diffrax forms t as steps · (k/steps), which can fall just short of k.
        index = jnp.round(jnp.asarray(t)).astype(int)
        step = Step(*(jax.lax.dynamic_index_in_dim(x, index, 0, False) for x in maps))
        return _to_pairs(step.mobius)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(map_of_step),
        _MagnusSolver(),
        t0=0,
        t1=steps,
        dt0=1,
        y0=((1.0, 0.0), (0.0, 0.0), (0.0, 0.0), (1.0, 0.0)),
        max_steps=steps,
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    finished = solution.result == diffrax.RESULTS.successful
    ends = _from_pairs(cast(_Pairs, solution.ys))
    return Mobius(*(jnp.where(finished, entry[0], jnp.nan) for entry in ends))


def segments_for(steps: int, equations: int) -> int:
    """Into how many segments to cut the period, so that a loop over few equations is short."""
    segments = 1
    while steps >= _LONG and 2 * segments * equations <= _LANES and not steps % (2 * segments):
        segments *= 2
    return segments if segments >= 4 else 1


def side_by_side(
    values: Inexact[Array, "steps ..."], segments: int
) -> Inexact[Array, "some lanes"]:
    """The segments as if they were further equations."""
    length = len(values) // segments
    return values.reshape(segments, length, -1).swapaxes(0, 1).reshape(length, -1)


def end_to_end(values: Inexact[Array, "some lanes"], segments: int) -> Inexact[Array, "steps n"]:
    length = len(values)
    return values.reshape(length, segments, -1).swapaxes(0, 1).reshape(length * segments, -1)


def _periodic_under(maps: Step) -> Values:
    """The periodic solution for maps of shape (steps, equations)."""
    steps, equations = maps.mean.shape
    segments = segments_for(steps, equations)
    maps = Step(*(side_by_side(entry, segments) for entry in maps))
    whole = jax.vmap(_propagate, in_axes=1)(maps)
    if segments == 1:
        start = whole.fixed_point()
    else:
        # Each segment is one step of a shorter problem of the same kind.
        shorter = Step(*(entry.reshape(segments, -1) for entry in Step.of(whole)))
        start = _periodic_under(shorter).ravel()
    return end_to_end(jax.lax.scan(lambda z, step: (step(z), z), start, maps)[1], segments)


@jax.jit
def _periodic_nodes(first: Samples, second: Samples) -> Values:
    shape = first[0].shape
    # The steps' exponentials do not depend on the state, so they are all formed at once, which is
    # three times faster than forming each inside the loop.
    maps = Step(*(entry.reshape(shape[0], -1) for entry in step_map(first, second)))
    return _periodic_under(maps).reshape(shape)


@jax.custom_jvp
def periodic_nodes(first: Samples, second: Samples) -> Values:
    """The attracting periodic solution at the start of each step. The steps are the first axis."""
    return _periodic_nodes(first, second)


def running_product(gains: Complex[Array, "steps *batch"]) -> tuple[Values, Array]:
    """The product of all the gains, and of those before each step."""
    return jax.lax.scan(lambda p, a: (p * a, p), jnp.ones_like(gains[0]), gains)


def periodic_recurrence(gains: Values, pushes: Values) -> Values:
    """δz at the end of each step, for δz_{k+1} = gains_k δz_k + pushes_k and δz periodic."""
    shape, segments = gains.shape, segments_for(len(gains), gains[0].size)
    gains, pushes = side_by_side(gains, segments), side_by_side(pushes, segments)

    def whole(
        carry: tuple[Array, Array], step: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        return (step[0] * carry[0], step[0] * carry[1] + step[1]), None

    def each(dz: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        dz = step[0] * dz + step[1]
        return dz, dz

    rest = jnp.ones_like(gains[0]), jnp.zeros_like(pushes[0])
    (multiplier, end), _ = jax.lax.scan(whole, rest, (gains, pushes))
    if segments == 1:
        start = end * (1 / (1 - multiplier))
    else:
        ends = periodic_recurrence(multiplier.reshape(segments, -1), end.reshape(segments, -1))
        start = jnp.roll(ends, 1, axis=0).ravel()
    return end_to_end(jax.lax.scan(each, start, (gains, pushes))[1], segments).reshape(shape)


def nodes_change(
    samples: tuple[Samples, Samples], change: tuple[Samples, Samples], z: Values
) -> Values:
    """The exact derivative of `periodic_nodes`: a scalar recurrence, closed by periodicity.

    It is linear in the change, so JAX can transpose it for reverse mode.
    """
    slopes = StepSlopes.at(samples, z)
    return jnp.roll(periodic_recurrence(slopes.gain, slopes.push(change)), 1, axis=0)


@periodic_nodes.defjvp
def _periodic_nodes_jvp(
    primals: tuple[Samples, Samples], tangents: tuple[Samples, Samples]
) -> tuple[Array, Array]:
    z = periodic_nodes(*primals)
    return z, nodes_change(primals, tangents, z)
