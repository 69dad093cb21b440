"""Time a DMFT run file, the share of it outside the solver, and the cost of each broadening.

python benchmarks/loops.py RUN.toml [OUTPUT.h5]
"""

import logging
import resource
import sys
import tempfile
import time
from pathlib import Path

from adanrg.interfaces.run_files.run_file import RunFile
from adanrg.solver import Adaptive, Conventional, NRGSolver, Unbiased

logging.basicConfig(level=logging.INFO, format="%(relativeCreated)8d ms  %(message)s")
run = RunFile(Path(sys.argv[1]), "dmft")
solver = run.solver(progress=None)
solve, inside = NRGSolver.solve, []


def timed(*arguments, **options):
    result = solve(*arguments, **options)
    inside.append(result.diagnostics["seconds"]["wall"])
    return result


NRGSolver.solve = timed
with tempfile.TemporaryDirectory() as folder:
    checkpoint = sys.argv[2] if len(sys.argv) > 2 else Path(folder) / "loop.h5"
    start = time.perf_counter()
    solution = run.loop_or_scan(solver).run(run.start(), checkpoint, overwrite=True)
    total = time.perf_counter() - start

memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
print(f"{len(inside)} solves in {total:.0f} s, {1 - sum(inside) / total:.1%} of it outside solve")
print(f"{memory:.0f} MB in the main process")
for broadening in (Conventional(), Adaptive(), Unbiased()):
    start = time.perf_counter()
    solution.impurity.rebroaden(broadening)
    share = (time.perf_counter() - start) / inside[-1]
    print(f"{type(broadening).__name__} curves take {share:.1%} of a solve")
