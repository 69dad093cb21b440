"""What a check of convergence returns, and its tables."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from adanrg.dmft import Solution, TightBinding
from adanrg.interfaces.convergence.changes import (
    CurveChange,
    ValueChange,
    curve_changes,
    value_changes,
)
from adanrg.interfaces.notebook import html_lines, html_table
from adanrg.interfaces.output.values import plain_text
from adanrg.interfaces.plots.figure import Picture, logarithmic_both_ways
from adanrg.solver import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COVERED = 0.9  # the share of a curve that must stay within its band
_SHOWN = ("accuracy", "Lambda", "n_z", "e_trunc", "sites", "lowest_frequency", "broadening")
_MARK = "!"

Table = tuple[str, Sequence[str], list[Sequence[str]]]
_MOST_PANELS = 6
_VISIBLE = 1e-3  # of a curve's height: frequencies beyond the last such point are not shown


@dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """A result beside the same one with finer settings. Print it, or show it in a notebook.

    Attributes:
        original: The `Result` or `Solution` that was checked.
        finer: The new one.
    """

    original: Any
    finer: Any

    @cached_property
    def values(self) -> dict[str, ValueChange]:
        """By name, how far each static value moved."""
        return value_changes(self.original, self.finer)

    @cached_property
    def curves(self) -> dict[str, CurveChange]:
        """By name, how far each curve moved. Of a complex one, the imaginary part counts."""
        return curve_changes(self.original, self.finer)

    @property
    def beyond_errors(self) -> list[str]:
        """The values and curves whose own error estimates do not cover their change."""
        names = [name for name, change in self.values.items() if change.exceeds_error]
        return names + [name for name, c in self.curves.items() if c.within_error < _COVERED]

    def plot(self) -> "Figure":
        """Both versions of each curve, and below them the change against the error band."""
        from adanrg.interfaces.convergence.report import picture_of_changes

        return picture_of_changes(self.curves)

    def __repr__(self) -> str:
        parts = [_aligned([titles, *rows]) for _, titles, rows in self._tables()]
        return "\n\n".join([*parts, "\n".join(self._verdict())])

    def _repr_html_(self) -> str:
        tables = "".join(html_table(*table) for table in self._tables())
        return tables + html_lines(self._verdict())

    def _tables(self) -> Iterator[Table]:
        before, after, beyond = _settings(self.original), _settings(self.finer), self.beyond_errors
        rows: list[Sequence[str]] = [
            (name, before[name], after[name]) for name in before if before[name] != after[name]
        ]
        yield "Settings that differ", ("setting", "first", "finer"), rows
        rows = [
            (
                name,
                plain_text(change.value),
                plain_text(change.finer),
                f"{change.moved:.1e}",
                _unless_nan(change.error, ".1e"),
                _MARK * (name in beyond),
            )
            for name, change in self.values.items()
        ]
        yield "Values", ("value", "first", "finer", "moved", "error bar", ""), rows
        rows = [
            (
                name,
                f"{change.integrated:.2%}",
                f"{change.largest:.2%}",
                f"{change.at:.3g}",
                _unless_nan(change.within_error, ".0%"),
                _MARK * (name in beyond),
            )
            for name, change in self.curves.items()
        ]
        yield "Curves", ("curve", "integrated", "largest", "at omega", "in band", ""), rows

    def _verdict(self) -> list[str]:
        if self.beyond_errors:
            verdict = f"{_MARK} moved by more than twice its error: quote the change as its error."
        else:
            verdict = "All that has an error estimate moved by less than twice that."
        return [verdict, *(f"The finer result warns: {each}" for each in self.finer.warnings)]


def _settings(stored: Result | Solution) -> dict[str, str]:
    results: Sequence[Any] = [stored] if isinstance(stored, Result) else stored.impurities
    by_name: dict[str, list[object]] = {
        name: [getattr(result.settings, name) for result in results] for name in _SHOWN
    }
    by_name["n_keep"] = [r.settings.n_keep or f"up to {_most(r)}" for r in results]
    by_name["boson_levels"] = [", ".join(map(str, r.model.space.boson_levels)) for r in results]
    by_name["discarded weight"] = [f"{r.diagnostics['discarded_weight']:.1e}" for r in results]
    if isinstance(stored, Solution):
        by_name["residual"] = [f"{stored.residuals[-1]:.1e}"]
        if isinstance(lattice := stored.lattice, TightBinding):
            by_name["k-points"] = [" x ".join(map(str, lattice.points))]
    return {name: "; ".join(dict.fromkeys(map(plain_text, each))) for name, each in by_name.items()}


def _most(result: Result) -> int:
    return result.diagnostics["most_kept"]


def _unless_nan(number: float, form: str) -> str:
    return "" if math.isnan(number) else format(number, form)


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def picture_of_changes(curves: Mapping[str, CurveChange]) -> Figure:
    shown = list(curves.items())[:_MOST_PANELS]
    figure = Picture(figsize=(4.2 * len(shown), 5.5), layout="constrained")
    panels = figure.subplots(2, len(shown), sharex="col", squeeze=False, height_ratios=(2, 1))
    for (upper, lower), (name, change) in zip(panels.T, shown, strict=True):
        _draw(upper, lower, change)
        upper.set_title(name)
    panels[0, 0].legend()
    panels[1, 0].set_ylabel("finer − first")
    return figure


def _draw(upper: Axes, lower: Axes, change: CurveChange) -> None:
    """The line that moved most. A gap in the frequencies stays a gap."""
    line = np.abs(change.finer - change.curve).max(axis=0).argmax()
    omega, curve, finer = change.omega, change.curve[:, line], change.finer[:, line]
    size = np.abs(curve)
    reach = np.abs(omega[size >= _VISIBLE * size.max()]).max()
    has_gap = np.abs(omega).min() > change.widths.min()
    sides = [omega < 0, omega > 0] if has_gap else [np.full(len(omega), True)]
    for index, side in enumerate(sides):
        upper.plot(omega[side], curve[side], "C0", label=None if index else "first")
        upper.plot(omega[side], finer[side], "C3--", label=None if index else "finer")
        lower.plot(omega[side], (finer - curve)[side], "C3")
        if change.error is not None:
            band = change.error[side, line]
            lower.fill_between(omega[side], -band, band, color="C0", alpha=0.3, linewidth=0)
    lower.set_xlabel("ω")
    if has_gap:
        lower.set_xlim(-min(reach, 5 * np.abs(omega).min()), min(reach, 5 * np.abs(omega).min()))
    else:
        # Linear across the wide cells around zero, which would otherwise look like a kink.
        logarithmic_both_ways(lower, 4 * change.widths[np.abs(omega).argmin()], reach)
