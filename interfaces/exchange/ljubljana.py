"""The files of NRG Ljubljana's DMFT scripts; see docs/hosts/nrg-ljubljana.md."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from adanrg.core.errors import InputError, real_number
from adanrg.interfaces.exchange.host import curves_for_host
from adanrg.interfaces.readers.baths.file import sampled
from adanrg.interfaces.tables.table import read_columns, read_table
from adanrg.interfaces.tables.text import naming, table_text
from adanrg.solver import Hybridization, NRGSolver, Result
from adanrg.solver.bath.hybridization import adjusted

# The scripts publish no cycle without all four. Ours are from the full density matrix, and alike.
_EXPECTATION_FILES = ("custom", "custom.avg", "customfdm", "customfdm.avg")


@dataclass(frozen=True)
class Ljubljana:
    """`mu` stands in for the file `param.mu`."""

    mu: Any = None

    outputs: ClassVar[tuple[str, ...]] = (
        "resigma.dat",
        "imsigma.dat",
        "c-self.dat",
        *(f"c-{part}{name}.dat" for name in "GFI" for part in ("re", "im")),
        *_EXPECTATION_FILES,
    )

    def read(self, folder: Path, solver: NRGSolver) -> "_Request":
        file, mu_file, centre_file = (folder / n for n in ("Delta.dat", "param.mu", "param.eps"))
        with naming(file):
            table = read_table(file)
            if (width := table.values.shape[1]) != 2:
                raise InputError(f"has {width} columns, not the frequency and Gamma")
            given = sampled(file, table, host="ljubljana")
            bath = given.bath()
        if mu_file.exists() and self.mu is not None:
            raise InputError(f"both {mu_file} and [host] mu give the chemical potential: keep one")
        if not mu_file.exists() and self.mu is None:
            raise InputError(
                f"the chemical potential is missing: write {mu_file}, or set [host] mu"
            )
        mu = _number(mu_file) if self.mu is None else real_number("mu", self.mu)
        centre = _number(centre_file) if centre_file.exists() else 0.0
        inputs = file, mu_file, centre_file
        return _Request(solver, adjusted(bath, centre - mu), inputs, given.omega)


@dataclass(frozen=True, eq=False)
class _Request:
    solver: NRGSolver
    bath: Hybridization
    inputs: tuple[Path, ...]
    omega: np.ndarray

    def answer(self, result: Result) -> dict[str, str]:
        curves = curves_for_host(result, self.omega, np.zeros(result.model.flavours, int))
        sigma, green, hartree = curves.self_energy[:, 0], curves.green[:, 0], curves.static[0]
        columns = {"resigma.dat": sigma.real, "imsigma.dat": sigma.imag}
        # By the equations of motion, so that Sigma_H + I - F^2 / G is our Sigma.
        correlators = {"G": green, "F": sigma * green, "I": sigma - hartree + sigma**2 * green}
        for name, values in correlators.items():
            columns[f"c-re{name}.dat"] = -values.real / np.pi
            columns[f"c-im{name}.dat"] = -values.imag / np.pi
        columns["c-self.dat"] = columns["c-imG.dat"]
        texts = {name: table_text([self.omega, column]) for name, column in columns.items()}
        return texts | dict.fromkeys(_EXPECTATION_FILES, self._expectations(result, hartree))

    def _expectations(self, result: Result, hartree: float) -> str:
        filling = result.occupation.sum()
        values = {
            "T": result.temperature,
            "n_d": filling,
            "n_d_ud": result.double_occupancy.sum(),
            "Himp": result.local_energy + self.bath.onsite * filling,
            "Hpot": result.local_energy,
            "SigmaHd": hartree,
        }
        return table_text(map(np.atleast_1d, values.values()), " ".join(values))


def _number(file: Path) -> float:
    numbers = read_columns(file)
    if numbers.size != 1 or np.iscomplexobj(numbers):
        raise InputError(f"{file} must hold one real number, not {numbers.size}")
    return float(numbers.item())
