"""Dynamical mean-field theory on the real-frequency axis."""

from adanrg.dmft.lattices import Bethe, Cubic, Hypercubic, Square, Tabulated
from adanrg.dmft.loop import DMFT
from adanrg.dmft.scan import Scan, ScanResult
from adanrg.dmft.solution import Solution

__all__ = [
    "DMFT",
    "Bethe",
    "Cubic",
    "Hypercubic",
    "Scan",
    "ScanResult",
    "Solution",
    "Square",
    "Tabulated",
]
