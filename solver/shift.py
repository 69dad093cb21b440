"""The work of one z-shift, as a worker does it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adanrg.solver.engine.run import ChainSolution, solve_chain
from adanrg.solver.flow import EnergyFlow
from adanrg.solver.plan import Plan
from adanrg.solver.thermodynamics import impurity_share


@dataclass(frozen=True)
class Shift:
    solution: ChainSolution
    thermodynamics: np.ndarray
    flow: EnergyFlow
    typical_cutoff: float  # the median energy of truncation, in units of the shell's scale
    last_hopping: float


def solve_shift(plan: Plan, z: float, report: Callable[[float], None]) -> Shift:
    chains = plan.chains(z)
    problem, lengths = plan.problem(chains)
    solution, shells = solve_chain(problem, plan.truncation_at(z), plan.grid, report)
    cutoffs = [s.cutoff / s.scale for s in shells[:-1] if s.scale > 0 and np.isfinite(s.cutoff)]
    cut_short = [c.hopping[-1] for c in chains if len(c) == plan.settings.sites]
    return Shift(
        solution,
        impurity_share(plan.temperatures, shells, plan.symmetry, chains, lengths),
        EnergyFlow.of(shells),
        float(np.median(cutoffs)) if cutoffs else np.inf,
        float(max(cut_short, default=0)),
    )
