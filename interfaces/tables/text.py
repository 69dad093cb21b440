"""Text files, however an editor or an operating system saved them."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from adanrg.solver.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int) -> str:
    """The decoded text with newline characters only, and no byte-order mark."""
    try:
        with path.open("rb") as stream:
            # A pipe has no size, and shows it only by being read.
            size = os.fstat(stream.fileno()).st_size
            content = stream.read(max_bytes + 1) if size <= max_bytes else b""
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if max(size, len(content)) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes / 2**20:g} MiB")
    try:
        text = _decode(content)
    except UnicodeError:
        raise InputError(f"{path} is cut off or is not a text file") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ")
    # Old DOS editors end a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    # UTF-16 without a mark shows in the zero halves of its ASCII characters.
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if content[offset::2].count(0) > len(content) / 4:
            return content.decode(encoding)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every code page, so the choice affects only comments.
        return content.decode("cp1252", errors="replace")


def file_named(argument: str, name: object) -> Path:
    if not isinstance(name, str | os.PathLike) or "\0" in str(name):
        raise InputError(f"{argument} must be the name of a file, not {name!r}")
    return Path(name)


@contextmanager
def naming(file: Path) -> Iterator[None]:
    """Errors raised inside name the file."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{file} ", f"{file},", f"{file}:", f"cannot read {file}")):
            raise
        raise InputError(f"{file}: {error}") from None
