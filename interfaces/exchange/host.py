"""What the codes that exchange files with the solver have in common."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from adanrg.core.errors import InputError, notify
from adanrg.solver import Coulomb, HubbardHund, Hybridization, Kanamori, NRGSolver, Result
from adanrg.solver.model.base import Model
from adanrg.solver.observables.matsubara import on_imaginary_axis
from adanrg.solver.result import imaginary_axis_of
from adanrg.solver.spectra.sum_rules import matsubara_rule

_LOST = 1e-2  # of Sigma's size: what a host's columns may drop without a notice
_FAR = 1e6  # times the width of the spectrum: there Sigma is static


@dataclass(frozen=True, eq=False)
class Curves:
    """(n, component) on the host's frequencies. Sigma has the model's one-body part in it."""

    green: np.ndarray
    self_energy: np.ndarray
    static: np.ndarray  # Sigma at infinity


class Request(Protocol):
    """One impurity problem, as a host posed it."""

    @property
    def solver(self) -> NRGSolver:
        """The run file's, without any orbitals that the host leaves out."""

    @property
    def bath(self) -> Hybridization: ...

    @property
    def inputs(self) -> tuple[Path, ...]: ...

    def answer(self, result: Result) -> dict[str, str]:
        """The text of each output file."""


class Host(Protocol):
    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the files that it expects."""

    def read(self, folder: Path, solver: NRGSolver) -> Request: ...


def require_levels(solver: NRGSolver) -> None:
    if solver.model.sits_in_bath:
        raise InputError(f"{solver.model} has no levels, so no self-energy for a host's loop")
    if solver.model.one_body().any():
        notify(
            "the model's one-body part adds to the host's levels, and is written as part of Sigma: "
            "leave eps at 0 unless that is meant"
        )


def curves_for_host(
    result: Result,
    omega: np.ndarray,
    components: np.ndarray,
    is_matsubara: bool = False,
    eta: float = 0.0,
) -> Curves:
    """At omega + i eta, or at i (omega + eta).

    `components` has the host's column of each flavour. Flavours that share one are averaged.
    """
    exact = imaginary_axis_of(result)
    values = on_imaginary_axis(exact, omega + eta) if is_matsubara else result.on_mesh(omega, eta)
    far = on_imaginary_axis(exact, _FAR * exact.dyson.log_frequencies[-1:]).self_energy
    sigma, static = (each + result.model.one_body() for each in (values.self_energy, far))
    members = components[:, None] == np.arange(components.max() + 1)

    def columns(matrices: np.ndarray) -> np.ndarray:
        return np.einsum("nii->ni", matrices) @ (members / members.sum(axis=0))

    kept = columns(sigma)[:, components, None] * np.eye(len(components))
    size = np.abs(sigma).sum()
    if (lost := np.abs(sigma - kept).sum()) > _LOST * size > 0:
        notify(
            f"{lost / size:.0%} of Sigma does not fit the host's columns: flavours that share a "
            "column are averaged, and off-diagonal elements dropped"
        )
    return Curves(columns(values.green), columns(sigma), columns(static)[0].real)


def restricted(model: Model, is_kept: np.ndarray) -> Model:
    """The model in which the other flavours are empty. `is_kept` is by flavour."""
    if is_kept.all():
        return model
    if not isinstance(model, Kanamori | HubbardHund | Coulomb):
        raise InputError(
            f"the host leaves out a part of {model}: write the model for the other orbitals alone"
        )
    if not np.array_equal(is_kept[::2], is_kept[1::2]):
        raise InputError("the host leaves out one spin of an orbital, and a model needs both")

    def part(values: object) -> np.ndarray:
        array = np.array(values)
        rows = [is_kept[:: len(is_kept) // size] for size in array.shape]
        return array[np.ix_(*rows)] if rows else array

    if isinstance(model, Coulomb):
        return replace(model, tensor=part(model.tensor), eps=part(model.eps))
    return replace(model, orbitals=int(is_kept.sum()) // 2, eps=part(model.eps))


@dataclass(frozen=True)
class Energies:
    """`internal` is the energy of impurity and bath, less that of the bath alone.

    `functional` is that - Tr ln(-G) + Tr(Sigma G): Luttinger and Ward's Phi, plus T times the
    impurity's entropy. Sigma has the model's one-body part in it. It is NaN at infinite U.
    """

    internal: float
    functional: float


def impurity_energies(result: Result) -> Energies:
    sigma, temperature = imaginary_axis_of(result), result.temperature
    dyson = sigma.dyson
    nu, weights = matsubara_rule(temperature, dyson.log_frequencies)
    values, levels = on_imaginary_axis(sigma, nu), dyson.bath.onsite

    def trace_with_green(matrices: np.ndarray) -> float:
        return float(2 * weights @ np.einsum("nij,nji->n", matrices, values.green).real)

    internal = result.internal_energy
    if result.model.is_constrained:
        return Energies(internal, math.nan)
    # Relative to free levels at zero. Of the 1 / nu tails, that of Sigma cancels in the two traces.
    logarithm = 2 * weights @ np.linalg.slogdet(nu[:, None, None] * values.green)[1]
    logarithm += np.trace(levels).real / 2 - len(levels) * temperature * math.log(2)
    interaction = trace_with_green(values.self_energy + result.model.one_body())
    return Energies(internal, float(internal - logarithm + interaction))
