"""Versioned HDF5 files that are written whole or not at all."""

import glob
import io
import json
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import MISSING, fields, is_dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar, get_args

import h5py
import numpy as np

from adanrg.solver.errors import InputError

FORMAT = "adanrg"
FORMAT_VERSION = 3
MAX_DATASET_BYTES = 2**32
_ACCESS_LIST = "system.posix_acl_access"

Record = TypeVar("Record")
PathLike = str | os.PathLike[str]


def _temporary(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")


def remove_leftovers(path: PathLike) -> None:
    """Delete the temporary files of writers that were killed on their way to `path`."""
    target = Path(path).resolve()
    for leftover in target.parent.glob(f".{glob.escape(target.name[:100])}.????????.partial"):
        leftover.unlink(missing_ok=True)


def require_writable(path: PathLike) -> None:
    """Fail now, not after hours of work, if `path` cannot be written."""
    target = Path(path).resolve()
    try:
        if target.exists() and not target.is_file():
            reason = "it is a folder" if target.is_dir() else "it is not a regular file"
        elif not target.parent.is_dir():
            reason = f"the folder {target.parent} does not exist"
        elif target.exists() and not os.access(target, os.W_OK):
            reason = "it is read-only"
        else:
            probe = _temporary(target)
            probe.touch(exist_ok=False)
            probe.unlink()
            return
    except OSError as error:
        reason = str(error.strerror)
    raise InputError(f"cannot write {path}: {reason}")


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
    """A scan's file loads as one solution or result too; saving that back would lose the rest."""
    try:
        kind = kind_of(path)
    except InputError:
        return
    if kind == "scan":
        raise InputError(f"{path} holds a whole scan: choose another name, or remove it")


def _inherit_permissions(old: Path, new: Path) -> None:
    """As far as the user's rights and the file system allow."""
    try:
        status = old.stat()
    except FileNotFoundError:
        return
    # Any member may set the group, but only root the owner.
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError, AttributeError):
            os.chown(new, owner, group)
    with suppress(OSError, AttributeError):
        os.removexattr(new, _ACCESS_LIST)  # the folder's default
    with suppress(OSError, AttributeError):
        os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
    with suppress(OSError):
        new.chmod(stat.S_IMODE(status.st_mode))


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """An empty file that takes the place and the permissions of `path` once it is written."""
    require_writable(path)
    target = Path(path).resolve()
    temporary = _temporary(target)
    try:
        temporary.touch(exist_ok=False)
        _inherit_permissions(target, temporary)
        yield temporary
        with temporary.open("r+b") as stream:  # Windows syncs only what is open for writing
            os.fsync(stream.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_atomically(path: PathLike, content: bytes | memoryview) -> None:
    """Replace `path` in one step: a crash or a full disk leaves the old file as it was."""
    try:
        with replacing(path) as temporary:
            temporary.write_bytes(content)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None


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
    the rest as JSON attributes.
    """
    for field in fields(record):
        value = getattr(record, field.name)
        if isinstance(value, np.ndarray):
            put(group, **{field.name: value})
        elif isinstance(value, dict):
            put(group.create_group(field.name, track_order=True), **value)
        elif is_dataclass(value):
            put_record(group.create_group(field.name), value)
        else:
            group.attrs[field.name] = json.dumps(value)


def get_record(group: h5py.Group, kind: type[Record]) -> Record:
    values = {}
    for field in fields(kind):  # type: ignore[arg-type]
        has_default = field.default is not MISSING or field.default_factory is not MISSING
        if has_default and field.name not in group.attrs and field.name not in group:
            continue  # the field is newer than the file
        nested = [each for each in (field.type, *get_args(field.type)) if is_dataclass(each)]
        if field.name in group.attrs:
            value = json.loads(group.attrs[field.name])
            value = tuple(value) if isinstance(value, list) else value
        elif nested:
            value = get_record(group[field.name], nested[0])  # type: ignore[arg-type]
        elif isinstance(member := group[field.name], h5py.Group):
            value = {name: get(member, name) for name in member}
        else:
            value = get(group, field.name)
        values[field.name] = value
    return kind(**values)
