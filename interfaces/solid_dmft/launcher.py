"""Makes the solver known to solid_dmft 3.3 and 4, which have no way to load another's."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from adanrg.core.errors import warn
from adanrg.interfaces.solid_dmft.solver import (
    NAME,
    SETTINGS,
    SolidDMFTSolver,
    require_static,
    settings_of,
)
from adanrg.solver import Anderson, InputError, NRGSolver

# By series of the host, what its loop calls to make a solver.
_FACTORIES = {"3.3.": "SolverStructure", "4.": "create_solver"}
_UNSET = "<none>"  # in the host's defaults
_CHECKED_AS = "hubbardI"  # a solver on Matsubara frequencies whose options the host does not check
_REAL_AXIS = {"Sigma_Refreq": "Sigma_Refreq", "Gimp_Refreq": "G_Refreq"}  # in the archive, and ours

Config = dict[str, Any]


@dataclass
class Run:
    """`solvers` has the latest solver of each of our impurities."""

    solvers: dict[int, SolidDMFTSolver] = field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        return [
            f"the loop has not converged: for impurity {index}, {doubt}; run it again to go on"
            for index, solver in self.solvers.items()
            if (doubt := solver.loop.doubt())
        ]

    @property
    def converged(self) -> bool:
        return not self.warnings


@contextmanager
def registered() -> Iterator[Run]:
    """A context in which solid_dmft's `main` and `run_dmft` take type = "adanrg" in [solver].

    It gives an object whose `converged` says whether the last run's Sigma has, and ends with an
    `AccuracyWarning` if not.
    """
    try:
        from solid_dmft import dmft_cycle
        from solid_dmft.dmft_tools import results_to_archive
        from solid_dmft.io_tools import postproc_toml_dict, verify_input_params
        from solid_dmft.version import version
    except ImportError as error:
        raise InputError(
            f"solid_dmft cannot be loaded ({error}): it needs TRIQS and its DFTTools"
        ) from None
    if not (factories := [name for key, name in _FACTORIES.items() if version.startswith(key)]):
        raise InputError(f"the launcher is for solid_dmft 3.3 and 4, not {version}")
    run = Run()
    hooks: list[tuple[Any, str, Callable[..., Any]]] = [
        (postproc_toml_dict, "merge_config_with_default", _with_our_defaults),
        (verify_input_params, "verify_before_dmft_cycle", _verified),
        (dmft_cycle, factories[0], partial(_solver, run)),
        (results_to_archive, "write", _written),
    ]
    originals = [getattr(module, name) for module, name, _ in hooks]
    try:
        for (module, name, hook), original in zip(hooks, originals, strict=True):
            setattr(module, name, partial(hook, original))
        yield run
    finally:
        for (module, name, _), original in zip(hooks, originals, strict=True):
            setattr(module, name, original)
    warn(run.warnings)


def _with_our_defaults(merge: Any, config: Config, defaults: Config, *more: Any) -> Config:
    ours = {"type": NAME} | dict.fromkeys(("idx_impurities", *SETTINGS), _UNSET)
    try:
        return merge(config, defaults | {"solver": [*defaults["solver"], ours]}, *more)
    except ValueError as error:
        raise InputError(f"solid_dmft refuses its input: {error}") from None


def _verified(verify: Any, config: Config) -> None:
    general = config["general"]
    for section in (each for each in config["solver"] if each["type"] == NAME):
        if general["beta"] is None:
            raise InputError("adanrg needs beta in [general]; it gives real frequencies as well")
        for key in ("store_solver", "gw_embedding"):
            if general[key]:
                raise InputError(f"{key} in [general] does not work with adanrg: remove it")
        if isinstance(impurities := section["idx_impurities"], list | None):
            require_static(general, impurities)
        NRGSolver(Anderson(0), **settings_of(section))  # refuses bad settings before any work
    sections = [s | {"type": _CHECKED_AS} if s["type"] == NAME else s for s in config["solver"]]
    try:
        verify(config | {"solver": sections})
    except ValueError as error:
        raise InputError(f"solid_dmft refuses its input: {error}") from None


def _solver(
    run: Run, theirs: Any, general_params: Config, solver_params: Config, *more: Any, **named: Any
) -> Any:
    if solver_params["type"] != NAME:
        return theirs(general_params, solver_params, *more, **named)
    solver = SolidDMFTSolver(general_params, solver_params, *more, **named)
    run.solvers[solver.icrsh] = solver
    return solver


def _written(
    write: Any, archive: Any, sum_k: Any, general: Config, sections: Any, solvers: Any, *more: Any
) -> None:
    """Adds the real axis, under the names that the host's post-processing reads."""
    from h5 import HDFArchive
    from triqs.utility import mpi

    write(archive, sum_k, general, sections, solvers, *more)
    if not mpi.is_master_node():
        return
    # Version 4 passes the archive's name, and 3.3 the open archive.
    with HDFArchive(archive, "a") if isinstance(archive, str) else nullcontext(archive) as opened:
        results = opened["DMFT_results"]
        names = "last_iter", f"it_{results['iteration_count']}"
        for group in (name for name in names if name in results):
            for index, solver in enumerate(solvers):
                for key, name in _REAL_AXIS.items() if isinstance(solver, SolidDMFTSolver) else ():
                    results[group][f"{key}_{index}"] = _on_real_axis(general, solvers, index, name)


def _on_real_axis(general: Config, solvers: Any, index: int, name: str) -> Any:
    """In an antiferromagnet, the host may copy an impurity instead of solving it."""
    own = getattr(solvers[index], name)
    if general["magnetic"] and general["afm_order"]:
        is_copy, source, flips = general["afm_mapping"][index]
        other = {"up": "down", "down": "up"} if flips else {}
        for block, function in own if is_copy else ():
            spin, _, number = block.partition("_")
            function << getattr(solvers[source], name)[f"{other.get(spin, spin)}_{number}"]
    return own
