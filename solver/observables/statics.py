"""Static values from the discrete data, and estimates of their errors.

With the phase gauged into the lead's coupling, that operator is bilinear in d and in the lead's
electrons. Those are free, so their equation of motion turns its mean into one of the impurity:

    dF / d phase = (T / 2) sum_n tr[(d Delta / d phase)(i omega_n) G(i omega_n)],

between the components of (d, d^+).
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import expit

from adanrg.core.numerics.meshes import matsubara_rule
from adanrg.solver.model.base import Model
from adanrg.solver.model.bosons import lowest_frequency
from adanrg.solver.observables.matsubara import quasiparticle_weight
from adanrg.solver.spectra.discrete import DiscreteData
from adanrg.solver.spectra.dyson import Dyson
from adanrg.solver.spectra.self_energy import response_kernel
from adanrg.solver.spectra.sum_rules import CorrectedSelfEnergy

# benchmarks/error_bars.py calibrates these. With the discarded weight w, truncation moves an
# expectation value by a multiple of sqrt(w), and a sum over transitions by one of w^(1/4) of it.
_EXPECTATION_ERROR = 0.03
_TRANSITION_ERROR = 0.4
# What averaging over z leaves of the discretization error grows as ln(Lambda)^2.
_DISCRETIZATION_ERROR = 1e-4
_BINNING_ERROR = 1e-7  # relative; what is left once the variance of splitting is removed
_EXPECTATIONS = (
    "occupation",
    "double_occupancy",
    "magnetization",
    "local_energy",
    "phonon_number",
    "pairing",
)
_TRANSITION_GRID_FACTOR = 10  # a sum over transitions feels the grid this much more
_CURRENT_GRID_FACTOR = 40  # the same, added for a current: unlike leads make a matrix bath
_THERMOPOWER_SIZE = 0.2  # added to its value, whose error does not vanish with it


def transition_error(data: DiscreteData) -> float:
    """The relative error of a smooth sum over transitions."""
    truncation = _TRANSITION_ERROR * float(data.discarded_weights.max()) ** 0.25
    return truncation + _TRANSITION_GRID_FACTOR * _discretization_error(data) + _BINNING_ERROR


def expectation_error(data: DiscreteData) -> float:
    """That of the mean of an operator of unit size."""
    truncation = _EXPECTATION_ERROR * float(data.discarded_weights.max()) ** 0.5
    return truncation + _discretization_error(data) + 1e-12


def z_spread(by_z: np.ndarray) -> np.ndarray:
    """The standard error of the mean over z-shifts, which are the first axis."""
    return by_z.std(axis=0) / np.sqrt(max(len(by_z) - 1, 1))


def pairing(model: Model, density: np.ndarray) -> np.ndarray:
    """<d_dn d_up> by orbital; real if it can be."""
    c = model.space.annihilators
    means = np.array([np.vdot(c[dn].T, c[up] @ density) for up, dn in model.space.spin_pairs])
    return means if np.abs(means.imag).max(initial=0) > 1e-13 else means.real


def _discretization_error(data: DiscreteData) -> float:
    return 0.0 if data.bath_is_discrete else _DISCRETIZATION_ERROR * data.grid.log_lambda**2


class Statics:
    """`dyson_of(weights)` builds Dyson's equation for some z-shift's weights, or for their mean."""

    def __init__(
        self,
        model: Model,
        data: DiscreteData,
        temperature: float,
        dyson_of: Callable[[np.ndarray], Dyson],
        rescaling: float,
    ) -> None:
        self._model, self._data, self._dyson_of = model, data, dyson_of
        self._temperature, self._rescaling = temperature, rescaling
        self._hamiltonian = model.space.bilinear(model.one_body()) + model.interaction()

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        data = self._data
        return self._evaluate(data.weights_by_z.mean(axis=0), data.local_densities.mean(axis=0))

    @cached_property
    def by_z(self) -> dict[str, np.ndarray]:
        each = list(map(self._evaluate, self._data.weights_by_z, self._data.local_densities))
        return {name: np.array([values[name] for values in each]) for name in self.values}

    @cached_property
    def errors(self) -> dict[str, np.ndarray]:
        errors = {}
        for name, samples in self.by_z.items():
            if name in _EXPECTATIONS:
                size = np.abs(self._hamiltonian).max() if name == "local_energy" else np.ones(())
                truncation = size * expectation_error(self._data)
                if name == "phonon_number":
                    truncation = self._phonon_error(truncation)
            else:
                # The thermopower is a difference of weights, in units of which it is of order one.
                size = np.abs(self.values[name]) + _THERMOPOWER_SIZE * (name == "thermopower")
                truncation = transition_error(self._data) * size
                if name == "supercurrent":
                    truncation += (
                        _CURRENT_GRID_FACTOR * _discretization_error(self._data) * size.max()
                    )
            errors[name] = np.hypot(z_spread(samples), truncation)
        return errors

    def errors_in_a_bath(self, relative: float) -> dict[str, np.ndarray]:
        """With what that `relative` error of the hybridization does to each value."""
        sizes = {name: np.abs(value) for name, value in self.values.items()}
        occupation, weight = self.values["occupation"], self.values["quasiparticle_weight"]
        sizes["occupation"] = np.abs(occupation * (1 - occupation) * (1 - 2 * occupation))
        # Towards a Mott transition, Z is exponential in the hybridization.
        sizes["quasiparticle_weight"] = np.abs(weight * np.log(np.abs(weight) + 1e-300))
        sizes["local_energy"] = sizes["double_occupancy"].sum() * np.ptp(
            np.linalg.eigvalsh(self._model.interaction())
        )
        return {
            name: np.hypot(error, relative * sizes[name]) for name, error in self.errors.items()
        }

    def _phonon_error(self, unit: np.ndarray) -> np.ndarray:
        """Thermal bosons lie in discarded states, whose weights are as good as a transition's."""
        number = self.values["phonon_number"]
        frequency = lowest_frequency(self._hamiltonian, self._model.space)
        thermal = np.minimum(number, self._temperature / frequency)
        return unit * (1 + number) + transition_error(self._data) * thermal

    def _evaluate(self, weights: np.ndarray, density: np.ndarray) -> dict[str, np.ndarray]:
        dyson = self._dyson_of(weights)
        values = self._expectations(density)
        if dyson.has_singlets:
            values["pairing"] = pairing(self._model, density)
        if dyson.bath.leads is not None:
            values["supercurrent"] = supercurrent(dyson, self._model.conserves_charge)
        values["quasiparticle_weight"] = quasiparticle_weight(
            CorrectedSelfEnergy(dyson, None, self._rescaling)
        )
        return values | self._susceptibilities(weights) | self._transport(dyson, weights)

    def _expectations(self, density: np.ndarray) -> dict[str, np.ndarray]:
        def mean(operator: np.ndarray) -> np.ndarray:
            return np.einsum("ij,ji", density, operator).real

        space = self._model.space
        probabilities, occupied = density.diagonal().real, space.occupations
        pairs = [probabilities @ (occupied[:, up] * occupied[:, dn]) for up, dn in space.spin_pairs]
        values = {
            "occupation": probabilities @ occupied,
            "double_occupancy": np.array(pairs) if pairs else np.zeros(self._model.orbitals),
        }
        if space.boson_levels:
            values["phonon_number"] = probabilities @ space.boson_numbers
        values["local_energy"] = mean(self._hamiltonian)
        if (spin := self._model.observables().get("spin")) is not None:
            values["magnetization"] = mean(spin)
        return values

    def _susceptibilities(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        data = self._data
        temperature = self._temperature or data.resolution
        sums = response_kernel(data.grid.omega, temperature) @ weights
        chi = {n: data.fluctuation(n, sums) for n in ("spin", "charge") if n in data.bosonic}
        values = {f"static_{name}_susceptibility": value for name, value in chi.items()}
        model = self._model
        is_one_level = model.spinful and model.orbitals == 1 and not model.space.local_spins
        if len(chi) == 2 and is_one_level:
            values["wilson_ratio"] = 8 * chi["spin"] / (4 * chi["spin"] + chi["charge"] + 1e-300)
        return values

    def _transport(self, dyson: Dyson, weights: np.ndarray) -> dict[str, np.ndarray]:
        if self._data.bath_is_discrete or dyson.bath.has_pairs:
            return {}
        temperature = self._temperature or self._data.resolution
        omega = self._data.grid.omega
        transmission = dyson.transmission(omega, dyson.t_operator_matrix(weights)).sum(axis=1)
        window = expit(omega / temperature) * expit(-omega / temperature) / temperature
        conductance = window @ transmission
        drift = (window * omega) @ transmission / temperature
        thermopower = -drift / conductance if self._temperature and conductance > 0 else 0.0
        return {"conductance": conductance, "thermopower": np.asarray(thermopower)}


def supercurrent(dyson: Dyson, conserves_charge: bool) -> np.ndarray:
    """(leads,). If the model `conserves_charge`, each operator is taken with its share of dN / dt.

    That is the sum of all currents, and has no mean. With it, the error that the leads have in
    common drops out. Compare Meir and Wingreen, Phys. Rev. Lett. 68, 2512.
    """
    leads, currents = dyson.bath.leads, lead_currents(dyson)
    assert leads is not None
    shares = np.abs(leads.anomalous_delta(np.array([leads.gap.max()])))[0]
    return currents - conserves_charge * currents.sum() * shares / (shares.sum() or 1)


def lead_currents(dyson: Dyson) -> np.ndarray:
    """(leads,), from the discrete weights."""
    leads = dyson.bath.leads
    assert leads is not None
    nu, weights = matsubara_rule(dyson.temperature, dyson.log_frequencies)
    t_operator, zero, one = (
        dyson.scattering(dyson.lehmann_sum(nu), 1j * nu),
        np.zeros((1, 1, 1)),
        np.ones((1, 1, 1)),
    )
    upper, lower = (
        np.einsum("ij,nji->n", dyson.bath.in_flavours(zero, *corners, zero)[0], t_operator)
        for corners in ((one, zero), (zero, one))
    )
    slopes = 1j * leads.anomalous_delta(nu)
    return (weights * upper @ slopes + weights * lower @ slopes.conj()).real
