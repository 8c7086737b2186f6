"""Periodic solutions of next generation neural fields, by the method of Laing and Omel'chenko.

The names listed here are the public interface. The modules below them can change in any release.
"""

from . import plot
from ._errors import AccuracyWarning, ConvergenceError
from ._version import __version__
from .continuation.bifurcation_diagram import bifurcation_diagram
from .continuation.continue_bifurcation import continue_bifurcation
from .continuation.continue_branch import continue_branch
from .continuation.continue_branches import continue_branches
from .continuation.switch import switch_branch
from .coupling.broad_kernels import ExponentialKernel, GaussianKernel
from .coupling.connection import Connection, Plasticity
from .coupling.domains import Network, Ring, Torus
from .coupling.fourier_kernel import FourierKernel
from .coupling.function_kernel import FunctionKernel
from .coupling.kernels import CosineKernel, LocalKernel, MatrixKernel, UniformKernel
from .coupling.synapses import AlphaSynapse, Delay, ExponentialSynapse, GammaDelay, SynapseChain
from .curves.bifurcation_curve import BifurcationCurve
from .curves.branch import Branch
from .curves.diagram import Diagram
from .curves.event import Event
from .curves.point import End
from .curves.solve import solve
from .fitting.fit import fit
from .fitting.recording import Recording
from .fitting.result import Fit
from .interface.field import AbstractField
from .interface.forcing import Forcing
from .interface.pulse import Pulse
from .interface.stimulus import Stimulus
from .linear_response.spectra import covariance, cross_spectrum, frequency_response, power_spectrum
from .models.kuramoto import KuramotoField
from .models.pulses import pulse
from .models.qif import Population, QIFField
from .models.theta import ThetaField
from .models.two_population import TwoPopulationField
from .models.winfree import WinfreeField
from .parameters.parts import Profile
from .riccati.methods import Magnus, ThreeTrajectories
from .riccati.periodic import RiccatiSolution, periodic_riccati
from .search.find_orbit import find_orbit
from .search.find_steady_state import find_steady_state
from .search.find_torus import find_torus
from .simulation.simulate import simulate
from .simulation.trajectory import Trajectory
from .solutions.results import Orbit, QuasiPeriodicOrbit, SteadyState
from .solutions.sweeps import Sweep
from .spiking.simulate import simulate_network
from .spiking.trajectory import NetworkTrajectory
from .stability.dispersion import Dispersion, dispersion
from .stability.exponents import LyapunovSpectrum, lyapunov_exponents
from .stability.floquet import floquet
from .stability.multiplier import multiplier
from .stability.phase_response import PhaseResponse, phase_response
from .stability.spectrum import Spectrum
from .storage.compilation_cache import enable_cache
from .storage.files import load, save
from .sweeping.sweep import sweep

__all__ = [
    "AbstractField",
    "AccuracyWarning",
    "AlphaSynapse",
    "BifurcationCurve",
    "Branch",
    "Connection",
    "ConvergenceError",
    "CosineKernel",
    "Delay",
    "Diagram",
    "Dispersion",
    "End",
    "Event",
    "ExponentialKernel",
    "ExponentialSynapse",
    "Fit",
    "Forcing",
    "FourierKernel",
    "FunctionKernel",
    "GammaDelay",
    "GaussianKernel",
    "KuramotoField",
    "LocalKernel",
    "LyapunovSpectrum",
    "Magnus",
    "MatrixKernel",
    "Network",
    "NetworkTrajectory",
    "Orbit",
    "PhaseResponse",
    "Plasticity",
    "Population",
    "Profile",
    "Pulse",
    "QIFField",
    "QuasiPeriodicOrbit",
    "Recording",
    "RiccatiSolution",
    "Ring",
    "Spectrum",
    "SteadyState",
    "Stimulus",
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
    "bifurcation_diagram",
    "continue_bifurcation",
    "continue_branch",
    "continue_branches",
    "covariance",
    "cross_spectrum",
    "dispersion",
    "enable_cache",
    "find_orbit",
    "find_steady_state",
    "find_torus",
    "fit",
    "floquet",
    "frequency_response",
    "load",
    "lyapunov_exponents",
    "multiplier",
    "periodic_riccati",
    "phase_response",
    "plot",
    "power_spectrum",
    "pulse",
    "save",
    "simulate",
    "simulate_network",
    "solve",
    "sweep",
    "switch_branch",
]
