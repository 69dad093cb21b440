"""Tensor operators in the eigenbasis of a shell."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from adanrg.solver.engine.problem import SiteOperators
from adanrg.solver.engine.shell import Sector, Shell
from adanrg.solver.symmetry.groups import Label, Symmetry, fuse

# Blocks of an operator in the product basis: (rows, columns, coefficient, stacked elements).
Terms = list[tuple[slice, slice, float, np.ndarray]]


@dataclass(frozen=True)
class KeptOperators:
    """Operators of one rank between kept multiplets: (operators, out, in) by (out, in) label."""

    rank: Label
    blocks: dict[tuple[Label, Label], np.ndarray]


def connected(symmetry: Symmetry, shell: Shell, rank: Label) -> Iterator[tuple[Label, Label]]:
    """All (out, in) pairs of sectors that an operator of this rank can connect."""
    for label in shell.sectors:
        for out in fuse(symmetry, label, rank):
            if out in shell.sectors:
                yield out, label


def product_terms(shell: Shell, operators: KeptOperators, out: Label, label: Label) -> Terms:
    """Operators of the shell before, in the product basis of two sectors of this one."""
    rows, columns = shell.sectors[out].parts, shell.sectors[label].parts
    terms = []
    for path_out, path, coefficient in shell.recoupling.block_operator(out, label, operators.rank):
        block = operators.blocks.get((path_out[0], path[0]))
        if block is not None:
            terms.append((rows[path_out], columns[path], coefficient, block))
    return terms


def rotate(terms: Terms, bras: np.ndarray, kets: np.ndarray) -> np.ndarray:
    """Matrix elements between the eigenvectors in the rows of `bras` and of `kets`."""
    count = len(terms[0][3])
    dtype = np.result_type(bras, kets, terms[0][3])
    if bras.dtype.kind == "c":
        bras = bras.conj()
    # The block-sparse product goes on the side with fewer states.
    if len(bras) <= len(kets):
        half = np.zeros((count, len(bras), kets.shape[1]), dtype)
        for rows, columns, coefficient, block in terms:
            half[:, :, columns] += bras[:, rows] @ (
                block if coefficient == 1 else coefficient * block
            )
        return (half.reshape(-1, kets.shape[1]) @ kets.T).reshape(count, len(bras), len(kets))
    half = np.zeros((count, bras.shape[1], len(kets)), dtype)
    for rows, columns, coefficient, block in terms:
        half[:, rows] += (block if coefficient == 1 else coefficient * block) @ kets[:, columns].T
    return bras @ half


def kept_vectors(sector: Sector) -> np.ndarray:
    return sector.vectors[: sector.kept]


def carry(symmetry: Symmetry, shell: Shell, operators: KeptOperators) -> KeptOperators:
    """Operators of the shell before, between this shell's kept multiplets."""
    blocks = {}
    for out, label in connected(symmetry, shell, operators.rank):
        bra, ket = shell.sectors[out], shell.sectors[label]
        if bra.kept and ket.kept and (terms := product_terms(shell, operators, out, label)):
            blocks[out, label] = rotate(terms, kept_vectors(bra), kept_vectors(ket))
    return KeptOperators(operators.rank, blocks)


def from_site(symmetry: Symmetry, shell: Shell, operators: SiteOperators) -> KeptOperators:
    """Operators of the shell's own site, between its kept multiplets."""
    blocks = {}
    for out, label in connected(symmetry, shell, operators.rank):
        bra, ket = shell.sectors[out], shell.sectors[label]
        if not (bra.kept and ket.kept):
            continue
        bras, kets = kept_vectors(bra).conj(), kept_vectors(ket)
        block = None
        for path_out, path, factor in shell.recoupling.site_operator(out, label, operators.rank):
            if path in ket.parts:
                elements = factor * operators.elements[:, path_out[1], path[1], None, None]
                term = elements * (bras[:, bra.parts[path_out]] @ kets[:, ket.parts[path]].T)
                block = term if block is None else block + term
        if block is not None:
            blocks[out, label] = block
    return KeptOperators(operators.rank, blocks)
