"""What all pictures share: figures that need no screen, their files, error bands and axes."""

import hashlib
import io
import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from adanrg.core.storage.replacing import write_atomically
from adanrg.interfaces.output.labels import origin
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


def shade(axes: Axes, x: np.ndarray, curve: np.ndarray, error: np.ndarray, colour: Any) -> None:
    """One standard error on either side of a positive curve. The curve alone sets the limits."""
    upper, lower = curve + error, np.maximum(curve - error, 0)
    outline = np.column_stack([np.append(x, x[::-1]), np.append(upper, lower[::-1])])
    band = PolyCollection([outline], facecolors=colour, alpha=0.3, linewidths=0)
    axes.add_collection(band, autolim=False)


def logarithmic_both_ways(axes: Axes, linear_below: float, reach: float) -> None:
    # On a "symlog" axis, every curve with a slope would have a kink at the threshold.
    axes.set_xscale("asinh", linear_width=linear_below / 2)
    axes.set_xlim(-2 * reach, 2 * reach)
    decades = np.arange(np.floor(np.log10(2 * reach)), np.log10(linear_below) + 0.5, -1)
    ticks = 10 ** decades[:: len(decades) // 3 + 1]
    axes.set_xticks([*-ticks, 0, *ticks[::-1]])
    axes.set_xticks([], minor=True)


def is_logarithmic(values: np.ndarray) -> bool:
    """Values that crowd at the lower end were spaced by ratios."""
    return bool(values.max() > 10 * values.min() > 0 and np.median(values) < values.max() / 4)


def literal(text: str) -> str:
    """Matplotlib would take a label with dollar signs for a formula."""
    return text.replace("$", r"\$")
