"""What a loop returns."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import trapezoid
from scipy.special import expit

from adanrg.solver import Result
from adanrg.solver.files import PathLike, get, put, reading, writing
from adanrg.solver.storage import read_result, write_result


@dataclass(frozen=True, eq=False)
class Solution:
    converged: bool
    residuals: list[float]
    mu: float
    omega: np.ndarray
    green: np.ndarray
    impurity: Result

    @property
    def iterations(self) -> int:
        return len(self.residuals)

    @property
    def spectral(self) -> np.ndarray:
        return -self.green.imag / np.pi

    @property
    def filling(self) -> float:
        fermi = expit(-self.omega / (self.impurity.temperature or 1e-200))
        return float(trapezoid(fermi * self.spectral.sum(axis=1), self.omega))

    def save(self, path: PathLike) -> None:
        with writing(path, "dmft") as file:
            write_result(file.create_group("impurity"), self.impurity)
            file.attrs.update(converged=self.converged, mu=self.mu)
            put(file, residuals=np.array(self.residuals), omega=self.omega, green=self.green)

    @staticmethod
    def load(path: PathLike) -> "Solution":
        with reading(path, "dmft") as file:
            return Solution(
                bool(file.attrs["converged"]),
                get(file, "residuals").tolist(),
                float(file.attrs["mu"]),
                get(file, "omega"),
                get(file, "green"),
                read_result(file["impurity"]),
            )
