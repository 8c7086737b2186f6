"""The periodic solution in one pass, by a fourth-order Magnus method.

With z = n/d the Riccati equation is linear: (n, d)' = [[c1/2, c0], [−c2, −c1/2]] (n, d). The
propagator over a period is the Möbius map whose fixed point starts the periodic solution, and
the maps of the steps carry that point to every other time.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from .mobius import Mobius, Values

# Where in each step the coefficients are sampled.
GAUSS_NODES = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)

# c0, c1 and c2 at one Gauss node of each step, times the length of the step.
Samples = tuple[Values, Values, Values]


def step_map(first: Samples, second: Samples) -> Mobius:
    """The Möbius map of one step, from the samples at its two Gauss nodes."""
    (p0, p1, p2), (q0, q1, q2) = first, second
    commutator = math.sqrt(3) / 12
    diagonal = (p1 + q1) / 4 + commutator * (p0 * q2 - q0 * p2)
    upper = (p0 + q0) / 2 + commutator * (q1 * p0 - p1 * q0)
    lower = (p2 + q2) / -2 + commutator * (q1 * p2 - p1 * q2)
    # A traceless Ω has exp Ω ∝ 1 + Ω tanh(θ)/θ with θ² = −det Ω. This tenth-order Padé form of
    # tanh needs no square root, and keeps the disc invariant however long the step.
    square = diagonal**2 + upper * lower
    even = 1 + square * (4 / 9 + square * (1 / 63))
    odd = 1 + square * (1 / 9 + square * (1 / 945))
    return Mobius(even + odd * diagonal, odd * upper, odd * lower, even - odd * diagonal)


def _to_pairs(mobius: Mobius) -> Any:
    return tuple((entry.real, entry.imag) for entry in mobius)


def _from_pairs(pairs: Any) -> Mobius:
    return Mobius(*(jax.lax.complex(*pair) for pair in pairs))


class _MagnusSolver(diffrax.AbstractSolver):
    """Advances the propagator, as real pairs, in unit steps. The term supplies each step's map."""

    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        before = _from_pairs(y0)
        # Only ratios matter, and long periods would overflow. A disc map never has a small d.
        scale = 1 / (abs(before.d.real) + abs(before.d.imag))
        after = _from_pairs(terms.vf(t0, y0, args)).after(before)
        y1 = jax.tree.map(lambda x: scale * x, _to_pairs(after))
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def _propagate(maps: Mobius) -> Mobius:
    """The propagator over all the steps, at one point."""
    steps = len(maps.a)

    def map_of_step(t: Any, y: Any, args: None) -> Any:
        index = t.astype(int)
        return _to_pairs(Mobius(*(jax.lax.dynamic_index_in_dim(x, index, 0, False) for x in maps)))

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
    return Mobius(*(entry[0] for entry in _from_pairs(solution.ys)))


@jax.jit
def _periodic_nodes(first: Samples, second: Samples) -> Values:
    shape = first[0].shape
    # The steps' exponentials do not depend on the state, so they are all formed at once, which is
    # three times faster than forming each inside the loop.
    maps = Mobius(*(entry.reshape(shape[0], -1) for entry in step_map(first, second)))
    start = jax.vmap(_propagate, in_axes=1)(maps).fixed_point()
    return jax.lax.scan(lambda z, step: (step(z), z), start, maps)[1].reshape(shape)


@jax.custom_jvp
def periodic_nodes(first: Samples, second: Samples) -> Values:
    """The attracting periodic solution at the start of each step. The steps are the first axis."""
    return _periodic_nodes(first, second)


def step_gain(first: Samples, second: Samples, z: Values) -> Values:
    """a_k in δz_{k+1} = a_k δz_k + b_k."""
    return jax.jvp(step_map(first, second), (z,), (jnp.ones_like(z),))[1]


def step_push(first: Samples, second: Samples, z: Values, change: Any, node: int) -> Values:
    """b_k for a change in the samples at one of the two Gauss nodes."""
    if node == 0:
        return jax.jvp(lambda samples: step_map(samples, second)(z), (first,), (change,))[1]
    return jax.jvp(lambda samples: step_map(first, samples)(z), (second,), (change,))[1]


def running_product(gains: Complex[Array, "steps *batch"]) -> tuple[Values, Array]:
    """The product of all the gains, and of those before each step."""
    return jax.lax.scan(lambda p, a: (p * a, p), jnp.ones_like(gains[0]), gains)


@periodic_nodes.defjvp
def _periodic_nodes_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The exact derivative of the discrete map: a scalar recurrence, closed by periodicity. It is
    # linear in the tangents, so JAX can transpose it for reverse mode.
    z = periodic_nodes(*primals)
    gains = step_gain(primals[0], primals[1], z)
    pushes = jax.jvp(lambda *samples: step_map(*samples)(z), primals, tangents)[1]
    end, from_rest = jax.lax.scan(
        lambda dz, step: (step[0] * dz + step[1], dz), jnp.zeros_like(z[0]), (gains, pushes)
    )
    multiplier, free = running_product(gains)
    return z, from_rest + free * (end / (1 - multiplier))
