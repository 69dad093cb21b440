"""The impurity's entropy, specific heat and susceptibility, and the flow of the levels.

Each temperature is read from the deepest shells whose spectrum is complete well above it, and the
share of the states that earlier shells discarded is added back. The same sites without the
impurity are free fermions, so their share is known exactly and is subtracted.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from adanrg.solver.engine.shell import Levels
from adanrg.solver.observables.missing_sites import MissingSites
from adanrg.solver.problem.flavour_chains import FlavourChain
from adanrg.solver.spectra.discrete import EnergyFlow
from adanrg.solver.symmetry.generators import Factor
from adanrg.solver.symmetry.groups import Group, Symmetry
from adanrg.solver.symmetry.unitary.irreps import casimir

# A shell serves temperatures this far below its first missing state; the second value is a check.
# Several channels are truncated lower, and so high a bound would leave too short a chain.
_COMPLETENESS = np.array([[10.0, 8.0], [7.0, 5.0]])
# In units of the first truncation energy. Above the first temperature, several channels go over to
# their last complete shell. Above the second, its `MissingSites` no longer matter.
_HOT, _SHORT_UP_TO = 0.05, 3.0
# A shell lacks the sites after it, which acts like this relative error in the temperature.
_SHORT_CHAIN_ERROR = 0.005
_COLDEST = 200.0  # in T: higher states count as this high, since subnormal numbers are slow
_ERROR_REACH = 2  # an error is the largest within this many temperatures on either side
_MULTIPLETS = 100


@dataclass(frozen=True, eq=False)
class Thermodynamics:
    """The impurity's share of the thermodynamics against temperature, with k_B = g mu_B = 1.

    Attributes:
        temperature: Ascending, ten per decade, shape (m,).
        entropy: S with the impurity less S of the free bath, shape (m,).
        specific_heat: T dS/dT, shape (m,).
        susceptibility: The response of the total S_z to a field on impurity and bath alike. It is
            NaN unless the solve conserves S_z. Its error is about 1e-5 / T, so far below T_K use
            `Result.static_spin_susceptibility`.
        errors: One standard error of each of the three, by name.
    """

    temperature: np.ndarray
    entropy: np.ndarray
    specific_heat: np.ndarray
    susceptibility: np.ndarray
    errors: dict[str, np.ndarray]

    @classmethod
    def averaged(cls, temperature: np.ndarray, by_z: np.ndarray) -> "Thermodynamics":
        """From the output of `impurity_share` for every z-shift."""
        values, check = by_z.mean(axis=0)
        errors = np.abs(values - check) + by_z[:, 0].std(axis=0) / len(by_z)
        if len(temperature) > 1:
            errors += _SHORT_CHAIN_ERROR * np.abs(np.gradient(values, np.log(temperature), axis=1))
        # The difference passes through zero where the error does not.
        padded = np.pad(errors, ((0, 0), (_ERROR_REACH, _ERROR_REACH)), "edge")
        windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _ERROR_REACH + 1, axis=1)
        errors = windows.max(axis=2)
        units = np.array([np.ones_like(temperature)] * 2 + [1 / temperature])
        names = ("entropy", "specific_heat", "susceptibility")
        entropy, heat, susceptibility = values * units
        return cls(
            temperature,
            entropy,
            heat,
            susceptibility,
            dict(zip(names, errors * units, strict=True)),
        )


def impurity_share(
    temperature: np.ndarray,
    shells: Sequence[Levels],
    factors: Sequence[Factor],
    spinful: bool,
    chains: Sequence[FlavourChain],
    lengths: np.ndarray,
    missing: MissingSites | None,
) -> np.ndarray:
    """Entropy, specific heat and T chi, as (value or check, quantity, temperature).

    `lengths[shell, chain]` counts the sites of each chain that the shell holds.

    With x = E / T and thermal means over one shell,

        S = <x> + ln Z,    C = <x^2> - <x>^2,    T chi = <S_z^2> - <S_z>^2,

    each less its value without the impurity. Bulla, Costi and Pruschke, Rev. Mod. Phys. 80, 395.
    """
    symmetry = tuple(factor.name for factor in factors if spinful or not factor.mixes_kinds)
    # Two sites of every chain make one period of the even-odd oscillation.
    period = 2 * max(round((len(shells) - 1) / max(_longest(chains), 1)), 1)
    bounds = _COMPLETENESS[int(sum(len(chain.flavours) for chain in chains if chain.sites) > 2)]
    first_cut = next((s.cutoff for s in shells[:-1] if np.isfinite(s.cutoff)), np.inf)
    heat = temperature / first_cut * (missing is not None)
    needed = temperature * (1 + (heat / _HOT) ** 2)
    is_short = (temperature > (missing.lowest if missing else np.inf)) & (heat < _SHORT_UP_TO)
    # At high temperatures, where no shell is incomplete, the check has one site less.
    weights = np.array(
        [
            _shell_weights(shells, needed * completeness, period, short)
            for completeness, short in zip(bounds, (0, period // 2), strict=True)
        ]
    )
    share = np.zeros((len(_COMPLETENESS), 3, len(temperature)))
    beta, discarded = 1 / temperature[:, None], np.zeros(share.shape[1:])
    for index, shell in enumerate(shells):
        if not (ahead := weights[:, index:].any(axis=(0, 1))).any():
            break
        whole = discarded.copy()
        whole[:, ahead] += _interacting(shell, len(shell.energies), symmetry, beta[ahead])
        if (used := weights[:, index].any(axis=0)).any():
            difference = whole[:, used]
            free: dict[tuple[int, int], np.ndarray] = {}  # equal chains share their links
            for chain, length in zip(chains, lengths[index], strict=True):
                if (key := (id(chain.links), length)) not in free:
                    free[key] = _free(chain.levels(length, 1e-5 / beta[used].max()), beta[used])
                difference -= free[key]
            if missing and (short := used & is_short).any():
                difference[:, short[used]] += missing.share(temperature[short], lengths[index])
            share[:, :, used] += weights[:, index, None][:, :, used] * difference
        if index < len(shells) - 1:
            # Later sites see kept and discarded states alike, so truncation lowers ln Z by a fixed
            # term.
            kept = _interacting(shell, shell.kept, symmetry, beta[ahead])
            discarded[:, ahead] = whole[:, ahead] - kept
    return share


def _longest(chains: Sequence[FlavourChain]) -> float:
    """The sites per flavour of the longest chain."""
    return max(sum(len(site.onsite) for site in c.sites) / len(c.flavours) for c in chains)


def _shell_weights(
    shells: Sequence[Levels], needed: np.ndarray, period: int, short: int
) -> np.ndarray:
    """(shell, temperature). Even and odd shells weigh the same, so their oscillation cancels."""
    last = len(shells) - 1
    # What a shell discards is missing from the next.
    complete_to = np.minimum.accumulate([np.inf, *(shell.cutoff for shell in shells[:-1])])
    cut = np.flatnonzero(np.isfinite(complete_to))
    weights = np.zeros((len(shells), len(needed)))
    if not len(cut):
        weights[last] = 1
        return weights
    # One step before the first truncated shell, and two past the last, where it alone is left.
    positions = np.concatenate([[cut[0] - 1 - short], cut, [last + 1]])
    limits = np.concatenate([[2 * complete_to[cut[0]]], complete_to[cut], [complete_to[last] / 2]])
    deepest = np.interp(-np.log(needed), -np.log(limits), positions)
    whole, fraction = np.divmod(deepest, 1)
    for offset in range(1 - period, 2):
        weight = {1 - period: 1 - fraction, 1: fraction}.get(offset, 1) / period
        # An earlier shell than the last complete one would only lack more of the bath.
        index = np.clip(whole.astype(int) + offset, cut[0] - 1 - short, last)
        np.add.at(weights, (index, np.arange(len(needed))), weight)
    return weights


def _interacting(
    shell: Levels, count: int, symmetry: tuple[str, ...], beta: np.ndarray
) -> np.ndarray:
    """From the lowest `count` multiplets."""
    x = beta * shell.energies[:count]
    weights = shell.degeneracies[:count] * np.exp(-np.minimum(x, _COLDEST))
    partition = weights.sum(axis=1)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.einsum("ts,ts->t", weights, np.broadcast_to(values, x.shape)) / partition

    if "SU2_spin" in symmetry:
        spin = shell.labels[:count, 1 + symmetry.index("SU2_spin")] / 2
        variance = mean(spin * (spin + 1) / 3)
    elif "U1_spin" in symmetry:
        spin = shell.labels[:count, 1 + symmetry.index("U1_spin")] / 2
        variance = mean(spin**2) - mean(spin) ** 2
    elif "SUN_flavour(0)" in symmetry:
        # All N^2 - 1 generators have the same variance, and S_z is sqrt(N / 2) times one of them.
        dynkin = shell.labels[:count, 1 + symmetry.index("SUN_flavour(0)") :]
        n = dynkin.shape[1] + 1
        variance = mean(casimir(dynkin)) * n / (2 * (n**2 - 1))
    else:
        variance = np.full(len(beta), np.nan)
    return np.array([mean(x) + np.log(partition), mean(x**2) - mean(x) ** 2, variance])


def _free(levels: np.ndarray, beta: np.ndarray) -> np.ndarray:
    x = beta * np.abs(levels)
    excited = expit(-x)
    variance = excited * (1 - excited)
    return np.array([np.log1p(np.exp(-x)) + x * excited, x**2 * variance, variance / 4]).sum(axis=2)


def energy_flow(shells: Sequence[Levels], symmetry: Symmetry) -> EnergyFlow:
    units = [1 if group in (Group.Z2, Group.SUN) else 2 for group in symmetry[1:]]
    shells = [shell for shell in shells[1:] if shell.scale > 0]
    table = np.full((len(shells), _MULTIPLETS, len(symmetry)), np.nan)
    for row, shell in zip(table, shells, strict=True):
        columns = np.column_stack([shell.energies / shell.scale, shell.labels[:, 1:] / units])
        row[: len(columns)] = columns[:_MULTIPLETS]
    return EnergyFlow(np.array([shell.scale for shell in shells]), table[:, :, 0], table[:, :, 1:])
