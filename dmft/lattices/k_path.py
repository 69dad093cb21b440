"""A path through the Brillouin zone, with labelled points."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from adanrg.solver.errors import InputError, finite_array

MAX_CORNERS = 50

Path = Sequence[Sequence[Any]]


def checked_path(path: Any, dimensions: int) -> list[list[Any]]:
    """Rows of a label and the components of k. Those may also come as one list."""
    example = ["X", 0.5, *[0] * (dimensions - 1)]
    if not isinstance(path, list | tuple) or not 2 <= len(path) <= MAX_CORNERS:
        raise InputError(f"path must list 2 to {MAX_CORNERS} points such as {example}")
    rows = []
    for row in path:
        if not (isinstance(row, list | tuple) and row and isinstance(row[0], str)):
            raise InputError(f"each point of path needs a label first, as {example}; not {row!r}")
        k = finite_array(f"the point {row[0]} of path", row[1:], real=True).ravel()
        if len(k) != dimensions:
            raise InputError(f"the point {row[0]} of path needs {dimensions} components of k")
        rows.append([row[0], *k.tolist()])
    if all(row[1:] == rows[0][1:] for row in rows):
        raise InputError("path has no length: all of its points are the same")
    return rows


def default_path(directions: np.ndarray) -> list[list[Any]]:
    """From k = 0, one component after the other goes to the zone's edge; then straight back."""
    count = len(directions)
    corners = np.tril(np.ones((count + 1, count), int), -1)[[True, *directions]] * directions
    corners = np.vstack([corners, corners[:1]]) if directions.sum() > 1 else corners
    return [[",".join("0π"[c] for c in corner), *(corner / 2)] for corner in corners]


def along(path: Path, cell: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distance and the k, of period 2 pi, of about so many points; and that of each corner."""
    corners = 2 * np.pi * np.array([row[1:] for row in path])
    lengths = np.linalg.norm(np.diff(corners, axis=0) @ np.linalg.pinv(cell).T, axis=1)
    ticks = np.append(0, np.cumsum(lengths))
    counts = np.maximum(np.rint((points - 1) * lengths / ticks[-1]), lengths > 0).astype(int)
    legs = [np.linspace(ticks[i], ticks[i + 1], n, endpoint=False) for i, n in enumerate(counts)]
    distance = np.append(np.concatenate(legs), ticks[-1])
    return distance, np.column_stack([np.interp(distance, ticks, c) for c in corners.T]), ticks
