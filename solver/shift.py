"""The work of one z-shift, as a worker does it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adanrg.solver.engine.crew import Crew
from adanrg.solver.engine.run import ChainSolution, solve_chain
from adanrg.solver.engine.store import Store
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


def solve_shift(plan: Plan, z: float, report: Callable[[float], None], crew: Crew) -> Shift:
    chains, problem, lengths = plan.problem(z)
    with Store(plan.resources.budget, plan.resources.folder) as store:
        solution, shells = solve_chain(
            problem, plan.truncation_at(z), plan.grid, store, crew, report
        )
    # Until the hoppings have begun to fall, a shell's scale says nothing about what it must keep.
    falling = [s for s in shells[:-1] if 0 < s.scale < shells[0].scale / 2]
    cutoffs = [s.cutoff / s.scale for s in falling if np.isfinite(s.cutoff)]
    asked = plan.settings.sites or np.inf
    cut_short = [c.sites[-1].scale for c in chains if len(c.sites) >= asked]
    return Shift(
        solution,
        impurity_share(plan.temperatures, shells, plan.frame.factors, chains, lengths),
        EnergyFlow.of(shells, problem.symmetry),
        float(np.median(cutoffs)) if cutoffs else np.inf,
        float(max(cut_short, default=0)),
    )
