"""A hybridization from TRIQS's Delta or G0, as objects or in an archive."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from adanrg.core.errors import InputError, notify
from adanrg.core.storage.replacing import PathLike
from adanrg.interfaces.tables.weiss_field import (
    as_delta,
    checked_quantity,
    kind_by_name,
    recognized,
)
from adanrg.interfaces.triqs.archive import function_names, listed, read_gf
from adanrg.interfaces.triqs.blocks import Layout, as_blocks
from adanrg.solver.bath.hybridization import Hybridization

_DELTA = re.compile(r"delta|hyb", re.IGNORECASE)
_WEISS_FIELD = re.compile(r"g_?0(?![0-9])", re.IGNORECASE)


def read_delta(
    path: PathLike,
    name: str | None = None,
    *,
    eta: float | None = None,
    quantity: str | None = None,
    flavours: Mapping[str, Sequence[int]] | None = None,
) -> Hybridization:
    """Read the bath in a TRIQS archive, on real or Matsubara frequencies.

    Args:
        path: The archive.
        name: The entry. By default the outermost one whose name starts with "Delta" or "hyb". One
            whose name starts with "G0" is the Weiss field, and its levels become `onsite`.
        eta: The imaginary part of its real frequencies.
        quantity: What it holds: "delta", "weiss" for G0, or "inverse_weiss".
        flavours: For each block, 2 * orbital + spin of each index. It overrides the blocks' names.
    """
    quantity = checked_quantity(quantity)
    name = _find_delta(path) if name is None else name
    function = read_gf(path, name)
    try:
        blocks = as_blocks(function, name)
        layout = Layout.of(blocks, flavours)
        if layout.is_unknown:
            raise InputError(f"in read_delta, {layout.question()}")
        if layout.mixes_spins:
            notify(f"the spins of {name} are taken to alternate, as in DFTTools")
        elif len(blocks) > 1 and not layout.spinful:
            notify(
                f"the blocks of {name} name no spins, and are joined in the order {list(blocks)}"
            )
        mesh = next(iter(blocks.values())).mesh
        table = layout.joined({key: block.data for key, block in blocks.items()})
        # In an archive G0 is a convention, which holds on a mesh of any length.
        if quantity is None and _WEISS_FIELD.match(_last_part(name)):
            notify(f"{name} is taken as the Weiss field: its levels become onsite")
            quantity = "weiss"
        quantity = quantity or recognized(name, name.split("/")[::-1], mesh, table)
        return hybridization_of(mesh, *as_delta(quantity, mesh, table, eta))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def hybridization_of(mesh: np.ndarray, delta: np.ndarray, eta: float) -> Hybridization:
    """From matrices on a real or an imaginary mesh."""
    if delta.shape[1] == 1:
        delta = delta[:, 0, 0]
    if np.iscomplexobj(mesh):
        return Hybridization.from_matsubara(mesh.imag, delta)
    return Hybridization.from_delta(mesh, delta, eta=eta)


def _last_part(name: str) -> str:
    return name.rstrip("/").rpartition("/")[2]


def _find_delta(path: PathLike) -> str:
    on_frequencies = function_names(path)
    if not on_frequencies:
        raise InputError(f"{path} is an HDF5 file, but holds no Green's function of TRIQS")
    deltas = [name for name in on_frequencies if _DELTA.match(_last_part(name))]
    usable = [name for name in deltas if on_frequencies[name]]
    if not usable:
        raise InputError(_without_delta(path, deltas, on_frequencies))
    depth = min(name.count("/") for name in usable)
    outermost = [name for name in usable if name.count("/") == depth]
    if len(outermost) > 1:
        raise InputError(
            f"{path} has {len(usable)} entries named like Delta: give the name of one, "
            f"from {listed(usable)}"
        )
    if len(usable) > 1:
        notify(f"{path} holds {listed(usable)}; {outermost[0]} is read")
    return outermost[0]


def _without_delta(path: PathLike, deltas: list[str], on_frequencies: dict[str, bool]) -> str:
    finding = f"{path} has no entries named like Delta"
    if deltas:
        finding = f"{path}: {listed(deltas)} cannot be used, as only a mesh of frequencies can"
    others = [name for name, is_usable in on_frequencies.items() if is_usable]
    if fields := [name for name in others if kind_by_name(_last_part(name)) == "weiss"]:
        return f"{finding}. The Weiss field gives the same bath: give its name, {listed(fields)}"
    if others:
        return f"{finding}: give the name of Delta or the Weiss field, from {listed(others)}"
    return f"{finding}, and no function in it has one" if deltas else f"{finding} or on frequencies"
