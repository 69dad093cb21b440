"""Which sites of a cell are equivalent, and which symmetries each keeps, found by trial.

The sites get random self-energies with all the symmetry found so far. What their baths then lack is
dropped, until nothing changes. What is left holds in every iteration, and no space group is needed.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import polar

from adanrg.core.numerics.matrices import adjoint, is_diagonal
from adanrg.dmft.iteration.symmetry import (
    SPIN_ROTATIONS,
    Operation,
    SiteHamiltonian,
    candidates,
    kept_basis,
    symmetrized,
)
from adanrg.dmft.lattices.sites import Sites
from adanrg.solver.model.base import without_rounding

# In units of the hopping:
_ROUNDING, _SUM_ROUNDING = 1e-14, 1e-10  # of levels, and of a sum over k
_FREQUENCIES = np.array([0.3 + 0.6j, -0.7 + 1j])
_TRIAL_SIZE = 0.3  # of the random self-energies
_BETWEEN_SITES = 10  # times the lattice's precision: a rotation adds up the errors of many elements
_MOST_PARTICLE_HOLE_FORMS = 16
_ROTATION_ROUNDING = 1e-13  # relative, of a many-body Hamiltonian in another basis


class EquivalentSite(NamedTuple):
    """A site's matrices are `operation` of those of the solved site number `source`."""

    source: int
    operation: Operation


class SharedSymmetry:
    """Sites of one `kind` have the same solver and double counting. `seeds` are the fields, of size
    1 or 0, that order will put on them.

    Attributes:
        solved: The first site of each set of equivalent ones.
        equivalents: One per site.
        bases: By solved site, (K, F, F): orthogonal matrices that span what Gamma and Sigma can be.
        levels: By solved site, those of the lattice, cleaned of its stated imprecision.
    """

    def __init__(
        self, sites: Sites, models: Sequence[Any], kinds: Sequence[Any], seeds: Sequence[np.ndarray]
    ) -> None:
        self._sites, self._models, self._kinds, self._seeds = sites, models, kinds, seeds
        self._random = np.random.default_rng(0)
        self._centre = np.mean(sites.local.diagonal().real[sites.correlated])
        self._hamiltonians = {
            kind: SiteHamiltonian(models[i], 0 * seeds[i], 0.0)
            for kind, i in {kind: i for i, kind in enumerate(kinds)}.items()
        }
        # By site, all matrices that a symmetry must keep.
        self._seen = [
            np.array([a, sites.scale * b]) for a, b in zip(sites.levels, seeds, strict=True)
        ]
        trial, found = [_TRIAL_SIZE * sites.scale * seed for seed in seeds], None
        while True:
            deltas = self._deltas(sites.scale * _FREQUENCIES, self._zetas(trial))
            self._seen = [np.concatenate(pair) for pair in zip(self._seen, deltas, strict=True)]
            self._sort_sites()
            self.bases = [self._basis(site) for site in self.solved]
            if found == (found := (self.solved, [len(basis) for basis in self.bases])):
                break
            trial = self._trial()
        self.levels = [
            symmetrized(sites.levels[site], basis)
            for site, basis in zip(self.solved, self.bases, strict=True)
        ]

    def particle_hole_forms(self, energies: Sequence[float], mu: float) -> list[Operation] | None:
        """By solved site, what particle-hole symmetry at `mu` does besides reversing omega.

        `energies` are subtracted from the sites' levels.
        """
        choices = [
            self._particle_hole_forms(i, energies[s] + mu) for i, s in enumerate(self.solved)
        ]
        z = self._sites.scale * _FREQUENCIES
        trial = [self._generic(basis) for basis in self.bases]
        zetas = [z[:, None, None] * np.eye(len(each)) - each for each in trial]

        def deltas(points: np.ndarray, own: list[np.ndarray]) -> list[np.ndarray]:
            everywhere = self._deltas(
                points + mu - self._centre, on_all_sites(self.equivalents, own)
            )
            return [everywhere[site] for site in self.solved]

        for particle_hole_forms in itertools.islice(
            itertools.product(*choices), _MOST_PARTICLE_HOLE_FORMS
        ):
            opposite = [
                -adjoint(mirror(zeta))
                for mirror, zeta in zip(particle_hole_forms, zetas, strict=True)
            ]
            pairs = zip(
                particle_hole_forms, deltas(z, zetas), deltas(-z.conj(), opposite), strict=True
            )
            if all(np.abs(adjoint(m(a)) + b).max() <= self._slack for m, a, b in pairs):
                return list(particle_hole_forms)
        return None

    def mismatch(self, equivalents: Sequence[EquivalentSite]) -> float:
        """The largest relative difference of Delta between sites that these would make equal."""
        sources, deltas = [source for source, _ in equivalents], [seen[2:4] for seen in self._seen]
        return max(
            float(
                np.abs(rotation(deltas[sources.index(source)]) - delta).max() / np.abs(delta).max()
            )
            for (source, rotation), delta in zip(equivalents, deltas, strict=True)
            if delta.any()
        )

    @property
    def _slack(self) -> float:
        return 2 * self._sites.lattice.precision + _SUM_ROUNDING * self._sites.scale

    def _zetas(self, shifted_sigmas: Sequence[np.ndarray]) -> list[np.ndarray]:
        z = (self._centre + self._sites.scale * _FREQUENCIES)[:, None, None]
        pairs = zip(self._sites.levels, shifted_sigmas, strict=True)
        return [z * np.eye(len(levels)) - levels - each for levels, each in pairs]

    def _deltas(self, z: np.ndarray, zetas: Sequence[np.ndarray]) -> list[np.ndarray]:
        sites = self._sites
        return sites.lattice.far_from_axis(z + self._centre, zetas, sites.members, sites.zeeman)

    def _generic(self, matrices: np.ndarray) -> np.ndarray:
        combination = np.tensordot(self._random.normal(size=len(matrices)), matrices, 1)
        combination = combination + adjoint(combination)
        return _TRIAL_SIZE * self._sites.scale * combination / np.abs(combination).max()

    def _trial(self) -> list[np.ndarray]:
        # A rotated site may have symmetries that its basis does not show, but its bath does.
        turned = {source for source, operation in self.equivalents if not operation.is_permutation}
        own = [
            self._generic(self._seen[site][1:] if i in turned else self.bases[i])
            for i, site in enumerate(self.solved)
        ]
        return on_all_sites(self.equivalents, own)

    def _basis(self, site: int) -> np.ndarray:
        model, hamiltonian = self._models[site], self._hamiltonians[self._kinds[site]]
        operations = candidates(model.orbitals, model.spinful)
        tests = [lambda operation: self._maps(operation, site, site), hamiltonian.keeps]
        plain = kept_basis(operations, tests)
        if is_diagonal(plain):
            return plain
        # A crystal field that mixes the orbitals hides their signs, except along its own axes.
        axes = Operation(self._own_axes(site))

        def keeps(operation: Operation) -> bool:
            back = axes.unitary.T if operation.transposed else adjoint(axes.unitary)
            rotated = Operation(axes.unitary @ operation.unitary @ back, operation.transposed)
            is_kept = self._maps(rotated, site, site)
            return is_kept and hamiltonian.keeps_rotation(rotated, _ROTATION_ROUNDING)

        if len(own := kept_basis(operations, [keeps])) >= len(plain):
            return plain
        own = without_rounding(axes(own), 10.0)
        # `coordinates` takes the count of a matrix's elements for its squared norm.
        norms = np.linalg.norm(own, axis=(1, 2)) / np.sqrt(np.count_nonzero(own, (1, 2)))
        return own / norms[:, None, None]

    def _own_axes(self, site: int) -> np.ndarray:
        """The rotation of the orbitals that makes levels and bath diagonal, if any does."""
        model, seen = self._models[site], self._seen[site]
        spins = model.flavours // model.orbitals
        whole = model.one_body() + seen[0] + (seen[2] + adjoint(seen[2])) / np.pi
        orbital = np.sum([whole[spin::spins, spin::spins] for spin in range(spins)], axis=0)
        axes = np.linalg.eigh(without_rounding(orbital, 10 * np.abs(whole).max()))[1]
        return np.kron(axes, np.eye(spins))

    def _sort_sites(self) -> None:
        self.solved: list[int] = []
        self.equivalents: list[EquivalentSite] = []
        for site, seed in enumerate(self._seeds):
            matches = (
                EquivalentSite(source, operation)
                for source, other in enumerate(self.solved)
                if self._kinds[other] == self._kinds[site]
                for operation in self._equivalences(other, site)
            )
            if (image := next(matches, None)) is None:
                image = EquivalentSite(len(self.solved), Operation(np.eye(len(seed))))
                self.solved.append(site)
            self.equivalents.append(image)

    def _equivalences(self, one: int, other: int) -> Iterator[Operation]:
        model, hamiltonian = self._models[one], self._hamiltonians[self._kinds[one]]
        slack = _BETWEEN_SITES * self._slack
        traces = np.einsum("nii->n", self._seen[one] - self._seen[other])
        if np.abs(traces).max() > model.flavours * slack:
            return
        for operation in candidates(model.orbitals, model.spinful):
            if self._maps(operation, one, other) and hamiltonian.keeps(operation):
                yield operation
        levels = model.one_body()
        for operation in self._rotations(one, other) if model.flavours > 1 else ():
            if (
                self._maps(operation, one, other)
                and np.abs(operation(levels) - levels).max() <= _SUM_ROUNDING * np.abs(levels).max()
                and hamiltonian.keeps_rotation(operation, slack / self._sites.scale)
            ):
                yield operation

    def _rotations(self, one: int, other: int) -> Iterator[Operation]:
        """Solutions of U A = B U for all that was seen on the two sites, real ones first."""
        size, spins = len(self._seeds[one]), self._sites.spins
        units = np.eye((size // spins) ** 2).reshape(-1, size // spins, size // spins)
        spin_rotations = SPIN_ROTATIONS[:2] if spins == 2 else [np.eye(1)]
        slack = size * _BETWEEN_SITES * self._slack * len(self._seen[one]) ** 0.5
        for phases, spin, transposed in itertools.product(
            ([1], [1, 1j]), spin_rotations, (False, True)
        ):
            orbital = np.concatenate([phase * units for phase in phases])
            unknowns = np.kron(orbital, spin)[:, None]
            a, b = (np.concatenate([m, adjoint(m)]) for m in (self._seen[one], self._seen[other]))
            misses = unknowns @ (a.swapaxes(1, 2) if transposed else a) - b @ unknowns
            rows = np.ascontiguousarray(misses + 0j).reshape(len(unknowns), -1).view(float)
            vectors, values, _ = np.linalg.svd(rows, full_matrices=False)
            if count := np.count_nonzero(values <= slack):
                weights = vectors[:, -count:] @ np.random.default_rng(0).normal(size=count)
                unitary = polar(np.tensordot(weights, orbital, 1))[0]
                yield Operation(np.kron(unitary, spin), transposed)

    def _maps(self, operation: Operation, one: int, other: int) -> bool:
        factor, a, b = 1 if one == other else _BETWEEN_SITES, self._seen[one], self._seen[other]
        of_levels = 2 * self._sites.lattice.precision + _ROUNDING * np.abs(a[:2]).max()
        return all(
            np.abs(operation(a[part]) - b[part]).max() <= factor * slack
            for part, slack in (
                (slice(2, None), self._slack),
                (slice(2), of_levels if operation.is_permutation else self._slack),
            )
        )

    def _particle_hole_forms(self, index: int, energy: float) -> list[Operation]:
        """Those that the site allows, one for each way to act on its basis."""
        site, basis = self.solved[index], self.bases[index]
        model, seed = self._models[site], self._seeds[site]
        levels = self.levels[index] - energy * np.eye(len(seed))
        hamiltonian = SiteHamiltonian(model, levels, self._sites.scale + abs(energy))
        generic, found = np.tensordot(np.arange(1, len(basis) + 1), basis, 1), {}
        for operation in candidates(model.orbitals, model.spinful):
            image = operation(generic) + 0.0
            if (
                image.tobytes() not in found
                and np.array_equal(operation(seed), -seed)
                and np.allclose(symmetrized(image, basis), image)
                and hamiltonian.keeps(operation, mirrored=True)
            ):
                found[image.tobytes()] = operation
        return list(found.values())


def on_all_sites(
    equivalents: Sequence[EquivalentSite], solved: Sequence[np.ndarray]
) -> list[np.ndarray]:
    return [operation(solved[source]) for source, operation in equivalents]
