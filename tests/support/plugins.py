"""Solvers that know nothing of NRG and only the public names."""

import runpy
from dataclasses import dataclass
from types import SimpleNamespace
from typing import ClassVar

import numpy as np
from paths import EXAMPLES
from scipy.optimize import fsolve

from adanrg.dmft import inverse_weiss_field

HOSTS = EXAMPLES / "hosts"
AlloyAnalogy = runpy.run_path(HOSTS / "own_solver.py")["AlloyAnalogy"]


@dataclass
class Hartree:
    """The mean field of U between the two spins of each orbital."""

    model: object
    temperature: float

    def solve(self, bath):
        partner, U = np.arange(self.model.flavours) ^ 1, self.model.U
        nu, weights = self.frequencies()
        free = inverse_weiss_field(self.model, bath, 1j * nu).diagonal(0, 1, 2)

        def occupation(sigma):
            return 0.5 + weights @ (1 / (free - sigma)).real

        sigma = np.full(len(partner), U / 2)
        for _ in range(40):  # towards a root that is stable
            sigma += (U * occupation(sigma)[partner] - sigma) / 3
        sigma = fsolve(lambda s: U * occupation(s)[partner] - s, sigma)
        filled = occupation(sigma)
        return SimpleNamespace(
            omega=np.array([-1.0, 1.0]),
            self_energy=np.array([sigma, sigma]),
            occupation=filled,
            double_occupancy=filled[::2] * filled[1::2],
            note="mine",
        )

    def frequencies(self):
        """With weights that sum Re G(i nu) to n - 1/2. Far out, the sum is an integral."""
        count = 200 if self.temperature else 0
        edges = np.geomspace(2 * np.pi * self.temperature * count or 1e-7, 1e7, 1000)
        middles = np.sqrt(edges[1:] * edges[:-1])
        nu = np.append((2 * np.arange(count) + 1) * np.pi * self.temperature, middles)
        tail = middles * np.diff(np.log(edges)) / np.pi
        return nu, np.append(np.full(count, 2 * self.temperature), tail)


class Altered:
    """The alloy, with some attributes of its result replaced by functions of that result."""

    def __init__(self, model, temperature=0.05, stop_at=None, **changes):
        self.model, self.temperature = model, temperature
        self.changes, self.stop_at, self.calls = changes, stop_at, 0

    def solve(self, bath):
        self.calls += 1
        if self.calls == self.stop_at:
            raise TimeoutError
        result = AlloyAnalogy(self.model, 0.05).solve(bath)
        vars(result).update({name: change(result) for name, change in self.changes.items()})
        return result


@dataclass
class Bistable:
    """A damped Mott pole at half filling, stronger in a weak bath: two phases at U = 0.7."""

    model: object
    temperature: float
    settings = "stated"
    solves: ClassVar[list] = []  # the temperature and U of each
    fails_at: ClassVar[tuple] = ()

    def solve(self, bath):
        self.solves.append(place := (self.temperature, U := self.model.U))
        if place == self.fails_at:
            raise ArithmeticError("on purpose")
        stronger = U * (2 if -bath.delta([0.0]).imag.max() < 0.25 else 1)
        omega = np.linspace(-20, 20, 801)
        sigma = U / 2 + stronger**2 / 4 / (omega + 0.3j)
        return SimpleNamespace(omega=omega, self_energy=sigma, occupation=np.full(2, 0.5))
