"""Random on-site energies, in the coherent-potential approximation.

A site is solved once for each level v_i, in one bath. The lattice gets the Sigma of the mean G:

    G = sum_i p_i G_i,    Sigma = (sum_i p_i (v_i + Sigma_i) G_i) / G.

Soven, Phys. Rev. 156, 809; with interactions, Ulmke, Janis and Vollhardt, Phys. Rev. B 51, 10411.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, finite_array
from adanrg.core.numerics.matrices import causal, diagonal, inverse
from adanrg.dmft.external_result import ExternalResult
from adanrg.dmft.lattices.sigma_tables import above_axis, on_axis
from adanrg.dmft.protocol import AnyResult, inverse_weiss_field, resolution_of
from adanrg.solver import Hybridization

MAX_LEVELS = 100
_SUM_ROUNDING = 1e-6
_INFINITESIMAL = 1e-14  # of the hopping: keeps G finite in an empty bath
_MEANS = ("double_occupancy", "entropy", "free_energy")

Disorder = list[list[float]]  # rows of a level and its probability


def checked_disorder(value: Any) -> Disorder:
    """Without the levels that never occur."""
    table = finite_array("disorder", value, real=True)
    if table.ndim != 2 or table.shape[1] != 2 or not 0 < len(table) <= MAX_LEVELS:
        raise InputError(
            f"disorder must be 1 to {MAX_LEVELS} pairs of a level and its probability, such as "
            f"[(-0.5, 0.3), (0.5, 0.7)]; not {value!r:.80}"
        )
    levels, probabilities = table.T
    if probabilities.min() < 0:
        raise InputError(f"disorder has the negative probability {probabilities.min():g}")
    if abs((total := probabilities.sum()) - 1) > _SUM_ROUNDING:
        raise InputError(f"the probabilities of disorder add up to {total:.8g}, not 1")
    return np.column_stack([levels, probabilities / total])[probabilities > 0].tolist()


@dataclass(frozen=True, eq=False, repr=False)
class DisorderAverage(ExternalResult):
    """A site with a random level. Its values are means, and its Sigma is the coherent one.

    Attributes:
        components: The result for each level.
        disorder: Rows of that level and its probability.
    """

    components: tuple[AnyResult, ...] = ()
    disorder: Sequence[Sequence[float]] = ()

    @classmethod
    def of(
        cls, results: Sequence[AnyResult], disorder: Disorder, bath: Hybridization, scale: float
    ) -> "DisorderAverage":
        """`bath` is the one that they share, without their levels."""
        first, (levels, shares) = results[0], np.transpose(disorder)
        omega, unit = np.unique(np.hstack([r.omega for r in results])), np.eye(first.model.flavours)
        free = inverse_weiss_field(first.model, bath, omega) + 1j * _INFINITESIMAL * scale * unit
        sigmas = [on_axis(r.omega, r.self_energy, omega, scale) for r in results]
        potentials = np.array(sigmas) + levels[:, None, None, None] * unit
        greens = np.array([p * inverse(free - v) for p, v in zip(shares, potentials, strict=True)])
        sigma = causal((potentials @ greens).sum(axis=0) @ inverse(greens.sum(axis=0)))[0]
        occupations, resolution = np.array([r.occupation for r in results]), resolution_of(first)
        # Elastic scattering leaves a constant in Im Sigma, which is no part of the slope.
        nu = np.pi * resolution * np.array([1, 3])
        slope = np.diff(diagonal(above_axis(omega, sigma, nu, scale)).imag, axis=0)[0] / np.ptp(nu)
        optional = {"quasiparticle_weight": 1 / (1 - np.minimum(slope, 0))}
        for name in (*_MEANS, "local_energy"):
            with suppress(InputError):
                optional[name] = np.asarray(shares @ np.array([getattr(r, name) for r in results]))
        if "local_energy" in optional:
            optional["local_energy"] += shares * levels @ occupations.sum(axis=1)
        messages = list(dict.fromkeys(message for r in results for message in r.warnings))
        values = omega, sigma, shares @ occupations, messages, optional, None
        return cls(first.model, bath, first.temperature, resolution, *values, (*results,), disorder)

    @property
    def errors(self) -> dict[str, np.ndarray]:
        names = self.components[0].errors
        return {name: self.mean(lambda r: r.errors[name]) for name in names}  # noqa: B023

    @property
    def spectral_error(self) -> np.ndarray:
        return self._band("spectral_error")

    @property
    def self_energy_error(self) -> np.ndarray:
        return self._band("self_energy_error")

    def mean(self, of_result: Callable[[Any], Any]) -> Any:
        pairs = zip(self.disorder, self.components, strict=True)
        return sum(share * of_result(result) for (_, share), result in pairs)

    def _band(self, name: str) -> np.ndarray:
        def on_own_mesh(result: Any) -> np.ndarray:
            columns = getattr(result, name).T
            return np.transpose([np.interp(self.omega, result.omega, c, 0, 0) for c in columns])

        return self.mean(on_own_mesh)

    def __repr__(self) -> str:
        return (
            f"<Mean of {self.model} over {len(self.disorder)} levels at T = {self.temperature:g}>"
        )


def parts_of(results: Iterable[AnyResult]) -> list[AnyResult]:
    """The solves behind them."""
    groups = (r.components if isinstance(r, DisorderAverage) else (r,) for r in results)
    return [part for group in groups for part in group]
