"""The files of one impurity folder of eDMFT; see docs/hosts/edmft.md."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from scipy.integrate import trapezoid

from adanrg.core.errors import InputError, notify, real_number, unknown
from adanrg.dmft.iteration.double_counting import FORMULAS, DoubleCounting
from adanrg.interfaces.exchange.edmft_case import Case, Potential
from adanrg.interfaces.exchange.host import curves_for_host, impurity_energies, restricted
from adanrg.interfaces.readers.baths.file import sampled
from adanrg.interfaces.readers.baths.sampled import SampledDelta
from adanrg.interfaces.tables.table import read_columns, read_table
from adanrg.interfaces.tables.text import naming, table_text
from adanrg.solver import Hybridization, NRGSolver, Result
from adanrg.solver.bath.hybridization import adjusted
from adanrg.solver.model.base import Model
from adanrg.solver.result import MAX_MATSUBARA

# The first is what the lattice step writes. The others are made from it, and may be stale.
_DELTA_FILES = ("Delta.imp", "Delta.inp", "Ac.inp")
_OVERLAP_TOLERANCE = 1e-3
_TEMPERATURE_TOLERANCE = 1e-3
_INDEX_TOLERANCE = 0.1  # of a Matsubara frequency's index, as in eDMFT's lattice step
_PROJECTED_OUT = -1000.0  # an Edc below this is no double counting, but removes the orbital
_NEGLIGIBLE = 0.01  # of pi T: a broadening below it changes no result
_SCHEMES = ("fixed", *FORMULAS)
_RYDBERG = 13.60569193  # in eV, as eDMFT has it


@dataclass(frozen=True)
class EDMFT:
    """The keys of [host]. What they leave open is read from eDMFT's own input files.

    `components` has, for each orbital or each flavour, the number of its columns, from 1.
    """

    components: Any = None
    delta: Any = None
    eta: Any = None
    double_counting: Any = None

    outputs: ClassVar[tuple[str, ...]] = ("Sig.out", "Gf.out", "sig.out", "Eorb.dat")

    def read(self, folder: Path, solver: NRGSolver) -> "_Request":
        file, levels_file, case = self._delta_file(folder), folder / "Eimp.inp", Case(folder)
        with naming(file):
            given = sampled(file, read_table(file), host="edmft")
            table = given.delta.reshape(len(given.omega), -1)
            omega = given.omega
            if given.is_matsubara:
                _require_temperature(given.omega[0] / np.pi, solver.temperature)
                omega = _full_mesh(omega)
        levels, double_counting = _levels(levels_file, table.shape[1])
        is_kept = double_counting > _PROJECTED_OUT
        if not is_kept.any():
            raise InputError(f"{levels_file} leaves out every component, by Edc < -1000")
        columns = self._columns(is_kept, solver.model, case)
        spins = solver.model.flavours // len(columns)
        model = restricted(solver.model, np.repeat(is_kept[columns], spins))
        # From here on, the kept components are numbered among themselves.
        columns = (np.cumsum(is_kept) - 1)[columns[is_kept[columns]]]
        given = replace(given, delta=table[:, is_kept])
        eta = self._eta(case, given, solver.temperature)
        if given.is_matsubara and eta > _NEGLIGIBLE * np.pi * solver.temperature:
            notify(
                f"eta = {eta:g} is undone, and sig.out is written at i (omega_n + eta). eDMFT's "
                "charge step knows no such shift: set the third number in the second line of "
                "case.indmfl to 0"
            )
        with naming(file):
            # Each column is fitted once, so that flavours which share it stay exactly alike.
            bath = _spread(_at_its_frequencies(given, eta), columns)
        return _Request(
            solver.replace(model=model),
            adjusted(bath, levels[is_kept][columns]),
            (file, levels_file),
            omega,
            given.is_matsubara,
            eta,
            np.repeat(columns, spins),
            levels,
            double_counting,
            self._potential(case, model),
        )

    def _eta(self, case: Case, given: SampledDelta, temperature: float) -> float:
        if self.eta is not None:
            return real_number("eta", self.eta, at_least=0)
        if (broadenings := case.broadenings()) is None:
            if _largest_eta(given) > _NEGLIGIBLE * np.pi * temperature:
                raise InputError(
                    "Delta may be broadened, and no case.indmfl lies beside its folder: give "
                    "[host] eta, the third number in the second line of that file"
                )
            return 0.0
        floor, eta = broadenings
        if floor > _NEGLIGIBLE * np.pi * temperature:
            notify(
                f"eDMFT's lattice step raises |Im Sigma| to {floor:g}, which no solver can undo: "
                "set the second number in the second line of case.indmfl to 0"
            )
        return eta

    def _potential(self, case: Case, model: Model) -> Potential:
        if self.double_counting is None:
            if (found := case.potential()) is None:
                notify(
                    "no params.dat lies beside the folder, so Edc stays fixed, as by eDMFT's "
                    f"default: set [host] double_counting to one of {', '.join(_SCHEMES)}"
                )
            return found or Potential()
        name = str(self.double_counting).strip().lower()
        if not (matches := [each for each in _SCHEMES if each.lower() == name]):
            raise InputError(unknown("double_counting", str(self.double_counting), _SCHEMES))
        if name == "fixed":
            return Potential()
        empty, one = DoubleCounting(matches[0], [model]).potentials(np.arange(2)).tolist()
        return Potential(empty, one - empty)

    def _delta_file(self, folder: Path) -> Path:
        if self.delta is not None and (not isinstance(self.delta, str) or "\0" in self.delta):
            raise InputError(f"delta must be the name of a file, not {self.delta!r}")
        names = _DELTA_FILES if self.delta is None else (self.delta,)
        for name in names:
            if (folder / name).exists():
                return folder / name
        raise InputError(f"the folder {folder} has no {' or '.join(names)}")

    def _columns(self, is_kept: np.ndarray, model: Model, case: Case) -> np.ndarray:
        """By orbital or by flavour, counted from 0. The model may lack those that are left out."""
        given, count, kept = self.components, len(is_kept), np.flatnonzero(is_kept)
        orbitals, flavours = model.orbitals, model.flavours
        if given is None:
            stated = case.components()
            if stated is not None and {*stated.tolist()} == {*range(count)}:
                for columns in (stated[is_kept[stated]], stated):
                    if len(columns) == orbitals:
                        return columns
            if count == orbitals > len(kept):
                notify(
                    f"Edc < -1000 leaves out {orbitals - len(kept)} of the model's {orbitals} "
                    "orbitals; if it holds only those that are kept, give [host] components"
                )
                return np.arange(count)
            if len(kept) in (1, orbitals) or (len(kept), orbitals, flavours) == (2, 1, 2):
                return np.resize(kept, max(len(kept), orbitals))
        is_list = isinstance(given, list) and all(type(each) is int for each in given)
        if (
            not is_list
            or len(given) not in (orbitals, flavours)
            or not {*(kept + 1).tolist()} <= {*given} <= {*range(1, count + 1)}
        ):
            raise InputError(
                f"the files have {count} component(s): [host] components must give one, from 1 to "
                f"{count} and using all that are not left out, for each of the model's {orbitals} "
                f"orbital(s) or for each of its {flavours} flavours"
                + f", unlike {given!r}"
                * (given is not None)
            )
        return np.array(given) - 1


@dataclass(frozen=True, eq=False)
class _Request:
    """`components` counts the kept ones alone. `levels` and `double_counting` have all."""

    solver: NRGSolver
    bath: Hybridization
    inputs: tuple[Path, ...]
    omega: np.ndarray
    is_matsubara: bool
    eta: float
    components: np.ndarray
    levels: np.ndarray
    double_counting: np.ndarray
    potential: Potential

    def answer(self, result: Result) -> dict[str, str]:
        omega, is_kept = self.omega, self.double_counting > _PROJECTED_OUT

        def of_all(kept: np.ndarray, left_out: Any = 0.0) -> np.ndarray:
            return np.where(is_kept, kept[..., np.cumsum(is_kept) - 1], left_out)

        # The lattice step adds i eta to its frequencies, and only there gives back this Delta.
        shifted = curves_for_host(result, omega, self.components, self.is_matsubara, self.eta)
        curves = shifted
        if self.is_matsubara and self.eta:
            curves = curves_for_host(result, omega, self.components, is_matsubara=True)
        occupations = of_all(np.bincount(self.components, result.occupation))
        charge, potential = float(occupations.sum()), self.potential
        edc = self.double_counting
        if potential.constant is not None:
            edc = np.where(is_kept, potential.constant + potential.slope * charge, edc)
        # The host runs these comment lines as Python, word by word.
        mom = repr(occupations.tolist()).replace(" ", "")
        totals = (
            f"nf={charge!r} T={result.temperature!r} TrSigmaG={result.local_energy!r} mom={mom}"
        )
        # The lattice gets Sigma - Edc, which must vanish for an orbital that is left out.
        constants = f"s_oo= {of_all(curves.static, edc).tolist()}\nEdc= {edc.tolist()}"
        counted_twice = float(edc @ occupations) - potential.slope * charge**2 / 2
        return {
            "Sig.out": table_text([omega, *of_all(curves.self_energy, edc).T], totals),
            "Gf.out": table_text([omega, *of_all(curves.green).T], totals),
            "sig.out": table_text([omega, *(of_all(shifted.self_energy, edc) - edc).T], constants),
            "Eorb.dat": self._energies(result, occupations, counted_twice),
        }

    def _energies(self, result: Result, occupations: np.ndarray, counted_twice: float) -> str:
        """The host sums the tagged lines over its impurities, and copies the others."""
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


def _largest_eta(given: SampledDelta) -> float:
    """The broadening that the tails of Delta leave room for."""
    omega, gamma = given.omega, -given.delta.imag.sum(axis=1)
    if not gamma.any():
        return 0.0
    if not given.is_matsubara:
        # A Lorentzian of weight W puts at least W eta / (pi span^2) everywhere in the window.
        weight = trapezoid(np.abs(gamma), omega) / np.pi
        return float(max(gamma.min(), 0) * np.ptp(omega) ** 2 / weight)
    # Far out, 1 / Im Delta is odd in omega + eta, and grows linearly.
    far, powers = omega > omega[-1] / 4, np.array([0, 1, -1, -3, -5])
    if np.count_nonzero(far) <= len(powers) or gamma[far].min() <= 0:
        return np.inf
    constant, slope, *_ = np.linalg.lstsq(
        (omega[far, None] / omega[-1]) ** powers, 1 / gamma[far], None
    )[0]
    return float(abs(constant / slope) * omega[-1])


def _at_its_frequencies(given: SampledDelta, eta: float) -> SampledDelta:
    """eDMFT lists omega, and computes Delta at omega + i eta or at i (omega + eta)."""
    if eta and not given.has_real_part:
        raise InputError(
            f"undoing eta = {eta:g} needs Re Delta: read Delta.imp, or set [host] eta = 0"
        )
    if given.is_matsubara:
        return replace(given, omega=given.omega + eta)
    return replace(given, eta=eta)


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
