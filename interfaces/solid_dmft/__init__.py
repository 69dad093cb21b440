"""adanrg as a solver of solid_dmft 3.3 and 4; see docs/hosts/solid-dmft.md."""

from adanrg.interfaces.solid_dmft.launcher import registered
from adanrg.interfaces.solid_dmft.solver import SolidDMFTSolver

__all__ = ["SolidDMFTSolver", "registered"]
