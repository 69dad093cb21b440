"""The two kinds of bath that are fitted to Matsubara data: a few poles, or a smooth continuum."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import roots_sh_legendre

from adanrg.core.numerics.matrices import adjoint, congruent
from adanrg.solver.bath.fitting.entropy import fit_density, hermitian_rows
from adanrg.solver.bath.fitting.matsubara_data import MESH_ERROR, Octaves
from adanrg.solver.bath.matrix_channel import MatrixContinuum

_MOST_POLES = 6  # beside one orbital, these are solved without truncation
_RANK_GAP = 1e-6  # the singular values of a continuum never drop this steeply
_EXACT = 1e-7  # poles must reproduce the data this well, or a continuum is fitted
_SPACING = 0.025  # of the nodes, in log(omega)
_KNEE = 0.25  # below this fraction of the first frequency the nodes are evenly spaced
_REACH = 300.0  # of the nodes, in units of the bath's scale
_ACCURACY = 1e-6  # a closer fit of exact data would only add ripples
_TAIL = 0.3  # the weight that is cut off, in units of the root of the relative noise
_NEGLIGIBLE = 1e-7  # of the weight: the mesh ends where no more than this is left
# By trial: the prior is a power of a Lorentzian, in units of the bath's height and scale.
_PRIOR_HEIGHT, _PRIOR_WIDTH, _PRIOR_POWER = 2, 2, 4
_LEAST_NOISE, _MOST_NOISE = 1e-5, 1e-2  # bounds on the relative noise that sets `_TAIL`
_SPOILED = 1.2  # cut tails fade back in once the squared misfit has grown by this factor


@dataclass(frozen=True)
class Weights:
    """Hermitian `matrices` at ascending `energies`: residues of poles, or Gamma on a mesh."""

    energies: np.ndarray
    matrices: np.ndarray
    is_discrete: bool

    @classmethod
    def total(cls, parts: list["Weights"]) -> "Weights":
        """The sum of baths. The meshes of continua are parts of one and the same."""
        energies = np.unique(np.concatenate([part.energies for part in parts]))
        dtype = np.result_type(*(part.matrices for part in parts))
        matrices = np.zeros((len(energies), *parts[0].matrices.shape[1:]), dtype)
        for part in parts:
            matrices[np.searchsorted(energies, part.energies)] += part.matrices
        return cls(energies, matrices, parts[0].is_discrete)

    def mirrored(self) -> "Weights":
        return replace(self, energies=-self.energies[::-1], matrices=self.matrices[::-1])

    def symmetrized(self) -> "Weights":
        energies = (self.energies - self.energies[::-1]) / 2
        return replace(self, energies=energies, matrices=(self.matrices + self.matrices[::-1]) / 2)

    def transformed(self, R: np.ndarray) -> "Weights":
        return replace(self, matrices=congruent(self.matrices, R))

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        """Energies and couplings of as many levels as the ranks of the residues add up to."""
        strengths, vectors = np.linalg.eigh(self.matrices)
        pole, index = np.nonzero(strengths > 1e-13 * strengths[:, -1:])
        return self.energies[pole], vectors[pole, :, index] * strengths[pole, index, None] ** 0.5

    def delta(self, z: np.ndarray) -> np.ndarray:
        if self.is_discrete:
            return np.tensordot(1 / (z[:, None] - self.energies), self.matrices, 1)
        return MatrixContinuum(self.energies, self.matrices).delta(z)


def fit_poles(omega: np.ndarray, delta: np.ndarray) -> Weights | None:
    """The poles, if the data are exactly those of a few."""
    if not delta.any():
        return Weights(np.zeros(0), np.zeros((0, *delta.shape[1:])), True)
    rows = np.unique(np.geomspace(1, len(omega), 60).astype(int)) - 1
    z = np.append(1j * omega[rows], -1j * omega[rows])
    values = np.concatenate([delta[rows], adjoint(delta[rows])])
    # The columns of the Loewner matrix of the trace span the functions 1 / (z - pole).
    trace, odd = np.einsum("nii->n", values), np.tile(np.arange(len(rows)) % 2 == 1, 2)
    loewner = (trace[odd, None] - trace[~odd]) / (z[odd, None] - z[~odd])
    scales = np.abs(z) ** 0.5
    span, sizes, _ = np.linalg.svd(scales[odd, None] * loewner * scales[~odd])
    drops = np.flatnonzero(sizes[1:] < _RANK_GAP * sizes[:-1])
    if not len(drops) or (count := drops[0] + 1) > _MOST_POLES:
        return None
    span = span[:, :count]
    shift = np.linalg.lstsq(np.column_stack([span, scales[odd]]), z[odd, None] * span, rcond=None)
    energies = np.sort(np.linalg.eigvals(shift[0][:count]).real)

    kernel, data = hermitian_rows(1 / (1j * omega[:, None] - energies), delta, np.ones(len(omega)))
    norms = np.linalg.norm(kernel, axis=0)
    residues = np.tensordot(np.linalg.pinv(kernel / norms) / norms[:, None], data, 1)
    strengths, vectors = np.linalg.eigh(residues)
    strengths *= strengths > _EXACT * np.abs(strengths).max(axis=1, keepdims=True)
    residues = (vectors * strengths[:, None]) @ adjoint(vectors)
    if np.abs(np.tensordot(kernel, residues, 1) - data).max() > _EXACT * np.abs(data).max():
        return None
    return Weights(energies, residues, True)


def fit_continuum(omega: np.ndarray, delta: np.ndarray) -> Weights:
    """The Gamma of maximum entropy, with each octave of real frequencies counting alike."""
    data, knee = Octaves.of(omega, delta), _KNEE * omega[0]
    if not data.height.any():
        return Weights(_nodes(knee, 1), np.zeros((3, *delta.shape[1:])), False)
    scale, typical = data.extent
    nodes = _nodes(knee, int(np.arcsinh(_REACH * scale / knee) / _SPACING))
    rows = data.rows / data.errors[:, None]
    kernel, values = hermitian_rows(
        rows @ _hats(nodes, 1j * data.omega),
        data.values / data.errors[:, None, None],
        rows.sum(axis=1),
    )
    prior = _PRIOR_HEIGHT * typical / (1 + (nodes / (_PRIOR_WIDTH * scale)) ** 2) ** _PRIOR_POWER
    # Far weight barely shows in the data, so noise would put some there if it came as cheap.
    measure = _SPACING * (1 + (nodes / (_PRIOR_WIDTH * scale)) ** 2)
    floor = _ACCURACY * delta.shape[1] / MESH_ERROR
    gamma = fit_density(kernel, values, measure, prior, floor)
    if delta.shape[1] == 1:
        # Tails that the data do not need are cut off: they give the chain late, large hoppings.
        tail = _TAIL * np.sqrt(np.clip(data.scatter[0] / typical, _LEAST_NOISE, _MOST_NOISE))
        window = _window(nodes, gamma[:, 0, 0], tail)
        inside, compact = window > 0, np.zeros_like(gamma)
        compact[inside] = fit_density(
            kernel[:, inside], values, measure[inside], (prior * window)[inside], floor
        )
        before, after = (
            np.mean((np.tensordot(kernel, each, 1) - values) ** 2) for each in (gamma, compact)
        )
        # Where that spoils the fit, they fade back in.
        needed = np.clip(after / (_SPOILED * before + (10 * floor) ** 2) - 1, 0, 1)
        gamma = needed * gamma + (1 - needed) * compact
    # The mesh ends where the rest of Gamma no longer counts, in its weight or in Delta.
    height = np.einsum("nii->n", gamma).real
    height = height + height[::-1]
    outer = np.cumsum(height * np.maximum(np.abs(nodes), scale)) * _SPACING
    first = np.searchsorted(outer[1 : len(nodes) // 2], _NEGLIGIBLE * typical * scale)
    kept = slice(first, len(nodes) - first)
    return Weights(nodes[kept], gamma[kept], False)


def _window(nodes: np.ndarray, gamma: np.ndarray, tail: float) -> np.ndarray:
    """One, falling to zero within a step where this fraction of the weight is left on a side."""
    weight, index = cumulative_trapezoid(gamma, nodes, initial=0), np.arange(len(nodes))
    low, high = np.interp(np.array([tail, 1 - tail]) * weight[-1], weight, index)
    return np.clip(np.minimum(index - low, high - index) + 2, 0, 1)


def _nodes(knee: float, count: int) -> np.ndarray:
    positive = np.array([knee * math.sinh(_SPACING * k) for k in range(1, count + 1)])
    return np.concatenate([-positive[::-1], [0], positive])


def _hats(nodes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Delta(z) for a Gamma that is 1 at one node and 0 at the others, with z far from each step."""
    along, weights = roots_sh_legendre(3)
    steps = np.diff(nodes)[:, None]
    samples = steps * weights / np.pi / (z[:, None, None] - nodes[:-1, None] - steps * along)
    falling, rising = samples @ (1 - along), samples @ along
    return np.pad(falling, ((0, 0), (0, 1))) + np.pad(rising, ((0, 0), (1, 0)))
