"""Taking a solution as the guess for a new run, with the sizes that its user has pinned."""

import equinox as eqx

from .._arguments import whole_number
from ..equations.ladder import fewest_steps
from ..equations.resolution import MAX_HARMONICS, MAX_STEPS, Resolution, check_size
from ..interface.field import AbstractField, forcing_period
from ..interface.first_grid import default_points
from ..interface.layout import check_points, layout
from ..simulation.start import check_compatible
from .solution import Solution
from .solve import alike, require_same_inputs, solve_near


def read_pins(
    model: AbstractField, points: int | None, harmonics: int | None, steps: int | None
) -> dict[str, int]:
    """The parts of the resolution that the user has fixed, checked against the limits."""
    pins = {}
    if points is not None:
        pins["points"] = check_points(model, points)
    if harmonics is not None:
        pins["harmonics"] = whole_number("harmonics", harmonics, 1, MAX_HARMONICS)
    if steps is not None:
        if harmonics is None:
            raise ValueError("To pin `steps`, pin `harmonics` too.")
        pins["steps"] = whole_number("steps", steps, 2 * pins["harmonics"] + 2, MAX_STEPS)
    if pins:
        least = Resolution.constant(default_points(model))
        if "harmonics" in pins:
            least = least._replace(steps=fewest_steps(pins["harmonics"]))
        check_size(model, least._replace(**pins))
    return pins


def adopt(model: AbstractField, solution: Solution, pins: dict[str, int]) -> Solution:
    """Turn a solution into a guess for `model`, with the given parts of its resolution pinned."""
    check_compatible(model, solution.model)
    require_same_inputs(model, solution)
    if alike(model, solution.model) and not eqx.tree_equal(model, solution.model):
        # Starting along the tangent reaches further than a plain Newton iteration.
        moved, root = solve_near(model, solution)
        solution = moved if root.converged else solution
    points, harmonics, steps, _ = solution.resolution
    if points == 1 or layout(model).modes != layout(solution.model).modes:
        # The new model may vary in space, or have modes that the old grid cannot hold.
        points = max(points, default_points(model))
    if not solution.periodic:
        pins = {name: size for name, size in pins.items() if name == "points"}
    elif "harmonics" in pins:
        steps = fewest_steps(pins["harmonics"], steps)
    elif steps < 4 * harmonics:
        # Only a pin gives so few steps, and the new run does not have that pin.
        steps = fewest_steps(harmonics)
    resolution = solution.resolution._replace(points=points, steps=steps)._replace(**pins)
    check_size(model, resolution, solution.moves)
    guess = solution.recast(resolution, model)
    angle = solution.frame.angle
    forcing = forcing_period(model, angle)
    if forcing is not None and forcing_period(solution.model, angle) is not None:
        # A forced orbit keeps its number of cycles when the period of the forcing changes.
        guess = guess._replace(period=solution.cycles * forcing)
    return guess._replace(pinned=tuple(pins))
