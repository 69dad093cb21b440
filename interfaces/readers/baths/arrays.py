"""Tables in binary files: .npy, .npz and plain HDF5."""

import itertools
import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import h5py
import numpy as np
from numpy.lib import format as npy

from adanrg.core.errors import InputError
from adanrg.core.storage.hdf5 import require_no_disk_fault
from adanrg.interfaces.readers.baths.columns import PARTS, role_of
from adanrg.interfaces.tables.header import AXES
from adanrg.interfaces.tables.table import MAX_ROWS, Table

MAX_ARRAY_BYTES = 2**30
MAX_MEMBERS = 10_000
_DAMAGE = (OSError, ValueError, KeyError, TypeError, RuntimeError, EOFError, OverflowError)
_ARCHIVE_DAMAGE = (zipfile.BadZipFile, zlib.error, SyntaxError, tokenize.TokenError)


@dataclass(frozen=True)
class Member:
    """An array in a file, which is read only if it is used."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]

    def load(self) -> np.ndarray:
        if math.prod(self.shape) * max(self.dtype.itemsize, 8) > MAX_ARRAY_BYTES:
            raise InputError(f"an array of shape {self.shape} is larger than the limit of 1 GiB")
        kinds = [self.dtype[name].kind for name in self.dtype.names or ()] or [self.dtype.kind]
        if any(kind not in "iufc" for kind in kinds):
            raise InputError(f"an array must hold numbers, not values of type {self.dtype}")
        return np.asarray(self.read())


@contextmanager
def undamaged(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of numpy, about a damaged header
            yield
    except InputError:
        raise
    except _DAMAGE + _ARCHIVE_DAMAGE as error:
        require_no_disk_fault(error, f"the {kind} file")
        cause = " ".join(str(error).split())[:120]
        raise InputError(f"the {kind} file is cut off or damaged ({cause})") from None


def read_npy(path: Path) -> Table:
    with undamaged(".npy"):
        return _from_array(_npy_member(lambda: path.open("rb")).load())


def read_npz(path: Path, dataset: str | None) -> tuple[Table, np.ndarray | None]:
    """The table, and the array named `onsite` if there is one."""
    with undamaged(".npz"), zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError("is an archive with no numpy arrays; save a spreadsheet as CSV")
        _require_few(len(names))
        members = {name[:-4]: _npy_member(partial(archive.open, name)) for name in names}
        return _from_members(members, dataset)


def read_datasets(file: h5py.File, dataset: str | None) -> tuple[Table, np.ndarray | None]:
    members: dict[str, Member] = {}

    def note(name: str | bytes, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            members[str(name)] = _hdf5_member(item)
            _require_few(len(members))

    file.visititems(note)
    return _from_members(members, dataset)


def _require_few(count: int) -> None:
    if count > MAX_MEMBERS:
        raise InputError(f"holds more arrays than the limit of {MAX_MEMBERS}")


def _npy_member(opened: Callable[[], IO[bytes]]) -> Member:
    def read() -> np.ndarray:
        with opened() as stream:
            return npy.read_array(stream, allow_pickle=False)

    with opened() as stream:
        is_first = npy.read_magic(stream) == (1, 0)
        header = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    return Member(header[0], header[2], read)


def _hdf5_member(item: h5py.Dataset) -> Member:
    if "__complex__" in item.attrs and item.shape[-1:] == (2,) and item.dtype.kind == "f":
        return Member(item.shape[:-1], np.dtype(complex), lambda: item[()] @ [1, 1j])
    return Member(item.shape, item.dtype, lambda: item[()])


def _from_members(
    members: Mapping[str, Member], dataset: str | None
) -> tuple[Table, np.ndarray | None]:
    listing = ", ".join(map(repr, itertools.islice(members, 12))) or "no arrays"
    chosen = None if dataset is None else dataset.strip("/")
    folders = sorted({name.rpartition("/")[0] for name in members if _role(name) in AXES}) or [""]
    if chosen is None and len(folders) > 1:
        raise InputError(f"holds several tables: pick one of {folders[:12]} with dataset=")
    folder = folders[0] if chosen is None else chosen
    folder = folder.rpartition("/")[0] if chosen in members else folder
    here = {name: m for name, m in members.items() if name.rpartition("/")[0] == folder}
    if chosen is not None and not here:
        raise InputError(f"has no dataset {dataset!r}; it holds {listing}")
    names = _columns_among(here, chosen if chosen in members else None)
    if not names:
        raise InputError(
            f"holds no hybridization, only {listing}: expected are arrays named omega and gamma "
            "or delta, or a table that dataset= names"
        )
    onsite = here.get(f"{folder}/onsite".lstrip("/"))
    if sum(math.prod(here[name].shape) for name in names) * 8 > MAX_ARRAY_BYTES:
        raise InputError("the arrays are larger than the limit of 1 GiB")
    # An array that `dataset` picked, or that was saved without a name, has its role by its place.
    arrays = {}
    for name, role in zip(names, ["omega", *["delta"] * len(names)], strict=False):
        arrays[role if _role(name) == "unknown" else name.rpartition("/")[2]] = here[name].load()
    table = _from_array(*arrays.values()) if len(names) == 1 else _side_by_side(arrays)
    return table, None if onsite is None else onsite.load()


def _columns_among(members: Mapping[str, Member], chosen: str | None) -> list[str]:
    """The frequencies and their values, or one array that is a whole table."""
    arrays = {name: m for name, m in members.items() if math.prod(m.shape) > 1}
    axes = [name for name in arrays if _role(name) in AXES and name != chosen]
    values = [chosen] if chosen else [name for name in arrays if _role(name) in PARTS]
    if len(axes) > 1:
        raise InputError(f"holds several frequency meshes, {' and '.join(axes[:12])}: keep one")
    if axes:
        return axes + values if values else []
    if list(arrays) == ["arr_0", "arr_1"] and not chosen:
        return list(arrays)
    tables = values or [name for name in arrays if _role(name) != "other" and len(arrays) == 1]
    return tables if len(tables) == 1 else []


def _role(name: str) -> str:
    return role_of(name.rpartition("/")[2])


def _from_array(array: np.ndarray) -> Table:
    if array.dtype.names and array.ndim == 1:
        return _side_by_side({name: array[name] for name in array.dtype.names})
    if array.ndim != 2 or array.dtype.names:
        raise InputError(f"an array of shape {array.shape} is no table of frequencies and values")
    return _checked(array, ())


def _side_by_side(arrays: Mapping[str, np.ndarray]) -> Table:
    length = max(next(iter(arrays.values())).shape, default=0)
    names, columns = [], []
    for name, stored in arrays.items():
        array = np.moveaxis(np.atleast_1d(stored), 0 if stored.shape[:1] == (length,) else -1, 0)
        is_square = array.ndim < 3 or (array.ndim == 3 and array.shape[1] == array.shape[2] <= 10)
        if len(array) != length or not is_square or array.dtype.names or array.size > 200 * length:
            raise InputError(
                f"{name!r} has shape {stored.shape}, but {length} frequencies need "
                "(n,), (n, W) or (n, W, W), with W up to 10"
            )
        indices = np.ndindex(array.shape[1:]) if array.size > length else [()]
        names += [" ".join([name, *map(str, index)]) for index in indices]
        columns.append(array.reshape(length, -1))
    return _checked(np.hstack(columns), tuple(names))


def _checked(array: np.ndarray, names: tuple[str, ...]) -> Table:
    if not array.size:
        raise InputError("holds an empty array")
    if max(array.shape) > MAX_ROWS:
        raise InputError(f"has {max(array.shape)} rows, more than the limit of {MAX_ROWS}")
    with np.errstate(all="ignore"):
        values = array.astype(complex if np.iscomplexobj(array) else float)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(f"row {row}: {values[row, column]} is not a finite number")
    return Table(values, names=names)
