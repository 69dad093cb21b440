"""VASP's DOSCAR: five lines of preamble, the total density of states, then one block per atom."""

import re

import numpy as np

from adanrg.core.errors import InputError, switch, whole_number
from adanrg.interfaces.tables.notation import Notation
from adanrg.interfaces.tables.table import Table

# The ends of the range, the number of rows, the Fermi level and a weight. From 10000 rows on,
# their number touches the eight decimals before it.
_HEADING = re.compile(r"\s*\S+\s+(?:\S+\s+|[-\d]+\.\d{8})(\d+)\s+(\S+)\s+\S+\s*")
_SHELLS = ["s", "p", "d", "f"]
_HARMONICS = "s py pz px dxy dyz dz2 dxz dx2-y2 fy3x2 fxyz fyz2 fz3 fxz2 fzx2 fx3"
_ORBITALS = {3: _SHELLS[:3], 4: _SHELLS, 9: _HARMONICS.split()[:9], 16: _HARMONICS.split()}
_SMEARING = 0.1  # the share of the weight by which smearing may break a bound

Line = tuple[int, str]


def is_doscar(text: str) -> bool:
    return re.match(r"(?:\s*\S.*\n){3}\s*CAR\s*\n", text[:10_000]) is not None


def read_doscar(text: str, atom: object, noncollinear: object) -> Table:
    """The total, or the projections on `atom`, with names and a header as a plain table has."""
    lines = list(enumerate(text.split("\n"), 1))
    # The name of the system, which follows CAR, may be empty.
    after = next(number for number, line in lines if line.strip() == "CAR")
    lines = [each for each in lines[after + 1 :] if each[1].strip()]
    if not lines or not (heading := _HEADING.fullmatch(lines[0][1])):
        raise InputError(f"this DOSCAR is cut off or damaged after line {after + 1}")
    starts = [i for i, (_, line) in enumerate(lines) if line.split() == lines[0][1].split()]
    blocks = [lines[a + 1 : b] for a, b in zip(starts, [*starts[1:], len(lines)], strict=True)]
    rows, header = int(heading[1]), (f"EFermi = {heading[2]}",)
    total = _block(blocks[0], rows, "total density of states")
    if total.shape[1] not in (3, 5):
        raise InputError(f"the total of a DOSCAR has 3 or 5 columns, not {total.shape[1]}")
    spins = ["_up", "_dn"] if total.shape[1] == 5 else [""]
    if atom is None:
        return Table(total, None, header, _names(["dos", "integrated"], spins))
    if len(blocks) == 1:
        raise InputError("this DOSCAR has no projections on atoms: leave out atom")
    index = whole_number("atom", atom, at_most=len(blocks) - 1)
    values = _block(blocks[index], rows, f"projection on atom {index}")
    if holds_lower_states(total[:, 0], *np.hsplit(total[:, 1:], 2)):
        values[0, 1:] = values[1, 1:]
    if noncollinear is None:
        noncollinear = spins == [""] and _has_magnetization(values[:, 1:])
    if switch("noncollinear", noncollinear):
        values = np.hstack([values[:, :1], values[:, 1::4]])
    count, rest = divmod(values.shape[1] - 1, len(spins))
    if rest or count not in _ORBITALS:
        raise InputError(
            f"atom {index} has {values.shape[1]} columns, which fit no set of orbitals"
        )
    stems, orbitals = _ORBITALS[count], values[:, 1:].reshape(rows, count, -1)
    if count > len(_SHELLS):
        # Whole shells follow their orbitals, so that "d" means the same in every file.
        shells = np.add.reduceat(orbitals, [n for n in (1, 4, 9) if n < count], axis=1)
        values = np.hstack([values, shells.reshape(rows, -1)])
        stems = stems + _SHELLS[1 : 1 + shells.shape[1]]
    return Table(values, None, header, _names(stems, spins))


def holds_lower_states(energy: np.ndarray, densities: np.ndarray, integrals: np.ndarray) -> bool:
    """With smearing, VASP's density is the step of its integral: the first has all states below."""
    first, below = densities[0].sum() * np.ptp(energy) / (len(energy) - 1), integrals[0].sum()
    return bool(abs(first - below) < _SMEARING * below and densities[0].sum() > densities[1].sum())


def _names(stems: list[str], spins: list[str]) -> tuple[str, ...]:
    return ("energy", *(stem + spin for stem in stems for spin in spins))


def _block(lines: list[Line], rows: int, what: str) -> np.ndarray:
    """Wide rows are wrapped onto several lines."""
    if not lines or rows < 2 or len(lines) % rows:
        raise InputError(f"the {what} has {len(lines)} lines for {rows} energies: it is cut off")
    step, notation = len(lines) // rows, Notation(None)
    texts = [" ".join(line for _, line in lines[i : i + step]) for i in range(0, len(lines), step)]
    if (values := notation.numbers(texts)) is not None:
        return values
    width = len(notation.cells(texts[0]))
    parsed = (notation.numbers([text]) for text in texts)
    bad = next(i for i, row in enumerate(parsed) if row is None or row.size != width)
    raise InputError(f"line {lines[bad * step][0]}: expected {width} finite numbers")


def _has_magnetization(values: np.ndarray) -> bool:
    """Without a spin axis, each orbital has its total and three components that are no larger."""
    count, rest = divmod(values.shape[1], 4)
    if values.shape[1] != 16:
        return not rest and count in _ORBITALS
    parts = values.reshape(len(values), count, 4)
    totals, moments = np.abs(parts[..., 0]), parts[..., 1:]
    if np.maximum(np.linalg.norm(moments, axis=2) - totals, 0).sum() > _SMEARING * totals.sum():
        return False
    if -np.minimum(moments, 0).sum() > 2 * _SMEARING * np.abs(moments).sum():
        return True
    raise InputError(
        "the 16 projections may be the orbitals from s to f, or four shells with their "
        "magnetizations: give noncollinear = false for the first, or true"
    )
