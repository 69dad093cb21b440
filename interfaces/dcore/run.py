"""DCore's loop with our solver in it. This is the only module that imports DCore."""

import configparser
import io
import os
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dcore import dmft_core
from dcore._dispatcher import BlockGf, GfReFreq, MeshReFreq
from dcore.dcore import dcore
from dcore.dmft_core import _load_symm_generators as load_generators
from dcore.impurity_solvers import solver_classes
from dcore.impurity_solvers.base import SolverBase
from dcore.program_options import create_parser, parse_parameters
from dcore.sumkdft_compat import SumkDFTCompat
from dcore.symmetrizer import pm_symmetrizer
from dcore.tools import gf_block_names, launch_mpi_subprocesses, symmetrize

from adanrg.core.errors import real_number, warn, whole_number
from adanrg.core.numerics.matrices import adjoint
from adanrg.core.parallel.launcher import without_mpi
from adanrg.core.storage.hdf5 import opened_hdf5, require_replaceable
from adanrg.core.storage.replacing import require_writable, write_atomically
from adanrg.dmft.lattices.multiband import MAX_ORBITALS
from adanrg.interfaces.convergence.host_loop import HostLoop
from adanrg.interfaces.dcore import worker
from adanrg.interfaces.dcore.options import Options
from adanrg.interfaces.dcore.shell import Shell
from adanrg.solver import Anderson, InputError, Result
from adanrg.solver.observables.host_mesh import MAX_MESH
from adanrg.solver.result import MAX_MATSUBARA

NAME = "adanrg"
_SECTIONS = ["model", "system", "impurity_solver", "control", "mpi", "post", "post.anacont"]
_SEEDS_PER_SHELL = 1000  # the offset of its random seed is all that tells a solver its shell


def run(files: list[Path], processes: int) -> bool:
    """Returns whether Sigma has converged."""
    names = [str(file) for file in files]
    parameters = _parameters(names)
    if (name := parameters["impurity_solver"]["name"]) != NAME:
        raise InputError(f"[impurity_solver] name is {name!r}: set it to {NAME}, or run dcore")
    # All input is checked first, since DCore begins by moving its earlier output aside.
    _require_files(parameters)
    job = _Job(parameters)

    class Solver(SolverBase):
        def name(self) -> str:
            return NAME

        def solve(self, rot: Any, mpirun_command: str, params: dict[str, Any]) -> None:
            # Sigma does not depend on the basis, so `rot` has nothing to do.
            functions = self._G0_iw, self._Sigma_iw, self._Gimp_iw
            index = params["random_seed_offset"] // _SEEDS_PER_SHELL
            job.solve(self, functions, mpirun_command, index)

    solver_classes[NAME] = Solver
    try:
        dcore(names, processes)
    except RuntimeError as error:
        raise ChildProcessError(f"DCore stopped: {error}") from None
    return job.conclude()


def _parameters(names: list[str]) -> dict[str, Any]:
    for name in names:
        # DCore passes over a file that it cannot read.
        try:
            Path(name).open("rb").close()
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}") from None
    try:
        parser = create_parser(_SECTIONS)
        parser.read(names)
        parameters = parser.as_dict()
        parse_parameters(parameters)
    except (SystemExit, ValueError, RuntimeError, configparser.Error) as error:
        cause = " ".join(str(error).removeprefix("ERROR:").split())
        raise InputError(f"DCore cannot read {', '.join(names)}: {cause}") from None
    return parameters


def _require_files(parameters: dict[str, Any]) -> None:
    command = parameters["mpi"]["command"]
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise InputError(f"cannot read [mpi] command = {command}: {error}") from None
    if words and not shutil.which(words[0]):
        raise InputError(
            f"[mpi] command starts with {words[0]}, which is not found: install an MPI, such as "
            "the extra 'mpich'"
        )
    rotation = parameters["impurity_solver"]["basis_rotation"]
    from_solver = Path(os.path.normpath(Path("work", "shell", rotation)))
    if rotation not in ("None", "Hloc") and not from_solver.is_file():
        raise InputError(
            f"basis_rotation = {rotation} is not found from the solver's folder: leave it out, "
            "since adanrg needs none"
        )


class _Job:
    """What lasts longer than one solve, for which DCore makes a new solver each time."""

    def __init__(self, parameters: dict[str, Any]) -> None:
        section, system = parameters["impurity_solver"], parameters["system"]
        self._options, self._control = Options.read(section), parameters["control"]
        with without_mpi():  # DCore refuses to go on in a process that has loaded it
            self._options.solver(Anderson(0), 1 / real_number("beta", system["beta"], above=0))
        whole_number("n_iw", system["n_iw"], at_least=4, at_most=MAX_MATSUBARA)
        try:
            dmft_core.create_solver_params(section)
        except (ValueError, AttributeError) as error:
            raise InputError(f"[impurity_solver] has a type that does not fit: {error}") from None

        self._seedname = Path(parameters["model"]["seedname"]).resolve()
        self._spin_orbit, sizes = _shells(f"{self._seedname}.h5")
        self._names = gf_block_names(self._spin_orbit)
        self._orbitals = [size // (1 + self._spin_orbit) for size in sizes]
        if (most := max(self._orbitals)) > MAX_ORBITALS:
            raise InputError(f"a shell may have up to {MAX_ORBITALS} orbitals, not {most}")
        generators = self._control["symmetry_generators"]
        try:
            self._generators = load_generators(generators, self._spin_orbit, sizes)
        except (SystemExit, RuntimeError, AssertionError, IndexError):
            raise InputError(f"DCore cannot read symmetry_generators = {generators}") from None

        mesh = parameters["post.anacont"]
        count = whole_number("Nomega", mesh["Nomega"], at_least=2, at_most=MAX_MESH)
        ends = [real_number(name, mesh[name]) for name in ("omega_min", "omega_max")]
        self._omega = np.linspace(ends[0], ends[1], count)
        folder = Path(parameters["post"]["dir_post"]).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        self._real_axis_file = folder / "sigma_w.npz"
        self._result_files = [folder / f"adanrg_sh{index}.h5" for index in range(len(sizes))]
        require_writable(self._real_axis_file)
        for path in self._result_files:
            require_replaceable(path)
        # By shell, the latest solve's warnings and its blocks of Sigma.
        self._warnings: dict[int, list[str]] = {}
        self._real_axis: dict[int, list[np.ndarray]] = {}
        # By shell, the blocks of Sigma(i omega_n) from the last two solves.
        self._imaginary_axis: dict[int, list[list[np.ndarray]]] = {}

    def solve(self, host: Any, functions: Sequence[Any], mpirun_command: str, index: int) -> None:
        """From the first of `functions`, G0, fill Sigma and G, in DCore's folder for this solve."""
        weiss = [functions[0][name].data[host.n_iw :] for name in self._names]
        shell = Shell(weiss, host.u_mat, host.beta, self._options.precision)
        try:
            bath = shell.bath(self._options.fit_tolerance)
        except InputError as error:
            raise InputError(
                f"shell {index}: {error} (the tolerance is fit_tolerance in [impurity_solver])"
            ) from None
        worker.write_problem(shell.model, bath, 1 / host.beta, self._options)
        result = _solve_in_child(mpirun_command)
        print(
            f"adanrg: misfit of the bath {bath.misfit:.1e}, filling {result.occupation.sum():.5f}, "
            f"symmetry {', '.join(result.symmetry) or 'none'}"
        )
        sigma, green = shell.matsubara(result)
        self._warnings[index] = shell.warnings(result, green)
        for message in self._warnings[index]:
            print(f"adanrg: {message}")
        for target, blocks in zip(functions[1:], (sigma, green), strict=True):
            for name, block in zip(self._names, blocks, strict=True):
                target[name].data[...] = np.concatenate([adjoint(block[::-1]), block])
        host.quant_to_save["nn_equal_time"] = shell.density_correlations(result)

        self._imaginary_axis[index] = [*self._imaginary_axis.get(index, [])[-1:], sigma]
        self._real_axis[index] = self._averaged(shell.real_axis(result, self._omega), index)
        # One result per iteration would fill the disk.
        write_atomically(self._result_files[index], worker.RESULT.read_bytes())
        worker.RESULT.unlink()
        if index == len(self._orbitals) - 1:
            self._write_real_axis()

    def conclude(self) -> bool:
        if not self._real_axis:
            return True
        omega = self._omega
        print(f"wrote {self._real_axis_file}: {len(omega)} points, {omega[0]:g} to {omega[-1]:g}")
        warn(
            f"shell {i}: {message}"
            for i, messages in self._warnings.items()
            for message in messages
        )
        doubts = [
            f"the loop has not converged: in shell {index}, {doubt}; go on with restart = True, "
            "and a lower converge_tol if DCore stopped before max_step"
            for index in self._imaginary_axis
            if (doubt := self._loop(index).doubt())
        ]
        warn(doubts)
        return not doubts

    def _loop(self, index: int) -> HostLoop:
        """Each iteration begins with the mixed Sigma of the one before, and the first with zero."""
        loop, solves = HostLoop(), self._imaginary_axis[index]
        with opened_hdf5(f"{self._seedname}.out.h5") as file:
            history = file["dmft_out"]
            for before, blocks in enumerate(solves, history["iterations"][()] - len(solves)):
                solved = dict(zip(self._names, self._averaged(blocks, index), strict=True))
                given = {name: np.zeros_like(block) for name, block in solved.items()}
                for name in self._names if before else ():
                    data = history[f"Sigma_iw/ite{before}/sh{index}/{name}/data"]
                    given[name] = data[len(data) // 2 :] @ [1, 1j]
                loop.record(given, solved)
        return loop

    def _averaged(self, blocks: list[np.ndarray], index: int) -> list[np.ndarray]:
        """As DCore averages its own Sigma, which it does at each frequency by itself."""
        mesh = MeshReFreq(0, 1, len(blocks[0]))
        sigma = BlockGf(
            name_list=self._names,
            block_list=[GfReFreq(data=block.copy(), mesh=mesh) for block in blocks],
            make_copies=False,
        )
        if self._control["time_reversal"]:
            transverse = self._control["time_reversal_transverse"]
            sigma = pm_symmetrizer(self._orbitals[index], self._spin_orbit, transverse)(sigma)
        sigma = symmetrize(sigma, self._generators[index])
        return [sigma[name].data for name in self._names]

    def _write_real_axis(self) -> None:
        """After every iteration, so that a run that is killed leaves no older run's file."""
        blocks = [block for index in sorted(self._real_axis) for block in self._real_axis[index]]
        arrays: dict[str, Any] = {f"data{number}": block for number, block in enumerate(blocks)}
        buffer = io.BytesIO()
        np.savez(buffer, omega=self._omega, **arrays)
        write_atomically(self._real_axis_file, buffer.getbuffer())


def _shells(model_file: str) -> tuple[bool, list[int]]:
    """Whether there is spin-orbit coupling, and the size of each inequivalent shell's blocks."""
    if not Path(model_file).is_file():
        raise InputError(f"{model_file} does not exist: run dcore_pre first")
    try:
        lattice = SumkDFTCompat(hdf_file=model_file)
        return lattice.SO != 0, [lattice.corr_shells[i]["dim"] for i in lattice.inequiv_to_corr]
    except (OSError, KeyError, RuntimeError, AttributeError) as error:
        raise InputError(f"cannot read {model_file} ({error}): run dcore_pre again") from None


def _solve_in_child(mpirun_command: str) -> Result:
    try:
        with worker.LOG.open("w") as log:
            launch_mpi_subprocesses(mpirun_command, list(worker.COMMAND), log)
    except RuntimeError:
        _, refused, reason = worker.LOG.read_text(errors="replace").partition(worker.REFUSAL)
        if refused:
            raise InputError(reason.partition("\n")[0]) from None
        raise
    return Result.load(worker.RESULT)
