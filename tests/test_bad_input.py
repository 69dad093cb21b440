import numpy as np
import pytest

from adanrg.dmft import DMFT, Bethe, Scan, Square, Tabulated
from adanrg.solver import (
    Adaptive,
    Anderson,
    Conventional,
    Coulomb,
    Hybridization,
    Impurity,
    InputError,
    Kanamori,
    Kondo,
    NRGSolver,
    ResonantLevel,
    c,
    c_dag,
    extrapolate,
    extrapolate_peak,
    local_spin,
    n,
)

MODEL, FLAT = Anderson(1, -0.5), Hybridization.flat(0.1)
RAMP = Hybridization([-1, 1], [0.1, 0.2])
SPLIT = Hybridization([-1, 1], [[0.1, 0.2], [0.1, 0.2]])


def solve(model=MODEL, bath=FLAT, **options):
    return NRGSolver(model, **{"temperature": 0.1, "sites": 2, "n_z": 1} | options).solve(bath)


CASES = {
    "gamma must be finite, but is NaN at index 1": lambda: Hybridization([0, 1], [1, np.nan]),
    "omega must be finite, but is infinite": lambda: Hybridization([0, np.inf], [1, 1]),
    r"gamma is negative \(-0.1 at omega = 1\)": lambda: Hybridization([0, 1], [1, -0.1]),
    "same length, not 3 and 2": lambda: Hybridization([0, 1, 2], [1, 1]),
    "must be sorted": lambda: Hybridization([0, 2, 1, 3], [1] * 4),
    "at least 2 values": lambda: Hybridization([0], [1]),
    "span a range": lambda: Hybridization([1, 1], [1, 1]),
    "must hold numbers": lambda: Hybridization(["a", "b"], [1, 1]),
    "omega must be an array": lambda: Hybridization([[0], [1, 2]], [1, 1]),
    "masked": lambda: Hybridization([0, 1], np.ma.array([1, 1], mask=[0, 1])),
    "limit of 10000000": lambda: Hybridization(np.broadcast_to(0.0, 10**9), [1, 1]),
    "from_delta": lambda: Hybridization([0, 1], [-1j, -1j]),
    "-Im delta is negative": lambda: Hybridization.from_delta([0, 1], [1j, 1j]),
    "delta must be complex": lambda: Hybridization.from_delta([0, 1], [1, 1]),
    "needs separate channels": lambda: solve(Kondo(1), Hybridization([-1, 1], np.ones((2, 2, 2)))),
    "hamiltonian is not Hermitian": lambda: Impurity(c_dag(0, "up") * c(1, "up"), 2),
    "even number of c": lambda: Impurity(c(0, "up") + c_dag(0, "up"), 1),
    "names orbital 2, but the model has 2": lambda: Impurity(n(2), 2),
    "spin must be 'up' or 'dn', not 'left'": lambda: c(0, "left"),
    "needs a spin": lambda: Impurity(c_dag(0) * c(0), 1),
    "coefficient must be finite": lambda: np.nan * n(0),
    "numbered 0, 1": lambda: Impurity(local_spin(1).z, 1),
    "orbitals must be between 1 and 5": lambda: Kanamori(7, 1, 0.1),
    "4096 local states": lambda: Impurity(local_spin(0, 1.5).z, 5),
    "eps must be a number, 2 numbers": lambda: Kanamori(2, 1, 0.1, [0, 1, 2]),
    "eps is not Hermitian": lambda: Kanamori(2, 1, 0.1, [[0, 1], [0, 0]]),
    "four axes": lambda: Coulomb(np.ones((2, 2))),
    "interaction is not Hermitian": lambda: Coulomb(np.arange(16).reshape(2, 2, 2, 2)),
    "write products with": lambda: Impurity("0.5 n(0)", 1),
    "is neither a number nor made of": lambda: Impurity("open('file', 'w')", 1),
    r"term 'n\(0\).terms'": lambda: Impurity("n(0).terms", 1),
    "mixes fermionic and bosonic": lambda: solve(correlators={"x": (n(0), c(0, "up"))}),
    "names orbital 1": lambda: NRGSolver(MODEL, correlators={"x": n(1)}),
    "SO3_orbital does not hold": lambda: solve(
        Kanamori(3, 1, 0.1, [0, 0, 1e-9]), symmetry="SO3_orbital"
    ),
    "keeps its charge": lambda: solve(Kanamori(2, 1, 0.1, [0, 0.1]), symmetry="U1_channel_charge"),
    "of memory.*lower n_keep.*interleaved=True": lambda: solve(
        Kanamori(4, 1, 0.1), n_keep=50_000, sites=20, interleaved=False
    ),
    "scratch must be a folder": lambda: solve(scratch="no such folder"),
    "like must be an earlier result": lambda: Hybridization(
        [0, 1], [1, 1], like=Hybridization.flat(1)
    ),
    "same length K": lambda: Hybridization.from_poles([0, 1], [1]),
    "Hermitian": lambda: Hybridization([0, 1], [1, 1], [[0, 1], [0, 0]]),
    "half_bandwidth must be greater than 0": lambda: Hybridization.flat(1, 0),
    "3 components": lambda: solve(bath=Hybridization([0, 1], np.ones((2, 3)))),
    "needs a Hybridization": lambda: solve(bath=np.ones(3)),
    "U must be finite": lambda: Anderson(np.nan),
    "model must be an impurity model": lambda: NRGSolver("Anderson"),
    "Lambda must be greater than 1, not 1": lambda: solve(Lambda=1),
    "temperature must be at least 0, not -1": lambda: solve(temperature=-1),
    "temperature = 1e-80 is below the limit": lambda: solve(temperature=1e-80),
    "n_z must be a whole number": lambda: solve(n_z=2.5),
    "n_keep must be between 1 and 50000": lambda: solve(n_keep=10**7),
    "workers must be between": lambda: solve(workers=0),
    "comm must be an mpi4py communicator": lambda: solve(comm=3),
    "alpha must be greater than 0": lambda: Adaptive(alpha=0),
    "gamma must be at least 0": lambda: Conventional(gamma=-1),
    "broadening must be": lambda: solve(broadening="adaptive"),
    "self_energy must be one of": lambda: solve(self_energy="GF"),
    "did you mean 'SU2_spin'": lambda: solve(symmetry=["SU2spin"]),
    "only one of": lambda: solve(symmetry=("U1_spin", "SU2_spin")),
    "SU2_spin does not hold: the model": lambda: solve(Anderson(1, B=1e-9), symmetry="SU2_spin"),
    "SU2_charge does not hold: the model": lambda: solve(Anderson(1), symmetry="SU2_charge"),
    "depends on spin": lambda: solve(bath=SPLIT, symmetry="SU2_spin"),
    "not particle-hole symmetric": lambda: solve(bath=RAMP, symmetry="SU2_charge"),
    "count must be between": lambda: solve().matsubara(0),
    "spin must be a multiple of 1/2": lambda: Kondo(0.1, spin=0.7),
    "needs a bath": lambda: solve(Kondo(0.1), Hybridization.flat(0)),
    "the model is spinless": lambda: solve(ResonantLevel(0), symmetry="U1_spin"),
    "solve with susceptibilities=True": lambda: solve(susceptibilities=False).kondo_temperature,
    "charge_susceptibility is not defined": lambda: solve(Kondo(0.1)).charge_susceptibility,
    "pooled results must share": lambda: extrapolate([solve(), solve(Lambda=4)], lambda r: 1.0),
    "alpha_z must be a range": lambda: extrapolate(solve(), lambda r: 1.0, alpha_z=(1, 0.5)),
    "no peak between 5 and 6": lambda: extrapolate_peak(solve(), (5, 6)),
    "mu must be finite": lambda: DMFT(Bethe(), NRGSolver(MODEL), mu=np.nan),
    "either mu or filling": lambda: DMFT(Bethe(), NRGSolver(MODEL), mu=0, filling=1),
    "filling must be less than 2": lambda: DMFT(Bethe(), NRGSolver(MODEL), filling=2),
    "no orbital that could hop": lambda: DMFT(Bethe(), NRGSolver(Kondo(1)), mu=0),
    "not symmetric about zero": lambda: DMFT(
        Tabulated([-1, 1], [0, 1]), NRGSolver(MODEL), 0, order="antiferromagnetic"
    ),
    "'metall' is neither": lambda: DMFT(Bethe(), NRGSolver(MODEL), mu=0).run("metall"),
    "dos integrates to 2, not 1": lambda: Tabulated([-1, 1], [1, 1]),
    "dos is negative": lambda: Tabulated([-1, 0, 1], [-0.1, 1, 0.1]),
    "t must be at least 0": lambda: Square(-1),
    "unknown parameter 'J'": lambda: Scan(DMFT(Bethe(), NRGSolver(MODEL), mu=0), "J", [1]),
    "at least 0, not -2": lambda: Scan(
        DMFT(Bethe(), NRGSolver(MODEL), mu=0), "temperature", [1, -2]
    ),
    "mixing must be at most 1": lambda: DMFT(Bethe(), NRGSolver(MODEL), mu=0, mixing=2),
    "lattice must be": lambda: DMFT("Bethe", NRGSolver(MODEL), mu=0),
}


@pytest.mark.parametrize("message", CASES)
@pytest.mark.filterwarnings("ignore:the curves are underbroadened")
def test_the_error_names_the_cause(message):
    with pytest.raises(InputError, match=message) as caught:
        CASES[message]()
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize("name", ["nkeep", "workers"])
def test_replace_names_what_it_can_change(name):
    with pytest.raises(InputError, match=f"cannot replace '{name}', only model, .*n_keep"):
        NRGSolver(MODEL).replace(**{name: 2})


def test_every_way_to_give_delta_takes_and_checks_the_options_of_a_loop():
    omega, nu = np.linspace(-2, 2, 101), np.pi * 0.05 * (2 * np.arange(40) + 1)
    for make, points, delta in (
        (Hybridization.from_delta, omega, Hybridization.semicircular(0.3).delta(omega)),
        (Hybridization.from_matsubara, nu, 0.1 / (1j * nu - 0.2)),
    ):
        bath = make(points, delta, band_edge=1.5, self_consistent=True)
        assert (bath.band_edge, bath.self_consistent) == (1.5, True)
        with pytest.raises(InputError, match="band_edge"):
            make(points, delta, band_edge=-1)
