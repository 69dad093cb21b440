"""How many multiplets a shell keeps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adanrg.solver.engine.shell import Shell

_CLUSTER_GAP = 1e-3  # in units of the shell's scale: closer levels belong together
_DEGENERATE_GAP = 1e-7  # in the same unit: a cut never falls between levels this close
_CLUSTER_ALLOWANCE = 0.1  # the fraction by which a cut may move in search of a gap
UNCUT_SHELLS = 5  # `e_trunc` applies from this one on, where the scales have separated
_CLUSTER_EXTRA = 8  # levels on top of the allowance, so that a small count finds a gap too
_STILL_FITS = 0.7  # given `cuts` must discard nothing below this share of the highest kept energy


@dataclass(frozen=True)
class Truncation:
    """Keep `n_keep` multiplets, and beyond the `fewest` none above `e_trunc` times the scale.

    `cuts` overrides that with rows of (shell, count, *label), as `cuts_of` gives them.
    """

    n_keep: int
    e_trunc: float | None = None
    fewest: int = 1
    likely: int | None = None  # the count to expect, if `n_keep` is seldom reached
    cuts: np.ndarray | None = None
    # Far below a gap, late sites act only on states of few quasiparticles. So a shell whose scale
    # is under the first energy keeps no states above the second.
    in_gap: tuple[float, float] = (0.0, np.inf)

    def apply(self, shell: Shell, index: int) -> None:
        """Set how many multiplets each sector keeps."""
        rows = [] if self.cuts is None else self.cuts[self.cuts[:, 0] == index].tolist()
        counts = {tuple(label): count for _, count, *label in rows}
        labels = list(map(tuple, shell.labels.tolist())) if counts else []
        if counts and counts.keys() <= set(labels):
            shell.kept[:] = np.minimum([counts.get(label, 0) for label in labels], shell.sizes)
            # If the chain has changed its form, those counts belong to other states.
            kept, others = shell.energies[shell.is_kept], shell.energies[~shell.is_kept]
            if others.min(initial=np.inf) >= _STILL_FITS * kept.max(initial=0):
                return
        threshold = self.threshold(np.sort(shell.energies), shell.scale, index) if index else np.inf
        shell.kept[:] = shell.count(shell.energies <= threshold)

    def threshold(self, energies: np.ndarray, scale: float, shell_index: int) -> float:
        """The highest kept energy, for `energies` ascending from zero."""
        count = self.n_keep
        # The first shells have no scale separation yet: only the count limits them.
        if self.e_trunc is not None and shell_index >= UNCUT_SHELLS:
            below = int(np.searchsorted(energies, self.e_trunc * scale, "right"))
            count = min(count, max(below, self.fewest))
        if scale < self.in_gap[0] and shell_index >= UNCUT_SHELLS:
            count = min(count, int(np.searchsorted(energies, self.in_gap[1])))
        if count >= len(energies):
            return np.inf
        gaps = np.append(np.diff(energies[count - 1 :]) / scale, np.inf)
        window = gaps[: int(_CLUSTER_ALLOWANCE * count) + _CLUSTER_EXTRA]
        wanted = max(min(_CLUSTER_GAP, window.max()), _DEGENERATE_GAP)
        return float(energies[count - 1 + np.argmax(gaps >= wanted)])


def cuts_of(shells: Sequence[Shell]) -> np.ndarray:
    rows = np.vstack(
        [
            np.column_stack([np.full(len(shell.kept), index), shell.kept, shell.labels])
            for index, shell in enumerate(shells)
        ]
    )
    return rows[rows[:, 1] > 0]
