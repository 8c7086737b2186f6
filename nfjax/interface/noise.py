"""Currents that users add to a model for one call: noise, and the weak input of a response."""

from collections.abc import Callable, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._arguments import UserArray, real_array
from .._blocks import round_up
from .._compile import lean_jit
from .._records import record
from .._tracing import concrete, namespace
from ..coupling.domains import AbstractDomain, AbstractPeriodicDomain
from ..parameters.parts import Profile, Spatial, is_real, read_parameter, values_of
from .field import AbstractField
from .inputs import by_population
from .trials import FEW, differ, local_terms, scattered, spaced, trial_arguments, trial_sites

# A number, a function of x or samples; or a list with one of these for each population.
UserAmplitude = UserArray | Callable[..., object] | Profile | Sequence[object]
# A length or a function of the distance on a ring or a torus, and a matrix on a network.
UserCorrelation = UserArray | Callable[..., object]
# A number or samples for each population.
Amplitudes = tuple[Spatial, ...]

# A Gaussian correlation is wrapped from this many copies of the domain on each side.
_IMAGES = 9
# A variance below this share of the largest is rounding. One that is further below zero is a fault.
_ROUNDING = 1e-13
_NEGATIVE = 1e-8
# The coefficients are linear in a current if their second difference is below this.
_LINEAR = 1e-9


def read_amplitudes(model: AbstractField, name: str, given: UserAmplitude) -> Amplitudes:
    """Read an amplitude as that of a `Forcing` is read. Errors call it `name`."""
    value = by_population(read_parameter(name, given), model.n_populations, model.domain, name)
    rows = value if isinstance(value, tuple) else (value,) * model.n_populations

    def read(row: object) -> Spatial:
        if isinstance(row, Profile):
            return row.offset + row.scale * read(row.shape)
        if not callable(row) and not is_real(row):
            raise TypeError(f"{name} must be real numbers or a function of x; got {given!r:.80}.")
        known = None if callable(row) else concrete(row)
        if known is not None and not np.isfinite(known).all():
            raise ValueError(f"{name} must be finite, but it holds NaN or infinity.")
        is_number = not callable(row) and not np.ndim(cast(Spatial, row))
        return values_of(cast(Spatial, row) if is_number else model._sample(row, name))

    return tuple(map(read, rows))


def read_noise(model: AbstractField, given: UserAmplitude) -> Amplitudes:
    """Read the strength of a noise."""
    amplitudes = read_amplitudes(model, "noise", given)
    for known in map(concrete, amplitudes):
        if known is not None and (known < 0).any():
            raise ValueError(
                f"noise is the strength σ of the current σ ξ(t), and must not be negative; got "
                f"{known.min():g}."
            )
    return amplitudes


def varies_in_space(amplitudes: Amplitudes, correlation: UserCorrelation | None = None) -> bool:
    return correlation is not None or any(row.ndim for row in amplitudes)


@lean_jit
def on_grid(
    domain: AbstractDomain, amplitudes: Amplitudes, points: int
) -> Float[Array, "populations points"]:
    rows = (domain.resample(row, points) if row.ndim else row for row in amplitudes)
    return jnp.stack([jnp.broadcast_to(row, points**domain.dim) for row in rows])


@record
class Noise:
    """White noise on a grid. It is a sum of patterns in space, each with a noise of its own.

    Each population has its own noises. On a network the patterns are the nodes, or the columns of
    `mixing`. On a ring or a torus there is one uniform pattern, or else they are the waves
    cos kx + sin kx of the grid, times `gains`.
    """

    amplitude: Float[Array, "populations points"]
    mixing: Float[Array, "points points"] | None
    gains: Float[Array, "*side"] | None
    # Whether the amplitudes and the correlation are possible ones. If known, they always are.
    is_valid: Bool[Array | np.ndarray, ""]
    is_uniform: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        domain: AbstractDomain,
        amplitudes: Amplitudes,
        correlation: UserCorrelation | None,
        points: int,
    ) -> "Noise":
        xp = namespace(amplitudes)
        is_valid = xp.all(xp.array([xp.all(xp.asarray(row) >= 0) for row in amplitudes]))
        mixing = None
        gains = None
        if correlation is not None:
            if isinstance(domain, AbstractPeriodicDomain):
                variances = _variances_of_waves(domain, correlation, points)
                gains = _root(variances)
            else:
                variances, mixing = _mixing_of_nodes(correlation, points)
            is_valid &= _is_possible(variances)
        return cls(
            amplitude=on_grid(domain, amplitudes, points),
            mixing=mixing,
            gains=gains,
            is_valid=is_valid,
            is_uniform=bool(domain.translations) and correlation is None,
        )

    @property
    def patterns(self) -> int:
        return 1 if self.is_uniform else self.amplitude.shape[1]

    def in_space(self, weights: Float[Array, "*batch patterns"]) -> Float[Array, "*batch #points"]:
        """The sum of the patterns with these weights, before the amplitude."""
        if self.mixing is not None:
            return weights @ self.mixing.T
        if self.gains is None:
            return weights
        scaled = self.gains * weights.reshape(*weights.shape[:-1], *self.gains.shape)
        waves = jnp.fft.fftn(scaled, axes=range(-self.gains.ndim, 0))
        return (waves.real - waves.imag).reshape(weights.shape)

    def patterns_in_use(self) -> Int[np.ndarray, " patterns"]:
        """The patterns, without most of the waves that are known to have no variance."""
        gains = None if self.gains is None else concrete(self.gains)
        if gains is None:
            return np.arange(self.patterns)
        return np.argsort(-gains.ravel())[: round_up(int(np.count_nonzero(gains)))]

    def currents(self) -> Float[Array, "populations noises points"]:
        """The current that each independent noise multiplies."""
        return _currents(self, self.patterns_in_use())

    def draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "count populations points"]:
        """The noise's integral over each of `count` units of time."""
        # Single precision is drawn far faster, and a random number needs no more digits.
        white = jax.random.normal(key, (count, len(self.amplitude), self.patterns), np.float32)
        return self.amplitude * self.in_space(white.astype(float))


@lean_jit
def _currents(
    noise: Noise, patterns: Int[np.ndarray, " patterns"]
) -> Float[Array, "populations noises points"]:
    shapes = noise.in_space(jax.nn.one_hot(patterns, noise.patterns, dtype=float))
    own = np.eye(len(noise.amplitude))[:, :, None, None]
    currents = own * noise.amplitude[:, None, None] * shapes
    return jnp.reshape(currents, (len(currents), -1, currents.shape[-1]))


def _root(variances: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a derivative of zero where the variance is rounding."""
    xp = namespace(variances)
    counts = variances > _ROUNDING * variances.max()
    return xp.where(counts, xp.sqrt(xp.where(counts, variances, 1.0)), 0.0)


def _is_possible(variances: Float[Array, "..."]) -> Bool[Array, ""]:
    """Whether no pattern has a negative variance. If that is known to be false, it raises."""
    is_possible = variances.min() >= -_NEGATIVE * variances.max()
    known = concrete(is_possible)
    if known is not None and not known:
        raise ValueError(
            "No noise has this correlation, since it would give some pattern a negative variance. "
            "A matrix must be positive semidefinite, and a function must have no negative Fourier "
            "coefficient on the domain. A Gaussian is best given by its length."
        )
    return is_possible


def _variances_of_waves(
    domain: AbstractPeriodicDomain, correlation: UserCorrelation, points: int
) -> Float[Array, "*side"]:
    """The variance of each of the grid's waves. They add up to 1."""
    known = concrete(domain.sides)
    sides = domain.sides if known is None else known
    units = domain.units(points)
    offsets = sides[:, None] * np.minimum(units, 1 - units)
    if callable(correlation):
        distances = namespace(offsets).linalg.norm(offsets, axis=0)
        values = real_array("The result of correlation", correlation(distances))
        if values.shape != distances.shape:
            raise ValueError(
                f"correlation must return one value for each distance; got shape {values.shape}."
            )
    else:
        values = _wrapped_gaussian(offsets, sides, real_array("correlation", correlation))
    _require_ones(values[:1], "at the distance zero")
    xp = namespace(values)
    values = xp.asarray(values).reshape((points,) * domain.dim)
    return xp.fft.fftn(values, norm="forward").real


def _wrapped_gaussian(
    offsets: Float[Array | np.ndarray, "dim points"],
    sides: Float[Array | np.ndarray, " dim"],
    length: Float[Array | np.ndarray, "..."],
) -> Float[Array, " points"]:
    """exp(−distance²/2 length²), wrapped round the domain and scaled to 1 at zero."""
    known = concrete(length)
    if length.ndim or (known is not None and not 0 < known < np.inf):
        raise ValueError(
            "On a ring or a torus, correlation must be a positive length or a function of the "
            f"distance; got {length!r:.80}."
        )
    xp = namespace(offsets, length)
    # A longer one is uniform to fifteen digits.
    length = xp.minimum(length, 4 / 3 * sides)[:, None]
    images = np.arange(-_IMAGES, _IMAGES + 1)[:, None, None] * sides[:, None]
    values = xp.exp(-(((offsets + images) / length) ** 2) / 2).sum(axis=0).prod(axis=0)
    return values / values[0]


def _mixing_of_nodes(
    correlation: UserCorrelation, nodes: int
) -> tuple[Float[Array, " nodes"], Float[Array, "nodes nodes"]]:
    """The eigenvalues of a matrix of correlations, and an L for which it is L Lᵀ."""
    matrix = None if callable(correlation) else real_array("correlation", correlation)
    if matrix is None or matrix.shape != (nodes, nodes):
        raise ValueError(f"On this network, correlation must be a matrix of {nodes} × {nodes}.")
    _require_ones(matrix.diagonal(), "on its diagonal")
    known = concrete(matrix)
    if known is not None and not np.allclose(known, known.T, rtol=0, atol=_NEGATIVE):
        raise ValueError("correlation must be a finite, symmetric matrix.")
    xp = namespace(matrix)
    variances = xp.linalg.eigvalsh(matrix)
    # Cholesky's factor has a derivative where eigenvalues are equal. It needs them all above zero.
    least = _ROUNDING * nodes - xp.minimum(variances.min(), 0)
    lift = least if xp is np else jax.lax.stop_gradient(least)
    return variances, xp.linalg.cholesky(matrix + lift * np.eye(nodes))


def _require_ones(values: Float[Array | np.ndarray, " values"], where: str) -> None:
    known = concrete(values)
    if known is not None and not np.allclose(known, 1, rtol=0, atol=_NEGATIVE):
        raise ValueError(f"correlation must be 1 {where}. The strength goes in `noise`.")


@lean_jit
def _try_current(model: AbstractField) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether a current changes the model's equations, and whether it does so in proportion."""
    sites = trial_sites(model, spaced(model.domain.dim, FEW))
    z, drive, t = trial_arguments(model, FEW)
    current = scattered(model.n_populations, FEW)

    def terms(factor: Array) -> list[Array]:
        return local_terms(sites.in_time(current=factor * current), z, drive, t)

    def at(index: int) -> list[Array]:
        return [values[index] for values in trials]

    trials = jax.vmap(terms)(jnp.array([0.0, 1.0, -7.0]))
    extended = [none - 7 * (one - none) for none, one in zip(at(0), at(1), strict=True)]
    return differ(at(0), at(1)), ~differ(at(2), extended, _LINEAR)


def check_current(model: AbstractField, *, must_be_linear: bool) -> None:
    """Raise unless a current can be added to a model whose numbers are known."""
    has_effect, is_linear = _try_current(model)
    name = type(model).__name__
    if not has_effect:
        raise ValueError(
            f"Noise and weak currents enter a model where its forcing does, but that has no effect "
            f"in {name}. Add `self.forcing(t, population)` to the current in `coefficients`."
        )
    if must_be_linear and not is_linear:
        raise ValueError(
            f"{name} is not linear in its forcing, so white noise has no meaning there. Give a "
            "smooth noise as a Stimulus."
        )
