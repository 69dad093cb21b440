"""The kernels on made-up tables in which labels occur twice, against dense matrices."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

from adanrg.core.numerics.threads import WorkShare
from adanrg.solver.engine import hamiltonian
from adanrg.solver.engine.basis import offsets, product_basis
from adanrg.solver.engine.input import SiteOperators
from adanrg.solver.engine.operators import KeptOperators, allocate, kept_operators, mean_squares
from adanrg.solver.symmetry.coupling import Terms

# By sector, the (block, site, copy) of its paths.
SECTORS = [
    [(0, 0, 0), (0, 0, 1), (0, 1, 0), (0, 1, 1), (1, 0, 0)],
    [(0, 1, 0), (1, 1, 0), (1, 1, 1)],
]
PATHS = np.concatenate(SECTORS)
SIZES, KEPT = np.array([2, 3]), np.array([4, 3])  # of the blocks, and of the sectors
FIRST_PATH = offsets(np.array([len(paths) for paths in SECTORS]))
PAIRS = np.array(list(product(range(2), repeat=3)))  # (out, in, copy)
BOTH = np.arange(2)
BLOCK, SITE, COPY = PATHS.T.copy()
BASIS = product_basis(
    SimpleNamespace(
        first_path=FIRST_PATH,
        block=BLOCK,
        site=SITE,
        copy=COPY,
        dimensions=1 + BOTH,
        block_dimensions=1 + BOTH,
    ),
    SIZES,
)
WIDTHS = np.diff(BASIS.first_state)


@pytest.fixture
def normal():
    generator = np.random.default_rng(0)
    return lambda *shape: generator.normal(size=shape)


def paths_of(sector):
    return range(FIRST_PATH[sector], FIRST_PATH[sector + 1])


def table(normal, targets, allowed):
    """A random factor for each allowed (bra, ket, copy of the blocks, copy of the site)."""
    rows = [
        [row for row in product(paths_of(out), paths_of(into), BOTH, BOTH) if allowed(*row)]
        for out, into in targets
    ]
    first = offsets(np.array([len(each) for each in rows]))
    return Terms(first, np.concatenate(rows).astype(np.int32), normal(first[-1]))


def dense(terms, target, out, into, element):
    matrix = np.zeros((WIDTHS[out], WIDTHS[into]))
    for term in range(terms.first[target], terms.first[target + 1]):
        bra, ket, *copies = terms.rows[term]
        where = tuple(slice(BASIS.start[path], BASIS.stop[path]) for path in (bra, ket))
        matrix[where] += terms.factors[term] * element(bra, ket, *copies)
    return matrix


def flat(matrices):
    return np.concatenate([matrix.ravel() for matrix in matrices])


def of_the_blocks(normal):
    """An operator as the kernels take it, and its matrices by (out, in, copy)."""
    matrices = {(a, b, copy): normal(SIZES[a], SIZES[b]) for a, b, copy in PAIRS}
    place = offsets(np.array([m.size for m in matrices.values()]))[:-1].reshape(2, 2, 2)
    return KeptOperators(np.array([0]), place, flat(matrices.values())[None]), matrices


def of_a_site(onsite, blocks, sector):
    """A scalar of the site plus one of the blocks. Neither changes the copy."""

    def part(bra, ket):
        if BLOCK[bra] != BLOCK[ket] or COPY[bra] != COPY[ket]:
            return np.zeros(SIZES[BLOCK[[bra, ket]]])
        unit = np.eye(SIZES[BLOCK[bra]])
        return onsite[SITE[bra], SITE[ket]] * unit + (bra == ket) * blocks[BLOCK[bra]]

    return np.block([[part(bra, ket) for ket in paths_of(sector)] for bra in paths_of(sector)])


@pytest.mark.parametrize("origin", ["blocks", "site"])
def test_each_copy_of_an_operator_reaches_the_eigenbasis(normal, origin):
    bras, reduced = [normal(width, width) for width in WIDTHS], normal(1, 2, 2, 2)
    earlier, matrices = of_the_blocks(normal)
    on_blocks = table(normal, PAIRS[:, :2], lambda a, b, _, copy: SITE[a] == SITE[b] and not copy)
    on_site = table(normal, PAIRS[:, :2], lambda a, b, copy, _: BLOCK[a] == BLOCK[b] and not copy)
    tables = SimpleNamespace(
        pairs=lambda rank: PAIRS,
        block_operator=lambda rank: on_blocks,
        site_operator=lambda rank: on_site,
    )
    shell = SimpleNamespace(basis=BASIS, kept=KEPT, sizes=WIDTHS, tables=lambda: tables)

    def element(bra, ket, block_copy, site_copy):
        if origin == "blocks":
            return matrices[BLOCK[bra], BLOCK[ket], block_copy]
        return reduced[0, site_copy, SITE[bra], SITE[ket]] * np.eye(SIZES[BLOCK[bra]])

    if origin == "blocks":
        terms, found = on_blocks, kept_operators(shell, flat(bras), [earlier], WorkShare())
    else:
        terms = on_site
        found = kept_operators(shell, flat(bras), [SiteOperators((0,), reduced)], WorkShare())
    weights, squares = normal(KEPT.sum()), 0
    by_sector = np.split(weights, KEPT[:1])
    for index, (out, into, copy) in enumerate(PAIRS):
        whole = bras[out] @ dense(terms, index, out, into, element) @ bras[into].T
        expected = whole[: KEPT[out], : KEPT[into]]
        stored = found.elements[0, found.place[out, into, copy] :][: expected.size]
        np.testing.assert_allclose(stored, expected.ravel(), atol=1e-11)
        squares += (np.add.outer(by_sector[out], by_sector[into]) * expected**2).sum()
    rows = allocate(shell, (0,), 1, float)[1]
    assert mean_squares(KEPT, rows, found.elements, weights) == pytest.approx([squares])


def hopping(normal):
    """The arguments of the kernels, and by sector the matrix of one direction."""
    (end, matrices), site = of_the_blocks(normal), normal(1, 2, 2, 2)
    terms = table(normal, [(0, 0), (1, 1)], lambda a, b, *copies: BLOCK[a] > BLOCK[b])

    def element(bra, ket, block_copy, site_copy):
        factor = site[0, site_copy, SITE[ket], SITE[bra]]
        return factor * matrices[BLOCK[bra], BLOCK[ket], block_copy]

    return (terms, end, site), [dense(terms, s, s, s, element) for s in BOTH]


def test_the_hamiltonian_joins_the_right_copies(normal):
    (arguments, hops), onsite, levels = hopping(normal), normal(2, 2), [normal(n, n) for n in SIZES]
    found = np.zeros(BASIS.first_element[-1])
    hamiltonian.add_levels(BASIS, BOTH, flat(levels), offsets(SIZES**2), onsite, found)
    hamiltonian.add_hopping(BASIS, BOTH, *arguments, found)
    expected = [of_a_site(onsite, levels, s) + np.triu(hops[s] + hops[s].T) for s in BOTH]
    np.testing.assert_allclose(found, flat(expected), atol=1e-12)


def test_its_slope_joins_the_right_copies(normal):
    (arguments, hops), onsite = hopping(normal), normal(2, 2)
    bras, blocks = ([normal(n, n) for n in sizes] for sizes in (WIDTHS, SIZES))
    diagonal, found = np.zeros(WIDTHS.sum()), np.zeros(KEPT @ KEPT)
    states = BASIS, flat(bras), BOTH, KEPT, offsets(KEPT**2)
    projection = hamiltonian.Projection(*states, diagonal, found, np.empty(WIDTHS.max() ** 2))
    hamiltonian.project_levels(projection, flat(blocks), offsets(SIZES**2), onsite)
    hamiltonian.project_hopping(projection, *arguments)
    whole = [bras[s] @ (of_a_site(onsite, blocks, s) + 2 * hops[s]) @ bras[s].T for s in BOTH]
    np.testing.assert_allclose(diagonal, flat(map(np.diag, whole)), atol=1e-11)
    kept = [matrix[:size, :size] for matrix, size in zip(whole, KEPT, strict=True)]
    np.testing.assert_allclose(found, flat(kept), atol=1e-11)
