"""The first pass: iterative diagonalization, with the Hellmann-Feynman slope of every level."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, get_lapack_funcs

from adanrg.solver.engine.operators import KeptOperators, carry, from_site
from adanrg.solver.engine.problem import Problem, Site
from adanrg.solver.engine.shell import Sector, Shell
from adanrg.solver.engine.truncation import Truncation
from adanrg.solver.symmetry.groups import Label, Symmetry, dimension, fuse
from adanrg.solver.symmetry.recoupling import Path, Recoupling, recoupling


@dataclass(frozen=True)
class _Block:
    """What a shell hands to the next: kept energies, the kept block of dH/dz, and open ends."""

    energies: dict[Label, np.ndarray]
    slopes: dict[Label, np.ndarray]
    ends: dict[Hashable, KeptOperators]


def diagonalize(problem: Problem, truncation: Truncation) -> Iterator[Shell]:
    """Yield one shell per site. The first keeps all its multiplets and the last keeps none."""
    symmetry, sites = problem.symmetry, problem.sites
    vacuum = (0,) * len(symmetry)
    block = _Block({vacuum: np.zeros(1)}, {vacuum: np.zeros((1, 1))}, {})
    dtype = np.result_type(*{array.dtype for site in sites for array in _arrays(site)})
    for index, site in enumerate(sites):
        scale = sites[max(index - 1, 0)].omitted_coupling
        shell, slope_images = _add_site(symmetry, block, site, scale, dtype)
        if index + 1 < len(sites):
            truncation.apply(shell, index)
            block = _hand_over(symmetry, shell, site, block, slope_images)
        yield shell


def _arrays(site: Site) -> list[np.ndarray]:
    ends = [operators.elements for operators in site.ends.values()]
    return [site.hamiltonian, *ends, *(hopping.elements for hopping in site.hoppings)]


def _add_site(
    symmetry: Symmetry, block: _Block, site: Site, scale: float, dtype: np.dtype
) -> tuple[Shell, dict[Label, np.ndarray]]:
    """The new shell, and dH/dz applied to each of its eigenvectors."""
    coupling = recoupling(symmetry, site.labels)
    sectors, slope_images = {}, {}
    for label, parts in _product_basis(symmetry, block, site).items():
        hamiltonian, slope = _sector_matrices(coupling, block, site, label, parts, dtype)
        energies, vectors = _eigenstates(hamiltonian)
        slope_images[label] = vectors @ slope.T
        slopes = np.einsum("ij,ij->i", vectors.conj(), slope_images[label]).real
        sectors[label] = Sector(parts, energies, vectors, slopes, dimension(symmetry, label))
    ground = min(sectors.values(), key=lambda sector: sector.energies[0])
    shift, ground_slope = float(ground.energies[0]), float(ground.slopes[0])
    for sector in sectors.values():
        sector.energies -= shift
        sector.slopes -= ground_slope
    states = sum(dimension(symmetry, label) for label in site.labels)
    shell = Shell(sectors, coupling, shift, ground_slope, scale, site.omitted_coupling, states)
    return shell, slope_images


def _product_basis(symmetry: Symmetry, block: _Block, site: Site) -> dict[Label, dict[Path, slice]]:
    basis: dict[Label, dict[Path, slice]] = {}
    sizes: dict[Label, int] = {}
    for block_label, energies in block.energies.items():
        for index, site_label in enumerate(site.labels):
            for label in fuse(symmetry, block_label, site_label):
                start = sizes.get(label, 0)
                sizes[label] = start + len(energies)
                basis.setdefault(label, {})[block_label, index] = slice(start, sizes[label])
    return basis


def _sector_matrices(
    coupling: Recoupling,
    block: _Block,
    site: Site,
    label: Label,
    parts: dict[Path, slice],
    dtype: np.dtype,
) -> np.ndarray:
    """H and dH/dz of one sector in the product basis."""
    size = max(part.stop for part in parts.values())
    matrices = np.zeros((2, size, size), dtype)
    for hopping in site.hoppings:
        end = block.ends[hopping.end]
        amplitudes = np.array([hopping.elements, hopping.slope]).conj()
        for path_out, path, coefficient in coupling.scalar_product(label, end.rank):
            elements = end.blocks.get((path[0], path_out[0]))
            if elements is not None:
                factors = coefficient * amplitudes[:, :, path_out[1], path[1]]
                adjoint = factors @ elements.reshape(len(elements), -1)
                adjoint = adjoint.reshape(2, *elements.shape[1:])
                matrices[:, parts[path], parts[path_out]] += adjoint
                matrices[:, parts[path_out], parts[path]] += adjoint.conj().swapaxes(1, 2)
    diagonals = matrices.reshape(2, -1)[:, :: size + 1]
    onsite = np.array([site.hamiltonian, site.slope])
    for (block_label, index), part in parts.items():
        diagonals[0, part] += block.energies[block_label]
        matrices[1, part, part] += block.slopes[block_label]
        for other in np.flatnonzero(onsite[:, :, index].any(axis=0)).tolist():
            corner = matrices[:, parts[block_label, other], part]
            np.einsum("kii->ki", corner)[...] += onsite[:, other, index, None]
    return matrices


def _eigenstates(hamiltonian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ascending energies, and the eigenvectors as rows."""
    name = "heevd" if hamiltonian.dtype.kind == "c" else "syevd"
    (divide_and_conquer,) = get_lapack_funcs((name,), (hamiltonian,))
    energies, vectors, failed = divide_and_conquer(hamiltonian.conj().T, lower=True)
    if failed:
        energies, vectors = eigh(hamiltonian, driver="ev")
    return energies, np.ascontiguousarray(vectors.T)


def _hand_over(
    symmetry: Symmetry,
    shell: Shell,
    site: Site,
    before: _Block,
    slope_images: dict[Label, np.ndarray],
) -> _Block:
    energies, slopes = {}, {}
    for label, sector in shell.sectors.items():
        if kept := sector.kept:
            energies[label] = sector.energies[:kept]
            slopes[label] = sector.vectors[:kept].conj() @ slope_images[label][:kept].T
            # Without the ground state's value taken out, the low shells would lose all digits.
            np.fill_diagonal(slopes[label], sector.slopes[:kept])
    closed = {hopping.end for hopping in site.hoppings}
    ends = {
        key: carry(symmetry, shell, end) for key, end in before.ends.items() if key not in closed
    }
    ends |= {key: from_site(symmetry, shell, end) for key, end in site.ends.items()}
    return _Block(energies, slopes, ends)
