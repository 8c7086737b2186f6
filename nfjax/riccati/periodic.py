"""The public solver for one periodic Riccati equation, with its two methods."""

import abc
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from .._errors import ConvergenceError, positive_number, require_x64, whole_number
from .._tracing import concrete
from .magnus import GAUSS_NODES, Samples, periodic_nodes, running_product, step_gain
from .mobius import Mobius

MAX_STEPS = 2**20
_MAX_SAMPLES = 2**24

CoefficientFunction = Callable[[Float[Array, ""]], tuple[ArrayLike, ArrayLike, ArrayLike]]
_Nodes = tuple[Complex[Array, "steps *equations"], Complex[Array, "*equations"]]


class RiccatiSolution(eqx.Module):
    """The result of `periodic_riccati`.

    Attributes:
        ts: Evenly spaced times from 0 to the period, inclusive.
        z: The solution at those times, with the shape of the coefficients after the time axis.
        multiplier: The factor by which a perturbation shrinks in a period.
        converged: Whether the solution is finite, attracting and inside the unit disc.
    """

    ts: Float[Array, " times"]
    z: Complex[Array, "times *batch"]
    multiplier: Complex[Array, "*batch"]
    converged: Bool[Array, "*batch"]


class AbstractRiccatiMethod(eqx.Module):
    @abc.abstractmethod
    def _nodes(self, scaled: Callable[[Any], Samples], steps: int) -> _Nodes:
        """z at the start of each step and the multiplier, for an equation of period 1."""


class Magnus(AbstractRiccatiMethod):
    """One pass of a fourth-order Magnus method on the equation's linear lift. The default."""

    def _nodes(self, scaled: Callable[[Any], Samples], steps: int) -> _Nodes:
        first, second = (
            jax.tree.map(lambda c: c / steps, jax.vmap(scaled)((jnp.arange(steps) + node) / steps))
            for node in GAUSS_NODES
        )
        return _magnus(first, second)


@jax.jit
def _magnus(first: Samples, second: Samples) -> _Nodes:
    z = periodic_nodes(first, second)
    return z, running_product(step_gain(first, second, z))[0]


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

    def _nodes(self, scaled: Callable[[Any], Samples], steps: int) -> _Nodes:
        shape = jax.eval_shape(scaled, jnp.zeros(()))[0].shape
        z, multiplier = jax.vmap(
            lambda point: self._one_point(lambda t: [c.ravel()[point] for c in scaled(t)], steps),
            out_axes=-1,
        )(jnp.arange(np.prod(shape, dtype=int)))
        return z.reshape(steps, *shape), multiplier.reshape(shape)

    def _one_point(self, scaled: Callable[[Any], Any], steps: int) -> _Nodes:
        def field(t: Any, y: Array, args: None) -> Array:
            (c0, c1, c2), z = scaled(t), jax.lax.complex(y[0], y[1])
            velocity, slope = c0 + (c1 + c2 * z) * z, c1 + 2 * c2 * z
            return jnp.stack([velocity.real, velocity.imag, slope.real, slope.imag])

        adaptive = isinstance(self.solver, diffrax.AbstractAdaptiveSolver)
        controller = (
            diffrax.PIDController(self.tol, self.tol) if adaptive else diffrax.ConstantStepSize()
        )

        def run(z: Array, saveat: diffrax.SaveAt) -> Complex[Array, "times 2"]:
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(field),
                self.solver,
                t0=0.0,
                t1=1.0,
                dt0=1 / steps,
                y0=jnp.stack([z.real, z.imag, 0.0, 0.0]),
                saveat=saveat,
                stepsize_controller=controller,
                max_steps=MAX_STEPS if adaptive else steps + 1,
                throw=False,
            )
            ys = jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, jnp.nan)  # pyright: ignore
            return jax.lax.complex(ys[:, ::2], ys[:, 1::2])

        starts = jnp.array([-0.95, 0.0, 0.95], dtype=complex)
        ends = jax.vmap(lambda z: run(z, diffrax.SaveAt(t1=True))[0, 0])(starts)
        merged = abs(ends[0] - ends[1]) + abs(ends[2] - ends[1]) < 1e-8
        # The unused branch gets a harmless map, or its NaN would reach the gradient.
        fixed = Mobius.through(starts, jnp.where(merged, starts / 2 + 0.1, ends)).fixed_point()
        start = jnp.where(merged, ends.mean(), fixed)
        path = run(start, diffrax.SaveAt(ts=jnp.linspace(0, 1, steps + 1)))
        return path[:-1, 0], jnp.exp(path[-1, 1])


def periodic_riccati(
    coefficients: CoefficientFunction,
    period: ArrayLike,
    *,
    steps: int | None = None,
    tol: float = 1e-9,
    method: AbstractRiccatiMethod | None = None,
    throw: bool = True,
) -> RiccatiSolution:
    """The attracting periodic solution of z' = c0(t) + c1(t) z + c2(t) z² in the unit disc.

    It exists and is unique if the flow maps the closed disc into its interior.

    Args:
        coefficients: A JAX function of one time that returns (c0, c1, c2). Arrays stand for many
            independent equations.
        period: The period of the coefficients.
        steps: The number of equal steps. By default it doubles until z changes by less than
            `tol`; under `jit` and `vmap` it must be given.
        tol: The error to reach when `steps` is not given.
        method: `Magnus()` or `ThreeTrajectories(solver)`.
        throw: Whether a failure raises. Under `jit` and `vmap` it only sets `converged`.

    Raises:
        ConvergenceError: If there is no such solution, or `tol` is out of reach.
    """
    require_x64()
    method = Magnus() if method is None else method
    if not isinstance(method, AbstractRiccatiMethod):
        raise TypeError(f"method must be Magnus() or ThreeTrajectories(); got {method!r}.")
    period = jnp.asarray(period, dtype=float)
    if (known := concrete(period)) is not None:
        positive_number("period", known)

    def scaled(phase: Array) -> Samples:
        values = coefficients(period * phase)
        if not isinstance(values, tuple | list) or len(values) != 3:
            raise ValueError("`coefficients` must return three values: c0, c1 and c2.")
        c0, c1, c2 = jnp.broadcast_arrays(*(period * jnp.asarray(c, complex) for c in values))
        return c0, c1, c2

    equations = jax.eval_shape(scaled, jnp.zeros(()))[0].size
    most = min(MAX_STEPS, _MAX_SAMPLES // equations)
    if steps is None:
        if (tol := positive_number("tol", tol)) < 1e-13:
            raise ValueError(f"tol = {tol:g} is out of reach: rounding limits it to about 1e-13.")
        z, multiplier = _to_tolerance(method, scaled, tol, most)
    else:
        z, multiplier = method._nodes(scaled, whole_number("steps", steps, 1, most))
    converged = jnp.all(abs(z) < 1, axis=0) & (abs(multiplier) < 1 + 1e-9)
    if throw and (flags := concrete(converged)) is not None and not flags.all():
        raise ConvergenceError(
            "The Riccati equation has no attracting periodic solution inside the unit disc. The "
            "coefficients must be finite and map the disc into itself, as they do if "
            "Re c1 + |conj(c0) + c2| < 0. If they do, take more steps."
        )
    ts = period * jnp.linspace(0, 1, len(z) + 1)
    return RiccatiSolution(ts, jnp.concatenate([z, z[:1]]), multiplier, converged)


def _to_tolerance(
    method: AbstractRiccatiMethod, scaled: Callable[[Any], Samples], tol: float, most: int
) -> _Nodes:
    sizes = concrete(abs(jnp.stack(jax.vmap(scaled)(jnp.arange(61) / 61))).max())
    if sizes is None:
        raise ValueError("Under jit and vmap, give periodic_riccati the number of `steps`.")
    steps = 2 ** int(np.ceil(np.log2(np.clip(np.nan_to_num(4 * sizes), 128, most))))
    coarse, error = None, np.inf
    while steps <= most:
        z, multiplier = method._nodes(scaled, steps)
        fine = np.asarray(concrete(z))
        if not (abs(fine) < 1).all() and coarse is not None:
            return z, multiplier
        if coarse is not None and (error := abs(fine[::2] - coarse).max()) < tol:
            return z, multiplier
        coarse, steps = fine, 2 * steps
    raise ConvergenceError(
        f"tol = {tol:g} is out of reach: the error is {error:.1e} at the limit of {most} steps. "
        "Raise tol, or solve fewer equations at once."
    )
