"""Which sites are solved, for cells that are built to have or to lack a symmetry."""

import numpy as np
import pytest
from cells import cell_of, checkerboard
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.stats import ortho_group, unitary_group

from adanrg.dmft import Bands, Bethe, TightBinding
from adanrg.interfaces import read_wannier90
from adanrg.solver import Anderson, Kanamori

TWO, MODEL = [[0], [1]], Kanamori(3, 2, 0.3)
SITES = [[0, 1, 2], [3, 4, 5]]


def turned_chain(first, second, seed, is_diagonal=False, stagger=0.0):
    """Two sites of one chain of three orbitals, each in a frame of its own."""
    hop, levels = np.random.default_rng(seed).normal(size=(2, 3, 3)) / 4
    if is_diagonal:
        hop, levels = np.diag(hop.diagonal()), np.diag(levels.diagonal())
    levels, frames = levels + levels.T, block_diag(first, second)
    inside = np.block([[levels + np.diag([stagger, -stagger, 0]), hop], [hop.T, levels]])
    across = np.kron([[0, 0], [1, 0]], hop)
    return TightBinding({R: frames @ h @ frames.conj().T for R, h in ((0, inside), (1, across))})


@settings(max_examples=8)
@given(st.integers(0, 1000), st.booleans())
def test_turned_frames_are_found(seed, is_diagonal):
    first, second = ortho_group.rvs(3, 2, random_state=seed)
    cell = cell_of(turned_chain(first, second, seed, is_diagonal), MODEL, correlated=SITES)
    assert cell.solved == [0]
    levels = cell.sites.levels
    np.testing.assert_allclose(cell.equivalents[1].operation(levels[0]), levels[1], atol=1e-8)


def test_a_small_difference_or_a_turn_that_changes_the_model_keeps_sites_apart():
    one, turn = np.eye(3), ortho_group.rvs(3, random_state=1)
    for lattice, model in (
        (turned_chain(one, turn, 0, stagger=1e-6), MODEL),
        (turned_chain(one, unitary_group.rvs(3, random_state=1), 0), MODEL),
        (turned_chain(one, turn, 0), Kanamori(3, 2, 0.3, U_prime=1.0)),
        (turned_chain(one, one, 0), [MODEL, Kanamori(3, 2.001, 0.3)]),
    ):
        assert cell_of(lattice, model, correlated=SITES).solved == [0, 1]


def test_equal_levels_and_band_widths_are_not_enough():
    hop = np.diag([-0.25, 0.0])
    lattice = TightBinding({1: hop, 2: hop[::-1, ::-1] * 0.6, 3: hop[::-1, ::-1] * 0.8})
    assert cell_of(lattice, Anderson(1), correlated=TWO).solved == [0, 1]


def test_a_site_with_another_model_splits_its_neighbours():
    ring = -0.25 * np.eye(5, k=1)
    lattice = TightBinding({0: ring + ring.T, 1: -0.25 * np.eye(5, k=-4)})
    models = [Anderson(2)] + [Anderson(1)] * 4
    cell = cell_of(lattice, models, correlated=np.arange(5)[:, None])
    assert [image.source for image in cell.equivalents] == [0, 1, 2, 2, 1]


def test_order_a_field_and_the_double_counting_decide_too():
    def solved(model=Anderson(1), **options):  # noqa: B008
        return cell_of(checkerboard(), model, correlated=TWO, **options).solved

    assert solved() == solved(order="antiferromagnetic") == solved(Anderson(1, B=0.1)) == [0]
    assert solved(Anderson(1, B=1e-7), order="antiferromagnetic") == [0, 1]
    assert solved(double_counting=[0, 0.1]) == [0, 1]


@pytest.mark.parametrize(("t_prime", "is_particle_hole_symmetric"), [(0, True), (0.01, False)])
@pytest.mark.parametrize("order", ["paramagnetic", "antiferromagnetic"])
def test_particle_hole_symmetry_of_two_sites(order, t_prime, is_particle_hole_symmetric):
    cell = cell_of(checkerboard(t_prime), Anderson(1), correlated=TWO, order=order)
    assert cell.is_particle_hole_symmetric(0.5) == is_particle_hole_symmetric
    assert not cell.is_particle_hole_symmetric(0.501)


def test_lanthanum_vanadate_has_one_site(materials):
    lattice = read_wannier90(materials / "LaVO3-Pnma_hr.dat")
    cell = cell_of(lattice, MODEL, correlated=np.arange(12).reshape(4, 3))
    assert (cell.solved, lattice.mesh) == ([0], [3, 2, 3])
    assert "Interpolation makes those differ" in cell.notes[0]


@pytest.mark.parametrize("in_the_model", [False, True])
def test_a_crystal_field_keeps_its_symmetry_along_its_own_axes(in_the_model):
    field = np.array([[0, 0.1], [0.1, 0.15]])
    lattice = Bands([Bethe()] * 2, 0 if in_the_model else field)
    cell = cell_of(lattice, Kanamori(2, 1.5, 0.2, field if in_the_model else 0))
    assert len(cell.basis) == 2
    field = np.kron(field, np.eye(2))
    np.testing.assert_allclose(cell.symmetric_part(0, field), field, atol=1e-15)
    np.testing.assert_allclose(cell.basis @ field, field @ cell.basis, atol=1e-15)
    # With unlike bands, no axes suit both them and the field.
    unlike = Bands([Bethe(1), Bethe(0.5)], field[::2, ::2])
    assert len(cell_of(unlike, Kanamori(2, 1.5, 0.2)).basis) == 3
