"""How many processes each of several independent jobs gets. Nothing here changes a result."""

import math
from typing import NamedTuple

_SERIAL = 0.1  # the share of a job that every process of its group repeats
_CREW_GAIN, _LARGEST_CREW = 0.6, 4  # n processes on one z-shift are n to this power as fast


class Group(NamedTuple):
    size: int  # processes
    jobs: list[int]  # in the order in which it takes them


def relative_time(size: int, shifts: int) -> float:
    """Of a job whose solves have that many z-shifts, on `size` processes instead of one."""
    crew = min(max(size // shifts, 1), _LARGEST_CREW)
    return _SERIAL + (1 - _SERIAL) * math.ceil(shifts / size) / shifts / crew**_CREW_GAIN


def even_groups(jobs: int, size: int, shifts: int) -> list[Group]:
    """For jobs of one length that cannot be interrupted."""
    count = min(
        range(1, min(jobs, size) + 1),
        key=lambda count: math.ceil(jobs / count) * relative_time(size // count, shifts),
    )
    return [
        Group(size // count + (i < size % count), list(range(i, jobs, count))) for i in range(count)
    ]
