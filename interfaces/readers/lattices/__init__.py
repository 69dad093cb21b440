"""Densities of states, and Wannier90's Hamiltonians."""
