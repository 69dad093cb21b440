"""What a solve returns."""

import os
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.integrate import trapezoid

from adanrg.solver.bath.channel import Continuum
from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.curves import Curves, make_curves
from adanrg.solver.discrete import DiscreteData
from adanrg.solver.dyson import Dyson
from adanrg.solver.errors import whole_number
from adanrg.solver.matsubara import Matsubara, on_imaginary_axis, quasiparticle_weight
from adanrg.solver.model.models import Model
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.broadening import Broadening

MAX_MATSUBARA = 1_000_000


class Result:
    """Curves, static values and discrete data of one impurity problem.

    F is the number of flavours and n that of frequencies. Flavour 2 * orbital is spin up.
    """

    def __init__(
        self,
        model: Model,
        hybridization: Hybridization,
        settings: Settings,
        data: DiscreteData,
        run: dict[str, Any],
        curves: Curves | None = None,
    ) -> None:
        self.model = model
        self.hybridization = hybridization
        self.settings = settings
        self._data = data
        self._run = run
        self._dyson = Dyson(model, hybridization, settings, data, self._weights)
        reach = 1.05 * max(channel.extent for channel in self._dyson.channels)
        self._curves = curves or make_curves(data, self._dyson, settings, reach)

    @property
    def temperature(self) -> float:
        return self.settings.temperature

    @property
    def symmetry(self) -> tuple[str, ...]:
        """The symmetries that were used."""
        return self._data.symmetry

    @property
    def gamma(self) -> float:
        """The width of the linear kernel that was used."""
        return self._curves.gamma

    @property
    def omega(self) -> np.ndarray:
        """(n,) ascending and including zero."""
        return self._curves.omega

    @property
    def green(self) -> np.ndarray:
        """(n, F, F): from Dyson's equation with `self_energy` and the continuous bath."""
        return self._curves.green

    @property
    def green_raw(self) -> np.ndarray:
        """(n, F, F): from the broadened weights directly."""
        return self._curves.green_raw

    @property
    def self_energy(self) -> np.ndarray:
        """(n, F, F), including its static part."""
        return self._curves.self_energy

    @property
    def spectral(self) -> np.ndarray:
        """(n, F): -Im G_ff / pi."""
        return _spectral(self.green)

    @property
    def spectral_raw(self) -> np.ndarray:
        """(n, F): broadened directly, with no improvement by the self-energy."""
        return _spectral(self.green_raw)

    @property
    def t_matrix(self) -> np.ndarray:
        """(n, F): pi Gamma(omega) A(omega), with Gamma held at its last value beyond its table."""
        gamma = [
            np.interp(self.omega, c.omega, c.gamma) if isinstance(c, Continuum) else 0 * self.omega
            for c in self._dyson.channels
        ]
        return np.pi * np.column_stack(gamma) * self.spectral

    @property
    def occupation(self) -> np.ndarray:
        """(F,), from the density matrix."""
        return self._by_z["occupation"].mean(axis=0)

    @property
    def double_occupancy(self) -> np.ndarray:
        """(orbitals,), from the density matrix."""
        return self._by_z["double_occupancy"].mean(axis=0)

    @cached_property
    def quasiparticle_weight(self) -> np.ndarray:
        """(F,), from the slope of the self-energy on the imaginary axis."""
        return quasiparticle_weight(self._dyson)

    def matsubara(self, count: int) -> Matsubara:
        """G and Sigma at the first `count` Matsubara frequencies, free of broadening.

        At T = 0 the lowest frequency stands in for the temperature that sets their spacing.
        """
        count = whole_number("count", count, at_most=MAX_MATSUBARA)
        return on_imaginary_axis(self._dyson, (2 * np.arange(count) + 1) * self._dyson.octaves[0])

    def rebroaden(self, broadening: Broadening, *, self_energy: str | None = None) -> "Result":
        """A new result from the same discrete data, optionally with the other estimator."""
        estimator = self.settings.self_energy if self_energy is None else self_energy
        settings = replace(self.settings, broadening=broadening, self_energy=estimator)
        return Result(self.model, self.hybridization, settings, self._data, self._run)

    @cached_property
    def diagnostics(self) -> dict[str, Any]:
        """Sum rules, discarded weight, spread over z and timings; see docs/results.md."""
        weight = self._data.fermion_matrix(self._weights.sum(axis=0)).diagonal().real
        return {
            "weight_sum": weight[: self.model.flavours],
            "spectral_integral": trapezoid(self.spectral, self.omega, axis=0),
            "causality_violation": self._curves.causality_violation,
            "discarded_weight": float(self._data.discarded_weights.max()),
            "z_spread": {name: np.ptp(values, axis=0) for name, values in self._by_z.items()},
            "band_edge": self._data.band_edge,
            "resolution": self._data.resolution,
            **self._run,
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all inputs, discrete data and curves to an HDF5 file, atomically."""
        from adanrg.solver import storage

        storage.save_result(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Read a saved result, or the last impurity result of a saved loop."""
        from adanrg.solver import storage

        return storage.load_result(path)

    def __repr__(self) -> str:
        return f"<Result of {self.model} at T = {self.temperature:g}>"

    @cached_property
    def _weights(self) -> np.ndarray:
        return self._data.weights_by_z.mean(axis=0)

    @cached_property
    def _by_z(self) -> dict[str, np.ndarray]:
        space, mean = self.model.space, self._data.expectation_by_z
        pairs = [space.number(up) @ space.number(down) for up, down in space.spin_pairs]
        pairs = pairs or [np.zeros((space.size, space.size))] * self.model.orbitals
        return {
            "occupation": np.column_stack([mean(space.number(f)) for f in space.flavours]),
            "double_occupancy": np.column_stack([mean(pair) for pair in pairs]),
        }


def _spectral(green: np.ndarray) -> np.ndarray:
    return -np.einsum("nii->ni", green).imag / np.pi
