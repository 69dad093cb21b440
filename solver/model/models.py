"""The ready-made impurity models, and those that users write."""

import itertools
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, finite_array, real_number, switch, whole_number
from adanrg.solver.model import algebra
from adanrg.solver.model.algebra import Factor, Operator, c, c_dag, local_spin, n, spin_size
from adanrg.solver.model.base import Model, frozen, hermitian, numbers, without_rounding
from adanrg.solver.model.bosons import BosonicModel
from adanrg.solver.model.parsing import as_operator

MAX_ORBITALS = 5


@dataclass(frozen=True)
class Anderson(Model):
    """One level with spin.

        H = U n_up n_dn + eps (n_up + n_dn) + B.S

    Args:
        U: The repulsion. `inf` forbids double occupancy, and a negative one attracts.
        eps: The level. In a symmetric bath, -U / 2 gives half filling.
        B: The field, as an energy: a number along z, or [x, y, z].

    Examples:
        >>> Anderson(U=2, eps=-1, B=0.5).one_body().diagonal().tolist()
        [-0.75, -1.25]
    """

    U: float
    eps: float = 0.0
    B: Any = 0.0

    def __post_init__(self) -> None:
        self._set(eps=real_number("eps", self.eps), B=_checked_field(self.B))
        is_infinite = isinstance(self.U, float) and self.U > 0 and math.isinf(self.U)
        self._set(U=math.inf if is_infinite else real_number("U", self.U))

    @property
    def is_constrained(self) -> bool:
        return math.isinf(self.U)

    def penalized(self, energy: float) -> "Anderson":
        return replace(self, U=energy) if self.is_constrained else self

    def one_body(self) -> np.ndarray:
        x, y, z = field_vector(self.B)
        flip = np.array([[0, x - 1j * y], [x + 1j * y, 0]]) / 2
        return _levels(self.eps, z, 1) + (flip if y else flip.real)

    def _interaction(self) -> Operator:
        return Operator() if self.is_constrained else self.U * n(0, "up") * n(0, "dn")


@dataclass(frozen=True)
class Holstein(BosonicModel):
    """`Anderson` with a local phonon.

        H = U n_up n_dn + eps n + B S_z + g (n - 1)(a + a^+) + omega0 a^+ a

    Args:
        U: The repulsion, which must be finite.
        eps: The level.
        g: The coupling of the phonon to the charge.
        omega0: Its frequency.
        B: The field.
        boson_levels: The phonon's levels. By default the solver chooses them.
    """

    U: float
    eps: float
    g: float
    omega0: float
    B: float = 0.0
    boson_levels: int | None = None

    def __post_init__(self) -> None:
        names = ("U", "eps", "g", "omega0", "B")
        self._set(**{name: real_number(name, getattr(self, name)) for name in names})
        if self.omega0 <= 0:
            raise InputError(
                f"omega0, the phonon's frequency, must be positive, not {self.omega0:g}"
            )
        self._check_bosons()

    def one_body(self) -> np.ndarray:
        return _levels(self.eps, self.B, 1)

    def _interaction(self) -> Operator:
        a, a_dag = algebra.a(), algebra.a_dag()
        phonon = self.g * (n(0) - 1) * (a + a_dag) + self.omega0 * a_dag * a
        return self.U * n(0, "up") * n(0, "dn") + phonon


@dataclass(frozen=True)
class ResonantLevel(Model):
    """One spinless level without interaction.

        H = eps n,    so that    G = 1 / (omega - eps - Delta)

    Args:
        eps: The level.
    """

    spinful = False

    eps: float

    def __post_init__(self) -> None:
        self._set(eps=real_number("eps", self.eps))

    def one_body(self) -> np.ndarray:
        return np.array([[self.eps]])

    def _interaction(self) -> Operator:
        return Operator()


@dataclass(frozen=True)
class Kondo(Model):
    """A local spin S, coupled to the bath's spin at its site.

        H = J S.s + B.S + D S_z^2 + E (S_x^2 - S_y^2),    s = f^+ (sigma / 2) f

    The hybridization gives only the shape of the bath's density of states. Green's functions,
    self-energy and occupations are those of the bath orbital f, so read `Result.t_matrix`.

    Args:
        J: The exchange, antiferromagnetic if positive: a number, or one per channel.
        B: The field on S: a number along z, or [x, y, z].
        spin: The size of S.
        channels: The number of separate baths, up to four.
        D: The axial anisotropy. A negative one makes z the easy axis.
        E: The transverse anisotropy.
    """

    sits_in_bath = True

    J: float | tuple[float, ...]
    B: Any = 0.0
    spin: float = 0.5
    channels: int = 1
    D: float = 0.0
    E: float = 0.0

    def __post_init__(self) -> None:
        channels = whole_number("channels", self.channels, at_most=MAX_ORBITALS - 1)
        if np.iterable(self.J) and np.shape(self.J) == (channels,):
            self._set(J=tuple(real_number("J", each) for each in np.ravel(self.J)))
        else:
            self._set(J=real_number("J" if channels == 1 else "J, unless one per channel,", self.J))
        self._set(B=_checked_field(self.B), spin=spin_size("spin", self.spin))
        self._set(D=real_number("D", self.D), E=real_number("E", self.E))
        self._set(channels=channels, orbitals=channels)
        self.space  # noqa: B018  (refuses too many states)

    def one_body(self) -> np.ndarray:
        return np.zeros((self.flavours, self.flavours))

    def _local_spins(self) -> tuple[float, ...]:
        return (self.spin,)

    def _interaction(self) -> Operator:
        local, couplings = local_spin(0, self.spin), np.broadcast_to(self.J, self.channels)
        x, y, z = field_vector(self.B)
        atom = x * local.x + y * local.y + z * local.z + self.D * local.z * local.z
        atom += self.E / 2 * (local.plus * local.plus + local.minus * local.minus)
        return sum((J * (local @ algebra.spin(i)) for i, J in enumerate(couplings)), atom)

    def arguments(self) -> dict[str, Any]:
        return {k: value for k, value in super().arguments().items() if k not in "DE" or value}


@dataclass(frozen=True)
class Kanamori(Model):
    """Several orbitals, with Hund's exchange, spin flip and pair hopping.

        H = U sum_a n_a,up n_a,dn + sum_(a<b) [U' n_a n_b - J (2 S_a.S_b + n_a n_b / 2)]
            + J sum_(a!=b) d_a,up^+ d_a,dn^+ d_b,dn d_b,up + levels + B S_z

    Args:
        orbitals: Their number, up to five.
        U: The repulsion within an orbital.
        J: Hund's coupling.
        eps: The levels: a number, one per orbital or flavour, or a matrix between either.
        U_prime: The repulsion U' between orbitals. By default U - 2 J.
        B: The field on the total S_z.

    Examples:
        Two electrons form a triplet at U - 3 J:

        >>> model = Kanamori(2, U=4, J=0.5)
        >>> two = model.space.occupations.sum(axis=1) == 2
        >>> np.linalg.eigvalsh(model.interaction()[two][:, two]).round(9).tolist()
        [2.5, 2.5, 2.5, 3.5, 3.5, 4.5]
    """

    orbitals: int = field()
    U: float
    J: float
    eps: Any = 0.0
    U_prime: float | None = None
    B: float = 0.0

    def __post_init__(self) -> None:
        _check_shell(self)
        if self.U_prime is not None:
            self._set(U_prime=real_number("U_prime", self.U_prime))

    def one_body(self) -> np.ndarray:
        return _levels(self.eps, self.B, self.orbitals)

    def _interaction(self) -> Operator:
        between = self.U - 2 * self.J if self.U_prime is None else self.U_prime
        total = sum((self.U * n(a, "up") * n(a, "dn") for a in range(self.orbitals)), Operator())
        for a, b in itertools.combinations(range(self.orbitals), 2):
            total += between * n(a) * n(b)
            total -= self.J * (2 * algebra.spin(a) @ algebra.spin(b) + n(a) * n(b) / 2)
            pair = self.J * c_dag(a, "up") * c_dag(a, "dn") * c(b, "dn") * c(b, "up")
            total += pair + pair.dagger
        return total


@dataclass(frozen=True)
class HubbardHund(Model):
    """Several orbitals, whose interaction sees only the total charge N and the total spin S.

        H = U N (N - 1) / 2 - J S^2 + levels + B S_z

    It does not change under any rotation of the orbitals, and so has their SU(N). The one-body
    part of -J S^2, which is -3 J N / 4, counts as a shift of the levels.

    Args:
        orbitals: Their number, up to five.
        U: The repulsion between any two electrons.
        J: Hund's coupling.
        eps: The levels: a number, one per orbital or flavour, or a matrix between either.
        B: The field on the total S_z.
    """

    orbitals: int = field()
    U: float
    J: float
    eps: Any = 0.0
    B: float = 0.0

    def __post_init__(self) -> None:
        _check_shell(self)

    def one_body(self) -> np.ndarray:
        return _levels(self.eps, self.B, self.orbitals) - 0.75 * self.J * np.eye(self.flavours)

    def _interaction(self) -> Operator:
        orbitals = range(self.orbitals)
        charge = sum(map(n, orbitals), Operator())
        spins = (algebra.spin(a) @ algebra.spin(b) for a in orbitals for b in orbitals)
        return self.U / 2 * charge * (charge - 1) - self.J * sum(spins, -0.75 * charge)


@dataclass(frozen=True, repr=False)
class Coulomb(Model):
    """Any two-body interaction.

        H = (1/2) sum_abcd tensor[a, b, c, d] c_a^+ c_b^+ c_d c_c + levels + B S_z

    Args:
        tensor: The four-index interaction.
        eps: The levels, as for `Kanamori`.
        B: The field on the total S_z.
        indices: With "orbitals", a and c share one spin, b and d the other, and both are summed
            over. With "flavours", each index is 2 * orbital + spin.
    """

    tensor: Any
    eps: Any = 0.0
    B: float = 0.0
    indices: str = "orbitals"

    def __post_init__(self) -> None:
        if self.indices not in ("orbitals", "flavours"):
            raise InputError(f"indices must be 'orbitals' or 'flavours', not {self.indices!r}")
        tensor, spins = numbers("tensor", self.tensor), 1 + (self.indices == "flavours")
        if tensor.ndim != 4 or len(set(tensor.shape)) > 1 or len(tensor) % spins:
            raise InputError(
                f"tensor needs four axes over the {self.indices}, not the shape {tensor.shape}"
            )
        self._set(orbitals=whole_number("orbitals", len(tensor) // spins, at_most=MAX_ORBITALS))
        self._set(tensor=frozen(tensor), B=real_number("B", self.B))
        self._set(eps=_checked_levels(self.eps, self.orbitals))
        self._set(_interaction_matrix=hermitian("the interaction", self._interaction_matrix))

    def one_body(self) -> np.ndarray:
        return _levels(self.eps, self.B, self.orbitals)

    def __repr__(self) -> str:
        return f"<Coulomb model of {self.orbitals} orbital(s)>"

    def _interaction(self) -> Operator:
        tensor = np.array(self.tensor)
        if self.indices == "orbitals":
            tensor = np.kron(tensor, np.einsum("ac,bd->abcd", np.eye(2), np.eye(2)))

        def product(a: int, b: int, c: int, d: int) -> tuple[Factor, ...]:
            kinds = zip(("c_dag", "c_dag", "c", "c"), (a, b, d, c), strict=True)
            return tuple(Factor(kind, f // 2, ("up", "dn")[f % 2]) for kind, f in kinds)

        return Operator((product(*i), tensor[tuple(i)] / 2) for i in np.argwhere(tensor).tolist())


@dataclass(frozen=True, repr=False)
class Impurity(BosonicModel):
    """Any local Hamiltonian. An orbital whose hybridization is zero has no bath.

    Args:
        hamiltonian: An operator made of `c`, `c_dag`, `n`, `spin`, `local_spin`, `a` and `a_dag`;
            or the same as text, or a list of such terms. It is Hermitian, and even in the fermions.
        orbitals: Their number.
        spinful: Whether each orbital has two spins.
        sits_in_bath: Whether the orbitals are those of the baths at the impurity's site, as for
            `Kondo`.
        boson_levels: A number, or one per boson. By default the solver chooses them.

    Examples:
        >>> model = Impurity("0.2 * c_dag(0) * c(1) + h.c.", orbitals=2, spinful=False)
        >>> model.one_body().tolist()
        [[0.0, 0.2], [0.2, 0.0]]
    """

    hamiltonian: Any
    orbitals: int = field()
    spinful: bool = True
    sits_in_bath: bool = False
    boson_levels: int | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        self._set(
            **{name: switch(name, getattr(self, name)) for name in ("spinful", "sits_in_bath")}
        )
        most = MAX_ORBITALS * (1 if self.spinful else 2)
        self._set(orbitals=whole_number("orbitals", self.orbitals, at_most=most))
        self._set(hamiltonian=as_operator("hamiltonian", self.hamiltonian))
        if 1 in self.hamiltonian.parities:
            raise InputError("every term of the hamiltonian needs an even number of c and c_dag")
        self._check_bosons()
        scale = np.abs(self._matrix).max()
        rest = self._matrix - self.space.bilinear(self.one_body())
        self._set(_interaction_matrix=without_rounding(rest, 4 * scale))

    def one_body(self) -> np.ndarray:
        """The normal-ordered one-body terms, averaged over the local spins, without bosons."""
        if self.sits_in_bath:
            return np.zeros((self.flavours, self.flavours))
        patterns, matrix = 2**self.flavours, self.space.in_boson_vacuum(self._matrix)
        spins = len(matrix) // patterns
        mean = np.einsum("iaja->ij", matrix.reshape(patterns, spins, patterns, spins)) / spins
        single = patterns >> np.arange(1, self.flavours + 1)
        levels = mean[np.ix_(single, single)] - mean[0, 0] * np.eye(self.flavours)
        return without_rounding(levels, np.abs(mean).max())

    def __repr__(self) -> str:
        if len(text := repr(self.hamiltonian)) < 80 and self.spinful and not self.sits_in_bath:
            return f"Impurity({text}, orbitals={self.orbitals})"
        return f"<Impurity of {self.orbitals} orbital(s) and {len(self.hamiltonian.terms)} terms>"

    def _local_spins(self) -> tuple[float, ...]:
        return self.hamiltonian.local_spins

    def _interaction(self) -> Operator:
        return self.hamiltonian

    @cached_property
    def _matrix(self) -> np.ndarray:
        return self._hermitian_matrix(self.space)


def require_one_orbital(model: Model, purpose: str) -> None:
    if model.flavours != 2 or not model.spinful or model.sits_in_bath or model.space.local_spins:
        raise InputError(f"{purpose} needs one orbital with spin, such as Anderson; not {model}")


def field_vector(B: Any) -> np.ndarray:
    return np.array(B if np.ndim(B) else (0.0, 0.0, B))


def _checked_field(B: Any) -> Any:
    if not isinstance(B, list | tuple) and not getattr(B, "ndim", 0):
        return real_number("B", B)
    if (vector := finite_array("B", B, real=True)).shape != (3,):
        raise InputError(f"B must be a number along z, or [x, y, z]; not of shape {vector.shape}")
    return frozen(vector)


def _check_shell(model: Kanamori | HubbardHund) -> None:
    model._set(orbitals=whole_number("orbitals", model.orbitals, at_most=MAX_ORBITALS))
    model._set(**{name: real_number(name, getattr(model, name)) for name in ("U", "J", "B")})
    model._set(eps=_checked_levels(model.eps, model.orbitals))


def _checked_levels(eps: Any, orbitals: int) -> Any:
    levels = numbers("eps", eps)
    if levels.shape not in [
        (width,) * axes for width in (orbitals, 2 * orbitals) for axes in range(3)
    ]:
        raise InputError(
            f"eps must be a number, {orbitals} numbers or a matrix between the orbitals or the "
            f"flavours, not of shape {levels.shape}"
        )
    hermitian("eps", np.diag(levels) if levels.ndim == 1 else np.atleast_2d(levels))
    return frozen(levels)


def _levels(eps: Any, field: float, orbitals: int) -> np.ndarray:
    levels = np.array(eps)
    if levels.ndim < 2:
        levels = np.diag(levels * np.ones(levels.shape or orbitals))
    levels = np.kron((levels + levels.conj().T) / 2, np.eye(2 * orbitals // len(levels)))
    return levels + np.diag([field / 2, -field / 2] * orbitals)


MODELS: dict[str, type[Model]] = {
    model.__name__: model
    for model in (
        Anderson,
        Holstein,
        ResonantLevel,
        Kondo,
        Kanamori,
        HubbardHund,
        Coulomb,
        Impurity,
    )
}
