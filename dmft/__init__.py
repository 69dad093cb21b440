"""Dynamical mean-field theory on the real-frequency axis."""

from adanrg.dmft.lattices import Bethe
from adanrg.dmft.loop import DMFT
from adanrg.dmft.solution import Solution

__all__ = ["DMFT", "Bethe", "Solution"]
