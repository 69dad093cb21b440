"""The most featureless positive density that reproduces linear data: maximum entropy.

The density is a Hermitian matrix at each node, prior * exp(kernel^T multipliers), and so positive
whatever the multipliers are. They minimize a convex function, so the answer is unique and changes
continuously with the data.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import exprel

from adanrg.core.numerics.matrices import adjoint

_STIFFNESS = 0.3  # the entropy's lowest weight, in units of the variance of one residual
_SLACK = 0.7  # the part of what fitting the noise gained that is given back for smoothness
_FEWEST_DATA = 24  # fewer would let a poor fit pass for noise
_STEP = 8.0  # between successive weights of the entropy
_NEWTON_STEPS = 60  # the most for one weight of the entropy
# The accuracy of the residual during the search for that weight, and at its end.
_ROUGHLY, _FINALLY = 0.03, 1e-4


def fit_density(
    kernel: np.ndarray, data: np.ndarray, measure: np.ndarray, prior: np.ndarray, floor: float
) -> np.ndarray:
    """The density (node, W, W) for which real `kernel` (row, node) times it is Hermitian `data`.

    The rows have equal errors, between `floor` and about 1. The entropy is summed with `measure`,
    and is largest at `prior`. Its weight is lowered until the residual is only noise, and then
    raised again until the fit is worse by about what fitting that noise had gained.
    """
    dual = _Dual(kernel, data, measure, prior)
    rows = max(len(data), _FEWEST_DATA)
    alpha = float(dual.sizes[0] ** 2 * prior.max())
    logs, variances, surplus, starts = [], [], [], []
    while True:
        starts.append(dual.minimize(alpha))
        logs.append(np.log(alpha))
        variances.append(dual.squared_residual() / (rows * len(dual.basis)) + floor**2)
        surplus.append(np.log(alpha * prior.max() / (_STIFFNESS * min(variances[-1], 1))))
        if len(logs) > 1 and not surplus[-1] > 0:
            break
        alpha /= _STEP
    # Interpolation between the steps keeps the answer a continuous function of the data.
    least = np.exp(np.interp(0, surplus[:-3:-1], np.log(variances[:-3:-1])))
    rise = np.log(np.maximum.accumulate(np.maximum(np.divide(variances[::-1], least) - 1, 1e-4)))
    parameters = dual.determined(_STIFFNESS * min(least, 1) / prior.max())
    chosen = np.interp(np.log(_SLACK * max(parameters, 1) / rows), rise, logs[::-1])
    dual.minimize(
        np.exp(chosen), starts[int(np.argmin(np.abs(np.array(logs) - chosen)))], within=_FINALLY
    )
    return dual.density()


def hermitian_rows(
    kernel: np.ndarray, data: np.ndarray, constant: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Complex rows as twice as many real ones, without the part that a free constant explains.

    `constant` is what a constant of 1 adds to each row.
    """
    real, imag = (data + adjoint(data)) / 2, (data - adjoint(data)) / 2j
    if not (real.imag.any() or imag.imag.any()):
        real, imag = real.real, imag.real
    return (
        np.vstack([without(constant, kernel.real), kernel.imag]),
        np.concatenate([without(constant, real), imag]),
    )


def without(direction: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`rows`, made orthogonal to `direction` along their first axis."""
    unit = direction / np.linalg.norm(direction)
    return rows - np.multiply.outer(unit, np.tensordot(unit, rows, 1))


def _hermitian_basis(width: int, is_complex: bool) -> np.ndarray:
    """Orthonormal Hermitian matrices, or real symmetric ones."""
    units = np.eye(width**2).reshape(width, width, width, width)
    basis = [units[i, j] + units[j, i] for i in range(width) for j in range(i + 1)]
    if is_complex:
        basis += [1j * (units[i, j] - units[j, i]) for i in range(width) for j in range(i)]
    return np.array([each / np.linalg.norm(each) for each in basis])


class _Dual:
    """Minimizes alpha |m|^2 / 2 - m . data + the density's total, over the multipliers m."""

    def __init__(
        self, kernel: np.ndarray, data: np.ndarray, measure: np.ndarray, prior: np.ndarray
    ) -> None:
        self.basis = _hermitian_basis(data.shape[1], np.iscomplexobj(data))
        self._measure, self._log_prior = measure, np.log(prior)
        left, sizes, right = np.linalg.svd(kernel / np.sqrt(measure), full_matrices=False)
        kept = sizes > 1e-8 * sizes[0]
        self.sizes = sizes[kept]
        self._functions = self.sizes[:, None] * right[kept] / np.sqrt(measure)
        components = self._components(data)
        self._data = left[:, kept].T @ components
        self._unreachable = np.sum((components - left[:, kept] @ self._data) ** 2)
        self._multipliers = np.zeros(self._data.shape)
        self._logs, self._vectors = self._eigensystem(self._multipliers)

    def density(self) -> np.ndarray:
        density = (self._vectors * np.exp(self._logs)[:, None]) @ adjoint(self._vectors)
        return (density + adjoint(density)) / 2

    def determined(self, alpha: float) -> float:
        """How many parameters of each matrix element the data fix, and the entropy does not."""
        response = self._functions * np.sqrt(self._measure * np.exp(self._logs).mean(axis=1))
        strengths = np.linalg.svd(response, compute_uv=False) ** 2
        return float(np.sum(strengths / (strengths + alpha)))

    def squared_residual(self) -> float:
        return float(np.sum(self._residual() ** 2) + self._unreachable)

    def minimize(
        self, alpha: float, start: np.ndarray | None = None, within: float = _ROUGHLY
    ) -> np.ndarray:
        """The multipliers after damped Newton steps, from `start` or the present ones.

        They end when the residual is `within` this fraction of its final value.
        """
        if start is not None:
            self._multipliers, (self._logs, self._vectors) = start, self._eigensystem(start)
        for _ in range(_NEWTON_STEPS):
            gradient = alpha * self._multipliers + self._residual()
            if np.linalg.norm(gradient) <= within * alpha * np.linalg.norm(self._multipliers):
                break
            step = -self._solve_hessian(alpha, gradient)
            gain, total = -np.vdot(gradient, step), self._total(self._logs)
            if gain < 1e-13 * total:  # the rest is rounding
                break
            slope = np.vdot(alpha * self._multipliers - self._data, step)
            for length in 0.5 ** np.arange(40):
                logs, vectors = self._eigensystem(self._multipliers + length * step)
                change = length * slope + alpha / 2 * length**2 * np.vdot(step, step)
                if logs.max() < 300 and change + self._total(logs) - total < -0.1 * length * gain:
                    break
            else:
                break
            self._multipliers = self._multipliers + length * step
            self._logs, self._vectors = logs, vectors
        return self._multipliers

    def _components(self, matrices: np.ndarray) -> np.ndarray:
        return np.tensordot(matrices, self.basis.conj(), ((1, 2), (1, 2))).real

    def _residual(self) -> np.ndarray:
        return (self._functions * self._measure) @ self._components(self.density()) - self._data

    def _total(self, logs: np.ndarray) -> float:
        return float(self._measure @ np.exp(logs).sum(axis=1))

    def _eigensystem(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        exponent = np.tensordot(self._functions.T @ multipliers, self.basis, 1)
        if len(self.basis) == 1:
            return exponent[:, 0].real + self._log_prior[:, None], np.ones(exponent.shape)
        values, vectors = np.linalg.eigh(exponent)
        return values + self._log_prior[:, None], vectors

    def _solve_hessian(self, alpha: float, gradient: np.ndarray) -> np.ndarray:
        alive = self._logs[:, -1] > self._logs.max() - 50
        logs, vectors, size = self._logs[alive], self._vectors[alive], len(self.basis)
        # The derivative of a matrix exponential: divided differences, in its eigenbasis.
        larger = np.maximum(logs[:, :, None], logs[:, None])
        slopes = np.exp(larger) * exprel(-np.abs(logs[:, :, None] - logs[:, None]))
        products = vectors.conj()[:, :, None, :, None] * vectors[:, None, :, None, :]
        flat = self.basis.reshape(size, -1)
        rotated = flat @ products.reshape(len(logs), flat.shape[1], -1)
        rotated *= np.sqrt(slopes).reshape(len(logs), 1, -1)
        rotated = rotated.view(float)
        rows, columns = np.triu_indices(size)
        response = (rotated @ rotated.swapaxes(1, 2))[:, rows, columns].T.copy()

        # Where alpha outweighs the rest, the diagonal is enough.
        functions = self._functions[:, alive] * np.sqrt(self._measure[alive])
        strengths = functions**2 @ np.exp(logs[:, -1])
        step, active = gradient / (alpha + strengths[:, None]), strengths > 0.01 * alpha
        functions = functions[active]
        hessian = np.zeros((size, len(functions)) * 2)
        for p, q, weights in zip(rows, columns, response, strict=True):
            hessian[q, :, p] = (functions * weights) @ functions.T
        hessian = hessian.reshape((size * len(functions),) * 2)
        diagonal = np.einsum("ii->i", hessian)
        diagonal += alpha + 1e-13 * diagonal
        if active.any():
            factor = cho_factor(hessian.T, overwrite_a=True, check_finite=False)
            solution = cho_solve(factor, gradient[active].T.ravel(), check_finite=False)
            step[active] = solution.reshape(size, -1).T
        return step
