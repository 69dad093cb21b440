"""The eigendecomposition of a block, against LAPACK's own drivers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, eigvalsh

from adanrg.solver.engine import eigensolver


def band(diagonal, couplings):
    return np.diag(diagonal) + np.diag(couplings, 1) + np.diag(couplings, -1)


def with_spectrum(values, random):
    basis = np.linalg.qr(random.normal(size=(len(values),) * 2))[0]
    return basis * values @ basis.T


def dense(size, random):
    matrix = random.normal(size=(size, size))
    return matrix + matrix.T


KINDS = {
    "real": dense,
    "complex": lambda n, r: dense(n, r) + 1j * (lambda a: a - a.T)(r.normal(size=(n, n))),
    "degenerate": lambda n, r: with_spectrum(r.integers(-2, 3, n), r),
    "clustered": lambda n, r: with_spectrum(r.integers(0, 3, n) + 10.0 ** -r.integers(6, 17, n), r),
    "graded": lambda n, r: band(np.zeros(n), 1.5 ** -np.arange(n - 1.0)),
    "uniform chain": lambda n, r: band(np.ones(n), -np.ones(n - 1)),
    "glued Wilkinson": lambda n, r: band(
        np.abs(np.arange(n) % 21 - 10.0), np.where(np.arange(1, n) % 21, 1, 1e-9)
    ),
    "weakly coupled": lambda n, r: np.diag(r.normal(size=n)) + 1e-9 * dense(n, r),
    "two copies": lambda n, r: block_diag(*[dense(n // 2 + 1, r)] * 2),
    "zero": lambda n, r: np.zeros((n, n)),
}


def assert_decomposes(matrix):
    bras = np.ascontiguousarray(np.triu(matrix))
    values, bound = eigensolver.diagonalize_block(bras), 5e-14 * np.linalg.norm(matrix, 2)
    assert np.abs(values - eigvalsh(matrix)).max() <= bound
    assert np.abs(bras @ matrix - values[:, None] * bras).max() <= bound
    np.testing.assert_allclose(bras @ bras.conj().T, np.eye(len(bras)), rtol=0, atol=2e-14)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(size=st.integers(40, 220), seed=st.integers(0, 999), unit=st.sampled_from([1, 1e-40, 1e9]))
def test_hard_matrices_are_decomposed(kind, size, seed, unit):
    assert_decomposes(unit * KINDS[kind](size, np.random.default_rng(seed)))


@pytest.mark.parametrize("kind", ["complex", "degenerate"])
@pytest.mark.parametrize("size", [40, 100])
def test_a_failure_of_divide_and_conquer_is_survived(kind, size, monkeypatch):
    # Three free orbitals provoke it, but which block does depends on the machine's rounding.
    def eigh(matrix):
        raise np.linalg.LinAlgError("Eigenvalues did not converge")

    def failing(name, *arguments, call=eigensolver.blas.call):
        return call(name, *arguments) or name == "dstevd"

    monkeypatch.setattr(np.linalg, "eigh", eigh)
    monkeypatch.setattr(eigensolver.blas, "call", failing)
    assert_decomposes(KINDS[kind](size, np.random.default_rng(0)))
