"""What a solve returns."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import h5py
import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import trapezoid

from adanrg.core.errors import InputError, warn, whole_number
from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.core.numerics.matrices import diagonal_matrices
from adanrg.core.numerics.threads import blas_threads
from adanrg.core.parallel.local import LocalProcesses
from adanrg.core.parallel.processes import Processes
from adanrg.core.quantities import Measured, Of, Quantity, StoredValues, errors_of, quantity
from adanrg.core.storage.hdf5 import as_json, get_record, put, put_record, reading, save
from adanrg.solver.bath.flavour_bath import FlavourBath
from adanrg.solver.bath.hybridization import Hybridization, adjusted
from adanrg.solver.model.algebra import Operator
from adanrg.solver.model.base import Model
from adanrg.solver.model.parsing import as_operator
from adanrg.solver.observables.accuracy_warnings import (
    correction_warnings,
    curve_warnings,
    range_warnings,
    truncation_warnings,
)
from adanrg.solver.observables.energies import internal_energy
from adanrg.solver.observables.error_bands import (
    WIDENING,
    ErrorBands,
    at_grid_resolution,
    error_bands,
    with_direct_bands,
    with_ripples,
)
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
from adanrg.solver.observables.statics import Statics, expectation_error, lead_currents, pairing
from adanrg.solver.observables.subgap import Subgap, crossing_warnings
from adanrg.solver.observables.thermodynamics import Thermodynamics
from adanrg.solver.observables.tunnelling import Tip, local_density, normal_gamma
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
from adanrg.solver.stored import (
    describe,
    stored_bath,
    stored_model,
    stored_settings,
    write_hybridization,
)
from adanrg.solver.z_shifts import solve_quietly

MAX_MATSUBARA = 1_000_000

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class DiscreteWeights:
    """The delta peaks of the T-matrix's spectrum, binned but not broadened.

    Attributes:
        omega: The frequencies of the bins, shape (m,).
        sigma: The bins of the adaptive width |d ln(omega) / dz|, shape (s,).
        weights: The mean over the z-shifts, shape (m, s, F).
        by_z: The weights of each z-shift, summed over the widths, shape (n_z, m, F).
    """

    omega: np.ndarray
    sigma: np.ndarray
    weights: np.ndarray
    by_z: np.ndarray


def _static(symbol: str, unit: str = "", **options: Any) -> Callable[[Of[Value]], Quantity[Value]]:
    """A value that `Statics` computes under the same name, with its error."""

    def declared(method: Of[Value]) -> Quantity[Value]:
        name = method.__name__
        own: dict[str, Any] = {
            "error": lambda result: result._static_errors[name],
            "exists": lambda result: name in result._statics.values,
        }
        return Quantity(method, symbol, unit, **own | options)

    return declared


def _is_alone(result: "Result") -> bool:
    """In a loop, the lattice has its own energy and transport."""
    return "bath_error" not in result._run


class Result(PairedValues, Measured):
    """Curves, static values and discrete data of one impurity problem, from `NRGSolver.solve`.

    In shapes, n counts the frequencies `omega` and F the flavours. Flavour 2 * orbital is spin up.
    All energies are in the unit of the input, with hbar = k_B = 1. Asking for a value that was not
    computed, or that the problem does not define, raises `InputError`.

    Attributes:
        model: The impurity's Hamiltonian.
        hybridization: Its bath.
        settings: The settings of the solve, with the `Lambda` and `n_z` that were used.
        given_settings: The same as they were given, with None for what was left to the defaults.
        tip: A `Tip` or None. If it is set, files, pictures and exports have its dI/dV.
        laboratory: By name, a value and its error. A run file puts here what `[response]` asks for.
    """

    def __init__(
        self,
        model: Model,
        hybridization: Hybridization,
        settings: Settings,
        data: DiscreteData,
        run: dict[str, Any],
        given_settings: Settings | None = None,
        curves: Curves | None = None,
    ) -> None:
        self.model, self.hybridization = model, hybridization
        self.settings, self.given_settings = settings, given_settings or settings
        self._data, self._run = data, run
        bath = FlavourBath(hybridization, model.orbitals, model.flavours)
        self._dyson_of = partial(Dyson, model, bath, settings, data)
        self._dyson = self._dyson_of(data.weights_by_z.mean(axis=0))
        self._curves = curves or make_curves(self._spectra(), self._dyson)
        self.tip: Tip | None = None
        self.laboratory: dict[str, np.ndarray] = {}
        self._known_bands: ErrorBands | None = None
        self._kondo_scale: KondoScale | None = None  # if a file or another solve has given it

    @property
    def temperature(self) -> float:
        """The temperature of the solve, in the unit of energy."""
        return self.settings.temperature

    @property
    def symmetry(self) -> tuple[str, ...]:
        """The names of the symmetries that were used, such as ("U1_charge", "SU2_spin")."""
        return self._data.symmetry

    @property
    def groups(self) -> tuple[str, ...]:
        """The factors of the symmetry group, in the order of `flow.quantum_numbers`.

        One that acts on some of the orbitals lists them, as in "parity(0)". SU(N) has one factor
        for each of its N - 1 Dynkin labels.
        """
        return self._data.groups or self._data.symmetry

    @property
    def kept_states(self) -> np.ndarray:
        """The kept counts, as rows of (index of z, shell, multiplets, *quantum numbers).

        A solve in `Hybridization(..., like=result)` repeats them.
        """
        return self._data.kept_counts

    @property
    def _side_coupled_sites(self) -> np.ndarray:
        return self._data.side_coupled_sites

    @property
    def gamma(self) -> float:
        """The width of the linear broadening kernel, an energy. It is not the hybridization."""
        return self._curves.linear_width

    @property
    def gamma_scan(self) -> GammaScan | None:
        """The scan by which `Adaptive` and `Conventional` choose `gamma`; None at T = 0.

        It has the candidates `gamma`, the curve's roughness `error` at each, and the `best` one.
        Its `case` says whether the roughness falls below its bound for good ("threshold"), for a
        while ("window") or several times ("irregular"), or whether the spectrum has a "gap".
        """
        return self._curves.gamma_scan

    @property
    def omega(self) -> np.ndarray:
        """The real frequencies of all curves, ascending and including zero, shape (n,).

        They are evenly spaced below T / 2, with 250 per decade above, and more at sharp peaks.
        """
        return self._curves.omega

    @property
    def green(self) -> np.ndarray:
        """The Sigma-improved retarded Green's function <<d_f; d_g^+>>, shape (n, F, F).

            G = 1 / (omega - h - onsite - Delta - Sigma)

        Delta is that of the continuous bath, so G is exact without interaction.
        """
        return self._dyson.particles(self._curves.green)

    @property
    def green_raw(self) -> np.ndarray:
        """The retarded Green's function from the broadened weights alone, shape (n, F, F)."""
        return self._dyson.particles(self._curves.green_raw)

    @cached_property
    def self_energy(self) -> np.ndarray:
        """The retarded self-energy, including its static part, shape (n, F, F).

        (Sigma - Sigma^+) / 2i has no positive eigenvalue. At infinite U, Re Sigma falls linearly
        at large omega.
        """
        return self._dyson.normal_self_energy(self.omega, self._curves.self_energy)

    @property
    def self_energy_poles(self) -> list[np.ndarray]:
        """The poles of Sigma on the real axis: for each flavour, rows of (position, weight).

        The imaginary part of `self_energy` does not hold their weight.
        """
        return [real_poles(self.omega, s) for s in np.einsum("nii->in", self.self_energy)]

    @property
    def spectral(self) -> np.ndarray:
        """The Sigma-improved spectral function A_f = -Im G_ff / pi, shape (n, F).

        A bound state is a peak of one mesh cell, with the right weight. At infinite U, the
        integral is 1 less the occupation of the other spin.
        """
        return _spectral(self.green)

    @property
    def spectral_raw(self) -> np.ndarray:
        """The spectral function of `green_raw`, without Dyson's equation, shape (n, F)."""
        return _spectral(self.green_raw)

    @property
    def spectral_error(self) -> np.ndarray:
        """One standard error of the spectral function `spectral`, shape (n, F)."""
        return self._bands.spectral[:, : self.model.flavours]

    @property
    def spectral_raw_error(self) -> np.ndarray:
        """One standard error of the directly broadened spectrum `spectral_raw`, shape (n, F)."""
        return self._all_bands.spectral_raw[:, : self.model.flavours]

    @property
    def self_energy_error(self) -> np.ndarray:
        """One standard error of -Im Sigma_ff, shape (n, F)."""
        return self._bands.self_energy[:, : self.model.flavours]

    @property
    def t_matrix(self) -> np.ndarray:
        """The transmission of each flavour, the diagonal of pi Gamma A, shape (n, F).

        It lies between 0 and 1 if Gamma is diagonal. For `Kondo` it is the raw spectrum of the
        T-matrix operator [f, H_int], and so is broadened past a sharp band edge.
        """
        if self.model.sits_in_bath:
            # A raw curve, whose weight broadening has spread beyond a sharp band edge.
            spectrum = diagonal_matrices(self._curves.t_operator_spectrum)
            return self._dyson.transmission(self.omega, spectrum, past_edges=True)
        spectrum = (self.green.conj().swapaxes(1, 2) - self.green) / (2j * np.pi)
        return self._dyson.transmission(self.omega, spectrum)

    @property
    def t_matrix_error(self) -> np.ndarray:
        """One standard error of the transmission `t_matrix`, shape (n, F)."""
        if self.model.sits_in_bath:
            errors = diagonal_matrices(self._all_bands.t_operator_spectrum)
            return self._dyson.transmission(self.omega, errors, past_edges=True)
        roots, gamma = np.sqrt(self.spectral_error), self._dyson.bath.gamma(self.omega)
        return np.pi * roots * np.einsum("nfg,ng->nf", np.abs(gamma), roots)

    def tunnelling_conductance(
        self, bias: ArrayLike, fano: float | None = None, modulation: float = 0.0
    ) -> np.ndarray:
        """dI/dV of a weak tip at the sample's temperature, in the shape of `bias`.

        It is the mean over the flavours, and over omega with -f'(omega - bias), of `t_matrix`; or
        with a Fano factor q, of

            1 + Gamma [(1 - q^2) Im G + 2 q Re G].

        For a local spin, Gamma G is pi rho times its T-matrix. In a superconductor Gamma is that of
        the normal state, so that the levels in the gap show.

        Args:
            bias: Up to 100 000 values of eV, as an energy. A positive one fills empty states.
            fano: q, the ratio of tunnelling into the impurity to that into the surface.
            modulation: The peak amplitude of a lock-in, as an energy.
        """
        tip = Tip(bias, fano, modulation)
        if fano is None and not self._dyson.bath.has_pairs:
            return tip.averaged(self.omega, self.t_matrix.mean(axis=1), self.temperature)
        curve = local_density(self._dyson, self._curves, self._scatterer, tip.fano)
        return tip.averaged(self.omega, curve, self.temperature)

    def tunnelling_conductance_error(
        self, bias: ArrayLike, fano: float | None = None, modulation: float = 0.0
    ) -> np.ndarray:
        """One standard error of `tunnelling_conductance`, for the same arguments."""
        tip, bath = Tip(bias, fano, modulation), self._dyson.bath
        if not bath.has_pairs:
            band = self.t_matrix_error
        elif self.model.sits_in_bath:
            weights = [channel.weight for channel in bath.channels]
            band = np.pi * normal_gamma(bath) * (self._all_bands.t_operator_spectrum / weights)
        else:
            band = np.pi * normal_gamma(bath) * self.spectral_error
        size = 1 + (tip.fano or 0) ** 2
        return size * tip.averaged(self.omega, band.mean(axis=1), self.temperature)

    @property
    def correlators(self) -> dict[str, np.ndarray]:
        """The retarded <<A; B>> of each pair that the solver was given, by name, shape (n,).

        It has the anticommutator for fermionic operators, and the commutator for bosonic ones. A
        susceptibility is minus that.
        """
        return dict(self._curves.correlators)

    @property
    def correlator_errors(self) -> dict[str, np.ndarray]:
        """One standard error of the imaginary part of each of the `correlators`, shape (n,)."""
        return dict(self._all_bands.correlators)

    def expectation(self, operator: Operator | str) -> float | complex:
        """The thermal mean Tr(rho O) of a local operator; real for a Hermitian one.

        Args:
            operator: O, such as `spin(0) @ spin(1)`, or the same as text.
        """
        matrix = as_operator("operator", operator).matrix(self.model.space)
        value = np.einsum("zij,ji", self._data.local_densities, matrix).mean()
        is_hermitian = np.abs(matrix - matrix.conj().T).max() <= 1e-13 * np.abs(matrix).max()
        return float(value.real) if is_hermitian else complex(value)

    @property
    def spin_susceptibility(self) -> np.ndarray:
        """The local spin susceptibility -<<S_z; S_z>>, complex, shape (n,).

        Im chi is positive at positive frequencies. chi(0) is the static value, less the Curie term
        of a conserved moment.
        """
        return self._available(self._curves.susceptibilities, "spin", "spin_susceptibility")

    @property
    def charge_susceptibility(self) -> np.ndarray:
        """The local charge susceptibility -<<n; n>>, complex, shape (n,)."""
        return self._available(self._curves.susceptibilities, "charge", "charge_susceptibility")

    @property
    def phonon_propagator(self) -> np.ndarray:
        """The retarded D = <<a + a^+; a + a^+>> of each boson, shape (n, modes).

        A free one has D = 2 omega0 / (omega^2 - omega0^2).
        """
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

    @_static("n")
    def occupation(self) -> np.ndarray:
        """Occupation <n_f> of each flavour, from the density matrix, shape (F,)."""
        return self._value("occupation")

    @_static("double occ.")
    def double_occupancy(self) -> np.ndarray:
        """Double occupancy <n_up n_dn> of each orbital, shape (orbitals,)."""
        return self._value("double_occupancy")

    @_static("phonons", is_by_orbital=False)
    def phonon_number(self) -> np.ndarray:
        """Mean number <a^+ a> of each boson, shape (modes,)."""
        return self._value("phonon_number")

    @_static("E_local", is_shown=_is_alone)
    def local_energy(self) -> float:
        """Expectation value of the model's own Hamiltonian, without the bath and the coupling."""
        return self._value("local_energy")

    @_static("S_z")
    def magnetization(self) -> float:
        """Spin <S_z> of the impurity, summed over its orbitals and local spins."""
        return self._value("magnetization")

    @_static("|pairing|")
    def pairing(self) -> np.ndarray:
        """Pair amplitude <d_dn d_up> of each orbital, shape (orbitals,). It may be complex."""
        if not self.model.spinful:
            raise InputError(f"pairing is that of opposite spins, which {self.model} lacks")
        return pairing(self.model, self._data.local_densities.mean(axis=0))

    @_static("current", "2e/ħ", is_by_orbital=False)
    def supercurrent(self) -> np.ndarray:
        """Josephson current dF/dphase of each lead of `Hybridization.bcs`, shape (leads,).

        Its unit is 2e/hbar times that of energy.
        """
        return self._value("supercurrent")

    @_static("Z")
    def quasiparticle_weight(self) -> np.ndarray:
        """Quasiparticle weight Z of each flavour, shape (F,).

            Z = 1 / (1 - Im Sigma(i w0) / w0),    w0 = pi T

        For T far below the Fermi-liquid scale it is the limit w0 -> 0. Broadening does not enter.
        Outside a Fermi liquid, Z depends on T and is not the residue of a pole.
        """
        return self._value("quasiparticle_weight")

    @_static("χ_spin")
    def static_spin_susceptibility(self) -> float:
        """Local spin susceptibility -d<S_z>/dB, for a field on the impurity alone.

        It includes the Curie term. At T = 0, a free spin 1/2 gives 1 / (4 `lowest_frequency`).
        """
        return self._value("static_spin_susceptibility")

    @_static("χ_charge")
    def static_charge_susceptibility(self) -> float:
        """Local charge susceptibility -d<n>/d(eps), for the impurity's total charge n."""
        return self._value("static_charge_susceptibility")

    @_static("Wilson ratio", is_shown=_is_alone)
    def wilson_ratio(self) -> float:
        """Wilson ratio 8 chi_s / (4 chi_s + chi_c) of one orbital with spin, in a wide band.

        It is 1 without interaction, and 2 in the Kondo limit.
        """
        return self._value("wilson_ratio")

    @_static("conductance", "e²/h", is_shown=_is_alone)
    def conductance(self) -> float:
        """Linear conductance between two symmetric leads, in e^2/h, summed over the flavours.

            G = sum_f integral of -f'(omega) t_matrix_f(omega)

        A bath of poles and a superconductor have none.
        """
        return self._value("conductance")

    @_static("thermopower", "k_B/e", is_shown=_is_alone)
    def thermopower(self) -> float:
        """Seebeck coefficient -<omega> / T between two leads, in k_B/e; zero at T = 0.

        The mean has the weight of `conductance`. It is negative if states above the Fermi level
        carry the current.
        """
        return self._value("thermopower")

    @quantity(
        "T_K",
        exists=lambda result: (
            "spin" in result._curves.susceptibilities and result.hybridization.anomalous is None
        ),
        is_shown=_is_alone,
        quietly=lambda result: (result._kondo_scale or result._own_kondo_scale).value,
    )
    def kondo_temperature(self) -> float:
        """Kondo temperature: the frequency at which Im chi of the spin peaks, at T = 0 and B = 0.

        It belongs to the model and its bath, and so does not depend on T or B. Unless both are far
        below it, the first use solves once more, on this process alone, and `save` keeps the value.
        Until then `statics` has NaN for it. Where no such peak exists, as for a spin that is not
        screened, it raises `InputError`.
        """
        self._available(self._curves.susceptibilities, "spin", "spin_susceptibility")
        scale = kondo_scale_of(self, LocalProcesses(1), Resources(None, None))
        if scale.objection:
            raise InputError(
                f"kondo_temperature is not defined for {self.model} here: {scale.objection}"
            )
        return scale.peak

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """One standard error of each static value, by the name of its attribute.

        It adds up the spread over z, truncation and the finite Lambda. In the solution of a loop it
        includes the error of the bath. It is an estimate, and no bound.
        """
        return errors_of(self)

    @cached_property
    def thermodynamics(self) -> Thermodynamics:
        """The impurity's entropy, specific heat and susceptibility, from this temperature up.

        Each is that of the system less that of the free bath. One solve at T = 0 gives all.
        """
        return Thermodynamics.averaged(self._data.temperatures, self._data.thermodynamics_by_z)

    @cached_property
    def internal_energy(self) -> float:
        """The energy of impurity and bath at this temperature, less that of the bath alone."""
        if self.model.sits_in_bath:
            raise InputError(f"internal_energy needs levels, which {self.model} lacks")
        return internal_energy(self._sigma, self.local_energy)

    @property
    def entropy(self) -> float:
        """The impurity's entropy at this temperature, from `thermodynamics`."""
        values = self.thermodynamics
        return float(np.interp(self.temperature, values.temperature, values.entropy))

    @property
    def free_energy(self) -> float:
        """-T ln Z of impurity and bath, less that of the bath: `internal_energy` - T `entropy`."""
        return self.internal_energy - self.temperature * self.entropy

    @property
    def flow(self) -> EnergyFlow:
        """The NRG flow: the lowest levels of every shell, with their quantum numbers."""
        return self._data.flow

    @property
    def discrete(self) -> DiscreteWeights:
        """The weights behind the T-matrix, before any broadening."""
        grid, t_operator = self._data.grid, self._dyson.t_operator
        weights = t_operator(self._data.weights.dense())
        return DiscreteWeights(
            grid.omega, grid.widths, weights, t_operator(self._data.weights_by_z)
        )

    def matsubara(self, count: int) -> Matsubara:
        """G, Sigma and the correlators at Matsubara frequencies, free of broadening.

        Args:
            count: The number of frequencies (2 n + 1) pi T, up to a million. At T = 0,
                `lowest_frequency` stands in for T.
        """
        count = whole_number("count", count, at_most=MAX_MATSUBARA)
        values = on_imaginary_axis(
            self._sigma, (2 * np.arange(count) + 1) * self._dyson.log_frequencies[0]
        )
        return replace(
            values,
            correlators=user_correlators(self._data, self.settings, count),
            phonon_propagator=phonon_propagator(self.model, self._data, self.settings, count),
        )

    def on_mesh(self, omega: ArrayLike, eta: float = 0.0) -> OnMesh:
        """G and Sigma on another code's mesh, as means over its cells, which keep all weight.

        A peak that is narrower than a cell comes out lower, and the means obey Dyson's equation
        only where the curves are smooth. From eta = 1.5 cell widths on, they are point values.

        Args:
            omega: Up to 2 million real frequencies, in any order and spacing.
            eta: The distance from the real axis.
        """
        normal = replace(self._curves, green=self.green)
        return on_host_mesh(normal, off_axis(self._spectra(), self._dyson), omega, eta)

    def rebroaden(self, broadening: Broadening, *, self_energy: str | None = None) -> "Result":
        """A new result from the same discrete weights, with no new diagonalization.

        Args:
            broadening: The kernel, such as `Conventional(alpha=1)`.
            self_energy: The estimator, "IFG" or "FG"; by default the present one.
        """
        estimator = self.settings.self_energy if self_energy is None else self_energy
        settings, given = (
            replace(each, broadening=broadening, self_energy=estimator)
            for each in (self.settings, self.given_settings)
        )
        result = Result(self.model, self.hybridization, settings, self._data, self._run, given)
        result._kondo_scale, result.tip = self._kondo_scale, self.tip
        warn(result._curve_warnings())
        return result

    @property
    def warnings(self) -> list[str]:
        """Why this result should not be trusted, and what to change; empty if it is converged."""
        if self.stored:
            return list(self.stored.warnings)
        messages = truncation_warnings(self._data, self.settings) + range_warnings(self._data)
        messages += crossing_warnings(self._data, self._dyson)
        messages += cutoff_warnings(self.model, self._data)
        messages += propagator_warnings(self.model, self._data, self.temperature, self.gamma)
        messages += correction_warnings(*self._corrections, self._sigma.rescaling)
        return messages + self._curve_warnings()

    @cached_property
    def diagnostics(self) -> dict[str, Any]:
        """Checks of the solve, by name.

        - `weight_sum`, `spectral_integral`: The sum of the discrete weights and the integral of
          `spectral`, shape (F,). Both are ideally 1, unless U is infinite.
        - `causality_violation`: The largest positive Im Sigma that was removed, times |G|.
        - `self_energy_stretch`, `self_energy_shift`: The rescaling s of Sigma by its sum rules, and
          its shift over the root of the weights of Sigma and Delta. Ideally 1 and 0.
        - `discarded_weight`: The largest probability of the top 5% of a shell's kept multiplets.
        - `typical_cutoff`: The truncation energy of a typical shell, in units of its hopping.
        - `z_spread`: By name, the range of each static value over the z-shifts.
        - `current_balance`: The sum of the leads' supercurrents, before it is removed. Ideally 0.
        - `band_edge`, `resolution`: The start of the grid, and the lowest resolved energy.
        - `most_kept`, `interleaved`: The most multiplets of a shell, and how channels joined.
        - `bath_error`: In a loop, the relative error of the bath, which `errors` include.
        - `seconds`: The time of each stage summed over the z-shifts, and `wall` for the whole.
        """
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
        """Write all inputs, discrete weights, curves and values to an HDF5 file.

        Args:
            path: The file. It may replace an earlier `Result`. If it may not replace what is there,
                it writes beside it, and raises an `InputError` that names that copy.
            overwrite: Whether it may replace another kind of result too.
        """
        save(path, "impurity", lambda f: write_result(f.create_group("impurity"), self), overwrite)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Read the result in the file `path`, or the latest one of a loop, scan or sweep."""
        with reading(path, "impurity", "dmft", "scan", "sweep") as file:
            if "foreign_impurity" in file:
                raise InputError(
                    f"{path} holds a loop with an external solver or disorder: use Solution.load"
                )
            return read_result(file["impurity"])

    def __repr__(self) -> str:
        return f"<Result of {self.model} at T = {self.temperature:g}>"

    def _value(self, name: str) -> Any:
        value = self._available(self._statics.values, name, name)
        return value.copy() if value.ndim else float(value)

    @property
    def _static_errors(self) -> dict[str, np.ndarray]:
        relative = self._run.get("bath_error")
        return self._statics.errors_in_a_bath(relative) if relative else self._statics.errors

    def _curve_warnings(self) -> list[str]:
        weights = 1 - self._dyson.forbidden.diagonal().real
        return curve_warnings(self._data, self._curves, self.settings, weights)

    @property
    def _corrections(self) -> tuple[float, float]:
        """The rescaling of Sigma, on whichever axis it is larger, and the shift."""
        rescalings = self._sigma.rescaling, self._curves.rescaling
        return max(rescalings, key=lambda rescaling: abs(rescaling - 1)), self._sigma.shift

    @cached_property
    def _sigma(self) -> CorrectedSelfEnergy:
        """Of the discrete weights, for the imaginary axis."""
        return CorrectedSelfEnergy(self._dyson_of(self._data.weights_by_z.mean(axis=0)))

    @cached_property
    def _scatterer(self) -> np.ndarray:
        """On `omega`: G, or what takes its place for a local spin."""
        if not self.model.sits_in_bath:
            return self._curves.green
        spectra = self._spectra()
        columns = HilbertTransform(spectra.omega, spectra.raw)(self.omega)
        return self._dyson.scattering(columns, self.omega)

    @cached_property
    def _statics(self) -> Statics:
        rescaling = self._sigma.rescaling
        return Statics(self.model, self._data, self.temperature, self._dyson_of, rescaling)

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


def write_result(group: h5py.Group, result: Result, is_final: bool = True) -> None:
    """The layout is in docs/files.md. A step of a loop leaves out what can be computed again."""
    inputs = describe(result.model, result.settings) | {"run": result._run}
    inputs["given_settings"] = describe(result.model, result.given_settings)["settings"]
    group.attrs.update({name: json.dumps(value) for name, value in inputs.items()})
    write_hybridization(group.create_group("hybridization"), result.hybridization)
    records: dict[str, Any] = {"curves": result._curves, "discrete": result._data}
    records["tip"] = result.tip
    if result.laboratory:
        put(group.create_group("laboratory", track_order=True), **result.laboratory)
    if is_final:
        records |= {"error_bands": result._all_bands, "values": StoredValues.of(result)}
        records["subgap"] = result.has_subgap and result.subgap
        is_known = not result._own_kondo_scale.objection
        records["kondo_scale"] = result._kondo_scale or (is_known and result._own_kondo_scale)
        group.attrs["diagnostics"] = json.dumps(as_json(result.diagnostics))
    for name in filter(records.get, records):
        put_record(group.create_group(name), records[name])
    # Derived values, for readers that use HDF5 directly.
    put(group["curves"], spectral=result.spectral, spectral_raw=result.spectral_raw)
    put(group, occupation=result.occupation, double_occupancy=result.double_occupancy)


def read_result(group: h5py.Group) -> Result:
    def record(name: str, kind: type[Value]) -> Value | None:
        return get_record(group[name], kind) if name in group else None

    def with_arrays(plain: dict[str, Any]) -> dict[str, Any]:
        return {key: np.array(v) if isinstance(v, list) else v for key, v in plain.items()}

    result = Result(
        stored_model(group.attrs["model"]),
        stored_bath(group["hybridization"]),
        stored_settings(group.attrs["settings"]),
        get_record(group["discrete"], DiscreteData),
        json.loads(group.attrs["run"]),
        stored_settings(group.attrs["given_settings"]),
        get_record(group["curves"], Curves),
    )
    result._known_bands = record("error_bands", ErrorBands)
    result._kondo_scale = record("kondo_scale", KondoScale)
    result.tip = record("tip", Tip)
    result.laboratory = {name: row[()] for name, row in group.get("laboratory", {}).items()}
    result.stored = record("values", StoredValues)
    if subgap := record("subgap", Subgap):
        result.subgap = subgap
    if "diagnostics" in group.attrs:
        result.diagnostics = json.loads(group.attrs["diagnostics"], object_hook=with_arrays)
    return result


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
    model, bath = without_field(result.model), adjusted(result.hybridization)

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
    vars(result).get("diagnostics", {}).setdefault("bath_error", relative)


def expectation_error_of(result: Result) -> float:
    """That of the mean of an operator of unit size, in a bath that is taken as exact."""
    return expectation_error(result._data)


def imaginary_axis_of(result: Result) -> CorrectedSelfEnergy:
    """Sigma at any imaginary frequency, with its Dyson equation: what a host's files need."""
    return result._sigma


def _range(by_z: np.ndarray) -> np.ndarray:
    return np.hypot(np.ptp(by_z.real, axis=0), np.ptp(by_z.imag, axis=0))


def _spectral(green: np.ndarray) -> np.ndarray:
    return -np.einsum("nii->ni", green).imag / np.pi
