"""How many processes each of several independent jobs gets. Nothing here changes a result."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

_SERIAL = 0.1  # the share of a job that every process of its group repeats
_CREW_GAIN, _LARGEST_CREW = 0.6, 4  # n processes on one z-shift are n to this power as fast
_ROUND_SHARE = 0.4  # of the time that is thought to be left
_ROUND_GROWTH = 3  # the longest round, over the time that has been measured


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


def balanced_groups(work: Sequence[float], size: int, shifts: int) -> list[Group]:
    """For jobs that would take one process the times `work`. The longest come first."""
    jobs = sorted(range(len(work)), key=lambda job: -work[job])
    if len(jobs) == 1:
        return [Group(size, jobs)]
    groups = [Group(1, []) for _ in jobs[:size]]
    loads = [(0.0, index) for index in range(len(groups))]
    for job in jobs:
        load, index = loads[0]
        heapq.heapreplace(loads, (load + work[job], index))
        groups[index].jobs.append(job)
    spare, slowest = size - len(groups), [(-load, index) for load, index in loads]
    heapq.heapify(slowest)
    while spare and slowest:
        index = heapq.heappop(slowest)[1]
        now, own = groups[index]
        # The next size that gains anything: 5 processes need as long for 8 z-shifts as 4 do.
        for more in range(now + 1, min(now + spare, _LARGEST_CREW * shifts) + 1):
            if (time := relative_time(more, shifts)) < relative_time(now, shifts):
                groups[index], spare = Group(more, own), spare - (more - now)
                heapq.heappush(slowest, (-time * work[own[0]], index))
                break
    return groups


def round_seconds(
    groups: Sequence[Group], work: Sequence[float], shifts: int, elapsed: float
) -> float:
    """How long the groups should work before they are formed anew. `work` is in seconds."""
    ends = [sum(work[job] for job in jobs) * relative_time(size, shifts) for size, jobs in groups]
    # Small groups with little to do may idle: by their sizes, most must have work to the end.
    typical = sum(end * group.size for end, group in zip(ends, groups, strict=True))
    typical /= sum(group.size for group in groups)
    return min(_ROUND_SHARE * typical, _ROUND_GROWTH * elapsed)
