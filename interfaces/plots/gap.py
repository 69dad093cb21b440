"""Panels for a superconductor. Within a hard gap its curves hold poles, as very narrow spikes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from adanrg.dmft import Solution
from adanrg.interfaces.output.labels import distinct_flavours
from adanrg.solver import Result

ZOOM = 4  # in gaps
_SPIKE = 1e-4  # in gaps: nodes this near a pole are not drawn
_LEAST_WEIGHT = 1e-6
_SAMPLES = 800


def off_poles(subgap: Any, omega: np.ndarray) -> np.ndarray:
    """Which frequencies lie outside the spikes of G."""
    distance = np.abs(omega[:, None] - subgap.poles).min(axis=1, initial=np.inf)
    return (distance > _SPIKE * subgap.gap) | (np.abs(omega) >= subgap.gap)


def continuum_range(omega: np.ndarray, curves: np.ndarray, gap: float) -> tuple[float, float]:
    """Limits for `curves` (n, lines) that neither a spike nor the edge's singularity sets."""
    above = gap * (1 + np.geomspace(1e-2, max(omega[-1] / gap, 1), _SAMPLES))
    samples = [np.interp([*-above, *above], omega, curve) for curve in curves.T]
    low, high = min(np.min(samples), 0), max(np.max(samples), 0)
    return (1.15 * low, 1.15 * high) if low < high else (0, 1)


def mark_gap(axes: Axes, gap: float) -> None:
    axes.axvspan(-gap, gap, color="0.93", zorder=0)


def draw_poles(axes: Axes, result: Result) -> None:
    """As stems, on a second axis that shows their weights."""
    subgap, twin = result.subgap, axes.twinx()
    weights = subgap.weights.real
    for flavour in distinct_flavours(result.model, weights) if len(weights) else ():
        shown = weights[:, flavour] > _LEAST_WEIGHT
        poles, heights = subgap.poles[shown], weights[shown, flavour]
        twin.vlines(poles, 0, heights, color=f"C{flavour}", linewidth=1)
        twin.plot(poles, heights, "o", color=f"C{flavour}", markersize=5)
    twin.set(ylabel="weight of a pole (●)", ylim=(0, 1.15 * weights.max(initial=0) or 1))


def draw_anomalous(axes: Axes, stored: Result | Solution, name: str, reach: float) -> None:
    """Both parts of the anomalous `name`, for each orbital."""
    omega, curves = stored.omega, getattr(stored, f"anomalous_{name}")
    if has_gap := isinstance(stored, Result) and getattr(stored, "has_subgap", False):
        kept = off_poles(stored.subgap, omega)
        curves = np.where(kept[:, None], curves, complex(np.nan, np.nan))
    for orbital, curve in enumerate(curves.T):
        label = f", orbital {orbital}" * (curves.shape[1] > 1)
        axes.plot(omega, curve.real, color=f"C{orbital}", label=f"Re{label}")
        axes.plot(omega, curve.imag, "--", color=f"C{orbital}", label=f"Im{label}")
    if has_gap:
        parts = np.nan_to_num(np.hstack([curves.real, curves.imag]))
        top = np.abs(continuum_range(omega, parts, stored.subgap.gap)).max()
        axes.set_ylim(-1.5 * top, 1.5 * top)
        mark_gap(axes, stored.subgap.gap)
    symbol = {"green": "G", "self_energy": "Σ"}[name]
    axes.set(xlabel="ω", ylabel=f"anomalous {symbol}(ω)", xlim=(-reach, reach))
    axes.legend(loc="upper right")


def draw_levels(axes: Axes, x: np.ndarray, energies: np.ndarray, spins: np.ndarray) -> None:
    """A dot for each level, coloured by its spin. The three arrays have one shape."""
    exists = np.isfinite(energies)
    for spin in np.unique(spins[exists]):
        is_known = bool(np.isfinite(spin))
        shown = exists & (spins == spin if is_known else np.isnan(spins))
        # A colour belongs to a spin in every picture. Smaller dots leave a degenerate one visible.
        twice = round(2 * abs(spin)) if is_known else 7
        marker = "v" if spin < 0 else "o"
        style = {"color": f"C{twice}", "markersize": max(7 - 1.5 * twice, 3)}
        label = (f"{round(2 * spin)}/2" if twice % 2 else f"{spin + 0:g}") if is_known else "none"
        axes.plot(x[shown], energies[shown], marker, label=label, clip_on=False, **style)
    axes.set_ylabel("energy above the ground state")
    axes.legend(title="spin")


def draw_ladder(axes: Axes, result: Result) -> None:
    subgap = result.subgap
    places = np.arange(len(subgap.energies))
    draw_levels(axes, places, subgap.energies, subgap.spins)
    axes.axhspan(subgap.gap, 1.1 * subgap.gap, color="0.85")
    axes.set(xlabel="sub-gap level", xlim=(-0.5, len(places) - 0.5), ylim=(0, 1.1 * subgap.gap))
    axes.set_xticks(places[:: len(places) // 12 + 1])
