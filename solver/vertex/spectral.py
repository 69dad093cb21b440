"""The partial spectral functions of three and four operators, from one chain.

They are the weights of a ring of states, rho_1 A_12 B_23 C_34 D_41, by the energies of 2, 3 and 4
above 1. Kugler, Lee and von Delft, Phys. Rev. X 11, 041006 and 041007. Each of these energies is
read in the shell that discards its state, or else in the one that discards 1. So a ring is closed
in the shell of its third state, or later:

- If 2 has gone before, A and B have become one operator between kept states, which is carried on.
- If 2 goes later, a pass from the end of the chain has brought back rho A.
- If both 2 and 4 go later, B and C become one operator, and the ring is closed as one of three
  states. Only then is the energy of 1 not at hand, and its mean over rho stands in for it.

A bosonic operator in the place of two fermionic ones gives the functions of two and three points.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from adanrg.core.numerics.threads import WorkShare
from adanrg.solver.engine.input import SiteOperators
from adanrg.solver.engine.operators import KeptOperators, allocate, kept_operators
from adanrg.solver.engine.passes import Ensemble, Report
from adanrg.solver.symmetry.groups import Label, Symmetry, fuse
from adanrg.solver.vertex.grids import LOWEST, Functions, Panels
from adanrg.solver.vertex.tensors import Blocks, DenseShell, kept_block, product_factor

# The tolerance of the functions, the degree of the panels, and the least weight of a thermal state.
TRUNCATED, EXACT = (1e-4, 3, 1e-8), (1e-8, 7, 1e-13)
_THERMAL_REACH = 10  # in units of T: a shell that omits less resolves any energy

Stacks = dict[Label, SiteOperators]  # by rank


class Layout:
    """A stack of one rank: products (A, function, B) of the fermions' ranks, and then bosons."""

    def __init__(
        self, symmetry: Symmetry, rank: Label, fermions: Stacks, bosons: Stacks, functions: int
    ) -> None:
        self.parts: dict[tuple[Label, Label], slice] = {}
        start = 0
        for a, b in itertools.product(fermions, repeat=2):
            if rank in fuse(symmetry, a, b):
                count = len(fermions[a].elements) * functions * len(fermions[b].elements)
                self.parts[a, b], start = slice(start, start + count), start + count
        self.bosons = slice(start, start + (len(bosons[rank].elements) if rank in bosons else 0))
        self.size = self.bosons.stop


@dataclass(frozen=True, eq=False)
class Spectra:
    """For one component of each rank. A ring's second half is the adjoint of a stack's operator.

    Attributes:
        outer: The functions of the energies of 2 and 4.
        inner: Those of the energy of 3, if it is discarded before both.
        panels: Those of 3 otherwise.
        two_point: By rank, (A, outer, B): the weights of A B^+.
        ends: By rank, the layout of the operators between 1 and 3.
        paired: By rank, (panel node, end, end).
        middles: By rank, the layout of the operators between 2 and 4.
        bridged: By the three ranks, (A and outer, middle, D^+ and outer). It holds one half, and
            the adjoint ring the other.
    """

    outer: Functions
    inner: Functions
    panels: Panels
    two_point: dict[Label, np.ndarray]
    ends: dict[Label, Layout]
    paired: dict[Label, np.ndarray]
    middles: dict[Label, Layout]
    bridged: dict[tuple[Label, ...], np.ndarray]


def pair_ranks(symmetry: Symmetry, fermions: Iterable[Label]) -> list[Label]:
    return sorted(
        {k for a, b in itertools.product(fermions, repeat=2) for k in fuse(symmetry, a, b)}
    )


def partial_spectra(
    ensemble: Ensemble, symmetry: Symmetry, fermions: Stacks, bosons: Stacks, report: Report
) -> Spectra:
    return _Rings(ensemble, symmetry, fermions, bosons).summed(report)


class _Rings:
    def __init__(
        self, ensemble: Ensemble, symmetry: Symmetry, fermions: Stacks, bosons: Stacks
    ) -> None:
        self._ensemble, self._symmetry, self._bosons = ensemble, symmetry, bosons
        self._shells, T = ensemble.chain.shells, ensemble.temperature
        self._counts = {rank: len(each.elements) for rank, each in fermions.items()}
        cut = [i for i, shell in enumerate(self._shells[:-1]) if not shell.is_kept.all()]
        tolerance, degree, self._least_weight = TRUNCATED if cut else EXACT
        top = max(shell.energies.max() for shell in self._shells)
        self._outer = Functions.spanning(T, LOWEST * T, top, tolerance, True)
        lowest = min(map(self._lowest_middle, cut), default=top + T)
        self._inner = Functions.spanning(T, lowest, top + T, tolerance if cut else np.inf, False)
        self._panels = Panels(T, top, degree)
        ranks = pair_ranks(symmetry, fermions)
        self._ends, self._middles = (
            {k: Layout(symmetry, k, fermions, bosons, len(functions)) for k in ranks}
            for functions in (self._outer, self._inner)
        )
        self._fermions: list[dict[Label, KeptOperators]] = []
        parts: dict[Label, SiteOperators | KeptOperators] = dict(fermions)
        for index, shell in enumerate(self._shells[:-1]):
            bras = ensemble.shell(index).bras
            kept = {
                k: kept_operators(shell, bras, [each], WorkShare()) for k, each in parts.items()
            }
            self._fermions.append(kept)
            parts = dict(kept)

    def summed(self, report: Report) -> Spectra:
        later, outer, work_share = self._later(), self._outer, self._ensemble.chain.work_share
        paired = {
            k: np.zeros((len(self._panels.nodes), layout.size, layout.size))
            for k, layout in self._ends.items()
        }
        bridged: dict[tuple[Label, ...], np.ndarray] = {
            (a, k, d): np.zeros((count * len(outer), layout.size, self._counts[d] * len(outer)))
            for (a, count), (k, layout) in itertools.product(
                self._counts.items(), self._middles.items()
            )
            for d in self._counts.keys() & fuse(self._symmetry, a, k)
        }
        ranks = list(self._ends)
        mine = [ranks[i] for i in work_share.share(np.array([paired[k].size * 1.0 for k in ranks]))]
        ends, middles = (
            {k: self._first(k, each[k]) for k in mine} for each in (self._ends, self._middles)
        )
        # The cost of a shell goes as its rows times its size squared.
        costs = np.cumsum([0, *((s.sizes**3.0).sum() for s in self._shells[1:])])
        for index in range(1, len(self._shells)):
            step = _Step(self, index, later[index])
            for number, k in enumerate(mine, 1):
                ends[k] = step.close_ends(k, self._ends[k], ends[k], paired[k])
                middles[k] = step.close_middles(k, self._middles[k], middles[k], bridged)
                report(
                    np.interp(index - 1 + number / len(mine), range(len(costs)), costs) / costs[-1]
                )
        work_share.combine(*paired.values(), *(bridged[key] for key in sorted(bridged)))
        for table in paired.values():
            table += table.swapaxes(1, 2).copy()
        functions = outer, self._inner, self._panels
        return Spectra(
            *functions, self._two_point(later[0]), self._ends, paired, self._middles, bridged
        )

    def _dense(self, index: int) -> DenseShell:
        return DenseShell(self._ensemble.shell(index), self._least_weight)

    def _lowest_middle(self, index: int) -> float:
        shell = self._shells[index]
        lowest = shell.energies[~shell.is_kept].min() - self._dense(index).mean_kept_energy
        return max(lowest, self._ensemble.temperature)

    def _first(self, rank: Label, layout: Layout) -> KeptOperators:
        shell, bras = self._shells[0], self._ensemble.shell(0).bras
        stack = allocate(shell, rank, layout.size, bras.dtype)[0]
        if rank in self._bosons:
            bosons = kept_operators(shell, bras, [self._bosons[rank]], WorkShare())
            stack.elements[layout.bosons] = bosons.elements
        return stack

    def _later(self) -> list[dict[Label, KeptOperators]]:
        """By shell, rho A by (A, outer) between its kept states, from all later shells."""
        later = [
            {
                rank: allocate(shell, rank, count * len(self._outer), np.dtype(float))[0]
                for rank, count in self._counts.items()
            }
            for shell in self._shells[:-1]
        ] + [{}]
        for index in range(len(later) - 1, 0, -1):
            step = _Step(self, index, later[index])
            for rank, total in later[index - 1].items():
                blocks = {pair: step.thermal(rank, pair, 1.0) for pair in step.resolved[rank]}
                step.dense.trace_site(blocks, self._shells[index - 1], total)
        return later

    def _two_point(self, later: dict[Label, KeptOperators]) -> dict[Label, np.ndarray]:
        dense, sums = self._dense(0), {}
        for rank, operators in self._fermions[0].items():
            sums[rank] = np.zeros((len(later[rank].elements), len(operators.elements)))
            for pair in dense.shell.tables().pairs(rank)[:, :2].tolist():
                left, right = (kept_block(o, dense.shell, *pair) for o in (later[rank], operators))
                sums[rank] += dense.trace_factor(pair[0], rank) * np.tensordot(
                    left, right, ((1, 2), (1, 2))
                )
        return {k: each.reshape(self._counts[k], len(self._outer), -1) for k, each in sums.items()}


class _Step:
    """One shell. Its own excitations need fewer functions than the whole chain's."""

    def __init__(self, rings: _Rings, index: int, later: dict[Label, KeptOperators]) -> None:
        self._rings, self._later, self.dense = rings, later, (dense := rings._dense(index))
        shell, T = dense.shell, rings._ensemble.temperature
        # As for two points: levels on either side of the truncation are close only by chance.
        self._closest = shell.omitted_coupling - _THERMAL_REACH * T
        self._closest = self._closest if self._closest > 0 else LOWEST * T
        lowest = self._closest if (dense.rows > dense.kept).any() else max(self._closest, 0)
        functions, self._expansion = rings._outer.between(lowest, max(shell.energies.max(), lowest))
        self._fermions = {
            rank: dict(dense.carried(operators, dense.sizes))
            for rank, operators in rings._fermions[index - 1].items()
        }
        # (A, function, row, column), for the transitions that end in this shell.
        self.resolved: dict[Label, Blocks] = {rank: {} for rank in self._fermions}
        for rank, blocks in self._fermions.items():
            for (out, into), block in blocks.items():
                if dense.rows[out]:
                    energies, is_final = dense.excitations(out, into)
                    values = functions(np.maximum(energies, self._closest)) * is_final
                    self.resolved[rank][out, into] = block[:, None, : dense.rows[out]] * values

    def thermal(self, rank: Label, pair: tuple[int, int], share: float) -> np.ndarray:
        """rho A by (A, outer): this shell's transitions with this `share`, and all later ones."""
        own, kept = self.resolved[rank][pair], self.dense.kept[list(pair)]
        weighted = self.dense.weighted(pair[0], own.reshape(-1, *own.shape[2:]))
        block = share * self._expansion @ weighted.reshape(*own.shape[:2], -1)
        block = block.reshape(-1, *own.shape[2:])
        if kept.all():
            block[:, : kept[0], : kept[1]] = kept_block(self._later[rank], self.dense.shell, *pair)
        return block

    def close_ends(
        self, rank: Label, layout: Layout, earlier: KeptOperators, paired: np.ndarray
    ) -> KeptOperators:
        """Add the rings whose state 3 ends here, unless both 2 and 4 go later."""
        dense, shell = self.dense, self.dense.shell
        following = allocate(shell, rank, layout.size, np.dtype(float))[0]
        for (one, three), block in dense.carried(earlier, dense.rows):
            rows, columns = dense.kept[one], dense.kept[three]
            is_open = (dense.rows[one], dense.sizes[three]) != (rows, columns)
            brought = np.zeros((layout.size, rows, dense.sizes[three] - columns))
            for (a, b), part in layout.parts.items():
                total: np.ndarray | float = 0.0
                for two, factor in self._between(one, three, a, b, rank):
                    right = factor * self._fermions[b][two, three]
                    if dense.rows[one] > rows or dense.sizes[two] > dense.kept[two]:
                        total = total + _products(self.resolved[a][one, two], right)
                    if brought.size and dense.kept[two]:
                        left = kept_block(self._later[a], shell, one, two)
                        product = _products(left, right[:, : dense.kept[two], columns:])
                        brought[part] += product.reshape(brought[part].shape)
                if isinstance(total, np.ndarray):
                    total = self._expansion @ total.reshape(*total.shape[:2], -1)
                    block[part] += total.reshape(block[part].shape)
            kept_block(following, shell, one, three)[:] = block[:, :rows, :columns]
            if is_open:
                weighted = dense.weighted(one, block) / 2
                weighted[:, :rows, columns:] += brought
                self._bin(one, three, dense.trace_factor(one, rank), weighted, block, paired)
        return following

    def close_middles(
        self,
        rank: Label,
        layout: Layout,
        earlier: KeptOperators,
        bridged: dict[tuple[Label, ...], np.ndarray],
    ) -> KeptOperators:
        """Add the rings of three states whose last one ends here."""
        dense, shell = self.dense, self.dense.shell
        following = allocate(shell, rank, layout.size, np.dtype(float))[0]
        for (two, four), block in dense.carried(earlier, dense.sizes) if layout.size else ():
            # Before the first truncation, and for a while after it, some have no weight at all.
            if len(used := np.flatnonzero(block.any(axis=(1, 2)))):
                self._bridge(rank, two, four, used, block[used], bridged)
            target = kept_block(following, shell, two, four)
            target += block[:, : dense.kept[two], : dense.kept[four]]
            for (b, c), part in layout.parts.items() if target.size else ():
                for three, factor in self._between(two, four, b, c, rank):
                    high = slice(dense.kept[three], None)
                    if len(energies := dense.energies[three][high] - dense.mean_kept_energy):
                        left = self._fermions[b][two, three][:, None, : dense.kept[two], high]
                        right = self._fermions[c][three, four][:, high, : dense.kept[four]]
                        product = _products(left * self._rings._inner(energies)[:, None], right)
                        target[part] += factor * product.reshape(target[part].shape)
        return following

    def _bridge(
        self,
        rank: Label,
        two: int,
        four: int,
        used: np.ndarray,
        middle: np.ndarray,
        bridged: dict[tuple[Label, ...], np.ndarray],
    ) -> None:
        dense = self.dense
        for (a, _, d), total in ((key, each) for key, each in bridged.items() if key[1] == rank):
            for one in (one for one, into in self.resolved[a] if into == two):
                first = dense.kept[four] * (dense.rows[one] == dense.kept[one])
                if (one, four) not in self.resolved[d] or first == dense.sizes[four]:
                    continue
                last = self.resolved[d][one, four][..., first:]
                half = last.reshape(-1, last.shape[3]) @ middle[..., first:].swapaxes(1, 2)
                left = self.thermal(a, (one, two), 0.5)
                left = left.reshape(len(left), -1)
                sums = left @ half.reshape(-1, left.shape[1]).T
                sums = sums.reshape(len(left), len(used), *last.shape[:2]) @ self._expansion.T
                factor = self._factor((one, two, four), a, rank, d) * dense.trace_factor(one, d)
                total[:, used] += factor * sums.reshape(len(left), len(used), -1)

    def _bin(
        self,
        one: int,
        three: int,
        factor: float,
        left: np.ndarray,
        right: np.ndarray,
        paired: np.ndarray,
    ) -> None:
        energies, is_final = self.dense.excitations(one, three)
        places = np.flatnonzero(is_final)
        nodes, shares = self._rings._panels(np.maximum(energies.ravel()[places], self._closest))
        left, right = (each.reshape(len(each), -1) for each in (left, right))
        for node in np.unique(nodes).tolist():
            own = places[is_here := nodes == node]
            weighted = factor * shares[:, None, is_here] * left.take(own, axis=1)
            sums = weighted.reshape(-1, len(own)) @ right.take(own, axis=1).T
            paired[node : node + len(shares)] += sums.reshape(len(shares), len(left), -1)

    def _between(self, out: int, into: int, *ranks: Label) -> list[tuple[int, float]]:
        """The sectors through which a product of two fermions passes, and its factors."""
        first, second = (self._fermions[rank] for rank in ranks[:2])
        middles = [two for one, two in first if one == out and (two, into) in second]
        return [(two, self._factor((out, two, into), *ranks)) for two in middles]

    def _factor(self, sectors: tuple[int, ...], *ranks: Label) -> float:
        labels = tuple(self.dense.labels[sector] for sector in sectors)
        return product_factor(self._rings._symmetry, labels, *ranks)


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each matrix of one stack with each of the other: (*left's axes, right's, row, column)."""
    products = left.reshape(-1, left.shape[-1]) @ right
    return np.moveaxis(products.reshape(len(right), *left.shape[:-1], -1), 0, -3)
