"""One step of the loop: from a bath through solver and lattice to the next bath."""
