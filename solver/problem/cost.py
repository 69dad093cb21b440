"""What a solve would take, and whether the machine has room for it."""

from dataclasses import dataclass

from adanrg.core.errors import InputError
from adanrg.core.machine.ulimits import file_size_limit, process_memory_limit
from adanrg.solver.problem.resources import Resources, available_memory


@dataclass(frozen=True)
class Cost:
    """Expect time and memory to be right within a factor of 1.5, on an idle machine.

    `memory` is the peak of one process and `scratch` its use of the disk, both in bytes.
    """

    seconds: float
    memory: float
    scratch: float
    processes: int
    Lambda: float
    n_z: int
    n_keep: int
    symmetry: tuple[str, ...]
    interleaved: bool
    shells: int
    largest_block: int

    def __str__(self) -> str:
        time = f"{self.seconds:.0f} s" if self.seconds < 120 else f"{self.seconds / 60:.0f} min"
        return (
            f"about {time} on {self.processes} process(es), each with {_size(self.memory)} of "
            f"memory and {_size(self.scratch)} of scratch; Lambda = {self.Lambda:g}, "
            f"n_z = {self.n_z}, n_keep = {self.n_keep}, {self.shells} "
            f"{'interleaved ' * self.interleaved}shells, blocks up to {self.largest_block}, "
            f"symmetry {', '.join(self.symmetry) or 'none'}"
        )

    def require_room(self, processes: int, resources: Resources) -> None:
        """Refuse what this many processes cannot do on this machine."""
        advice = ["lower n_keep (and raise Lambda)"]
        advice += ["set interleaved=True"] * (
            not self.interleaved and self.largest_block > self.n_keep
        )
        advice += ["keep more symmetry"]
        if self.memory > (allowed := process_memory_limit()):
            raise InputError(
                f"the solve needs about {_size(self.memory)} of memory in each process, with "
                f"n_keep = {self.n_keep} and blocks up to {self.largest_block}, but ulimit (-v, -d "
                f"or -m) leaves {_size(allowed)}: raise that limit, or " + ", or ".join(advice)
            )
        if self.scratch > (allowed := file_size_limit()):
            raise InputError(
                f"the solve needs a scratch file of about {_size(self.scratch)}, but ulimit -f "
                f"allows {_size(allowed)}: raise that limit or memory, or {advice[0]}"
            )
        advice[-1:-1] = ["use fewer workers or ranks"] * (processes > 1)
        if (needed := processes * self.memory) > (available := available_memory()):
            raise InputError(
                f"the solve needs about {_size(needed)} of memory, with n_keep = {self.n_keep} and "
                f"blocks up to {self.largest_block}, but {_size(available)} is available: "
                + ", or ".join(advice)
            )
        spilled = processes * self.scratch
        if needed + spilled > available and resources.scratch_is_memory:
            raise InputError(
                f"the solve needs about {_size(needed + spilled)} of memory, but "
                f"{_size(available)} is available. {_size(spilled)} of that is scratch in "
                f"{resources.folder}, which lies in memory (a tmpfs or ramfs): choose a scratch "
                f"folder on a disk, or {advice[0]}"
            )
        if spilled > resources.free_disk:
            raise InputError(
                f"the solve needs about {_size(spilled)} of scratch space, but "
                f"{resources.folder} has {_size(resources.free_disk)}: choose another scratch "
                f"folder, or raise memory, or {advice[0]}"
            )


def _size(count: float) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:.1f} GB"
