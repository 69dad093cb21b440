"""The third pass: operators go down the chain, and every transition's weight is binned."""

import numpy as np

from adanrg.solver.engine.density_matrix import ShellDensity
from adanrg.solver.engine.operators import (
    KeptOperators,
    Terms,
    connected,
    from_site,
    product_terms,
    rotate,
)
from adanrg.solver.engine.problem import Probe
from adanrg.solver.engine.shell import Sector, Shell
from adanrg.solver.spectra.bins import BinGrid, Histogram
from adanrg.solver.symmetry.groups import Label, Symmetry, dimension
from adanrg.solver.symmetry.recoupling import adjoint_factor

_THERMAL_REACH = 10


class LehmannSum:
    """The weights of <{T_i^+, T_j}> for one probe, collected shell by shell.

    A transition counts in the one shell where at least one of its two states is discarded, which
    makes the sum complete. For self-adjoint operators, half the transitions give the mirror image
    of the others.
    """

    def __init__(
        self, symmetry: Symmetry, probe: Probe, grid: BinGrid, first: Shell, density: ShellDensity
    ) -> None:
        self._symmetry = symmetry
        self._probe = probe
        self._mirrored = probe.adjoint_phases is not None
        self._histogram = Histogram(grid, probe.pairs)
        self._operators = from_site(symmetry, first, probe.operators)
        if not any(probe.operators.rank):
            self._subtract_mean(first, density)

    def _subtract_mean(self, first: Shell, density: ShellDensity) -> None:
        blocks = self._operators.blocks
        mean = sum(
            first.sectors[label].degeneracy * np.einsum("kij,ji->k", blocks[label, label], matrix)
            for label, matrix in density.kept.items()
        )
        for block in blocks.values():
            np.einsum("kii->ik", block)[...] -= mean

    def add_shell(self, shell: Shell, density: ShellDensity, temperature: float) -> None:
        rank, blocks = self._operators.rank, {}
        # Levels on either side of the cut can be arbitrarily close, but a shell resolves nothing
        # below the coupling that it omits. Left there, their interference terms would show as
        # blips. Near the temperature, small frequencies are real.
        closest = max(shell.omitted_coupling - _THERMAL_REACH * temperature, 0.0)
        for out, label in connected(self._symmetry, shell, rank):
            if self._mirrored and out < label:
                continue
            if terms := product_terms(shell, self._operators, out, label):
                kept = self._add_sectors(terms, shell, density, out, label, closest)
                if kept is not None:
                    blocks[out, label] = kept
        if (phases := self._probe.adjoint_phases) is not None:
            for (out, label), block in list(blocks.items()):
                if out != label:
                    factors = adjoint_factor(self._symmetry, out, label, rank) / phases
                    blocks[label, out] = factors[:, None, None] * block.conj().swapaxes(1, 2)
        self._operators = KeptOperators(rank, blocks)

    def _add_sectors(
        self,
        terms: Terms,
        shell: Shell,
        density: ShellDensity,
        out: Label,
        label: Label,
        closest: float,
    ) -> np.ndarray | None:
        """Bin the transitions between two sectors, and return their kept-kept elements."""
        bra, ket = shell.sectors[out], shell.sectors[label]
        bra_kept, bra_cut = slice(bra.kept), slice(bra.kept, None)
        ket_kept, ket_cut = slice(ket.kept), slice(ket.kept, None)
        bra_thermal, ket_thermal = density.discarded.get(out), density.discarded.get(label)
        share = bra.degeneracy / dimension(self._symmetry, self._operators.rank)
        own_mirror = self._mirrored and out == label

        def add(rows: slice, columns: slice, elements: np.ndarray, weighted: np.ndarray) -> None:
            factor = share / 2 if own_mirror and rows == columns else share
            levels = (_levels(bra, rows), _levels(ket, columns))
            self._histogram.add(elements, weighted, factor, *levels, closest)

        kept = None
        if bra.kept:
            upper = rotate(terms, bra.vectors[bra_kept], ket.vectors)
            kept = upper[:, :, ket_kept].copy() if ket.kept else None
            elements = np.ascontiguousarray(upper[:, :, ket_cut])
            weighted = _weigh(elements, density.kept.get(out), ket_thermal)
            if weighted is not None:
                add(bra_kept, ket_cut, elements, weighted)
        if bra.kept == len(bra.energies):
            return kept
        if ket.kept and not own_mirror and (label in density.kept or bra_thermal is not None):
            elements = rotate(terms, bra.vectors[bra_cut], ket.vectors[ket_kept])
            weighted = _weigh(elements, bra_thermal, density.kept.get(label))
            if weighted is not None:
                add(bra_cut, ket_kept, elements, weighted)
        if ket.kept < len(ket.energies) and (bra_thermal is not None or ket_thermal is not None):
            elements = rotate(terms, bra.vectors[bra_cut], ket.vectors[ket_cut])
            weighted = _weigh(elements, bra_thermal, ket_thermal)
            if weighted is not None:
                add(bra_cut, ket_cut, elements, weighted)
        return kept

    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights by (frequency, width, pair), and the sharpened ones by (frequency, pair)."""
        return self._complete(self._histogram.weights), self._complete(self._histogram.sharpened())

    def _complete(self, weights: np.ndarray) -> np.ndarray:
        if (phases := self._probe.adjoint_phases) is None:
            return weights
        first, second, _ = self._probe.pairs.T
        return weights + weights[::-1] * (phases[first] * phases[second])


def _levels(sector: Sector, states: slice) -> tuple[np.ndarray, np.ndarray]:
    return sector.energies[states], sector.slopes[states]


def _weigh(
    elements: np.ndarray, left: np.ndarray | None, right: np.ndarray | None
) -> np.ndarray | None:
    """rho T + T rho. Each side is a matrix, the diagonal of one, or absent."""
    if not elements.size:
        return None
    weighted = None
    if left is not None:
        weighted = left @ elements if left.ndim == 2 else left[:, None] * elements
    if right is not None:
        term = elements @ right if right.ndim == 2 else elements * right
        weighted = term if weighted is None else np.add(weighted, term, out=weighted)
    return weighted
