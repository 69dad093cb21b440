import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adanrg.solver import Anderson, Hybridization, NRGSolver
from adanrg.solver.model.fock import FockSpace
from adanrg.solver.symmetry import recoupling
from adanrg.solver.symmetry.generators import Factor, representation
from adanrg.solver.symmetry.groups import Group, clebsch, su2_clebsch


def fuse(a, b):
    return range(abs(a - b), a + b + 1, 2)


def lowering(twice_spin):
    spin = twice_spin / 2
    m = spin - np.arange(twice_spin)
    return np.diag(np.sqrt(spin * (spin + 1) - m * (m - 1)), -1)


@given(st.integers(0, 12), st.integers(0, 6))
def test_clebsch_gordan_tensors_are_unitary_and_commute_with_lowering(a, b):
    total = np.kron(lowering(a), np.eye(b + 1)) + np.kron(np.eye(a + 1), lowering(b))
    blocks = {c: su2_clebsch(a, b, c).reshape(-1, c + 1) for c in fuse(a, b)}
    unitary = np.hstack(list(blocks.values()))
    np.testing.assert_allclose(unitary.T @ unitary, np.eye(len(total)), atol=1e-13)
    for c, block in blocks.items():
        np.testing.assert_allclose(total @ block, block @ lowering(c), atol=1e-12)


@pytest.mark.slow
@given(st.integers(0, 9), st.integers(0, 4), st.integers(0, 4))
def test_recoupling_equals_contractions_of_clebsch_gordan_tensors(b, s, k):
    c = su2_clebsch

    def check(function, spins, formula, *tensors):
        expected = np.einsum(formula, *tensors, optimize=True) / tensors[1].shape[2]
        assert function(*np.array(spins)[:, None]) == pytest.approx(expected, abs=1e-12)

    for q, b_, s_ in itertools.product(fuse(b, s), fuse(b, k), fuse(s, k)):
        for q_ in {*fuse(q, k)} & {*fuse(b_, s)}:
            tensors = c(b, s, q), c(b_, s, q_), c(b, k, b_), c(q, k, q_)
            check(recoupling.block_operator, (b_, b, s, q_, q, k), "bsq,BsQ,bkB,qkQ", *tensors)
        for q_ in {*fuse(q, k)} & {*fuse(b, s_)}:
            tensors = c(b, s, q), c(b, s_, q_), c(s, k, s_), c(q, k, q_)
            check(recoupling.site_operator, (s_, s, b, q_, q, k), "bsq,bSQ,skS,qkQ", *tensors)
        if q in fuse(b_, s_):
            tensors = c(b, s, q), c(b_, s_, q), c(b_, k, b), c(s, k, s_)
            check(recoupling.scalar_product, (b_, b, s_, s, q, k), "bsq,BSq,Bkb,skS", *tensors)


SPIN = Factor(Group.SU2, "spin")


@pytest.mark.parametrize(
    "factors",
    [(Factor(Group.SU2, "charge", (1,)), SPIN), (Factor(Group.U1, "charge", (1,)), SPIN), ()],
)
def test_reduced_elements_restore_a_random_operator(factors):
    space = FockSpace((0, 1), local_spins=(1.0,))
    local = representation(factors, space)
    operator = np.random.default_rng(1).normal(size=(space.size,) * 2)
    for tensor in local.tensor_operators([operator]):
        reduced, restored = local.reduce(tensor)[0], np.zeros_like(tensor.components)
        for row, column in zip(*np.nonzero(reduced), strict=True):
            bra, ket = local.multiplets[row], local.multiplets[column]
            coupling = clebsch(local.symmetry, ket.label, tensor.label, bra.label)[0]
            block = np.einsum("mqn,ni,mj->qij", coupling, bra.components, ket.components)
            restored += reduced[row, column] * block
        np.testing.assert_allclose(restored, tensor.components, atol=1e-12)


EVEN, RAMP = [0.1, 0.1], [0.1, 0.2]


@pytest.mark.parametrize(
    ("model", "gamma", "onsite", "expected"),
    [
        (Anderson(1, -0.5), EVEN, 0, ("SU2_charge", "SU2_spin")),
        (Anderson(0.3, 0.1), EVEN, -0.25, ("SU2_charge", "SU2_spin")),
        (Anderson(1, -0.5, B=1e-9), EVEN, 0, ("SU2_charge", "U1_spin")),
        (Anderson(1, -0.5 + 1e-9), EVEN, 0, ("U1_charge", "SU2_spin")),
        (Anderson(1, -0.5), RAMP, 0, ("U1_charge", "SU2_spin")),
        (Anderson(1, -0.5), np.transpose([RAMP, RAMP[::-1]]), 0, ("SU2_charge", "U1_spin")),
        (Anderson(1, -0.5), np.transpose([EVEN, [0.2, 0.2]]), 0, ("U1_charge", "U1_spin")),
        (Anderson(1, -0.4), EVEN, [[0, 0.1], [0.1, 0]], ("U1_charge", "U1_spin")),
        (Anderson(1, -0.4), np.transpose([EVEN, RAMP]), [[0, 0.1], [0.1, 0]], ("U1_charge",)),
    ],
)
def test_symmetry_is_found_from_model_and_bath(model, gamma, onsite, expected):
    solver = NRGSolver(model, 0.1, sites=2, n_z=1)
    assert solver.solve(Hybridization([-1, 1], gamma, onsite)).symmetry == expected


@pytest.mark.slow
def test_in_a_field_at_half_filling_one_spin_is_the_exact_mirror_of_the_other():
    solver = NRGSolver(Anderson(0.4, -0.2, B=0.01), 1e-3, n_z=1, n_keep=300, susceptibilities=False)
    result = solver.solve(Hybridization([-1, 1], [0.05, 0.05]))
    up, down = np.einsum("nii->in", result.green_raw).imag
    assert np.abs(up - down).max() > 0.1 * np.abs(up).max()
    np.testing.assert_allclose(up, down[::-1], rtol=0, atol=1e-12 * np.abs(up).max())
