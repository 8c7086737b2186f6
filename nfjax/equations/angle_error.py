"""The error from the second angle of a torus.

What a torus causes beyond its last harmonic in that angle is no measure of this error. A harmonic
that is nearly in resonance is magnified by the inverse of its detuning. So the error is the step
that Newton's method would take with the angles of the next rung. If those turn out to be needed,
their kernels are compiled already.
"""

import numpy as np

from .._tracing import namespace
from ..coupling.angles import with_angles
from ..interface.field import AbstractField
from ..parameters.parts import Scalar
from .accuracy import ROUGHLY, relative_error
from .grid import Grid
from .jacobian import linearise
from .ladder import angles_after
from .linear import Vector, solve_with
from .local import Series
from .resolution import Resolution
from .system import Problem
from .unknowns import unpack


def angle_error(
    model: AbstractField,
    problem: Problem,
    resolution: Resolution,
    series: Series,
    weight: np.ndarray,
) -> Scalar:
    """The relative error of the torus that is the problem's guess, and has this `series`.

    The `weight` is that of `weigh`.
    """
    xp = namespace(problem)
    finer = resolution._replace(angles=angles_after(resolution.angles))

    def padded(vector: Vector) -> Vector:
        parts = unpack(xp.asarray(vector), problem.translations)
        drive = with_angles(parts.drive.reshape(series.shape), resolution.angles, finer.angles)
        return parts._replace(drive=drive).pack()

    wider = problem._replace(y=padded(problem.y), normal=padded(problem.normal))
    system = wider.system(Grid.of(model, finer))
    residual, inverse = linearise(system, wider.y)
    change = xp.asarray(solve_with(inverse, xp.asarray(residual), ROUGHLY))
    # The unfoldings hold the pull of the grid, which belongs to the points.
    parts = unpack(change, problem.translations)._replace(unfoldings=xp.zeros(0))
    return relative_error(parts, series, xp.asarray(problem.scale), weight)
