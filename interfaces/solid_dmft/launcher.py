"""Makes the solver known to solid_dmft 3.3, which has no way to load another's."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from adanrg.interfaces.solid_dmft.solver import NAME, SETTINGS, SolidDMFTSolver, settings_of
from adanrg.solver import Anderson, InputError, NRGSolver

_SERIES = "3.3."
_UNSET = "<none>"  # in the host's defaults
_CHECKED_AS = "hubbardI"  # a solver on Matsubara frequencies whose options the host does not check
_REAL_AXIS = {"Sigma_Refreq": "Sigma_Refreq", "Gimp_Refreq": "G_Refreq"}  # in the archive, and ours

Config = dict[str, Any]


@contextmanager
def registered() -> Iterator[None]:
    """Within it, solid_dmft's `main` and `run_dmft` take type = "adanrg" in [solver]."""
    try:
        from solid_dmft import dmft_cycle
        from solid_dmft.dmft_tools import results_to_archive
        from solid_dmft.io_tools import postproc_toml_dict, verify_input_params
        from solid_dmft.version import version
    except ImportError as error:
        raise InputError(
            f"solid_dmft cannot be loaded ({error}): it needs TRIQS and its DFTTools"
        ) from None
    if not version.startswith(_SERIES):
        raise InputError(f"the launcher is for solid_dmft {_SERIES}x, not {version}")
    hooks: list[tuple[Any, str, Callable[..., Any]]] = [
        (postproc_toml_dict, "merge_config_with_default", _with_our_defaults),
        (verify_input_params, "verify_before_dmft_cycle", _verified),
        (dmft_cycle, "SolverStructure", _solver),
        (results_to_archive, "write", _written),
    ]
    originals = [getattr(module, name) for module, name, _ in hooks]
    try:
        for (module, name, hook), original in zip(hooks, originals, strict=True):
            setattr(module, name, partial(hook, original))
        yield
    finally:
        for (module, name, _), original in zip(hooks, originals, strict=True):
            setattr(module, name, original)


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
        NRGSolver(Anderson(0), **settings_of(section))  # refuses bad settings before any work
    sections = [s | {"type": _CHECKED_AS} if s["type"] == NAME else s for s in config["solver"]]
    try:
        verify(config | {"solver": sections})
    except ValueError as error:
        raise InputError(f"solid_dmft refuses its input: {error}") from None


def _solver(theirs: Any, general: Config, section: Config, *more: Any) -> Any:
    return (SolidDMFTSolver if section["type"] == NAME else theirs)(general, section, *more)


def _written(
    write: Any, archive: Any, sum_k: Any, general: Config, sections: Any, solvers: Any, *more: Any
) -> None:
    """Adds the real axis, under the names that the host's post-processing reads."""
    write(archive, sum_k, general, sections, solvers, *more)
    if archive is None:  # on all ranks but the first
        return
    results = archive["DMFT_results"]
    groups = [name for name in ("last_iter", f"it_{results['iteration_count']}") if name in results]
    for index, solver in enumerate(solvers):
        for key, name in _REAL_AXIS.items() if isinstance(solver, SolidDMFTSolver) else ():
            for group in groups:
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
