"""What the engine is given: a local system and the sites that join it, as reduced matrices."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from adanrg.solver.symmetry.groups import Label, Symmetry


@dataclass(frozen=True)
class SiteOperators:
    """Tensor operators of one rank on one site: (operator, copy, multiplet, multiplet)."""

    rank: Label
    elements: np.ndarray


@dataclass(frozen=True)
class Hopping:
    """The term sum_iq A_iq^+ B_iq + h.c., between the coupling operator A and the new site's B."""

    operator_key: Hashable
    rank: Label
    elements: np.ndarray  # as in `SiteOperators`
    slope: np.ndarray  # the derivative of `elements` with respect to z
    # With V this term and R any operator of the shell before, the mean over the site's states is
    # V R V = sum_ijq (strength[0, 0, i, j] A_jq R A_iq^+ + strength[0, 1, i, j] A_iq^+ R A_jq).
    # strength[1] is that times the energy which the site gains or loses on the way.
    strength: np.ndarray


@dataclass(frozen=True)
class Site:
    """One step of the iteration. The first site is the local system, with no hoppings."""

    labels: tuple[Label, ...]
    hamiltonian: np.ndarray
    slope: np.ndarray
    hoppings: tuple[Hopping, ...]
    coupling_operators: dict[Hashable, SiteOperators]  # the operators that later sites couple to
    # Combinations of a hopping's end that stay open. They stand before the site's own operators.
    waiting: dict[Hashable, np.ndarray]
    omitted_coupling: float  # the largest one of all later sites
    # The same without hoppings that only give a later level its energy. It sets the kept count.
    perturbation: float


@dataclass(frozen=True)
class CorrelatorSet:
    """Local operators T_i of one rank, and the pairs whose correlation <{T_i^+, T_j}> is wanted.

    Each row of `pairs` is (i, j, part), with part 0 for the real and 1 for the imaginary part of
    the weight. `adjoint_phases`, if the operators have them, halve the work. Scalar operators are
    measured from their mean. With a real Hamiltonian, the operators must be real.

    With `reflected`, all columns follow once more with omega reversed. That gives the correlations
    of the adjoints for free, and keeps particle-hole symmetry exact.
    """

    operators: SiteOperators
    pairs: np.ndarray
    adjoint_phases: np.ndarray | None
    reflected: bool


@dataclass(frozen=True)
class Problem:
    symmetry: Symmetry
    sites: tuple[Site, ...]
    correlator_sets: tuple[CorrelatorSet, ...]
    temperature: float
    gap: float = 0.0  # if the bath has one, whose edge and inner levels are to be resolved

    @property
    def dtype(self) -> np.dtype:
        """Real, unless some term of the Hamiltonian is complex."""
        arrays = [site.hamiltonian for site in self.sites]
        for site in self.sites:
            arrays += [site.slope, *site.waiting.values()]
            arrays += [part for each in site.hoppings for part in (each.elements, each.slope)]
        return np.result_type(*{array.dtype for array in arrays})
