"""Which irreducible correlators the engine must sum, and how they make up the wanted ones."""

import itertools
from collections.abc import Sequence

import numpy as np

from adanrg.solver.engine.problem import Probe, SiteOperators
from adanrg.solver.symmetry.multiplets import Multiplet, Representation, coordinates


def make_probes(
    representation: Representation, operators: Sequence[np.ndarray], wanted: np.ndarray, real: bool
) -> tuple[list[Probe], np.ndarray]:
    """Probes for the weights of <{X_i^+, X_j}> wherever `wanted[i, j]` is set.

    Also returns `mix`: those weights are the sum of mix[c, i, j] times the weights of the engine's
    column c. `real` says that the Hamiltonian is.
    """
    tensors = representation.tensor_operators(operators)
    real = real and not any(np.iscomplexobj(operator) for operator in operators)
    probes, mix = [], []
    for rank in dict.fromkeys(tensor.label for tensor in tensors):
        group = [tensor for tensor in tensors if tensor.label == rank]
        shares = [_shares(tensor, operators) for tensor in group]
        pairs = []
        for a, b in itertools.combinations_with_replacement(range(len(group)), 2):
            forward = wanted * (shares[a].conj() @ shares[b].T)
            backward = wanted * (shares[b].conj() @ shares[a].T) * (a != b)
            parts = [forward + backward] + ([] if real or a == b else [1j * (forward - backward)])
            for part, matrix in enumerate(parts):
                if matrix.any():
                    pairs.append((a, b, part))
                    mix.append(matrix)
        if pairs:
            elements = np.array([representation.reduce(tensor) for tensor in group])
            phases = [representation.adjoint_phase(tensor) for tensor in group]
            mirror = np.sign(np.array(phases)) if real and None not in phases else None
            probes.append(Probe(SiteOperators(rank, elements), np.array(pairs), mirror))
    return probes, np.array(mix).reshape(-1, len(operators), len(operators))


def _shares(tensor: Multiplet, operators: Sequence[np.ndarray]) -> np.ndarray:
    """Coefficients (operator, component), with what is only rounding set to zero."""
    shares = np.array([coordinates(tensor, operator) for operator in operators])
    norms = np.array([np.linalg.norm(operator) for operator in operators])
    return np.where(np.abs(shares) > 1e-13 * norms[:, None], shares, 0)
