"""Text files: read however an editor saved them, and written as tables."""

import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import webencodings

from adanrg.core.errors import InputError


def read_text(path: Path, max_bytes: int) -> str:
    """UTF-8, or UTF-16 with its byte-order mark. Every line ends with a newline character."""
    try:
        with path.open("rb") as stream:
            # A pipe has no size, and shows it only by being read.
            size = os.fstat(stream.fileno()).st_size
            content = stream.read(max_bytes + 1) if size <= max_bytes else b""
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if max(size, len(content)) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes / 2**20:g} MiB")
    text = webencodings.decode(content, webencodings.UTF8)[0]
    if "\0" in text:
        raise InputError(f"{path} is not a text file in UTF-8, or in UTF-16 with a byte-order mark")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ")
    # Files that were joined have further marks, and old DOS editors end one with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a")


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


def table_text(columns: Iterable[np.ndarray], header: str = "") -> str:
    """A complex column becomes two, Re and Im. Every number is written with all its digits."""
    parts = [p for c in columns for p in ((c.real, c.imag) if np.iscomplexobj(c) else (c,))]
    stream = io.StringIO()
    np.savetxt(stream, np.column_stack(parts) + 0.0, fmt="% .16e", header=header)
    return stream.getvalue()
