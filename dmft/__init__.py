"""Dynamical mean-field theory on the real-frequency axis."""

from adanrg.dmft.diagram.phase_diagram import PhaseDiagram
from adanrg.dmft.diagram.result import PhaseDiagramResult
from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.one_band import Bethe, Cubic, Hypercubic, Square, Tabulated
from adanrg.dmft.lattices.tight_binding import TightBinding
from adanrg.dmft.loop import DMFT
from adanrg.dmft.ordering.result import Susceptibility
from adanrg.dmft.ordering.susceptibility import lattice_vertex, susceptibility
from adanrg.dmft.ordering.temperature import ordering_temperature
from adanrg.dmft.protocol import ImpurityResult, ImpuritySolver, inverse_weiss_field
from adanrg.dmft.response import compressibility, specific_heat
from adanrg.dmft.scan import Scan
from adanrg.dmft.scan_result import ScanResult
from adanrg.dmft.solution import Solution

__all__ = [
    "DMFT",
    "Bands",
    "Bethe",
    "Cubic",
    "Hypercubic",
    "ImpurityResult",
    "ImpuritySolver",
    "PhaseDiagram",
    "PhaseDiagramResult",
    "Scan",
    "ScanResult",
    "Solution",
    "Square",
    "Susceptibility",
    "Tabulated",
    "TightBinding",
    "compressibility",
    "inverse_weiss_field",
    "lattice_vertex",
    "ordering_temperature",
    "specific_heat",
    "susceptibility",
]
