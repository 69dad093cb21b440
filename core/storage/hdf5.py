"""Versioned HDF5 files, and records in them."""

import errno
import io
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar, get_args

import h5py
import numpy as np

from adanrg.core.errors import InputError, switch
from adanrg.core.storage.journal import merged
from adanrg.core.storage.locks import require_unlocked
from adanrg.core.storage.migration import upgrade
from adanrg.core.storage.replacing import PathLike, require_writable, write_atomically, write_beside

FORMAT = "adanrg"
FORMAT_VERSION = 6
MAX_DATASET_BYTES = 2**32
_READ_ATTEMPTS = 3

Record = TypeVar("Record")
Value = TypeVar("Value")


def require_replaceable(path: PathLike) -> str | None:
    """A slip of the hand must not cost a run file or another program's data.

    Returns the kind of result that is there, if any.
    """
    require_writable(path)
    if not (Path(path).exists() and Path(path).stat().st_size):
        return None
    try:
        return kind_of(path)
    except InputError:
        raise InputError(
            f"{path} exists and is not a result that this adanrg can read: "
            "choose another name, or remove it"
        ) from None


@contextmanager
def opened_hdf5(path: PathLike) -> Iterator[h5py.File]:
    """Any HDF5 file, for reading, even while it is open here or in another process."""
    with ExitStack() as stack:
        try:
            # Our files are replaced, never changed in place, and locks fail on cluster disks.
            file = h5py.File(path, "r", locking=False)
        except (OSError, ValueError):
            # An HDF5 before 1.10.7, or 1.12.0, has no such option. A later one locks all the same
            # if its environment says so, and insists on the locking with which this process has
            # the file open. A stream is exempt, but follows no links to other files.
            try:
                stream = stack.enter_context(Path(path).open("rb"))
            except OSError as error:
                raise InputError(f"cannot read {path}: {error.strerror}") from None
            file = h5py.File(stream, "r")
        yield stack.enter_context(file)


def image_of(write: Callable[[h5py.File], None], kind: str = "") -> bytes:
    """The file that `write` fills. It is built in memory: HDF5 does not survive a failed write."""
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.attrs.update(
            format=FORMAT, format_version=FORMAT_VERSION, kind=kind, written_by=_release()
        )
        write(file)
    return buffer.getvalue()


@cache
def _release() -> str:
    return version("adanrg")


def save(path: PathLike, kind: str, write: Callable[[h5py.File], None], overwrite: bool) -> None:
    """Store a finished result. It goes beside `path` if it may not replace what is there."""
    overwrite, image = switch("overwrite", overwrite), image_of(write, kind)
    try:
        found = require_replaceable(path)
        require_unlocked(path)
        if found not in (None, kind) and not overwrite:
            what = {"impurity": "single result", "dmft": "loop"}.get(found, f"whole {found}")
            raise InputError(f"{path} holds a {what}: choose another name, or set overwrite=True")
    except InputError as refusal:
        copy = None
        with suppress(InputError, OSError):
            copy = write_beside(path, image)
        if copy is None:
            raise
        raise InputError(f"{refusal}. This result was saved as {copy} instead") from None
    write_atomically(path, image)


@contextmanager
def reading(path: PathLike, *kinds: str) -> Iterator[h5py.File]:
    """Open one of our files in today's layout, of one of `kinds` if any are given."""
    if (kind := kind_of(path)) not in kinds and kinds:
        raise InputError(f"{path} holds a result of kind {kind}, not {kinds[0]}")
    with _explaining_errors(path):
        # Read at once, since a job may replace it at any time.
        content = _anew_if_stale(Path(path).read_bytes)
        with h5py.File(merged(content), "r+") as file:
            if (stored := int(file.attrs["format_version"])) < FORMAT_VERSION:
                upgrade(file, stored)
            yield file


def kind_of(path: PathLike) -> str:
    def header() -> dict[str, Any]:
        if not Path(path).is_file():
            problem = "it is not a file" if Path(path).exists() else "no such file"
            raise InputError(f"cannot read {path}: {problem}")
        with Path(path).open("rb") as stream, h5py.File(stream, "r") as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise InputError(f"{path} is an HDF5 file, but not one that adanrg wrote")
            return dict(file.attrs)

    with _explaining_errors(path):
        attributes = _anew_if_stale(header)
        if (stored := attributes["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {stored}, and this release reads up to "
                f"{FORMAT_VERSION}: upgrade adanrg"
            )
        return str(attributes["kind"])


def _anew_if_stale(read: Callable[[], Value]) -> Value:
    """On NFS, the handle of a file goes stale when another host replaces that file."""
    for _ in range(_READ_ATTEMPTS - 1):
        try:
            return read()
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
    return read()


def require_no_disk_fault(error: Exception, name: object) -> None:
    """An error of the disk or the network says nothing about the file's content."""
    if isinstance(error, OSError) and error.errno in (errno.ESTALE, errno.EIO):
        message = f"cannot read {name}: {os.strerror(error.errno)}; try again"
        raise OSError(error.errno, message) from None


@contextmanager
def _explaining_errors(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (OSError, LookupError, ValueError, TypeError, OverflowError, RuntimeError) as error:
        require_no_disk_fault(error, path)
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"cannot read {path}: damaged, or not an adanrg result ({cause})"
        ) from None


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
            continue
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


def as_json(value: Any) -> Any:
    """As the plain lists, dictionaries and numbers that JSON would give back."""
    return json.loads(json.dumps(value, default=_plain))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, complex | Path):
        return str(value)
    raise TypeError(type(value).__name__)
