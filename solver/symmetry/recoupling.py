"""Reduced matrix elements in the product of a block and a site, from 6j symbols.

Product states are |(b, s) Q>, with the block's fermions written to the left of the site's. Each
argument lists twice the spin of every SU(2) factor; a trailing underscore marks the bra. The sign
of exchanging fermions is left to the caller.

The formulas below are for one factor, in the spins themselves, with [j] = 2 j + 1 and the 6j
symbol in braces. They are those of Edmonds, Angular Momentum in Quantum Mechanics, chapter 7, in
the normalization that `groups` states.
"""

import math

import numpy as np

from adanrg.solver.numerics.compiled import compiled

_FACTORIALS = np.array([math.factorial(n) for n in range(171)], dtype=float)


@compiled
def _triangle(a: int, b: int, c: int) -> float:
    if (a + b + c) % 2 or c > a + b or c < abs(a - b):
        return 0.0
    half = (a + b + c) // 2
    ratio = _FACTORIALS[half - a] / _FACTORIALS[half + 1]
    return math.sqrt(ratio * _FACTORIALS[half - b] * _FACTORIALS[half - c])


@compiled
def _racah(a: int, b: int, c: int, d: int, e: int, f: int, phase: int) -> float:
    """(-1)^(phase / 2) times the 6j symbol with the rows a b c and d e f."""
    scale = _triangle(a, b, c) * _triangle(a, e, f) * _triangle(d, b, f) * _triangle(d, e, c)
    if scale == 0:
        return 0.0
    lower = ((a + b + c) // 2, (a + e + f) // 2, (d + b + f) // 2, (d + e + c) // 2)
    upper = ((a + b + d + e) // 2, (b + c + e + f) // 2, (a + c + d + f) // 2)
    total = 0.0
    for t in range(max(lower), min(upper) + 1):
        term = scale * _FACTORIALS[t + 1]
        for bound in lower:
            term /= _FACTORIALS[t - bound]
        for bound in upper:
            term /= _FACTORIALS[bound - t]
        total += -term if (t + phase // 2) % 2 else term
    return total


@compiled
def block_operator(
    b_: np.ndarray, b: np.ndarray, s: np.ndarray, q_: np.ndarray, q: np.ndarray, k: np.ndarray
) -> float:
    """<q_||T x 1||q> in units of <b_||T||b>, for T of rank k.

    It is (-1)^(b_ + s + q + k) sqrt([q] [b_]) {b_ q_ s; q b k}.
    """
    value = 1.0
    for i in range(len(k)):
        value *= _racah(b_[i], q_[i], s[i], q[i], b[i], k[i], b_[i] + s[i] + q[i] + k[i])
        value *= math.sqrt((q[i] + 1) * (b_[i] + 1))
    return value


@compiled
def site_operator(
    s_: np.ndarray, s: np.ndarray, b: np.ndarray, q_: np.ndarray, q: np.ndarray, k: np.ndarray
) -> float:
    """<q_||1 x T||q> in units of <s_||T||s>.

    It is (-1)^(b + s + q_ + k) sqrt([q] [s_]) {s_ q_ b; q s k}.
    """
    value = 1.0
    for i in range(len(k)):
        value *= _racah(s_[i], q_[i], b[i], q[i], s[i], k[i], b[i] + s[i] + q_[i] + k[i])
        value *= math.sqrt((q[i] + 1) * (s_[i] + 1))
    return value


@compiled
def scalar_product(
    b_: np.ndarray, b: np.ndarray, s_: np.ndarray, s: np.ndarray, q: np.ndarray, k: np.ndarray
) -> float:
    """The element of sum_m A_m^+ B_m in units of conj <b||A||b_> <s_||B||s>.

    It is (-1)^(b_ + 2 k + 2 s + q - s_) sqrt([b] [s_]) {b_ k b; s q s_}.
    """
    value = 1.0
    for i in range(len(k)):
        phase = b_[i] + 2 * (k[i] + s[i]) + q[i] - s_[i]
        value *= _racah(b_[i], k[i], b[i], s[i], q[i], s_[i], phase)
        value *= math.sqrt((b[i] + 1) * (s_[i] + 1))
    return value


def adjoint_factor(q_: np.ndarray, q: np.ndarray, k: np.ndarray) -> np.ndarray:
    """<q||T'||q_> / conj <q_||T||q>, where T' is the tensor made of T's adjoints.

    It is (-1)^(q + k - q_) sqrt([q_] / [q]).
    """
    signs = 1 - 2 * ((q + k - q_) // 2 % 2)
    return (signs * np.sqrt((q_ + 1) / (q + 1))).prod(axis=-1)
