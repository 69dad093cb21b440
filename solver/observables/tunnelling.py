"""The differential conductance of a weak tip."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import PPoly
from scipy.special import expit

from adanrg.core.errors import InputError, finite_array, real_number
from adanrg.solver.bath.flavour_bath import FlavourBath
from adanrg.solver.spectra.curves import Curves
from adanrg.solver.spectra.dyson import Dyson

MAX_BIASES = 100_000
_THERMAL_REACH = 16  # in units of T: -f' has 2e-7 of its weight beyond
_STEPS = 1024  # of the kernel, on either side
_NARROWEST = 1e-8  # of the bias: a kernel that is narrower would lose digits, and changes nothing
_AT_ONCE = 1000  # biases


@dataclass(frozen=True, eq=False)
class Tip:
    """The arguments of `Result.tunnelling_conductance`, for a file, a picture or a sweep."""

    bias: Any
    fano: float | None = None
    modulation: float = 0.0

    def __post_init__(self) -> None:
        bias = finite_array("bias", self.bias, real=True)
        if not 0 < bias.size <= MAX_BIASES:
            raise InputError(f"bias must have 1 to {MAX_BIASES} values, not {bias.size}")
        fano = None if self.fano is None else real_number("fano", self.fano)
        modulation = real_number("modulation", self.modulation, at_least=0)
        vars(self).update(bias=bias, fano=fano, modulation=modulation)

    def averaged(self, omega: np.ndarray, curve: np.ndarray, temperature: float) -> np.ndarray:
        """A piecewise-linear curve under -f' and the lock-in's half ellipse, at each bias.

        The kernel is a staircase, and the curve is integrated exactly under each step. So a peak
        keeps its weight however sharp it is.
        """
        bias, reach = self.bias.ravel(), _THERMAL_REACH * temperature + self.modulation
        values = np.interp(bias, omega, curve)
        if not reach:
            return values.reshape(self.bias.shape)
        edges = reach / (_STEPS + 0.5) * (np.arange(-_STEPS, _STEPS + 2) - 0.5)
        with np.errstate(divide="ignore"):
            x, thermal = np.clip(edges / self.modulation, -1, 1), expit(edges / temperature)
        ellipse = np.arcsin(x) + x * np.sqrt(1 - x**2)
        kernel = np.convolve(np.diff(thermal), np.diff(ellipse), "same")
        kernel /= kernel.sum() * (edges[1] - edges[0])
        # Each half is integrated outwards from zero, which keeps the digits of small energies.
        upper, lower = (_integral(sign * omega[::sign], curve[::sign]) for sign in (1, -1))
        smeared = np.flatnonzero(reach > _NARROWEST * np.abs(bias))
        for rows in np.array_split(smeared, len(smeared) // _AT_ONCE + 1):
            points = bias[rows, None] + edges
            area = upper(np.maximum(points, 0)) - lower(np.maximum(-points, 0))
            values[rows] = np.diff(area) @ kernel
        return values.reshape(self.bias.shape)


def _integral(omega: np.ndarray, curve: np.ndarray) -> PPoly:
    """From zero on. The curve is constant beyond its last node."""
    nodes = np.append(0, omega[omega > 0])
    values = np.interp(nodes, omega, curve)
    slopes = np.append(np.diff(values) / np.diff(nodes), 0)
    return PPoly(np.array([slopes, values]), np.append(nodes, 2 * nodes[-1])).antiderivative()


def normal_gamma(bath: FlavourBath) -> np.ndarray:
    """By flavour, the Gamma of a superconductor's normal state. Of a table, it is the median."""
    if bath.leads is not None:
        return np.full(len(bath.channels), bath.leads.gamma.sum())
    extent = max(channel.extent for channel in bath.channels)
    table = bath.gamma(np.linspace(-extent, extent, 1000)).diagonal(0, 1, 2).real
    return np.array([np.median(each[each > 0]) if each.any() else 0.0 for each in table.T])


def local_density(
    dyson: Dyson, curves: Curves, green: np.ndarray, fano: float | None
) -> np.ndarray:
    """What the tip sees, in units of the bare, normal surface. `green` is that of the scatterer.

    With g = Delta / Gamma, which is -i for a metal, that is -Im[g + (g + q) Gamma G (g + q)].
    In a superconductor these are Nambu matrices, and q changes its sign for the holes.
    """
    omega, bath, flavours = curves.omega, dyson.bath, len(dyson.bath.channels)
    is_spin = dyson.t_operator_rows.start > 0
    if not bath.has_pairs:
        assert fano is not None
        gamma = bath.gamma(omega, past_edges=is_spin)
        product = np.einsum("nfg,ngf->n", gamma, dyson.particles(green)) / flavours
        return 1 + (1 - fano**2) * product.imag + 2 * fano * product.real
    roots = np.tile(np.sqrt(normal_gamma(bath)), 2)
    total = np.outer(roots, roots) * green
    if fano is not None:
        units, q = np.outer(roots, roots) + 1e-300, np.diag(np.repeat([fano, -fano], flavours))
        g = bath.nambu_delta(omega) / units
        g *= ((np.abs(omega) != dyson.gap) | (omega == 0))[:, None, None]  # it is infinite there
        if is_spin:  # its raw T-matrix would not cancel the singularity of g at the edge
            own = curves.green / units * np.tile([each.weight for each in bath.channels], 2)
            total = own + q @ total @ g + g @ total @ q + q @ total @ q
        else:
            # Outside the gap, Dyson's equation turns g into what is finite at the edge.
            atom = omega[:, None, None] * np.eye(2 * flavours) - dyson.levels - curves.self_energy
            inside = (np.abs(omega) < dyson.gap * dyson.has_sharp_gap)[:, None, None]
            g = np.where(inside, g, atom / units)
            total = (g + q) @ total @ (g + q) - g
    return -np.einsum("nii->n", dyson.particles(total)).imag / flavours
