"""SU(N) coefficients, against their defining properties and against explicit contractions."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adanrg.solver.symmetry.unitary import six_j
from adanrg.solver.symmetry.unitary.fusion import clebsch, heads_with
from adanrg.solver.symmetry.unitary.irreps import casimir, dimensions, irrep
from adanrg.solver.symmetry.unitary.row_cache import RowCache

SMALL = {
    3: [(1, 0), (0, 1), (1, 1), (2, 0), (0, 0)],
    4: [(1, 0, 0), (0, 1, 0), (1, 0, 1), (0, 2, 0)],
    5: [(0, 1, 0, 0), (1, 0, 0, 1), (0, 1, 1, 0)],
    6: [(1, 0, 0, 0, 0), (0, 0, 1, 0, 0), (1, 0, 0, 0, 1)],
}


def copies(b, s):
    """Rows of (label, step, copy)."""
    _, steps, numbers = heads_with(s).steps(np.array([b]))
    labels = map(tuple, (b + irrep(s).weights[steps]).tolist())
    return list(zip(labels, steps, numbers, strict=True))


@pytest.mark.parametrize("label", [(2, 1), (1, 1, 1), (0, 1, 1, 0), (1, 0, 0, 0, 1)])
def test_generators_obey_the_algebra(label):
    small, n = irrep(label), len(label) + 1
    assert small.size == dimensions(np.array(label))
    total = np.zeros((small.size,) * 2)
    for (i, j), up in zip(itertools.combinations(range(n), 2), small.raising, strict=True):
        along = np.diag(small.weights[:, i:j].sum(axis=1))
        np.testing.assert_allclose(up @ up.T - up.T @ up, along, atol=1e-12)
        total += (up @ up.T + up.T @ up + along**2 / n) / 2
    np.testing.assert_allclose(total, casimir(np.array(label)) * np.eye(small.size), atol=1e-12)


@given(st.data(), st.sampled_from(list(SMALL)))
def test_products_of_large_representations_have_the_right_dimension(data, n):
    b = data.draw(st.tuples(*[st.integers(0, 7)] * (n - 1)))
    s = data.draw(st.sampled_from(SMALL[n]))
    found = dimensions(np.array([label for label, _, _ in copies(b, s)])).sum()
    assert found == dimensions(np.array([b, s])).prod()


@pytest.mark.parametrize(("a", "b"), [((1, 1), (1, 1)), ((2, 2), (1, 1)), ((1, 1, 0), (1, 0, 1))])
def test_clebsch_gordan_tensors_are_unitary_and_commute_with_the_generators(a, b):
    first, second, blocks = irrep(a), irrep(b), []
    for label, _, copy in copies(a, b):
        blocks.append(block := clebsch(a, b, label)[copy].reshape(first.size * second.size, -1))
        for x, y, z in zip(first.raising, second.raising, irrep(label).raising, strict=True):
            total = np.kron(x, np.eye(second.size)) + np.kron(np.eye(first.size), y)
            np.testing.assert_allclose(total @ block, block @ z, atol=1e-12)
    unitary = np.hstack(blocks)
    np.testing.assert_allclose(unitary @ unitary.T, np.eye(len(unitary)), atol=1e-12)


@pytest.mark.parametrize(
    ("b", "s", "k"),
    [
        ((1, 1), (1, 1), (1, 1)),
        ((2, 0), (1, 1), (0, 1)),
        ((0, 0), (1, 1), (1, 0)),
        ((1, 0, 1), (0, 1, 0), (1, 0, 0)),
    ],
)
def test_overlaps_equal_contractions_of_clebsch_gordan_tensors(b, s, k):
    def in_turn(first, second):
        """By total and steps, the highest state."""
        return [
            (q, x, y, clebsch(b, first, c)[m] @ clebsch(c, second, q)[n, :, :, 0])
            for c, x, m in copies(b, first)
            for q, y, n in copies(c, second)
        ]

    labels, s_first = np.array([b]), in_turn(s, k)
    k_first = [(q, x, y, state.transpose(0, 2, 1)) for q, y, x, state in in_turn(k, s)]
    for (q, *left, bra), (other, *right, ket) in itertools.product(s_first, k_first):
        if q == other:
            found = six_j.exchange(s, k)(labels, tuple(left), tuple(right))
            assert found[0] == pytest.approx(np.vdot(bra, ket), abs=1e-12)
    for total, _, copy in copies(s, k):
        for q, z, number in copies(b, total):
            outer, inner = clebsch(b, total, q)[number, :, :, 0], clebsch(s, k, total)[copy]
            ket = np.einsum("bz,xyz->bxy", outer, inner)
            for is_k_first, states in enumerate((s_first, k_first)):
                table = six_j.association(s, k, total, bool(is_k_first))
                for _, *steps, bra in (each for each in states if each[0] == q):
                    found = table(labels, tuple(steps), z)[0, copy]
                    assert found == pytest.approx(np.vdot(bra, ket), abs=1e-12)


@settings(max_examples=6)
@given(st.tuples(*[st.integers(0, 5)] * 5))
def test_overlaps_are_unitary_where_no_matrix_of_the_representation_would_fit(b):
    s, k, ways = (0, 0, 1, 0, 0), (1, 0, 0, 0, 1), {}
    for order, (first, second) in enumerate([(s, k), (k, s)]):
        for c, x, _ in copies(b, first):
            for q, y, _ in copies(c, second):
                ways.setdefault(q, ([], []))[order].append((y, x) if order else (x, y))
    for left, right in ways.values():
        bras, kets = np.array(left).T[:, :, None], np.array(right).T[:, None]
        matrix = six_j.exchange(s, k)(np.array([[b]]), tuple(bras), tuple(kets))
        np.testing.assert_allclose(matrix @ matrix.T, np.eye(len(right)), atol=1e-11)


def test_rows_come_from_the_disk_unless_their_file_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    labels, computed = np.array([[1, 2], [3, 0], [1, 2]]), []

    def check(count):
        cache = RowCache(lambda batch: computed.extend(batch) or batch * 0.5, "name")
        rows, which = cache(labels)
        np.testing.assert_array_equal(rows[which], labels * 0.5)
        assert len(computed) == count

    check(2)
    check(2)
    (file,) = tmp_path.rglob("*.*")
    file.write_bytes(file.read_bytes()[:-40])
    check(4)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(file))  # no folder can be made there
    check(6)
