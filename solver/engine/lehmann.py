"""The third pass: operators go down the chain, and every transition's weight is binned."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from adanrg.core.numerics.bins import BinGrid, SparseWeights
from adanrg.core.numerics.threads import WorkShare
from adanrg.solver.engine import precision
from adanrg.solver.engine.histogram import ALL, BOUND, EDGE, PEAKS, REST, Gap, Histogram
from adanrg.solver.engine.input import CorrelatorSet, Problem
from adanrg.solver.engine.operators import allocate, fill_adjoints, kept_operators, mean_squares
from adanrg.solver.engine.passes import Ensemble, Report, WeightedShell, measure
from adanrg.solver.engine.shell import Levels
from adanrg.solver.engine.transitions import Matrices, States, add_transitions, patches_of

_THERMAL_REACH = 10  # in units of T: a shell that omits less may put weight at any frequency


@dataclass(frozen=True)
class TwoPoint:
    """The binned weights of all correlators of a problem, whose pairs stand side by side.

    Attributes:
        weights: By (frequency, width, pair).
        deconvolved: By (frequency, pair), with the spread of the binning undone.
        sheets: With a gap, the parts of `weights` at its edge, in the `peaks`, and elsewhere.
        peaks: The transitions below the gap, as rows of two indices into the last shell's levels.
    """

    weights: SparseWeights
    deconvolved: np.ndarray
    sheets: list[SparseWeights]
    peaks: np.ndarray


def two_point(ensemble: Ensemble, problem: Problem, grid: BinGrid, report: Report) -> TwoPoint:
    last = Levels.of(ensemble.chain.shells[-1])
    peaks = last.transitions_below(problem.gap * (1 - BOUND), grid.count)
    frequencies = np.diff(last.energies[peaks]).ravel()
    parities = last.labels[peaks, 0].sum(axis=1) % 2

    def sum_for(correlator_set: CorrelatorSet) -> partial["LehmannSum"]:
        driven = np.where(parities == correlator_set.operators.rank[0], frequencies, np.inf)
        gap = Gap(problem.gap, driven, ensemble.temperature > 0) if problem.gap else None
        return partial(LehmannSum, correlator_set, grid, ensemble.chain.work_share, gap=gap)

    results = measure(ensemble, dict(enumerate(map(sum_for, problem.correlator_sets))), report)
    binned, deconvolved = zip(*results.values(), strict=True)
    whole, *sheets = map(SparseWeights.side_by_side, zip(*binned, strict=True))
    return TwoPoint(whole, np.concatenate(deconvolved, axis=1), sheets, peaks)


class LehmannSum:
    """The weights of <{T_i^+, T_j}> for one set of operators, collected shell by shell.

    A transition counts in the one shell where at least one of its two states is discarded, which
    makes the sum complete. For self-adjoint operators, half the transitions give the mirror image
    of the others.

    With rho the shell's density matrix, the states a and b put at omega = E_a - E_b the weight

        conj(T_i[a, b]) (rho T_j + T_j rho)[a, b],

    made Hermitian in i and j. Weichselbaum and von Delft, Phys. Rev. Lett. 99, 076402.
    """

    def __init__(
        self,
        correlator_set: CorrelatorSet,
        grid: BinGrid,
        work_share: WorkShare,
        first: WeightedShell,
        gap: Gap | None = None,
    ) -> None:
        self._set, self._work_share = correlator_set, work_share
        self._histogram = Histogram(grid, correlator_set.pairs, gap)
        shell = first.shell
        self._operators = kept_operators(shell, first.bras, [correlator_set.operators], work_share)
        if not any(correlator_set.operators.rank):
            # A scalar's elements lie just as those of the density matrix do.
            degeneracies = np.repeat(shell.degeneracies, shell.kept**2)
            mean = self._operators.elements @ (degeneracies * first.density.matrices.conj())
            self._operators.elements[:, shell.kept_diagonal] -= mean[:, None]
        _, pairs = allocate(shell, correlator_set.operators.rank, 0, first.bras.dtype)
        self._total = self._left = self._weight_left(first, pairs)

    def add_shell(self, weighted: WeightedShell) -> None:
        shell, earlier, phases = weighted.shell, self._operators, self._set.adjoint_phases
        rank, tables = self._set.operators.rank, shell.tables()
        operators, every_pair = allocate(shell, rank, len(earlier.elements), weighted.bras.dtype)
        pairs = every_pair if phases is None else every_pair[every_pair[:, 0] >= every_pair[:, 1]]
        # Levels on either side of the truncation can be arbitrarily close, but a shell resolves
        # nothing below the coupling that it omits. Left there, their interference terms would show
        # as blips. Near the temperature, small frequencies are real.
        closest = max(shell.omitted_coupling - _THERMAL_REACH * weighted.temperature, 0.0)
        shares = shell.degeneracies / tables.rank_dimension(rank)
        share = (self._left / np.maximum(self._total, 1e-300)).max()
        single_part = precision.choose(shell, weighted.density, share)
        density, sizes = weighted.density, shell.sizes[pairs[:, :2]]
        occupied = (shell.kept + density.thermal)[pairs[:, :2]]
        mine = pairs[self._work_share.share((occupied * sizes[:, ::-1] ** 2.0).sum(axis=1))]
        heavy = single_part.heavy if single_part.used else None
        double, single = patches_of(shell.sizes, density, mine, phases is not None, heavy)
        levels = shell.energies, shell.slopes, shell.kept, density.first_kept, density.weights
        states = States(shell.basis, tables.block_operator(rank), *levels, shares, closest)
        units = np.ones(len(earlier.elements))
        matrices = Matrices(weighted.bras, earlier, units, density.matrices, operators.elements)
        add_transitions(states, matrices, double, self._histogram)
        if len(single):
            units = np.abs(earlier.elements).max(axis=1, initial=1e-300)
            earlier = earlier._replace(elements=precision.single(earlier.elements, units))
            nowhere = earlier.elements[:0]
            matrices = Matrices(weighted.single_bras, earlier, units, single_part.matrices, nowhere)
            add_transitions(states, matrices, single, self._histogram)
        self._work_share.combine(operators.elements)
        if phases is not None:
            fill_adjoints(shell.kept, every_pair, tables.adjoint(rank), phases, operators.elements)
        self._operators = operators
        self._left = self._weight_left(weighted, every_pair)

    def _weight_left(self, weighted: WeightedShell, pairs: np.ndarray) -> np.ndarray:
        """By operator, about the weight of the transitions between kept states."""
        shell = weighted.shell
        weights = weighted.density.matrices[shell.kept_diagonal].real
        weights = weights * np.repeat(shell.degeneracies, shell.kept)
        return mean_squares(shell.kept, pairs, self._operators.elements, weights)

    def result(self) -> tuple[list[SparseWeights], np.ndarray]:
        """The weights by (frequency, width, pair), and the deconvolved ones by (frequency, pair).

        With a gap, the former are followed by their parts on the histogram's other sheets.
        """
        histogram = self._histogram
        histogram.gather_threads()
        self._work_share.combine(histogram.bins.cells)
        sheets = (ALL, EDGE, PEAKS, REST) if histogram.bins.gap else (ALL,)
        weights = [SparseWeights.of(self._complete(histogram.sheet(index))) for index in sheets]
        return weights, self._complete(histogram.deconvolved())

    def _complete(self, weights: np.ndarray) -> np.ndarray:
        if self._set.reflected:
            return np.concatenate([weights, weights[::-1]], axis=-1)
        if (phases := self._set.adjoint_phases) is None:
            return weights
        first, second, _ = self._set.pairs.T
        return weights + weights[::-1] * (phases[first] * phases[second])
