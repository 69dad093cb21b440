"""The first pass: iterative diagonalization, with the Hellmann-Feynman slope of every level."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from adanrg.core.numerics.threads import WorkShare, parallel_for
from adanrg.solver.engine import hamiltonian
from adanrg.solver.engine.basis import Basis, offsets, product_basis
from adanrg.solver.engine.discarded import coming_strengths, share_in_the_heat, virtual_hopping
from adanrg.solver.engine.eigensolver import diagonalize_block, work
from adanrg.solver.engine.input import Problem, Site
from adanrg.solver.engine.operators import KeptOperators, Operators, kept_operators
from adanrg.solver.engine.shell import Shell
from adanrg.solver.engine.truncation import Truncation
from adanrg.solver.symmetry.coupling import Coupling, coupling_of

_ROUNDING = 1e-13


@dataclass(frozen=True)
class _Blocks:
    """What a shell hands on: its kept sectors, H and dH/dz in them, and coupling operators."""

    labels: np.ndarray
    sizes: np.ndarray
    hamiltonian: np.ndarray  # a square matrix per block, like the next
    slopes: np.ndarray
    coupling_operators: dict[Hashable, KeptOperators]


def diagonalize(
    problem: Problem, truncation: Truncation, work_share: WorkShare
) -> Iterator[tuple[Shell, np.ndarray]]:
    """Yield each shell with its bras. The first keeps all its multiplets and the last none.

    Shell n has the kept states of shell n - 1, times the states of site n, as its basis. In it,

        H_n = H_kept + h_n + sum_i (A_i^+ B_i + h.c.),

    with h_n and B on the site and A on the coupling operators. H_kept holds the energies of shell n
    - 1, and the `virtual_hopping` into its discarded states. Wilson, Rev. Mod. Phys. 47, 773.
    """
    symmetry, sites, dtype = problem.symmetry, problem.sites, problem.dtype
    vacuum, zero = np.zeros((1, len(symmetry)), np.int64), np.zeros(1, dtype)
    blocks = _Blocks(vacuum, np.ones(1, np.int64), zero, zero, {})
    for index, (site, strengths) in enumerate(zip(sites, coming_strengths(sites), strict=True)):
        tables = partial(coupling_of, symmetry, blocks.labels, site.labels)
        coupling = tables()
        labels, basis = coupling.labels, product_basis(coupling, blocks.sizes)
        mine = work_share.share(np.diff(basis.first_state) ** 3.0)
        energies, bras = _eigenstates(coupling, basis, mine, blocks, site)
        work_share.combine(energies, bras)
        shell = Shell(
            labels,
            basis,
            tables,
            energies - energies.min(),
            float(energies.min()),
            slopes=np.zeros(len(energies)),
            kept=np.zeros(len(labels), np.int64),
            scale=sites[max(index - 1, 0)].omitted_coupling,
            omitted_coupling=site.omitted_coupling,
        )
        if index + 1 < len(sites):
            truncation.apply(shell, index, blocks.sizes.sum(), site.perturbation)
        coupling_operators = _coupling_operators(blocks, site)
        kept_hamiltonian = virtual_hopping(shell, bras, coupling_operators, strengths, work_share)
        kept_hamiltonian *= share_in_the_heat(
            shell.omitted_coupling + problem.gap, problem.temperature
        )
        kept_hamiltonian[shell.kept_diagonal] += shell.energies[shell.is_kept]
        blocks = _Blocks(
            labels[shell.blocks],
            shell.kept[shell.blocks],
            kept_hamiltonian,
            _slopes(shell, bras, blocks, site, work_share),
            {
                key: kept_operators(shell, bras, parts, work_share)
                for key, parts in coupling_operators.items()
            },
        )
        yield shell, bras
        del bras


def _eigenstates(
    coupling: Coupling, basis: Basis, sectors: np.ndarray, blocks: _Blocks, site: Site
) -> tuple[np.ndarray, np.ndarray]:
    """Energies and bras of the given sectors. The bras overwrite the Hamiltonian."""
    dtype = blocks.slopes.dtype
    energies, matrices = np.zeros(basis.first_state[-1]), np.zeros(basis.first_element[-1], dtype)
    onsite = site.hamiltonian.astype(dtype)
    earlier = blocks.hamiltonian, offsets(blocks.sizes**2)
    hamiltonian.add_levels(basis, sectors, *earlier, onsite, matrices)
    for hopping in site.hoppings:
        terms, operator_key = (
            coupling.hopping(hopping.rank),
            blocks.coupling_operators[hopping.operator_key],
        )
        hamiltonian.add_hopping(
            basis, sectors, terms, operator_key, hopping.elements.astype(dtype), matrices
        )
    first_state, first_element = basis.first_state.tolist(), basis.first_element.tolist()

    def decompose(thread: int, tasks: np.ndarray) -> None:
        for sector in sectors[tasks].tolist():
            levels = energies[first_state[sector] : first_state[sector + 1]]
            flat = matrices[first_element[sector] : first_element[sector + 1]]
            levels[:] = diagonalize_block(flat.reshape(len(levels), -1))

    parallel_for(decompose, work(np.diff(basis.first_state)[sectors]))
    return energies, matrices


def _slopes(
    shell: Shell, bras: np.ndarray, blocks: _Blocks, site: Site, work_share: WorkShare
) -> np.ndarray:
    """Fill in the shell's slopes, and return dH/dz between its kept multiplets.

    By the Hellmann-Feynman theorem dE_s/dz = <s|dH_n/dz|s>, where dH_n/dz is that of the shell
    before plus the slopes of the new site's terms. Lee and Weichselbaum, Phys. Rev. B 94, 235127.
    """
    # A multiple of H is known in the eigenbasis. Taking it out cancels the first hopping.
    rate = 0.0
    if site.hoppings and (first := site.hoppings[0]).elements.any():
        rate = (
            np.vdot(first.elements, first.slope).real / np.vdot(first.elements, first.elements).real
        )
    earlier = blocks.slopes - rate * blocks.hamiltonian
    onsite = (site.slope - rate * site.hamiltonian).astype(bras.dtype)
    matrices = np.zeros(shell.first_kept_element[-1], bras.dtype)
    sectors = work_share.share(shell.sizes**3.0)
    states = shell.basis, bras, sectors, shell.kept, shell.first_kept_element
    workspace = np.empty(shell.sizes.max() * blocks.sizes.max(), bras.dtype)
    projection = hamiltonian.Projection(*states, shell.slopes, matrices, workspace)
    hamiltonian.project_levels(projection, earlier, offsets(blocks.sizes**2), onsite)
    for hopping in site.hoppings:
        rest = (hopping.slope - rate * hopping.elements).astype(bras.dtype)
        if np.abs(rest).max() > _ROUNDING * np.abs(hopping.slope).max():
            terms, operator_key = (
                shell.tables().hopping(hopping.rank),
                blocks.coupling_operators[hopping.operator_key],
            )
            hamiltonian.project_hopping(projection, terms, operator_key, rest)
    work_share.combine(shell.slopes, matrices)
    hamiltonian.make_hermitian(matrices, shell.kept, shell.first_kept_element)
    # Without the ground state's value taken out, the low shells would lose all digits.
    shell.slopes += rate * shell.energies - shell.slopes[np.argmin(shell.energies)]
    matrices[shell.kept_diagonal] = shell.slopes[shell.is_kept]
    return matrices


def _coupling_operators(blocks: _Blocks, site: Site) -> dict[Hashable, list[Operators]]:
    """The operators of each end that is open once this site has joined."""
    closed = {hopping.operator_key for hopping in site.hoppings}
    parts: dict[Hashable, list[Operators]] = {
        key: [operator_key]
        for key, operator_key in blocks.coupling_operators.items()
        if key not in closed
    }
    for key, mixture in site.waiting.items():
        parts[key] = [
            blocks.coupling_operators[key]._replace(
                elements=mixture @ blocks.coupling_operators[key].elements
            )
        ]
    for key, operators in site.coupling_operators.items():
        parts.setdefault(key, []).append(operators)
    return parts
