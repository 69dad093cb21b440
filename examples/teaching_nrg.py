"""A whole NRG for the Anderson model in dense numpy, from Gamma(omega) to the spectrum A(omega).

    H = U n_up n_dn + eps (n_up + n_dn) + a bath, with Gamma(w) = pi sum_k |V_k|^2 delta(w - e_k).

Read `spectrum` first, and then from the top. Each stage has the name of the real one, and says
where that is. The real ones add symmetries, a grid that follows Gamma, adaptive widths and the
self-energy. Energies are in units of the band edge, and the temperature is above zero. As a script,
this draws teaching_nrg.png.
"""

from typing import NamedTuple

import numpy as np

# One site has the states |0>, |dn>, |up> and |up dn>. PARITY is the sign of passing its fermions.
LOWER, SIGN = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1])
SITE = [np.kron(LOWER, np.eye(2)), np.kron(SIGN, LOWER)]  # f_up and f_dn
PARITY, N_UP, N_DN = np.kron(SIGN, SIGN), SITE[0].T @ SITE[0], SITE[1].T @ SITE[1]

# Weights are collected at +-BINS, evenly spaced in ln|omega|.
BINS = np.geomspace(1e-9, 10, 2501)


class Shell(NamedTuple):
    """The impurity and the chain up to one site. Its lowest `kept` states go on to the next."""

    energies: np.ndarray  # ascending, all shells from the same origin
    vectors: np.ndarray  # columns, in the basis (kept state of the shell before, state of the site)
    kept: int


def discretize(omega, gamma, Lambda, z, intervals):
    """One bath level for each interval from e(x + 1) to e(x), where e(x) = min(Lambda^-x, 1).

    Here x = z - 1, z, z + 1, ... With W(e) the integral of Gamma from 0 to e, a level has

        V^2 = (W(e(x)) - W(e(x + 1))) / pi,    W(level) = the mean of W(e(x + u)) over 0 < u < 1.

    With that place, the mean over all shifts 0 < z <= 1 is Gamma again, unless it has gaps, which
    we leave out. Zitko and Pruschke, Phys. Rev. B 79, 085106. See solver/bath/discretization.py.
    """
    x = z - 1 + np.arange(intervals + 1.0)
    inside = x[:-1, None] + (np.arange(1000) + 0.5) / 1000
    e = np.append(0, np.geomspace(Lambda ** -x[-1], 1, 20_000))
    levels, weights = [], []
    for sign in (1, -1):
        height = np.interp(sign * e, omega, gamma)
        W = np.append(0, np.cumsum(np.diff(e) * (height[1:] + height[:-1]) / 2))
        weights.append(-np.diff(np.interp(Lambda**-x, e, W)) / np.pi)  # W stays constant past e = 1
        levels.append(sign * np.interp(np.interp(Lambda**-inside, e, W).mean(axis=1), W, e))
    return np.concatenate(levels), np.concatenate(weights)


def wilson_chain(levels, weights, sites):
    """The same bath as a chain with the impurity at its head, by Lanczos's recursion:

        t_0 v_0 = V,    e_n = v_n . (levels v_n),    t_(n+1) v_(n+1) = the new part of levels v_n.

    The hoppings t_n fall as Lambda^(-n/2), so each site only perturbs those before it.
    Wilson, Rev. Mod. Phys. 47, 773. See solver/bath/wilson_chain.py.
    """
    hopping, onsite, basis = np.zeros(sites), np.zeros(sites), np.zeros((sites, len(levels)))
    vector = np.sqrt(weights)
    for n in range(sites):
        hopping[n] = np.linalg.norm(vector)
        basis[n] = vector / hopping[n]
        vector = levels * basis[n]
        onsite[n] = basis[n] @ vector
        for _ in range(2):  # twice, or rounding would swamp the small hoppings
            vector -= basis.T @ (basis @ vector)
    return hopping, onsite


def diagonalize(U, eps, hopping, onsite, n_keep):
    """Add one site at a time, and keep the lowest states. With f the new site and c the last,

        H_n = diag(kept energies) + e_n (n_up + n_dn) + t_n sum_spin (c^+ f + f^+ c).

    The first shell is the impurity, and the last keeps nothing.
    See solver/engine/diagonalization.py.
    """
    energies, vectors = np.linalg.eigh(U * N_UP @ N_DN + eps * (N_UP + N_DN))
    shells = [Shell(energies, vectors, 4)]
    for n, (t, e) in enumerate(zip(hopping, onsite, strict=True)):
        energies, vectors, kept = shells[-1]
        low = vectors[:, :kept]
        H = np.kron(np.diag(energies[:kept]), np.eye(4)) + e * np.kron(np.eye(kept), N_UP + N_DN)
        for f in SITE:
            # The newest site's fermions stand first, so every older operator brings its PARITY.
            c = low.T @ np.kron(np.eye(len(low) // 4), f) @ low
            hop = t * np.kron(c.T, PARITY @ f)
            H += hop + hop.T
        energies, vectors = np.linalg.eigh(H)
        # Cut only at a gap: half a multiplet would act as a magnetic field.
        gaps = np.append(np.diff(energies[n_keep - 1 :]), np.inf)
        kept = min(n_keep + np.argmax(gaps > 1e-3 * t), len(energies))
        shells.append(Shell(energies, vectors, kept if n + 1 < len(hopping) else 0))
    return shells


def state_weights(shells, temperature):
    """The discarded states of all shells, times any state of the m later sites, are a full basis.

    Each then has the probability p = 4^m exp(-E / T) / Z. Anders and Schiller, Phys. Rev. Lett. 95,
    196801. See solver/engine/density_matrix.py.
    """
    ground = min(shell.energies[shell.kept :].min(initial=np.inf) for shell in shells)
    weights = [
        4.0**m * np.exp(-(shell.energies[shell.kept :] - ground) / temperature)
        for m, shell in zip(range(len(shells))[::-1], shells, strict=True)
    ]
    partition = sum(each.sum() for each in weights)
    return [each / partition for each in weights]


def reduced_matrices(shells, weights):
    """The full density matrix as each shell sees it, from the end of the chain back to its head.

    rho_n is diag(p) between discarded states. Between kept ones, it is the trace of rho_(n+1) over
    site n + 1. Weichselbaum and von Delft, Phys. Rev. Lett. 99, 076402.
    See solver/engine/density_matrix.py.
    """
    matrices, traced = [], np.zeros((0, 0))
    for (energies, vectors, kept), p in zip(shells[::-1], weights[::-1], strict=True):
        rho = np.diag(np.append(np.zeros(kept), p))
        rho[:kept, :kept] = traced
        matrices.append(rho)
        size = len(energies) // 4
        traced = np.einsum("asbs->ab", (vectors @ rho @ vectors.T).reshape(size, 4, size, 4))
    return matrices[::-1]


def lehmann_sum(shells, matrices):
    """The lines of the spectrum of spin up, shell by shell. With T = d^+, the states a and b put

        T[a, b] (rho T + T rho)[a, b]    at    omega = E_a - E_b.

    Two kept states wait for a later shell, which resolves them better. So each transition counts
    once, and the weights add up to 1. See `LehmannSum` in solver/engine/lehmann.py.
    """
    T = SITE[0].T
    for (energies, vectors, kept), rho in zip(shells, matrices, strict=True):
        T = vectors.T @ T @ vectors
        weights = T * (rho @ T + T @ rho)
        weights[:kept, :kept] = 0
        yield np.subtract.outer(energies, energies).ravel(), weights.ravel()
        T = np.kron(T[:kept, :kept], PARITY)


def log_gaussian(omega, lines, sigma):
    """The levels are spaced evenly in ln|omega|, so a line at w gets a width on that axis:

        exp(-(ln|omega / w| / sigma - sigma / 4)^2) / (sqrt(pi) sigma |omega|),

    on its own side of zero. Below the temperature this is too narrow, and the real code adds a
    linear kernel. See solver/spectra/broadening.py.
    """
    binned, edges = np.zeros((2, len(BINS))), np.sqrt(BINS[1:] * BINS[:-1])
    for w, weights in lines:
        np.add.at(binned, (1 * (w > 0), np.searchsorted(edges, np.abs(w))), weights)
    size = np.abs(omega)[:, None]
    kernel = np.exp(-((np.log(size / BINS) / sigma - sigma / 4) ** 2)) / (np.pi**0.5 * sigma * size)
    return np.where(omega > 0, kernel @ binned[1], kernel @ binned[0])


def spectrum(omega, table, U, eps, temperature, Lambda, n_z, n_keep, alpha):
    """A(omega), averaged over n_z shifted grids. `table` is (frequencies, Gamma) on [-1, 1]."""
    sites = int(2 * np.log(10 / temperature) / np.log(Lambda))  # down to hoppings of about T / 10
    curves = []
    for z in np.arange(1, n_z + 1) / n_z:
        levels, weights = discretize(*table, Lambda, z, intervals=sites + 15)
        shells = diagonalize(U, eps, *wilson_chain(levels, weights, sites), n_keep)
        matrices = reduced_matrices(shells, state_weights(shells, temperature))
        lines = lehmann_sum(shells, matrices)
        curves.append(log_gaussian(omega, lines, sigma=alpha * np.log(Lambda) / n_z))
    return np.mean(curves, axis=0)


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    from adanrg.solver import Anderson, Conventional, Hybridization, NRGSolver

    U, eps, T, table = 0.5, -0.2, 1e-5, ([-1, 0, 1], [0.03, 0.05, 0.04])
    side = np.geomspace(10 * T, 2, 45)
    omega = np.concatenate([-side[::-1], side])
    ours = spectrum(omega, table, U, eps, T, Lambda=4, n_z=4, n_keep=150, alpha=1.1)

    settings = {"Lambda": 4, "n_z": 4, "broadening": Conventional(1.1), "workers": 1}
    result = NRGSolver(Anderson(U, eps), T, **settings).solve(Hybridization(*table))
    plt.figure(figsize=(7, 3.6), layout="constrained")
    plt.plot(result.omega, result.spectral_raw[:, 0], label="adanrg, raw")
    plt.plot(result.omega, result.spectral[:, 0], "--", color="grey", label="adanrg, with Σ")
    plt.plot(omega, ours, ".", label="teaching NRG")
    plt.xscale("symlog", linthresh=10 * T, linscale=0.5)
    plt.gca().set(xlabel="ω", ylabel="A(ω)", xlim=(-2, 2), ylim=(0, None))
    plt.title(f"U = {U}, ε = {eps}, Γ(0) = 0.05, T = {T:g}")
    plt.legend()
    plt.savefig("teaching_nrg.png", dpi=80)
