"""Panels for a superconductor. Within a hard gap its curves hold poles, as very narrow spikes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from adanrg.dmft import Solution
from adanrg.interfaces.output.labels import distinct_flavours
from adanrg.solver import Result

ZOOM = 4  # in gaps
_SPIKE = 1e-4  # in gaps: nodes this near a pole are not drawn
_SPIKE_NODES = 9
_LEAST_WEIGHT = 1e-6
_SAMPLES = 800


def has_spikes(omega: np.ndarray, subgap: Any) -> bool:
    """In a warm bath the poles are broadened with the rest, and have no nodes of their own."""
    if subgap is None:
        return False
    near = np.abs(omega[:, None] - subgap.poles) < _SPIKE * subgap.gap
    return bool((near.sum(axis=0) >= _SPIKE_NODES).all())


def is_sharp(stored: Result | Solution) -> bool:
    if not isinstance(stored, Result) or not stored.has_subgap:
        return False
    return has_spikes(stored.omega, stored.subgap)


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


def broad_height(omega: np.ndarray, curves: np.ndarray, reach: float) -> float:
    """Without a hard gap: a limit that leaves out narrow peaks, such as states beyond a band."""
    places = reach * np.append(np.linspace(0, 1, _SAMPLES), np.geomspace(1e-8, 1, _SAMPLES))
    samples = np.abs([np.interp([*-places, *places], omega, curve) for curve in curves.T])
    return min(1.05 * np.abs(curves).max(), 2.5 * np.quantile(samples.max(axis=0), 0.99)) or 1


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
    twin.set(ylabel="weight of a pole of G (●)", ylim=(0, 1.15 * weights.max(initial=0) or 1))


def draw_anomalous(axes: Axes, stored: Any, name: str, reach: float) -> None:
    """Both parts of the anomalous `name`, for each orbital."""
    omega, curves = stored.omega, getattr(stored, f"anomalous_{name}")
    if has_gap := is_sharp(stored):
        kept = off_poles(stored.subgap, omega)
        curves = np.where(kept[:, None], curves, complex(np.nan, np.nan))
    for orbital, curve in enumerate(curves.T):
        label = f", orbital {orbital}" * (curves.shape[1] > 1)
        axes.plot(omega, curve.real, color=f"C{orbital}", label=f"Re{label}")
        axes.plot(omega, curve.imag, "--", color=f"C{orbital}", label=f"Im{label}")
        if isinstance(stored, Result):
            # The error is that of the absorptive part, which a phase turns into both.
            error = getattr(stored, f"anomalous_{name}_error")[:, orbital]
            for part in (curve.imag, curve.real)[: 1 + np.iscomplexobj(stored.pairing)]:
                band = omega, part - error, part + error
                axes.fill_between(*band, color=f"C{orbital}", alpha=0.25, linewidth=0)
    parts = np.nan_to_num(np.hstack([curves.real, curves.imag]))
    top = broad_height(omega, parts, reach)
    if has_gap:
        top = 1.5 * np.abs(continuum_range(omega, parts, stored.subgap.gap)).max()
        mark_gap(axes, stored.subgap.gap)
    axes.set_ylim(-top, top)
    symbol = {"green": "G", "self_energy": "Σ"}[name]
    axes.set(xlabel="ω", ylabel=f"anomalous {symbol}(ω)", xlim=(-reach, reach))
    axes.legend(loc="upper right")


def draw_levels(axes: Axes, x: np.ndarray, subgap: Any) -> None:
    """A dot for each level, at its `x` and coloured by its spin."""
    energies, errors, spins = subgap.energies, subgap.errors["energies"], subgap.spins
    exists = np.isfinite(energies)
    for spin in np.unique(spins[exists]):
        is_known = bool(np.isfinite(spin))
        shown = exists & (spins == spin if is_known else np.isnan(spins))
        # A colour belongs to a spin in every picture. Smaller dots leave a degenerate one visible.
        twice = round(2 * abs(spin)) if is_known else 7
        marker = "v" if spin < 0 else "o"
        style: dict[str, Any] = {"color": f"C{twice}", "markersize": max(7 - 1.5 * twice, 3)}
        label = f"spin {2 * spin:g}/2" if twice % 2 else f"spin {spin + 0:g}"
        label = label if is_known else "no conserved spin"
        axes.plot(x[shown], energies[shown], marker, label=label, clip_on=False, **style)
        axes.errorbar(x[shown], energies[shown], errors[shown], fmt="none", color=style["color"])
    axes.set_ylabel("energy above the ground state")
    axes.legend(loc="upper center", ncols=4, frameon=False, handletextpad=0, borderaxespad=0)


def draw_flow(axes: Axes, result: Result) -> None:
    """In gaps: the shells' scale falls to zero, and the levels do not."""
    flow = result.flow
    energies = flow.energies[:, :40] * flow.scale[:, None] / result.subgap.gap
    axes.plot(energies[::2], "C0", linewidth=0.7)
    axes.set_yscale("symlog", linthresh=1, linscale=2)
    axes.set(xlabel="every second shell", ylabel="energy / gap", ylim=(0, None))


def scale_response(axes: Axes, result: Result) -> None:
    """To the continuum of the curves drawn so far. A line between two levels leaves the top."""
    if axes.lines:
        omega, edge = np.asarray(axes.lines[0].get_xdata()), result.subgap.gap
        curves = np.column_stack([line.get_ydata() for line in axes.lines])
        axes.set_ylim(0, continuum_range(omega, curves, edge)[1])


def draw_ladder(axes: Axes, result: Result) -> None:
    subgap = result.subgap
    places = np.arange(len(subgap.energies))
    draw_levels(axes, places, subgap)
    axes.axhspan(subgap.gap, 1.1 * subgap.gap, color="0.85")
    axes.set(xlabel="sub-gap level", xlim=(-0.5, len(places) - 0.5), ylim=(0, 1.1 * subgap.gap))
    axes.set_xticks(places[:: len(places) // 12 + 1])
