"""The bath: hybridization function, logarithmic discretization and Wilson chain."""
