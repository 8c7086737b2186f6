"""The linearised flow over one period, by nfjax's own Runge-Kutta step and by Diffrax.

Both take the same classical steps on the same vector field, so they must give the same values.
Diffrax is stepped by hand, which is its cheapest form: there is no controller and nothing is saved.
"""

from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from nfjax._compile import lean_jit
from nfjax.equations.flow import linear_flow, runge_kutta
from nfjax.equations.grid import Grid
from nfjax.equations.resolution import Resolution

from .large import pacemaker
from .timing import Result, once

_STEPS = 128
_PERIOD = 2.4
_TURNS = 25


class _Classical(diffrax.AbstractERK):
    tableau: ClassVar = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]), np.array([0.0, 0.5]), np.array([0.0, 0.0, 1.0])),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
        c=np.array([0.5, 0.5, 1.0]),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms):
        return 4


@lean_jit
def _by_own_steps(flow, x, h, steps):
    def step(k, x):
        return runge_kutta(lambda node, x: flow.rates(2 * k + node, x, None)[0], x, h)

    return jax.lax.fori_loop(0, steps, step, x)


@lean_jit
def _by_diffrax(flow, x, h, steps):
    # Time is counted in steps, so twice the time is the node.
    term = diffrax.ODETerm(lambda t, x, _: h * flow.rates(jnp.round(2 * t).astype(int), x, None)[0])
    solver = _Classical(scan_kind="lax")

    def step(k, x):
        return solver.step(term, k + 0.0, k + 1.0, x, None, None, False)[0]

    return jax.lax.fori_loop(0, steps, step, x)


def over_a_period(name: str, points: int, columns: int) -> Result:
    """The least times of each for a `pacemaker`, with `columns` perturbations side by side."""
    model = pacemaker(name)
    grid = Grid.of(model, Resolution(points, 2, 2 * _STEPS), matrix_free=True)
    # The time does not depend on the solution, so the flow is that about no drive.
    series = np.zeros((grid.layout.drives, grid.layout.size, 5))
    flow = linear_flow(model, grid, series, np.array(_PERIOD))
    x = jnp.asarray(np.random.default_rng(0).normal(size=(flow.rows, columns, flow.points)))
    h = np.array(_PERIOD / _STEPS)
    calls = {
        "own": lambda: _by_own_steps(flow, x, h, np.array(_STEPS)),
        "diffrax": lambda: _by_diffrax(flow, x, h, np.array(_STEPS)),
    }
    assert_allclose(calls["diffrax"](), calls["own"](), atol=1e-10)
    # In turns, so that a change in the machine's speed reaches both.
    turns = [{tool: once(call)[0] for tool, call in calls.items()} for _ in range(_TURNS)]
    return {tool: min(turn[tool] for turn in turns) for tool in calls}
