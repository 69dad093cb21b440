"""Green's functions in TRIQS's shape, and how their blocks map to flavours."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, finite_array
from adanrg.interfaces.triqs.meshes import MeshKind, kind_of_mesh

_SPIN = re.compile(r"(?<![a-z])(up|down|dn|dw|do|ud)(?![a-z])", re.IGNORECASE)


@dataclass(eq=False)
class Gf:
    """A Green's function as plain arrays, for use without TRIQS.

    Attributes:
        mesh: Real frequencies, or imaginary ones i omega_n, shape (n,).
        data: The values, shape (n, W, W).
    """

    mesh: np.ndarray
    data: np.ndarray
    mesh_kind: MeshKind | None = field(default=None, kw_only=True, repr=False)

    def copy(self) -> "Gf":
        """A copy with data of its own."""
        return Gf(self.mesh, self.data.copy(), mesh_kind=self.mesh_kind)

    def __lshift__(self, other: Any) -> "Gf":
        """Take the values of a Green's function on the same mesh."""
        source = as_gf(other, "the right side of <<")
        if source.data.shape != self.data.shape or not same_mesh(source.mesh, self.mesh):
            raise InputError("the two sides of << differ in their meshes or their sizes")
        self.data[...] = source.data
        return self


class BlockGf:
    """A `Gf` for each name. As in TRIQS, iterating gives pairs of name and block."""

    def __init__(self, blocks: Mapping[str, Gf]) -> None:
        self._blocks = dict(blocks)

    def __iter__(self) -> Iterator[tuple[str, Gf]]:
        return iter(self._blocks.items())

    def __len__(self) -> int:
        return len(self._blocks)

    def __getitem__(self, name: str) -> Gf:
        return self._blocks[name]

    def copy(self) -> "BlockGf":
        """A copy whose blocks have data of their own."""
        return BlockGf({name: block.copy() for name, block in self})

    def __lshift__(self, other: Any) -> "BlockGf":
        sources = as_blocks(other, "the right side of <<")
        if not is_single(other) and sources.keys() != self._blocks.keys():
            raise InputError(f"<< needs the blocks {list(self._blocks)}, not {list(sources)}")
        for name, block in self:
            block << sources["" if is_single(other) else name]
        return self

    def __repr__(self) -> str:
        return f"<BlockGf of {', '.join(self._blocks)}>"


def is_single(function: Any) -> bool:
    return hasattr(function, "data") and hasattr(function, "mesh")


def named_blocks(function: Any) -> list[tuple[str, Any]]:
    """The objects inside a BlockGf or a dictionary. A lone Gf has the empty name."""
    if is_single(function):
        return [("", function)]
    pairs = function.items() if isinstance(function, Mapping) else function
    return [(str(name), block) for name, block in pairs]


def as_blocks(function: Any, name: str) -> dict[str, Gf]:
    """A checked copy of a Gf, a BlockGf or a dictionary of Gf, TRIQS's or ours."""
    try:
        pairs = named_blocks(function)
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise InputError(f"{name} must be a Gf or a BlockGf, not {type(function).__name__}")
    blocks = {key: as_gf(block, f"{name}[{key!r}]" if key else name) for key, block in pairs}
    if not all(same_mesh(block.mesh, blocks[pairs[0][0]].mesh) for block in blocks.values()):
        raise InputError(f"the blocks of {name} lie on different meshes")
    return blocks


def as_gf(function: Any, name: str) -> Gf:
    if not is_single(function):
        raise InputError(
            f"{name} must be a Gf, with `mesh` and `data`, not {type(function).__name__}"
        )
    mesh, data = mesh_values(function.mesh, name), finite_array(name, function.data).astype(complex)
    if data.ndim == 1:
        data = data[:, None, None]
    if data.ndim != 3 or data.shape[:2] != (len(mesh), data.shape[2]) or not data.size:
        raise InputError(
            f"{name} must hold a square matrix at each of its {len(mesh)} frequencies, "
            f"but has shape {data.shape}"
        )
    kind = function.mesh_kind if isinstance(function, Gf) else None
    return Gf(mesh, data, mesh_kind=kind_of_mesh(function.mesh) or kind)


def mesh_values(mesh: Any, name: str) -> np.ndarray:
    """Real frequencies as floats, Matsubara frequencies as i omega_n."""
    problem = f"the mesh of {name} must hold real or Matsubara frequencies"
    if re.search("Time|Legendre|Chebyshev|DLR$|IR$", kind := type(mesh).__name__):
        raise InputError(f"{problem}, but is a {kind}")
    try:
        points = mesh
        if not isinstance(mesh, np.ndarray):
            points = [complex(getattr(point, "value", point)) for point in mesh]
    except (TypeError, ValueError):
        raise InputError(problem) from None
    values = finite_array(f"the mesh of {name}", points)
    if values.ndim != 1 or len(values) < 2 or (values.real.any() and values.imag.any()):
        raise InputError(f"{problem}, at least 2 of them")
    return values


def same_mesh(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-10, atol=1e-14 * np.abs(a).max())


def is_uniform(mesh: np.ndarray) -> bool:
    return same_mesh(mesh, np.linspace(mesh[0], mesh[-1], len(mesh)))


def matsubara_mesh(beta: float, first: int, count: int) -> np.ndarray:
    """Rounded as in TRIQS."""
    return 1j * (np.pi * (2 * np.arange(first, first + count) + 1) / beta)


def beta_of(mesh: np.ndarray) -> float:
    """Of a mesh with both signs, to the last bit: TRIQS compares meshes by their beta."""
    rough = float(np.pi / np.abs(mesh).min())
    near, short = rough + np.spacing(rough) * np.arange(-4, 5), float(f"{rough:.13g}")
    for beta in near.tolist():
        if np.array_equal(mesh, matsubara_mesh(beta, -len(mesh) // 2, len(mesh))):
            return float(beta)
    return short if short in near else rough


class Layout:
    """The flavour, 2 * orbital + spin, of each index of each block.

    Blocks with "up" and "dn" or "down" in their names pair up, in the order of the numbers in those
    names. Others are numbered as they come, and `spinful` is then false, unless named "ud".
    A lone "ud_0" is DFTTools' block, which runs 1 up, 1 down, 2 up, 2 down. The order of other such
    blocks `is_unknown`, unless `flavours` states it: DCore's "ud" has all up orbitals first.
    """

    def __init__(self, sizes: Mapping[str, int], flavours: Any = None) -> None:
        spins = {name: _spin(name) for name in sizes}
        self.width = sum(sizes.values())
        self.mixes_spins = flavours is None and {*spins.values()} == {"ud"} and self.width % 2 == 0
        labels = [_SPIN.sub("", name) for name in sizes]
        self.is_unknown = self.mixes_spins and self.width > 2 and labels != ["_0"]
        if flavours is not None:
            self.flavours, self.spinful = _stated(flavours, sizes), True
            return
        order = sorted(sizes, key=lambda name: _rank(_SPIN.sub("", name), labels))
        modes = [(name, index) for name in order for index in range(sizes[name])]
        up, down = ([mode for mode in modes if spins[mode[0]] == s] for s in ("up", "dn"))
        if self.mixes_spins:
            up, down = modes[::2], modes[1::2]
        self.spinful = 2 * len(up) == 2 * len(down) == self.width
        if self.spinful:
            modes = [mode for pair in zip(up, down, strict=True) for mode in pair]
        elif up and down:
            raise InputError(f"the blocks {dict(sizes)} do not pair up as spin up and spin down")
        self.flavours = {
            name: np.array([modes.index((name, index)) for index in range(size)])
            for name, size in sizes.items()
        }

    @classmethod
    def of(cls, blocks: Mapping[str, Gf], flavours: Any = None) -> "Layout":
        return cls({name: block.data.shape[1] for name, block in blocks.items()}, flavours)

    def with_up_first(self) -> "Layout":
        """The other reading of blocks that mix the spins."""
        order = np.arange(self.width).reshape(-1, 2).T.ravel()
        flavours = {name: order[rows] for name, rows in self.flavours.items()}
        return Layout({name: len(rows) for name, rows in flavours.items()}, flavours)

    def question(self) -> str:
        """What a user must state if the order `is_unknown`."""
        alternating, up_first = (
            {name: rows.tolist() for name, rows in each.flavours.items()}
            for each in (self, self.with_up_first())
        )
        return (
            f"the names {list(self.flavours)} do not say which index has which spin: give "
            f"flavours={alternating} if the spins alternate, as in DFTTools, or {up_first} if all "
            "up orbitals come first, as in DCore"
        )

    def joined(self, blocks: Mapping[str, np.ndarray]) -> np.ndarray:
        """One matrix between flavours, or a table of them, from those of the blocks."""
        leading = next(iter(blocks.values())).shape[:-2]
        matrices = np.zeros((*leading, self.width, self.width), complex)
        for name, rows in self.flavours.items():
            matrices[..., rows[:, None], rows] = blocks[name]
        return matrices

    def split(self, matrices: np.ndarray) -> dict[str, np.ndarray]:
        return {name: matrices[..., rows[:, None], rows] for name, rows in self.flavours.items()}


def _stated(flavours: Any, sizes: Mapping[str, int]) -> dict[str, np.ndarray]:
    width = sum(sizes.values())
    if isinstance(flavours, Mapping) and flavours.keys() == sizes.keys() and width % 2 == 0:
        rows = {name: finite_array("flavours", flavours[name], real=True) for name in sizes}
        fits = all(rows[name].shape == (size,) for name, size in sizes.items())
        if fits and sorted(np.concatenate([*rows.values()])) == [*range(width)]:
            return {name: each.astype(int) for name, each in rows.items()}
    raise InputError(
        f"flavours must give 2 * orbital + spin for each index of the blocks {dict(sizes)}, and "
        f"use both spins of every orbital once; not {flavours!r}"
    )


def _spin(name: str) -> str | None:
    found = _SPIN.search(name)
    return {"up": "up", "ud": "ud"}.get(found[0].lower(), "dn") if found else None


def _rank(label: str, labels: list[str]) -> tuple[int, list[int]]:
    """Names that differ only in their numbers sort by those; others keep their order."""
    stems = [re.sub(r"\d+", "", each) for each in labels]
    return stems.index(re.sub(r"\d+", "", label)), list(map(int, re.findall(r"\d+", label)))
