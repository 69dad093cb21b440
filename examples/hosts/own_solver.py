"""Somebody else's solver in our loop: Hubbard's alloy analogy, at half filling."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy.integrate import trapezoid
from scipy.special import expit

from adanrg.dmft import DMFT, Bethe, Scan, inverse_weiss_field
from adanrg.solver import Anderson


@dataclass
class AlloyAnalogy:
    """An electron finds the other spin frozen, on half of the sites."""

    model: Anderson
    temperature: float

    def solve(self, hybridization):
        omega, U = np.linspace(-5, 5, 2000), self.model.U
        free = inverse_weiss_field(self.model, hybridization, omega).diagonal(0, 1, 2)
        green = (1 / free + 1 / (free - U)) / 2
        occupied = expit(-omega / self.temperature)[:, None] * -green.imag / np.pi
        occupation = trapezoid(occupied, omega, axis=0)
        return SimpleNamespace(omega=omega, self_energy=free - 1 / green, occupation=occupation)


if __name__ == "__main__":
    loop = DMFT(Bethe(), AlloyAnalogy(Anderson(U=0.5), temperature=0.05), filling=1)
    scan = Scan(loop, "U", [0.2, 0.5, 0.8]).run()
    exact = 2 / np.pi * np.sqrt(1 - scan["value"] ** 2)
    print("A(0):", scan["spectral_at_zero"], "exact:", exact)
    assert scan.converged
    assert np.allclose(scan["spectral_at_zero"], exact, atol=1e-3)
