"""TRIQS's archives and objects, without TRIQS itself; see docs/hosts/triqs.md."""

from adanrg.interfaces.triqs.archive import read_gf, write_gf
from adanrg.interfaces.triqs.bath import read_delta
from adanrg.interfaces.triqs.blocks import BlockGf, Gf
from adanrg.interfaces.triqs.solver import Solver
from adanrg.interfaces.triqs.two_particle import write_g2

__all__ = ["BlockGf", "Gf", "Solver", "read_delta", "read_gf", "write_g2", "write_gf"]
