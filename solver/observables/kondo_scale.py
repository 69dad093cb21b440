"""The Kondo temperature: where Im chi of the spin peaks, at T = 0 and without a field.

A solve at a higher T or in a field has its peak elsewhere. This module judges whether a solve
shows the model's own scale, and says which solves would.
"""

import hashlib
import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from adanrg.core.numerics.matrices import off_diagonal
from adanrg.core.numerics.meshes import broad_maximum
from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.model.algebra import Spin, local_spin, spin
from adanrg.solver.model.base import Model
from adanrg.solver.model.models import Impurity
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.broadening import Unbiased
from adanrg.solver.spectra.curves import Curves
from adanrg.solver.spectra.discrete import DiscreteData

_COLD = 50  # T_K over T: from here on, T moves the peak by under 1%
_POLARIZED = 0.01  # |<S>|, at which a field is about T_K / 20
_CURIE = 1.5  # the static chi over the dynamic one at omega = 0: a free moment adds to the first
_PLATEAU = 0.6  # of the peak: a Fermi liquid has fallen to a quarter at a tenth of its frequency
# The first solve at T = 0 resolves this share of the warm peak, and the second of the band edge.
_SHALLOW, _DEEP = 1e-3, 1e-10
_SHIFTS = 4  # the peak is broad: with two z-shifts it would move by 3%, and with these by 0.3%

POLARIZED = "the spin is polarized by more than a field B, as by its levels or by its bath"
UNSCREENED = (
    "the spin is not screened to a Fermi liquid above the lowest frequency, so its response has "
    "no peak of its own. If the scale may lie lower still, solve at T = 0 with a smaller "
    "lowest_frequency"
)
IN_A_LOOP = (
    "the bath of a loop changes with T and the field, which here are not far below the peak of "
    "the spin's response. Run the loop at a lower T and without a field"
)


@dataclass(frozen=True)
class KondoScale:
    """`peak` is the Kondo temperature, unless there is an `objection`."""

    peak: float = np.nan
    objection: str = ""

    @property
    def value(self) -> float:
        return np.nan if self.objection else self.peak


def objection_to_bath(bath: Hybridization, data: DiscreteData) -> str:
    if data.bath_is_discrete:
        return "a bath without a continuum has no Kondo effect"
    if bath.anomalous is not None and (bath.gap or bath.anomalous.any()):
        return "in a superconductor the spin responds at the gap. Solve in the normal bath"
    return ""


def scale_of(model: Model, data: DiscreteData, curves: Curves, static: float) -> KondoScale:
    """From one solve, with its `static` spin susceptibility."""
    omega, chi = curves.omega, curves.susceptibilities["spin"]
    positive = omega > 0
    curve = chi.imag[positive]
    peak = broad_maximum(omega[positive], curve)
    density, space = data.local_densities.mean(axis=0), model.space
    parts = zip(space.fermion_spin, space.localized_spin, strict=True)
    if np.linalg.norm([np.vdot(one + other, density) for one, other in parts]) > _POLARIZED:
        return KondoScale(peak, POLARIZED)
    is_screened = (
        peak > _COLD * _resolution(data, curves)
        and static < _CURIE * np.interp(0, omega, chi.real)
        and np.interp(peak / 10, omega[positive], curve) < _PLATEAU * curve.max()
    )
    return KondoScale(peak, "" if is_screened else UNSCREENED)


def without_field(model: Any) -> Model:
    """Without B; or, for any Hamiltonian, without its terms that are linear in a spin."""
    if not isinstance(model, Impurity):
        return replace(model, B=0.0) if "B" in (each.name for each in fields(model)) else model
    hamiltonian, space = model.hamiltonian, model.space
    spins: list[Spin] = [spin(orbital) for orbital in range(model.orbitals * model.spinful)]
    # Spin-orbit coupling may look like a field on each orbital, but is none on their sum.
    if spins and off_diagonal(model.one_body()[None, ::2, 1::2]).any():
        spins = [sum(spins[1:], spins[0])]
    spins += [local_spin(index, size) for index, size in enumerate(space.local_spins)]
    matrix = hamiltonian.matrix(space)
    for component in (component for vector in spins for component in vector):
        unit = component.matrix(space)
        field = (np.vdot(unit, matrix) / np.vdot(unit, unit)).real
        if abs(field) > 1e-14 * np.abs(matrix).max():
            hamiltonian = hamiltonian - field * component
    return model if hamiltonian is model.hamiltonian else replace(model, hamiltonian=hamiltonian)


def kondo_problem(model: Model, bath: Hybridization, settings: Settings) -> tuple[object, ...]:
    """Equal for problems that differ only in T and the field."""
    plain: object = without_field(model)
    if isinstance(plain, Impurity):
        # What is left of a field is rounding, and differs from one to the next.
        matrix = plain.hamiltonian.matrix(plain.space) + 0j
        size = np.abs(matrix).max() or 1
        digest = hashlib.sha256((np.round(matrix / size, 10) + 0j).tobytes()).digest()
        plain = plain.space, plain.sits_in_bath, f"{size:.10g}", digest
    tables = bath.omega, bath.gamma, bath.onsite, bath.anomalous, *(bath.poles or ())
    digests = (hashlib.sha256(np.asarray(t).tobytes()).digest() for t in tables if t is not None)
    return plain, repr(replace(settings, temperature=0.0)), bath.band_edge, *digests


def cold_settings(
    model: Model, settings: Settings, data: DiscreteData, curves: Curves, own: KondoScale
) -> list[Settings]:
    """Those of ever deeper solves at T = 0, for a solve that did not show the scale."""
    lowest = _SHALLOW * settings.temperature or data.resolution
    lowest = min(lowest, _DEEP * data.band_edge)
    if _resolution(data, curves) <= lowest and without_field(model) == model:
        return []
    cold = replace(
        settings,
        temperature=0.0,
        n_z=min(settings.n_z, _SHIFTS),
        accuracy="default" if settings.accuracy == "fine" else "draft",
        symmetry="auto",
        broadening=Unbiased(),
        sites=None,
        correlators=None,
    )
    # Whole decades give most solves of one model the very same value.
    shallow = 10.0 ** round(math.log10(_SHALLOW * min(own.peak, data.band_edge)))
    depths = [shallow, lowest] if shallow > lowest else [lowest]
    return [replace(cold, lowest_frequency=depth) for depth in depths]


def _resolution(data: DiscreteData, curves: Curves) -> float:
    """T or the lowest frequency, unless a wide linear kernel or a short chain hides more."""
    return max(data.resolution, curves.linear_width, data.omitted_coupling)
