"""A path through the Brillouin zone, with labelled points."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, finite_array

MAX_CORNERS = 50
JUMP = "|"

Path = Sequence[Sequence[Any]]


def checked_path(path: Any, dimensions: int) -> list[Any]:
    """Rows of a label and the components of k, which may also come as one list; and jumps."""
    example = ["X", 0.5, *[0] * (dimensions - 1)]
    if not isinstance(path, list | tuple) or not 2 <= len(path) <= MAX_CORNERS:
        raise InputError(f"path must list 2 to {MAX_CORNERS} points such as {example}")
    rows: list[Any] = []
    for row in path:
        if isinstance(row, str) and row == JUMP:
            rows.append(row)
            continue
        if not (isinstance(row, list | tuple) and row and isinstance(row[0], str)):
            raise InputError(
                f"each point of path needs a label first, as {example}, and a jump is {JUMP!r}; "
                f"not {row!r}"
            )
        k = finite_array(f"the point {row[0]} of path", row[1:], real=True).ravel()
        if len(k) != dimensions:
            raise InputError(f"the point {row[0]} of path needs {dimensions} components of k")
        rows.append([row[0], *k.tolist()])
    if JUMP in (rows[0], rows[-1]):
        raise InputError(f"a jump {JUMP!r} of path must stand between two points")
    for piece in _pieces(rows):
        if all(row[1:] == piece[0][1:] for row in piece):
            raise InputError(
                f"path has no length from {piece[0][0]} on: it needs a different point"
            )
    return rows


def default_path(directions: np.ndarray) -> list[list[Any]]:
    """From k = 0, one component after the other goes to the zone's edge; then straight back."""
    count = len(directions)
    corners = np.tril(np.ones((count + 1, count), int), -1)[[True, *directions]] * directions
    corners = np.vstack([corners, corners[:1]]) if directions.sum() > 1 else corners
    return [[",".join("0π"[c] for c in corner), *(corner / 2)] for corner in corners]


def along(
    path: Path, cell: np.ndarray, points: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """The distance and the k, of period 2 pi, of about so many points; the distance and the label
    of each corner. The two ends of a jump are points at one distance, and one corner "X|M".
    """
    pieces = _pieces(path)
    corners = [2 * np.pi * np.array([row[1:] for row in piece]) for piece in pieces]
    legs = [np.linalg.norm(np.diff(k, axis=0) @ np.linalg.pinv(cell).T, axis=1) for k in corners]
    step = np.concatenate(legs).sum() / (points - 1)
    distances, momenta, ticks, labels = [], [], [0.0], [""]
    for piece, ends, lengths in zip(pieces, corners, legs, strict=True):
        own = ticks[-1] + np.append(0, np.cumsum(lengths))
        counts = np.maximum(np.rint(lengths / step), lengths > 0).astype(int)
        parts = [np.linspace(own[i], own[i + 1], n, endpoint=False) for i, n in enumerate(counts)]
        distances.append(np.append(np.concatenate(parts), own[-1]))
        momenta.append(np.column_stack([np.interp(distances[-1], own, c) for c in ends.T]))
        labels[-1] += JUMP * (len(ticks) > 1) + piece[0][0]
        labels += [row[0] for row in piece[1:]]
        ticks += own[1:].tolist()
    return np.concatenate(distances), np.concatenate(momenta), np.array(ticks), labels


def _pieces(path: Path) -> list[list[Any]]:
    groups = itertools.groupby(path, lambda row: row == JUMP)
    return [list(rows) for is_jump, rows in groups if not is_jump]
