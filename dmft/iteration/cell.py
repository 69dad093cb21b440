"""The sites of a cell: which are solved, and which symmetries their baths keep."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from adanrg.core.errors import InputError
from adanrg.core.numerics.matrices import diagonal_matrices
from adanrg.dmft.iteration.double_counting import DoubleCounting, Stated
from adanrg.dmft.iteration.equivalence import EquivalentSite, SharedSymmetry
from adanrg.dmft.iteration.hartree import Hartree
from adanrg.dmft.iteration.pairing import PARTICLE_HOLE, PARTS, SINGLET, paired_basis
from adanrg.dmft.iteration.requirements import stated_fields
from adanrg.dmft.iteration.symmetry import Operation, coordinates, symmetrized
from adanrg.dmft.lattices.sites import Sites
from adanrg.dmft.lattices.sublattices import Bonds
from adanrg.solver.model.models import field_vector

_ROUNDING = 1e-14
_LEAST_GAIN = 0.25  # of all bonds: opposite moments less parallel ones
# Of one band, as (order of frequencies, spins flipped, the deviation that is only rounding).
# No field breaks the second, so it may allow for the solver's single precision.
_MIGHT_HOLD = ((1, True, 1e-10), (-1, True, 1e-6), (-1, False, 1e-10))


class Reflection(NamedTuple):
    """Gamma equals gamma[::`frequencies`] @ `columns`, if it does so `within` this weight."""

    frequencies: int
    columns: np.ndarray
    within: float


class Cell:
    """It keeps exactly what lattice and models share, so that the solver can use it.

    One band gets a column for each flavour instead. Its solver may then break any symmetry.
    `models` and `kinds` run over all sites, and those of one kind have the same solver. The
    attributes `solved`, `equivalents`, `bases` and `levels` are those of `SharedSymmetry`.
    """

    def __init__(
        self,
        sites: Sites,
        models: Sequence[Any],
        kinds: Sequence[int],
        filling: float | None,
        order: str,
        double_counting: Stated,
        is_one_band: bool,
        has_disorder: bool = False,
    ) -> None:
        self.sites, self.models, self.filling, self.order = sites, models, filling, order
        self.is_one_band = is_one_band
        self.double_counting = DoubleCounting(double_counting, models)
        self.hartree = Hartree(sites, models, self.double_counting)
        self.seeds = [
            -sign * spin_z(model) for sign, model in zip(signs(order, sites), models, strict=True)
        ]
        self._known_particle_hole_forms: list[Operation] | None = None
        self.notes: list[str] = []  # what a user should know, although it is no fault
        if order == "antiferromagnetic" and _is_frustrated(sites):
            self.notes.append(
                "the moments alternate along correlated, which makes many neighbours parallel; "
                "for Néel order, list the sites so that neighbours alternate, "
                "and leave ordering_vector out"
            )
        if len(sites.ligands) and any(field_vector(getattr(m, "B", 0))[:2].any() for m in models):
            raise InputError("with ligands, the field B must lie along z")
        if len(sites.ligands) and len(stated_fields(models)) > 1:
            self.notes.append("the sites' fields B differ, so none of them acts on the ligands")
        if is_one_band:
            self.equivalents = one_band_equivalents(models[0], len(sites))
            self.solved = list(range(self.equivalents[-1].source + 1))
            self.bases = [diagonal_matrices(np.eye(models[0].flavours))] * len(self.solved)
            self.levels = sites.levels[: len(self.solved)]
            return
        alike = list(zip(kinds, self.double_counting.constants.tolist(), strict=True))
        sites = sites.given if sites.is_paired else sites
        symmetry = SharedSymmetry(sites, models, alike, self.seeds)
        if len(symmetry.solved) > 1 and (coarse := sites.lattice.on_its_mesh) is not None:
            on_mesh = SharedSymmetry(sites.on(coarse), models, alike, self.seeds)
            if len(on_mesh.solved) < len(symmetry.solved):
                self.notes.append(
                    "sites that are equivalent on the lattice's own k-mesh are solved once, in the "
                    f"mean of their baths. Interpolation makes those differ by "
                    f"{symmetry.mismatch(on_mesh.equivalents):.1%}; a _wsvec.dat would mend that"
                )
                symmetry = on_mesh
        self.solved, self.equivalents = symmetry.solved, symmetry.equivalents
        self.bases, self.levels = symmetry.bases, symmetry.levels
        # With ligands, only a given mu tells whether the loop sits at the symmetric point.
        is_half_filled = filling == sites.given.flavours / 2 and not len(sites.ligands)
        if (filling is None or is_half_filled) and not has_disorder:
            half_filled = self.double_counting.potentials(self.site_sizes / 2)
            self._known_particle_hole_forms = symmetry.particle_hole_forms(
                half_filled.tolist(), self.hartree.centre
            )
        self._normal_bases = self.bases
        if self.sites.is_paired:
            self.bases = [paired_basis(basis) for basis in self.bases]

    @cached_property
    def site_sizes(self) -> np.ndarray:
        return np.array([model.flavours for model in self.models])

    @property
    def fixed_charges(self) -> np.ndarray | None:
        """By site, the electrons that it must hold, if the filling alone tells."""
        if self.filling is None or len(self.sites.ligands) or len(self.solved) > 1:
            return None
        return np.full(len(self.sites), self.filling / len(self.sites.given))

    def counted_charges(self, occupations: np.ndarray, on_impurities: np.ndarray) -> np.ndarray:
        """By site, the N of the double counting, for the lattice's `occupations` by flavour."""
        if self.fixed_charges is not None:
            return self.fixed_charges
        if not self.sites.hopping:  # an atom's peaks are broadened only to show them
            return on_impurities
        return np.array([occupations[own].sum() for own in self.sites.members])

    @property
    def sizes(self) -> list[int]:
        """The flavours of each solved site."""
        return self.site_sizes[self.solved].tolist()

    @cached_property
    def basis(self) -> np.ndarray:
        """Of the solved sites side by side."""
        empty = [np.zeros((size, size)) for size in self.sizes]
        return np.array(
            [
                block_diag(*empty[:i], matrix, *empty[i + 1 :])
                for i, basis in enumerate(self.bases)
                for matrix in basis
            ]
        )

    def columns(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        """The coordinates in `basis` of the Hermitian matrices (n, F, F) of each solved site."""
        return np.hstack(
            [coordinates(*pair).real for pair in zip(matrices, self.bases, strict=True)]
        )

    def means(self, matrices: Sequence[np.ndarray]) -> list[np.ndarray]:
        """From all sites to the solved ones, each the mean over its equivalent sites."""
        pairs = list(zip(self.equivalents, matrices, strict=True))
        return [
            np.mean(
                [rotation.inverse(each) for (source, rotation), each in pairs if source == i],
                axis=0,
            )
            for i in range(len(self.solved))
        ]

    @cached_property
    def opposites(self) -> tuple[int, ...]:
        """For each site of an antiferromagnet, one that is the same with its spins swapped.

        Empty if there is none, or if anything mixes the spins.
        """
        if self.order != "antiferromagnetic" or self.sites.spins != 2:
            return ()
        random = np.random.default_rng(0)
        trials = [np.tensordot(random.normal(size=len(each)), each, 1) for each in self.bases]
        on_sites = [rotation(trials[source]) for source, rotation in self.equivalents]
        if any(each[::2, 1::2].any() for each in on_sites):
            return ()
        ups = [(each[::2, ::2], each[1::2, 1::2]) for each in on_sites]
        found = [
            [j for j, up in enumerate(ups) if up[0].shape == a.shape and np.allclose(up, (b, a))]
            for a, b in ups
        ]
        return tuple(each[0] for each in found) if all(found) else ()

    def symmetric_part(self, index: int, sigma: np.ndarray) -> np.ndarray:
        return symmetrized(sigma, self.bases[index])

    def is_particle_hole_symmetric(self, mu: float) -> bool:
        """Whether particle-hole symmetry is imposed, since the loop sits where it holds."""
        if self._known_particle_hole_forms is None:
            return False
        is_near = abs(mu - self.hartree.centre) <= _ROUNDING * (abs(mu) + self.sites.scale)
        return self.filling is not None or is_near

    def reflections(self, mu: float) -> list[Reflection]:
        particle_hole_forms = []
        if self._known_particle_hole_forms is not None and self.is_particle_hole_symmetric(mu):
            pairs = zip(self._known_particle_hole_forms, self._normal_bases, strict=True)
            particle_hole_forms = [
                block_diag(*(coordinates(rotation(basis), basis).real for rotation, basis in pairs))
            ]
        if self.sites.is_paired:
            singlet = Reflection(
                -1, np.kron(np.eye(len(self.basis) // len(PARTS)), SINGLET), np.inf
            )
            return [
                singlet,
                *(Reflection(1, np.kron(m, PARTICLE_HOLE), np.inf) for m in particle_hole_forms),
            ]
        if not self.is_one_band:
            return [Reflection(-1, columns, np.inf) for columns in particle_hole_forms]
        same = np.eye(len(self.basis))
        flip = same[np.arange(len(same)) ^ self.sites.spinful]
        return [
            Reflection(way, flip if flips else same, limit) for way, flips, limit in _MIGHT_HOLD
        ]


def signs(order: str, sites: Sites) -> np.ndarray:
    """Of each site's moment."""
    if order == "antiferromagnetic" and sites.signs:
        return np.array(sites.signs)
    return np.full(len(sites), int(order == "ferromagnetic"))


def _is_frustrated(sites: Sites) -> bool:
    """Whether the signs of a cell that is not doubled lose much of the superexchange."""
    if sites.copies > 1:
        return False
    bonds = Bonds.of(sites.lattice, sites.rows)
    gain = bonds.gain(0 * bonds.vectors[0], np.array(sites.signs))
    return gain < _LEAST_GAIN * bonds.shares.sum()


def spin_z(model: Any) -> np.ndarray:
    """(F, F): twice that of the electrons."""
    return np.diag([1.0, -1.0] * model.orbitals if model.spinful else [0.0] * model.orbitals)


def one_band_equivalents(model: Any, sites: int) -> list[EquivalentSite]:
    """Without a field, a second site is the first with its spins flipped."""
    same, has_field = np.eye(model.flavours), np.ptp(model.one_body().diagonal())
    second = (
        EquivalentSite(1, Operation(same))
        if has_field
        else EquivalentSite(0, Operation(same[::-1]))
    )
    return [EquivalentSite(0, Operation(same)), second][:sites]
