"""Files that are written whole or not at all."""

import errno
import glob
import hashlib
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from adanrg.core.errors import InputError

_ACCESS_LIST = "system.posix_acl_access"
_LONGEST_NAME = 200  # bytes that leave room for an ending within the usual 255

PathLike = str | os.PathLike[str]


def hidden_beside(path: PathLike, ending: str) -> Path:
    """A name that belongs to `path` alone, and that is not too long for the file system."""
    target = Path(path).resolve()
    name = os.fsencode(target.name)
    short = target.name if len(name) <= _LONGEST_NAME else hashlib.sha256(name).hexdigest()
    return target.with_name(f".{short}.{ending}")


def _temporary(target: Path) -> Path:
    return hidden_beside(target, f"{secrets.token_hex(4)}.partial")


def is_out_of_space(error: BaseException) -> bool:
    """Whether the disk, a quota or the limit of a file's size is exhausted."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def remove_leftovers(path: PathLike) -> None:
    """Delete the temporary files of writers that were killed on their way to `path`."""
    start = hidden_beside(path, "")
    for leftover in start.parent.glob(f"{glob.escape(start.name)}????????.partial"):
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
            probe.unlink(missing_ok=True)
            return
    except OSError as error:
        if is_out_of_space(error):
            raise unwritten(path, error) from None
        reason = str(error.strerror)
    raise InputError(f"cannot write {path}: {reason}")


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
        raise unwritten(path, error) from None


def unwritten(path: PathLike, error: OSError) -> OSError:
    return OSError(error.errno, f"cannot write {path}: {os.strerror(error.errno or errno.EIO)}")


def write_beside(path: PathLike, content: bytes | memoryview) -> Path:
    """Write a new file whose name begins with that of `path`."""
    name = Path(path).absolute().name.removesuffix(".h5")[:_LONGEST_NAME]
    copy = Path(path).parent / f"{name}.saved-{secrets.token_hex(4)}.h5"
    write_atomically(copy, content)
    return copy
