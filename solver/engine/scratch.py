"""Where arrays wait between the passes: in memory up to a budget, and past it on disk."""

import tempfile
from contextlib import ExitStack
from typing import IO

import numpy as np


class Scratch(ExitStack):
    """The scratch file has no name, so the system removes it however the process ends."""

    def __init__(self, budget: float, folder: str) -> None:
        super().__init__()
        self._room, self._folder = budget, folder
        self._file: IO[bytes] | None = None
        self._items: dict[object, np.ndarray | tuple[int, int, np.dtype]] = {}

    def __setitem__(self, key: object, array: np.ndarray) -> None:
        if array.nbytes <= self._room:
            self._room -= array.nbytes
            self._items[key] = array
            return
        try:
            if self._file is None:
                self._file = self.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
            self._items[key] = self._file.seek(0, 2), array.size, array.dtype
            self._file.write(array.data)
            self._file.flush()
        except OSError as error:
            advice = "choose another scratch folder, or raise memory"
            raise OSError(
                error.errno, f"cannot write to {self._folder}: {error.strerror}; {advice}"
            ) from None

    def __getitem__(self, key: object) -> np.ndarray:
        item = self._items[key]
        if isinstance(item, np.ndarray):
            return item
        offset, size, dtype = item
        assert self._file is not None
        # Mapped, since most passes touch only some of the rows.
        return np.asarray(np.memmap(self._file, dtype, "c", offset, (size,)))
