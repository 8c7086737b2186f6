"""A kernel that the user gives as a function, and its sampling when a model is built."""

import math
import warnings
from collections.abc import Callable
from typing import TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._arguments import UserArray
from .._errors import AccuracyWarning
from .._tracing import concrete, is_traced
from ..parameters.parts import Scalar, as_parameter, check_field, put
from ..parameters.trees import note_field, rebuild
from .broad_kernels import AbstractWrappedKernel, Gains, Terms, Wavevectors
from .domains import AbstractDomain
from .exponentials import fit_exponentials
from .kernels import noted_error, require_periodic
from .quadrature import fourier_transform, kernel_values

# A sampled kernel gets a warning if the error of its gains, relative to the largest, exceeds this.
_SAMPLING_TOL = 1e-7
# A sampled kernel with a speed is refused if that error exceeds this.
_LARGEST_FIT_ERROR = 1e-3
# On a torus, a kernel with a speed is checked to be the same in this many directions. The number is
# prime, so that the directions are not in step with any likely symmetry of the kernel.
_DIRECTIONS = 61
# Values in two directions count as equal if they differ by this share, which allows for rounding.
_SAME_VALUE = 1e-12
# A fitted kernel is symmetric if its sides agree at these multiples of its longest decay length.
_SYMMETRY_DISTANCES = np.geomspace(0.1, 30, 64)

T = TypeVar("T")


class FunctionKernel(AbstractWrappedKernel):
    """f(x) on the whole line or plane, as it is, wrapped round the domain.

    The model that holds it replaces the function by its gains on that model's domain. So it can be
    saved, but the domain cannot change, and the numbers inside `f` are not parameters. To vary the
    shape, add several kernels.

    Args:
        f: A NumPy function of positions, which have shape (points,) on a ring and (2, points) on a
            torus. It may have a kink or a logarithmic pole at zero.
        speed: If given, a signal takes the time |x|/speed to travel. Then `f` must be smooth away
            from zero and decay exponentially, and on a torus it must depend on |x| alone. The
            model keeps it as a sum of exponentials, which suits any domain of that dimension.

    Warns:
        AccuracyWarning: If a jump or a slow tail leaves the gains less accurate than 1e-7.
    """

    f: Callable[[np.ndarray], UserArray] | None
    speed: Scalar | None = eqx.field(default=None, converter=as_parameter)
    # The real and the imaginary part of each wave's gain, if there is no speed. Negative
    # wavenumbers of the second direction count from the end.
    gains: Float[Array, "2 *waves"] | None = eqx.field(default=None, kw_only=True)
    # With a speed: the real and the imaginary part of each side's amplitudes and of the decays.
    terms: Float[Array, "2 3 terms"] | None = eqx.field(default=None, kw_only=True)
    sampled_on: tuple[float, ...] | None = eqx.field(default=None, static=True, kw_only=True)
    _gain_error: Scalar | None = note_field()

    _compare_terms = False

    positive = ("speed",)

    def _settle(self) -> None:
        if self.sampled_on is None and not callable(self.f):
            raise TypeError(f"FunctionKernel needs a function of x; got {self.f!r:.80}.")
        put(self, "speed", as_parameter(self.speed))
        check_field(self, self.__dataclass_fields__["speed"])
        if self.speed is not None and self.gains is not None:
            raise ValueError(
                "This FunctionKernel was sampled without a speed, and has not kept what one needs. "
                "Build the model with FunctionKernel(f, speed)."
            )

    def _terms(self, dim: int) -> Terms:
        assert self.terms is not None
        terms = jax.lax.complex(*self.terms)
        return terms[:2], terms[2]

    def transform(self, domain: AbstractDomain, k: Wavevectors) -> Gains:
        if self.gains is None:
            even, odd = self._damped_gains(domain, k, jnp.zeros(1, complex))
            return even.real[:, 0], None if odd is None else odd.real[:, 0]
        tabulated = abs(k).max(axis=1) < self.gains.shape[1]
        # A wave beyond the table reads its first entry, and then gets no gain.
        places = k.T * tabulated
        even, odd = self.gains[:, *places]
        return tabulated * even, tabulated * odd

    def gain_beyond(self, domain: AbstractDomain, mode: Int[Array | np.ndarray, ""]) -> Scalar:
        """The largest gain in the table of any wave that has a component beyond `mode`.

        Waves beyond the table are taken to have no more gain than those in its last quarter.
        """
        assert self.gains is not None, "With a speed, the bound is its spread's."
        last = self.gains.shape[1] - 1
        # The largest component of each wavevector in the table.
        order = np.arange(last + 1)
        if domain.dim == 2:
            order = np.maximum.outer(order, np.append(order, order[:0:-1]))
        beyond = order > jnp.minimum(mode, 3 * last // 4)
        return jnp.max(beyond * jnp.hypot(*self.gains))

    def check_domain(self, domain: AbstractDomain) -> None:
        """Raise unless the kernel has been sampled, and what it has kept suits `domain`."""
        sides = require_periodic(self, domain).sides
        if self.sampled_on is None:
            raise ValueError(
                "A FunctionKernel is sampled when the model is built, so it must be a field of the "
                "model, and not made inside `coupling`."
            )
        known = concrete(sides)
        size_varies = is_traced(sides) and not is_traced(self.gains)
        size_differs = known is not None and not all(map(math.isclose, known, self.sampled_on))
        # A table of gains holds for one size. A sum of exponentials holds for any.
        wrong_size = self.gains is not None and (size_varies or size_differs)
        if wrong_size or len(sides) != len(self.sampled_on):
            raise ValueError(
                f"The FunctionKernel was sampled on a domain of size {self.sampled_on}, which "
                "cannot vary. For another domain, build the model with a new FunctionKernel."
            )


def _as_exponentials(
    f: Callable[[np.ndarray], UserArray], dim: int
) -> tuple[Complex[np.ndarray, "3 terms"], float]:
    """Fit a sum of exponentials to `f`.

    Returns:
        A table whose rows are the amplitudes on the right, those on the left and the decays, and
        the relative error of the fit.
    """

    def along(angle: float, r: np.ndarray) -> np.ndarray:
        direction = [np.cos(angle), np.sin(angle)][:dim]
        return kernel_values(f, np.outer(direction, r))

    def sides(r: np.ndarray) -> np.ndarray:
        right = along(0.0, r)
        angles = [np.pi] if dim == 1 else np.pi + 2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
        others = np.array([along(angle, r) for angle in angles])
        if abs(others - right).max() <= _SAME_VALUE * abs(right).max():
            return np.array([right, right])
        if dim == 2:
            raise ValueError("On a torus, a FunctionKernel with a speed must depend on |x| alone.")
        return np.array([right, others[0]])

    amplitudes, decays, error = fit_exponentials(sides, dim)
    if not error < _LARGEST_FIT_ERROR:
        raise ValueError(
            f"A FunctionKernel with a speed is kept as a sum of exponentials, and this one would "
            f"be {error:.0e} off. It has a jump, or a kink away from zero: smooth it."
        )
    # A symmetric kernel gets identical rows, so that rounding gives it no odd part.
    right, left = sides(_SYMMETRY_DISTANCES / np.real(decays).min())
    left_amplitudes = amplitudes[0] if np.array_equal(right, left) else amplitudes[1]
    return np.vstack([amplitudes[0], left_amplitudes, decays]), error


def _sampled(kernel: FunctionKernel, domain: AbstractDomain) -> FunctionKernel:
    """The kernel with a table of numbers in place of its function."""
    assert kernel.f is not None
    sides = concrete(require_periodic(kernel, domain).sides)
    if sides is None:
        raise ValueError("A FunctionKernel needs a domain whose size is known, and not traced.")
    if kernel.speed is None:
        field = "gains"
        table, error = fourier_transform(kernel.f, sides)
    else:
        field = "terms"
        table, error = _as_exponentials(kernel.f, len(sides))
    if error > _SAMPLING_TOL:
        warnings.warn(
            f"The FunctionKernel's gains have a relative error of about {error:.0e}, which "
            "limits every result. It has a jump, a kink away from zero or a slow tail: smooth "
            "it, or make it decay faster.",
            AccuracyWarning,
            stacklevel=2,
        )
    changes = {
        "f": None,
        field: jax.device_put(np.stack([np.real(table), np.imag(table)])),
        "sampled_on": tuple(sides.tolist()),
        "_gain_error": noted_error(error),
    }
    return rebuild(kernel, changes)


def sample_kernels(holder: T, domain: AbstractDomain) -> T:
    """A copy of the pytree `holder` in which every `FunctionKernel` is sampled on `domain`."""

    def is_unsampled(node: object) -> TypeGuard[FunctionKernel]:
        return isinstance(node, FunctionKernel) and node.f is not None

    def sample(node: object) -> object:
        return _sampled(node, domain) if is_unsampled(node) else node

    if not any(map(is_unsampled, jax.tree.leaves(holder, is_leaf=is_unsampled))):
        return holder
    return jax.tree.map(sample, holder, is_leaf=is_unsampled)
