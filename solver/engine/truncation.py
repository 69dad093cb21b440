"""How many multiplets a shell keeps."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adanrg.solver.engine.eigensolver import work
from adanrg.solver.engine.shell import Shell

# In units of the shell's scale: no truncation falls between levels this close.
_DEGENERATE_GAP = 1e-7
_CLUSTER_ALLOWANCE = 0.1  # the fraction by which the kept count may grow in search of a gap
_UNTRUNCATED_SHELLS = 5  # `e_trunc` applies from this one on, where the scales have separated
_CLUSTER_EXTRA = 8  # levels on top of the allowance, so that a small count finds a gap too
# The first shell keeps all its states if it can afford this share. Its highest ones are charge
# excitations of the impurity, which set the exchange: without them, Z of a Hund's metal is halved.
_WHOLE_FIRST_SHELL = 0.25
_STILL_FITS = 0.7  # `kept_counts` must discard nothing below this share of the highest kept energy
_ERROR_POWER = 1 / 6  # the error of a spectrum goes as this power of the discarded Boltzmann weight
_GAP_SCALE = 0.125  # in units of a hard gap: the least temperature for that weight
_IN_GAP = 0.01  # in the same unit: below this scale, late sites act only on few quasiparticles


@dataclass(frozen=True)
class Truncation:
    """Which multiplets of an NRG iteration go on to the next.

    The lowest are kept. The kept count then grows to the widest gap nearby. A split cluster of
    nearly degenerate levels would act like an interaction, however weak the true one is.

    The truncation error is estimated from the shell's own levels. With t the next hopping, let w be
    the Boltzmann weight of the discarded states at the temperature t. The error then goes as
    w^(1/6). The target for it is the looser, the more the kept states cost. So a shell keeps the
    fewest multiplets for which

        max(w^(1/6), least_error) <= (operations to diagonalize the next shell) / budget.

    Attributes:
        n_keep: The largest count, before that step.
        e_trunc: Also discard E - E_ground > e_trunc * scale, where scale is the largest hopping
            from this site on.
        budget: As above. If it is infinite, only the other two limit the count.
        least_error: As above. It keeps the few states that are cheap, for sharp peaks.
        gap: A hard gap of the bath. Its levels matter however small the hoppings become.
        ceiling: Far inside that gap, the energy above which nothing is kept.
        kept_counts: Rows of (shell, count, *label) from `kept_counts_of`. They override the rest.
    """

    n_keep: int
    e_trunc: float | None = None
    budget: float = math.inf
    least_error: float = 0.0
    gap: float = 0.0
    ceiling: float = math.inf
    kept_counts: np.ndarray | None = None

    def apply(self, shell: Shell, index: int, kept_before: int, hopping: float) -> None:
        """Set how many multiplets each sector keeps."""
        rows = (
            []
            if self.kept_counts is None
            else self.kept_counts[self.kept_counts[:, 0] == index].tolist()
        )
        counts = {tuple(label): count for _, count, *label in rows}
        labels = list(map(tuple, shell.labels.tolist())) if counts else []
        if counts and counts.keys() <= set(labels):
            shell.kept[:] = np.minimum([counts.get(label, 0) for label in labels], shell.sizes)
            # If the chain has changed its form, those counts belong to other states.
            kept, others = shell.energies[shell.is_kept], shell.energies[~shell.is_kept]
            if others.min(initial=np.inf) >= _STILL_FITS * kept.max(initial=0):
                return
        order = np.argsort(shell.energies)
        energies, dimensions = (
            shell.energies[order],
            shell.degeneracies[shell.sector_of_state[order]],
        )
        scales = shell.scale, hopping
        count = self.count(energies, dimensions, shell.sizes / kept_before, *scales, index)
        shell.kept[:] = shell.count(shell.energies <= up_to_gap(energies, count, shell.scale))

    def count(
        self,
        energies: np.ndarray,
        dimensions: np.ndarray,
        growth: np.ndarray,
        scale: float,
        hopping: float,
        index: int,
    ) -> int:
        """How many of the multiplets with these ascending `energies` shell `index` keeps.

        Each kept multiplet adds `growth` to the sectors of the next shell.
        """
        if not index:
            return len(energies)
        count = min(self.n_keep, len(energies))
        # The first shells have no scale separation yet.
        if self.e_trunc is not None and index >= _UNTRUNCATED_SHELLS:
            count = min(count, int(np.searchsorted(energies, self.e_trunc * scale, "right")))
        if scale < _IN_GAP * self.gap and index >= _UNTRUNCATED_SHELLS:
            count = min(count, int(np.searchsorted(energies, self.ceiling)))
        if math.isinf(self.budget):
            return count
        temperature = max(hopping, _GAP_SCALE * self.gap, 1e-300)
        weights = dimensions * np.exp(-np.minimum(energies, 300 * temperature) / temperature)
        above = np.cumsum(weights[::-1])[::-1]

        def suffices(kept: int) -> bool:
            error = max((above[kept] / above[0]) ** _ERROR_POWER, self.least_error)
            return bool(error * self.budget <= work(kept * growth).sum())

        wanted = 1 + bisect_left(range(1, count), True, key=suffices)
        return count if index == 1 and wanted > _WHOLE_FIRST_SHELL * count else wanted


def up_to_gap(energies: np.ndarray, count: int, scale: float) -> float:
    """The highest kept energy, if `count` of these ascending ones are wanted."""
    if count >= len(energies):
        return np.inf
    gaps = np.append(np.diff(energies[count - 1 :]) / scale, np.inf)
    window = gaps[: int(_CLUSTER_ALLOWANCE * count) + _CLUSTER_EXTRA]
    wanted = max(window.max() - _DEGENERATE_GAP, _DEGENERATE_GAP)
    return float(energies[count - 1 + np.argmax(gaps >= wanted)])


def kept_counts_of(shells: Sequence[Shell]) -> np.ndarray:
    rows = np.vstack(
        [
            np.column_stack([np.full(len(shell.kept), index), shell.kept, shell.labels])
            for index, shell in enumerate(shells)
        ]
    )
    return rows[rows[:, 1] > 0]
