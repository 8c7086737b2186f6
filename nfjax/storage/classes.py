"""The classes that a file can name, and the format that each of them needs.

A file holds the name of each part of its model, and `load` makes an instance of the class with
that name. It does so only for the built-in classes. Any other class has to come from the caller.

A new kernel, synapse or model needs no entry here: it is built in as soon as nfjax imports it. Its
name and its fields then belong to the file format, and must not change after a release.
"""

import inspect
import sys
from collections.abc import Iterator, Mapping

from ..coupling.synapses import Instantaneous
from ..interface.frame import InFrame
from ..parameters.parts import Part
from .archive import FORMAT

# The names that each released format added. A new class does not go in either set.
ADDED_IN_FORMAT = {
    1: {
        "AlphaSynapse",
        "Connection",
        "CosineKernel",
        "Delay",
        "ExponentialSynapse",
        "Forcing",
        "FourierKernel",
        "GammaDelay",
        "LocalKernel",
        "MatrixKernel",
        "Network",
        "Population",
        "QIFField",
        "Ring",
        "SynapseChain",
        "ThetaField",
        "Torus",
        "TwoPopulationField",
        "UniformKernel",
        "WinfreeField",
    },
    2: {
        "ExponentialKernel",
        "FunctionKernel",
        "GaussianKernel",
        "KernelSum",
        "KuramotoField",
        "Plasticity",
        "Profile",
    },
}
# Solvers make these for themselves, so no user's model holds one.
_INTERNAL = (InFrame, Instantaneous)

BuiltIn = Mapping[str, type[Part]]


def built_in_classes() -> BuiltIn:
    """Find the concrete, public subclasses of `Part` that nfjax defines, by their names.

    They are looked up at each call, so the order in which modules are imported does not matter.
    """
    by_name: dict[str, type[Part]] = {}
    for cls in filter(_is_built_in, _descendants(Part)):
        first = by_name.setdefault(cls.__name__, cls)
        if first is not cls:
            raise RuntimeError(
                f"{first.__module__} and {cls.__module__} both define {cls.__name__}. A file "
                "knows a class only by its name, so rename the newer one."
            )
    return by_name


def oldest_format(cls: type, built_in: BuiltIn) -> int:
    """The oldest format that has every built-in class that `cls` is, or inherits from."""
    names = [base.__name__ for base in cls.__mro__ if built_in.get(base.__name__) is base]
    return max(map(_format_that_added, names), default=1)


def _format_that_added(name: str) -> int:
    for number, names in ADDED_IN_FORMAT.items():
        if name in names:
            return number
    return FORMAT


def _descendants(cls: type[Part]) -> Iterator[type[Part]]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)


def _is_built_in(cls: type[Part]) -> bool:
    if not cls.__module__.startswith("nfjax."):
        return False
    # A user's class can have a copy of our `__module__`, but that module does not hold it.
    if getattr(sys.modules.get(cls.__module__), cls.__name__, None) is not cls:
        return False
    if cls.__name__.startswith(("_", "Abstract")) or inspect.isabstract(cls):
        return False
    return cls not in _INTERNAL
