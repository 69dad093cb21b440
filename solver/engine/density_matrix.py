"""The second pass: the full density matrix, reduced to every shell from the end of the chain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from adanrg.solver.engine.shell import Shell
from adanrg.solver.symmetry.groups import Label

_NEGLIGIBLE_WEIGHT = 1e-15
_ENERGY_ROUNDING = 1e-14  # relative to the largest energy: levels this close are degenerate
_EDGE_FRACTION = 0.05


@dataclass(frozen=True)
class ShellDensity:
    """Probabilities per state. Sectors without weight are left out."""

    kept: dict[Label, np.ndarray]  # reduced density matrix of the kept multiplets
    discarded: dict[Label, np.ndarray]  # thermal weight of each discarded multiplet


def density_matrices(shells: Sequence[Shell], temperature: float) -> list[ShellDensity]:
    if temperature > 0:
        weights = _thermal_weights(shells, temperature)
    else:
        weights = _ground_state_weights(shells)
    densities = [ShellDensity({}, weights[-1])]
    for index in range(len(shells) - 1, 0, -1):
        kept = _trace_site(shells[index], densities[-1], shells[index - 1])
        densities.append(ShellDensity(kept, weights[index - 1]))
    return densities[::-1]


def ground_offsets(shells: Sequence[Shell]) -> np.ndarray:
    """Each shell's ground-state energy above the last one's, summed from the small end."""
    shifts = np.array([shell.ground_shift for shell in shells[1:]] + [0.0])
    return -np.cumsum(shifts[::-1])[::-1]


def log_environment(shells: Sequence[Shell]) -> np.ndarray:
    """The logarithm of the number of states of all sites after each shell."""
    states = np.log([shell.site_states for shell in shells[1:]] + [1])
    return np.cumsum(states[::-1])[::-1]


def _thermal_weights(shells: Sequence[Shell], temperature: float) -> list[dict[Label, np.ndarray]]:
    exponents = [
        {
            label: entropy - (sector.energies[sector.kept :] + offset) / temperature
            for label, sector in shell.sectors.items()
            if sector.kept < len(sector.energies)
        }
        for shell, offset, entropy in zip(
            shells, ground_offsets(shells), log_environment(shells), strict=True
        )
    ]
    log_partition = logsumexp(
        np.concatenate(
            [
                exponent + np.log(shell.sectors[label].degeneracy)
                for shell, by_label in zip(shells, exponents, strict=True)
                for label, exponent in by_label.items()
            ]
        )
    )
    cutoff = log_partition + np.log(_NEGLIGIBLE_WEIGHT)
    # Far smaller weights would underflow to subnormal numbers, which slow every product down.
    return [
        {
            label: np.exp(np.maximum(exponent - log_partition, -200))
            for label, exponent in by_label.items()
            if exponent[0] + np.log(len(exponent)) > cutoff
        }
        for by_label in exponents
    ]


def _ground_state_weights(shells: Sequence[Shell]) -> list[dict[Label, np.ndarray]]:
    largest = max(s.energies[-1] for shell in shells[:2] for s in shell.sectors.values())
    last = shells[-1]
    width = max(sector.energies[-1] for sector in last.sectors.values())
    tolerance = min(_ENERGY_ROUNDING * largest, 1e-3 * width)
    ground = {
        label: sector.energies <= tolerance
        for label, sector in last.sectors.items()
        if sector.energies[0] <= tolerance
    }
    count = sum(last.sectors[label].degeneracy * mask.sum() for label, mask in ground.items())
    return [{} for _ in shells[1:]] + [{label: mask / count for label, mask in ground.items()}]


def _trace_site(shell: Shell, density: ShellDensity, before: Shell) -> dict[Label, np.ndarray]:
    reduced: dict[Label, np.ndarray] = {}
    for label, sector in shell.sectors.items():
        kept, discarded = sector.vectors[: sector.kept], sector.vectors[sector.kept :]
        pieces = []
        if label in density.kept:
            pieces.append((kept, density.kept[label] @ kept.conj()))
        if label in density.discarded:
            pieces.append((discarded, density.discarded[label][:, None] * discarded.conj()))
        for vectors, weighted in pieces:
            for (earlier, _), part in sector.parts.items():
                share = sector.degeneracy / before.sectors[earlier].degeneracy
                term = share * (vectors[:, part].T @ weighted[:, part])
                reduced[earlier] = reduced[earlier] + term if earlier in reduced else term
    return reduced


def local_density(first: Shell, density: ShellDensity) -> np.ndarray:
    """The reduced density matrix of the local system, between the first site's multiplets."""
    size = sum(len(sector.energies) for sector in first.sectors.values())
    local = np.zeros((size, size), np.result_type(*density.kept.values()))
    for label, matrix in density.kept.items():
        sector = first.sectors[label]
        indices = [index for _, index in sector.parts]
        local[np.ix_(indices, indices)] = sector.vectors.T @ matrix @ sector.vectors.conj()
    return local


def discarded_weight(shells: Sequence[Shell], densities: Sequence[ShellDensity]) -> float:
    """The largest weight in the top 5% of a shell's kept multiplets: a proxy for what was cut.

    Shells near the temperature are left out: their upper states are occupied thermally.
    """
    largest = 0.0
    for shell, density in zip(shells, densities, strict=True):
        if density.discarded:
            break
        if all(sector.kept == len(sector.energies) for sector in shell.sectors.values()):
            continue
        sectors = [(shell.sectors[label], matrix) for label, matrix in density.kept.items()]
        energies = np.concatenate([s.energies[: s.kept] for s, _ in sectors])
        weights = np.concatenate([s.degeneracy * matrix.diagonal().real for s, matrix in sectors])
        edge = np.quantile(energies, 1 - _EDGE_FRACTION)
        largest = max(largest, float(weights[energies >= edge].sum()))
    return largest
