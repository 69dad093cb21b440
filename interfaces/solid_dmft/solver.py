"""The object that solid_dmft's loop keeps for each impurity."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

from adanrg.interfaces.triqs import Solver
from adanrg.solver import Result

NAME = "adanrg"
SETTINGS = (
    "accuracy",
    "Lambda",
    "n_z",
    "n_keep",
    "e_trunc",
    "symmetry",
    "interleaved",
    "self_energy",
    "susceptibilities",
    "workers",
    "memory",
    "scratch",
)


class SolidDMFTSolver:
    """It stands in for `SolverStructure`, and takes its arguments.

    The loop fills `G0_freq` on Matsubara frequencies. A solve gives `Sigma_freq`, `G_freq` and
    `G_time`, and on the real frequencies of `n_w` and `w_range` also `Sigma_Refreq` and `G_Refreq`.
    """

    git_hash = "none"

    def __init__(
        self,
        general_params: dict[str, Any],
        solver_params: dict[str, Any],
        gw_params: Any,
        advanced_params: Any,
        sum_k: Any,
        icrsh: int,
        h_int: Any,
        iteration_offset: int | None = None,
        deg_orbs_ftps: Any = None,
    ) -> None:
        from triqs.gf import MeshImTime, MeshReFreq

        def zeros(mesh: Any) -> Any:
            return sum_k.block_structure.create_gf(ish=icrsh, space="solver", mesh=mesh)

        self.general_params, self.solver_params = general_params, solver_params
        self.sum_k, self.icrsh, self.h_int, self.version = sum_k, icrsh, h_int, version("adanrg")
        self.G0_freq, self.Sigma_freq, self.G_freq, self.G_freq_unsym = (
            zeros(sum_k.mesh) for _ in range(4)
        )
        self.G_time = zeros(MeshImTime(sum_k.mesh.beta, "Fermion", general_params["n_tau"]))
        real = MeshReFreq(window=general_params["w_range"], n_w=general_params["n_w"])
        self.Sigma_Refreq, self.G_Refreq = zeros(real), zeros(real)
        self.result: Result | None = None
        self._solver = Solver(sum_k.mesh.beta, mesh=real, **settings_of(solver_params))

    def solve(self, it: int | None = None) -> None:
        from triqs.gf import Fourier
        from triqs.utility import mpi

        solver = self._solver
        solver.G0_iw = self.G0_freq
        self.result = solver.solve(self.h_int)
        self.G_freq_unsym << solver.G_iw
        for own, found in (
            (self.G_freq, solver.G_iw),
            (self.Sigma_freq, solver.Sigma_iw),
            (self.G_Refreq, solver.G_w),
            (self.Sigma_Refreq, solver.Sigma_w),
        ):
            own << found
            self.sum_k.symm_deg_gf(own, ish=self.icrsh)
        self.G_time << Fourier(self.G_freq)
        if mpi.is_master_node():
            self.result.save(Path(self.general_params["jobname"]) / f"adanrg_imp{self.icrsh}.h5")


def settings_of(solver_params: dict[str, Any]) -> dict[str, Any]:
    """The loop has no use for susceptibilities, unless they are asked for."""
    given = {name: value for name in SETTINGS if (value := solver_params.get(name)) is not None}
    return {"susceptibilities": False} | given
