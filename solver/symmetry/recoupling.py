"""Reduced matrix elements in the product of a block and a site, from 6j symbols.

Product states are |(b, s) Q>, with the block's fermions written to the left of the site's. Each
argument has twice the spin of every SU(2) factor on its last axis; a trailing underscore marks the
bra. The sign of exchanging fermions is left to the caller.

The formulas below are for one factor, in the spins themselves, with [j] = 2 j + 1 and the 6j
symbol in braces. They are those of Edmonds, Angular Momentum in Quantum Mechanics, chapter 7, in
the normalization that `groups` states.
"""

import math

import numpy as np

from adanrg.core.numerics.compiled import inner, without_allocation

_FACTORIALS = np.array([math.factorial(n) for n in range(171)], dtype=float)


@inner
def _triangle(a: int, b: int, c: int) -> float:
    half = (a + b + c) >> 1
    if ((a + b + c) & 1) | (half < a) | (half < b) | (half < c):
        return 0.0
    ratio = _FACTORIALS[half - a] / _FACTORIALS[half + 1]
    return math.sqrt(ratio * _FACTORIALS[half - b] * _FACTORIALS[half - c])


@without_allocation
def _racah_sums(table: np.ndarray, values: np.ndarray) -> None:
    for i in range(values.size):
        a, b, c, d, e, f = (
            table[0, i],
            table[1, i],
            table[2, i],
            table[3, i],
            table[4, i],
            table[5, i],
        )
        scale = _triangle(a, b, c) * _triangle(a, e, f) * _triangle(d, b, f) * _triangle(d, e, c)
        lower = ((a + b + c) >> 1, (a + e + f) >> 1, (d + b + f) >> 1, (d + e + c) >> 1)
        upper = ((a + b + d + e) >> 1, (b + c + e + f) >> 1, (a + c + d + f) >> 1)
        first = max(max(lower[0], lower[1]), max(lower[2], lower[3]))
        for t in range(first, (min(min(upper[0], upper[1]), upper[2]) + 1) * (scale != 0)):
            term = scale * _FACTORIALS[t + 1]
            for bound in lower:
                term /= _FACTORIALS[t - bound]
            for bound in upper:
                term /= _FACTORIALS[bound - t]
            values[i] += term * (1 - 2 * ((t + (table[6, i] >> 1)) & 1))


def _racah(*spins: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """For the `spins` a to f and a phase: (-1)^(phase / 2) {a b c; d e f} sqrt(squares)."""
    table, values = np.empty((7, *squares.shape), np.int64), np.zeros(squares.shape)
    for row, each in zip(table, spins, strict=True):
        row[:] = each
    _racah_sums(table.reshape(7, values.size), values.ravel())
    return (values * np.sqrt(squares)).prod(axis=-1)


def block_operator(
    b_: np.ndarray, b: np.ndarray, s: np.ndarray, q_: np.ndarray, q: np.ndarray, k: np.ndarray
) -> np.ndarray:
    """<q_||T x 1||q> in units of <b_||T||b>, for T of rank k.

    It is (-1)^(b_ + s + q + k) sqrt([q] [b_]) {b_ q_ s; q b k}.
    """
    return _racah(b_, q_, s, q, b, k, b_ + s + q + k, squares=(q + 1) * (b_ + 1))


def site_operator(
    s_: np.ndarray, s: np.ndarray, b: np.ndarray, q_: np.ndarray, q: np.ndarray, k: np.ndarray
) -> np.ndarray:
    """<q_||1 x T||q> in units of <s_||T||s>.

    It is (-1)^(b + s + q_ + k) sqrt([q] [s_]) {s_ q_ b; q s k}.
    """
    return _racah(s_, q_, b, q, s, k, b + s + q_ + k, squares=(q + 1) * (s_ + 1))


def scalar_product(
    b_: np.ndarray, b: np.ndarray, s_: np.ndarray, s: np.ndarray, q: np.ndarray, k: np.ndarray
) -> np.ndarray:
    """The element of sum_m A_m^+ B_m in units of conj <b||A||b_> <s_||B||s>.

    It is (-1)^(b_ + 2 k + 2 s + q - s_) sqrt([b] [s_]) {b_ k b; s q s_}.
    """
    return _racah(b_, k, b, s, q, s_, b_ + 2 * (k + s) + q - s_, squares=(b + 1) * (s_ + 1))


def adjoint_factor(q_: np.ndarray, q: np.ndarray, k: np.ndarray) -> np.ndarray:
    """<q||T'||q_> / conj <q_||T||q>, where T' is the tensor made of T's adjoints.

    It is (-1)^(q + k - q_) sqrt([q_] / [q]).
    """
    signs = 1 - 2 * ((q + k - q_) // 2 % 2)
    return (signs * np.sqrt((q_ + 1) / (q + 1))).prod(axis=-1)
