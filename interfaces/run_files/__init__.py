"""From a TOML file to a solver, a loop or a host."""
