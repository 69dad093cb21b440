"""The three passes over one chain. Whatever is measured is a client of the first two.

chain = diagonalized(problem, truncation, scratch, work_share, report)
ensemble = thermal(chain, temperature)
values = measure(ensemble, {name: measurement}, report)
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from adanrg.core.numerics.threads import WorkShare
from adanrg.solver.engine import precision
from adanrg.solver.engine.density_matrix import (
    Density,
    edge_weight,
    free_energy,
    local_density,
    reduced_matrices,
    state_weights,
)
from adanrg.solver.engine.diagonalization import diagonalize
from adanrg.solver.engine.input import Problem
from adanrg.solver.engine.scratch import Scratch
from adanrg.solver.engine.shell import Shell
from adanrg.solver.engine.truncation import Truncation

Key = TypeVar("Key", bound=Hashable)
Report = Callable[[float], None]  # gets the fraction of a pass that is done


@dataclass(frozen=True)
class Chain:
    """The eigenstates of all shells. Their eigenvectors wait in `scratch`."""

    shells: list[Shell]
    scratch: Scratch
    work_share: WorkShare


class WeightedShell:
    """One shell with its eigenvectors and its part of the density matrix."""

    def __init__(
        self, shell: Shell, bras: np.ndarray, density: Density, temperature: float
    ) -> None:
        self.shell, self.bras, self.density, self.temperature = shell, bras, density, temperature

    @cached_property
    def single_bras(self) -> np.ndarray:
        return precision.single(self.bras)


@dataclass(frozen=True)
class Ensemble:
    """The full density matrix of a chain. A chain holds that of one temperature at a time.

    Attributes:
        weights: By shell, the probability of each of its discarded states.
        discarded_weight: The largest probability of a shell's highest kept states, in the shells
            far above the temperature. It measures the error of truncation.
    """

    chain: Chain
    temperature: float
    weights: list[np.ndarray]
    discarded_weight: float

    def shell(self, index: int) -> WeightedShell:
        shell, scratch = self.chain.shells[index], self.chain.scratch
        density = Density.of(shell, scratch["density", index], self.weights[index])
        return WeightedShell(shell, scratch["bras", index], density, self.temperature)

    @property
    def local_density(self) -> np.ndarray:
        """The reduced density matrix of the impurity, between its multiplets."""
        scratch = self.chain.scratch
        return local_density(self.chain.shells[0], scratch["bras", 0], scratch["density", 0])

    @property
    def free_energy(self) -> float:
        """-T ln Z of the impurity with its chain, whose sites have the energies e_n (n - 1/2)."""
        return free_energy(self.chain.shells, self.temperature)


class Measurement(Protocol):
    """Starts from the impurity's own shell, and then sees each later one."""

    def add_shell(self, weighted: WeightedShell) -> None: ...

    def result(self) -> Any: ...


def diagonalized(
    problem: Problem,
    truncation: Truncation,
    scratch: Scratch,
    work_share: WorkShare,
    report: Report,
) -> Chain:
    shells: list[Shell] = []
    for shell, bras in diagonalize(problem, truncation, work_share):
        scratch["bras", len(shells)] = bras
        del bras  # before the next shell's are made
        shells.append(shell)
        report(len(shells) / len(problem.sites))
    return Chain(shells, scratch, work_share)


def thermal(chain: Chain, temperature: float) -> Ensemble:
    shells, scratch = chain.shells, chain.scratch
    weights, edge_weights = state_weights(shells, temperature), np.zeros(len(shells))
    for index, matrices in reduced_matrices(shells, weights, scratch, chain.work_share):
        scratch["density", index] = matrices
        edge_weights[index] = edge_weight(shells[index], matrices)
    # Near the temperature, the upper states are occupied thermally.
    first_thermal = next(index for index, each in enumerate(weights) if each.any())
    return Ensemble(chain, temperature, weights, float(edge_weights[:first_thermal].max(initial=0)))


def measure(
    ensemble: Ensemble,
    measurements: Mapping[Key, Callable[[WeightedShell], Measurement]],
    report: Report,
) -> dict[Key, Any]:
    """Each measurement is made from the first shell. All share one reading of the later ones."""
    first, count = ensemble.shell(0), len(ensemble.chain.shells)
    running = {key: start(first) for key, start in measurements.items()}
    for index in range(1, count):
        current = ensemble.shell(index)
        for measurement in running.values():
            measurement.add_shell(current)
        report((index + 1) / count)
    # One by one, so that each frees its memory before the next needs more.
    return {key: running.pop(key).result() for key in measurements}
