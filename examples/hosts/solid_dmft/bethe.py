"""solid_dmft with adanrg as its solver, against adanrg's own loop. About two minutes.

It needs TRIQS, its DFTTools and solid_dmft 3.3 or 4, and writes into the current folder.
"""

from pathlib import Path

import numpy as np
from h5 import HDFArchive
from scipy.stats import semicircular
from solid_dmft.main import main
from triqs_dft_tools.converters import HkConverter

from adanrg.dmft import DMFT, Bethe
from adanrg.interfaces.solid_dmft import registered
from adanrg.solver import Anderson, NRGSolver

POINTS = 400

# The H(k) format of DFTTools: points, filling, one s shell that is correlated, and its energies.
energies = semicircular.ppf((np.arange(POINTS) + 0.5) / POINTS)
header = [POINTS, 1.0, 1, "1 1 0 1", 1, "1 1 0 1 0 0", "1 1"]
Path("bethe").write_text("\n".join(map(str, [*header, *(f"{e:.12f} 0" for e in energies)])))
HkConverter("bethe").convert_dft_input()

with registered() as run:  # the command adanrg-solid-dmft does the same
    main(["solid_dmft", Path(__file__).with_name("dmft_config.toml")])
assert run.converged
with HDFArchive("out/bethe.h5", "r") as archive:
    last = archive["DMFT_results/last_iter"]
    theirs, real_axis = last["Sigma_freq_0"]["up_0"](0)[0, 0], last["Sigma_Refreq_0"]["up_0"]

solution = DMFT(Bethe(), NRGSolver(Anderson(2), 1 / 20), mu=0.5).run()
ours = solution.impurity.matsubara(1).self_energy[0, 0, 0]
at_zero = np.interp(0, solution.omega, solution.self_energy[:, 0])
print(f"Sigma(i omega_0): {theirs:.4f} from solid_dmft, and {ours:.4f} from our loop")
print(f"Sigma(0): {real_axis(0.0)[0, 0]:.4f} and {at_zero:.4f}")
assert solution.converged
assert abs(theirs - ours) < 0.01 * abs(ours)
assert abs(real_axis(0.0)[0, 0] - at_zero) < 0.02 * abs(at_zero)
