"""`Solution`: what the solvers work on. `Orbit` and `SteadyState` wrap it for users."""

import itertools
import weakref
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._tracing import detach, is_traced, namespace
from ..coupling.angles import with_angles
from ..coupling.modes import rebase
from ..equations.accuracy import Errors, defects, weigh
from ..equations.angle_error import angle_error
from ..equations.detail import find_detail
from ..equations.grid import Grid
from ..equations.local import Series, drive_scale, harmonics_of
from ..equations.newton import Root, misfit, newton
from ..equations.resolution import Resolution, check_size
from ..equations.symmetry import SLOWEST, velocity_unit
from ..equations.system import STEP_TOL, Problem, pose
from ..interface.field import AbstractField, forcing_period
from ..interface.frame import AT_REST, Frame, in_frame, rotates
from ..interface.layout import Layout, layout, moves
from ..interface.states import slow_row
from ..parameters.parts import Scalar
from ..riccati.methods import ThreeTrajectories
from ..simulation.memory import FieldState, slow_start, state_after
from .evaluate import Quantity, Times, angles_of_values, evaluate, evaluate_moving, evaluate_torus

# Velocities here are shares of the slowest whose error is relative. Below the first, one is the
# error of Newton's method. Below the second, it may be the pull of the grid, if it is within this
# many times the estimated error.
_AT_REST = 1e-7
_MAY_BE_AT_REST = 1e-2
_ERRORS = 2


class _Estimate(NamedTuple):
    """An error estimate, with what it was made for besides the series."""

    model: AbstractField
    period: Scalar
    frame: Frame
    resolution: Resolution
    errors: Errors
    # Whether the series solves the equations, so that Newton's method would not move it.
    solved: bool


# The estimates, by the identity of their series. They are not fields of the results, since there
# an estimate would survive a `jax.tree.map` that changes the numbers.
_estimates: dict[int, _Estimate] = {}


class Solution(NamedTuple):
    """A drive that solves a model at some resolution, or is a guess at one."""

    model: AbstractField
    series: Series
    # A steady state has 1, as a unit of time that nothing depends on.
    period: Scalar
    resolution: Resolution
    # The parts of the resolution that the user has fixed.
    pinned: tuple[str, ...] = ()
    # It has a rotation if the model has that symmetry, and a velocity if one is solved for. Only a
    # torus has an angle.
    frame: Frame = AT_REST

    @classmethod
    def of(
        cls,
        model: AbstractField,
        series: Float[Array | np.ndarray, "drives modes terms"],
        period: ArrayLike,
        resolution: Resolution,
        pinned: tuple[str, ...] = (),
        frame: Frame = AT_REST,
    ) -> "Solution":
        """A solution from numbers of any kind.

        They become arrays, since a Python float would be static and recompile the kernels.
        """

        def number(value: ArrayLike) -> Scalar:
            return cast(Scalar, value if isinstance(value, jax.Array) else np.asarray(value, float))

        rotation = 0.0 if frame.rotation is None else frame.rotation
        return cls(
            model=model,
            series=cast(Series, series),
            period=number(period if resolution.periodic else 1.0),
            resolution=resolution,
            pinned=pinned,
            frame=Frame(
                rotation=number(rotation) if rotates(model) else None,
                velocity=None if frame.velocity is None else number(frame.velocity),
                angle=frame.angle and frame.angle.with_period(number(frame.angle.period)),
            ),
        )

    def but(
        self,
        series: Float[Array | np.ndarray, "..."],
        period: ArrayLike,
        frame: Frame,
    ) -> "Solution":
        """A solution of the same model at the same resolution, but with these numbers."""
        return Solution.of(self.model, series, period, self.resolution, self.pinned, frame)

    def framed(self) -> "Solution":
        """This solution with its frame built into the model, for code that knows of no frames."""
        return self._replace(model=in_frame(self.model, self.frame), frame=AT_REST)

    def at_rest(self) -> "Solution":
        """The same drive, as a guess in a frame that does not move."""
        return self._replace(frame=self.frame._replace(velocity=None))

    def set_free(self) -> "Solution":
        """The same solution in a frame that can move."""
        if self.moves:
            return self
        velocity = cast(Array, np.zeros(self.model.domain.translations))
        return self._replace(frame=self.frame._replace(velocity=velocity))

    @property
    def moves(self) -> bool:
        """Whether its frame can move, be that built into the model or not."""
        return self.frame.moves or moves(self.model)

    def is_still(self) -> bool:
        """Whether its velocity cannot be told from zero."""
        if self.frame.velocity is None:
            return True
        slowest = SLOWEST * float(velocity_unit(self.model, self.series))
        speed = np.linalg.norm(self.frame.velocity) / slowest
        return bool(speed < _AT_REST or speed < min(_ERRORS * float(self.error()), _MAY_BE_AT_REST))

    @property
    def periodic(self) -> bool:
        return self.resolution.periodic

    @property
    def points(self) -> int:
        return self.resolution.points

    @property
    def layout(self) -> Layout:
        return layout(self.model, self.points)

    @property
    def cycles(self) -> Scalar:
        """How many periods of the forcing the period holds."""
        forced = forcing_period(self.model, self.frame.angle)
        if forced is None:
            return cast(Scalar, np.ones(()))
        return jnp.maximum(jnp.round(detach(self.period / forced)), 1.0)

    def describe(self) -> str:
        return self.resolution.describe(self.model)

    def grid(self, *, fixed: bool = False) -> Grid:
        """Sizes that are all pinned are never left, so they repay a longer compilation."""
        often = self.resolution.is_fixed_by(self.pinned)
        return Grid.of(self.model, self.resolution, fixed=fixed, often=often, moving=self.moves)

    def check_size(self) -> None:
        check_size(self.model, self.resolution, self.moves)

    def problem(self) -> Problem:
        """The problem of solving this solution's own model, with it as the guess."""
        return pose(self.model, self.model, self.series, self.period, self.frame, self.cycles)

    def newton(self, method: ThreeTrajectories | None = None) -> Root:
        """Run Newton's method from this solution."""
        return newton(self.problem(), self.grid().by(method))

    def errors(self, root: Root) -> Errors:
        """Estimate the errors anew, with the Jacobian of a `root` at this solution."""
        model = self.framed().model
        errors = weigh(
            defects=defects(model, Grid.of(model, self.resolution), self.series, self.period),
            detail=find_detail(model, self.resolution, self.series, self.period),
            root=root,
            series=self.series,
            scale=drive_scale(self.series),
            weight=np.ones(2),
        )
        if not self.resolution.is_torus:
            return errors
        in_angle = angle_error(self.model, self.problem(), self.resolution, self.series, np.ones(2))
        return errors._replace(angles=in_angle)

    def estimate(self) -> Errors:
        """The estimated relative errors, by what is to blame. They are computed only once."""
        known = self._known_estimate()
        if known is not None:
            return known.errors
        root = self.newton()
        errors = self.errors(root)
        self.remember(errors, solved=self._lies_at(root))
        return errors

    def error(self) -> Scalar:
        """The estimated relative error, from every part of the resolution and from sampling."""
        return jax.device_put(self.estimate().whole())

    def remember(self, errors: Errors, *, solved: bool) -> None:
        """Keep an estimate for as long as the series lives, since it costs as much as a solve.

        `solved` says whether Newton's method, with Magnus steps, would leave this as it is.
        """
        # A NumPy array could be changed in place.
        if not isinstance(self.series, jax.Array) or is_traced((self, errors)):
            return
        _estimates[id(self.series)] = _Estimate(
            model=self.model,
            period=self.period,
            frame=self.frame,
            resolution=self.resolution,
            errors=errors,
            solved=solved,
        )
        weakref.finalize(self.series, _estimates.pop, id(self.series), None)

    def errors_if_solved(self) -> Errors | None:
        """The errors, if they are known and Newton's method is known to have nothing to add."""
        known = self._known_estimate()
        return known.errors if known is not None and known.solved else None

    def _known_estimate(self) -> _Estimate | None:
        """The estimate that was kept for these very arrays, if there is one."""
        known = _estimates.get(id(self.series))
        if known is None or known.model is not self.model or known.resolution != self.resolution:
            return None
        # A steady state's period is always 1, but is a new array each time that it is unwrapped.
        same_period = known.period is self.period or not self.periodic
        pairs = itertools.zip_longest(jax.tree.leaves(known.frame), jax.tree.leaves(self.frame))
        same_frame = all(a is b for a, b in pairs)
        return known if same_period and same_frame else None

    def _lies_at(self, root: Root) -> bool:
        """Whether Newton's method has ended here, within its tolerance. A failed root is NaN."""
        if is_traced((self, root.series)):
            return False
        series = np.asarray(self.series)
        drive_moved = np.linalg.norm(np.asarray(root.series) - series) / drive_scale(self.series)
        period_moved = abs(float(root.period) / float(self.period) - 1)
        speeds = zip(jax.tree.leaves(root.frame), jax.tree.leaves(self.frame), strict=True)
        same_frame = all(np.allclose(a, b, rtol=STEP_TOL, atol=0) for a, b in speeds)
        return bool(drive_moved < STEP_TOL and period_moved < STEP_TOL and same_frame)

    def residual(self) -> float:
        """How far the drive is from causing itself, apart from the force that a grid exerts."""
        return misfit(self.problem(), self.grid())

    def evaluate(
        self,
        quantity: Quantity,
        ts: Times = None,
        where: int | Float[Array, "dim points"] | None = None,
        at_rest: bool = False,
        lead: Float[ArrayLike, "..."] = 0.0,
    ) -> Inexact[Array, "... rows points"]:
        """A quantity on the solution's own grid, on a grid of `where` points, or at `where`.

        The positions move with the frame, unless they are `at_rest`. The second angle of a torus
        is ahead by `lead` turns.
        """
        where = self.points if where is None else where
        model = self.framed().model
        if self.resolution.is_torus:
            turns = np.asarray(lead, float)
            return evaluate_torus(
                model, self.series, self.period, self.resolution, quantity, ts, where, turns
            )
        if self.moves:
            return evaluate_moving(
                model, self.series, self.period, self.resolution, quantity, ts, where, at_rest
            )
        return evaluate(model, self.series, self.period, self.resolution, quantity, ts, where)

    def field_state(
        self, model: AbstractField, points: int, rows: int | None = None, lead: float = 0.0
    ) -> FieldState:
        """The state at time 0, with its past, for a simulation of `model`."""
        sizes = layout(model)
        times = self.resolution.steps if sizes.delayed or sizes.stages else 1
        period = namespace(self.period).asarray(self.period)
        ts = period * np.arange(times) / times if self.periodic else None
        angles = angles_of_values(self.resolution)

        def samples(quantity: Quantity) -> np.ndarray:
            values = self.evaluate(quantity, "nodes" if angles > 1 else ts, points, lead=lead)
            return namespace(values).asarray(values).reshape(-1, angles, *values.shape[-2:])

        past = samples("z")
        wanted = list(model.slow_variables())
        # The two models share the slow variables that they call alike.
        shared = [name for name in wanted if name in self.model.slow_variables()]
        known = {name: samples("drive")[:, :, slow_row(self.model, name)] for name in shared}
        start = slow_start(
            model, past[0, 0], {name: values[0, 0] for name, values in known.items()}
        )
        xp = namespace(start, known)
        shape = (*past.shape[:2], past.shape[-1])
        slow = [xp.broadcast_to(known.get(name, start[n]), shape) for n, name in enumerate(wanted)]
        slow = xp.stack(slow, axis=2) if slow else np.zeros((*shape[:2], 0, shape[2]))
        return state_after(model, past, slow, period, self.frame, rows)

    def recast(self, resolution: Resolution, model: AbstractField | None = None) -> "Solution":
        """This solution as a guess for another resolution, or for another model."""
        model = self.model if model is None else model
        old = self.layout
        new = layout(model, resolution.points)
        if old.drives != new.drives or (old.size != new.size and old.modes == new.modes):
            raise ValueError(
                f"The guess has {old.drives} drive(s) with {old.size} mode(s), but the model has "
                f"{new.drives} with {new.size}. Start afresh with `find_orbit`."
            )
        series = transfer(self.series, old, new, resolution.harmonics)
        series = with_angles(cast(Array, series), self.resolution.angles, resolution.angles)
        return Solution.of(model, series, self.period, resolution, self.pinned, self.frame)


def transfer(
    series: Float[Array | np.ndarray, "drives modes terms"],
    source: Layout,
    target: Layout,
    harmonics: int,
) -> Float[Array | np.ndarray, "drives new_modes new_terms"]:
    """`series` in another `Layout`, with another number of harmonics. New terms are zero."""
    if source.modes == target.modes and harmonics_of(series) == harmonics:
        return series
    xp = namespace(series)
    terms = 2 * harmonics + 1
    series = xp.asarray(series)[..., :terms]
    series = xp.pad(series, ((0, 0), (0, 0), (0, terms - series.shape[-1])))
    return rebase(cast(Array, series), source.modes, target.modes, 1)
