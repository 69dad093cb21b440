"""`seedname_wsvec.dat`: the shortest images of each hopping in Wannier90's supercell."""

import logging
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from adanrg.core.errors import InputError
from adanrg.interfaces.readers.lattices.wannier_lines import MAX_BYTES, Lines, Vector
from adanrg.interfaces.tables.text import read_text

_KIND = re.compile(r"_(?:hr|tb)(?![a-z])(?!.*_(?:hr|tb)(?![a-z]))", re.IGNORECASE)
# Newer versions can write the shifted Hamiltonian, and then say so in this file's title.
_APPLIED = re.compile(r"write_ndegen_applied *= *\.?t", re.IGNORECASE)
_MAX_IMAGES = 125

_log = logging.getLogger("adanrg")


def shifts_beside(file: Path) -> Path | None:
    other = file.with_name(_KIND.sub("_wsvec", file.name))
    return other if other != file and other.exists() else None


def shifted(hoppings: dict[Vector, np.ndarray], file: Path) -> dict[Vector, np.ndarray]:
    """Each H(R)[m, n] is shared equally among its images R + T."""
    lines = Lines(read_text(file, MAX_BYTES))
    if _APPLIED.search(lines.title):
        return hoppings
    try:
        moved = _moved(hoppings, lines)
    except InputError as error:
        raise InputError(
            f"{file}: {error}. If it belongs to another run, remove it or set wsvec to false"
        ) from None
    _log.info("%s: its shifts of the hoppings are applied", file)
    return moved


def _moved(hoppings: dict[Vector, np.ndarray], lines: Lines) -> dict[Vector, np.ndarray]:
    size = len(next(iter(hoppings.values())))
    moved: dict[Vector, np.ndarray] = defaultdict(lambda: np.zeros((size, size), complex))
    left = {(vector, element) for vector in hoppings for element in np.ndindex(size, size)}
    while left:
        values = lines.take("R1 R2 R3 m n", 5)
        vector, element = lines.vector(values[:3]), lines.element(values[3:], size)
        if (vector, element) not in left:
            problem = "comes twice" if vector in hoppings else "is not in the Hamiltonian"
            raise lines.error(f"R = {vector} {problem}")
        left.remove((vector, element))
        count = lines.count("the number of images", _MAX_IMAGES)
        for _ in range(count):
            shift = lines.vector(lines.take("T1 T2 T3", 3))
            image = tuple(r + t for r, t in zip(vector, shift, strict=True))
            moved[image][element] += hoppings[vector][element] / count
    lines.require_end()
    # A missing H(-R) is zero here, and must not be filled in.
    return {tuple(-r for r in vector): np.zeros((size, size)) for vector in moved} | moved
