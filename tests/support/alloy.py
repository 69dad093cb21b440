"""A quick stand-in for the solver, for loops of several orbitals."""

from types import SimpleNamespace

import numpy as np
from scipy.integrate import trapezoid
from scipy.special import expit

from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.dmft.iteration.mesh import LoopMesh


class Alloy:
    """Every level lies at `hartree` - U/2 or at `hartree` + U/2: Hubbard's alloy analogy.

    It is causal, alike in every basis, and opens a gap on the Bethe lattice at U = D.
    `bias` is added to Sigma, as an error of the solver.
    """

    def __init__(self, model, U, hartree=0.0, temperature=0.02, bias=0.0):
        self.model, self.U, self.hartree, self.temperature = model, U, hartree, temperature
        self.bias, self.baths = bias, []

    def solve(self, bath):
        self.baths.append(bath)
        model, one = self.model, np.eye(self.model.flavours)
        omega = LoopMesh.nodes(self.temperature, 20.0)
        gamma = bath.gamma.reshape(len(bath.omega), -1) / np.pi
        real, imaginary = (HilbertTransform(bath.omega, g)(omega) for g in (gamma.real, gamma.imag))
        delta = (real + 1j * imaginary).reshape(len(omega), *(bath.gamma.shape[1:] or (1,)))
        if delta.ndim == 2:
            delta = delta[:, :, None] * np.eye(delta.shape[1])
        delta = np.kron(delta, np.eye(model.flavours // delta.shape[1]))
        levels = model.one_body() + (bath.onsite if np.ndim(bath.onsite) else bath.onsite * one)
        free = (omega - self.hartree + 1e-9j)[:, None, None] * one - levels - delta
        dynamic = self.U**2 / 4 * np.linalg.inv(free)
        spectral = -np.einsum("nii->ni", np.linalg.inv(free - dynamic)).imag
        fermi = expit(-omega / self.temperature)[:, None]
        occupation = trapezoid(fermi * spectral, omega, axis=0) / trapezoid(spectral, omega, axis=0)
        sigma = self.hartree * one + dynamic + self.bias
        return SimpleNamespace(omega=omega, self_energy=sigma, occupation=occupation)
