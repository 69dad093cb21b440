"""What a solve returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic, TypeVar, cast

import h5py
import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import trapezoid

from adanrg.solver.bath.flavour_bath import FlavourBath
from adanrg.solver.bath.hybridization import Hybridization, without_like
from adanrg.solver.errors import InputError, warn, whole_number
from adanrg.solver.io.display import Displayed
from adanrg.solver.io.hdf5 import put, reading, saving
from adanrg.solver.io.results import ResultParts, read_parts, write_parts
from adanrg.solver.model.algebra import Operator
from adanrg.solver.model.base import Model
from adanrg.solver.model.parsing import as_operator
from adanrg.solver.numerics.matrices import diagonal_matrices
from adanrg.solver.numerics.threads import blas_threads
from adanrg.solver.observables.accuracy_warnings import (
    correction_warnings,
    curve_warnings,
    range_warnings,
    truncation_warnings,
)
from adanrg.solver.observables.direct_bands import with_direct_bands
from adanrg.solver.observables.error_bands import WIDENING, ErrorBands, error_bands
from adanrg.solver.observables.host_mesh import OnMesh, on_host_mesh
from adanrg.solver.observables.kondo_scale import (
    IN_A_LOOP,
    POLARIZED,
    KondoScale,
    cold_settings,
    objection_to_bath,
    scale_of,
    without_field,
)
from adanrg.solver.observables.matsubara import Matsubara, on_imaginary_axis, user_correlators
from adanrg.solver.observables.paired_values import PairedValues
from adanrg.solver.observables.phonons import (
    cutoff_warnings,
    displacement_names,
    phonon_propagator,
    propagator_warnings,
)
from adanrg.solver.observables.ripples import at_grid_resolution, with_ripples
from adanrg.solver.observables.statics import Statics
from adanrg.solver.observables.subgap import crossing_warnings
from adanrg.solver.observables.supercurrent import lead_currents
from adanrg.solver.observables.thermodynamics import Thermodynamics
from adanrg.solver.parallel.local import LocalProcesses
from adanrg.solver.parallel.processes import Processes
from adanrg.solver.problem.prepared import PreparedProblem
from adanrg.solver.problem.resources import Resources
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.broadening import Broadening
from adanrg.solver.spectra.curves import Curves, make_curves, off_axis
from adanrg.solver.spectra.discrete import DiscreteData, EnergyFlow
from adanrg.solver.spectra.dyson import Dyson
from adanrg.solver.spectra.gamma_scan import GammaScan
from adanrg.solver.spectra.gapped_spectra import AnySpectra, spectra_of
from adanrg.solver.spectra.self_energy import real_poles
from adanrg.solver.spectra.sum_rules import CorrectedSelfEnergy
from adanrg.solver.z_shifts import solve_quietly

MAX_MATSUBARA = 1_000_000

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class DiscreteWeights:
    """`weights` is (omega, sigma, F), averaged over z; `by_z` is (z, omega, F)."""

    omega: np.ndarray
    sigma: np.ndarray
    weights: np.ndarray
    by_z: np.ndarray


class _Static(Generic[Value]):
    """A read-only attribute of `Result` that gives the static value of the same name."""

    def __init__(self, doc: str) -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: "Result | None", owner: type) -> Value:
        if result is None:
            return cast(Value, self)
        value = result._available(result._statics.values, self._name, self._name)
        return cast(Value, value.copy() if value.ndim else float(value))


class Result(PairedValues, Displayed):
    """Curves, static values and discrete data of one impurity problem, from `NRGSolver.solve`.

    F is the number of flavours and n that of frequencies. Flavour 2 * orbital is spin up. Asking
    for a value that was not computed, or that the problem does not define, raises `InputError`.

    Attributes:
        model: The impurity.
        hybridization: Its bath.
        settings: Those of the solver, with the `Lambda` and `n_z` that were used.
    """

    def __init__(
        self,
        model: Model,
        hybridization: Hybridization,
        settings: Settings,
        data: DiscreteData,
        run: dict[str, Any],
        curves: Curves | None = None,
        bands: ErrorBands | None = None,
        kondo_scale: KondoScale | None = None,
    ) -> None:
        self.model = model
        self.hybridization = hybridization
        self.settings = settings
        self._data = data
        self._run = run
        bath = FlavourBath(hybridization, model.orbitals, model.flavours)
        self._dyson_of = partial(Dyson, model, bath, settings, data)
        self._dyson = self._dyson_of(data.weights_by_z.mean(axis=0))
        self._curves = curves or make_curves(self._spectra(), self._dyson)
        self._known_bands = bands
        self._kondo_scale = kondo_scale  # if another solve has given it

    @property
    def temperature(self) -> float:
        """That of the solve."""
        return self.settings.temperature

    @property
    def symmetry(self) -> tuple[str, ...]:
        """The symmetries that were used."""
        return self._data.symmetry

    @property
    def groups(self) -> tuple[str, ...]:
        """Their factors. One that acts on some of the orbitals lists them, as in "parity(0)"."""
        return self._data.groups or self._data.symmetry

    @property
    def kept_states(self) -> np.ndarray:
        """Rows of (index of z, shell, kept multiplets, *label), for `Hybridization(like=...)`."""
        return self._data.cuts

    @property
    def _branch_sites(self) -> np.ndarray:
        return self._data.branch_sites

    @property
    def gamma(self) -> float:
        """The width of the linear kernel that was used."""
        return self._curves.linear_width

    @property
    def gamma_scan(self) -> GammaScan | None:
        """The scan that chooses `gamma` unless that was given. None at T = 0."""
        return self._curves.gamma_scan

    @property
    def omega(self) -> np.ndarray:
        """(n,) ascending and including zero."""
        return self._curves.omega

    @property
    def green(self) -> np.ndarray:
        """(n, F, F): 1 / (omega - h - onsite - Delta - Sigma), with the continuous bath."""
        return self._dyson.particles(self._curves.green)

    @property
    def green_raw(self) -> np.ndarray:
        """(n, F, F): from the broadened weights directly."""
        return self._dyson.particles(self._curves.green_raw)

    @cached_property
    def self_energy(self) -> np.ndarray:
        """(n, F, F): the retarded Sigma, including its static part."""
        return self._dyson.normal_self_energy(self.omega, self._curves.self_energy)

    @property
    def self_energy_poles(self) -> list[np.ndarray]:
        """By flavour, rows of (position, weight) for the poles of Sigma on the real axis."""
        return [real_poles(self.omega, s) for s in np.einsum("nii->in", self.self_energy)]

    @property
    def spectral(self) -> np.ndarray:
        """(n, F): -Im G_ff / pi."""
        return _spectral(self.green)

    @property
    def spectral_raw(self) -> np.ndarray:
        """(n, F): broadened directly, with no improvement by the self-energy."""
        return _spectral(self.green_raw)

    @property
    def spectral_error(self) -> np.ndarray:
        """(n, F): one standard error of `spectral`."""
        return self._bands.spectral[:, : self.model.flavours]

    @property
    def spectral_raw_error(self) -> np.ndarray:
        """One standard error of the directly broadened spectrum `spectral_raw`, shape (n, F)."""
        return self._all_bands.spectral_raw[:, : self.model.flavours]

    @property
    def self_energy_error(self) -> np.ndarray:
        """(n, F): one standard error of -Im Sigma_ff."""
        return self._bands.self_energy[:, : self.model.flavours]

    @property
    def t_matrix(self) -> np.ndarray:
        """(n, F): the transmission pi Gamma(omega) A(omega), or its analogue for a local spin."""
        if self.model.sits_in_bath:
            # A raw curve, whose weight broadening has spread beyond a sharp band edge.
            spectrum = diagonal_matrices(self._curves.scatterer_spectrum)
            return self._dyson.transmission(self.omega, spectrum, past_edges=True)
        spectrum = (self.green.conj().swapaxes(1, 2) - self.green) / (2j * np.pi)
        return self._dyson.transmission(self.omega, spectrum)

    @property
    def t_matrix_error(self) -> np.ndarray:
        """One standard error of the transmission `t_matrix`, shape (n, F)."""
        if self.model.sits_in_bath:
            errors = diagonal_matrices(self._all_bands.scatterer_spectrum)
            return self._dyson.transmission(self.omega, errors, past_edges=True)
        roots, gamma = np.sqrt(self.spectral_error), self._dyson.bath.gamma(self.omega)
        return np.pi * roots * np.einsum("nfg,ng->nf", np.abs(gamma), roots)

    @property
    def correlators(self) -> dict[str, np.ndarray]:
        """By name, (n,) complex: the retarded <<A; B>> of each pair that the solver was given."""
        return dict(self._curves.correlators)

    @property
    def correlator_errors(self) -> dict[str, np.ndarray]:
        """One standard error of the imaginary part of each of the `correlators`, shape (n,)."""
        return dict(self._all_bands.correlators)

    def expectation(self, operator: Operator | str) -> float | complex:
        """The mean of any local operator, from the density matrix; real for a Hermitian one."""
        matrix = as_operator("operator", operator).matrix(self.model.space)
        value = np.einsum("zij,ji", self._data.local_densities, matrix).mean()
        is_hermitian = np.abs(matrix - matrix.conj().T).max() <= 1e-13 * np.abs(matrix).max()
        return float(value.real) if is_hermitian else complex(value)

    @property
    def spin_susceptibility(self) -> np.ndarray:
        """(n,) complex: the local response of S_z, with Im chi >= 0 at positive frequencies."""
        return self._available(self._curves.susceptibilities, "spin", "spin_susceptibility")

    @property
    def charge_susceptibility(self) -> np.ndarray:
        """(n,) complex: the local response of the charge."""
        return self._available(self._curves.susceptibilities, "charge", "charge_susceptibility")

    @property
    def phonon_propagator(self) -> np.ndarray:
        """(n, modes) complex: the retarded <<a + a^+; a + a^+>> of each boson."""
        curves, names = self._curves.susceptibilities, displacement_names(self.model) or [""]
        return -np.column_stack([self._available(curves, n, "phonon_propagator") for n in names])

    @property
    def spin_susceptibility_error(self) -> np.ndarray:
        """One standard error of the imaginary part of `spin_susceptibility`, shape (n,)."""
        return self._available(self._all_bands.susceptibilities, "spin", "spin_susceptibility")

    @property
    def charge_susceptibility_error(self) -> np.ndarray:
        """One standard error of the imaginary part of `charge_susceptibility`, shape (n,)."""
        return self._available(self._all_bands.susceptibilities, "charge", "charge_susceptibility")

    @property
    def phonon_propagator_error(self) -> np.ndarray:
        """One standard error of the imaginary part of `phonon_propagator`, shape (n, modes)."""
        bands, names = self._all_bands.susceptibilities, displacement_names(self.model) or [""]
        return np.column_stack([self._available(bands, n, "phonon_propagator") for n in names])

    @property
    def kondo_temperature(self) -> float:
        """The frequency at which Im chi of the spin peaks, at T = 0 and without a field.

        It belongs to the model and its bath, and so does not depend on T or B. Unless both are far
        below it, the first use solves once more, on this process alone, and `save` keeps the value.
        Where no such peak exists, as for a spin that is not screened, it raises `InputError`.
        """
        self._available(self._curves.susceptibilities, "spin", "spin_susceptibility")
        scale = kondo_scale_of(self, LocalProcesses(1), Resources(None, None))
        if scale.objection:
            raise InputError(
                f"kondo_temperature is not defined for {self.model} here: {scale.objection}"
            )
        return scale.peak

    occupation = _Static[np.ndarray]("(F,), from the density matrix.")
    double_occupancy = _Static[np.ndarray]("(orbitals,), from the density matrix.")
    phonon_number = _Static[np.ndarray]("(modes,): <a^+ a> of each boson.")
    supercurrent = _Static[np.ndarray]("(leads,) of `Hybridization.bcs`: dF/dphase, in 2e/hbar.")
    local_energy = _Static[float]("The expectation value of the model's own Hamiltonian.")
    magnetization = _Static[float]("The impurity's <S_z>.")
    quasiparticle_weight = _Static[np.ndarray]("(F,), from Sigma on the imaginary axis.")
    static_spin_susceptibility = _Static[float]("-d<S_z>/dB for a field on the impurity alone.")
    static_charge_susceptibility = _Static[float]("-d<n>/d eps.")
    wilson_ratio = _Static[float]("From the two static susceptibilities: 1 if free, 2 if Kondo.")
    conductance = _Static[float]("Between symmetric leads, in e^2/h, summed over flavours.")
    thermopower = _Static[float]("In k_B/e, negative if electrons above the Fermi level dominate.")

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """An error estimate for each static value, by its name.

        In the solution of a loop, it includes what the error of the bath does to that value.
        """
        return self._statics.errors_in_a_bath(self._run.get("bath_error", 0.0))

    @cached_property
    def thermodynamics(self) -> Thermodynamics:
        """Impurity entropy, specific heat and susceptibility, from this temperature up."""
        return Thermodynamics.averaged(self._data.temperatures, self._data.thermodynamics_by_z)

    @property
    def flow(self) -> EnergyFlow:
        """The lowest levels of every shell."""
        return self._data.flow

    @property
    def discrete(self) -> DiscreteWeights:
        """The weights behind the T-matrix, before any broadening."""
        grid, scatterer = self._data.grid, self._dyson.scatterer
        weights = scatterer(self._data.weights.dense())
        return DiscreteWeights(grid.omega, grid.widths, weights, scatterer(self._data.weights_by_z))

    def matsubara(self, count: int) -> Matsubara:
        """G and Sigma at the first `count` Matsubara frequencies, free of broadening.

        At T = 0 the lowest frequency stands in for the temperature that sets their spacing.
        """
        count = whole_number("count", count, at_most=MAX_MATSUBARA)
        values = on_imaginary_axis(self._sigma, (2 * np.arange(count) + 1) * self._dyson.octaves[0])
        return replace(
            values,
            correlators=user_correlators(self._data, self.settings, count),
            phonon_propagator=phonon_propagator(self.model, self._data, self.settings, count),
        )

    def on_mesh(self, omega: ArrayLike, eta: float = 0.0) -> OnMesh:
        """G and Sigma at omega + i eta, averaged over the mesh's cells so that weight is kept."""
        normal = replace(self._curves, green=self.green)
        return on_host_mesh(normal, off_axis(self._spectra(), self._dyson), omega, eta)

    def rebroaden(self, broadening: Broadening, *, self_energy: str | None = None) -> "Result":
        """A new result from the same discrete data, optionally with the other estimator."""
        estimator = self.settings.self_energy if self_energy is None else self_energy
        settings = replace(self.settings, broadening=broadening, self_energy=estimator)
        result = Result(self.model, self.hybridization, settings, self._data, self._run)
        result._kondo_scale = self._kondo_scale
        warn(result._curve_warnings())
        return result

    @property
    def warnings(self) -> list[str]:
        """Why this result should not be trusted; empty if it is converged."""
        messages = truncation_warnings(self._data, self.settings) + range_warnings(self._data)
        messages += crossing_warnings(self._data, self._dyson)
        messages += cutoff_warnings(self.model, self._data)
        messages += propagator_warnings(self.model, self._data, self.temperature, self.gamma)
        messages += correction_warnings(*self._corrections, self._sigma.stretch)
        return messages + self._curve_warnings()

    @cached_property
    def diagnostics(self) -> dict[str, Any]:
        """By name: sum rules, the discarded weight, the spread over z and timings."""
        weight = self._data.fermion_matrix(self._data.weights.values.sum(axis=0)).diagonal().real
        by_z, has_leads = self._statics.by_z, self.hybridization.leads is not None
        return {
            "weight_sum": weight[: self.model.flavours],
            "spectral_integral": trapezoid(self.spectral, self.omega, axis=0),
            "causality_violation": self._curves.causality_violation,
            "self_energy_stretch": self._corrections[0],
            "self_energy_shift": self._corrections[1],
            "discarded_weight": float(self._data.discarded_weights.max()),
            "typical_cutoff": self._data.typical_cutoff,
            "z_spread": {name: _range(values) for name, values in by_z.items()},
            **({"current_balance": lead_currents(self._dyson).sum()} if has_leads else {}),
            "band_edge": self._data.band_edge,
            "resolution": self._data.resolution,
            **self._run,
        }

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all inputs, discrete data and curves to an HDF5 file, atomically.

        It replaces an earlier `Result`, and with `overwrite` any result. If it may not, it writes
        beside `path`, and raises an `InputError` that names that copy.
        """
        with saving(path, "impurity", overwrite) as file:
            write_result(file.create_group("impurity"), self)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Read a saved result, or the last impurity result of a saved loop."""
        with reading(path, "impurity", "dmft", "scan", "sweep") as file:
            if "foreign_impurity" in file:
                raise InputError(f"{path} holds a loop around another solver: use Solution.load")
            return read_result(file["impurity"])

    def __repr__(self) -> str:
        return f"<Result of {self.model} at T = {self.temperature:g}>"

    def _curve_warnings(self) -> list[str]:
        weights = 1 - self._dyson.forbidden.diagonal().real
        return curve_warnings(self._data, self._curves, self.settings, weights)

    @property
    def _corrections(self) -> tuple[float, float]:
        """The stretch of Sigma, on whichever axis it is larger, and the shift."""
        stretches = self._sigma.stretch, self._curves.stretch
        return max(stretches, key=lambda stretch: abs(stretch - 1)), self._sigma.shift

    @cached_property
    def _sigma(self) -> CorrectedSelfEnergy:
        """Of the discrete weights, for the imaginary axis."""
        return CorrectedSelfEnergy(self._dyson_of(self._data.weights_by_z.mean(axis=0)))

    @cached_property
    def _statics(self) -> Statics:
        stretch = self._sigma.stretch
        return Statics(self.model, self._data, self.temperature, self._dyson_of, stretch)

    @cached_property
    def _own_kondo_scale(self) -> KondoScale:
        if "spin" not in self._curves.susceptibilities:
            return KondoScale(objection="the spin's response was not computed")
        if objection := objection_to_bath(self.hybridization, self._data):
            return KondoScale(objection=objection)
        return scale_of(self.model, self._data, self._curves, self.static_spin_susceptibility)

    @cached_property
    def _bands(self) -> ErrorBands:
        if self._known_bands:
            return self._known_bands
        bands = error_bands(self._curves, self._wider, self._dyson)
        if not self._data.bath_is_discrete and (smooth := at_grid_resolution(self.settings)):
            bands = with_ripples(bands, self._curves, self._spectra(settings=smooth), self._dyson)
        return bands

    @cached_property
    def _all_bands(self) -> ErrorBands:
        if self._known_bands and self._known_bands.spectral_raw.size:
            return self._known_bands
        return with_direct_bands(self._bands, self._curves, self._wider, self._dyson)

    @cached_property
    def _wider(self) -> AnySpectra:
        return self._spectra(WIDENING)

    def _spectra(self, widening: float = 1.0, settings: Settings | None = None) -> AnySpectra:
        settings, in_loop = settings or self.settings, self.hybridization.self_consistent
        # With threads, the last digits would depend on the machine's cores.
        with blas_threads(1):
            return spectra_of(self._data, self._dyson, settings, in_loop, widening)

    def _available(self, values: Mapping[str, np.ndarray], key: str, name: str) -> np.ndarray:
        if key in values:
            return values[key]
        is_response = name.endswith(("susceptibility", "wilson_ratio", "propagator"))
        if key and is_response and not self.settings.susceptibilities:
            raise InputError(f"{name} was not computed: solve with susceptibilities=True")
        raise InputError(f"{name} is not defined for {self.model} in this bath")


def write_result(group: h5py.Group, result: Result) -> None:
    inputs = result.model, result.hybridization, result.settings
    derived = result._curves, result._all_bands, result._kondo_scale
    write_parts(group, ResultParts(*inputs, result._data, result._run, *derived))
    # Derived values, for readers that use HDF5 directly.
    put(group["curves"], spectral=result.spectral, spectral_raw=result.spectral_raw)
    put(group, occupation=result.occupation, double_occupancy=result.double_occupancy)


def read_result(group: h5py.Group) -> Result:
    return Result(**vars(read_parts(group)))


def known_kondo_temperature(result: Result) -> float:
    """NaN if it is not defined, or if it would take another solve."""
    return (result._kondo_scale or result._own_kondo_scale).value


def kondo_scale_of(
    result: Result, processes: Processes, resources: Resources, known: KondoScale | None = None
) -> KondoScale:
    """From solves at T = 0 without the field, if need be. It is collective on `processes`.

    `known` is that of the same problem at another T or field.
    """
    # One rank alone may have read the property before.
    found, scale = processes.on_root(lambda: (result._kondo_scale, result._own_kondo_scale))
    if known and (scale.objection or not known.objection):
        found = known
    if found:
        result._kondo_scale = found
        return found
    if not scale.objection or np.isnan(scale.peak):
        return scale
    if result.hybridization.self_consistent:
        return KondoScale(objection=IN_A_LOOP)
    model, bath = without_field(result.model), without_like(result.hybridization)

    def solved(settings: Settings) -> KondoScale:
        prepared = processes.together(lambda: PreparedProblem(model, bath, settings, resources))
        parts = model, bath, prepared.settings, solve_quietly(prepared, processes)
        return processes.on_root(lambda: Result(*parts, {})._own_kondo_scale)

    with processes.threads(1):
        for each in cold_settings(
            result.model, result.settings, result._data, result._curves, scale
        ):
            if (scale := solved(each)).objection in ("", POLARIZED):
                break
    result._kondo_scale = scale
    return scale


def set_bath_error(result: Result, relative: float) -> None:
    """A loop knows how far its last bath is from the true one."""
    result._run = result._run | {"bath_error": relative}


def imaginary_axis_of(result: Result) -> CorrectedSelfEnergy:
    """Sigma at any imaginary frequency, with its Dyson equation: what a host's files need."""
    return result._sigma


def _range(by_z: np.ndarray) -> np.ndarray:
    return np.hypot(np.ptp(by_z.real, axis=0), np.ptp(by_z.imag, axis=0))


def _spectral(green: np.ndarray) -> np.ndarray:
    return -np.einsum("nii->ni", green).imag / np.pi
