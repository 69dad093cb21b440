"""The files of one impurity folder of eDMFT; see docs/hosts/edmft.md."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from adanrg.interfaces.exchange.energies import impurity_energies
from adanrg.interfaces.exchange.host import curves_for_host
from adanrg.interfaces.readers.baths.file import adjusted, sampled
from adanrg.interfaces.readers.baths.sampled import SampledDelta
from adanrg.interfaces.tables.table import read_columns, read_table
from adanrg.interfaces.tables.text import naming
from adanrg.interfaces.tables.writing import table_text
from adanrg.solver import Hybridization, NRGSolver, Result
from adanrg.solver.errors import InputError, notify, real_number
from adanrg.solver.result import MAX_MATSUBARA

# The first is what the lattice step writes. The others are made from it, and may be stale.
_DELTA_FILES = ("Delta.imp", "Delta.inp", "Ac.inp")
_OVERLAP_TOLERANCE = 1e-3
_TEMPERATURE_TOLERANCE = 1e-3
_INDEX_TOLERANCE = 0.1  # of a Matsubara frequency's index, as in eDMFT's lattice step
_PROJECTED_OUT = -1000.0  # an Edc below this is no double counting, but removes the orbital
_RYDBERG = 13.60569193  # in eV, as eDMFT has it


@dataclass(frozen=True)
class EDMFT:
    """`components` has, for each orbital or each flavour, the number of its columns, from 1."""

    components: Any = None
    delta: Any = None
    eta: Any = None

    outputs: ClassVar[tuple[str, ...]] = ("Sig.out", "Gf.out", "sig.out", "Eorb.dat")

    def read(self, folder: Path, solver: NRGSolver) -> "_Request":
        file = self._delta_file(folder)
        eta = 0.0 if self.eta is None else real_number("eta", self.eta, at_least=0)
        with naming(file):
            given = sampled(file, read_table(file), host="edmft", eta=eta)
            table = given.delta.reshape(len(given.omega), -1)
            omega = given.omega
            if given.is_matsubara:
                _require_temperature(given.omega[0] / np.pi, solver.temperature)
                omega = _full_mesh(omega)
        levels_file = folder / "Eimp.inp"
        levels, double_counting = _levels(levels_file, table.shape[1])
        columns = self._columns(table.shape[1], solver.model.orbitals, solver.model.flavours)
        with naming(file):
            # Each column is fitted once, so that flavours which share it stay exactly alike.
            bath = _spread(replace(given, delta=table), columns)
        components = np.repeat(columns, solver.model.flavours // len(columns))
        if self.eta is None and not given.is_matsubara:
            notify(
                "eDMFT computes Delta at omega + i eta, where eta is the third number in the "
                "second line of case.indmfl. This broadening stays in the bath and fills a gap: "
                "set [host] eta to undo it, or to 0 to keep it"
            )
        return _Request(
            adjusted(bath, levels[columns]),
            (file, levels_file),
            given,
            omega,
            components,
            levels,
            double_counting,
        )

    def _delta_file(self, folder: Path) -> Path:
        if self.delta is not None and (not isinstance(self.delta, str) or "\0" in self.delta):
            raise InputError(f"delta must be the name of a file, not {self.delta!r}")
        names = _DELTA_FILES if self.delta is None else (self.delta,)
        for name in names:
            if (folder / name).exists():
                return folder / name
        raise InputError(f"the folder {folder} has no {' or '.join(names)}")

    def _columns(self, count: int, orbitals: int, flavours: int) -> np.ndarray:
        """By orbital or by flavour, counted from 0."""
        given = self.components
        if given is None and count in (1, orbitals):
            return np.arange(orbitals) % count
        if given is None and (count, orbitals) == (2, 1) and flavours == 2:
            return np.arange(2)
        is_list = isinstance(given, list) and all(type(each) is int for each in given)
        if (
            not is_list
            or len(given) not in (orbitals, flavours)
            or {*given} != {*range(1, count + 1)}
        ):
            raise InputError(
                f"the files have {count} component(s): [host] components must give one, from 1 to "
                f"{count} and using all, for each of the model's {orbitals} orbital(s) or for each "
                f"of its {flavours} flavours" + f", unlike {given!r}" * (given is not None)
            )
        return np.array(given) - 1


@dataclass(frozen=True, eq=False)
class _Request:
    bath: Hybridization
    inputs: tuple[Path, ...]
    given: SampledDelta
    omega: np.ndarray
    components: np.ndarray
    levels: np.ndarray
    double_counting: np.ndarray

    def answer(self, result: Result) -> dict[str, str]:
        omega, given = self.omega, self.given
        # The lattice step adds Sigma to omega + i eta, so only there does it give back this Delta.
        curves = curves_for_host(result, omega, self.components, given.is_matsubara, given.eta)
        occupations = np.bincount(self.components, result.occupation)
        # The host runs these comment lines as Python, word by word.
        mom = repr(occupations.tolist()).replace(" ", "")
        totals = (
            f"nf={float(occupations.sum())!r} T={result.temperature!r} "
            f"TrSigmaG={result.local_energy!r} mom={mom}"
        )
        constants = f"s_oo= {curves.static.tolist()}\nEdc= {self.double_counting.tolist()}"
        for_lattice = curves.self_energy - self.double_counting
        return {
            "Sig.out": table_text([omega, *curves.self_energy.T], totals),
            "Gf.out": table_text([omega, *curves.green.T], totals),
            "sig.out": table_text([omega, *for_lattice.T], constants),
            "Eorb.dat": self._energies(result, occupations),
        }

    def _energies(self, result: Result, occupations: np.ndarray) -> str:
        """The host sums the tagged lines over its impurities, and copies the others."""
        # The functional of a fixed potential, which eDMFT calls nominal.
        potential = self.double_counting * (self.double_counting > _PROJECTED_OUT)
        counted_twice = float(potential @ occupations)
        energies = impurity_energies(result)
        terms = {
            ":IEORB": ("Tr(Sigma*G)/2", result.local_energy),
            ":XEORB": ("Phi+T*S", energies.functional),
            ":ZEORB": ("E_imp-Tr(eps*n)", energies.internal - float(self.levels @ occupations)),
        }
        lines = [f"#  {name}= {value!r} eV" for name, value in terms.values()]
        lines.append(f"#  Phidc= {counted_twice!r} eV")
        lines += [f"{tag}  {(term[1] - counted_twice) / _RYDBERG!r}" for tag, term in terms.items()]
        return "\n".join(lines) + "\n"


def _full_mesh(short: np.ndarray) -> np.ndarray:
    """Every Matsubara frequency up to the last, which eDMFT keeps when it thins out its mesh."""
    # Each frequency refines pi T, whose printed digits alone may not count the last one right.
    unit, index = float(short[0]), 0
    for frequency in short.tolist():
        position = (frequency / unit - 1) / 2
        if (index := round(position)) >= MAX_MATSUBARA:
            raise InputError(
                f"its frequency {frequency:g} lies beyond the limit of {MAX_MATSUBARA} Matsubara "
                "frequencies"
            )
        if abs(position - index) > _INDEX_TOLERANCE:
            raise InputError(
                f"its frequencies are all positive, but {frequency:.10g} is no odd multiple of "
                f"pi T = {unit:.10g}"
            )
        unit = frequency / (2 * index + 1)
    return (2 * np.arange(index + 1) + 1) * unit


def _spread(given: SampledDelta, columns: np.ndarray) -> Hybridization:
    if not columns.any():
        return replace(given, delta=given.delta[:, 0]).bath()
    bath = given.bath()
    onsite = np.broadcast_to(bath.onsite, given.delta.shape[1:])[columns]
    if bath.poles is None:
        return Hybridization(bath.omega, bath.gamma[:, columns], onsite)
    # Every flavour needs levels of its own: shared ones would couple the flavours.
    energies, couplings = bath.poles
    level, flavour = np.nonzero(couplings[:, columns])
    own = couplings[level, columns[flavour], None] * np.eye(len(columns))[flavour]
    return Hybridization.from_poles(energies[level], own, onsite)


def _levels(file: Path, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The solver's levels, and the double counting that was taken from them."""
    rows = read_columns(file)
    if rows.shape != (3, count) or np.iscomplexobj(rows):
        raise InputError(
            f"{file} must have the 3 rows Eimp, overlap and Edc, each with {count} number(s) as "
            f"Delta has components, but has {len(rows)} of {rows.shape[1]}"
        )
    levels, overlap, double_counting = rows
    if not overlap.all():
        raise InputError(f"{file}: an overlap of 0 marks an off-diagonal component; none is read")
    if np.abs(overlap - 1).max() > _OVERLAP_TOLERANCE:
        notify(f"{file}: the overlaps {overlap.tolist()} are taken as 1, as by eDMFT's own solvers")
    return levels - double_counting, double_counting


def _require_temperature(of_mesh: float, of_solver: float) -> None:
    if abs(of_solver - of_mesh) > _TEMPERATURE_TOLERANCE * of_mesh:
        raise InputError(
            f"its Matsubara frequencies belong to the temperature {of_mesh:.6g}, "
            f"but [solver] has {of_solver:g}"
        )
