"""The self-consistency loop."""

import inspect
import logging
import warnings
from typing import Any

import numpy as np

from adanrg.dmft.lattices import Lattice
from adanrg.dmft.mesh import LoopMesh
from adanrg.dmft.mixing import Mixer
from adanrg.dmft.solution import Solution
from adanrg.solver import AccuracyWarning, Hybridization, InputError
from adanrg.solver.errors import real_number, whole_number
from adanrg.solver.parallel.team import team_of

_log = logging.getLogger("adanrg")


class DMFT:
    """Dynamical mean-field theory for H = hopping + model - mu N."""

    def __init__(
        self,
        lattice: Lattice,
        solver: Any,
        *,
        mu: float,
        tolerance: float = 1e-4,
        max_iterations: int = 60,
        mixing: float = 1.0,
        history: int = 6,
    ) -> None:
        if not isinstance(lattice, Lattice):
            raise InputError(f"lattice must be a lattice such as Bethe(), not {lattice!r}")
        self.lattice, self.solver = lattice, solver
        self.mu = real_number("mu", mu)
        self.tolerance = real_number("tolerance", tolerance, above=0)
        self.max_iterations = whole_number("max_iterations", max_iterations, at_most=10_000)
        self.mixing = real_number("mixing", mixing, above=0, at_most=1)
        self.history = whole_number("history", history, at_least=0, at_most=50)

    def run(self) -> Solution:
        lattice, model = self.lattice, self.solver.model
        omega = lattice.energies
        gamma = np.column_stack([-lattice.hybridization(omega).imag] * model.flavours)
        bath = Hybridization(omega, gamma, -self.mu)
        mixer, mesh = Mixer(self.mixing, self.history), None
        residuals: list[float] = []
        can_skip = "susceptibilities" in inspect.signature(self.solver.solve).parameters
        while True:
            last = len(residuals) + 1 >= self.max_iterations or (
                bool(residuals) and residuals[-1] < 10 * self.tolerance
            )
            options = {"susceptibilities": False} if can_skip and not last else {}
            result = self.solver.solve(bath, **options)
            if mesh is None:
                nodes = LoopMesh.symmetric(result.omega)
                mesh = LoopMesh(nodes, omega[-1] / 2, np.pi * result.diagnostics["resolution"])
                gamma = mesh.sample(bath.omega, bath.gamma)
            sigma = np.einsum("nii->ni", result.self_energy) + model.one_body().diagonal()
            zeta = result.omega[:, None] + self.mu - sigma
            change = mesh.sample(result.omega, -lattice.hybridization(zeta).imag) - gamma
            residuals.append(mesh.residual(change))
            if team_of(self.solver).is_root:
                _log.info("iteration %d: residual %.2e", len(residuals), residuals[-1])
            converged = residuals[-1] < self.tolerance
            if last and (converged or len(residuals) >= self.max_iterations):
                break
            gamma = mixer.next(gamma, change, mesh.vector, lambda g: np.maximum(g, 0))
            bath = Hybridization(mesh.omega, gamma, -self.mu)
        if not converged:
            warnings.warn("the loop did not converge", AccuracyWarning, stacklevel=2)
        return Solution(converged, residuals, self.mu, result.omega, lattice.green(zeta), result)
