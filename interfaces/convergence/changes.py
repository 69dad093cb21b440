"""The differences between two results of one problem."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from adanrg.core.numerics.matrices import diagonal
from adanrg.dmft import Solution
from adanrg.dmft.protocol import resolution_of
from adanrg.interfaces.output.labels import has_anomalous_curves, has_phonon_propagator
from adanrg.interfaces.output.values import rows_by_site
from adanrg.solver import Result

_CELL = 0.02  # in ln(omega): two bins, so that a pole's own nodes decide nothing
_AT_THE_EDGE = 1e-3  # in gaps: a square-root singularity starts the continuum, and is left out
_ERROR_BARS = 2  # a change of more is one that the error estimate does not cover
_ROUNDING = 1e-6  # of a curve's height


@dataclass(frozen=True, eq=False)
class ValueChange:
    """How far a static value moved. Of an array, it is the element that moved most.

    Attributes:
        value: In the first result.
        finer: In the finer one.
        error: The first result's error bar, or NaN if it has none.
    """

    value: float | complex
    finer: float | complex
    error: float

    @property
    def moved(self) -> float:
        """The size of the change, |finer - value|."""
        return 0.0 if self.value == self.finer else abs(self.finer - self.value)

    @property
    def exceeds_error(self) -> bool:
        """Whether the change is over two error bars."""
        return self.moved > _ERROR_BARS * self.error


@dataclass(frozen=True, eq=False)
class CurveChange:
    """How far a curve moved, from its means over cells that are 2% of their frequency wide.

    Attributes:
        omega: (m,) the centres of the cells.
        widths: (m,) their widths.
        curve: (m, lines) in the first result.
        finer: (m, lines) in the finer one.
        error: (m, lines) the first result's error band, or None if it has none.
    """

    omega: np.ndarray
    widths: np.ndarray
    curve: np.ndarray
    finer: np.ndarray
    error: np.ndarray | None

    @property
    def integrated(self) -> float:
        """The integral of the absolute change over that of the curve, for the worst flavour."""
        return float((self.widths @ self._change / self._integral(self._size)).max())

    @property
    def largest(self) -> float:
        """The largest change, over the height of its curve."""
        return float(self._relative.max())

    @property
    def at(self) -> float:
        """The frequency of the largest change."""
        return float(self.omega[self._relative.max(axis=1).argmax()])

    @property
    def within_error(self) -> float:
        """The share of the curve's weight that moved by under two error bands, or NaN.

        Each octave of frequency counts by the height of the curve, so that narrow peaks count too.
        """
        if self.error is None:
            return math.nan
        is_outside = self._change > _ERROR_BARS * self.error + _ROUNDING * self._size.max(axis=0)
        outside = (is_outside * self._size).sum(axis=0) / (self._size.sum(axis=0) + 1e-300)
        return 1 - float(outside.max())

    @property
    def _change(self) -> np.ndarray:
        return np.abs(self.finer - self.curve)

    @property
    def _size(self) -> np.ndarray:
        return (np.abs(self.finer) + np.abs(self.curve)) / 2

    @property
    def _relative(self) -> np.ndarray:
        return self._change / (self._size.max(axis=0) + 1e-300)

    def _integral(self, lines: np.ndarray) -> np.ndarray:
        return self.widths @ lines + 1e-300


def value_changes(original: Result | Solution, finer: Result | Solution) -> dict[str, ValueChange]:
    """What only one of them has, such as a level at the gap's edge, is NaN in the other."""
    before, after = dict(_values(original)), dict(_values(finer))
    changes, missing = {}, (np.array([np.nan]), np.array([np.nan]))
    for name in before | after:
        value, error = before.get(name, missing)
        value, error, other = np.broadcast_arrays(value, error, after.get(name, missing)[0])
        if np.isnan(value).all() and np.isnan(other).all():
            continue
        with np.errstate(invalid="ignore"):  # a resistivity may be infinite in both
            most = np.nan_to_num(np.abs(other - value), nan=-1).argmax()
        changes[name] = ValueChange(value[most].item(), other[most].item(), float(error[most]))
    return changes


def curve_changes(original: Result | Solution, finer: Result | Solution) -> dict[str, CurveChange]:
    after, changes = {name: curve for name, curve, _ in _curves(finer)}, {}
    edges, is_compared = _cells(original, finer)
    centres, widths = ((edges[1:] + edges[:-1]) / 2)[is_compared], np.diff(edges)[is_compared]

    def means(omega: np.ndarray, curve: np.ndarray) -> np.ndarray:
        return cell_means(omega, curve, edges)[is_compared]

    for name, curve, error in _curves(original):
        band = None if error is None else means(original.omega, error)
        curves = means(original.omega, curve), means(finer.omega, after[name])
        changes[name] = CurveChange(centres, widths, *curves, band)
    return changes


def _values(stored: Result | Solution) -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray]]]:
    for site, rows in rows_by_site(stored).items():
        for row in rows:
            if row.is_computed:
                name = f"{site} {row.name}".strip().replace(" ", "_")
                error = np.nan if row.error is None else row.error
                yield name, (np.ravel(row.value), np.ravel(error))


def _curves(stored: Result | Solution) -> Iterator[tuple[str, np.ndarray, np.ndarray | None]]:
    """Of a complex function, the absorptive part, from which the rest follows."""
    is_result = isinstance(stored, Result)
    if isinstance(stored, Result) and stored.model.sits_in_bath:
        yield "t_matrix", stored.t_matrix, stored.t_matrix_error
    else:
        yield "spectral", stored.spectral, stored.spectral_error
        sigma = diagonal(stored.self_energy) if is_result else stored.self_energy
        yield "self_energy", -sigma.imag, stored.self_energy_error
    if has_anomalous_curves(stored):
        for name in ("anomalous_green", "anomalous_self_energy"):
            yield name, _absorptive(getattr(stored, name), stored), None
    if isinstance(stored, Result):
        for name in ("spin_susceptibility", "charge_susceptibility"):
            if f"static_{name}" in stored.errors:
                yield name, getattr(stored, name).imag, getattr(stored, f"{name}_error")
        if has_phonon_propagator(stored):
            yield (
                "phonon_propagator",
                -stored.phonon_propagator.imag,
                stored.phonon_propagator_error,
            )
        for name, correlator in stored.correlators.items():
            yield f"correlator_{name}", -correlator.imag, stored.correlator_errors[name]


def _absorptive(anomalous: np.ndarray, stored: Result | Solution) -> np.ndarray:
    """Along the phase of the pairing, which would otherwise mix in the dispersive part."""
    return -(anomalous * np.exp(-1j * np.angle(stored.pairing))).imag


def _cells(original: Result | Solution, finer: Result | Solution) -> tuple[np.ndarray, np.ndarray]:
    """Their edges, and which of them count. Poles in a hard gap are compared as values."""
    result = original if isinstance(original, Result) else original.impurity
    lowest = resolution_of(result)
    highest = max(np.abs(each.omega).max() for each in (original, finer))
    positive = np.geomspace(lowest, highest, math.ceil(math.log(highest / lowest) / _CELL) + 1)
    inner = np.linspace(-lowest, lowest, 10)[1:-1]
    gap = 0.0
    if isinstance(original, Result) and original.has_subgap:
        gap = original.subgap.gap * (1 + _AT_THE_EDGE)
        positive = np.union1d(positive, [gap])
    edges = np.concatenate([-positive[::-1], inner, positive])
    return edges, np.abs(edges[1:] + edges[:-1]) / 2 >= gap


def cell_means(omega: np.ndarray, curve: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Of a curve that is linear between its points and zero outside them."""
    nodes = np.union1d(omega, edges)
    lines = [np.interp(nodes, omega, line, 0, 0) for line in curve.reshape(len(omega), -1).T]
    # Summed cell by cell, since differences of one running integral would lose the narrow ones.
    areas = np.diff(nodes) * (np.array(lines)[:, 1:] + np.array(lines)[:, :-1]) / 2
    starts = np.searchsorted(nodes, edges)
    return (np.add.reduceat(areas[:, : starts[-1]], starts[:-1], axis=1) / np.diff(edges)).T
