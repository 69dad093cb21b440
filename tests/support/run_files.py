"""Objects built from run files, and the tables that a run exports."""

import numpy as np

from adanrg.interfaces.run_files.run_file import RunFile


def lattice_of(tmp_path, table):
    (tmp_path / "flat.dat").write_text("0 1\n1 1\n")
    (tmp_path / "run.toml").write_text(
        'model = {name = "Kanamori", orbitals = 2, U = 1, J = 0.1}\n'
        f"solver = {{temperature = 0.1}}\ndmft = {{mu = 0}}\n[lattice]\n{table}"
    )
    run = RunFile(tmp_path / "run.toml")
    return run.loop_or_scan(run.solver(progress=None)).lattice


def exported_columns(file):
    names = [line for line in file.read_text().splitlines() if line[0] == "#"][-1].split()[1:]
    return dict(zip(names, np.loadtxt(file, ndmin=2).T, strict=True))
