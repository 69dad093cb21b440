"""Blocks that hold both spins, in an atom whose Sigma exact diagonalization gives."""

import numpy as np
import pytest
from scipy.special import softmax
from triqs_objects import COARSE, MATSUBARA, blocks

from adanrg.interfaces.triqs import Solver, read_delta, write_gf
from adanrg.solver import InputError, Kanamori, c

pytestmark = pytest.mark.filterwarnings("ignore::adanrg.solver.InputNotice")

LEVELS, ALTERNATING, UP_FIRST = np.array([-2.3, -2.1, -1.6, -1.5]), [0, 1, 2, 3], [0, 2, 1, 3]
MODEL = Kanamori(2, 2.0, 0.0, U_prime=1.2)


def solved(name, order, h_int, **keys):
    """With the levels of our flavours in this order."""
    solver = Solver(**COARSE | {"n_z": 1}, **keys)
    solver.Delta_iw = blocks(MATSUBARA, **{name: np.zeros((len(MATSUBARA), 4, 4), complex)})
    solver.solve(h_int, {name: np.diag(LEVELS[order])})
    return solver


def operator(name, order):
    """The model as TRIQS would list it."""
    return [
        (
            [(True, [name, i]), (True, [name, j]), (False, [name, j]), (False, [name, i])],
            2.0 if order[i] // 2 == order[j] // 2 else 1.2,
        )
        for i in range(4)
        for j in range(i)
    ]


@pytest.mark.parametrize(
    ("name", "order", "h_int", "keys"),
    [
        ("ud_0", ALTERNATING, MODEL, {}),
        ("ud", UP_FIRST, MODEL, {"flavours": {"ud": UP_FIRST}}),
        ("ud", ALTERNATING, operator("ud", ALTERNATING), {}),
        ("ud_0", UP_FIRST, operator("ud_0", UP_FIRST), {}),
    ],
)
def test_each_index_gets_the_flavour_that_the_host_means(name, order, h_int, keys):
    solver, space = solved(name, order, h_int, **keys), MODEL.space
    energies = MODEL.interaction().diagonal() + space.occupations @ LEVELS
    p, gaps = softmax(-5 * energies), energies[:, None] - energies
    for index, flavour in enumerate(order):
        weights = c(*divmod(flavour, 2)).matrix(space) ** 2 * (p[:, None] + p)
        exact = (weights / (MATSUBARA[:, None, None] + gaps)).sum(axis=(1, 2))
        np.testing.assert_allclose(solver.G_iw[name].data[:, index, index], exact, atol=2e-3)
    np.testing.assert_allclose(solver.result.occupation, p @ space.occupations, atol=1e-6)


def test_an_order_that_the_names_leave_open_is_asked_for(tmp_path):
    with pytest.raises(InputError, match=r"give flavours=\{'ud': \[0, 1, 2, 3\]\} if"):
        solved("ud", UP_FIRST, MODEL)
    with pytest.raises(InputError, match="flavours must give"):
        solved("ud", UP_FIRST, MODEL, flavours={"ud": [0, 1, 1, 2]})
    halves = [
        np.diag(LEVELS[rows]) + np.eye(2) / MATSUBARA[:, None, None] for rows in ([3, 0], [1, 2])
    ]
    write_gf(tmp_path / "run.h5", "Delta", blocks(MATSUBARA, ud_0=halves[0], ud_1=halves[1]))
    with pytest.raises(InputError, match="give flavours"):
        read_delta(tmp_path / "run.h5")
    bath = read_delta(tmp_path / "run.h5", flavours={"ud_0": [3, 0], "ud_1": [1, 2]})
    np.testing.assert_allclose(np.ravel(bath.onsite)[:: 1 + 4 * (np.ndim(bath.onsite) - 1)], LEVELS)
