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

import nfjax as nf
from nfjax._compile import lean_jit
from nfjax.equations.flow import linear_flow, runge_kutta
from nfjax.equations.grid import Grid
from nfjax.solutions.results import unwrap

from .large import pacemaker
from .timing import Result, once, warm

_STEPS = 256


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


def over_a_period(name: str, columns: int) -> Result:
    """`name` is that of a `pacemaker`, and `columns` the perturbations that go side by side."""
    model = pacemaker(name)
    orbit = unwrap(nf.find_orbit(model, model.state(rate=0.3, voltage=-1.0), progress=False))
    grid = Grid.of(model, orbit.resolution._replace(steps=2 * _STEPS), matrix_free=True)
    flow = linear_flow(model, grid, orbit.series, orbit.period)
    x = np.random.default_rng(0).normal(size=(flow.rows, columns, flow.points))
    arguments = flow, jnp.asarray(x), orbit.period / _STEPS, np.array(_STEPS)
    own_cold, own = once(lambda: _by_own_steps(*arguments))
    diffrax_cold, other = once(lambda: _by_diffrax(*arguments))
    assert_allclose(other, own, atol=1e-10)
    return {
        "own": warm(lambda: _by_own_steps(*arguments)),
        "diffrax": warm(lambda: _by_diffrax(*arguments)),
        "own_cold": own_cold,
        "diffrax_cold": diffrax_cold,
    }
