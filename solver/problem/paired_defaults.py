"""The default truncation in a superconducting bath."""

from dataclasses import replace

from adanrg.solver.bath.paired_channel import PairedContinuum
from adanrg.solver.engine.truncation import Truncation
from adanrg.solver.problem.adapted_model import AdaptedModel
from adanrg.solver.settings import Settings

# Of the usual and of the most multiplets of one channel, with the spin's SU(2) and without it. With
# no conserved charge, blocks are far larger.
_SHARES = ((0.6, 0.3), (0.48, 0.24))
_SMALL_MODEL = 8  # one with more states, as with a phonon, gets twice those shares
# In gaps: below the first scale, no states are kept above the second energy or this many T.
_IN_GAP, _CEILING, _THERMAL = 0.01, 1.95, 16


def with_pairing(
    usual: Truncation, settings: Settings, adapted: AdaptedModel, gap: float
) -> Truncation:
    is_paired = any(isinstance(block.channel, PairedContinuum) for block in adapted.blocks)
    if not is_paired or settings.n_keep or settings.e_trunc:
        return usual
    in_gap = _IN_GAP * gap, max(_CEILING * gap, _THERMAL * settings.temperature)
    if usual.likely is None:
        return replace(usual, in_gap=in_gap)
    shares = _SHARES["SU2_spin" not in adapted.symmetry]
    if adapted.space.size > _SMALL_MODEL:
        shares = (2 * shares[0], 2 * shares[1])
    fewest = round(shares[0] * usual.fewest)
    most = max(round(shares[1] * usual.n_keep), fewest)
    return replace(usual, n_keep=most, fewest=fewest, likely=fewest, in_gap=in_gap)
