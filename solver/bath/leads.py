"""Flat superconducting leads.

A lead is sum_k xi_k c^+ c - (gap e^(i phase) c_k,up^+ c_-k,dn^+ + h.c.), with |xi| up to its half
bandwidth D. With s = sqrt(gap^2 - z^2), it adds to the hybridization of (d_up, d_dn^+)

    -(2 gamma / pi) (arctan(D / s) / s) [[z, gap e^(i phase)], [gap e^(-i phase), z]].
"""

import math
from dataclasses import astuple, dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, finite_array, real_number

MAX_LEADS = 100
MAX_GAP = 1e3  # in half bandwidths: the band of quasiparticles must be wider than rounding
_LEAST_GAP = 1e-40  # in the same unit
_STEP = 0.005  # of ln(xi), between the nodes of the table: it is then good to 1e-5
_NEAREST, _ROUNDING = 1e-5, 3e-7  # the table's least xi, over the narrower scale and over the gap


@dataclass(frozen=True, eq=False)
class Leads:
    """One value per lead in each field."""

    gamma: np.ndarray
    gap: np.ndarray
    phase: np.ndarray
    half_bandwidth: np.ndarray

    @classmethod
    def checked(cls, **given: ArrayLike) -> "Leads":
        arrays = {name: finite_array(name, value, real=True) for name, value in given.items()}
        lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
        for name, array in arrays.items():
            if array.ndim > 1 or not 0 < array.size <= MAX_LEADS:
                raise InputError(f"{name} must be a number, or a list for 1 to {MAX_LEADS} leads")
        if len(set(lengths.values())) > 1:
            counts = " and ".join(f"{name} has {count}" for name, count in lengths.items())
            raise InputError(f"the lists must have the same length, one value per lead: {counts}")
        count = max(lengths.values(), default=1)
        leads = cls(*(np.resize(arrays[field.name], count) for field in fields(cls)))
        real_number("gamma", leads.gamma.min(), at_least=0)
        real_number("gap", leads.gap.min(), at_least=0)
        real_number("half_bandwidth", leads.half_bandwidth.min(), above=0)
        ratios = (leads.gap / leads.half_bandwidth)[leads.gap > 0]
        if np.any((ratios > MAX_GAP) | (ratios < _LEAST_GAP)):
            raise InputError(
                f"gap must be zero, or between {_LEAST_GAP:g} and {MAX_GAP:g} times half_bandwidth"
            )
        return leads

    def tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """omega, Gamma and its anomalous part."""
        tops = np.hypot(self.gap, self.half_bandwidth)
        nearest = _NEAREST * np.minimum(self.gap, self.half_bandwidth)
        nearest = np.maximum(nearest, _ROUNDING * self.gap)

        inner = [
            np.hypot(gap, least * np.exp(np.arange(0, math.log(width / least) - _STEP, _STEP)))
            for gap, least, width in zip(self.gap, nearest, self.half_bandwidth, strict=True)
            if gap
        ]
        # An edge stands twice, for the values below and above its step.
        edges = np.union1d(self.gap, tops)
        energy = np.sort(np.append(np.unique(np.concatenate([edges, *inner])), edges))
        is_upper = np.append(False, np.diff(energy) == 0)
        gamma, anomalous = np.zeros(len(energy)), np.zeros(len(energy), complex)
        for (height, gap, phase, _), top, least in zip(self._rows, tops, nearest, strict=True):
            inside = np.where(is_upper, energy >= gap, energy > gap)
            inside &= np.where(is_upper, energy < top, energy <= top)
            if not gap:
                gamma += height * (inside | (energy == 0))
                continue
            xi = np.sqrt(np.maximum((energy - gap) * (energy + gap), least**2))
            gamma += inside * height * energy / xi
            anomalous += inside * height * gap / xi * np.exp(1j * phase)
        return (
            np.append(-energy[::-1], energy),
            np.append(gamma[::-1], gamma),
            np.append(-anomalous[::-1], anomalous),
        )

    def anomalous_delta(self, nu: np.ndarray) -> np.ndarray:
        """(frequency, lead): the upper right element of each lead's Delta(i nu)."""
        s = np.hypot(self.gap, nu[:, None]) + 1e-150
        amplitudes = 2 / np.pi * self.gamma * self.gap * np.exp(1j * self.phase)
        return -amplitudes * np.arctan(self.half_bandwidth / s) / s

    @property
    def _rows(self) -> np.ndarray:
        return np.transpose(astuple(self))
