"""The sizes of a discretisation: their limits, and which linear solver they suit."""

from typing import NamedTuple

from .._errors import SizeLimitError
from ..coupling.transform import FEW_MODES
from ..interface.field import AbstractField
from ..interface.layout import Layout, check_points, layout

MAX_HARMONICS = 2**14
MAX_STEPS = 2**17
MAX_ANGLES = 1215
# At this size Newton's method holds about 10 GB.
MAX_UNKNOWNS = 2**24
# A derivative keeps each conduction gain, and this many take about 10 GB too.
MAX_GAINS = 2**28
# An orbit that drifts holds all its points × steps × populations at once. This many take 8 GB.
MAX_DRIFTING_SAMPLES = 2**23
# The most states of an ODE that preconditions the matrix-free solve.
FEW_STATES = 16
# On a torus, the most of those states × angles.
_FEW_ON_TORUS = 2048
# The Jacobian is never formed if that takes more numbers than this, which fill 1 GB.
_MAX_MATRIX_ENTRIES = 2**27
# A chunk outgrows the cache only up to this many points, and points × populations × steps.
WIDEST_CHUNK = 256
_MOST_SAMPLES = 2**19


class Resolution(NamedTuple):
    """The sizes of a discretisation. A steady state has no harmonics and no steps."""

    points: int
    harmonics: int
    steps: int
    # The values of the second angle of a torus.
    angles: int = 1

    @classmethod
    def constant(cls, points: int) -> "Resolution":
        return cls(points=points, harmonics=0, steps=0)

    @property
    def periodic(self) -> bool:
        """Whether the basis in time is a Fourier series, and not a constant."""
        return self.steps > 0

    @property
    def is_torus(self) -> bool:
        return self.angles > 1

    def series_shape(self, sizes: Layout) -> tuple[int, int, int]:
        """The rows, the modes and the terms in time of a drive with this layout."""
        return sizes.drives * self.angles, sizes.size, 2 * self.harmonics + 1

    def is_fixed_by(self, pinned: tuple[str, ...]) -> bool:
        """Whether every size is pinned. A steady state has only its points."""
        sizes = {"points", "harmonics", "steps"} if self.periodic else {"points"}
        return set(pinned) >= sizes and not self.is_torus

    def describe(self, model: AbstractField) -> str:
        text = model.domain.describe(self.points)
        if self.periodic:
            text += f", {self.harmonics} harmonics, {self.steps} steps"
        return f"{text}, {self.angles} angles" if self.is_torus else text


def widest_chunk(model: AbstractField, steps: int) -> int:
    """The width that memory is reckoned with, so that no limit depends on the device."""
    return max(1, min(WIDEST_CHUNK, _MOST_SAMPLES // (model.n_populations * max(steps, 1))))


def check_size(model: AbstractField, resolution: Resolution, moving: bool = False) -> None:
    """Refuse a discretisation beyond the limits, before anything is allocated."""
    points, harmonics, steps, angles = resolution
    sizes = layout(model, check_points(model, points))
    if prefers_matrix(model, resolution) and not moving:
        places = sizes.size
        kind = "modes"
    else:
        # Without the matrix, the drive is held at every point.
        places = points**model.domain.dim
        kind = "points"
    unknowns = sizes.drives * angles * places * (2 * harmonics + 1)
    conducts_between_nodes = sizes.conducts and not model.domain.translations
    gains = sizes.size**2 * harmonics if conducts_between_nodes else 0
    # The error estimate doubles the points along each side.
    samples = (2 * points) ** model.domain.dim * steps * model.n_populations if moving else 0
    # It nearly doubles the angles of a torus too, whose positions go in chunks.
    at_a_position = 2 * angles * steps * model.n_populations if resolution.is_torus else 0
    times_angles = " × angles" if resolution.is_torus else ""
    for name, value, limit in (
        ("angles", angles, MAX_ANGLES),
        ("values of z at one position of a torus", at_a_position, MAX_DRIFTING_SAMPLES),
        ("harmonics", harmonics, MAX_HARMONICS),
        ("time steps", steps, MAX_STEPS),
        ("conduction gains (nodes² × harmonics)", gains, MAX_GAINS),
        ("values of z in the error estimate of a drifting orbit", samples, MAX_DRIFTING_SAMPLES),
        (f"unknowns (drives × {kind}{times_angles} × (2·harmonics + 1))", unknowns, MAX_UNKNOWNS),
    ):
        if value > limit:
            raise SizeLimitError(f"{value} {name} are beyond the limit of {limit}.")


def is_small_ode(model: AbstractField, points: int, angles: int = 1) -> bool:
    """Whether the model is a few differential equations with no delay, as a neural mass is."""
    sizes = layout(model, points)
    count = points**model.domain.dim
    states = count * (2 * model.n_populations + sizes.stages)
    is_small = states <= FEW_STATES and states * angles <= _FEW_ON_TORUS
    return count == sizes.size and is_small and not sizes.delayed


def matrix_entries(model: AbstractField, resolution: Resolution) -> int:
    """Roughly how many numbers it takes to form the Jacobian and to factorise it."""
    points, harmonics, steps, _ = resolution
    sizes = layout(model, points)
    width = min(points**model.domain.dim, widest_chunk(model, steps))
    columns = sizes.drives * (2 * harmonics + 1)
    matrices = 6 * (columns * sizes.size) ** 2
    responses_per_step = columns * (4 * min(sizes.size**2, width) + 8)
    riccati_per_step = 64 * model.n_populations * width
    mode_pairs = sizes.size**2 * width
    return matrices + max(steps, 1) * (responses_per_step + riccati_per_step) + mode_pairs


def prefers_matrix(model: AbstractField, resolution: Resolution) -> bool:
    """Whether forming the Jacobian beats GMRES. Both costs are rough counts of nanoseconds."""
    if resolution.is_torus or matrix_entries(model, resolution) > _MAX_MATRIX_ENTRIES:
        return False
    points, harmonics, steps, _ = resolution
    sizes = layout(model, points)
    count = points**model.domain.dim
    terms = 2 * harmonics + 1
    columns = sizes.drives * terms
    unknowns = columns * sizes.size
    samples = max(steps, 1) * count * model.n_populations

    # With many modes, the sum over pairs of modes is taken for each term and not for each step.
    mode_pairs = sizes.size**2 * (1 if sizes.size <= FEW_MODES else terms / max(steps, 1))
    forming = samples * columns * (3 + mode_pairs / 8 + harmonics / 8 / count)
    matrix_cost = forming + unknowns**3 / 30 + 50 * unknowns**2

    # A sharp rhythm takes more products with the Jacobian, unless there is a preconditioner.
    products = 25 if is_small_ode(model, points) else 150 + 2 * harmonics
    product_cost = 25 * samples + 100 * unknowns + 100_000
    return matrix_cost < products * product_cost
