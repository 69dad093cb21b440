"""Iterative diagonalization, the full density matrix and Lehmann sums. Knows no model."""
