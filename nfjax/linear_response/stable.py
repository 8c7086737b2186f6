"""Whether a steady state is stable, which its spectrum needs. This works under `jit` too.

With the coupling cut, every point and every filter decays. So det F(s) has no pole in the right
half plane, and it tends to 1 there. By the argument principle, the state then has as many growing
modes as the times that det F(iω) turns by −π while ω runs from 0 to infinity (Nyquist's criterion).

A zero close to the axis turns the phase within a narrow band. It cannot hide between the nodes,
since log |det F| has a wide funnel round it, which the panels must resolve too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex

from .._compile import lean_jit
from .._errors import SizeLimitError, UnstableError
from .._tracing import concrete, detach, known_values, outside_trace
from ..equations.local import Series
from ..equations.symmetry import find_symmetries, phase_conditions
from ..interface.field import AbstractField
from ..interface.layout import layout
from ..parameters.parts import Scalar
from ..solutions.solution import Solution
from ..stability.refinement import analyse
from ..stability.roots import SearchRegion
from .panels import Panel, cover, rules
from .transfer import Transfer

# The most unknowns (drives × modes) for which the turns are counted. With more than the second
# number, the search of `floquet` is faster, and is used if the numbers are known.
_MAX_COUNTED = 1024
_USUALLY_COUNTED = 256
# log det F must be this close to a polynomial on each panel.
_SMOOTH = 1e-3
# Delays make it oscillate for ever. It has stopped turning where det F is this close to 1, at
# frequencies beyond the next multiple of the fastest pole.
_FAINT = 0.1
_BEYOND_POLES = 2.0
# A pattern that can slide has an eigenvalue of zero. The count passes to the right of that, at
# this share of the typical rate.
_PAST_NEUTRAL = 1e-6
# The tolerance of the search for eigenvalues.
_TOL = 1e-5


@lean_jit
def slides(model: AbstractField, series: Series, points: int) -> Bool[Array, ""]:
    """Whether the state is a pattern that can be moved at no cost."""
    symmetries = find_symmetries(model, False)
    return phase_conditions(series, layout(model, points).modes, symmetries).space_active.any()


class Turns(NamedTuple):
    """The phase of det F at the first node of all, and at the last node so far."""

    first: Scalar
    last: Scalar

    @classmethod
    def none(cls) -> "Turns":
        return cls(first=jnp.zeros(()), last=jnp.zeros(()))

    def after(
        self, transfer: Transfer, panel: Panel, logs: Complex[Array, " nodes"]
    ) -> tuple["Turns", Scalar]:
        """The phases after a panel with this log det F, and its error over the error allowed."""
        first, last = (jnp.where(panel.start == 0, logs.imag[0], phase) for phase in self)
        phases = jnp.unwrap(jnp.append(last, logs.imag))[1:]
        excess = abs(rules()[1:] @ (logs.real + 1j * phases)).sum() / _SMOOTH
        is_far = panel.frequencies(transfer.rate)[0] > _BEYOND_POLES * abs(transfer.poles).max()
        has_faded = is_far & (abs(jnp.exp(logs) - 1).max() < _FAINT)
        return Turns(first=first, last=phases[-1]), jnp.where(has_faded, 0.0, excess)

    def growing(self, is_whole: Bool[Array, ""]) -> Scalar:
        """The number of growing modes, or NaN if the panels did not reach infinity."""
        return jnp.where(is_whole, jnp.round((self.first - self.last) / np.pi), np.nan)


@lean_jit
def growing_modes(model: AbstractField, series: Series, points: int) -> Scalar:
    """The number of eigenvalues with a positive real part, or NaN if one may be on the axis."""
    transfer = Transfer.of(model, series, points, "voltage")
    offset = jnp.where(slides(model, series, points), _PAST_NEUTRAL * transfer.rate, 0.0)

    def add(turns: Turns, panel: Panel) -> tuple[Turns, Scalar]:
        exponents = offset + 1j * panel.frequencies(transfer.rate)
        logs = transfer.map(transfer.log_determinant, exponents, transfer.unknowns)
        return turns.after(transfer, panel, logs)

    covered = cover(add, Turns.none())
    return covered.total.growing(covered.is_whole)


def check_stable(
    solution: Solution, user: str, counts_later: bool = False
) -> Bool[Array, ""] | bool:
    """Raise if a steady state is known not to be stable, and otherwise return whether it is.

    A caller that `counts_later` gets the turns from its own work, and passes them to `judge`.
    """
    sizes = solution.layout
    unknowns = sizes.drives * sizes.size
    known = known_values(solution)
    # Only the search of `floquet` knows of the waves that are too short for the grid.
    is_continuum = solution.model.domain.translations and solution.points > 1
    is_dear = unknowns > _USUALLY_COUNTED and not counts_later
    if known is not None and (is_continuum or is_dear):
        with outside_trace():
            region = SearchRegion(wanted=None, progress=False, eigenfunctions=False)
            spectrum = analyse(known, region, _TOL).spectrum()
        return judge(spectrum.n_unstable if spectrum.certain else np.nan, user)
    if counts_later:
        return True
    if unknowns > _MAX_COUNTED:
        raise SizeLimitError(
            f"Under jit or vmap, {user} can check the stability of up to {_MAX_COUNTED} drive "
            f"modes, and this state has {unknowns}. Check it with `floquet`, and pass "
            "stability=False."
        )
    return judge(growing_modes(*detach((solution.model, solution.series)), solution.points), user)


def judge(growing: Scalar | float, user: str) -> Bool[Array, ""] | bool:
    """Whether a state with this many growing modes is stable. If known not to be, it raises."""
    count = concrete(growing)
    if count is None:
        return jnp.asarray(growing) == 0
    if np.isnan(count):
        raise UnstableError(
            f"{user} needs a stable state, and this one is at a bifurcation or may be unstable: "
            "an eigenvalue is too close to the axis to tell. See `floquet`."
        )
    if count:
        raise UnstableError(
            f"The state is unstable, with {abs(int(count))} growing mode(s), so it has no spectrum "
            f"and no lasting response: a weak input grows without bound. {user} needs a stable "
            "state. Change the parameters, or use `simulate` with noise."
        )
    return True
