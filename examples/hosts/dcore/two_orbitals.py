"""Run two_orbitals.ini through DCore in the current folder, and compare with our own loop."""

import subprocess
from pathlib import Path

import numpy as np

from adanrg.dmft import DMFT, Bands, Bethe
from adanrg.solver import Kanamori, NRGSolver

for name in ("two_orbitals.ini", "crystal_field.in"):
    Path(name).write_text((Path(__file__).parent / name).read_text())
for command in (["dcore_pre"], ["adanrg-dcore", "--np", "1"], ["dcore_spectrum", "--np", "1"]):
    subprocess.run([*command, "two_orbitals.ini"], check=True)
spin_up = np.load("two_orbitals_sigma_iw.npz")["data0"]
theirs = spin_up[len(spin_up) // 2]

# Our loop works along the crystal field's own axes, which the model does not tell from others.
levels, axes = np.linalg.eigh([[-0.1, 0.05], [0.05, 0.1]])
lattice = Bands([Bethe(), Bethe()], crystal_field=np.diag(levels))
solver = NRGSolver(Kanamori(2, U=1.2, J=0.2), temperature=0.05, susceptibilities=False)
solution = DMFT(lattice, solver, filling=1.6, tolerance=2e-3).run()
assert solution.converged
ours = axes @ solution.impurity.matsubara(1).self_energy[0, ::2, ::2] @ axes.T

print(f"Sigma(i omega_0) in DCore:\n{theirs}\nin our loop:\n{ours}")
assert np.abs(theirs - ours).max() < 0.02 * np.abs(ours).max()
