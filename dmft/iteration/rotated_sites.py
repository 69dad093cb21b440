"""The values of a solved site, in the orbitals of a site that is equivalent to it."""

import numpy as np

from adanrg.core.numerics.matrices import diagonal, diagonal_matrices
from adanrg.dmft.iteration.symmetry import Operation
from adanrg.dmft.lattices.sigma_tables import above_axis
from adanrg.dmft.protocol import AnyResult
from adanrg.solver.model.algebra import Operator, c
from adanrg.solver.observables import matsubara
from adanrg.solver.result import Result, imaginary_axis_of


def occupation(result: AnyResult, rotation: Operation) -> np.ndarray:
    """(F,). Another solver gives only the diagonal of its density matrix."""
    if rotation.is_permutation or not isinstance(result, Result):
        return rotation.permuted(result.occupation)
    return np.real([result.expectation(number) for number in _numbers(result, rotation)])


def double_occupancy(result: AnyResult, rotation: Operation) -> np.ndarray:
    """(orbitals,). NaN after a rotation for another solver, whose two-body density is unknown."""
    if rotation.is_permutation or not result.model.spinful:
        return rotation.permuted(result.double_occupancy)
    if not isinstance(result, Result):
        return np.nan * result.double_occupancy
    numbers = _numbers(result, rotation)
    pairs = zip(numbers[::2], numbers[1::2], strict=True)
    return np.real([result.expectation(up * down) for up, down in pairs])


def quasiparticle_weight(result: AnyResult, rotation: Operation) -> np.ndarray:
    """(F,): Z = 1 / (1 - Im Sigma(i w0) / w0), with the diagonal of the rotated Sigma."""
    if rotation.is_permutation:
        return rotation.permuted(result.quasiparticle_weight)
    if isinstance(result, Result):
        return matsubara.quasiparticle_weight(imaginary_axis_of(result), rotation)
    # The solver's own Z stands for the diagonal, and its Sigma gives the rest.
    nu, table = np.array([np.pi * result.resolution]), result.self_energy
    sigma = above_axis(result.omega, table, nu, np.ptp(result.omega))
    mixing = diagonal(rotation(sigma - diagonal_matrices(diagonal(sigma))))[0].imag / nu
    with np.errstate(divide="ignore"):
        return 1 / (rotation.permuted(1 / result.quasiparticle_weight) - mixing)


def _numbers(result: Result, rotation: Operation) -> list[Operator]:
    """n of each rotated flavour, as an operator of the solved site."""
    spins = ("up", "dn") if result.model.spinful else (None,)
    own = [c(orbital, spin) for orbital in range(result.model.orbitals) for spin in spins]
    rows = rotation.unitary.conj() if rotation.transposed else rotation.unitary
    rotated = [
        sum((x * d for x, d in zip(row, own, strict=True)), Operator()) for row in rows.tolist()
    ]
    return [d.dagger * d for d in rotated]
