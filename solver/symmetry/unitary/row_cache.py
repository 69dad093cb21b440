"""Coefficients that are computed for many representations at once, and kept on disk."""

import os
import secrets
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from adanrg.solver.symmetry.unitary.irreps import Dynkin

_BATCH = 64  # representations at a time, which bounds the temporary arrays


class RowCache:
    """One row of numbers per label. With a `name`, the rows outlive the process.

    The file is only a shortcut: one that is missing, damaged or cannot be written costs time alone.
    """

    def __init__(self, compute: Callable[[np.ndarray], np.ndarray], name: str = "") -> None:
        self._compute, self._name = compute, f"{name}.npz" if name else ""
        self._rows: dict[Dynkin, np.ndarray] = {}
        for folder in _folders() if name else ():
            with (
                suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
                (folder / self._name).open("rb") as file,
                np.load(file) as stored,
            ):
                self._add(stored["labels"], stored["rows"])

    def __call__(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the distinct `labels`, and which of them each label has."""
        keys = labels @ (labels.max(initial=0) + 1) ** np.arange(labels.shape[-1])
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        wanted = list(map(tuple, labels.reshape(-1, labels.shape[-1])[first].tolist()))
        missing = np.array([label for label in wanted if label not in self._rows])
        for start in range(0, len(missing), _BATCH):
            batch = missing[start : start + _BATCH]
            self._add(batch, self._compute(batch))
        if len(missing) and self._name:
            self._store()
        return np.array([self._rows[label] for label in wanted]), which.reshape(keys.shape)

    def _add(self, labels: np.ndarray, rows: np.ndarray) -> None:
        self._rows.update(zip(map(tuple, labels.tolist()), rows, strict=True))

    def _store(self) -> None:
        """In one step, so that any number of ranks may do it at once."""
        for folder in _folders():
            temporary = folder / f"{secrets.token_hex(8)}.partial"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                with temporary.open("wb") as file:
                    np.savez(file, labels=list(self._rows), rows=list(self._rows.values()))
                temporary.replace(folder / self._name)
                return
            except OSError:
                with suppress(OSError):
                    temporary.unlink()


def _folders() -> list[Path]:
    """Those that hold the compiled code, the preferred one first."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "adanrg_coefficients"]
    folders = [Path(__file__).parent / "__pycache__"]
    with suppress(RuntimeError):  # no home folder
        folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "adanrg")
    return folders
