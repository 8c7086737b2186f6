"""How near a torus is to locking.

Let φ be the phase in time and θ the second angle, with the frequencies f₁ and f₂. The angle
χ = mφ + nθ turns at the detuning ν = m f₁ + n f₂. If that is small, χ obeys Adler's equation,

    χ' = 2π (δ − c sin χ),

which locks for |δ| < c. Otherwise ν² = δ² − c², and χ runs ahead of its mean and behind it. That
modulation has the harmonics 2 rᵏ/k, with the depth r = (|δ| − |ν|)/c, which is 1 where it locks. So

    c = 2 r |ν| / (1 − r²).

A modulation of φ by ψ gives the drive's line at f₁ two sidebands, at f₁ ± ν, each with the share
ψ/2 of its amplitude. The same holds for θ. So the sidebands give r, and r gives the width c. They
also hold what the torus would have there with no resonance. That part makes r too large, and it
counts for less in c the smaller ν is.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._tracing import StagedArray, namespace
from ..coupling.angles import by_angle
from ..interface.field import AbstractField, forcing_period
from ..parameters.parts import Scalar
from .linear import TINY
from .local import Series, drive_scale

# A torus is rough if the last quarter of its harmonics in θ holds this share of all of them.
_ROUGH = 2e-2
# Less than this share of the drive can be the error of Newton's method.
_NOISE = 1e-8
# If the series has room for no more than this many harmonics of χ, its last quarter may miss them.
_FEW_HARMONICS = 3
# Two lines are in resonance only if their detuning is below this share of the lower frequency.
_NEAR = 0.1


class Resonances(NamedTuple):
    """For each harmonic n in θ, the two m for which the detuning is nearest to zero."""

    m: Int[StagedArray, " pairs"]
    n: Int[np.ndarray, " pairs"]
    # In units of f₁.
    detuning: Float[StagedArray, " pairs"]
    # It is zero for a pair that the series does not hold, or whose m and n have a common factor.
    depth: Float[StagedArray, " pairs"]
    # Whether the detuning is small enough for Adler's equation.
    is_near: Bool[StagedArray, " pairs"]

    @property
    def width(self) -> Float[StagedArray, " pairs"]:
        """For a small depth, by what share f₂/f₁ can be off −m/n while the rhythms still lock."""
        return 2 * self.depth * abs(self.detuning) / (abs(self.m) + TINY)


def _lines(series: Series, angles: int) -> Float[StagedArray, "2*harmonics+1 angle_harmonics"]:
    """The amplitude of each exp(imφ + inθ) in the whole drive, from m = −harmonics and n = 0."""
    xp = namespace(series)
    terms = by_angle(xp.asarray(series), angles)
    in_angle = (terms[:, 1::2] - 1j * terms[:, 2::2]) / np.sqrt(2)
    in_angle = xp.concatenate([terms[:, :1], in_angle], axis=1)
    cosines = in_angle[..., 1::2] / np.sqrt(2)
    sines = in_angle[..., 2::2] / np.sqrt(2)
    downwards = (cosines + 1j * sines)[..., ::-1]
    amplitudes = xp.concatenate([downwards, in_angle[..., :1], cosines - 1j * sines], axis=-1)
    return xp.sqrt(xp.sum(abs(amplitudes) ** 2, axis=(0, 2))).T


def resonances(model: AbstractField, series: Series, period: Scalar, angles: int) -> Resonances:
    """Read the resonances off a torus. The model must be that in its frame."""
    angle = model._second_angle
    assert angle is not None
    xp = namespace(series, period, angle)
    lines = _lines(series, angles)
    harmonics = len(lines) // 2
    most = angles // 2
    ratio = xp.asarray(period) / xp.asarray(angle.period)
    n = np.repeat(np.arange(1, most + 1), 2)
    m = -(xp.floor(n * ratio).astype(int) + np.tile([0, 1], most))

    def share(line: tuple[int, int], sign: int) -> Array:
        """That of the sideband at (m, n) ± line, or infinity if the series does not hold it."""
        row = harmonics + m + sign * line[0]
        column = n + sign * line[1]
        is_held = (0 <= row) & (row < len(lines)) & (column <= most)
        sideband = lines[xp.clip(row, 0, len(lines) - 1), np.minimum(column, most)]
        return xp.where(is_held, sideband / (lines[harmonics + line[0], line[1]] + TINY), np.inf)

    # An input's phase is never modulated. Of two sidebands, the weaker holds less that is foreign.
    depth = xp.zeros(len(n))
    if forcing_period(model) is None:
        depth += xp.maximum(abs(m), 1) * xp.minimum(share((1, 0), 1), share((1, 0), -1))
    if not angle.terms:
        depth += n * xp.minimum(share((0, 1), 1), share((0, 1), -1))
    detuning = m + n * ratio
    counts = (m != 0) & (xp.gcd(m, n) == 1) & xp.isfinite(depth)
    return Resonances(
        m=m,
        n=n,
        detuning=detuning,
        depth=xp.where(counts, depth, 0.0),
        is_near=abs(detuning) < _NEAR * xp.minimum(ratio, 1),
    )


def is_smooth(model: AbstractField, series: Series, period: Scalar, angles: int) -> Bool[Array, ""]:
    """Whether a root is a torus, and not what a finite series makes of locked or chaotic motion.

    Such a root has harmonics in θ that do not decay, or a modulation too deep for its series.
    """
    terms = by_angle(jnp.asarray(series), angles)
    outer = jnp.linalg.norm(terms[:, 3 * angles // 4 :].ravel())
    decays = outer < _ROUGH * jnp.linalg.norm(terms[:, 1:].ravel()) + _NOISE * drive_scale(series)
    found = resonances(model, series, period, angles)
    room = jnp.minimum(angles // 2 // found.n, series.shape[-1] // 2 // jnp.maximum(-found.m, 1))
    is_cut = found.is_near & (room <= _FEW_HARMONICS) & (found.depth ** (room + 1) > _ROUGH)
    return decays & ~is_cut.any()
