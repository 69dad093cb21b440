"""The result of a solver that is not ours: checked, and in the form that the loop stores."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import trapezoid

from adanrg.core.errors import finite_array, real_number
from adanrg.core.numerics.matrices import causal, diagonal_matrices
from adanrg.solver import Hybridization, InputError
from adanrg.solver.model.base import Model

OPTIONAL = ("double_occupancy", "quasiparticle_weight", "local_energy", "entropy", "free_energy")
_SEE_DOCS = "see ImpuritySolver in docs/hosts/your-own-code.md"
_NOTICEABLE = 0.01  # a flaw of Sigma, in units of the hopping plus Sigma's dynamic part
_COARSEST_RESOLUTION = 1e-3  # at T = 0, in units of the hopping
_FROM_HALF_FILLING = 0.55  # the most for an occupation: 0 to 1, with room for a solver's error


class NotProvidedError(InputError, AttributeError):
    """A quantity that only another solver would have given."""


@dataclass(frozen=True, eq=False, repr=False)
class ExternalResult:
    """Other attributes are those of `original`, the solver's own object, which no file holds."""

    model: Model
    hybridization: Hybridization
    temperature: float
    resolution: float
    omega: np.ndarray
    self_energy: np.ndarray  # (n, F, F)
    occupation: np.ndarray
    warnings: list[str]
    optional: dict[str, np.ndarray]
    original: Any = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or not vars(self):  # as while it is being copied
            raise AttributeError(name)
        if name in self.optional:
            return self.optional[name][()]
        if self.original is not None and hasattr(self.original, name):
            return getattr(self.original, name)
        raise NotProvidedError(
            f"the loop's solver was not NRGSolver, and its result has no {name}; {_SEE_DOCS}"
        )

    def __repr__(self) -> str:
        return f"<Another solver's result for {self.model} at T = {self.temperature:g}>"


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"the solver's model must be one such as Anderson(U=1), not {model!r}; {_SEE_DOCS}"
        )
    return model


def external_result(
    result: Any,
    solver: Any,
    bath: Hybridization,
    hopping: float,
    symmetric_part: Callable[[np.ndarray], np.ndarray],
) -> ExternalResult:
    """What `solver.solve(bath)` returned, fit for the loop."""
    model = checked_model(_from_either("model", solver, result))
    temperature = real_number(
        "the solver's temperature", _from_either("temperature", solver, result), at_least=0
    )
    omega, sigma = _curves(result, model.flavours)
    occupation = _numbers(result, "occupation", model.flavours)
    if np.abs(occupation - 0.5).max() > _FROM_HALF_FILLING:
        raise InputError(
            f"the solver's occupation is per flavour, so from 0 to 1, but it is {occupation}"
        )
    sizes = dict(zip(OPTIONAL, (model.orbitals, model.flavours, None, None, None), strict=True))
    optional = {
        name: _numbers(result, name, size)
        for name, size in sizes.items()
        if getattr(result, name, None) is not None
    }
    own = getattr(result, "warnings", None) or []
    messages = [own] if isinstance(own, str) else [str(message) for message in own]
    messages += _repairs(omega, sigma, sigma - symmetric_part(sigma), hopping)
    # The two nearest, because a node that is meant to be zero may miss it by rounding.
    finest = min(np.sort(np.abs(omega))[1], _COARSEST_RESOLUTION * hopping)
    resolution = temperature or float(finest)
    values = (omega, sigma, occupation, messages, optional, result)
    return ExternalResult(model, bath, temperature, resolution, *values)


def _from_either(name: str, solver: Any, result: Any) -> Any:
    values = [v for each in (solver, result) if (v := getattr(each, name, None)) is not None]
    if not values:
        raise InputError(f"the solver must have the attribute {name}; {_SEE_DOCS}")
    if values[0] != values[-1]:
        raise InputError(f"the solver has the {name} {values[0]}, but its result {values[-1]}")
    return values[0]


def _required(result: Any, name: str) -> Any:
    if (value := getattr(result, name, None)) is None:
        raise InputError(
            f"solve returned a {type(result).__name__} without the attribute {name}; {_SEE_DOCS}"
        )
    return value


def _numbers(result: Any, name: str, size: int | None) -> np.ndarray:
    values = finite_array(f"the solver's {name}", _required(result, name), real=True)
    if values.size != (size or 1):
        raise InputError(
            f"the solver's {name} must have {size or 1} value(s), not the shape {values.shape}"
        )
    return values.reshape(size or ())


def _curves(result: Any, flavours: int) -> tuple[np.ndarray, np.ndarray]:
    omega = finite_array("the solver's omega", _required(result, "omega"), real=True)
    if omega.ndim != 1 or len(omega) < 2 or (np.diff(omega) <= 0).any():
        raise InputError("the solver's omega must be a list of two or more ascending frequencies")
    if not omega[0] < 0 < omega[-1]:
        raise InputError(
            "the solver's omega must be real frequencies on both sides of zero, but spans "
            f"{omega[0]:g} to {omega[-1]:g}"
        )
    sigma = finite_array("the solver's self_energy", _required(result, "self_energy")) + 0j
    shapes = [(len(omega), *[flavours] * axes) for axes in (2, 1, 0)]
    if sigma.shape not in shapes:
        raise InputError(
            f"the solver's self_energy must have the shape {' or '.join(map(str, shapes))}, "
            f"not {sigma.shape}"
        )
    if sigma.ndim < 3:
        sigma = diagonal_matrices(sigma.reshape(len(omega), -1) * np.ones(flavours))
    return omega, sigma


def _repairs(
    omega: np.ndarray, sigma: np.ndarray, dropped: np.ndarray, hopping: float
) -> list[str]:
    """What the loop would otherwise repair without a word."""
    repaired, removed = causal(sigma)
    positive = np.linalg.eigvalsh(removed)[:, -1]
    damping = -np.einsum("nii->ni", repaired).imag.min(axis=1)
    if trapezoid(positive - damping, omega) > _NOTICEABLE * hopping**2:
        raise InputError(
            f"the solver's self_energy has a positive imaginary part, up to {positive.max():.3g}: "
            "it must be the retarded one, with Im Sigma <= 0"
        )
    dynamic = np.abs(sigma - (sigma[0] + sigma[-1]) / 2).max(axis=(1, 2))
    allowed, messages = _NOTICEABLE * (hopping + dynamic), []
    if (positive > allowed).any():
        messages.append(
            f"the solver's Im Sigma is positive, up to {positive.max():.1e}; it was cut"
        )
    if (damping > allowed)[[0, -1]].any():
        messages.append(
            f"the solver's Im Sigma has not decayed at the ends of its mesh, {omega[0]:g} and "
            f"{omega[-1]:g}; widen the mesh"
        )
    if ((asymmetry := np.abs(dropped).max(axis=(1, 2))) > allowed).any():
        messages.append(
            f"the solver's Sigma breaks a symmetry of model and lattice by {asymmetry.max():.1e}, "
            "and that part was dropped; state what breaks it in the solver's model"
        )
    return messages


def describe_model(model: Model) -> dict[str, Any]:
    return {"name": type(model).__name__, **model.arguments()}
