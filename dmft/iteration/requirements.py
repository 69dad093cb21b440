"""Which models can sit on which lattice."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, finite_array, whole_number
from adanrg.core.numerics.matrices import is_diagonal
from adanrg.dmft.external_result import checked_model
from adanrg.dmft.iteration.disorder import Disorder, checked_disorder
from adanrg.dmft.iteration.double_counting import Stated, checked_double_counting
from adanrg.dmft.lattices.bands import Bands, as_multiband
from adanrg.dmft.lattices.multiband import Multiband
from adanrg.dmft.lattices.one_band import Lattice
from adanrg.dmft.lattices.sites import Sites
from adanrg.solver.model.models import MAX_ORBITALS, Anderson, field_vector

ORDERS = ("paramagnetic", "antiferromagnetic", "ferromagnetic", "superconducting")


@dataclass(frozen=True)
class Layout:
    """A loop's arguments about its sites, checked and as plain data."""

    order: str = "paramagnetic"
    correlated: list[list[int]] | None = None
    double_counting: Stated = 0.0
    ordering_vector: list[float] | None = None
    disorder: Disorder | None = None

    @classmethod
    def stored_in(cls, problem: dict[str, Any]) -> "Layout":
        return cls(**{f.name: problem[f.name] for f in fields(cls) if f.name in problem})

    def sites(
        self, lattice: Lattice | Multiband, models: Sequence[Any], field: float | None = None
    ) -> Sites:
        """The `field` on the ligands is by default the B that the `models` have in common."""
        if field is None:
            field = stated.pop() if len(stated := stated_fields(models)) == 1 else 0.0
        return Sites.of(
            lattice, models[0], self.correlated, self.order, self.ordering_vector, field
        )


def stored_sites(
    problem: dict[str, Any], lattice: Lattice | Multiband, models: Sequence[Any]
) -> Sites:
    """Those on which the solution of this problem was computed."""
    return Layout.stored_in(problem).sites(lattice, models, problem.get("ligand_field"))


def stated_fields(models: Sequence[Any]) -> set[float]:
    return {float(field_vector(model.B)[2]) for model in models if hasattr(model, "B")}


def needs_matrices(lattice: object, model: Any) -> bool:
    """Whether one band with a diagonal self-energy is too little for this problem."""
    if isinstance(lattice, Multiband):
        return True
    return model is not None and (
        model.orbitals > 1
        or model.space.size > 2**model.flavours
        or not is_diagonal(model.one_body())
        or not is_diagonal(model.interaction())
    )


def checked_layout(
    lattice: Lattice | Multiband,
    solvers: Sequence[Any],
    filling: float | None,
    order: str,
    correlated: Any,
    double_counting: Any,
    ordering_vector: Any,
    disorder: Any = None,
) -> Layout:
    """`solvers` has one for all sites, or one each."""
    if order not in ORDERS:
        raise InputError(f"order must be one of {ORDERS}, not {order!r}")
    models = _models(lattice, solvers)
    whole = as_multiband(lattice, models[0].orbitals)
    listed = None if correlated is None else _checked_sites(correlated, whole)
    orbitals = listed or [list(range(whole.orbitals))]
    if len(models) not in (1, len(orbitals)):
        raise InputError(
            f"there are {len(models)} solvers, but correlated has {len(orbitals)} site(s)"
        )
    for site, own in enumerate(orbitals):
        _require_fit(whole, models[site % len(models)], own, site if listed else None)
    stated = checked_double_counting(
        double_counting, len(orbitals), sum(map(len, orbitals)) < whole.orbitals
    )
    if ordering_vector is not None:
        if order != "antiferromagnetic":
            raise InputError("ordering_vector is for antiferromagnetic order")
        ordering_vector = finite_array("ordering_vector", ordering_vector, real=True).tolist()
    if order != "paramagnetic" and not models[0].spinful:
        raise InputError(f"{order} order needs spin, which {models[0]} lacks")
    listed = None if orbitals == [list(range(whole.orbitals))] else listed
    if disorder is not None:
        disorder = checked_disorder(disorder)
        if order == "superconducting" or not whole.hopping or not hasattr(solvers[0], "model"):
            raise InputError(
                "disorder needs hopping, an order other than superconducting, and a solver with "
                "the attribute model"
            )
    layout = Layout(order, listed, stated, ordering_vector, disorder)
    _require_possible(lattice, layout.sites(lattice, models), models, filling, stated)
    return layout


def require_fitting_start(sites: Sites, models: Sequence[Any], before: Sequence[Any]) -> None:
    """`before` has the models on the sites of the solution that a loop starts from."""
    old, new = ([(model.orbitals, model.flavours) for model in each] for each in (before, models))
    is_one_band = isinstance(sites.given.lattice, Bands) and sites.given.orbitals == 1
    is_same_cell = old in (new, 2 * new) or new == 2 * old
    if is_same_cell or len({*old, *new}) == 1 or (is_one_band and {n for n, _ in old} == {1}):
        return
    if len(set(old)) == len(set(new)) == 1:
        raise InputError(
            f"the start has {old[0][0]} orbital(s) and {old[0][1]} flavour(s), "
            f"but the model {new[0][0]} and {new[0][1]}"
        )
    raise InputError(
        f"the sites of the start have {[n for n, _ in old]} orbitals, not {[n for n, _ in new]}"
    )


def _models(lattice: Lattice | Multiband, solvers: Sequence[Any]) -> list[Any]:
    models: list[Any] = [getattr(solver, "model", None) for solver in solvers]
    if not (lattice.hopping or (models[0] and hasattr(solvers[0], "temperature"))):
        raise InputError("without hopping, the solver must have a model and a temperature")
    if any(model is None for model in models):
        if isinstance(lattice, Multiband) or len(models) > 1:
            raise InputError(f"on {lattice}, the solver must have its model as the attribute model")
        return [Anderson(0)]  # until a wrapper's first result shows its own
    for model in map(checked_model, models):
        if model.sits_in_bath:
            raise InputError(f"{model} has no orbital that could hop on a lattice")
        if model.orbitals > MAX_ORBITALS:
            raise InputError(f"a site may have up to {MAX_ORBITALS} orbitals, not {model.orbitals}")
        if model.spinful != models[0].spinful:
            raise InputError("the models of all sites must have spin, or none")
    if len(temperatures := {getattr(solver, "temperature", None) for solver in solvers}) > 1:
        raise InputError(f"the solvers must have one temperature, not {temperatures}")
    return models


def _checked_sites(correlated: Any, lattice: Multiband) -> list[list[int]]:
    def is_list(value: Any) -> bool:
        is_array = isinstance(value, np.ndarray) and value.ndim > 0
        return (is_array or isinstance(value, list | tuple | range)) and len(value) > 0

    if not (is_list(correlated) and all(map(is_list, correlated))):
        raise InputError(
            "correlated must list the orbitals of each site, such as [[0, 1], [2, 3]] for two "
            f"sites; not {correlated!r}"
        )
    seen: set[int] = set()
    for orbital in (each for site in correlated for each in site):
        index = whole_number("an orbital in correlated", orbital, at_least=-(2**62), at_most=2**62)
        if not 0 <= index < lattice.orbitals:
            raise InputError(
                f"orbital {index} in correlated is out of range: the lattice has "
                f"{lattice.orbitals} orbital(s), counted from 0"
            )
        if index in seen:
            raise InputError(f"orbital {index} is listed twice in correlated")
        seen.add(index)
    return [[int(orbital) for orbital in site] for site in correlated]


def _require_fit(lattice: Multiband, model: Any, orbitals: list[int], site: int | None) -> None:
    """Refuse a model that cannot sit on these orbitals. `site` is None if none was listed."""
    if len(orbitals) != model.orbitals and site is not None:
        raise InputError(
            f"site {site} of correlated has {len(orbitals)} orbital(s), but its model {model} has "
            f"{model.orbitals}"
        )
    if len(orbitals) != model.orbitals:
        hint = "; list the orbitals of each site in correlated" * (len(orbitals) > model.orbitals)
        if len(lattice.local) == model.flavours and not isinstance(lattice, Bands):
            hint += f"{', or' if hint else ';'} set spinors if its matrices include the spin"
        raise InputError(
            f"the lattice has {lattice.orbitals} orbital(s) and the model {model.orbitals}{hint}"
        )
    if lattice.spinors and not model.spinful:
        raise InputError(f"a lattice of spinors needs spin, which {model} lacks")
    if not model.conserves_charge:
        raise InputError(
            f"{model} does not conserve charge; in a loop, pairing must arise by itself, with "
            'order="superconducting"'
        )
    if isinstance(lattice, Bands):
        spins = 1 + model.spinful
        own = np.add.outer(spins * np.array(orbitals), range(spins)).ravel()
        mixing = np.zeros((spins * lattice.orbitals,) * 2, bool)
        mixing[np.ix_(own, own)] = model.one_body() != 0
        lattice.require_defined(mixing)


def _require_pairable(sites: Sites, models: Sequence[Any]) -> None:
    if len(sites.ligands) or not sites.hopping:
        raise InputError("superconducting order needs hopping, and every orbital to be correlated")
    for model in models:
        if model.is_constrained:
            raise InputError("U = inf forbids the pairs of superconducting order")
        if not np.array_equal(levels := model.one_body(), np.kron(levels[::2, ::2], np.eye(2))):
            raise InputError(f"superconducting order needs equal spins, but {model} has a field")


def _require_possible(
    lattice: Lattice | Multiband,
    sites: Sites,
    models: Sequence[Any],
    filling: float | None,
    double_counting: Stated,
) -> None:
    flavours = sites.given.flavours
    if not (sites.hopping or sites.is_plain):
        raise InputError("no correlated orbital has any hopping: solve each site on Bethe(0)")
    if sites.is_paired:
        _require_pairable(sites, models)
    if any(model.is_constrained for model in models):
        if needs_matrices(lattice, models[0]) or sites.lattice.sums_over_k:
            raise InputError(f"U = inf needs a lattice such as Bethe(), not {sites.lattice}")
        if isinstance(double_counting, str):
            raise InputError(f"at U = inf, double_counting = {double_counting!r} is infinite")
        flavours = 1 if filling is not None and filling >= 1 else flavours
    if filling is not None and filling >= flavours:
        raise InputError(f"filling must be less than {flavours}, not {filling:g}")
