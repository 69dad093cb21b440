"""New Green's functions, of TRIQS's own classes where the program uses TRIQS."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from adanrg.interfaces.triqs.blocks import BlockGf, Gf, beta_of, is_uniform, mesh_values
from adanrg.interfaces.triqs.meshes import FREE, LOGARITHMIC, kind_of_mesh

_MODULES = ("triqs.gfs", "triqs.gf")  # of TRIQS 4, and of earlier versions


def imported_triqs() -> Any:
    """Its module of Green's functions, if the program has it. Importing it would start MPI."""
    return next(filter(None, map(sys.modules.get, _MODULES)), None)


def zeros(mesh: Any, sizes: Mapping[str, int]) -> Any:
    """A BlockGf, or a Gf if the only name is empty. A Matsubara `mesh` has both signs."""
    points = mesh_values(mesh, "the solver")
    # TRIQS's << takes no foreign object.
    triqs = imported_triqs()
    native_mesh = None if triqs is None else _native_mesh(triqs, mesh, points)
    if native_mesh is None:
        blocks = {
            name: Gf(
                points, np.zeros((len(points), size, size), complex), mesh_kind=kind_of_mesh(mesh)
            )
            for name, size in sizes.items()
        }
        return blocks[""] if "" in blocks else BlockGf(blocks)
    native = [triqs.Gf(mesh=native_mesh, target_shape=[size, size]) for size in sizes.values()]
    return native[0] if "" in sizes else triqs.BlockGf(name_list=list(sizes), block_list=native)


def _native_mesh(triqs: Any, mesh: Any, points: np.ndarray) -> Any:
    """None if this version of TRIQS has no class for these points."""
    if any(isinstance(mesh, getattr(triqs, name, ())) for name in (LOGARITHMIC, FREE)):
        return mesh
    if np.iscomplexobj(points):
        return triqs.MeshImFreq(beta_of(points), "Fermion", len(points) // 2)
    if np.any(np.diff(points) <= 0):
        return None
    if is_uniform(points):
        return triqs.MeshReFreq(float(points[0]), float(points[-1]), len(points))
    return getattr(triqs, FREE)(points.tolist()) if hasattr(triqs, FREE) else None
