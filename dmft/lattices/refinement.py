"""The default k-grid of a lattice, made finer by a loop that finds it too coarse."""

from typing import Any

from adanrg.dmft.lattices.tight_binding import TightBinding


def refines_itself(lattice: object) -> bool:
    """Whether the user left the grid to us."""
    return isinstance(lattice, TightBinding) and lattice.has_default_grid


def refined(lattice: Any, factor: float) -> Any:
    """With `factor` times the points in each direction."""
    return lattice if factor == 1 else lattice.refined(factor)
