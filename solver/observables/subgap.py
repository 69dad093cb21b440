"""The levels inside a superconductor's gap, and the poles that they give G."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from adanrg.core.numerics.bins import SparseWeights
from adanrg.solver.engine.histogram import BOUND
from adanrg.solver.engine.lehmann import TwoPoint
from adanrg.solver.engine.shell import Levels
from adanrg.solver.observables.statics import expectation_error, transition_error, z_spread
from adanrg.solver.spectra.discrete import DiscreteData, GapData
from adanrg.solver.spectra.dyson import Dyson, singlet_elements

_SAME_POLE = 2e-5  # in units of the gap: truncation splits equal frequencies by less
_LEVEL_ERROR = 50  # times the discarded weight: set against runs with too few states
_LEVEL_REACH = 5  # times |Delta(i gap)|: how far a weakly coupled bath moves a level, at most
_NO_WEIGHT = 1e-12
_MIXED = 0.05  # a warning is given if a level's error leaves its probability open by this much


@dataclass(frozen=True, eq=False)
class Subgap:
    """The levels inside a superconductor's hard gap, and the poles of G between them.

    Attributes:
        gap: The smallest gap of the bath.
        energies: The multiplets below it, from the ground state at zero, shape (levels,).
        spins: S of each; or S_z if only that is conserved; or else NaN.
        parities: 1 for an odd number of electrons, and 0 for an even one.
        poles: The frequencies of the transitions that G has, shape (P,).
        weights: The residues of G there at this temperature, shape (P, F).
        anomalous_weights: The residues of <<d_up; d_dn>>, shape (P, orbitals).
        errors: One standard error of `energies`, `poles` and `weights`, by name.
    """

    gap: Any  # a number, or one for each point of a sweep
    energies: np.ndarray
    spins: np.ndarray
    parities: np.ndarray
    poles: np.ndarray
    weights: np.ndarray
    anomalous_weights: np.ndarray
    errors: dict[str, np.ndarray]

    @classmethod
    def of(cls, data: DiscreteData, dyson: Dyson, flavours: int) -> "Subgap":
        gap = data.gap
        assert gap is not None
        matrices = data.fermion_matrix(gap.pole_weights_by_z)
        by_z = np.einsum("zpii->zpi", matrices).real[..., :flavours]
        energies, seen = gap.energies_by_z, by_z.mean(axis=0).sum(axis=1) > _NO_WEIGHT
        weights, floor = by_z[:, seen].mean(axis=0), _level_error(data, dyson)
        errors = {
            "energies": np.hypot(z_spread(energies), floor * (np.arange(energies.shape[1]) > 0)),
            "poles": np.hypot(gap.pole_spreads[seen], floor),
            "weights": np.hypot(z_spread(by_z[:, seen]), transition_error(data) * weights),
        }
        anomalous = singlet_elements(matrices.mean(axis=0)[seen], flavours)
        levels = energies.mean(axis=0), gap.spins, gap.parities
        poles = gap.poles[seen], weights, np.real_if_close(anomalous)
        return cls(float(gap.edge), *levels, *poles, errors)


def _level_error(data: DiscreteData, dyson: Dyson) -> float:
    """A share of the energy by which the bath can move a level."""
    share = expectation_error(data) + _LEVEL_ERROR * float(data.discarded_weights.max())
    return share * min(dyson.gap, _LEVEL_REACH * dyson.coupling_at(dyson.gap))


def crossing_warnings(data: DiscreteData, dyson: Dyson) -> list[str]:
    """Whether an error of the levels would change which kind of state is occupied."""
    if (gap := data.gap) is None:
        return []
    # Levels that differ only in S_z share their error.
    differs = (gap.parities != gap.parities[0]) | (np.abs(gap.spins) > abs(gap.spins[0]))
    by_z, error = gap.energies_by_z[:, differs], _level_error(data, dyson)
    extremes = np.array([by_z.min(axis=0) - error, by_z.max(axis=0) + error])
    odds = np.tanh(extremes / (2 * (dyson.temperature or BOUND * gap.edge)))
    if np.all(odds[1] - odds[0] < 2 * _MIXED):
        return []
    return [
        "two sub-gap levels cross here within their error, so the values may be those of the wrong "
        "ground state, or a mixture of both; move away from the crossing, or raise the temperature"
    ]


def gap_data(
    edge: float,
    resolution: float,
    solutions: Sequence[TwoPoint],
    last_shells: Sequence[Levels],
    groups: Sequence[str],
) -> GapData:
    """The mean over z. A level is known by its parity, its spin, and its place among such."""
    columns = [0, *(1 + i for i, name in enumerate(groups) if name.endswith("_spin"))]
    names = [_level_names(shell, columns) for shell in last_shells]
    by_name = [
        dict(zip(own, shell.energies, strict=True))
        for own, shell in zip(names, last_shells, strict=True)
    ]

    def by_z(name: tuple[int, ...]) -> np.ndarray:
        return np.array([energies.get(name, edge) for energies in by_name])

    bound = {n for energies in by_name for n, value in energies.items() if value < edge}
    ascending = sorted(bound, key=lambda name: (by_z(name).mean(), name))
    energies = np.transpose([by_z(name) - by_z(ascending[0]) for name in ascending])
    count = int(np.sum(energies.mean(axis=0) < edge * (1 - BOUND)))
    labels = np.array(ascending[:count])

    shifts, samples, weights = [], [], []
    for shift, (solution, own) in enumerate(zip(solutions, names, strict=True)):
        lines = solution.sheets[1]
        for row, values in zip(np.nonzero(lines.filled)[0], lines.values, strict=True):
            number = row - len(lines.filled) // 2
            lower, upper = solution.peaks[abs(number)]
            shifts.append(shift)
            samples.append(np.sign(number) * (by_z(own[upper]) - by_z(own[lower])))
            weights.append(values)
    frequencies = np.reshape(samples, (-1, len(solutions)))
    order = np.argsort(frequencies.mean(axis=1))
    is_new = np.diff(frequencies.mean(axis=1)[order], prepend=-np.inf) > _SAME_POLE * edge
    table = np.zeros((len(solutions), is_new.sum(), solutions[0].weights.values.shape[1]))
    for pole, line in zip(np.cumsum(is_new) - 1, order, strict=True):
        table[shifts[line], pole] += weights[line]
    firsts = frequencies[order[is_new]]
    at_edge, _, rest = map(SparseWeights.mean, zip(*(s.sheets for s in solutions), strict=True))
    return GapData(
        edge=edge,
        resolution=resolution,
        at_edge=at_edge,
        rest=rest,
        poles=firsts.mean(axis=1),
        pole_spreads=z_spread(firsts.T),
        pole_weights_by_z=table,
        energies_by_z=energies[:, :count],
        spins=labels[:, 1] / 2 if len(columns) > 1 else np.full(count, np.nan),
        parities=labels[:, 0],
    )


def _level_names(shell: Levels, columns: list[int]) -> list[tuple[int, ...]]:
    counts: dict[tuple[int, ...], int] = {}
    names = []
    for label in map(tuple, shell.labels[:, columns].tolist()):
        counts[label] = counts.get(label, 0) + 1
        names.append((*label, counts[label]))
    return names
