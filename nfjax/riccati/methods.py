"""The two ways to the periodic solution, for coefficients that are given as a function."""

import math
from collections.abc import Callable, Sequence

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from .._arguments import positive_number
from .magnus import periodic_nodes, running_product
from .mobius import Mobius
from .step import GAUSS_NODES, Samples, StepSlopes
from .stretch import Stretch

# z at the start of each step, and the multiplier.
Nodes = tuple[Complex[Array, "steps *equations"], Complex[Array, "*equations"]]
# c0, c1 and c2 at a phase, in the time in which the period is 1.
Scaled = Callable[[Array], Samples]

MAX_STEPS = 2**20
# Three ends that are this close determine no map, and need none.
_MERGED = 1e-8


class AbstractRiccatiMethod(eqx.Module):
    """A way to find the periodic solution at a point."""


class Magnus(AbstractRiccatiMethod):
    """One pass of a fourth-order Magnus method on the equation's linear lift. The default."""


class ThreeTrajectories(AbstractRiccatiMethod):
    """The method of Laing and Omel'chenko: three trajectories determine the Möbius map of a period.

    A fourth trajectory starts from the map's fixed point. If the three end within 1e-8 of each
    other, it starts from their mean.

    Args:
        solver: Any Diffrax solver. One with an error estimate adapts its steps; any other takes
            `steps` equal ones.
        tol: The tolerance of an adaptive solver.
    """

    solver: diffrax.AbstractSolver = eqx.field(default_factory=diffrax.Dopri8)
    tol: float = eqx.field(default=1e-11, static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractSolver):
            raise TypeError(
                f"solver must be a Diffrax solver, such as diffrax.Tsit5(); got {self.solver!r}."
            )
        positive_number("tol", self.tol)

    @property
    def adaptive(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractAdaptiveSolver)


def read_method(method: object) -> ThreeTrajectories | None:
    """The user's choice, with None for the default."""
    if not isinstance(method, AbstractRiccatiMethod | None):
        raise TypeError(f"method must be Magnus() or ThreeTrajectories(); got {method!r}.")
    return method if isinstance(method, ThreeTrajectories) else None


def by_magnus(scaled: Scaled, steps: int) -> Nodes:
    first, second = (
        jax.tree.map(lambda c: c / steps, jax.vmap(scaled)((jnp.arange(steps) + node) / steps))
        for node in GAUSS_NODES
    )
    return _magnus(first, second)


@jax.jit
def _magnus(first: Samples, second: Samples) -> Nodes:
    z = periodic_nodes(first, second)
    return z, running_product(StepSlopes.at((first, second), z).gain)[0]


def by_trajectories(
    method: ThreeTrajectories, scaled: Scaled, steps: int, *, forward: bool = False
) -> Nodes:
    """Each equation is integrated apart, under `vmap`.

    It can be differentiated in reverse mode. With `forward` it can be in both modes, but an
    adaptive solver then has a lower limit on its steps.
    """
    shape = jax.eval_shape(scaled, jnp.zeros(()))[0].shape

    def solve(index: Array) -> Nodes:
        def own(t: Array) -> list[Array]:
            return [c.ravel()[index] for c in scaled(t)]

        return _one_equation(method, own, steps, forward)

    z, multiplier = jax.vmap(solve, out_axes=-1)(jnp.arange(math.prod(shape)))
    return z.reshape(steps, *shape), multiplier.reshape(shape)


def _one_equation(
    method: ThreeTrajectories, scaled: Callable[[Array], Sequence[Array]], steps: int, forward: bool
) -> Nodes:
    def field(t: ArrayLike, y: Array) -> Array:
        (c0, c1, c2), z = scaled(jnp.asarray(t)), jax.lax.complex(y[0], y[1])
        velocity, slope = c0 + (c1 + c2 * z) * z, c1 + 2 * c2 * z
        return jnp.stack([velocity.real, velocity.imag, slope.real, slope.imag])

    def run(y: Array, t0: ArrayLike, span: float, most: int) -> Array:
        """Re and Im of z and of ∫ slope dt, `span` later."""
        tol = method.tol if method.adaptive else None
        stretch = Stretch(lambda t, y: field(t0 + t, y), method.solver, tol, span, 1 / steps)
        return stretch.replayed(y, most) if forward else stretch.checkpointed(y, MAX_STEPS)

    def lifted(z: Array) -> Array:
        return jnp.stack([z.real, z.imag, 0.0, 0.0])

    starts = jnp.array([-0.95, 0.0, 0.95], dtype=complex)
    ends = jax.vmap(lambda z: run(lifted(z), 0.0, 1.0, max(4096, 16 * steps)))(starts)
    ends = jax.lax.complex(ends[:, 0], ends[:, 1])
    merged = abs(ends[0] - ends[1]) + abs(ends[2] - ends[1]) < _MERGED
    # The unused branch gets a harmless map, or its NaN would reach the gradient.
    fixed = Mobius.through(starts, jnp.where(merged, starts / 2 + 0.1, ends)).fixed_point()
    # One solve for each step, since `SaveAt(ts=...)` would bring in a host callback.
    end, path = jax.lax.scan(
        lambda y, t: (run(y, t, 1 / steps, 256), y),
        lifted(jnp.where(merged, ends.mean(), fixed)),
        jnp.arange(steps) / steps,
    )
    z = jax.lax.complex(path[:, 0], path[:, 1])
    return z, jnp.exp(jax.lax.complex(end[2], end[3]))
