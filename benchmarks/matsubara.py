"""Error of G(i omega_n) against time on one core, for adanrg and NRG Ljubljana.

    python benchmarks/matsubara.py --templates DIR [PROBLEM ...]

Each program runs a ladder of settings. The peer's G comes from its unbroadened weights, through
Sigma = F / G and Dyson's equation. The error is the largest one of the first 200 frequencies,
relative to G there. The reference is the last of our runs, and the peer's last one checks it.
"""

import tempfile
from pathlib import Path

import numpy as np
from common import cpu_seconds, model_of, options, peer_driver, time_to, warm_up

from adanrg.solver import Hybridization, NRGSolver

TEMPERATURE, GAMMA, COUNT = 1e-3, 0.06, 200
# The template, its parameters, and rows of Lambda, n_z and n_keep for us and for the peer.
PROBLEMS = {
    "one orbital": (
        "SIAM/QS",
        {"U1": 0.5, "eps1": -0.18},
        [(8, 1, 20), (8, 2, 30), (6, 2, 50), (5, 2, 100), (4, 2, 200), (2.5, 4, 800)],
        [(4, 1, 50), (8, 2, 50), (4, 2, 100), (4, 2, 200), (3, 2, 400), (3, 2, 1000)],
    ),
    "two orbitals": (
        "2orb-UJ/QS",
        {"U1": 0.5, "U2": 0.45, "eps1": -0.4, "eps2": -0.35, "U12": 0.25, "J12": -0.06},
        [(12, 2, 60), (12, 3, 120), (8, 2, 200), (8, 3, 400), (6, 2, 800), (6, 4, 2000)],
        [(12, 2, 60), (8, 2, 150), (8, 2, 300), (6, 2, 600)],
    ),
}


def ours(parameters: dict, Lambda: float, n_z: int, n_keep: int) -> np.ndarray:
    settings = {"Lambda": Lambda, "n_z": n_z, "n_keep": n_keep, "workers": 1}
    result = NRGSolver(model_of(parameters), TEMPERATURE, **settings).solve(bath)
    return result.matsubara(COUNT).green.diagonal(0, 1, 2)[:, ::2]


def theirs(parameters: dict, Lambda: float, n_z: int, n_keep: int) -> np.ndarray:
    case = {"template": template, "peer_parameters": parameters, "temperature": TEMPERATURE}
    case |= {"Lambda": Lambda, "n_z": n_z, "n_keep": n_keep}
    case["sites"] = int(2 * np.log(10 / TEMPERATURE) / np.log(Lambda))  # as long as ours
    names = ["d1", "d2"] if "U12" in parameters else ["d"]
    z, columns = 1j * np.pi * TEMPERATURE * np.arange(1, 2 * COUNT, 2), []
    with tempfile.TemporaryDirectory() as folder:
        gammas = [np.full(101, GAMMA)] * len(names)
        driver.run(case, np.linspace(-1, 1, 101), gammas, args.templates.resolve(), Path(folder))

        def summed(pair: str) -> np.ndarray:
            files = Path(folder).glob(f"*/spec_FDM_dens_{pair}.bin")
            omega, weights = np.concatenate([*map(np.fromfile, files)]).reshape(-1, 2).T
            return (1 / (z[:, None] - omega)) @ weights

        for index, d in enumerate(names, 1):
            sigma = summed(f"self_{d}-A_{d}") / summed(f"A_{d}-A_{d}")
            columns.append(1 / (z - parameters[f"eps{index}"] - bath.delta(z) - sigma))
    return np.transpose(columns)


def timed(program, parameters: dict, row: tuple) -> tuple[float, np.ndarray]:
    start = cpu_seconds()
    green = program(parameters, *row)
    return cpu_seconds() - start, green


parser = options(__doc__, peer=True)
parser.add_argument("names", nargs="*", metavar="PROBLEM")
args = parser.parse_args()
if not args.templates or set(args.names) - set(PROBLEMS):
    parser.error(f"needs --templates; the problems are {', '.join(PROBLEMS)}")
driver, bath = peer_driver(args.shared), Hybridization.flat(GAMMA)
warm_up()
for name in args.names or PROBLEMS:
    template, parameters, *ladders = PROBLEMS[name]
    reference, points = ours(parameters, *ladders[0].pop()), []
    for program, ladder in zip((ours, theirs), ladders, strict=True):
        points.append([])
        for row in ladder:
            seconds, green = timed(program, parameters, row)
            points[-1].append((seconds, error := np.abs(green / reference - 1).max()))
            print(name, program.__name__, row, f"{seconds:.2f} s, {error:.2%}", flush=True)
    for target in (0.1, 0.05, 0.03, 0.02, 0.01, 0.005, 0.003):
        own, other = (time_to(target, np.array(each)) for each in points)
        print(f"| {name} | {target:.1%} | {own:.2f} | {other:.1f} | {other / own:.0f} |")
