"""What follows from a solution: spectral maps, transport and warnings."""
