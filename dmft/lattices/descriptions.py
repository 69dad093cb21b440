"""A lattice as plain data, and with the k-grid that a loop has refined."""

from typing import Any

from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.multiband import Multiband, from_plain
from adanrg.dmft.lattices.one_band import LATTICES, Lattice
from adanrg.dmft.lattices.tight_binding import TightBinding


def describe_lattice(lattice: Lattice | Multiband) -> dict[str, Any]:
    return {"name": type(lattice).__name__, **lattice.arguments()}


def restore_lattice(description: dict[str, Any]) -> Any:
    arguments = dict(description)
    name = arguments.pop("name")
    if name == "Bands":
        bands = [restore_lattice(band) for band in arguments["bands"]]
        return Bands(bands, from_plain(arguments["crystal_field"]))
    if name == "TightBinding":
        vectors, matrices = map(tuple, arguments.pop("vectors")), arguments.pop("matrices")
        return TightBinding(dict(zip(vectors, from_plain(matrices), strict=True)), **arguments)
    return LATTICES[name](**arguments)


def refines_itself(lattice: object) -> bool:
    """Whether the user left the grid to us."""
    return isinstance(lattice, TightBinding) and lattice.has_default_grid


def refined(lattice: Any, factor: float) -> Any:
    """With `factor` times the points in each direction."""
    return lattice if factor == 1 else lattice.refined(factor)
