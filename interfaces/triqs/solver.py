"""An impurity solver with the shape of those of TRIQS."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, notify, real_number, switch, whole_number
from adanrg.core.numerics.matrices import adjoint
from adanrg.interfaces.tables.weiss_field import delta_of_weiss_field
from adanrg.interfaces.triqs.bath import hybridization_of
from adanrg.interfaces.triqs.blocks import Gf, Layout, as_blocks, matsubara_mesh, mesh_values
from adanrg.interfaces.triqs.meshes import kind_of_mesh
from adanrg.interfaces.triqs.operators import as_model, level_matrix, with_spins_of
from adanrg.interfaces.triqs.outputs import can_stand_for, copy_of, fill, zeros
from adanrg.solver.bath.hybridization import adjusted
from adanrg.solver.result import MAX_MATSUBARA, Result
from adanrg.solver.solver import NRGSolver

_INPUTS = ("Delta_w", "G0_w", "Delta_iw", "G0_iw")
_OUTPUTS = ("G_w", "Sigma_w", "G_iw", "Sigma_iw")
_LOST_WEIGHT = 0.01


class Solver:
    """Fill or assign one of `Delta_w`, `G0_w`, `Delta_iw` and `G0_iw`, then call `solve`.

    Real frequencies give `G_w` and `Sigma_w`; Matsubara frequencies give `G_iw` and `Sigma_iw`.
    They have the blocks and the mesh of the input, and are filled in place once they exist: copy
    one to keep it. `result` is the full `Result`.

    Args:
        beta: 1 / T, or `numpy.inf` for the ground state. A Matsubara mesh has its own.
        gf_struct: Pairs of a block's name and size. With it, the functions exist from the start as
            zeros, on `mesh` and on `n_iw` positive Matsubara frequencies. They are TRIQS's own
            objects if the program has imported `triqs.gfs` or `triqs.gf`. A solve fills G and Sigma
            on both axes.
        mesh: Real frequencies. With Matsubara input, `G_w` and `Sigma_w` lie on them.
        eta: The imaginary part of all real frequencies. By default it is read from the tails of
            `G0_w`, and is otherwise zero.
        self_consistent: Marks the bath as that of a loop, as in `Hybridization`.
        flavours: By block, 2 * orbital + spin for each index, if the blocks' names do not say it.
        settings: Those of `NRGSolver`, such as `n_keep`.
    """

    Delta_w: Any = None
    G0_w: Any = None
    G_w: Any = None
    Sigma_w: Any = None
    Delta_iw: Any = None
    G0_iw: Any = None
    G_iw: Any = None
    Sigma_iw: Any = None
    result: Result | None = None

    def __init__(
        self,
        beta: float | None = None,
        gf_struct: Any = None,
        mesh: Any = None,
        *,
        n_iw: int = 1025,
        eta: float | None = None,
        self_consistent: bool = True,
        flavours: Mapping[str, Sequence[int]] | None = None,
        **settings: Any,
    ) -> None:
        self.beta = beta if beta in (None, np.inf) else real_number("beta", beta, above=0)
        self.eta = None if eta is None else real_number("eta", eta, at_least=0)
        self._self_consistent = switch("self_consistent", self_consistent)
        self._settings = _checked(settings)
        self._mesh, self._flavours = mesh, flavours
        if mesh is not None:
            if np.iscomplexobj(points := mesh_values(mesh, "the solver")):
                raise InputError("mesh must hold real frequencies; beta and n_iw give the others")
            self._mesh = mesh if kind_of_mesh(mesh) else points
        self._n_iw = whole_number("n_iw", n_iw, at_most=MAX_MATSUBARA)
        self._sizes = None if gf_struct is None else _block_sizes(gf_struct)
        if self._sizes:
            for axis, frequencies in self._meshes().items():
                for name in ("Delta", "G0", "G", "Sigma"):
                    setattr(self, f"{name}_{axis}", zeros(frequencies, self._sizes))

    def solve(self, h_int: Any, h_loc0: Any = None, **settings: Any) -> Result:
        """Solve in the bath that was assigned, and fill G and Sigma in place.

        Sigma is 1 / G0 - 1 / G, so it includes any one-body part of `h_int`.

        Args:
            h_int: A TRIQS operator with indices (block, integer), or an operator or model of ours.
            h_loc0: With Delta as the input, the levels less mu: a quadratic TRIQS operator, or a
                matrix for each block.
            **settings: Those of `NRGSolver`, for this solve.
        """
        name, blocks = self._input()
        given, layout = getattr(self, name), with_spins_of(h_int, Layout.of(blocks, self._flavours))
        mesh, eta = next(iter(blocks.values())).mesh, self.eta
        temperature = self._temperature(name, mesh)
        model = as_model(h_int, layout)
        table = layout.joined({key: block.data for key, block in blocks.items()})
        if name.startswith("G0"):
            if h_loc0 is not None:
                raise InputError(f"{name} already holds the levels: leave out h_loc0")
            table, found = delta_of_weiss_field(mesh, table, eta)
            eta = eta if np.iscomplexobj(mesh) else found
        elif h_loc0 is not None:
            table = table + level_matrix(h_loc0, layout)
        bath = hybridization_of(mesh, table, eta or 0.0)
        bath = adjusted(bath, self_consistent=self._self_consistent)
        result = NRGSolver(model, temperature, **self._settings | _checked(settings)).solve(bath)

        sizes = {key: len(rows) for key, rows in layout.flavours.items()}
        own_axis = name.rpartition("_")[2]
        outputs = {}
        for axis, frequencies in (self._meshes() | {own_axis: mesh}).items():
            template = given if axis == own_axis else zeros(frequencies, sizes)
            green, sigma = _curves(result, mesh_values(frequencies, name), eta or 0.0)
            for label, values in (("G", green), ("Sigma", sigma + model.one_body())):
                outputs[f"{label}_{axis}"] = copy_of(template), _in_blocks(label, values, layout)
        # Nothing is overwritten before every check has passed.
        for label, (new, parts) in outputs.items():
            fill(self._receiver(label, new), parts)
        self.result = result
        return result

    def _meshes(self) -> dict[str, Any]:
        """Those that the arguments give, by axis."""
        meshes = {} if self._mesh is None else {"w": self._mesh}
        if self._sizes and self.beta not in (None, np.inf):
            meshes["iw"] = matsubara_mesh(self.beta, -self._n_iw, 2 * self._n_iw)
        return meshes

    def _receiver(self, name: str, new: Any) -> Any:
        present = getattr(self, name)
        others = [getattr(self, other) for other in _INPUTS + _OUTPUTS if other != name]
        if can_stand_for(present, new, others):
            return present
        if present is not None:
            notify(
                f"{name} is a new object, which earlier references do not follow: the old one had "
                "other blocks, frequencies or another class than the input, or shared its data"
            )
        setattr(self, name, new)
        return new

    def _input(self) -> tuple[str, dict[str, Gf]]:
        present = [name for name in _INPUTS if getattr(self, name) is not None]
        functions = {name: as_blocks(getattr(self, name), name) for name in present}
        filled = [name for name in present if any(g.data.any() for g in functions[name].values())]
        if len(chosen := filled or present) != 1:
            found = f"not {' and '.join(filled)}: set the others to None" if filled else "first"
            raise InputError(f"fill one of {', '.join(_INPUTS)} {found}")
        return chosen[0], functions[chosen[0]]

    def _temperature(self, name: str, mesh: np.ndarray) -> float:
        if name.endswith("_iw") != np.iscomplexobj(mesh):
            kind = "Matsubara" if name.endswith("_iw") else "real"
            raise InputError(f"{name} must lie on {kind} frequencies")
        if not np.iscomplexobj(mesh):
            if self.beta is None:
                raise InputError("real frequencies need beta, or beta=numpy.inf for T = 0")
            return 1 / self.beta
        temperature = 1 / self.beta if self.beta else float(np.abs(mesh).min() / np.pi)
        if not temperature or np.abs(np.abs(mesh / np.pi / temperature) % 2 - 1).max() > 1e-6:
            raise InputError(
                f"{name} is not on the fermionic Matsubara frequencies of T = {temperature:g}"
            )
        return temperature


def _checked(settings: dict[str, Any]) -> dict[str, Any]:
    known = NRGSolver.__init__.__kwdefaults__ or {}
    if unknown := [name for name in settings if name not in known]:
        raise InputError(f"{unknown[0]} is not a setting; beside beta there are {', '.join(known)}")
    return settings


def _block_sizes(gf_struct: Any) -> dict[str, int]:
    """Before TRIQS 3.1, a block lists its indices instead of their number."""
    try:
        pairs = dict(gf_struct).items()
    except (TypeError, ValueError):
        raise InputError(f"gf_struct must pair names with sizes, not {gf_struct!r}") from None
    return {
        str(name): whole_number(
            f"the size of block {name}", len(list(size)) if np.iterable(size) else size, at_most=10
        )
        for name, size in pairs
    }


def _curves(result: Result, mesh: np.ndarray, eta: float) -> list[np.ndarray]:
    """G and Sigma between flavours."""
    if np.iscomplexobj(mesh):
        return _on_matsubara(result, mesh.imag)
    curves = result.on_mesh(mesh, eta)
    if (lost := curves.weight_outside.max()) > _LOST_WEIGHT:
        notify(f"{lost:.0%} of the spectral weight lies outside the mesh of G_w: widen it")
    return [curves.green, curves.self_energy]


def _in_blocks(name: str, values: np.ndarray, layout: Layout) -> dict[str, np.ndarray]:
    # Blocks that name no spin stand for both, if the model has them.
    spins = values.shape[1] // layout.width
    parts = layout.split(values[:, ::spins, ::spins])
    kept = np.kron(layout.joined(parts), np.eye(spins))
    if np.abs(values - kept).max() > 1e-6 * np.abs(values).max():
        raise InputError(
            f"{name} does not fit in the input's blocks: h_int mixes them, or tells apart the "
            "spins of one that stands for both. Use larger blocks, or one for each spin"
        )
    return parts


def _on_matsubara(result: Result, omega: np.ndarray) -> list[np.ndarray]:
    rows = np.rint((np.abs(omega) / (np.pi * result.temperature) - 1) / 2).astype(int)
    values = result.matsubara(int(rows.max()) + 1)
    return [
        np.where(omega[:, None, None] > 0, table[rows], adjoint(table[rows]))
        for table in (values.green, values.self_energy)
    ]
