"""Where the neurons live, and the spatial basis that goes with each place."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .. import _fourier
from .._arguments import MAX_NODES, UserArray, as_vector, real_array, whole_number
from .._tracing import concrete, namespace
from ..parameters.parts import Part, Scalar, Spatial, as_parameter, as_structure, put
from .modes import Modes, wavevectors

# Positions as fractions of the domain's sides.
Units = Float[ArrayLike, "dim points"]

# The most points that a grid can have in all, which bounds the memory of a run.
MAX_POINTS = 2**18


class AbstractDomain(Part):
    """A set of positions. `points` always counts along one side."""

    dim: ClassVar[int] = 1
    # The number of translations, which is also the number of directions that can be refined.
    translations: ClassVar[int] = 0

    @property
    @abc.abstractmethod
    def default_points(self) -> int:
        """The usual size of a first grid."""

    @property
    @abc.abstractmethod
    def profile_points(self) -> int:
        """The grid on which a parameter that is given as a function is stored."""

    @abc.abstractmethod
    def positions(self, units: Units) -> Float[ArrayLike, "..."]:
        """Convert fractions of the domain's sides to the positions `x` that users see."""

    @abc.abstractmethod
    def locate(self, x: UserArray) -> Float[Array, "dim points"]:
        """Check a user's positions, and convert them to fractions of the domain's sides."""

    @abc.abstractmethod
    def basis(self, modes: Modes, units: Units) -> Float[Array, "modes points"]:
        """The basis functions at some positions. They are orthonormal in the mean over space."""

    @abc.abstractmethod
    def size(self, modes: Modes) -> int:
        """The number of basis functions."""

    @abc.abstractmethod
    def profile(self, values: Spatial, label: str) -> Spatial:
        """Check the samples of a parameter, and reshape them to one axis for each dimension."""

    @abc.abstractmethod
    def interpolate(self, values: Spatial, units: Units) -> Float[Array, " points"]:
        """The values of a profile at any positions."""

    def resample(
        self, values: Spatial, points: int, shift: Float[Array | np.ndarray, " dim"] | None = None
    ) -> Float[Array, " points"]:
        """A profile on the grid of `points` a side, moved by `shift` cells."""
        for axis in range(self.translations):
            offset = None if shift is None else shift[axis]
            values = _fourier.resample(values, axis, points, offset)
        return values.ravel()

    def check_points(self, points: int) -> int:
        """Return a user's number of points a side, or raise if the domain does not allow it."""
        return whole_number("points", points, 1, round(MAX_POINTS ** (1 / self.dim)))

    def describe(self, points: int) -> str:
        """The size of a grid in words, such as "32 × 32 points"."""
        if points == 1:
            return "1 point"
        sides = [str(points)] * self.dim
        return f"{' × '.join(sides)} points"

    def cells(
        self, points: int | Int[Array | np.ndarray, ""], index: Int[Array | np.ndarray, " points"]
    ) -> list[Int[Array | np.ndarray, " points"]]:
        """The coordinates on the grid of the points with the given flat indices."""
        return [index // points ** (self.dim - 1 - axis) % points for axis in range(self.dim)]

    def units(self, points: int) -> Float[np.ndarray, "dim points"]:
        """The points of a grid, as fractions of the domain's sides."""
        return np.array(self.cells(points, np.arange(points**self.dim))) / points

    def grid(self, points: int) -> Float[ArrayLike, "..."]:
        """The positions of the grid with `points` points a side."""
        return self.positions(self.units(points))


class AbstractPeriodicDomain(AbstractDomain):
    """A ring or a torus. Its basis functions are waves."""

    @property
    @abc.abstractmethod
    def sides(self) -> Float[Array, " dim"]:
        """The length along each direction."""

    def positions(self, units: Units) -> Float[ArrayLike, "..."]:
        # NumPy where possible, so that users' functions of x can use it too.
        known = concrete(self.sides)
        sides = self.sides if known is None else known
        x = sides[:, None] * units
        return x[0] if self.dim == 1 else x

    def locate(self, x: UserArray) -> Float[Array, "dim points"]:
        x = jnp.asarray(real_array("x", x))
        if self.dim == 1:
            x = as_vector(x)
            fits = x.ndim <= 1
            wanted = "(points,)"
        else:
            fits = x.ndim in (1, 2) and len(x) == self.dim
            wanted = f"({self.dim}, points)"
        if not fits:
            raise ValueError(f"x must have shape {wanted}; got {x.shape}.")
        return x.reshape(self.dim, -1) / self.sides[:, None]

    def basis(self, modes: Modes, units: Units) -> Float[Array, "modes points"]:
        k = wavevectors(modes, self.dim)[1:].astype(float)
        angles = 2 * np.pi * jnp.asarray(units).T @ k.T
        return _fourier.basis(angles).T

    def size(self, modes: Modes) -> int:
        return 2 * len(modes) + 1

    def profile(self, values: Spatial, label: str) -> Spatial:
        values = as_vector(values) if self.dim == 1 else values
        side = round(values.size ** (1 / self.dim))
        if values.ndim == 1 and side**self.dim == values.size:
            values = values.reshape((side,) * self.dim)
        if values.ndim != self.dim or not values.size:
            raise ValueError(
                f"{label} must be a number, a function of x, or samples on a regular grid with "
                f"{self.dim} dimension(s); got shape {values.shape}."
            )
        return values

    def interpolate(self, values: Spatial, units: Units) -> Float[Array, " points"]:
        return _fourier.interpolate(values, jnp.asarray(units))


class Ring(AbstractPeriodicDomain):
    """A ring, with grid x_j = length · j/points.

    Args:
        length: The circumference.
    """

    length: Scalar = eqx.field(default=2 * math.pi, converter=as_parameter)

    positive = ("length",)
    translations = 1

    @property
    def default_points(self) -> int:
        return 256

    @property
    def profile_points(self) -> int:
        return 4096

    @property
    def sides(self) -> Float[Array, " dim"]:
        return namespace(self.length).asarray(self.length)[None]


class Torus(AbstractPeriodicDomain):
    """A rectangle with periodic edges.

    `points` counts along each side. Arrays keep one point axis, of length `points**2`, which
    reshapes to (x, y). Positions have shape (2, points**2), so a function of position
    starts with `x, y = position`.

    Args:
        lengths: The two sides, or one number for a square.
    """

    lengths: Float[Array, " dim"] = eqx.field(default=2 * math.pi, converter=as_parameter)

    positive = ("lengths",)
    dim = 2
    translations = 2

    def _settle(self) -> None:
        super()._settle()
        if self.lengths.shape not in ((), (2,)):
            raise ValueError(f"Torus.lengths must be one or two numbers; got {self.lengths.shape}.")
        put(self, "lengths", as_parameter(namespace(self.lengths).broadcast_to(self.lengths, (2,))))

    @property
    def default_points(self) -> int:
        return 32

    @property
    def profile_points(self) -> int:
        return 256

    @property
    def sides(self) -> Float[Array, " dim"]:
        return self.lengths


class Network(AbstractDomain):
    """Separate nodes at x = 0, 1, 2, ..., each a whole population, coupled by a `MatrixKernel`.

    Args:
        nodes: How many there are.
    """

    nodes: int = eqx.field(static=True, converter=as_structure)

    def _settle(self) -> None:
        put(self, "nodes", whole_number("Network.nodes", self.nodes, 1, MAX_NODES))

    @property
    def default_points(self) -> int:
        return self.nodes

    @property
    def profile_points(self) -> int:
        return self.nodes

    def check_points(self, points: int) -> int:
        if points != self.nodes:
            raise ValueError(f"The network has {self.nodes} nodes, but {points} points are given.")
        return self.nodes

    def positions(self, units: Units) -> Float[ArrayLike, "..."]:
        return (units[0] * self.nodes).round()  # pyright: ignore[reportIndexIssue]

    def locate(self, x: UserArray) -> Float[Array, "dim points"]:
        x = real_array("x", x)
        nodes = concrete(x)
        if nodes is not None and not np.isin(nodes, np.arange(self.nodes)).all():
            raise ValueError(f"On a network, x holds node numbers from 0 to {self.nodes - 1}.")
        return jnp.asarray(x, dtype=float).reshape(1, -1) / self.nodes

    def basis(self, modes: Modes, units: Units) -> Float[Array, "modes points"]:
        return math.sqrt(self.nodes) * (jnp.arange(self.nodes)[:, None] == self.positions(units))

    def size(self, modes: Modes) -> int:
        return self.nodes

    def profile(self, values: Spatial, label: str) -> Spatial:
        values = as_vector(values)
        if values.shape != (self.nodes,):
            raise ValueError(
                f"{label} must be one number or {self.nodes}, one a node; got shape {values.shape}."
            )
        return values

    def interpolate(self, values: Spatial, units: Units) -> Float[Array, " points"]:
        return values[jnp.asarray(self.positions(units), dtype=int)]
