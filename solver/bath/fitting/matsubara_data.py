"""Delta(i omega_n), checked and condensed to a few numbers per octave, with its noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from adanrg.core.errors import InputError
from adanrg.core.numerics.matrices import adjoint
from adanrg.core.numerics.meshes import sorted_table

MAX_WIDTH = 10
MIN_FREQUENCIES = 4
MESH_ERROR = 1e-4  # of Delta, where the fit's mesh has to stand in for a pole
_WIDEST_RANGE = 1e16
# Within an octave, a causal function is a polynomial in log(omega) of this order, to 1e-8.
_ORDER = 9
_SPARE_POINTS = 5  # beyond the order, to tell the noise
_SIGNIFICANT = 3  # times the noise: a lower Im Delta may be noise alone
# By trial, for the guess of the bath's extent and height that sets the fit's prior.
_EXTENT_DIVISOR, _WEIGHT_DIVISOR, _WIDER_BAND = 1.5, 4, 5
_STILL_HIGH = 0.5  # of Im Delta two octaves before the end; past the bath it would be a quarter
_NOISE_GROWTH = 1.5  # by trial: only a power of the noise above 1 / this is continued downwards


def positive_half(omega_n: ArrayLike, delta: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Ascending positive frequencies and matrices, using Delta(-i omega) = Delta(i omega)^+."""
    omega, table = sorted_table(omega_n, delta, "delta", axis="omega_n")
    if not np.iscomplexobj(delta):
        raise InputError("delta must be complex: the values Delta(i omega_n)")
    if not omega.all():
        raise InputError("omega_n holds 0: give the fermionic frequencies (2n + 1) pi T")
    if table.ndim > 1 and table.shape[1] > MAX_WIDTH:
        raise InputError(
            f"delta has {table.shape[1]} components, more than the {MAX_WIDTH} allowed"
        )
    if table.ndim < 3:
        table = table.reshape(len(table), -1, 1) * np.eye(table[0].size)
    order = np.argsort(np.abs(omega), kind="stable")
    table = np.where(omega[:, None, None] > 0, table, adjoint(table))[order].astype(complex)
    if np.count_nonzero(np.diff(np.abs(omega[order]))) + 1 < MIN_FREQUENCIES:
        raise InputError(f"omega_n must hold at least {MIN_FREQUENCIES} positive frequencies")
    omega = np.abs(omega[order])
    if omega[-1] > _WIDEST_RANGE * omega[0]:
        raise InputError(f"omega_n may span a factor of {_WIDEST_RANGE:g} at most")
    return omega, table


def merged(omega: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the mean of the values at each frequency that is listed more than once."""
    starts = np.flatnonzero(np.append(True, np.diff(omega) > 1e-9 * omega[1:]))
    counts = np.diff(starts, append=len(omega))
    return omega[starts], np.add.reduceat(delta, starts) / counts[:, None, None]


@dataclass(frozen=True)
class Octaves:
    """Least squares on all frequencies equals that on `values`, for which a causal function f
    predicts `rows @ f(i omega)`.
    """

    omega: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    noise: np.ndarray  # of each element at one frequency, near each of `omega`

    @classmethod
    def of(cls, omega: np.ndarray, delta: np.ndarray) -> "Octaves":
        edges = np.searchsorted(omega, omega[-1] * 0.5001 ** np.arange(60, 0, -1))
        nodes, rows, values, noise = [], [], [], []
        for part in np.split(np.arange(len(omega)), np.unique(edges[edges > 0])):
            if len(part) <= _ORDER:
                nodes.append(omega[part])
                rows.append(np.eye(len(part)))
                values.append(delta[part])
                noise.append(np.zeros(delta[part].shape))
                continue
            logs = np.log(omega[part] / omega[part[0]])
            left, right = np.linalg.qr(chebvander(2 * logs / logs[-1] - 1, _ORDER - 1))
            points = chebpts1(_ORDER)
            nodes.append(omega[part[0]] * np.exp((points + 1) / 2 * logs[-1]))
            rows.append(right @ np.linalg.inv(chebvander(points, _ORDER - 1)))
            values.append(np.tensordot(left.T, delta[part], 1))
            scatter = np.linalg.norm(delta[part] - np.tensordot(left, values[-1], 1), axis=0)
            spare = len(part) - _ORDER
            noise.append(np.array([scatter / spare**0.5 * (spare >= _SPARE_POINTS)] * _ORDER))
        condensed = np.concatenate(nodes)
        levels = _completed(condensed, np.concatenate(noise))
        return cls(condensed, block_diag(*rows), np.concatenate(values), levels)

    def noise_at(self, omega: np.ndarray) -> np.ndarray:
        return self.noise[np.searchsorted(self.omega[:-1], omega)]

    @cached_property
    def scatter(self) -> np.ndarray:
        """The noise of a typical element. It never falls: a bias there could pass for precision."""
        return np.maximum.accumulate(np.sqrt(np.mean(self.noise**2, axis=(1, 2))))

    @cached_property
    def height(self) -> np.ndarray:
        """|Im Delta| at `omega`, averaged over the diagonal, less what noise could add."""
        trace = np.linalg.solve(self.rows, np.einsum("nii->n", self.values).imag)
        return np.maximum(np.abs(trace) / self.values.shape[1] - _SIGNIFICANT * self.scatter, 0)

    @cached_property
    def extent(self) -> tuple[float, float]:
        """About the frequency past which the height falls as 1 / omega, and the height there."""
        # omega |Im Delta| rises to the bath's weight as omega passes the energies that hold it.
        weight = np.maximum.accumulate(self.omega * self.height)
        if not weight[-1]:
            return float(self.omega[-1]), 0.0
        scale = (
            np.average(self.omega**1.5, weights=np.diff(weight, prepend=0)) ** (2 / 3)
            / _EXTENT_DIVISOR
        )
        height = max(np.interp(scale, self.omega, weight), weight[-1] / _WEIGHT_DIVISOR) / max(
            scale, self.omega[0]
        )
        # A height that has not fallen by the last frequency leaves room for a wider band.
        return float(scale * (1 + _WIDER_BAND * self.height[-1] / self.height.max())), float(height)

    @cached_property
    def errors(self) -> np.ndarray:
        """What a fit may miss at one frequency near each of `omega`."""
        size = np.maximum(self.height, self.extent[1] or 1.0)
        return np.hypot(self.scatter, MESH_ERROR * size)

    @property
    def ends_inside_the_bath(self) -> bool:
        last, earlier = self.height[-1], np.interp(self.omega[-1] / 4, self.omega, self.height)
        return bool(last > _STILL_HIGH * earlier and last > _SIGNIFICANT * self.scatter[-1])


def _completed(omega: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The lowest frequencies are too far apart to show their noise. They get that of the next,
    or less if it clearly grows with frequency, as it does after Dyson's equation.
    """
    sizes = np.linalg.norm(noise, axis=(1, 2))
    if not len(known := np.flatnonzero(sizes)):
        return noise
    first, last = known[[0, -1]]
    growth = np.log(sizes[last] / sizes[first]) / np.log(omega[last] / omega[first])
    factors = np.minimum(omega / omega[first], 1) ** np.clip(_NOISE_GROWTH * growth - 1, 0, 2)
    return np.where(sizes[:, None, None] > 0, noise, factors[:, None, None] * noise[first])
