"""The grid that a search or a simulation starts on, if the user gives none."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._compile import lean_jit
from .._tracing import concrete
from ..coupling.domains import MAX_POINTS
from ..coupling.gains import decaying_terms, relative_gains_from
from ..coupling.modes import largest
from ..parameters.sampling import hides_features
from .field import AbstractField
from .layout import connections, layout
from .probe import samples_in_space
from .promises import examine
from .trials import ROUNDING

# A first grid has every wave that a kernel passes with this share of its largest gain.
_FAINT = 0.01
# By dimension, it has at most this many times the domain's usual points a side for that. A kernel
# that is almost local would otherwise ask for more points than any pattern needs.
_MOST_FOR_KERNEL = {1: 16, 2: 4}
# By dimension, the usual points a side are divided by this if a `LocalKernel` is the only kernel
# that passes every wave. Every point then has unknowns of its own.
_FEWER_IF_LOCAL = {1: 8, 2: 4}
# A first grid has at least this many points in the shortest wave of a finite Fourier series.
_POINTS_PER_WAVE = 4
# It also shows every feature of the model that has this share of the range of its values.
_VISIBLE = 0.05
# By dimension, the most points a side that it takes for that.
_MOST_TO_SEE = {1: 4096, 2: 128}


@lean_jit
def _faint_beyond(model: AbstractField) -> Bool[Array, " grids"] | None:
    """For grids of 2, 4, 8, ... points, whether the waves that they lack have only faint gains.

    Only wrapped kernels count. The result is `None` if the model has none.
    """
    domain = model.domain
    terms = [term for link in connections(model) for _, term in decaying_terms(link.kernel)]
    if not terms:
        return None
    # A grid of 2n points lacks the waves from n on.
    orders = 2 ** np.arange(MAX_POINTS.bit_length() // domain.dim)
    orders = orders[orders**domain.dim <= MAX_POINTS // 2**domain.dim]
    shares = jnp.stack([relative_gains_from(term, domain, orders) for term in terms])
    return jax.lax.cummax(shares.max(axis=0), reverse=True) < _FAINT


def default_points(model: AbstractField, uniform_start: bool = True) -> int:
    """The points a side of the first grid, or 1 if neither model nor start varies in space.

    The domain's usual grid is adjusted to the kernels, and then refined until it shows every
    feature of the profiles and of the model's own code.
    """
    domain = model.domain
    fixed_modes = layout(model).modes
    points = domain.default_points
    if not domain.translations:
        return points
    on_a_grid = layout(model, 2)
    faint = _faint_beyond(model) if on_a_grid.truncated else None
    if faint is not None:
        too_coarse = np.sum(~np.asarray(faint))
        most = points * _MOST_FOR_KERNEL[domain.dim]
        points = int(np.clip(2 ** (1 + too_coarse), points, most))
    elif uniform_start and not fixed_modes and examine(model).uniform:
        return 1
    elif on_a_grid.local:
        points //= _FEWER_IF_LOCAL[domain.dim]
    while points < _POINTS_PER_WAVE * largest(fixed_modes):
        points *= 2
    return _points_to_see(model, points)


def _points_to_see(model: AbstractField, points: int) -> int:
    """Double `points` until no feature lies between them, where no search would notice it."""
    most = _MOST_TO_SEE[model.domain.dim]
    for values in samples_in_space(model, points):
        samples = concrete(values)
        if samples is None or len(set(samples.shape)) > 1:
            continue
        side = len(samples)
        faint = _VISIBLE * np.ptp(samples) + ROUNDING * abs(samples).max()
        while points < min(side, most) and side % points == 0:
            if not hides_features(samples, side // points, faint):
                break
            points *= 2
    return points
