"""The hybridization function: all that a solver needs to know about the bath."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, finite_array, real_number, switch
from adanrg.core.numerics.matrices import diagonal_matrices, off_diagonal
from adanrg.core.numerics.meshes import sorted_table
from adanrg.solver.bath.channel import Channel, Continuum, Poles
from adanrg.solver.bath.fitting.matsubara_fit import fit_matsubara
from adanrg.solver.bath.fitting.retarded import split_delta
from adanrg.solver.bath.leads import Leads
from adanrg.solver.bath.matrix_channel import MatrixChannel, MatrixContinuum, MatrixPoles
from adanrg.solver.bath.paired_channel import hard_gap, nambu_table
from adanrg.solver.bath.tables import ROUNDING, checked_gamma

MAX_POLES = 1000
_SEMICIRCLE_POINTS = 2000


@dataclass(frozen=True, eq=False)
class Continuation:
    """What a loop holds fixed between its solves, so that they are smooth in Gamma.

    It rides on the bath, since a wrapper of the solver may have only `solve(hybridization)`.
    """

    band_edge: float | None = None
    self_consistent: bool = False
    kept_counts: np.ndarray | None = None  # rows of (index of z, shell, multiplets, *label)
    side_coupled_sites: np.ndarray = field(default_factory=lambda: np.zeros(0))  # as it was stored

    def __post_init__(self) -> None:
        if self.band_edge is not None:
            object.__setattr__(self, "band_edge", real_number("band_edge", self.band_edge, above=0))
        object.__setattr__(self, "self_consistent", switch("self_consistent", self.self_consistent))


class EarlierResult(Protocol):
    @property
    def kept_states(self) -> np.ndarray: ...


class Hybridization:
    """The bath, as a table of Gamma(omega) = -Im Delta(omega).

        Gamma(omega) = pi sum_k |V_k|^2 delta(omega - e_k)
        Delta(z) = integral of Gamma(omega) / (pi (z - omega))

    Gamma is linear between the given points, and zero outside them.

    Args:
        omega: Up to 10 million frequencies, ascending or descending. A repeated value is a step.
        gamma: Of shape (n,) for all flavours alike, (n, W) for a diagonal, or (n, W, W) for
            Hermitian matrices with no negative eigenvalue. W counts the orbitals (both spins alike)
            or the flavours. A column of zeros leaves an orbital without a bath.
        onsite: Delta(infinity): a number, (W,) or (W, W).
        anomalous: Makes the bath a singlet superconductor. It is the element of Gamma between d_up
            and d_dn^+, has the shape of `gamma` with W the orbitals, may be complex, and is odd.
        band_edge: Where the logarithmic grid starts. By default it follows the weight of Gamma.
        self_consistent: Marks the bath of a loop. The default broadening does not need it. It
            steadies the widths of `Adaptive`, and treats a superconductor's gap as soft.
        like: Near the end of a loop, its last result. A solve then keeps the same states, and so
            is smooth in Gamma too.

    Examples:
        A box has Delta(i) = -i Gamma / 2:

        >>> bath = Hybridization([-1, 1], [0.1, 0.1])
        >>> print(f"{bath.delta([1j])[0].imag:.6f}")
        -0.050000
    """

    def __init__(
        self,
        omega: ArrayLike,
        gamma: ArrayLike,
        onsite: ArrayLike = 0.0,
        *,
        anomalous: ArrayLike | None = None,
        band_edge: float | None = None,
        self_consistent: bool = False,
        like: EarlierResult | None = None,
    ) -> None:
        self.omega, table = sorted_table(omega, gamma, "gamma")
        self.gamma = checked_gamma(self.omega, table)
        self.onsite = _onsite(onsite)
        self.anomalous = None if anomalous is None else self._checked_anomalous(omega, anomalous)
        self.leads: Leads | None = None  # of `bcs`
        self._recipe: tuple[str, dict[str, Any]] | None = None  # the call that a sweep varies
        self.poles: tuple[np.ndarray, np.ndarray] | None = None
        self.misfit: float | None = None  # of `from_matsubara`
        if like is not None and not hasattr(like, "kept_states"):
            raise InputError(f"like must be an earlier result of NRGSolver, not {like!r}")
        counts = (
            ()
            if like is None
            else (like.kept_states, getattr(like, "_side_coupled_sites", np.zeros(0)))
        )
        self.continuation = Continuation(band_edge, self_consistent, *counts)
        self.omega.flags.writeable = self.gamma.flags.writeable = False

    def _checked_anomalous(self, omega: ArrayLike, anomalous: ArrayLike) -> np.ndarray:
        table = sorted_table(omega, anomalous, "anomalous")[1]
        if table.shape != self.gamma.shape:
            raise InputError(
                f"anomalous must have the shape of gamma, {self.gamma.shape}, not {table.shape}"
            )
        self._nambu = nambu_table(self.omega, _as_matrices(self.gamma), _as_matrices(table))
        table.flags.writeable = False
        return table

    def _made_by(self, name: str, **arguments: ArrayLike) -> "Hybridization":
        plain = {key: np.array(value, float).tolist() for key, value in arguments.items()}
        self._recipe = name, plain
        return self

    @property
    def band_edge(self) -> float | None:
        """The start of the logarithmic grid, if it was given."""
        return self.continuation.band_edge

    @property
    def self_consistent(self) -> bool:
        """Whether the bath is marked as that of a loop."""
        return self.continuation.self_consistent

    @classmethod
    def flat(cls, gamma: float, half_bandwidth: float = 1.0) -> "Hybridization":
        """A box: Gamma(omega) = `gamma` for |omega| <= `half_bandwidth`, and zero outside."""
        edge = real_number("half_bandwidth", half_bandwidth, above=0)
        bath = cls([-edge, edge], [real_number("gamma", gamma, at_least=0)] * 2)
        return bath._made_by("flat", gamma=gamma, half_bandwidth=edge)

    @classmethod
    def semicircular(cls, gamma: float, half_bandwidth: float = 1.0) -> "Hybridization":
        """A semicircle: Gamma(omega) = `gamma` sqrt(1 - (omega / `half_bandwidth`)^2)."""
        edge = real_number("half_bandwidth", half_bandwidth, above=0)
        steps = np.arange(-_SEMICIRCLE_POINTS, _SEMICIRCLE_POINTS + 1) / _SEMICIRCLE_POINTS
        x = np.sign(steps) * np.sin(np.abs(steps) * np.pi / 2)
        bath = cls(edge * x, real_number("gamma", gamma, at_least=0) * np.sqrt(1 - x**2))
        return bath._made_by("semicircular", gamma=gamma, half_bandwidth=edge)

    @classmethod
    def bcs(
        cls,
        gamma: ArrayLike,
        gap: ArrayLike,
        phase: ArrayLike = 0.0,
        half_bandwidth: ArrayLike = 1.0,
    ) -> "Hybridization":
        """Flat superconducting leads, which add up to one channel for each orbital.

            H = sum_k xi_k c^+ c - (gap exp(i phase) c_k,up^+ c_-k,dn^+ + h.c.)

        Each argument is a number, or a list with one for each of up to 100 leads.

        Args:
            gamma: The lead's Gamma in the normal state.
            gap: Its gap, up to 1000 half bandwidths. Zero makes it a normal lead.
            phase: The phase of the gap, in radians.
            half_bandwidth: The largest |xi_k|.
        """
        given = {"gamma": gamma, "gap": gap, "phase": phase, "half_bandwidth": half_bandwidth}
        leads = Leads.checked(**given)
        omega, normal, anomalous = leads.tables()
        bath = cls(omega, normal, anomalous=anomalous)
        bath.leads = leads
        return bath._made_by("bcs", **given)

    @classmethod
    def from_delta(
        cls,
        omega: ArrayLike,
        delta: ArrayLike,
        *,
        eta: float = 0.0,
        band_edge: float | None = None,
        self_consistent: bool = False,
    ) -> "Hybridization":
        """The bath of a complex, retarded Delta. A constant in its real part becomes `onsite`.

        An `InputNotice` reports noise in the sign of Im Delta, and weight beyond the ends of
        `omega` that Re Delta reveals.

        Args:
            omega: The real frequencies, shape (n,).
            delta: Delta(omega + i eta), of shape (n,), (n, W) or (n, W, W).
            eta: The host's broadening, which is undone.
            band_edge: As for the class.
            self_consistent: As for the class.
        """
        mesh, table = sorted_table(omega, delta, "delta")
        if not np.iscomplexobj(delta):
            raise InputError(
                "delta must be complex; for Gamma alone use Hybridization(omega, gamma)"
            )
        parts = split_delta(mesh, table, real_number("eta", eta, at_least=0))
        return cls(*parts, band_edge=band_edge, self_consistent=self_consistent)

    @classmethod
    def from_matsubara(
        cls,
        omega_n: ArrayLike,
        delta: ArrayLike,
        *,
        tolerance: float = 0.01,
        band_edge: float | None = None,
        self_consistent: bool = False,
    ) -> "Hybridization":
        """A causal bath and a constant, fitted to Delta on the Matsubara axis.

        Such data fix Matsubara and static results, but little real-frequency detail. The attribute
        `misfit` is the fit's root-mean-square error, relative to Delta - `onsite`.

        Args:
            omega_n: At least 4 real, sorted frequencies of one sign or both, shape (n,). They may
                be sparse, and should reach to several times the bandwidth.
            delta: Delta(i omega_n), of shape (n,), (n, W) or (n, W, W), with W up to 10.
            tolerance: A misfit above this plus twice the data's noise is refused as not causal.
            band_edge: As for the class.
            self_consistent: As for the class.
        """
        fit = fit_matsubara(omega_n, delta, real_number("tolerance", tolerance, above=0))
        bath = (cls.from_poles if fit.is_discrete else cls)(fit.energies, fit.values, fit.onsite)
        bath.continuation = Continuation(band_edge, self_consistent)
        bath.misfit = fit.misfit
        return bath

    @classmethod
    def from_poles(
        cls, energies: ArrayLike, couplings: ArrayLike, onsite: ArrayLike = 0.0
    ) -> "Hybridization":
        """A bath of discrete levels. Up to 14 flavours in all are solved without truncation.

            Delta_fg(z) = sum_k V[k, f] conj(V[k, g]) / (z - energies[k])

        There is no continuum to restore, so a result's `green` equals its `green_raw`.

        Args:
            energies: Up to 1000 levels, shape (K,).
            couplings: V. With the shape (K,), each flavour has its own copy of the levels, and with
                (K, orbitals) each spin. It may also be (K, F).
            onsite: As for the class.
        """
        levels = np.atleast_1d(finite_array("energies", energies, real=True))
        amplitudes = np.atleast_1d(finite_array("couplings", couplings))
        if levels.ndim != 1 or amplitudes.ndim > 2 or len(amplitudes) != len(levels):
            raise InputError(
                "energies must have shape (K,) and couplings (K,) or (K, W), with the same length "
                f"K, not {levels.shape} and {amplitudes.shape}"
            )
        if len(levels) > MAX_POLES:
            raise InputError(f"{len(levels)} poles are more than the limit of {MAX_POLES}")
        hybridization = cls([-1, 1], np.zeros((2, *amplitudes.shape[1:])), onsite)
        hybridization.poles = levels, amplitudes
        return hybridization

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether Delta(z) less `onsite` has no off-diagonal elements."""
        if self.poles is None:
            return self.gamma.ndim < 3 or not off_diagonal(self.gamma).any()
        if self.poles[1].ndim == 1:
            return True
        residues = MatrixPoles(*self.poles).residues[:, None]
        return all(off_diagonal(r).max() <= ROUNDING * np.abs(r).max() for r in residues)

    @cached_property
    def gap(self) -> float:
        """The energy within which a superconducting bath has no states at all; or else zero."""
        return 0.0 if self.anomalous is None else hard_gap(self._nambu.trace)

    def delta(self, z: ArrayLike) -> np.ndarray:
        """Delta(z) less `onsite`, at complex frequencies `z`. A real z means z + i0.

        The shape is that of `z`, with one more axis if flavours differ, and two if they mix.
        """
        if not self.is_diagonal:
            return self._matrix.delta(z)
        values = np.stack([channel.delta(z) for channel in self._channels], axis=-1)
        return values[..., 0] if self.gamma.ndim == 1 else values

    def __repr__(self) -> str:
        fitted = "" if self.misfit is None else f", fitted with misfit {self.misfit:.1e}"
        if self.poles is not None:
            return f"<Hybridization of {len(self.poles[0])} poles{fitted}>"
        if self.leads is not None:
            return f"<Hybridization of {len(self.leads.gap)} superconducting lead(s)>"
        span = f"[{self.omega[0]:g}, {self.omega[-1]:g}]"
        return f"<Hybridization on {len(self.omega)} points in {span}{fitted}>"

    @cached_property
    def _matrix(self) -> MatrixChannel:
        """The bath as matrices. They are 1 by 1 if all flavours are alike."""
        if self.poles is not None:
            energies, couplings = self.poles
            columns = couplings if couplings.ndim == 2 else couplings[:, None]
            return MatrixPoles(energies, columns).real_if_possible()
        return MatrixContinuum(self.omega, _as_matrices(self.gamma))

    @cached_property
    def _channels(self) -> list[Channel]:
        if self.poles is not None:
            energies, couplings = self.poles
            columns = couplings.T if couplings.ndim == 2 else [couplings]
            return [Poles.merged(energies, np.abs(column) ** 2) for column in columns]
        table = np.einsum("nii->ni", self.gamma) if self.gamma.ndim == 3 else self.gamma
        return [Continuum(self.omega, column) for column in table.reshape(len(table), -1).T]


def _as_matrices(table: np.ndarray) -> np.ndarray:
    return table if table.ndim == 3 else diagonal_matrices(table.reshape(len(table), -1))


def _onsite(onsite: ArrayLike) -> float | np.ndarray:
    value = finite_array("onsite", onsite)
    if value.ndim > 2 or (value.ndim == 2 and value.shape[0] != value.shape[1]) or not value.size:
        raise InputError(f"onsite must be a number or have shape (W,) or (W, W), not {value.shape}")
    mirror = value.conj().T
    if np.abs(value - mirror).max() > ROUNDING * np.abs(value).max():
        raise InputError("onsite must be real, or a Hermitian matrix")
    value = finite_array("onsite", (value + mirror) / 2)
    return float(value) if value.ndim == 0 else value


def adjusted(
    bath: Hybridization,
    onsite: ArrayLike = 0.0,
    band_edge: float | None = None,
    self_consistent: bool | None = None,
) -> Hybridization:
    """With `onsite` added to its own, and the other two replaced if they are given.

    A solve in it chooses its states afresh.
    """
    other, edge = copy.copy(bath), bath.band_edge if band_edge is None else band_edge
    other.onsite = _sum(np.asarray(bath.onsite), np.asarray(_onsite(onsite)))
    in_loop = bath.self_consistent if self_consistent is None else self_consistent
    other.continuation = Continuation(edge, in_loop)
    return other


def _sum(one: np.ndarray, other: np.ndarray) -> float | np.ndarray:
    """Of two constants, each a number, a diagonal or a matrix, by orbital or by flavour."""
    sizes = [len(each) for each in (one, other) if each.ndim]
    if not sizes:
        return float(one + other)
    if max(sizes) not in (min(sizes), 2 * min(sizes)):
        raise InputError(f"onsite has {sizes[1]} components, and the file {sizes[0]}")
    matrices = [each if each.ndim == 2 else np.diag(np.atleast_1d(each)) for each in (one, other)]
    total = np.sum([np.kron(m, np.eye(max(sizes) // len(m))) for m in matrices], axis=0)
    return total if 2 in (one.ndim, other.ndim) else total.diagonal().copy()
