"""One solve in a child of DCore, whose own process must not load MPI."""

import json
import sys
import warnings
from pathlib import Path

import h5py

from adanrg.core.parallel.mpi import abort_others
from adanrg.core.storage.hdf5 import image_of, reading
from adanrg.core.storage.replacing import write_atomically
from adanrg.interfaces.dcore.options import Options
from adanrg.solver import AccuracyWarning, Coulomb, Hybridization, InputError
from adanrg.solver.solver import processes_of
from adanrg.solver.stored import stored_bath, write_hybridization

PROBLEM, RESULT, LOG = Path("problem.h5"), Path("result.h5"), Path("output")
COMMAND = (sys.executable, "-m", "adanrg.interfaces.dcore.worker")
REFUSAL = "adanrg refused: "
_KIND = "problem for DCore"


def write_problem(
    model: Coulomb, bath: Hybridization, temperature: float, options: Options
) -> None:
    def write(file: h5py.File) -> None:
        file["inputs"] = json.dumps([model.arguments(), temperature, options.settings])
        write_hybridization(file.create_group("hybridization"), bath)

    write_atomically(PROBLEM, image_of(write, _KIND))


def _solve() -> None:
    with reading(PROBLEM, _KIND) as file:
        model, temperature, settings = json.loads(file["inputs"][()])
        bath = stored_bath(file["hybridization"])
    solver = Options(settings).solver(Coulomb(**model), temperature)
    # The parent reports them, from the result.
    warnings.simplefilter("ignore", AccuracyWarning)
    result = solver.solve(bath)
    processes_of(solver).on_root(lambda: result.save(RESULT))


if __name__ == "__main__":
    try:
        _solve()
    except InputError as error:
        print(f"{REFUSAL}{error}\n", end="", flush=True)
        abort_others(error, 2)
        sys.exit(2)
