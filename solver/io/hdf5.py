"""Versioned HDF5 files, and records in them."""

import io
import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import MISSING, fields, is_dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar, get_args

import h5py
import numpy as np

from adanrg.solver.errors import InputError
from adanrg.solver.io.replacing import PathLike, require_writable, write_atomically

FORMAT = "adanrg"
FORMAT_VERSION = 6
MAX_DATASET_BYTES = 2**32

Record = TypeVar("Record")


def require_replaceable(path: PathLike) -> None:
    """A slip of the hand must not cost a run file or another program's data."""
    require_writable(path)
    if Path(path).exists() and Path(path).stat().st_size:
        try:
            kind_of(path)
        except InputError:
            raise InputError(
                f"{path} exists and is not a result that this adanrg can read: "
                "choose another name, or remove it"
            ) from None


def require_no_scan(path: PathLike) -> None:
    """A scan or sweep also holds one whole result; saving that back would lose the rest."""
    try:
        kind = kind_of(path)
    except InputError:
        return
    if kind in ("scan", "sweep"):
        raise InputError(f"{path} holds a whole {kind}: choose another name, or remove it")


@contextmanager
def opened_hdf5(path: PathLike) -> Iterator[h5py.File]:
    """Any HDF5 file, for reading, even while it is open here or in another process."""
    with ExitStack() as stack:
        try:
            # Our files are replaced, never changed in place, and locks fail on cluster disks.
            file = h5py.File(path, "r", locking=False)
        except OSError:
            # HDF5 locks all the same if its environment says so, and insists on the locking with
            # which this process has the file open. A stream is exempt, but follows no links to
            # other files.
            try:
                stream = stack.enter_context(Path(path).open("rb"))
            except OSError as error:
                raise InputError(f"cannot read {path}: {error.strerror}") from None
            file = h5py.File(stream, "r")
        yield stack.enter_context(file)


@contextmanager
def writing(path: PathLike, kind: str) -> Iterator[h5py.File]:
    # Built in memory, because HDF5 does not recover from a write that fails.
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(
            format=FORMAT, format_version=FORMAT_VERSION, kind=kind, written_by=version("adanrg")
        )
        yield file
    write_atomically(path, buffer.getbuffer())


@contextmanager
def reading(path: PathLike, *kinds: str) -> Iterator[h5py.File]:
    """Open one of our files, of one of `kinds` if any are given."""
    if not Path(path).is_file():
        problem = "it is not a file" if Path(path).exists() else "no such file"
        raise InputError(f"cannot read {path}: {problem}")
    try:
        with opened_hdf5(path) as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise InputError(f"{path} is an HDF5 file, but not one that adanrg wrote")
            if (stored := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {stored}, and this release reads up to "
                    f"{FORMAT_VERSION}: upgrade adanrg"
                )
            if kinds and file.attrs["kind"] not in kinds:
                raise InputError(
                    f"{path} holds a result of kind {file.attrs['kind']}, not {kinds[0]}"
                )
            yield file
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, OverflowError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"cannot read {path}: damaged, or not an adanrg result ({cause})"
        ) from None


def kind_of(path: PathLike) -> str:
    with reading(path) as file:
        return str(file.attrs["kind"])


def put(group: h5py.Group, **arrays: np.ndarray | float) -> None:
    """Store arrays, the larger ones with a checksum."""
    for name, array in arrays.items():
        group.create_dataset(name, data=array, fletcher32=np.size(array) > 256)


def get(group: h5py.Group, name: str) -> np.ndarray:
    dataset = group[name]
    if dataset.nbytes > MAX_DATASET_BYTES:
        raise InputError(f"the dataset {dataset.name} is larger than the limit of 4 GiB")
    return dataset[()]


def put_record(group: h5py.Group, record: Any) -> None:
    """Store a dataclass: arrays as datasets, dataclasses and dictionaries of arrays as groups, and
    the rest as JSON attributes. A field's metadata may give another name, as "stored_as".
    """
    for field in fields(record):
        name, value = field.metadata.get("stored_as", field.name), getattr(record, field.name)
        if isinstance(value, np.ndarray):
            put(group, **{name: value})
        elif isinstance(value, dict):
            put(group.create_group(name, track_order=True), **value)
        elif is_dataclass(value):
            put_record(group.create_group(name), value)
        else:
            group.attrs[name] = json.dumps(value)


def get_record(group: h5py.Group, kind: type[Record]) -> Record:
    values = {}
    for field in fields(kind):  # type: ignore[arg-type]
        name = field.metadata.get("stored_as", field.name)
        has_default = field.default is not MISSING or field.default_factory is not MISSING
        if has_default and name not in group.attrs and name not in group:
            continue  # the field is newer than the file
        nested = [each for each in (field.type, *get_args(field.type)) if is_dataclass(each)]
        if name in group.attrs:
            value = json.loads(group.attrs[name])
            value = tuple(value) if isinstance(value, list) else value
        elif nested:
            value = get_record(group[name], nested[0])  # type: ignore[arg-type]
        elif isinstance(member := group[name], h5py.Group):
            value = {key: get(member, key) for key in member}
        else:
            value = get(group, name)
        values[field.name] = value
    return kind(**values)
