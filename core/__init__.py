"""What knows no physics: errors, numerics, the machine, files, processes and series."""
