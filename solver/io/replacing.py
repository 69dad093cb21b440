"""Files that are written whole or not at all."""

import glob
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from adanrg.solver.errors import InputError

_ACCESS_LIST = "system.posix_acl_access"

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
