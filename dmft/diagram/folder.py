"""Where the branches of a diagram keep their checkpoints."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from adanrg.solver.errors import InputError
from adanrg.solver.io.hdf5 import kind_of
from adanrg.solver.io.replacing import PathLike, is_out_of_space
from adanrg.solver.parallel.processes import Processes


def branch_name(parameter: str, value: float) -> str:
    return f"{parameter}={value:.12g}.h5"


def prepared_folder(checkpoint: PathLike, overwrite: bool) -> Path:
    folder = Path(f"{Path(checkpoint).absolute()}.branches")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        if is_out_of_space(error):
            raise
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    # All now: a run that is interrupted must not leave some of the old ones to be resumed.
    for file in folder.glob("*=*.h5") if overwrite else ():
        with suppress(InputError):
            if kind_of(file) == "scan":
                file.unlink()
    return folder


@contextmanager
def temporary_folder(processes: Processes) -> Iterator[Path]:
    """A branch passes from one group to the next through its checkpoint, so it needs one."""

    def require_shared() -> None:
        if not folder.is_dir():
            raise InputError(
                "a phase diagram on several nodes needs a checkpoint, on a disk that they share"
            )

    folder = Path(processes.on_root(lambda: tempfile.mkdtemp(prefix="adanrg-")))
    try:
        processes.together(require_shared)
        yield folder
    finally:
        if processes.is_root:
            shutil.rmtree(folder, ignore_errors=True)
