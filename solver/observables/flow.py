"""The energy flow diagram."""

from collections.abc import Sequence

import numpy as np

from adanrg.solver.engine.levels import Levels
from adanrg.solver.spectra.discrete import EnergyFlow
from adanrg.solver.symmetry.groups import Group, Symmetry

_MULTIPLETS = 100


def energy_flow(shells: Sequence[Levels], symmetry: Symmetry) -> EnergyFlow:
    units = [1 if group in (Group.Z2, Group.SUN) else 2 for group in symmetry[1:]]
    shells = [shell for shell in shells[1:] if shell.scale > 0]
    table = np.full((len(shells), _MULTIPLETS, len(symmetry)), np.nan)
    for row, shell in zip(table, shells, strict=True):
        columns = np.column_stack([shell.energies / shell.scale, shell.labels[:, 1:] / units])
        row[: len(columns)] = columns[:_MULTIPLETS]
    return EnergyFlow(np.array([shell.scale for shell in shells]), table[:, :, 0], table[:, :, 1:])
