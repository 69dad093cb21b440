"""One quantum impurity problem, solved by the numerical renormalization group."""

from adanrg.core.errors import AccuracyWarning, InputError, InputNotice
from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.dots.units import convert
from adanrg.solver.extrapolation import extrapolate, extrapolate_peak
from adanrg.solver.fitting.least_squares import fit
from adanrg.solver.fitting.result import FitResult
from adanrg.solver.model.algebra import a, a_dag, c, c_dag, local_spin, n, spin
from adanrg.solver.model.models import (
    Anderson,
    Coulomb,
    Holstein,
    HubbardHund,
    Impurity,
    Kanamori,
    Kondo,
    ResonantLevel,
)
from adanrg.solver.observables.tunnelling import Tip
from adanrg.solver.result import Result
from adanrg.solver.solver import NRGSolver
from adanrg.solver.spectra.broadening import Adaptive, Conventional, Unbiased
from adanrg.solver.sweep.result import SweepResult
from adanrg.solver.sweep.sweep import Sweep
from adanrg.solver.vertex.result import Vertex

__all__ = [
    "AccuracyWarning",
    "Adaptive",
    "Anderson",
    "Conventional",
    "Coulomb",
    "FitResult",
    "Holstein",
    "HubbardHund",
    "Hybridization",
    "Impurity",
    "InputError",
    "InputNotice",
    "Kanamori",
    "Kondo",
    "NRGSolver",
    "ResonantLevel",
    "Result",
    "Sweep",
    "SweepResult",
    "Tip",
    "Unbiased",
    "Vertex",
    "a",
    "a_dag",
    "c",
    "c_dag",
    "convert",
    "extrapolate",
    "extrapolate_peak",
    "fit",
    "local_spin",
    "n",
    "spin",
]
