"""Local operators, written as sums of products of c, c_dag, n, spins and bosons."""

import cmath
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from numbers import Complex
from typing import Any, NamedTuple

import numpy as np

from adanrg.core.errors import InputError, real_number, whole_number
from adanrg.solver.model.fock import FockSpace, Move

MAX_SPIN = 10
MAX_TERMS = 200_000
MAX_FACTORS = 64
BOSON_CHANGES = {"a_dag": 1, "a": -1}
_MAX_INDEX = 999
_SPINS: dict[object, str] = {"up": "up", "dn": "dn", "down": "dn", 0: "up", 1: "dn"}
_SPIN_CHANGES = {"plus": 1, "z": 0, "minus": -1}
_ADJOINTS = {"c": "c_dag", "a": "a_dag", "plus": "minus"}
_ADJOINTS |= {adjoint: kind for kind, adjoint in _ADJOINTS.items()}


class Factor(NamedTuple):
    """c, c_dag or n of an orbital and a spin; plus, z or minus of a local spin of some size; or
    a or a_dag of a boson.
    """

    kind: str
    number: int
    spin: str | float | None

    def __repr__(self) -> str:
        if self.kind in _SPIN_CHANGES:
            return f"local_spin({self.number}, {self.spin}).{self.kind}"
        return f"{self.kind}({self.number}{'' if self.spin is None else f', {self.spin!r}'})"


Product = tuple[Factor, ...]


class Operator:
    """A local operator. Combine it with others and with numbers by +, -, * and **."""

    __array_ufunc__ = None  # so that a numpy number on the left leaves the product to us

    def __init__(self, terms: Iterable[tuple[Product, complex]] = ()) -> None:
        summed: dict[Product, complex] = {}
        for product, coefficient in terms:
            summed[product] = summed.get(product, 0) + coefficient
            if not cmath.isfinite(summed[product]):
                raise InputError(f"a coefficient must be finite, not {summed[product]}")
            if len(product) > MAX_FACTORS:
                raise InputError(f"a product may have at most {MAX_FACTORS} factors")
        self.terms = {product: value for product, value in summed.items() if value}

    @property
    def dagger(self) -> "Operator":
        """The Hermitian adjoint of this operator."""
        return Operator(
            (
                tuple(f._replace(kind=_ADJOINTS.get(f.kind, f.kind)) for f in reversed(product)),
                coefficient.conjugate(),
            )
            for product, coefficient in self.terms.items()
        )

    def __add__(self, other: Any) -> "Operator":
        if (operator := _promoted(other)) is None:
            return NotImplemented
        total = Operator((p, self.terms.get(p, 0) + value) for p, value in operator.terms.items())
        total.terms = {p: v for p, v in self.terms.items() if p not in operator.terms} | total.terms
        return total

    __radd__ = __add__

    def __mul__(self, other: Any) -> "Operator":
        if (operator := _promoted(other)) is None:
            return NotImplemented
        if len(self.terms) * len(operator.terms) > MAX_TERMS:
            raise InputError(f"an operator may have at most {MAX_TERMS} terms")
        pairs = operator.terms.items()
        return Operator((p + q, x * y) for p, x in self.terms.items() for q, y in pairs)

    def __rmul__(self, other: Any) -> "Operator":
        return self.__mul__(other)

    def __neg__(self) -> "Operator":
        return -1 * self

    def __pos__(self) -> "Operator":
        return self

    def __sub__(self, other: Any) -> "Operator":
        return self + -other

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __truediv__(self, number: complex) -> "Operator":
        return self * (1 / number)

    def __pow__(self, exponent: int) -> "Operator":
        power = Operator([((), 1)])
        for _ in range(whole_number("an exponent", exponent, at_least=0, at_most=MAX_FACTORS)):
            power = power * self
        return power

    def __eq__(self, other: object) -> bool:
        """Whether both are written alike, apart from the order of their terms."""
        return isinstance(other, Operator) and self.terms == other.terms

    def __hash__(self) -> int:
        return hash(frozenset(self.terms.items()))

    def __repr__(self) -> str:
        return " + ".join(self.texts()).replace("+ -", "- ") or "0"

    def texts(self) -> list[str]:
        """Each term, in the form that run files take."""
        return [
            " * ".join(map(repr, (complex(value) if value.imag else float(value.real), *product)))
            for product, value in self.terms.items()
        ]

    @property
    def parities(self) -> set[int]:
        """1 for terms with an odd number of c and c_dag, 0 for the others."""
        return {sum(f.kind in ("c", "c_dag") for f in product) % 2 for product in self.terms}

    @property
    def local_spins(self) -> tuple[float, ...]:
        """Their sizes, by number."""
        spins = {(f.number, f.spin) for p in self.terms for f in p if f.kind in _SPIN_CHANGES}
        if sorted(number for number, _ in spins) != list(range(len(spins))):
            raise InputError("local spins must be numbered 0, 1, ... and each have one size")
        return tuple(float(size or 0) for _, size in sorted(spins))

    @property
    def boson_modes(self) -> int:
        modes = {f.number for p in self.terms for f in p if f.kind in BOSON_CHANGES}
        if modes != set(range(len(modes))):
            raise InputError(f"bosons must be numbered 0, 1, ..., not {sorted(modes)}")
        return len(modes)

    def matrix(self, space: FockSpace) -> np.ndarray:
        move = cache(lambda factor: _move(factor, space))

        def moves(product: Product) -> Iterator[Move]:
            changes: dict[int, list[int]] = {}
            for factor in product:
                if factor.kind in BOSON_CHANGES:
                    changes.setdefault(factor.number, []).append(BOSON_CHANGES[factor.kind])
                else:
                    yield move(factor)
            for mode, own in changes.items():
                if mode >= len(space.boson_levels):
                    raise InputError(f"the model has no boson {mode}")
                yield space.boson_move(mode, own)

        return space.sum_of_products((value, moves(p)) for p, value in self.terms.items())


def _promoted(value: object) -> Operator | None:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Complex):
        return Operator([((), complex(value))])
    return value if isinstance(value, Operator) else None


def _move(factor: Factor, space: FockSpace) -> Move:
    kind, number, spin = factor
    if kind in _SPIN_CHANGES:
        if space.local_spins[number : number + 1] != (spin,):
            raise InputError(f"the model has no local spin {number} of size {spin}")
        return space.spin_move(number, _SPIN_CHANGES[kind])
    if number > space.orbitals.max():
        count = space.orbitals.max() + 1
        raise InputError(
            f"{factor} names orbital {number}, but the model has {count}, counted from 0"
        )
    if kind == "n" and spin is None:
        return np.arange(space.size), space.occupations @ (space.orbitals == number)
    if space.spinful and spin is None:
        raise InputError(f"{factor} needs a spin, 'up' or 'dn', unless the model has spinful=False")
    if spin is not None and not space.spinful:
        raise InputError(f"{factor} has a spin, but the model is spinless")
    flavour = 2 * number + (spin == "dn") if space.spinful else number
    if kind == "n":
        return np.arange(space.size), space.occupations[:, flavour]
    return space.fermion_move(flavour, 1 if kind == "c_dag" else -1)


def _fermion(kind: str, orbital: int, spin: str | int | None) -> Operator:
    number = whole_number("orbital", orbital, at_least=0, at_most=_MAX_INDEX)
    if spin is not None and not (isinstance(spin, str | int | np.integer) and spin in _SPINS):
        raise InputError(f"spin must be 'up' or 'dn', not {spin!r}")
    return Operator([((Factor(kind, number, _SPINS.get(spin)),), 1)])


def c(orbital: int, spin: str | int | None = None) -> Operator:
    """The annihilation operator of an electron on the impurity.

    Args:
        orbital: Counted from 0.
        spin: "up" or "dn", or 0 or 1. A spinless model leaves it out.
    """
    return _fermion("c", orbital, spin)


def c_dag(orbital: int, spin: str | int | None = None) -> Operator:
    """The creation operator of an electron in `orbital` with `spin`: the adjoint of `c`."""
    return _fermion("c_dag", orbital, spin)


def n(orbital: int, spin: str | int | None = None) -> Operator:
    """The occupation c^+ c of `orbital`, for one `spin` ("up" or "dn") or else for both."""
    return _fermion("n", orbital, spin)


def a(mode: int = 0) -> Operator:
    """The annihilation operator of the boson `mode`, counted from 0."""
    number = whole_number("mode", mode, at_least=0, at_most=_MAX_INDEX)
    return Operator([((Factor("a", number, None),), 1)])


def a_dag(mode: int = 0) -> Operator:
    """The creation operator of the boson `mode`, counted from 0."""
    return a(mode).dagger


@dataclass(frozen=True)
class Spin:
    """The components of a spin. Spins add, and `a @ b` is their scalar product.

    Attributes:
        plus: The raising operator S^+.
        z: The component S_z.
    """

    plus: Operator
    z: Operator

    @property
    def minus(self) -> Operator:
        """The lowering operator S^-."""
        return self.plus.dagger

    @property
    def x(self) -> Operator:
        """The component S_x = (S^+ + S^-) / 2."""
        return (self.plus + self.minus) / 2

    @property
    def y(self) -> Operator:
        """The component S_y = (S^+ - S^-) / 2i."""
        return (self.plus - self.minus) / 2j

    def __iter__(self) -> Iterator[Operator]:
        return iter((self.x, self.y, self.z))

    def __add__(self, other: Any) -> "Spin":
        if isinstance(other, Spin):
            return Spin(self.plus + other.plus, self.z + other.z)
        return self if other == 0 else NotImplemented

    __radd__ = __add__

    def __mul__(self, number: float) -> "Spin":
        factor = real_number("the factor of a spin", number)
        return Spin(factor * self.plus, factor * self.z)

    __rmul__ = __mul__
    __array_ufunc__ = None

    def __sub__(self, other: "Spin") -> "Spin":
        return self + -1 * other

    def __matmul__(self, other: "Spin") -> Operator:
        if not isinstance(other, Spin):
            return NotImplemented
        return self.z * other.z + (self.plus * other.minus + self.minus * other.plus) / 2


def spin(orbital: int) -> Spin:
    """The spin of an orbital's electrons.

    Examples:
        The exchange between an orbital and a spin 1:

        >>> from adanrg.solver import Impurity
        >>> model = Impurity(0.3 * (spin(0) @ local_spin(size=1)), orbitals=1)
        >>> np.unique(np.linalg.eigvalsh(model.interaction()).round(9) + 0).tolist()
        [-0.3, 0.0, 0.15]
    """
    return Spin(c_dag(orbital, "up") * c(orbital, "dn"), (n(orbital, "up") - n(orbital, "dn")) / 2)


def local_spin(number: int = 0, size: float = 0.5) -> Spin:
    """A spin without charge, with the components `x`, `y`, `z`, `plus` and `minus`.

    Args:
        number: Which of the model's local spins it is, counted from 0.
        size: The spin S, a multiple of 1/2.
    """
    number = whole_number("the number of a local spin", number, at_least=0, at_most=_MAX_INDEX)
    size = spin_size("size", size)
    return Spin(*(Operator([((Factor(kind, number, size),), 1)]) for kind in ("plus", "z")))


def spin_size(name: str, value: object) -> float:
    size = real_number(name, value)
    if size % 0.5 or not 0 < size <= MAX_SPIN:
        raise InputError(f"{name} must be a multiple of 1/2 from 0.5 to {MAX_SPIN}, not {size:g}")
    return size
