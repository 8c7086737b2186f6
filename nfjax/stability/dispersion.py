"""`dispersion`: how fast each wave grows on a uniform steady state."""

import dataclasses

import numpy as np
from jaxtyping import Complex, Float, Int

from .._arguments import whole_number
from .._display import Summarised
from .._tables import Along, Labelled, WithAxes
from .._tracing import require_values
from ..coupling import modes
from ..coupling.domains import MAX_POINTS, AbstractPeriodicDomain
from ..solutions.results import SteadyState, read_solution
from ..solutions.solution import Solution
from .problem import Eigenproblem, Sizes
from .roots import SearchRegion
from .uniform import Survey
from .waves import Waves, is_uniform_state

# A state that has been solved to the usual tolerance is uniform to this share of its drive.
_UNIFORM = 1e-7


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Dispersion(Summarised, WithAxes):
    """The result of `dispersion`. Its rows run from the longest wave to the shortest.

    Attributes:
        modes: The number of waves that fit the domain: shape (waves,) on a ring, and (waves, 2) on
            a torus. Of k and −k, whose eigenvalues are conjugate, only one is listed.
        wavevectors: The same as k in exp(λt + ik·x).
        exponents: The eigenvalues λ of each wave, largest real part first. With a delay, those with
            Re λ > −4/delay; with a speed, Re λ > −12/longest delay. Rows that have fewer end in
            NaN.
    """

    modes: Int[np.ndarray, "waves ..."]
    wavevectors: Float[np.ndarray, "waves ..."]
    exponents: Complex[np.ndarray, "waves eigenvalues"]

    @property
    def growth(self) -> Float[np.ndarray, " waves"]:
        """The largest real part for each wave."""
        return np.real(self.exponents[:, 0])

    @property
    def frequency(self) -> Float[np.ndarray, " waves"]:
        """The angular frequency |Im λ| that goes with `growth`."""
        return abs(np.imag(self.exponents[:, 0]))

    def _labelled(self) -> Labelled:
        waves, eigenvalues = self.exponents.shape
        components = self.wavevectors.reshape(waves, -1).T
        names = ["k"] if len(components) == 1 else ["kx", "ky"]
        variables = {name: Along(("wave",), k) for name, k in zip(names, components, strict=True)}
        variables["exponent"] = Along(("wave", "eigenvalue"), self.exponents)
        return Labelled({"wave": np.arange(waves), "eigenvalue": np.arange(eigenvalues)}, variables)

    def _summary(self) -> tuple[str, dict[str, str]]:
        best = int(np.nanargmax(self.growth))
        return "Dispersion", {
            "waves": f"{len(self.modes)}, of which {np.sum(self.growth > 0)} grow",
            "leading": f"{self.exponents[best, 0]:.6g} for mode {self.modes[best].tolist()}",
        }


def _default_largest(state: Solution, most: int) -> int:
    """The highest mode to list: one beyond the kernels' last, or as far as waves can matter."""
    last = modes.largest(state.layout.modes)
    if not state.layout.truncated:
        return last + 1
    survey = Survey(Eigenproblem.of(state, Sizes.of(state)), SearchRegion())
    growth = survey.growth()
    # The waves that grow, and else the least damped.
    notable = (growth > 0) | (np.arange(len(growth)) == growth.argmax())
    return max(last, min(int(abs(survey.k[notable]).max()), most))


def dispersion(state: SteadyState, *, largest: int | None = None) -> Dispersion:
    """The eigenvalues of a uniform steady state for each wavevector, damped ones included.

    Args:
        state: A steady state that is the same everywhere on a ring or a torus.
        largest: The highest mode along a side. By default it is one beyond the last that the
            kernels pass. If they pass every wave, it is that of the state's grid, or more if
            shorter waves grow or are the least damped.
    """
    given = read_solution(state, "dispersion").at_rest()
    require_values("dispersion", state, "For the derivative of an eigenvalue, use `multiplier`.")
    domain = given.model.domain
    if not isinstance(domain, AbstractPeriodicDomain) or not is_uniform_state(given, _UNIFORM):
        raise ValueError(
            "dispersion needs a steady state that is uniform on a Ring or a Torus, in a model that "
            "is the same everywhere. For any other solution use `floquet`."
        )
    most = round(MAX_POINTS ** (1 / domain.dim)) // 2 - 1
    if largest is None:
        largest = _default_largest(given, most)
    else:
        largest = whole_number("largest", largest, 0, most)
    k = modes.wavevectors(modes.box(domain.dim, largest), domain.dim)
    waves = Waves(given.framed(), k)
    kinds = waves.kinds.tolist()
    by_kind = {kind: waves.eigenvalues(kind) for kind in set(kinds)}
    exponents = np.full((len(k), max(1, *map(len, by_kind.values()))), complex(np.nan, np.nan))
    for row, kind in zip(exponents, kinds, strict=True):
        row[: len(by_kind[kind])] = by_kind[kind]
    wavevectors = 2 * np.pi * k / np.asarray(domain.sides)
    if domain.dim == 1:
        return Dispersion(modes=k[:, 0], wavevectors=wavevectors[:, 0], exponents=exponents)
    return Dispersion(modes=k, wavevectors=wavevectors, exponents=exponents)
