"""What `NRGSolver.vertex` returns."""

from dataclasses import dataclass

import numpy as np

from adanrg.core.records import StoredRecord

KIND = "vertex"
CHANNELS = ("spin", "charge", "pair")
_SIGNS = {"spin": np.array([[1, -1], [-1, 1]]) / 2, "charge": np.ones((2, 2)) / 2}


@dataclass(frozen=True, eq=False, repr=False)
class Vertex(StoredRecord):
    """The full vertex F of one orbital, and its three-point functions.

    Its legs carry (nu, nu + omega) and (nu', nu' + omega), and the generalized susceptibility is

        chi(nu, nu', omega) = -beta G(nu) G(nu + omega) delta(nu, nu')
                              - G(nu) G(nu + omega) F G(nu') G(nu' + omega).

    Element [m, i, j] belongs to `omega[m]`, `nu[i]` and `nu[j]`. In shapes, M counts the bosonic
    frequencies and N the fermionic ones of either sign. In a field, a channel is the mean over
    both spins.

    Attributes:
        temperature: Sets the frequencies.
        by_spin: F for the spin of nu and that of nu', shape (2, 2, M, 2 N, 2 N).
        green: G of each spin at `nu` and the next M frequencies, shape (2, 2 N + M).
        self_energy: Sigma at the same frequencies.
        triangles_by_spin: The `triangles` for each spin of the leg nu, shape (2, M, 2 N).
        susceptibilities: <S_z; S_z>, <n; n> and <d_dn d_up; d_up^+ d_dn^+> at `omega`, by channel.
            At omega = 0 they have the Curie term, with the means subtracted.
        errors: One standard error of "spin" and "charge", and of "spin_triangle",
            "spin_susceptibility" and the like.
        title: The model and the temperature, as text.
        problem: All inputs, as JSON.
    """

    temperature: float
    by_spin: np.ndarray
    green: np.ndarray
    self_energy: np.ndarray
    triangles_by_spin: dict[str, np.ndarray]
    susceptibilities: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    title: str
    problem: str
    messages: tuple[str, ...]
    stored_kind = KIND

    @property
    def omega(self) -> np.ndarray:
        """The bosonic frequencies 2 pi T m from zero on, shape (M,)."""
        return 2 * np.pi * self.temperature * np.arange(self.by_spin.shape[2])

    @property
    def nu(self) -> np.ndarray:
        """The fermionic frequencies (2 (i - N) + 1) pi T, shape (2 N,)."""
        count = self.by_spin.shape[3]
        return np.pi * self.temperature * np.arange(1 - count, count, 2)

    @property
    def spin(self) -> np.ndarray:
        """F_upup - F_updown, which tends to -U, shape (M, 2 N, 2 N)."""
        return in_channel(self.by_spin, "spin")

    @property
    def charge(self) -> np.ndarray:
        """F_upup + F_updown, which tends to U, shape (M, 2 N, 2 N)."""
        return in_channel(self.by_spin, "charge")

    @property
    def triangles(self) -> dict[str, np.ndarray]:
        """For "spin", "charge" and "pair", `three_point` without the G of its legs, (M, 2 N).

        Each is 1 without interaction.
        """
        return {name: each.mean(axis=0) for name, each in self.triangles_by_spin.items()}

    @property
    def three_point(self) -> dict[str, np.ndarray]:
        """By channel, the connected function of two fermions and a boson, shape (M, 2 N).

        For spin and charge it is T sum over nu' of chi, or -G(nu) G(nu + omega) times the triangle.
        For pairs, whose legs carry nu and omega - nu, it is G(nu) G(omega - nu) times that.
        """
        count = len(self.nu)
        rows, columns = np.arange(len(self.omega))[:, None], np.arange(count)
        others = -self.green[:, rows + columns], self.green[::-1, rows + columns[::-1]]
        return {
            name: (self.green[:, None, :count] * others[name == "pair"] * each).mean(axis=0)
            for name, each in self.triangles_by_spin.items()
        }

    def __repr__(self) -> str:
        return f"<Vertex of {self.title}, {' x '.join(map(str, self.by_spin.shape[2:]))}>"


def in_channel(by_spin: np.ndarray, channel: str) -> np.ndarray:
    return np.tensordot(_SIGNS[channel], by_spin, 2)
