"""The self-energy, held to exact relations that truncation breaks.

Truncation puts weights a fraction of a percent too far out. In "IFG" = Sigma_H + D(z) the two terms
largely cancel at low frequencies, so that error would break Friedel's rule. We take

    Sigma(z) = S + s D(s z),

which is as causal and has the same weight. S and the stretch s restore the equation of motion,
F = Sigma G, where G is large. Both then move as little as makes the occupied part of G equal the
occupation. Without any error, s = 1 and S = Sigma_H.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from adanrg.core.numerics.matrices import adjoint, causal
from adanrg.core.numerics.meshes import matsubara_rule
from adanrg.solver.spectra.bath_features import without_false_poles
from adanrg.solver.spectra.dyson import Dyson
from adanrg.solver.spectra.self_energy import flavour_sizes, low_frequency_mean, self_energy

Analytic = Callable[[np.ndarray], np.ndarray]

# A quantity that responds less than this, as at weak coupling, cannot fix s or S. They are G Sigma
# and the occupation.
_LEAST_CHANGE, _LEAST_RESPONSE = 0.1, 0.03
# From this pairing on, both corrections fade: the rules then answer more to the levels at the
# gap's edge than to truncation.
_PAIRED = 0.02
_POLE = 100  # in units of the problem's energy: only a pole makes Im Sigma this large
_PROBE, _NEWTON_STEPS = 1e-3, 3  # the step in ln(s) for slopes; s is near 1, so few steps do


class CorrectedSelfEnergy:
    """Sigma(z), from the correlators `columns(z)` of the discrete or the broadened weights.

    A given `rescaling` is taken as it is.
    """

    def __init__(
        self, dyson: Dyson, columns: Analytic | None = None, rescaling: float | None = None
    ) -> None:
        self.dyson = dyson
        self._columns = columns or partial(_discrete_columns, dyson)
        self.rescaling, change = (rescaling, 0.0) if rescaling else self._corrections()
        if dyson.bath.has_pairs and not rescaling:
            pairs = dyson.occupations[: len(dyson.hartree) // 2, len(dyson.hartree) // 2 :]
            share = 1 / (1 + (np.abs(pairs).max() / _PAIRED) ** 2)
            self.rescaling, change = float(self.rescaling**share), share * change
        self._static = self._constant(self.rescaling) + change

    def __call__(self, z: np.ndarray) -> np.ndarray:
        s, dyson = self.rescaling, self.dyson
        correlators = dyson.correlators(self._columns(s * z), s * z)
        if dyson.estimator != "IFG":
            return s * self_energy(correlators, self._static, dyson.estimator)
        # Removing false poles needs the constant that belongs to the correlators as they are.
        own, hopping = self._unstretched_constant, math.sqrt(dyson.coupling_squared)
        sigma = self_energy(correlators, own, "IFG")
        sigma = without_false_poles(sigma, correlators, s * z, dyson.levels, hopping)
        return self._static + s * (sigma - own)

    @cached_property
    def _unstretched_constant(self) -> np.ndarray:
        return self._constant(1.0)

    def causal(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sigma without a positive imaginary part, and the part that was removed."""
        return causal(self(z), _POLE * self._scale or np.inf)

    @property
    def _scale(self) -> float:
        return math.sqrt(self.dyson.self_energy_weight + self.dyson.coupling_squared)

    @cached_property
    def shift(self) -> float:
        """S - Sigma_H, relative to the root of the weights of Sigma and Delta."""
        dyson, scale = self.dyson, self._scale
        if dyson.estimator != "IFG" or dyson.forbidden.any() or not scale:
            return 0.0
        return float(np.linalg.norm(self._static - dyson.hartree)) / scale

    def _evaluate(self, z: np.ndarray, s: float, static: np.ndarray) -> np.ndarray:
        correlators = self.dyson.correlators(self._columns(s * z), s * z)
        return s * self_energy(correlators, static / s, self.dyson.estimator)

    def _constant(self, s: float) -> np.ndarray:
        dyson = self.dyson
        dynamical = self._evaluate(1j * dyson.log_frequencies, s, np.zeros_like(dyson.hartree))
        return dyson.low_self_energy - low_frequency_mean(dyson.at_log_frequencies, dynamical)

    def _corrections(self) -> tuple[float, np.ndarray | float]:
        """s, and what the occupations add to S.

        A change of S counts by G at every octave. So at low T, where it would break Friedel's rule,
        it leaves the occupations to s.
        """
        dyson = self.dyson
        # A stretch would move the edge of a gap.
        if dyson.estimator != "IFG" or dyson.forbidden.any() or dyson.has_sharp_gap:
            return 1.0, 0.0
        start = _by_equation_of_motion(dyson)
        if not dyson.obeys_occupation_rule:
            return math.exp(start), 0.0
        nu, weights = matsubara_rule(dyson.temperature, dyson.log_frequencies)
        basis, sizes = flavour_sizes(dyson.at_log_frequencies)
        units, size = basis / np.linalg.norm(sizes, axis=0) ** 0.5, len(basis)
        # S is in doubt only as far as D is large. Without it, the occupations have the error.
        dynamical = self_energy(dyson.at_log_frequencies, np.zeros_like(dyson.hartree), "IFG")
        share = np.linalg.norm(
            dynamical @ dyson.at_log_frequencies[:, :size, :size], 2, (1, 2)
        ).max()
        units = units * min(share, 1) ** 0.5
        coupled = dyson.at_log_frequencies[:, :size, :size].any(axis=0)

        def parts(x: np.ndarray) -> tuple[float, np.ndarray]:
            change = units @ x[1:].reshape(size, size) @ adjoint(units)
            return math.exp(start + x[0].real / size**0.5), coupled * (change + adjoint(change)) / 2

        def excess(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            s, change = parts(x)
            green = dyson.green(1j * nu, self._evaluate(1j * nu, s, self._constant(s) + change))
            total = np.tensordot(weights, green, 1)
            return (total + adjoint(total) + np.eye(size) / 2 - dyson.occupations).ravel(), green

        x = np.zeros(1 + size**2, complex)
        for _ in range(_NEWTON_STEPS):
            here, green = excess(x)
            by_rescaling = (excess(x + _PROBE * np.eye(len(x))[0])[0] - here) / _PROBE
            by_shift = sum(
                np.einsum("nac,ndb->abcd", weights[:, None, None] * g @ units, adjoint(units) @ g)
                for g in (green, adjoint(green))
            )
            slopes = np.column_stack([by_rescaling, np.reshape(by_shift, (size**2, -1))])
            normal = adjoint(slopes) @ slopes + _LEAST_RESPONSE**2 * np.eye(len(x))
            x -= np.linalg.solve(normal, adjoint(slopes) @ here + _LEAST_RESPONSE**2 * x)
        return parts(x)


def _discrete_columns(dyson: Dyson, z: np.ndarray) -> np.ndarray:
    return dyson.lehmann_sum(z.imag)


def _by_equation_of_motion(dyson: Dyson) -> float:
    """The ln(s) with which "IFG" has the shape of F / G at the imaginary frequencies of large G."""
    nu, zero = dyson.log_frequencies, np.zeros_like(dyson.hartree)
    s = math.exp(_PROBE)
    further = dyson.correlators(dyson.lehmann_sum(s * nu), 1j * s * nu)
    dynamical = self_energy(dyson.at_log_frequencies, zero, "IFG")
    response = (s * self_energy(further, zero, "IFG") - dynamical) / _PROBE
    missing = self_energy(dyson.at_log_frequencies, zero, "FG") - dynamical
    # Each flavour counts by its own G: where one has a pole of Sigma, another's G may be large.
    basis, sizes = flavour_sizes(dyson.at_log_frequencies)
    weights = (sizes[:, :, None] * sizes[:, None, :] / sizes.max() ** 2) ** 2 + 1e-300
    response, missing = (basis.conj().T @ each @ basis for each in (response, missing))
    # Constants are left to S.
    response, missing = (each - np.average(each, 0, weights) for each in (response, missing))
    weighted = weights / weights.sum(axis=0).max() * response
    least = _LEAST_CHANGE / np.linalg.norm(sizes, axis=1).max()
    return float(np.vdot(weighted, missing).real / (np.vdot(weighted, response).real + least**2))
