"""Which models can sit on which lattice."""

from typing import Any

from adanrg.dmft.foreign_result import checked_model
from adanrg.dmft.lattices.bands import Bands, as_multiband
from adanrg.dmft.lattices.multiband import MAX_ORBITALS, Multiband
from adanrg.dmft.lattices.one_band import Lattice
from adanrg.solver.errors import InputError
from adanrg.solver.numerics.matrices import is_diagonal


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


def _require_fit(lattice: Multiband, model: Any) -> None:
    """Refuse a model that cannot sit on this lattice."""
    if model is None:
        raise InputError(f"on {lattice}, the solver must have its model as the attribute model")
    if lattice.orbitals != model.orbitals:
        hint = ""
        if len(lattice.local) == model.flavours and not isinstance(lattice, Bands):
            hint = "; set spinors if its matrices include the spin"
        raise InputError(
            f"the lattice has {lattice.orbitals} orbital(s) and the model {model.orbitals}{hint}"
        )
    if lattice.spinors and not model.spinful:
        raise InputError(f"a lattice of spinors needs spin, which {model} lacks")
    charge = model.space.charge.diagonal()
    if model.interaction()[charge[:, None] != charge].any():
        raise InputError(f"{model} does not conserve charge, and the loop has no anomalous parts")
    if isinstance(lattice, Bands):
        lattice.require_defined(model.one_body())


def require_possible(
    lattice: Lattice | Multiband, solver: Any, filling: float | None, order: str
) -> None:
    model: Any = getattr(solver, "model", None)
    flavours = 2 if model is None else checked_model(model).flavours
    if not (lattice.hopping or (model and hasattr(solver, "temperature"))):
        raise InputError("without hopping, the solver must have a model and a temperature")
    if getattr(model, "sits_in_bath", False):
        raise InputError(f"{model} has no orbital that could hop on a lattice")
    if (orbitals := getattr(model, "orbitals", 1)) > MAX_ORBITALS:
        raise InputError(f"a loop may have up to {MAX_ORBITALS} orbitals, not {orbitals}")
    if matrices := needs_matrices(lattice, model):
        _require_fit(as_multiband(lattice, orbitals), model)
    if getattr(model, "is_constrained", False):
        if matrices:
            raise InputError(f"U = inf needs a lattice such as Bethe(), not {lattice}")
        flavours = 1 if filling is not None and filling >= 1 else flavours
    if filling is not None and filling >= flavours:
        raise InputError(f"filling must be less than {flavours}, not {filling:g}")
    if order != "antiferromagnetic":
        return
    if matrices or not isinstance(lattice, Lattice):
        raise InputError(
            "antiferromagnetic order needs one orbital whose spins do not mix, on a "
            f"lattice such as Bethe(); not {model} on {lattice}"
        )
    if flavours != 2:
        raise InputError(f"antiferromagnetic order needs spin, which {model} lacks")
    if not lattice.band.is_symmetric:
        raise InputError(
            "antiferromagnetic order needs hopping between the two sublattices only, but "
            f"the density of states of {lattice} is not symmetric about zero"
        )


def require_fitting_start(lattice: Lattice | Multiband, model: Any, before: Any) -> None:
    """`before` is the model of the solution that a loop starts from."""
    matrices = needs_matrices(lattice, model) or before.orbitals > 1
    if matrices and (before.orbitals, before.flavours) != (model.orbitals, model.flavours):
        raise InputError(
            f"the start has {before.orbitals} orbital(s) and {before.flavours} flavour(s), "
            f"but the model {model.orbitals} and {model.flavours}"
        )
