"""The fully localized limit in any basis, against its formula in that of the spins."""

import itertools

import numpy as np
import pytest
from scipy.stats import unitary_group

from adanrg.dmft.iteration.double_counting import DoubleCounting
from adanrg.solver import Coulomb, HubbardHund

N = np.array([2.7])


def shell(U, J, is_ising=False):
    """Kanamori's tensor between flavours, with one U for each orbital."""
    tensor = np.zeros((len(U),) * 4)
    for a, b in itertools.permutations(range(len(U)), 2):
        tensor[a, a, a, a], tensor[a, b, a, b] = U[a], min(U) - 2 * J
        tensor[a, b, b, a] = tensor[a, a, b, b] = J
    tensor = np.kron(tensor, np.einsum("ac,bd->abcd", np.eye(2), np.eye(2)))
    a, b, c, d = np.indices(tensor.shape)
    return tensor * ((a == c) & (b == d) | (a == d) & (b == c)) if is_ising else tensor


@pytest.mark.parametrize(
    ("U", "J", "is_ising"),
    [
        ([3, 3], 0.6, False),
        ([3, 3], -0.3, False),
        ([4, 4, 4], 0.6, False),
        ([4, 3.5, 3], 0, False),
        ([4, 3.5, 3], 0.01, True),
        ([3, 3], 0.5, True),
    ],
)
def test_the_basis_does_not_matter(U, J, is_ising):
    size, between = len(U), min(U) - 2 * J
    mean_U = (np.mean(U) + (size - 1) * between) / size
    expected = mean_U * (N - 0.5) - (mean_U - between + J) * (N - 1) / 2
    tensor, unit = shell(U, J, is_ising), np.eye(2 * size)
    spin_by_spin = np.hstack([unit[:, ::2], unit[:, 1::2]])
    for W in (unit, spin_by_spin, unitary_group.rvs(2 * size, random_state=1)):
        turned = np.einsum(
            "ia,jb,ijkl,kc,ld->abcd", W.conj(), W.conj(), tensor, W, W, optimize=True
        )
        counting = DoubleCounting("FLL", [Coulomb(turned, indices="flavours")])
        assert counting.potentials(N) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("J", [0.4, -0.4, 0])
def test_the_models_own_spin_counts_where_the_orbitals_rotate_alike(J):
    """A triplet has U - J / 2, and a singlet U + 3 J / 2."""
    equal, opposite = 3 - J / 2, 3 + (3 * 1.5 - 0.5) * J / 4
    expected = opposite * (N - 0.5) - (opposite - equal) * (N - 1) / 2
    assert DoubleCounting("FLL", [HubbardHund(2, 3, J)]).potentials(N) == pytest.approx(expected)
