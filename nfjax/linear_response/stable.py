"""Whether a steady state is stable, which its spectrum needs. This works under `jit` too.

With the coupling cut, every point and every filter decays. So det F(s) has no pole in the right
half plane, and it tends to 1 there. By the argument principle, the state then has as many growing
modes as the times that det F(iω) turns by −π while ω runs from 0 to infinity (Nyquist's criterion).

A zero close to the axis turns the phase within a narrow band. It cannot hide between the nodes,
since log |det F| has a wide funnel round it, which the panels must resolve too.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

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
MAX_COUNTED = 1024
_USUALLY_COUNTED = 256
# log det F must be this close to a polynomial on each panel.
_SMOOTH = 1e-3
# Delays make it oscillate for ever. It has stopped turning where it is below this, at frequencies
# beyond the next multiple of the fastest pole.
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


@lean_jit
def growing_modes(model: AbstractField, series: Series, points: int) -> Scalar:
    """The number of eigenvalues with a positive real part, or NaN if one may be on the axis."""
    transfer = Transfer.of(model, series, points, "voltage")
    rate = transfer.rate
    offset = jnp.where(slides(model, series, points), _PAST_NEUTRAL * rate, 0.0)
    far = _BEYOND_POLES * abs(transfer.poles).max()

    def add(phases: Array, panel: Panel) -> tuple[Array, Scalar]:
        """`phases` are that at the first node of all, and that at the last node so far."""
        omega = panel.frequencies(rate)
        logs = transfer.map(transfer.log_determinant, offset + 1j * omega, transfer.unknowns)
        first, last = jnp.where(panel.start == 0, logs.imag[0], phases)
        phase = jnp.unwrap(jnp.append(last, logs.imag))[1:]
        excess = abs(rules()[1:] @ (logs.real + 1j * phase)).sum() / _SMOOTH
        has_faded = (omega[0] > far) & (abs(logs).max() < _FAINT)
        return jnp.stack([first, phase[-1]]), jnp.where(has_faded, 0.0, excess)

    covered = cover(add, jnp.zeros(2))
    first, last = covered.total
    return jnp.where(covered.is_whole, jnp.round((first - last) / np.pi), np.nan)


def check_stable(solution: Solution, user: str) -> Bool[Array, ""] | bool:
    """Raise if a steady state is known not to be stable, and otherwise return whether it is."""
    sizes = solution.layout
    unknowns = sizes.drives * sizes.size
    known = known_values(solution)
    is_continuum = solution.model.domain.translations and solution.points > 1
    if known is not None and (is_continuum or unknowns > _USUALLY_COUNTED):
        with outside_trace():
            region = SearchRegion(wanted=None, progress=False, eigenfunctions=False)
            spectrum = analyse(known, region, _TOL).spectrum()
        growing = spectrum.n_unstable if spectrum.certain else np.nan
    elif unknowns > MAX_COUNTED:
        raise SizeLimitError(
            f"Under jit or vmap, {user} can check the stability of up to {MAX_COUNTED} drive "
            f"modes, and this state has {unknowns}. Check it with `floquet`, and pass "
            "stability=False."
        )
    else:
        growing = growing_modes(*detach((solution.model, solution.series)), solution.points)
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
