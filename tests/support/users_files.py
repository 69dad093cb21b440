"""The files that the manual takes a reader to have. All hold a semicircle."""

import numpy as np

from adanrg.interfaces.triqs import Gf, write_gf

OMEGA, NU = np.linspace(-4, 4, 1601), np.pi * 0.01 * (2 * np.arange(500) + 1)


def delta(z):
    z = z + 1e-300j
    return (z - np.sqrt(z - 1) * np.sqrt(z + 1)) / 2


REAL, MATSUBARA = delta(OMEGA), delta(1j * NU)


def table(path, *columns):
    path.parent.mkdir(exist_ok=True)
    np.savetxt(path, np.column_stack(columns))


def baths(folder):
    table(folder / "bath.dat", OMEGA, -REAL.imag)
    xi = np.geomspace(1e-3, 5, 300)
    omega = np.concatenate([-np.hypot(xi, 1)[::-1], [-1, 1], np.hypot(xi, 1)])
    density = np.concatenate([0.1 / xi[::-1], [0, 0], 0.1 / xi])
    table(folder / "gamma.dat", omega, density * np.abs(omega))
    table(folder / "anomalous.dat", omega, density * np.sign(omega))


def doscar(folder):
    def block(*columns):
        rows = [" ".join(f"{x:.6E}" for x in row) for row in np.column_stack([OMEGA + 5, *columns])]
        return [f"{9:16.8f}{1:16.8f}{len(OMEGA):5}{5:16.8f}{1:16.8f}", *rows]

    density = -4 * REAL.imag / np.pi
    lines = [
        "   1   1   1   0",
        "  9.0 3e-10 3e-10 3e-10 5e-16",
        " 1e-4",
        "  CAR ",
        " a semicircle",
    ]
    lines += block(9 * density, 9 * np.cumsum(density) / 200) + block(*[density] * 9)
    (folder / "DOSCAR").write_text("\n".join(lines) + "\n")


def edipack(folder):
    broadened = delta(OMEGA + 0.01j)
    table(folder / "Delta_l1_s1_realw.ed", OMEGA, broadened.imag, broadened.real)
    table(folder / "Delta_l1_s1_iw.ed", NU, MATSUBARA.imag, MATSUBARA.real)
    (folder / "used.inputED.conf").write_text(" ULOC=2.d0  !U\n XMU=0.d0\n HFMODE=T\n")


def w2dynamics(folder):
    table(folder / "deltaiw", NU, *[MATSUBARA.real, -MATSUBARA.imag] * 2)
    (folder / "muimp").write_text("0.5 0.5\n")


def edmft(folder):
    table(folder / "imp.0" / "Delta.imp", OMEGA, REAL.real, REAL.imag)
    (folder / "imp.0" / "Eimp.inp").write_text("-1.6 # Eimp\n1.0 # Overlap\n0.4 # Edc\n")


def ljubljana(folder):
    table(folder / "Delta.dat", OMEGA, -REAL.imag)
    (folder / "param.mu").write_text("1\n")
    (folder / "res").mkdir()


def triqs(folder):
    for name, values in (("Delta_w", REAL), ("S/G_w", 4 * REAL)):
        write_gf(folder / "solution.h5", name, {"imp": Gf(OMEGA, values[:, None, None])})
