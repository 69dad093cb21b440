"""A model and a bath, analysed once, from which the problem of every z-shift follows."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.numerics.bins import LOWEST_BIN, BinGrid
from adanrg.solver.bath.channel import Channel, Poles
from adanrg.solver.bath.flavour_bath import FlavourBath
from adanrg.solver.bath.grid import REACH
from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.bath.paired_chain import edge_resolution, resolved_gap
from adanrg.solver.bath.side_coupling import STRAIGHT, SideCoupling
from adanrg.solver.engine.input import Problem
from adanrg.solver.engine.truncation import Truncation
from adanrg.solver.model.base import Model
from adanrg.solver.problem import defaults
from adanrg.solver.problem.adapted_model import adapt_model
from adanrg.solver.problem.correlators import Measurements, measurements
from adanrg.solver.problem.cost import Cost, chain_bytes, chain_seconds, curve_seconds
from adanrg.solver.problem.flavour_chains import FlavourChain, make_chains
from adanrg.solver.problem.resources import Resources
from adanrg.solver.problem.sectors import Sectors, expected_sectors
from adanrg.solver.problem.sites import build_sites, site_algebra
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.broadening import Unbiased
from adanrg.solver.symmetry.multiplets import Representation

_LOWEST_FREQUENCY = 1e-10  # at T = 0, in units of the band edge
_FINEST_RESOLUTION = 1e-40
_INSIDE_GAP = 1e-6  # the resolution at T = 0 in units of a gap, which has nothing finer to show
_CHAIN_END = 0.1  # the last hopping, in units of the resolution
_FINE_CHAIN_END = 1e-3  # of the band edge
_TEMPERATURES_PER_DECADE = 10
# In units of the largest other energy: that of forbidden states, and a bound on the allowed ones.
_PENALTY, _ALLOWED_REACH = 1e6, 30.0
_UNOCCUPIED = 10  # in units of T: a level this high may couple to the impurity directly
_SECANT = 0.8  # of the distance between z-shifts
_SHORT_SECANT = 0.02  # in z: a derivative would jump at each node of a grid that follows Gamma
_EXACT_STATES = 4**7  # a model with poles that has no more states than this is never truncated
_COARSEST_RESOLUTION = 0.07  # of the band edge, so that a hot bath still gets a chain
_HOTTEST = 100  # times the largest energy: there all states are about equally likely


class PreparedProblem:
    """Holds arrays and plain data only, so that it can be sent to a worker."""

    def __init__(
        self,
        model: Model,
        hybridization: Hybridization,
        settings: Settings,
        resources: Resources,
        chain_end: float = 0.0,
    ) -> None:
        """`chain_end` is the last hopping, if it is not the usual share of the resolution."""
        bath = FlavourBath(hybridization, model.orbitals, model.flavours)
        scale = max(np.abs(model.one_body()).max(), np.abs(bath.onsite).max(), settings.temperature)
        scale = max(scale, *(max(c.extent, c.weight**0.5) for c in bath.channels)) or 1.0
        # Transitions above this lead to forbidden states, and are projected out of the result.
        self.ceiling = _ALLOWED_REACH * scale if model.is_constrained else math.inf
        self._model = model = model.penalized(_PENALTY * scale)
        self.resources = self._given_resources = resources
        self.t_operator_is_q = model.sits_in_bath
        if model.sits_in_bath and not all(channel.weight for channel in bath.channels):
            raise InputError(f"{model} needs a bath, but the hybridization of a flavour is zero")
        if model.sits_in_bath and not bath.is_diagonal:
            raise InputError(f"{model} needs separate channels, but the hybridization mixes them")
        self.adapted = adapted = adapt_model(
            model, bath, settings.symmetry, not settings.interleaved
        )
        self.settings = settings = defaults.completed(settings, defaults.coupled_flavours(adapted))
        self.interleaved = settings.interleaved or (
            settings.interleaved is None and defaults.interleaves(adapted)
        )
        channels = [block.channel for block in adapted.blocks]
        self.edge = max(channel.band_edge for channel in channels)
        if hybridization.band_edge is not None and hybridization.poles is None:
            self.edge = hybridization.band_edge
        self.is_discrete = hybridization.poles is not None or not any(c.extent for c in channels)

        local_width = float(np.ptp(np.linalg.eigvalsh(adapted.hamiltonian)))
        allowed_width = local_width if local_width < self.ceiling else scale
        self.is_nambu = bath.is_paired or not model.conserves_charge
        self.gap = resolved_gap(hybridization.gap, self.edge, hybridization.self_consistent)
        self.resolution = self._resolution(self.edge or allowed_width or settings.temperature or 1)
        self._chain_end = chain_end or _CHAIN_END * self.resolution
        self.edge_resolution = edge_resolution(self.gap, max(c.extent for c in channels))
        self.grid = BinGrid.spanning(
            LOWEST_BIN * min(self.resolution, self.edge_resolution or math.inf),
            local_width + sum(map(self._bath_width, bath.channels)) + self.resolution,
            math.log(settings.Lambda),
        )
        self.temperatures = _temperature_grid(
            self.resolution, _HOTTEST * max(allowed_width, self.edge)
        )
        self._continuation = hybridization.continuation
        self._in_loop = hybridization.self_consistent
        # The paper's kernel follows each peak's own slope, which a loop must steady.
        is_steadied = self._in_loop and not isinstance(settings.broadening, Unbiased)
        self._secant = _SECANT / settings.n_z if is_steadied else _SHORT_SECANT
        count = 1 if self.is_discrete else settings.n_z
        self.shifts = [(index + 1) / count for index in range(count)]
        points = 1j * np.geomspace(self.resolution, self.grid.positive[-1], 16)
        # What must agree between ranks: exactly, and up to rounding.
        self.fingerprint = (
            repr((settings, adapted.factors, self.grid.count)),
            [
                adapted.restore(adapted.hamiltonian),
                (bath.nambu_delta if bath.is_paired else bath.delta)(points),
            ],
        )

    @property
    def local(self) -> Representation:
        return site_algebra(self.adapted.factors, self.adapted.space).representation

    def fine_chains(self) -> list[FlavourChain] | None:
        """Nearly the continuum, for levels in several normal channels: their shells are short."""
        is_plain = not (self.is_nambu or self.is_discrete or self._model.sits_in_bath)
        if not is_plain or self.settings.sites or defaults.coupled_flavours(self.adapted) <= 2:
            return None
        straight = [STRAIGHT] * len(self.adapted.blocks)
        grid = {"edge": self.edge, "Lambda": 2.0, "lowest": _FINE_CHAIN_END * self.edge}
        return make_chains(self.adapted, 0.5, 0, False, False, straight, **grid)

    @cached_property
    def measurements(self) -> Measurements:
        real = self._first[1].dtype.kind == "f"
        return measurements(
            self._model, self.adapted, self.local, self.settings, real, self.is_nambu
        )

    def chains(self, z: float, plain: bool = False) -> list[FlavourChain]:
        """`plain` ones have no side-coupled sites, and true derivatives as their slopes."""
        settings = self.settings
        grid = {"edge": self.edge, "Lambda": settings.Lambda, "sites": settings.sites}
        grid["lowest"] = self._chain_end
        side_coupling = STRAIGHT
        # A model that sits in the bath acts on the first site, which must then hold all levels.
        if not plain and settings.sites is None and not self._model.sits_in_bath:
            inert, untruncated = (
                _UNOCCUPIED * settings.temperature,
                defaults.untruncated_sites(self.adapted),
            )
            side_coupling = SideCoupling(max(self.edge / REACH, inert), inert, untruncated)
        each = [side_coupling] * len(self.adapted.blocks)
        earlier = self._continuation.side_coupled_sites
        if side_coupling is not STRAIGHT and earlier.shape[:-1] == (len(self.shifts), len(each)):
            rows = (row[row >= 0].astype(int).tolist() for row in earlier[self.shifts.index(z)])
            each = [replace(side_coupling, repeated=row[0], choice=(*row[1:],)) for row in rows]
        secant = self._secant * (not plain)
        return make_chains(self.adapted, z, secant, self._in_loop, self.interleaved, each, **grid)

    def problem(self, z: float) -> tuple[list[FlavourChain], Problem, np.ndarray]:
        """The chains, the engine's input, and the length that each chain has in each shell."""
        chains, problem, lengths = (
            self._first if z == self.shifts[0] else self._without_correlators(z)
        )
        return chains, replace(problem, correlator_sets=self.measurements.correlator_sets), lengths

    def truncation_at(self, z: float) -> Truncation:
        if self._continuation.kept_counts is None:
            return self.truncation
        kept_counts = self._continuation.kept_counts[
            self._continuation.kept_counts[:, 0] == self.shifts.index(z), 1:
        ]
        return replace(self.truncation, kept_counts=kept_counts)

    @cached_property
    def truncation(self) -> Truncation:
        chains, problem, _ = self._first
        if (
            self.is_discrete
            and self.adapted.space.size * 2 ** self._bath_flavours(chains) <= _EXACT_STATES
        ):
            return Truncation(_EXACT_STATES)
        flavours = defaults.coupled_flavours(self.adapted)
        steps = round(flavours * (len(problem.sites) - 1) / max(self._bath_flavours(chains), 1))
        options = flavours, max(steps, 1), self.is_discrete, self.gap
        return defaults.truncation(self.settings, *options)

    def cost(self, processes: int, memory_shares: float, with_correlators: bool = True) -> Cost:
        """The cost of a solve, if `memory_shares` processes divide the host's memory.

        Without correlators it is a lower bound, which is quick even for the largest models.
        """
        problem = self.problem(self.shifts[0])[1] if with_correlators else self._first[1]
        shells = self._sectors
        working, stored = chain_bytes(problem, shells, self.grid)
        self.resources = self._given_resources.with_fair_share(memory_shares, working, stored)
        processes, held = min(processes, len(self.shifts)), min(stored, self.resources.budget)
        seconds = chain_seconds(problem, shells) * math.ceil(len(self.shifts) / processes)
        return Cost(
            seconds + curve_seconds(problem, self.grid),
            working + held,
            stored - held,
            processes,
            self.settings.Lambda,
            len(self.shifts),
            self.settings.n_keep or round(max(shell.kept.sum() for shell in shells)),
            self.adapted.symmetry,
            self.interleaved,
            len(shells) - 1,
            round(max(shell.sizes.max() for shell in shells)),
        )

    @cached_property
    def _sectors(self) -> list[Sectors]:
        return expected_sectors(self._first[1], self.truncation)

    def _bath_flavours(self, chains: list[FlavourChain]) -> int:
        count = sum(len(site.onsite) for chain in chains for site in chain.sites)
        return count - len(chains) * self._model.sits_in_bath

    @cached_property
    def _first(self) -> tuple[list[FlavourChain], Problem, np.ndarray]:
        return self._without_correlators(self.shifts[0])

    def _without_correlators(self, z: float) -> tuple[list[FlavourChain], Problem, np.ndarray]:
        chains = self.chains(z)
        sites, lengths = build_sites(
            self.adapted, chains, self.settings.Lambda, self._model.sits_in_bath
        )
        problem = Problem(self.local.symmetry, sites, (), self.settings.temperature, self.gap)
        return chains, problem, lengths

    def _resolution(self, scale: float) -> float:
        """The lowest energy that the result resolves."""
        temperature = self.settings.temperature
        lowest = _INSIDE_GAP * self.gap or _LOWEST_FREQUENCY * scale
        resolution = temperature or self.settings.lowest_frequency or lowest
        if resolution < _FINEST_RESOLUTION * scale:
            name = "temperature" if temperature else "lowest_frequency"
            raise InputError(
                f"{name} = {resolution:g} is below the limit of {_FINEST_RESOLUTION:g} band edges; "
                "temperature = 0 gives the ground state"
            )
        # Whole decades keep the frequency nodes in place when the band edge moves in a loop.
        return resolution / 10 ** max(
            0, math.ceil(math.log10(resolution / scale / _COARSEST_RESOLUTION))
        )

    def _bath_width(self, channel: Channel) -> float:
        """A bound on what one flavour's bath adds to the width of the many-body spectrum."""
        coupling = 0 if self._model.sits_in_bath else 2 * math.sqrt(channel.weight)
        if isinstance(channel, Poles):
            return float(np.abs(channel.energies).sum()) + coupling
        return 2 * (channel.extent + self.edge * (1 + 1 / (self.settings.Lambda - 1))) + coupling


def _temperature_grid(lowest: float, highest: float) -> np.ndarray:
    count = int(_TEMPERATURES_PER_DECADE * np.log10(max(highest / lowest, 1))) + 1
    return lowest * 10 ** (np.arange(count) / _TEMPERATURES_PER_DECADE)
