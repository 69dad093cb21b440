"""Solve the last impurity of a loop again with TRIQS's CT-HYB, and compare Sigma(i omega_n).

    python against_cthyb.py LOOP.h5 [SECONDS]

It takes a `Kanamori` model in a diagonal bath, and needs triqs_cthyb 3.3. The Monte Carlo runs for
about SECONDS, by default 300, and may be started with mpirun.
"""

import sys

import numpy as np
from triqs.gf import Fourier, Gf, MeshImFreq
from triqs.operators import n
from triqs.operators.util import U_matrix_kanamori, h_int_kanamori
from triqs.utility import mpi
from triqs_cthyb import Solver

from adanrg.dmft import Solution

RUNS, COUNT = 6, 3  # independent runs, which give the noise; frequencies that are compared

result, seconds = Solution.load(sys.argv[1]).impurity, float((sys.argv[2:] or [300])[0])
model, bath, beta = result.model, result.hybridization, 1 / result.temperature
orbitals, spins = range(model.orbitals), ("up", "dn")
mesh = MeshImFreq(beta, "Fermion", int(40 * beta))
z = np.array([complex(point.value) for point in mesh])
above = bath.delta(z[len(z) // 2 :]).reshape(len(z) // 2, -1) * np.ones(model.orbitals)
delta = np.vstack([above[::-1].conj(), above])
levels = (np.diag(model.one_body()) + np.diag(bath.onsite)).real[::2]

between = model.U - 2 * model.J if model.U_prime is None else model.U_prime
matrices = U_matrix_kanamori(model.orbitals, model.U, model.J, Up_int=between)
h_int = h_int_kanamori(spins, model.orbitals, *matrices, model.J, off_diag=False)
h_loc0 = sum(levels[m] * n(f"{spin}_{m}", 0) for spin in spins for m in orbitals)
blocks = [(f"{spin}_{m}", 1) for m in orbitals for spin in spins]
solver = Solver(beta, blocks, len(z) // 2, 10 * len(z) + 1, delta_interface=True)
for index, (name, _) in enumerate(blocks):
    function = Gf(mesh=mesh, data=delta[:, index // 2, None, None].copy())
    solver.Delta_tau[name] << Fourier(function)

low, sigmas, fillings = slice(len(z) // 2, len(z) // 2 + COUNT), [], []
for run in range(RUNS):
    solver.solve(
        h_int=h_int,
        h_loc0=h_loc0,
        n_cycles=10**9,
        n_warmup_cycles=1000,
        length_cycle=100,
        max_time=round(seconds / RUNS),
        random_seed=1 + run + RUNS * mpi.rank,
        measure_density_matrix=True,
        use_norm_as_weight=True,
        verbosity=0,
    )
    green = np.column_stack([solver.G_iw[name].data[low, 0, 0] for name, _ in blocks])
    green = green.reshape(COUNT, -1, 2).mean(axis=2)
    sigmas.append(z[low, None] - levels - delta[low] - 1 / green)
    fillings.append([solver.orbital_occupations[name][0, 0].real for name, _ in blocks])

ours = result.matsubara(COUNT).self_energy.diagonal(0, 1, 2)[:, ::2]
# Orbitals that are alike are further samples of each other.
alike = np.isclose(ours[0, :, None], ours[0], rtol=1e-3)
mean = alike / alike.sum(axis=0)
sigmas, fillings = np.array(sigmas) @ mean, np.reshape(fillings, (RUNS, -1, 2)).sum(axis=2) @ mean
theirs, noise = sigmas.mean(axis=0), sigmas.imag.std(axis=0, ddof=1) / RUNS**0.5
for (index, m), value in np.ndenumerate(ours):
    found = f"{theirs[index, m]:.4f} ± {noise[index, m]:.4f}"
    mpi.report(f"Sigma(i omega_{index}) of orbital {m}: {value:.4f}, and from CT-HYB {found}")
electrons, spread = result.occupation.reshape(-1, 2).sum(axis=1), fillings.std(axis=0, ddof=1)
found = f"{fillings.mean(axis=0).round(4)} ± {(spread / RUNS**0.5).round(4)}"
mpi.report(f"electrons: {electrons.round(4)}, and from CT-HYB {found}")
assert (np.abs((ours - theirs).imag) < 0.03 * np.abs(theirs.imag) + 2 * noise).all()
assert (np.abs(electrons - fillings.mean(axis=0)) < 0.01 + spread / RUNS**0.5).all()
