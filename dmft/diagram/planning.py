"""Which processes work on which branches next, and for how long.

Nobody knows beforehand how long a branch is. So the work goes in rounds: after each, the processes
are dealt out anew by what each branch seems to have left.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adanrg.solver.parallel.schedule import Group, balanced_groups, relative_time, round_seconds

_FIRST_ROUND = 5.0  # seconds
_LEAST_ITERATIONS = 4  # in a round: its end and the next one's start waste about one
_USUAL_ITERATIONS, _USUAL_POINTS = 8, 2  # of a point, and how many points that guess counts as


@dataclass(frozen=True)
class Progress:
    """Of one branch."""

    points_left: int  # with the one that is running
    iterations: tuple[int, ...] = ()  # of the finished points
    running: int = 0  # iterations of the unfinished one


class Planner:
    def __init__(self, size: int, shifts: int) -> None:
        self._size, self._shifts = size, shifts
        self._paces: dict[int, float] = {}  # by branch, the seconds of an iteration on one process
        self._elapsed = 0.0

    def next_round(self, unfinished: dict[int, Progress]) -> tuple[list[Group], float]:
        """Groups whose jobs are keys of `unfinished`, and the seconds that they get."""
        usual = float(np.median([*self._paces.values()] or [1.0]))
        keys, paces = list(unfinished), [self._paces.get(key, usual) for key in unfinished]
        left = [_iterations_left(progress) for progress in unfinished.values()]
        work = [pace * count for pace, count in zip(paces, left, strict=True)]
        groups = balanced_groups(work, self._size, self._shifts)
        seconds = np.inf if len(groups) == 1 else _FIRST_ROUND
        if self._paces and len(groups) > 1:
            steps = [paces[jobs[0]] * relative_time(size, self._shifts) for size, jobs in groups]
            seconds = round_seconds(groups, work, self._shifts, self._elapsed)
            seconds = max(seconds, _LEAST_ITERATIONS * float(np.median(steps)))
        return [Group(size, [keys[job] for job in jobs]) for size, jobs in groups], seconds

    def learn(self, timings: Sequence[tuple[int, int, int, float]]) -> None:
        """Of the last round: each branch's key, its group's size, its iterations and seconds."""
        self._elapsed += max(seconds for *_, seconds in timings)
        for key, size, iterations, seconds in timings:
            if iterations:
                self._paces[key] = seconds / iterations / relative_time(size, self._shifts)


def _iterations_left(progress: Progress) -> float:
    done = progress.iterations
    usual = (sum(done) + _USUAL_POINTS * _USUAL_ITERATIONS) / (len(done) + _USUAL_POINTS)
    # A point that has outlasted the others is near a transition, and will take a while yet.
    return usual * (progress.points_left - 1) + max(usual - progress.running, progress.running / 2)
