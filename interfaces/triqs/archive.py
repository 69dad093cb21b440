"""Green's functions in the HDF5 archives of TRIQS 2 to 4, read and written with h5py alone."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.numerics.matrices import adjoint
from adanrg.core.storage.hdf5 import get, require_no_disk_fault
from adanrg.core.storage.replacing import PathLike, replacing
from adanrg.interfaces.triqs.blocks import (
    BlockGf,
    Gf,
    as_blocks,
    beta_of,
    is_single,
    is_uniform,
    matsubara_mesh,
    same_mesh,
)
from adanrg.interfaces.triqs.meshes import (
    FREE,
    LOG_PARAMETERS,
    LOGARITHMIC,
    MeshKind,
    logarithmic_points,
)

_TAGS = ("Format", "TRIQS_HDF5_data_scheme")
_HDF5_ERRORS = (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, AttributeError)
_LISTED = 8


def read_gf(path: PathLike, name: str) -> Gf | BlockGf:
    """Read a Green's function from a TRIQS archive, as a `Gf` or a `BlockGf`.

    Args:
        path: The archive.
        name: The entry, such as "DMFT_results/last_iter/Sigma_freq_0".
    """
    with _reading(path) as file:
        entry = file.get(name) if name else None
        if entry is None or not _is_function(entry):
            raise InputError(f"{name!r} is not among its Green's functions: {listed(_names(file))}")
        if _tag(entry) != "BlockGf":
            return _read_block(entry)
        return BlockGf({block: _read_block(entry[block]) for block in _block_names(entry)})


def function_names(path: PathLike) -> dict[str, bool]:
    """Those of all Green's functions in the archive, and whether each is given on frequencies."""
    with _reading(path) as file:
        return {name: _is_on_frequencies(file[name]) for name in _names(file)}


def holds_functions(file: h5py.File) -> bool:
    """Whether any entry has the tag of a Green's function."""
    return bool(file.visititems(lambda _, entry: _tag(entry) in ("Gf", "BlockGf") or None))


def _is_on_frequencies(entry: h5py.Group) -> bool:
    """As against times or polynomials. A damaged one is left to say what is wrong with it."""
    blocks = entry.values() if _tag(entry) == "BlockGf" else [entry]
    meshes = [block["mesh"] for block in blocks if _is_function(block) and "mesh" in block]
    return not any(re.search("Time|Legendre|Chebyshev|DLR|Product", _tag(mesh)) for mesh in meshes)


def listed(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more or "none"


def write_gf(path: PathLike, name: str, function: Any) -> None:
    """Store a Green's function in a TRIQS archive, whose other entries stay.

    Args:
        path: The archive, which must be closed. A copy is changed, and then renamed.
        name: The entry. Only a Green's function is ever replaced.
        function: A `Gf`, a `BlockGf`, a dictionary of `Gf`, or TRIQS's own object.
    """
    blocks = as_blocks(function, name)
    for key in () if is_single(function) else blocks:
        if key in ("", ".", "block_names") or "/" in key:
            raise InputError(f"a block cannot be named {key!r}")
    with entry_of(path, name) as file:
        if is_single(function):
            _write_block(file, name, blocks[""])
            return
        group = tagged(file, name, "BlockGf")
        names = tagged(group, "block_names", "List")
        for index, (key, block) in enumerate(blocks.items()):
            names[str(index)] = key
            _write_block(group, key, block)


@contextmanager
def entry_of(path: PathLike, name: str, tag: str = "") -> Iterator[h5py.File]:
    """The archive without its entry `name`, which must be a Green's function or have the `tag`."""
    if not isinstance(name, str) or not name.strip("/."):
        raise InputError(f"name must say where in the archive to write, not {name!r}")
    with _updating(path) as file:
        if name in file and not (_is_function(file[name]) or _tag(file[name]) == tag != ""):
            raise InputError(f"{name} in {path} is not a Green's function: choose another name")
        for parent in map(str, Path("/", name).parents):
            if parent in file and _is_function(file[parent]):
                raise InputError(f"{parent} in {path} is a Green's function, not a folder")
        if name in file:
            del file[name]
        yield file


@contextmanager
def _reading(path: PathLike) -> Iterator[h5py.File]:
    if not Path(path).is_file():
        problem = "it is not a file" if Path(path).exists() else "no such file"
        raise InputError(f"cannot read {path}: {problem}")
    try:
        # As a stream it needs no lock, and opens even while the caller has it open.
        with Path(path).open("rb") as stream, h5py.File(stream, "r") as file:
            yield file
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    except _HDF5_ERRORS as error:
        require_no_disk_fault(error, path)
        raise InputError(
            f"cannot read {path}: damaged, or not a TRIQS archive ({_first_line(error)})"
        ) from None


@contextmanager
def _updating(path: PathLike) -> Iterator[h5py.File]:
    """A copy of the archive, which replaces it once it is complete."""
    try:
        with replacing(path) as copy:
            if exists := Path(path).exists() and Path(path).stat().st_size > 0:
                shutil.copyfile(path, copy)
            with copy.open("r+b") as stream, h5py.File(stream, "r+" if exists else "w") as file:
                yield file
    except InputError:
        raise
    except _HDF5_ERRORS as error:
        raise InputError(
            f"cannot write to the HDF5 archive {path}, which is unchanged ({_first_line(error)})"
        ) from None


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _tag(entry: h5py.HLObject) -> str:
    return next((_text(entry.attrs[key]) for key in _TAGS if key in entry.attrs), "")


def _is_function(entry: h5py.HLObject) -> bool:
    # Early versions put the mesh in the tag, as in GfReFreq.
    tag = _tag(entry)
    return isinstance(entry, h5py.Group) and (
        tag == "BlockGf" or (tag.startswith("Gf") and tag != "GfIndices")
    )


def _names(file: h5py.File) -> list[str]:
    names: list[str] = []

    def note(name: str, entry: h5py.HLObject) -> None:
        if _is_function(entry) and _tag(entry.parent) != "BlockGf":
            names.append(name)

    file.visititems(note)
    return names


def _block_names(group: h5py.Group) -> list[str]:
    names = group["block_names"]
    if isinstance(names, h5py.Group):
        return [_text(get(names, str(index))) for index in range(len(names))]
    return [_text(name) for name in get(group, "block_names")]


def _read_block(group: h5py.Group) -> Gf:
    data = get(group, "data")
    if "__complex__" in group["data"].attrs:
        real, imag = np.moveaxis(data, -1, 0)
        data = real.astype(complex)
        data.imag = imag
    mesh, kind = group["mesh"], _read_kind(group["mesh"])
    if kind and kind.tag == LOGARITHMIC:
        points = logarithmic_points(kind, len(data))
        if len(points) != len(data):
            count = "more" if len(points) > len(data) else len(points)
            raise InputError(f"{mesh.name} has {count} points, but its data have {len(data)}")
    else:
        points = _read_mesh(mesh, len(data))
    return Gf(points, data.astype(complex, copy=False), mesh_kind=kind)


def _read_kind(mesh: h5py.Group) -> MeshKind | None:
    if _tag(mesh) == LOGARITHMIC:
        return MeshKind(LOGARITHMIC, {name: float(get(mesh, name)) for name in LOG_PARAMETERS})
    return MeshKind(FREE, {}) if _tag(mesh) == FREE else None


def _read_mesh(mesh: h5py.Group, count: int) -> np.ndarray:
    kind = _tag(mesh)
    if kind not in ("MeshReFreq", FREE, "PointMesh", "MeshImFreq"):
        raise InputError(
            f"{mesh.name} is a {kind or 'mesh'}, not MeshReFreq, {LOGARITHMIC}, {FREE} "
            "or MeshImFreq"
        )
    size = len(mesh["points"]) if "points" in mesh else int(get(mesh, "size"))
    if size != count:
        raise InputError(f"{mesh.name} has {size} points, but its data have {count}")
    if "points" in mesh:
        return get(mesh, "points").astype(float)
    if kind != "MeshImFreq":
        return np.linspace(float(get(mesh, "min")), float(get(mesh, "max")), size)
    domain = mesh.get("domain", mesh)
    beta = float(get(domain, "beta"))
    if not _text(get(domain, "statistic")).startswith("F") or not 0 < beta < np.inf:
        raise InputError(f"{mesh.name} is not a fermionic mesh with a positive beta")
    one_sign = any(get(mesh, key) for key in ("positive_freq_only", "start_at_0") if key in mesh)
    return matsubara_mesh(beta, 0 if one_sign else -(size // 2), size)


def tagged(parent: h5py.Group, name: str, tag: str) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs["Format"] = tag
    return group


def _write_block(parent: h5py.Group, name: str, block: Gf) -> None:
    group, mesh, data = tagged(parent, name, "Gf"), block.mesh, block.data
    if np.iscomplexobj(mesh):
        if mesh.imag.min() > 0:
            mesh, data = np.append(-mesh[::-1], mesh), np.concatenate([adjoint(data)[::-1], data])
        _write_matsubara_mesh(group, mesh)
    else:
        _write_real_mesh(group, mesh, block.mesh_kind)
    group["data"] = np.stack([data.real, data.imag], axis=-1)
    group["data"].attrs["__complex__"] = "1"
    labels = np.arange(data.shape[1]).astype("S4")
    tagged(group, "indices", "GfIndices").update(left=labels, right=labels)


def _write_real_mesh(group: h5py.Group, mesh: np.ndarray, kind: MeshKind | None) -> None:
    if np.any(np.diff(mesh) <= 0):
        raise InputError("a real-frequency mesh must ascend")
    # The caller may have changed the points since they were read.
    if kind and kind.tag == LOGARITHMIC and same_mesh(mesh, logarithmic_points(kind, len(mesh))):
        tagged(group, "mesh", LOGARITHMIC).update(kind.parameters)
    elif is_uniform(mesh) and not (kind and kind.tag == FREE):
        tagged(group, "mesh", "MeshReFreq").update(min=mesh[0], max=mesh[-1], size=len(mesh))
    else:
        tagged(group, "mesh", FREE)["points"] = mesh


def _write_matsubara_mesh(group: h5py.Group, mesh: np.ndarray) -> None:
    size = len(mesh)
    beta = beta_of(mesh) if mesh.all() and not size % 2 else None
    if beta is None or not same_mesh(mesh, matsubara_mesh(beta, -size // 2, size)):
        raise InputError(
            "an imaginary mesh must hold every i (2n + 1) pi T up to its last, in order"
        )
    stored = tagged(group, "mesh", "MeshImFreq")
    stored.update(size=size, positive_freq_only=np.int32(0))
    stored.create_group("domain").update(beta=beta, statistic="F")
