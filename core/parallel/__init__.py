"""Distribution of independent tasks over MPI ranks or local cores."""
