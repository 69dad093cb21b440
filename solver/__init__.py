"""One quantum impurity problem, solved by the numerical renormalization group."""

from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.errors import AccuracyWarning, InputError
from adanrg.solver.extrapolation import extrapolate, extrapolate_peak
from adanrg.solver.model.models import Anderson, Kondo, ResonantLevel
from adanrg.solver.nrg_solver import NRGSolver
from adanrg.solver.result import Result
from adanrg.solver.spectra.broadening import Adaptive, Conventional

__all__ = [
    "AccuracyWarning",
    "Adaptive",
    "Anderson",
    "Conventional",
    "Hybridization",
    "InputError",
    "Kondo",
    "NRGSolver",
    "ResonantLevel",
    "Result",
    "extrapolate",
    "extrapolate_peak",
]
