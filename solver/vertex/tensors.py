"""Stacks of tensor operators as dense blocks between the sectors of a shell, and their products."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from adanrg.core.numerics.threads import WorkShare
from adanrg.solver.engine.operators import KeptOperators, Windows, elements_in, rank_of
from adanrg.solver.engine.passes import WeightedShell
from adanrg.solver.engine.shell import Shell
from adanrg.solver.symmetry.groups import Label, Symmetry, clebsch

Blocks = dict[tuple[int, int], np.ndarray]  # by (row's sector, column's): (operator, row, column)


@cache
def product_factor(symmetry: Symmetry, sectors: tuple[Label, ...], *ranks: Label) -> float:
    """<1||(A x B)^k||3> over <1||A||2> <2||B||3>, for these three sectors and the ranks A, B, k."""
    (one, two, three), (a, b, k) = sectors, ranks
    triples = (two, a, one), (three, b, two), (a, b, k), (three, k, one)
    *parts, whole = (clebsch(symmetry, *triple)[0] for triple in triples)
    return float(np.einsum("jai,lbj,abq,lqi", *parts, whole) / np.sum(whole**2))


def kept_block(operators: KeptOperators, shell: Shell, out: int, into: int) -> np.ndarray:
    """A view of the elements between the kept multiplets of two sectors."""
    shape = len(operators.elements), shell.kept[out], shell.kept[into]
    if not all(shape):
        return np.zeros(shape)
    start = operators.place[(*np.searchsorted(shell.blocks, [out, into]), 0)]
    return operators.elements[:, start : start + shape[1] * shape[2]].reshape(shape)


class DenseShell:
    """A shell whose operators are needed from its `rows`: the kept and the thermal multiplets."""

    def __init__(self, weighted: WeightedShell, least_weight: float) -> None:
        self.shell, self._bras, self._density = weighted.shell, weighted.bras, weighted.density
        self.kept, self.sizes, self._tables = self.shell.kept, self.shell.sizes, self.shell.tables()
        self.rows = self.kept + self.shell.count(weighted.density.weights > least_weight)
        self.labels: list[Label] = [*map(tuple, self.shell.labels.tolist())]
        first = self.shell.basis.first_state[1:-1]
        self.energies = np.split(self.shell.energies, first)
        self._weights = np.split(weighted.density.weights, first)
        probabilities = weighted.density.matrices[self.shell.kept_diagonal]
        probabilities = probabilities * np.repeat(self.shell.degeneracies, self.kept)
        self.mean_kept_energy = probabilities @ self.shell.energies[self.shell.is_kept]
        self.mean_kept_energy /= probabilities.sum() + 1e-300

    def carried(
        self, operators: KeptOperators, rows: np.ndarray
    ) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
        """Those of the shell before, from the first `rows` of each sector to all of another."""
        for index, (out, into) in enumerate(self._tables.pairs(rank_of(operators))[:, :2].tolist()):
            if rows[out]:
                windows = Windows(np.array([[out, into, 0, index, 0]]), rows, 0 * rows, self.sizes)
                elements = elements_in(windows, self.shell, self._bras, [operators], WorkShare())
                yield (out, into), elements.reshape(-1, rows[out], self.sizes[into])

    def trace_site(self, blocks: Blocks, before: Shell, total: KeptOperators) -> None:
        """Add to `total` what has the same trace with any operator of the shell `before`."""
        basis, rank = self.shell.basis, rank_of(total)
        terms = self._tables.block_operator(rank)
        for index, (out, into) in enumerate(self._tables.pairs(rank)[:, :2].tolist()):
            if (block := blocks.get((out, into))) is None:
                continue
            left, half = self._vectors(out)[: block.shape[1]], block @ self._vectors(into)
            for term in range(*terms.first[index : index + 2]):
                bra, ket = terms.rows[term, :2]
                share = basis.dimensions[out] / basis.block_dimensions[basis.block[bra]]
                part = left[:, basis.start[bra] : basis.stop[bra]].T * share * terms.factors[term]
                target = kept_block(total, before, *before.blocks[basis.block[[bra, ket]]])
                target += part @ half[..., basis.start[ket] : basis.stop[ket]]

    def weighted(self, sector: int, block: np.ndarray) -> np.ndarray:
        """rho times a block that starts in this sector."""
        kept, start = self.kept[sector], self._density.first_kept[sector]
        product = block * self._weights[sector][: block.shape[1], None]
        matrix = self._density.matrices[start : start + kept**2].reshape(kept, kept)
        product[:, :kept] = matrix @ block[:, :kept]
        return product

    def excitations(self, out: int, into: int) -> tuple[np.ndarray, np.ndarray]:
        """The column's energy less the row's, and where at least one of them is discarded."""
        energies = self.energies[into] - self.energies[out][: self.rows[out], None]
        is_final = np.ones(energies.shape, bool)
        is_final[: self.kept[out], : self.kept[into]] = False
        return energies, is_final

    def trace_factor(self, sector: int, rank: Label) -> float:
        """Tr(A_q B_q^+) over the sum of the products of their reduced elements."""
        return self.shell.degeneracies[sector] / self._tables.rank_dimension(rank)

    def _vectors(self, sector: int) -> np.ndarray:
        elements = slice(*self.shell.basis.first_element[sector : sector + 2])
        return self._bras[elements].reshape(self.sizes[sector], -1)
