"""Figures that need no screen, and their files."""

import hashlib
import io
import os
from pathlib import Path

from matplotlib.figure import Figure

from adanrg.core.storage.replacing import write_atomically
from adanrg.interfaces.output.names import origin
from adanrg.solver import InputError

_FORMATS = ("png", "pdf", "svg")


class Picture(Figure):
    """A figure that pyplot does not own, so that a notebook shows it once and then frees it."""

    def _repr_png_(self) -> bytes:
        """A notebook knows a plain figure only after pyplot has made one."""
        return _encoded(self, "png", dpi=80)


def format_of(path: Path) -> str:
    if (kind := path.suffix[1:].lower()) not in _FORMATS:
        raise InputError(f"cannot write {path}: the name must end in .{', .'.join(_FORMATS)}")
    return kind


def save_figure(figure: Figure, path: Path, source: Path | None = None) -> None:
    """`source` is the result's file, by which `is_picture_of` will know this picture."""
    metadata = {"Creator": _mark(path, source)} if source else None
    write_atomically(path, _encoded(figure, format_of(path), dpi=120, metadata=metadata))


def is_picture_of(path: Path, source: Path) -> bool:
    return _mark(path, source).encode() in path.read_bytes()


def _mark(path: Path, source: Path) -> str:
    """Every format stores letters and digits as they are, and a paper shows no folder's name."""
    return f"adanrg {hashlib.sha256(os.fsencode(origin(source, path))).hexdigest()[:16]}"


def _encoded(figure: Figure, kind: str, dpi: int, metadata: dict[str, str] | None = None) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi, metadata=metadata)
    return buffer.getvalue()
