"""The attractive Hubbard model, against the repulsive one and against the theory of BCS."""

import numpy as np
import pytest
from scipy.integrate import trapezoid

from adanrg.dmft import DMFT, Bands, Bethe, Scan, Solution, Square, TightBinding
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.sites import Sites
from adanrg.dmft.observables.spectral_maps import by_energy, by_momentum
from adanrg.solver import Anderson, InputError, Kanamori, NRGSolver, ResonantLevel

ORDER = {"order": "superconducting"}


@pytest.mark.parametrize("is_summed", [False, True])
def test_a_constant_pairing_field_gives_bogoliubovs_bands(is_summed):
    lattice, mu, omega = Square(0.25, -0.05), -0.2, np.linspace(-1.5, 1.5, 13)
    if is_summed:
        lattice = TightBinding({(1, 0): -0.25, (0, 1): -0.25, (1, 1): 0.05, (1, -1): 0.05}, 48)
    potential = np.array([[0.1 - 0.1j, -0.3], [-0.3, -0.1 - 0.1j]])
    sites = Sites.of(lattice, Anderson(0), **ORDER)
    dressed = DressedLattice(sites, np.array([-9.0, 9.0]), [np.array([potential] * 2)], 0.0)
    k = 2 * np.pi * (np.indices((60, 60)).reshape(2, -1).T + 0.5) / 60
    xi = (-0.5 * np.cos(k).sum(axis=1) + 0.2 * np.cos(k).prod(axis=1) - mu + 0.1)[:, None]
    z = omega + 0.1j
    exact = np.array([z + xi, -0.3 + 0 * (z + xi)]) / (z**2 - xi**2 - 0.09)
    (zeta,) = zetas = dressed.zetas(omega, mu)
    (delta,) = sites.hybridizations(omega + mu, zetas, dressed.statics_at(mu))
    np.testing.assert_allclose(np.linalg.inv(zeta - delta)[:, 0].T, exact.mean(axis=1), atol=0.01)
    spectra = by_momentum(dressed, mu, k[::97], omega)
    assert spectra[..., 1] == pytest.approx(-exact[0, ::97].imag / np.pi, abs=1e-4)


def test_paired_bands_of_unlike_widths_have_a_spectrum_by_energy():
    sites = Sites.of(Bands([Bethe(), Bethe(0.5)]), Kanamori(2, 0, 0), **ORDER)
    potential = np.kron(np.diag([0.3, 0.2]), [[0, 1], [1, 0]]) - 0.1j * np.eye(4)
    dressed = DressedLattice(sites, np.array([-9.0, 9.0]), [np.array([potential] * 2)], 0.0)
    z, xi, gaps = 0.4 + 0.1j, 0.35 - 0.1, np.repeat([0.3, 0.2], 2)
    exact = -((z + xi) / (z**2 - xi**2 - gaps**2)).imag / np.pi
    assert by_energy(dressed, 0.1, 0.35, np.array([0.4]))[0, 0] == pytest.approx(exact)


@pytest.mark.parametrize(
    ("lattice", "model", "options", "message"),
    [
        (Bethe(), ResonantLevel(0), {}, "needs spin"),
        (Bethe(), Anderson(-1, B=0.1), {}, "has a field"),
        (Bethe(), Anderson(np.inf), {}, "forbids the pairs"),
        (Bethe(0), Anderson(-1), {}, "needs hopping"),
        (
            Bands([Bethe()] * 2),
            Anderson(-1),
            {"correlated": [[0]], "double_counting": 0},
            "every orbital",
        ),
        (TightBinding({(1,): np.eye(2)}, spinors=True), Anderson(-1), {}, "not spinors"),
        (Bands([Bethe()] * 2, [[0, 0.1], [0.1, 0.3]]), Kanamori(2, -1, 0), {}, "do not mix"),
    ],
)
def test_what_cannot_pair_is_refused(lattice, model, options, message):
    with pytest.raises(InputError, match=message):
        DMFT(lattice, NRGSolver(model, 0.1), mu=0, **ORDER, **options).run()


@pytest.mark.slow
def test_half_filled_pairing_is_the_staggered_moment_of_the_repulsive_model():
    paired = DMFT(Bethe(), NRGSolver(Anderson(-1.6), 0.02), mu=-0.8, **ORDER).run()
    magnet = DMFT(Bethe(), NRGSolver(Anderson(1.6), 0.02), mu=0.8, order="antiferromagnetic").run()
    assert paired.warnings == []
    assert paired.pairing[0] == pytest.approx(magnet.staggered_moment, abs=3e-3)
    assert paired.double_occupancy == pytest.approx(0.5 - magnet.double_occupancy, abs=1e-3)
    assert paired.kinetic_energy == pytest.approx(magnet.kinetic_energy, abs=1e-3)
    assert paired.staggered_moment == 0 == magnet.pairing[0]


@pytest.mark.slow
def test_off_half_filling(tmp_path):
    loop = DMFT(Bethe(), NRGSolver(Anderson(-1.6), 0.02), filling=0.7, max_iterations=30, **ORDER)
    solution = loop.run(checkpoint=tmp_path / "loop.h5")
    assert solution.converged
    assert solution.warnings == []
    assert solution.impurity.occupation == pytest.approx([0.35, 0.35], abs=5e-4)
    assert 0.3 < solution.pairing[0] < (0.35 * 0.65) ** 0.5
    omega, occupied = solution.omega, 1 / (1 + np.exp(np.minimum(solution.omega / 0.02, 99)))
    pairs = trapezoid(-solution.anomalous_green[:, 0].imag / np.pi * occupied, omega)
    assert pairs == pytest.approx(solution.pairing[0], abs=2e-3)
    loaded = Solution.load(tmp_path / "loop.h5")
    assert loaded.lattice == Bethe()
    for name in ("pairing", "spectral", "anomalous_self_energy", "occupation"):
        np.testing.assert_allclose(getattr(loaded, name), getattr(solution, name), 1e-12)
    with pytest.raises(InputError, match="transport"):
        solution.transport()


@pytest.mark.slow
def test_a_scan_cools_into_the_superconductor():
    solver = NRGSolver(Anderson(-1.6), 0.3, n_keep=100, n_z=4, susceptibilities=False)
    loop = DMFT(Bethe(), solver, filling=1, tolerance=3e-3, **ORDER)
    scan = Scan(loop, "temperature", [0.3, 0.03]).run()
    assert scan.converged
    assert abs(scan["pairing"][0]) < 5e-3
    assert scan["pairing"][1] > 0.3
