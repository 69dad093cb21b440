"""Meshes, matrices, Hilbert transforms and compilation. Knows no physics."""
