"""The Green's functions that a solver makes and fills."""

import sys
from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import numpy as np

from adanrg.core.errors import InputError
from adanrg.interfaces.triqs.blocks import (
    BlockGf,
    Gf,
    as_blocks,
    beta_of,
    is_single,
    is_uniform,
    mesh_values,
    named_blocks,
    same_mesh,
)
from adanrg.interfaces.triqs.meshes import FREE, LOGARITHMIC, kind_of_mesh

_MODULES = ("triqs.gfs", "triqs.gf")  # of TRIQS 4, and of earlier versions


def copy_of(template: Any) -> Any:
    """A function of the caller's own class, or of ours if that has no `copy`."""
    if isinstance(template, Mapping):
        return {name: copy_of(block) for name, block in template.items()}
    if hasattr(template, "copy") and not isinstance(template, list):
        function = template.copy()
    else:
        blocks = as_blocks(template, "the input")
        function = blocks[""] if is_single(template) else BlockGf(blocks)
    if not all(np.iscomplexobj(block.data) for _, block in named_blocks(function)):
        raise InputError("the input must hold complex numbers")
    return function


def can_stand_for(present: Any, new: Any, others: Iterable[Any]) -> bool:
    """Whether filling `present` is as good as filling `new`, and leaves the `others` alone."""
    ours, theirs = _blocks(present), _blocks(new)
    if ours.keys() != theirs.keys():
        return False
    arrays = [block.data for block in ours.values()]
    outside = [block.data for other in others for block in _blocks(other).values()]
    pairs = [*combinations(arrays, 2), *((a, b) for a in arrays for b in outside)]
    return all(_fits(ours[name], theirs[name]) for name in ours) and not any(
        np.may_share_memory(*pair) for pair in pairs
    )


def fill(function: Any, parts: Mapping[str, np.ndarray]) -> None:
    for name, block in named_blocks(function):
        block.data[...] = parts[name].reshape(block.data.shape)


def _blocks(function: Any) -> dict[str, Any]:
    """Empty for anything that is no Green's function."""
    try:
        blocks = dict(named_blocks(function))
    except (TypeError, ValueError):
        return {}
    return blocks if all(map(is_single, blocks.values())) else {}


def _fits(present: Any, new: Any) -> bool:
    data = present.data
    return (
        isinstance(data, np.ndarray)
        and (data.dtype, data.shape, data.flags.writeable) == (complex, new.data.shape, True)
        # Another library's << takes none of our objects.
        and (isinstance(new, Gf) or not isinstance(present, Gf))
        and same_mesh(mesh_values(present.mesh, "an output"), mesh_values(new.mesh, "the input"))
    )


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
