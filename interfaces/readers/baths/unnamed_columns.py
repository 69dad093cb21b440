"""What real columns without a name hold, where causality leaves one reading."""

import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.numerics.matrices import gamma_of

_WRONG_SIGN = 0.05  # the share of a column's weight that noise may put on the other side
_FADED = 0.1  # of its peak
_ROUNDING = 1e-3  # of the largest value


def only_reading(omega: np.ndarray, values: np.ndarray) -> str:
    """The names of one channel's columns, on ascending real frequencies."""
    width, steps = values.shape[1], np.gradient(omega)
    above, below = steps @ np.maximum(values, 0), steps @ np.maximum(-values, 0)
    positive, negative = below <= _WRONG_SIGN * above, above < _WRONG_SIGN * below
    # Re Delta goes as 1 / omega beyond the band, so it ends higher than it starts.
    rises = values[-1] > values[0]
    # If it is nowhere negative it holds a constant, and so stays up at the ends.
    fades = values[[0, -1]].max(axis=0) < _FADED * values.max(axis=0)
    could_be_real = np.where(positive, ~fades & (rises | (above == 0)), rises & ~negative)
    if positive.all() and (width % 2 or not could_be_real.any()):
        return "gamma"
    if width % 2 and (negative | (above == 0)).all():
        return "im"
    for pattern, real in (("re im", 0), ("im re", 1)):
        if (
            not width % 2
            and (could_be_real & rises)[real::2].all()
            and negative[1 - real :: 2].all()
        ):
            return pattern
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


def could_be_a_matrix(delta: np.ndarray) -> bool:
    """Whether unequal channels (n, W) also make a causal matrix: all of it, or a triangle."""
    rounding = _ROUNDING * np.abs(delta).max()
    for size in range(2, delta.shape[1]):
        for rows, columns in (np.indices((size, size)).reshape(2, -1), np.triu_indices(size)):
            if len(rows) == delta.shape[1] and np.abs(np.diff(delta)).max() > rounding:
                matrix = np.zeros((len(delta), size, size), complex)
                matrix[:, columns, rows] = delta
                matrix[:, rows, columns] = delta
                if np.linalg.eigvalsh(gamma_of(matrix)).min() > -rounding:
                    return True
    return False
