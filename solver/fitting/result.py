"""What a fit returns."""

from dataclasses import dataclass

import numpy as np

from adanrg.core.errors import InputError, unknown
from adanrg.core.records import StoredRecord

KIND = "fit"


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(StoredRecord):
    """The parameters that describe a measurement best. `result[name]` is the value of one.

    Attributes:
        names: The fitted parameters.
        values: Their values, shape (parameters,).
        covariance: Shape (parameters, parameters). Without errors in the data, it is scaled by the
            scatter of the residuals. It leaves out the solver's own error.
        undetermined: The names of those that the data do not fix.
        against: What the first column of the data is.
        x: That column, shape (points,).
        measured: The second one.
        measured_error: The third one, or else the scatter of the residuals.
        curve: The model's conductance at `x`.
        curve_error: One standard error of the solver in it.
        chi_squared: The sum of the squared `residuals`, per degree of freedom.
        title: The fitted model, as text.
        problem: All inputs at the best values, as JSON.
    """

    names: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    undetermined: tuple[str, ...]
    against: str
    x: np.ndarray
    measured: np.ndarray
    measured_error: np.ndarray
    curve: np.ndarray
    curve_error: np.ndarray
    chi_squared: float
    title: str
    problem: str
    messages: tuple[str, ...]
    stored_kind = KIND

    def __getitem__(self, name: str) -> float:
        if name not in self.names:
            raise InputError(unknown("fitted parameter", str(name), self.names))
        return float(self.values[self.names.index(name)])

    @property
    def errors(self) -> dict[str, float]:
        """One standard error of each parameter, by name."""
        return dict(zip(self.names, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))

    @property
    def residuals(self) -> np.ndarray:
        """The data less the model, in units of `measured_error`, shape (points,)."""
        return (self.measured - self.curve) / self.measured_error

    def __repr__(self) -> str:
        rows = (f"{name} = {self[name]:.5g} ± {error:.2g}" for name, error in self.errors.items())
        return f"<Fit: {', '.join(rows)}>"
