"""Periodic solutions of next generation neural fields, by the method of Laing and Omel'chenko.

The names listed here are the public interface. The modules below them can change in any release.
"""

from . import plot
from ._errors import AccuracyWarning, ConvergenceError
from ._version import __version__
from .continuation.branch import Branch, End, Event
from .continuation.continue_branch import continue_branch
from .continuation.switch import switch_branch
from .files import load, save
from .fitting.fit import fit
from .fitting.recording import Recording
from .fitting.result import Fit
from .models.domains import Network, Ring, Torus
from .models.field import AbstractField, Connection
from .models.forcing import Forcing
from .models.kernels import CosineKernel, FourierKernel, LocalKernel, MatrixKernel, UniformKernel
from .models.pulses import pulse
from .models.qif import Population, QIFField
from .models.synapses import AlphaSynapse, Delay, ExponentialSynapse, GammaDelay, SynapseChain
from .models.theta import ThetaField
from .models.two_population import TwoPopulationField
from .models.winfree import WinfreeField
from .riccati.periodic import Magnus, RiccatiSolution, ThreeTrajectories, periodic_riccati
from .simulation.field import Trajectory, simulate
from .simulation.network import simulate_network
from .simulation.network_trajectory import NetworkTrajectory
from .solutions.find_orbit import find_orbit
from .solutions.find_steady_state import find_steady_state
from .solutions.solution import Orbit, SteadyState
from .solutions.solve import solve
from .stability.floquet import floquet
from .stability.multiplier import multiplier
from .stability.phase_response import PhaseResponse, phase_response
from .stability.spectrum import Spectrum
from .sweeping.result import Sweep
from .sweeping.sweep import sweep

__all__ = [
    "AbstractField",
    "AccuracyWarning",
    "AlphaSynapse",
    "Branch",
    "Connection",
    "ConvergenceError",
    "CosineKernel",
    "Delay",
    "End",
    "Event",
    "ExponentialSynapse",
    "Fit",
    "Forcing",
    "FourierKernel",
    "GammaDelay",
    "LocalKernel",
    "Magnus",
    "MatrixKernel",
    "Network",
    "NetworkTrajectory",
    "Orbit",
    "PhaseResponse",
    "Population",
    "QIFField",
    "Recording",
    "RiccatiSolution",
    "Ring",
    "Spectrum",
    "SteadyState",
    "Sweep",
    "SynapseChain",
    "ThetaField",
    "ThreeTrajectories",
    "Torus",
    "Trajectory",
    "TwoPopulationField",
    "UniformKernel",
    "WinfreeField",
    "__version__",
    "continue_branch",
    "find_orbit",
    "find_steady_state",
    "fit",
    "floquet",
    "load",
    "multiplier",
    "periodic_riccati",
    "phase_response",
    "plot",
    "pulse",
    "save",
    "simulate",
    "simulate_network",
    "solve",
    "sweep",
    "switch_branch",
]
