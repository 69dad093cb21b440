"""The frequency column of a table: its order, and the axis that it lies on."""

import numpy as np

from adanrg.core.errors import InputError
from adanrg.interfaces.tables.table import Table

_MAX_TABLES = 10_000
_ODD_TOLERANCE = 0.02


def ascending_rows(omega: np.ndarray, source: Table, pick: int | None) -> np.ndarray:
    """The rows of the one table in `source`, or of table number `pick`, by rising frequency."""
    if len(omega) < 2 or omega.min() == omega.max():
        raise InputError("a table needs at least 2 different frequencies")
    starts = [0] if _order(omega) is not None else _table_starts(omega, source)
    count = len(starts)
    if pick is None and count > 1:
        raise InputError(
            f"holds {'two' if count == 2 else count} tables, and the second starts at "
            f"{source.place(starts[1])}: pick one with table=0, table=1, or table=-1 for the last"
        )
    if not -count <= (pick or 0) < count:
        raise InputError(f"table={pick} does not exist: there are {count}, counted from 0")
    index = (pick or 0) % count
    start, stop = starts[index], [*starts, len(omega)][index + 1]
    if index and stop == len(omega) and np.ptp(omega[start:]) < 0.9 * np.ptp(omega[: starts[1]]):
        raise InputError(f"the last table, from {source.place(start)}, is cut off: pick another")
    order = _order(omega[start:stop])
    assert order is not None
    return start + order


def require_one_curve(omega: np.ndarray, values: np.ndarray) -> None:
    """Steps repeat some frequencies. Channels that take turns repeat all of them."""
    repeats = np.unique(omega, return_counts=True)[1]
    is_histogram = not np.diff(values, axis=0)[np.diff(omega) > 0].any()
    has_jumps = np.diff(values, axis=0)[np.diff(omega) == 0].any()
    if len(repeats) > 4 and repeats.min() > 1 and has_jumps and not is_histogram:
        raise InputError(
            "every frequency stands several times, with different values: "
            "give each channel a column of its own"
        )
    # Inside a run of three or more, a value has no width and would vanish.
    inner = 1 + np.flatnonzero(omega[:-2] == omega[2:])
    lost = np.minimum(*(np.abs(values[inner] - values[inner + side]) for side in (-1, 1)))
    if lost.size and lost.max() > 0.01 * np.abs(values).max():
        raise InputError(
            f"the frequency {omega[inner[lost.max(axis=1).argmax()]]:g} stands three times or "
            "more, with different values: write the frequencies with more digits"
        )


def is_matsubara_mesh(omega: np.ndarray) -> bool:
    """Whether the lowest frequencies are odd multiples of the first. Higher ones may be sparse."""
    lowest = np.unique(np.abs(omega))[:5]
    if len(lowest) < 3 or lowest[0] < 1e-9 * lowest[-1]:
        return False
    multiples = lowest / lowest[0]
    return bool(np.abs(multiples / (2 * np.arange(len(lowest)) + 1) - 1).max() < _ODD_TOLERANCE)


def is_one_sided(omega: np.ndarray) -> bool:
    return bool(omega[0] >= 0 or omega[-1] <= 0)


def _order(omega: np.ndarray) -> np.ndarray | None:
    """For one monotonic run, or for two that are the half axes. None for anything else."""
    if (rows := _monotonic(omega)) is not None:
        return rows
    signs = np.sign(omega)
    side = signs[np.argmax(signs != 0)]
    switch = int(np.argmax(signs == -side))
    if not switch or (signs[switch:] == side).any():
        return None
    # A zero between the halves may belong to either.
    for split in range(switch, max(switch - 3, 0), -1):
        one, other = _monotonic(omega[:split]), _monotonic(omega[split:])
        if one is not None and other is not None and not signs[split:switch].any():
            return np.concatenate([one, split + other][:: -int(side)])
    return None


def _monotonic(omega: np.ndarray) -> np.ndarray | None:
    rows = np.arange(len(omega))
    if (omega[1:] >= omega[:-1]).all():
        return rows
    return rows[::-1] if (omega[1:] <= omega[:-1]).all() else None


def _table_starts(omega: np.ndarray, source: Table) -> list[int]:
    moves = np.flatnonzero(omega[1:] > omega[:-1]), np.flatnonzero(omega[1:] < omega[:-1])

    def end_of_run(start: int) -> int:
        following = (rows[np.searchsorted(rows, start) :][:1] for rows in moves)
        return max(int(rows[0]) + 1 if len(rows) else len(omega) for rows in following)

    starts: list[int] = []
    start = 0
    while start < len(omega):
        stop = end_of_run(start)
        if stop < len(omega) and _order(omega[start : end_of_run(stop)]) is not None:
            stop = end_of_run(stop)
        if not starts:
            span = np.ptp(omega[:stop])
        elif (
            abs(omega[start] - omega[0]) > span / 4
            or min(stop - start, starts[1] if len(starts) > 1 else start) < 3
            or len(starts) == _MAX_TABLES
        ):
            raise InputError(
                f"{source.place(start)}: the frequencies must be sorted, "
                f"but {omega[start]:g} follows {omega[start - 1]:g}"
            )
        starts.append(start)
        start = stop
    return starts
