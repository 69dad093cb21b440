"""What a batch system grants on this host, by its variables. Not every cluster enforces that."""

import math
import os
import platform
from contextlib import suppress
from pathlib import Path

# Of Slurm, PBS Professional and Torque on this host; of LSF and Grid Engine on all hosts together.
_CORES = ("SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC", "NSLOTS")


def granted_cores(tasks: int) -> float:
    """To this many tasks of the job on this host."""
    return min(*map(_count, _CORES), tasks * _count("SLURM_CPUS_PER_TASK"), _slots_of_this_host())


def granted_memory() -> float:
    """In bytes. Of the batch systems, only Slurm has variables for it."""
    if math.isinf(cores := _count("SLURM_CPUS_ON_NODE")):
        cores = _count("SLURM_CPUS_PER_TASK")
    return 2**20 * min(_count("SLURM_MEM_PER_NODE"), cores * _count("SLURM_MEM_PER_CPU"))


def _count(name: str) -> float:
    """Zero is no limit either, as in Slurm's --mem=0."""
    text = os.environ.get(name, "")
    return (text.isdecimal() and int(text)) or math.inf


def _slots_of_this_host() -> float:
    """LSF lists hosts and their slots in turn, and Grid Engine begins each line with the two."""
    words = os.environ.get("LSB_MCPU_HOSTS", "").split()
    with suppress(KeyError, OSError, ValueError):
        for line in Path(os.environ["PE_HOSTFILE"]).read_text().splitlines():
            words += line.split()[:2]
    own = platform.node().partition(".")[0]
    pairs = zip(words[::2], words[1::2], strict=False)
    slots = [int(n) for host, n in pairs if host.partition(".")[0] == own and n.isdecimal()]
    return sum(slots) or math.inf
