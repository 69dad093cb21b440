"""A model and a bath, analysed once, from which the problem of every z-shift follows."""

import math
from dataclasses import replace

import numpy as np

from adanrg.solver.bath.chain import WilsonChain, wilson_chain
from adanrg.solver.bath.channel import Channel, Poles
from adanrg.solver.bath.hybridization import Hybridization, flavour_channels, flavour_onsite
from adanrg.solver.engine.problem import Probe, Problem
from adanrg.solver.engine.truncation import Truncation
from adanrg.solver.errors import InputError
from adanrg.solver.model.models import Model
from adanrg.solver.probes import make_probes
from adanrg.solver.settings import Settings
from adanrg.solver.sites import build_sites
from adanrg.solver.spectra.bins import BinGrid
from adanrg.solver.symmetry.generators import FAMILIES, commutes, representation
from adanrg.solver.thermodynamics import temperature_grid

_LOWEST_FREQUENCY = 1e-10  # at T = 0, in units of the band edge
_FINEST_RESOLUTION = 1e-40
_CHAIN_END = 0.1  # the last hopping, in units of the resolution
_LOWEST_BIN = 1e-3
_SECANT = 0.8  # of the distance between z-shifts
_EXACT_STATES = 4**7  # a model with poles that has no more states than this is never truncated
# Multiplets that give about the same accuracy, by the number of SU(2) factors.
_DEFAULT_N_KEEP = (1800, 900, 500)
_SPINLESS_N_KEEP = 300
_ENERGY_CUT_ALLOWANCE = 8  # with e_trunc alone, the default count is only a safety limit


class Plan:
    """Holds arrays and plain data only, so that it can be sent to a worker."""

    def __init__(self, model: Model, bath: Hybridization, settings: Settings) -> None:
        self.settings = settings
        self.space = model.space
        self.channels = flavour_channels(bath, model.orbitals, model.flavours)
        self.edge = max(channel.band_edge for channel in self.channels)
        if bath.band_edge is not None and bath.poles is None:
            self.edge = bath.band_edge
        self.is_discrete = all(isinstance(c, Poles) or not c.extent for c in self.channels)
        self._mirror_symmetric = [c.equals(c.mirrored()) for c in self.channels]

        self._sits_in_bath = model.sits_in_bath
        onsite = flavour_onsite(bath, model.orbitals, model.flavours)
        if model.sits_in_bath:
            if not all(channel.weight for channel in self.channels):
                raise InputError(f"{model} needs a bath, but the hybridization is zero")
            onsite = 0 * onsite
        terms = [self.space.bilinear(model.one_body()), self.space.bilinear(onsite)]
        interaction = model.interaction()
        self.hamiltonian = terms[0] + terms[1] + interaction
        self.symmetry = self._find_symmetry(max(np.abs(t).max() for t in (*terms, interaction)))

        local_width = float(np.ptp(np.linalg.eigvalsh(self.hamiltonian)))
        self.resolution = self._resolution(self.edge or local_width or settings.temperature or 1.0)
        self.grid = BinGrid.spanning(
            _LOWEST_BIN * self.resolution,
            local_width + sum(map(self._bath_width, self.channels)) + self.resolution,
            math.log(settings.Lambda),
        )
        self.temperatures = temperature_grid(self.resolution, 100 * max(local_width, self.edge))
        self.truncation = self._truncation()
        self._cuts = bath._cuts
        self._z_step = bath.self_consistent * _SECANT / settings.n_z
        count = 1 if self.is_discrete else settings.n_z
        self.shifts = [(index + 1) / count for index in range(count)]
        self.probes, self.fermionic, self.bosonic = self._probes(model, interaction)

    def truncation_at(self, z: float) -> Truncation:
        if self._cuts is None:
            return self.truncation
        return replace(
            self.truncation, cuts=self._cuts[self._cuts[:, 0] == self.shifts.index(z), 1:]
        )

    def chains(self, z: float) -> list[WilsonChain]:
        chains: list[WilsonChain] = []
        for flavour, channel in enumerate(self.channels):
            down = self.space.spinful and flavour % 2 == 1
            if down and "SU2_charge" in self.symmetry:
                chains.append(chains[-1].mirrored())
            elif down and ("SU2_spin" in self.symmetry or channel is self.channels[flavour - 1]):
                chains.append(chains[-1])
            else:
                chains.append(
                    wilson_chain(
                        channel,
                        edge=self.edge,
                        Lambda=self.settings.Lambda,
                        z=z,
                        lowest=_CHAIN_END * self.resolution,
                        sites=self.settings.sites,
                        symmetric=self._mirror_symmetric[flavour],
                        z_step=min(self._z_step, _SECANT * z) or None,
                    )
                )
        return chains

    def problem(self, chains: list[WilsonChain]) -> tuple[Problem, np.ndarray]:
        """The engine's input, and the length that each chain has in each shell."""
        lam, names = self.settings.Lambda, self.symmetry
        sites, lengths = build_sites(
            names, self.space, self.hamiltonian, chains, lam, self._sits_in_bath
        )
        groups = representation(names, self.space).symmetry
        return Problem(groups, sites, self.probes, self.settings.temperature), lengths

    def _find_symmetry(self, scale: float) -> tuple[str, ...]:
        if self.settings.symmetry == "auto":
            present = ([n for n in family if not self._obstacle(n, scale)] for family in FAMILIES)
            return tuple(names[0] for names in present if names)
        for name in self.settings.symmetry:
            if obstacle := self._obstacle(name, scale):
                raise InputError(f"the symmetry {name} does not hold: {obstacle}")
        return tuple(self.settings.symmetry)

    def _obstacle(self, name: str, scale: float) -> str | None:
        """Why the named symmetry is absent, if it is."""
        if not self.space.spinful and name != "U1_charge":
            return "the model is spinless"
        if not commutes(name, self.space, self.hamiltonian, scale):
            return "the model's Hamiltonian, with the hybridization's onsite energy, breaks it"
        for up, down in self.space.spin_pairs:
            first, second = self.channels[up], self.channels[down]
            if name == "SU2_spin" and not first.equals(second):
                return "the hybridization depends on spin"
            if name == "SU2_charge" and not first.equals(second.mirrored()):
                return "the hybridization is not particle-hole symmetric"
        return None

    def _resolution(self, scale: float) -> float:
        """The lowest energy that the result resolves."""
        temperature = self.settings.temperature
        resolution = temperature or self.settings.lowest_frequency or _LOWEST_FREQUENCY * scale
        if resolution < _FINEST_RESOLUTION * scale:
            name = "temperature" if temperature else "lowest_frequency"
            raise InputError(
                f"{name} = {resolution:g} is below the limit of {_FINEST_RESOLUTION:g} band edges; "
                "temperature = 0 gives the ground state"
            )
        # Whole decades keep the frequency nodes in place when the band edge moves in a loop.
        return resolution / 10 ** max(0, math.ceil(math.log10(resolution / scale / 0.07)))

    def _bath_width(self, channel: Channel) -> float:
        """A bound on what one flavour's bath adds to the width of the many-body spectrum."""
        coupling = 0 if self._sits_in_bath else 2 * math.sqrt(channel.weight)
        if isinstance(channel, Poles):
            return float(np.abs(channel.energies).sum()) + coupling
        return 2 * (channel.extent + self.edge * (1 + 1 / (self.settings.Lambda - 1))) + coupling

    def _truncation(self) -> Truncation:
        if self.is_discrete:
            levels = sum(len(c.energies) for c in self.channels if isinstance(c, Poles))
            levels -= len(self.channels) * self._sits_in_bath
            if self.space.size * 2**levels <= _EXACT_STATES:
                return Truncation(_EXACT_STATES)
        n_keep, e_trunc = self.settings.n_keep, self.settings.e_trunc
        if n_keep is None:
            n_keep = _DEFAULT_N_KEEP[sum(name.startswith("SU2") for name in self.symmetry)]
            n_keep = n_keep if self.space.spinful else _SPINLESS_N_KEEP
            n_keep *= 1 if e_trunc is None else _ENERGY_CUT_ALLOWANCE
        return Truncation(n_keep, e_trunc)

    def _probes(
        self, model: Model, interaction: np.ndarray
    ) -> tuple[tuple[Probe, ...], np.ndarray, dict[str, np.ndarray]]:
        """The probes, and the maps from their columns to (d, q) and to each observable."""
        local = representation(self.symmetry, self.space)
        real = not np.iscomplexobj(self.hamiltonian)
        creators = [operator.T for operator in self.space.annihilators.values()]
        creators += [interaction @ creator - creator @ interaction for creator in creators]
        probes, fermionic = make_probes(local, creators, np.ones((len(creators),) * 2), real)
        if not self.settings.susceptibilities:
            return tuple(probes), fermionic, {}
        observables = model.observables()
        unit = np.eye(self.space.size) / self.space.size
        traceless = [operator - np.trace(operator) * unit for operator in observables.values()]
        more, mix = make_probes(local, traceless, np.eye(len(traceless)), real)
        bosonic = {name: mix[:, i, i].real for i, name in enumerate(observables)}
        return (*probes, *more), fermionic, bosonic
