"""The object that solid_dmft's loop keeps for each impurity."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from adanrg.interfaces.convergence.host_loop import HostLoop
from adanrg.interfaces.triqs import Solver
from adanrg.interfaces.triqs.outputs import imported_triqs
from adanrg.solver import InputError, Result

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
    """The impurity solver for solid_dmft, with the arguments of its own solvers in version 3.3.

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
        require_static(general_params, [icrsh])
        triqs = imported_triqs()

        def zeros(mesh: Any) -> Any:
            return sum_k.block_structure.create_gf(ish=icrsh, space="solver", mesh=mesh)

        self.general_params, self.solver_params = general_params, solver_params
        self.sum_k, self.icrsh, self.h_int, self.version = sum_k, icrsh, h_int, version("adanrg")
        self.G0_freq, self.Sigma_freq, self.G_freq, self.G_freq_unsym = (
            zeros(sum_k.mesh) for _ in range(4)
        )
        self.G_time = zeros(triqs.MeshImTime(sum_k.mesh.beta, "Fermion", general_params["n_tau"]))
        real = triqs.MeshReFreq(window=general_params["w_range"], n_w=general_params["n_w"])
        self.Sigma_Refreq, self.G_Refreq = zeros(real), zeros(real)
        self.result: Result | None = None
        self.loop = HostLoop()
        flavours = _flavours(sum_k, icrsh)
        self._solver = Solver(
            sum_k.mesh.beta, mesh=real, flavours=flavours, **settings_of(solver_params)
        )

    def solve(self, it: int | None = None) -> None:
        from triqs.utility import mpi

        solver, given = self._solver, _positive_half(self.Sigma_freq)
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
        self.loop.record(given, _positive_half(self.Sigma_freq))
        self.G_time << imported_triqs().Fourier(self.G_freq)
        if mpi.is_master_node():
            self.result.save(Path(self.general_params["jobname"]) / f"adanrg_imp{self.icrsh}.h5")


def require_static(general_params: dict[str, Any], impurities: list[int] | None) -> None:
    """With a retarded interaction, `h_int` holds only the bare one. None means all impurities."""
    kinds = general_params.get("h_int_type")
    for index, kind in enumerate(kinds if isinstance(kinds, list) else [kinds]):
        is_ours = impurities is None or index in impurities or not isinstance(kinds, list)
        if is_ours and str(kind).startswith("dyn"):
            raise InputError(
                f"h_int_type = {kind!r} is a retarded interaction, which adanrg cannot solve: "
                "choose a static one, such as 'crpa', or another solver"
            )


def _flavours(sum_k: Any, icrsh: int) -> dict[str, list[int]] | None:
    """With spin-orbit coupling, the blocks are any parts of a shell whose spins alternate."""
    if not getattr(sum_k, "SO", 0):
        return None
    rows = {key: index for key, (_, index) in sum_k.solver_to_sumk[icrsh].items()}
    ranks = sorted(rows.values())
    if len(ranks) % 2:
        return None
    return {
        block: [ranks.index(rows[block, index]) for index in range(size)]
        for block, size in sum_k.gf_struct_solver[icrsh].items()
    }


def _positive_half(function: Any) -> dict[str, np.ndarray]:
    return {name: block.data[len(block.data) // 2 :].copy() for name, block in function}


def settings_of(solver_params: dict[str, Any]) -> dict[str, Any]:
    """The loop has no use for susceptibilities, unless they are asked for."""
    given = {name: value for name in SETTINGS if (value := solver_params.get(name)) is not None}
    return {"susceptibilities": False} | given
