"""The static susceptibility of a lattice at any q, and where it diverges."""
