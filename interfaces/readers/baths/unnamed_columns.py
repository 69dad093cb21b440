"""What columns without a name hold, where their signs and Kramers-Kronig leave no doubt."""

import math

import numpy as np

from adanrg.solver.errors import InputError
from adanrg.solver.numerics.hilbert import HilbertTransform

_WRONG_SIGN = 0.05  # the share of a column's weight that noise may put on the other side
# The part of a real column's variation that the transform of the imaginary one may leave over.
_RELATED, _UNRELATED = 0.3, 1.0
_FADED = 0.1
_SAMPLE = 2000
_SAME = 1e-3  # of the largest value


def guess_pattern(omega: np.ndarray, values: np.ndarray) -> str:
    """The names of one channel's columns, for real `values` on ascending real frequencies."""
    signs, width = [_sign(omega, column) for column in values.T], values.shape[1]
    misfits = {} if width % 2 else _misfits(omega, values, signs)
    best, second = sorted([*misfits.values(), np.inf, np.inf])[:2]
    # Columns that are all negative could also be the Im Delta of as many channels.
    limit = min(_RELATED / 3 if set(signs) == {-1} else _RELATED, second / 3)
    for pattern in ("re im", "im re"):
        if misfits.get(pattern) == best and best < limit:
            return pattern
    # A real part that is nowhere negative holds a constant, and so stays up at the ends.
    fades = (values[[0, -1]].max(axis=0) <= _FADED * values.max(axis=0)).all()
    is_unrelated = best > (_RELATED if fades else _UNRELATED)
    is_filled = width % 2 or values.any(axis=0).all()
    if is_unrelated and is_filled and all(sign in (0, 1) for sign in signs):
        return "gamma"
    if width % 2 and all(sign in (0, -1) for sign in signs):
        return "im"
    if width == 1:
        wrong = omega[np.argmin(values[:, 0] * np.sign(values.sum() or 1))]
        raise InputError(
            f"the second column changes sign (see omega = {wrong:g}), so the bath is not causal: "
            "it must be Gamma >= 0 or Im Delta <= 0"
        )
    choices = '"omega re im", "omega im re", ' * (width % 2 == 0) + '"omega gamma" or "omega im"'
    raise InputError(
        f"no header names the {width + 1} columns, and their values are ambiguous or not causal: "
        f"state them with columns={choices}"
    )


def require_no_matrix(delta: np.ndarray) -> None:
    """Unnamed channels (n, count) that differ may be the rows of a matrix, or of its triangle."""
    count, sizes = delta.shape[1], np.abs(delta.imag)
    slack = _SAME * sizes.max()
    side, edge = math.isqrt(count), math.isqrt(2 * count)
    fits = False
    if side**2 == count:
        matrices = delta.reshape(-1, side, side)
        gamma = (matrices - matrices.conj().swapaxes(1, 2)) / -2j
        # Real hoppings make it symmetric. Others leave off-diagonal columns of no one sign.
        is_symmetric = np.abs(matrices - matrices.swapaxes(1, 2)).max() <= slack
        fits = is_symmetric or (delta.imag.max() > slack > -np.linalg.eigvalsh(gamma).min())
    if edge * (edge + 1) == 2 * count:
        for rows, columns in (np.triu_indices(edge), np.tril_indices(edge)):
            own = sizes[:, rows == columns]
            fits |= (sizes <= np.sqrt(own[:, rows] * own[:, columns]) + slack).all()
    if fits and np.ptp(sizes, axis=1).max() > slack:
        raise InputError(
            f"the columns may be {count} channels or the elements of a matrix: state one channel, "
            'as in columns="omega gamma", "omega re im" or "omega delta", or every element, as in '
            '"omega gamma_0_0 gamma_0_1 gamma_1_0 gamma_1_1"'
        )


def _sign(omega: np.ndarray, column: np.ndarray) -> int | None:
    widths = np.gradient(omega)
    above, below = widths @ np.maximum(column, 0), widths @ np.maximum(-column, 0)
    if min(above, below) > _WRONG_SIGN * max(above, below):
        return None
    return int(np.sign(above - below))


def _misfits(omega: np.ndarray, values: np.ndarray, signs: list[int | None]) -> dict[str, float]:
    """For each way to pair the columns, the worst channel's."""
    step = 1 + len(omega) // (10 * _SAMPLE)
    mesh, table = omega[::step], values[::step]
    # The ends of a window that cuts off a tail say little.
    rows = np.unique(np.linspace(0.03 * len(mesh), 0.97 * (len(mesh) - 1), _SAMPLE).astype(int))
    if len(rows) < 6:
        return {}
    dispersive = HilbertTransform(mesh, table / np.pi)(mesh[rows]).real
    misfits = {}
    for pattern, real, imaginary in (("re im", 0, 1), ("im re", 1, 0)):
        found = set(signs[imaginary::2])
        if None in found:
            continue
        for name, factor in ((pattern, -1), (f"{pattern}, with the other sign", 1)):
            pairs = zip(table[rows, real::2].T, factor * dispersive[:, imaginary::2].T, strict=True)
            worst = max(_left_over(mesh[rows], *pair) for pair in pairs)
            misfits[name if found == {-1} else f"{name}, not retarded"] = worst
    return misfits


def _left_over(omega: np.ndarray, real: np.ndarray, expected: np.ndarray) -> float:
    """Apart from a constant, and from the slope that tails beyond the window add."""
    line = np.linalg.qr(np.column_stack([np.ones_like(omega), omega / np.abs(omega).max()]))[0]
    miss, size = (np.abs(c - line @ (line.T @ c)).sum() for c in (real - expected, expected))
    return float(miss / size) if size > 1e-9 * np.abs(expected).sum() else np.inf
