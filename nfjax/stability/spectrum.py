"""The result of a stability analysis."""

import dataclasses
import math

import numpy as np
from jaxtyping import Complex

from .._display import Summarised
from .._tables import Columns

# A multiplier is real if rounding alone can explain its imaginary part.
_REAL = 1e-14
# The values that a summary lists.
_SHOWN = 6


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Spectrum(Summarised):
    """The result of `floquet`.

    A steady state has the same form. Its `exponents` are its eigenvalues, and its multipliers are
    those of one unit of time.

    Attributes:
        exponents: log(multipliers)/period, with imaginary parts within ±π/period for an orbit.
        essential_exponents: The same for `essential`.
        trivial_exponents: The same for `trivial`.
        radius: Every multiplier outside this circle is in `multipliers` or `trivial`.
        cutoff: The same limit for the exponents' real parts. For a steady state in a unit of time
            that is long for the model, `radius` stops at the smallest float and this goes on.
        period: The period of the orbit, or `None` for a steady state.
        error: The largest estimated error of `multipliers`, relative for those beyond 1; for a
            steady state, that of `exponents`. It counts how ill-conditioned each is.
        certain: Whether every multiplier is further from the unit circle than its own error, so
            that `n_unstable` can be trusted.
        points: The grid used, which is finer than the solution's where that was needed.
        eigenfunctions: If asked for, a perturbation δz at time 0 on the solution's grid for each
            multiplier, with largest modulus 1. Those of a complex pair are the real and the
            imaginary part of its eigenvector.
    """

    exponents: Complex[np.ndarray, " discrete"]
    essential_exponents: Complex[np.ndarray, " essential"]
    trivial_exponents: Complex[np.ndarray, " symmetries"]
    radius: float
    period: float | None
    error: float
    certain: bool
    points: int
    eigenfunctions: Complex[np.ndarray, "discrete populations points"] | None = None
    cutoff: float = math.nan
    _grid: str = ""

    def __post_init__(self) -> None:
        if math.isnan(self.cutoff):
            object.__setattr__(self, "cutoff", math.log(self.radius) / (self.period or 1.0))

    def _exp(self, exponents: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.exp(exponents * (self.period or 1.0))
            return np.where(abs(np.imag(values)) < _REAL * abs(values), np.real(values), values)

    @property
    def multipliers(self) -> Complex[np.ndarray, " discrete"]:
        """The discrete multipliers that are not trivial, largest first, with multiplicity."""
        return self._exp(self.exponents)

    @property
    def essential(self) -> Complex[np.ndarray, " essential"]:
        """The essential spectrum: each point's own multiplier, and its conjugate.

        In a continuum a point's local loops count as part of it, and with a kernel that passes
        every wave so does each filter's decay. From the dense method, it is every eigenvalue inside
        `radius`.
        """
        return self._exp(self.essential_exponents)

    @property
    def trivial(self) -> Complex[np.ndarray, " symmetries"]:
        """The multipliers of the symmetries: the time shift, a turn of z, and translations.

        They are 1 in the continuum, so their distance from 1 checks the accuracy. NaN stands for
        one that a coarse grid has pushed inside `radius`.
        """
        return self._exp(self.trivial_exponents)

    @property
    def n_unstable(self) -> int:
        """The number of `multipliers` and of `essential` ones outside the unit circle."""
        return int(np.sum(np.real(np.append(self.exponents, self.essential_exponents)) > 0))

    @property
    def stable(self) -> bool:
        """Whether the solution is certainly stable."""
        return self.certain and not self.n_unstable

    @property
    def columns(self) -> Columns:
        """The table of the discrete, trivial and essential values, for `pandas.DataFrame`."""
        parts = {
            "discrete": self.exponents,
            "trivial": self.trivial_exponents,
            "essential": self.essential_exponents,
        }
        exponents = np.concatenate(list(parts.values()), dtype=complex)
        return {
            "kind": np.repeat(list(parts), [len(part) for part in parts.values()]),
            "exponent": exponents,
            "multiplier": self._exp(exponents),
            "growth": np.real(exponents),
            "frequency": np.imag(exponents),
        }

    def _summary(self) -> tuple[str, dict[str, str]]:
        def listing(values: np.ndarray) -> str:
            shown = [f"{v:.6g}" if v.imag else f"{v.real:.6g}" for v in values[:_SHOWN]]
            if len(values) > _SHOWN:
                shown.append("...")
            return ", ".join(shown) or "none"

        verdict = f"unstable ({self.n_unstable} growing)" if self.n_unstable else "stable"
        rows = {"verdict": verdict if self.certain else f"uncertain, but {verdict} as computed"}
        if self.period is None:
            rows["eigenvalues"] = f"{listing(self.exponents)} (Re > {self.cutoff:.4g})"
            rows["essential"] = f"Re ≤ {np.real(self.essential_exponents).max(initial=-np.inf):.4g}"
            rows["trivial"] = listing(self.trivial_exponents)
        else:
            rows["multipliers"] = f"{listing(self.multipliers)} (modulus > {self.radius:.4g})"
            rows["essential"] = f"modulus ≤ {np.abs(self.essential).max(initial=0):.4g}"
            rows["trivial"] = listing(self.trivial)
        grid = self._grid or f"{self.points} points"
        return "Spectrum", rows | {"error": f"{self.error:.1e} on {grid}"}
