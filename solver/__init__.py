"""One quantum impurity problem, solved by the numerical renormalization group."""

from adanrg.core.errors import AccuracyWarning, InputError, InputNotice
from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.extrapolation import extrapolate, extrapolate_peak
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
from adanrg.solver.result import Result
from adanrg.solver.solver import NRGSolver
from adanrg.solver.spectra.broadening import Adaptive, Conventional, Unbiased
from adanrg.solver.sweep.result import SweepResult
from adanrg.solver.sweep.sweep import Sweep

__all__ = [
    "AccuracyWarning",
    "Adaptive",
    "Anderson",
    "Conventional",
    "Coulomb",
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
    "Unbiased",
    "a",
    "a_dag",
    "c",
    "c_dag",
    "extrapolate",
    "extrapolate_peak",
    "local_spin",
    "n",
    "spin",
]
