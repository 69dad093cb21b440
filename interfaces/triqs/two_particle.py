"""A vertex as the two-particle Green's function of TRIQS's solvers and of TPRF."""

import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.storage.replacing import PathLike
from adanrg.interfaces.triqs.archive import entry_of, tagged
from adanrg.solver import Vertex

_SPINS = ("up", "dn")


def write_g2(path: PathLike, name: str, vertex: Vertex) -> None:
    """Store a vertex as CT-HYB's `G2_iw_ph`: a `Block2Gf` between the blocks "up" and "dn".

    G2(omega, nu, nu') is the transform of <T c^+ c c^+ c> with the frequencies (nu, nu + omega,
    nu' + omega, nu'). It is the generalized susceptibility plus beta G(nu) G(nu') at omega = 0.

    Args:
        path: The archive, as for `write_gf`.
        name: The entry.
        vertex: Its M bosonic frequencies become 2 M - 1, of both signs.
    """
    if not isinstance(vertex, Vertex):
        raise InputError(f"vertex must be a Vertex, not {vertex!r:.80}")
    beta, count, green = 1 / vertex.temperature, len(vertex.nu), vertex.green
    legs = (
        green[:, None, :count] * green[:, np.arange(len(vertex.omega))[:, None] + np.arange(count)]
    )
    with entry_of(path, name, "Block2Gf") as file:
        whole = tagged(file, name, "Block2Gf")
        for key in ("block_names1", "block_names2"):
            tagged(whole, key, "List").update({str(i): spin for i, spin in enumerate(_SPINS)})
        for one, other in np.ndindex(2, 2):
            data = -legs[one, :, :, None] * vertex.by_spin[one, other] * legs[other, :, None]
            data -= (one == other) * beta * legs[one, :, None] * np.eye(count)
            data[0] += beta * np.outer(green[one, :count], green[other, :count])
            data = np.concatenate([data[:0:-1, ::-1, ::-1].conj(), data])
            block = tagged(whole, f"{_SPINS[one]}_{_SPINS[other]}", "Gf")
            block["data"] = np.stack([data.real, data.imag], -1).reshape(*data.shape, 1, 1, 1, 1, 2)
            block["data"].attrs["__complex__"] = "1"
            mesh = tagged(block, "mesh", "MeshProduct")
            for axis, (size, statistic) in enumerate(zip(data.shape, "BFF", strict=True)):
                own = tagged(mesh, f"MeshComponent{axis}", "MeshImFreq")
                own.update(
                    beta=beta, size=size, statistic=statistic, positive_freq_only=np.int32(0)
                )
