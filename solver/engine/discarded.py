"""What the discarded states do to the kept ones, to second order in the hoppings still to come.

Truncation drops the hopping V from a kept state k to a discarded one d. Virtual trips there and
back lower the kept states, the more the nearer they lie to the truncation. Without them, every
excitation would come out too high. In the mean over the states of the later sites, they add

    H[k, k'] = -1/2 sum_d <k|V|d> <d|V|k'> (1 / D[d, k] + 1 / D[d, k'])

to the kept Hamiltonian. Here D = x/2 + sqrt(x^2/4 + t^2/2), with the next hopping t, is exact for
two levels, and so stays finite across the truncation. x is E_d - E_k plus the later site's energy.
"""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from adanrg.core.numerics.blas import ADJOINT, PLAIN, gemm
from adanrg.core.numerics.compiled import without_allocation
from adanrg.core.numerics.threads import WorkShare
from adanrg.core.numerics.views import matrix_at, row_of, vector_at
from adanrg.solver.engine.basis import offsets
from adanrg.solver.engine.hamiltonian import make_hermitian
from adanrg.solver.engine.input import Site
from adanrg.solver.engine.operators import Operators, Windows, elements_in, rank_of
from adanrg.solver.engine.shell import Shell

_HOT = 0.25  # in units of T: the hopping at which half of the correction is applied


def coming_strengths(sites: Sequence[Site]) -> list[dict[Hashable, np.ndarray]]:
    """By shell and coupling operator, the sum of `Hopping.strength` over all later sites."""
    strengths: list[dict[Hashable, np.ndarray]] = [{}]
    for site in sites[:0:-1]:
        total = strengths[-1] | {
            hopping.operator_key: hopping.strength for hopping in site.hoppings
        }
        for key, mixture in site.waiting.items():
            later = strengths[-1][key][..., : len(mixture), : len(mixture)]
            total[key] = total[key] + mixture.conj().T @ later @ mixture
        strengths.append(total)
    return strengths[::-1]


def share_in_the_heat(scale: float, temperature: float) -> float:
    """Far below T the discarded states are occupied too, and they get no opposite shift.

    Lowering the kept ones alone would crowd their peaks into a spike at omega = 0.
    """
    return scale**2 / (scale**2 + (_HOT * temperature) ** 2 + 1e-300)


def virtual_hopping(
    shell: Shell,
    bras: np.ndarray,
    coupling_operators: Mapping[Hashable, Sequence[Operators]],
    strengths: Mapping[Hashable, np.ndarray],
    work_share: WorkShare,
) -> np.ndarray:
    """The matrix H[k, k'] of each sector, in one flat array."""
    matrices = np.zeros(shell.first_kept_element[-1], bras.dtype)
    discarded = shell.sizes - shell.kept
    if not discarded.any():
        return matrices
    levels = shell.energies, shell.basis.first_state, shell.degeneracies, shell.first_kept_element
    workspace, hopping = (
        np.empty(shell.kept.max() * discarded.max(), bras.dtype),
        shell.omitted_coupling,
    )
    for key, parts in coupling_operators.items():
        pairs = shell.tables().pairs(rank_of(parts[0]))
        rows = np.zeros((2, len(pairs), 5), np.int64)
        rows[:, :, :2], rows[:, :, 3], rows[1, :, 4] = pairs[:, :2], np.arange(len(pairs)), 1
        sizes = shell.kept[pairs[:, :2].T] * discarded[pairs[:, 1::-1].T]
        rows, sizes = rows[sizes > 0], sizes[sizes > 0]
        mine = work_share.share(sizes * shell.sizes[rows[:, :2]].sum(axis=1))
        rows = rows[mine]
        rows[:, 2] = offsets(sizes[mine])[:-1]
        windows = Windows(rows, shell.kept, shell.kept, shell.sizes)
        elements = elements_in(windows, shell, bras, parts, WorkShare())
        traces = np.einsum("msii->ms", strengths[key]).real
        strength, costs = strengths[key][0].astype(bras.dtype), traces[1] / (traces[0] + 1e-300)
        _add_trips(windows, elements, strength, costs, hopping, *levels, workspace, matrices)
    work_share.combine(matrices)
    make_hermitian(matrices, shell.kept, shell.first_kept_element)
    return matrices


@without_allocation
def _add_trips(
    windows: Windows,
    elements: np.ndarray,
    strength: np.ndarray,
    costs: np.ndarray,
    hopping: float,
    energies: np.ndarray,
    first_state: np.ndarray,
    dimensions: np.ndarray,
    first_kept: np.ndarray,
    workspace: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """Add the terms with 1 / D[d, k]. The matrices must be made Hermitian."""
    for index in range(windows.rows.shape[0]):
        pair = row_of(windows.rows, index)
        near, far = pair[pair[4]], pair[1 - pair[4]]
        kept, width = windows.kept[near], windows.stop[far] - windows.start[far]
        discarded = vector_at(energies, first_state[far] + windows.start[far], width)
        divided, share = (
            matrix_at(workspace, 0, kept, width),
            dimensions[pair[0]] / dimensions[near],
        )
        target = matrix_at(matrices, first_kept[near], kept, kept)
        for i in range(elements.shape[0]):
            there = matrix_at(row_of(elements, i), pair[2], kept, width)
            for k in range(kept):
                source, line = row_of(there, k), row_of(divided, k)
                own = energies[first_state[near] + k] - costs[pair[4]]
                for d in range(width):
                    x = discarded[d] - own
                    line[d] = source[d] * (2 / (x + math.sqrt(x * x + 2 * hopping * hopping)))
            for j in range(elements.shape[0]):
                factor = strength[1, i, j] if pair[4] else strength[0, j, i]
                if factor != 0:
                    back = matrix_at(row_of(elements, j), pair[2], kept, width)
                    gemm(-share * factor, divided, PLAIN, back, ADJOINT, 1.0, target)
