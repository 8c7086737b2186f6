"""The two ways to the periodic solution, for coefficients that are given as a function."""

import math
from collections.abc import Callable, Sequence

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from .._arguments import positive_number
from .._compile import lean_jit
from .magnus import periodic_nodes
from .mobius import Mobius
from .step import GAUSS_NODES, Samples, StepSlopes, step_map
from .stretch import Stretch

# z at the start of each step, and the multiplier.
Nodes = tuple[Complex[Array, "steps *equations"], Complex[Array, "*equations"]]
# c0, c1 and c2 at a phase, in the time in which the period is 1.
Scaled = Callable[[Array], Samples]

# The most steps in a period, which bounds the time and the memory of one solve.
MAX_STEPS = 2**20
# Where the three trajectories start. Points that are far apart in the disc determine the map best.
_STARTS = (-0.95, 0.0, 0.95)
# Three ends that are this close determine no map, and need none.
_MERGED = 1e-8
# To be differentiated in both modes, an adaptive solve must record its steps, and its cost grows
# with the room that it has for them. Within one of the equal steps it has room for this many.
_ROOM_IN_A_STEP = 256
# Over a whole period it has room for this many times the number of equal steps.
_ROOM_FOR_EACH_STEP = 16
# However few those are, a period has room for this many.
_LEAST_ROOM_IN_A_PERIOD = 4096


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
    """Check a user's `method`. The solvers take None for `Magnus()`, which has no settings."""
    if not isinstance(method, AbstractRiccatiMethod | None):
        raise TypeError(f"method must be Magnus() or ThreeTrajectories(); got {method!r}.")
    return method if isinstance(method, ThreeTrajectories) else None


def by_magnus(scaled: Scaled, steps: int) -> Nodes:
    """Find the periodic solution and its multiplier by `steps` equal Magnus steps."""

    def samples_at(node: float) -> Samples:
        coefficients = jax.vmap(scaled)((jnp.arange(steps) + node) / steps)
        return jax.tree.map(lambda c: c / steps, coefficients)

    return _magnus(samples_at(GAUSS_NODES[0]), samples_at(GAUSS_NODES[1]))


@lean_jit
def _magnus(first: Samples, second: Samples) -> Nodes:
    z = periodic_nodes(first, second)
    return z, jnp.prod(StepSlopes.of(step_map(first, second), z).gain, axis=0)


def by_trajectories(
    method: ThreeTrajectories, scaled: Scaled, steps: int, *, forward: bool = False
) -> Nodes:
    """Find the periodic solution and its multiplier from three trajectories of each equation.

    The equations are integrated apart, under `vmap`, so each has its own adaptive steps.

    Args:
        method: The solver and its tolerance.
        scaled: The coefficients.
        steps: The number of evenly spaced times at which z is wanted.
        forward: Whether the result can be differentiated in forward mode, as well as in reverse.
            An adaptive solver can then take fewer steps before it gives up.
    """
    shape = jax.eval_shape(scaled, jnp.zeros(()))[0].shape

    def solve(index: Array) -> Nodes:
        def coefficients(t: Array) -> list[Array]:
            return [c.ravel()[index] for c in scaled(t)]

        return _one_equation(method, coefficients, steps, forward)

    z, multiplier = jax.vmap(solve, out_axes=-1)(jnp.arange(math.prod(shape)))
    return z.reshape(steps, *shape), multiplier.reshape(shape)


def _one_equation(
    method: ThreeTrajectories,
    coefficients: Callable[[Array], Sequence[Array]],
    steps: int,
    forward: bool,
) -> Nodes:
    """Apply the method to one equation.

    A perturbation of z grows at the rate slope = c1 + 2 c2 z, so the multiplier is exp ∫ slope dt.
    The state y holds the real and imaginary parts of z, and then those of that integral.
    """

    def field(t: ArrayLike, y: Array) -> Array:
        c0, c1, c2 = coefficients(jnp.asarray(t))
        z = jax.lax.complex(y[0], y[1])
        velocity = c0 + (c1 + c2 * z) * z
        slope = c1 + 2 * c2 * z
        return jnp.stack([velocity.real, velocity.imag, slope.real, slope.imag])

    def state_at(z: Array) -> Array:
        return jnp.stack([z.real, z.imag, 0.0, 0.0])

    def integrate(y: Array, t0: ArrayLike, span: float, room: int) -> Array:
        stretch = Stretch(
            field=lambda t, y: field(t0 + t, y),
            solver=method.solver,
            tol=method.tol if method.adaptive else None,
            span=span,
            first_step=1 / steps,
        )
        return stretch.replayed(y, room) if forward else stretch.checkpointed(y, MAX_STEPS)

    def over_period(z: Array) -> Array:
        room = max(_LEAST_ROOM_IN_A_PERIOD, _ROOM_FOR_EACH_STEP * steps)
        return integrate(state_at(z), t0=0.0, span=1.0, room=room)

    def over_step(y: Array, t: Array) -> tuple[Array, Array]:
        return integrate(y, t0=t, span=1 / steps, room=_ROOM_IN_A_STEP), y

    starts = jnp.array(_STARTS, dtype=complex)
    end_states = jax.vmap(over_period)(starts)
    ends = jax.lax.complex(end_states[:, 0], end_states[:, 1])
    periodic_start = _fixed_point_from(starts, ends)
    # One solve for each step, since `SaveAt(ts=...)` would bring in a host callback.
    last, path = jax.lax.scan(over_step, state_at(periodic_start), jnp.arange(steps) / steps)
    z = jax.lax.complex(path[:, 0], path[:, 1])
    multiplier = jnp.exp(jax.lax.complex(last[2], last[3]))
    return z, multiplier


def _fixed_point_from(starts: Complex[Array, " 3"], ends: Complex[Array, " 3"]) -> Array:
    """The attracting fixed point of the Möbius map that takes `starts` to `ends`."""
    merged = abs(ends[0] - ends[1]) + abs(ends[2] - ends[1]) < _MERGED
    # If the ends have merged, the map is not used, but its NaN would still reach the gradient.
    # Any map with a simple attracting fixed point serves in its place.
    harmless_ends = starts / 2 + 0.1
    fixed_point = Mobius.through(starts, jnp.where(merged, harmless_ends, ends)).fixed_point()
    return jnp.where(merged, ends.mean(), fixed_point)
