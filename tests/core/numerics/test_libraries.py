"""Builds of BLAS and LAPACK other than that of SciPy's wheels."""

import ctypes
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from adanrg.core.numerics import blas, threads
from adanrg.solver.engine.eigensolver import diagonalize_block


class LikeMKL(threading.local):
    """Each thread has its own count, which begins at the default."""

    count = 8

    def limit(self, limits):
        self.before, self.count = self.count, limits
        return self

    def __enter__(self):
        pass

    def __exit__(self, *error):
        self.count = self.before


def test_blas_has_one_thread_in_each_of_ours(monkeypatch):
    library, seen = LikeMKL(), []
    monkeypatch.setattr(threads, "_blas", lambda: (library, 8))
    with threads.solving_on_threads(2):
        threads.parallel_for(lambda thread, tasks: seen.append(library.count), np.full(8, 1e8))
    with threads.allowing_threads(2):
        seen += threads.in_slices(lambda rows: library.count, 8, 1e9)
    assert seen == [1] * 4


@pytest.mark.parametrize("unit", [1, 1j])
def test_a_lapack_with_64_bit_integers(monkeypatch, unit):
    """The wheels of NumPy bring one."""
    paths = [each["filepath"] for each in threadpool_info() if "openblas64_" in each["filepath"]]
    if not paths or not hasattr(library := ctypes.CDLL(paths[0]), "scipy_dstevd_64_"):
        pytest.skip("needs the OpenBLAS of NumPy 2")

    def routine(name, count):
        return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)((f"scipy_{name}_64_", library))

    def call(name, option, *arguments, call=blas.call):
        assert all(each.itemsize >= 8 for each in arguments if isinstance(each, np.ndarray))
        return call(name, option, *arguments)

    monkeypatch.setattr(blas, "_routine", routine)
    monkeypatch.setattr(blas, "call", call)
    parts = np.random.default_rng(0).normal(size=(2, 100, 100))
    matrix = parts[0] + unit * parts[1]
    matrix += matrix.conj().T
    values = diagonalize_block(rows := matrix.copy())
    np.testing.assert_allclose(rows.conj().T * values @ rows, matrix, atol=1e-11)
