"""One job at a time on a file.

A result is replaced by renaming, so the lock lies on an empty file beside it. The system drops a
POSIX lock when its process ends, however that happens, and no child inherits it.
"""

import errno
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from adanrg.core.errors import InputError
from adanrg.core.storage.replacing import PathLike, hidden_beside, require_writable

_ATTEMPTS = 5

# By process and lock file, the thread that holds it. To the system all threads are one owner, who
# loses the lock by closing any descriptor of that file.
_holders: dict[tuple[int, Path], int] = {}
_one_thread = threading.Lock()


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Keep other jobs off `path`, or refuse at once if one has it."""
    require_writable(path)
    lock = hidden_beside(path, "lock")
    key = os.getpid(), lock
    with _one_thread:
        if key in _holders:
            raise _in_use(path)
        descriptor, _holders[key] = _acquired(lock, path), threading.get_ident()
    try:
        yield
    finally:
        with _one_thread:
            del _holders[key]
            if descriptor is not None:
                with suppress(OSError):
                    lock.unlink()
                os.close(descriptor)


def require_unlocked(path: PathLike) -> None:
    """By any job but the caller's. This takes no lock, since all ranks may save one result."""
    lock = hidden_beside(path, "lock")
    with _one_thread:
        if (holder := _holders.get((os.getpid(), lock))) is None:
            with suppress(OSError, AttributeError), lock.open("rb") as stream:
                _lockf(stream.fileno(), os.F_TEST, path)
        elif holder != threading.get_ident():
            raise _in_use(path)


def _acquired(lock: Path, path: PathLike) -> int | None:
    """The descriptor of the lock file, if there can be one. A lone job must run without it too."""
    for _ in range(_ATTEMPTS):
        with suppress(OSError, AttributeError), ExitStack() as stack:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            stack.callback(os.close, descriptor)
            with suppress(OSError):
                os.fchmod(descriptor, 0o666)  # a colleague may take over from a killed job
            _lockf(descriptor, os.F_TLOCK, path)
            # The last holder may have removed this file since it was opened.
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                stack.pop_all()
                return descriptor
    return None


def _lockf(descriptor: int, command: int, path: PathLike) -> None:
    try:
        os.lockf(descriptor, command, 0)
    except OSError as error:
        # Any other error means that the disk was mounted without locks.
        if error.errno in (errno.EACCES, errno.EAGAIN):
            raise _in_use(path) from None


def _in_use(path: PathLike) -> InputError:
    return InputError(f"{path} is in use by another job: wait for it, or write to another file")
