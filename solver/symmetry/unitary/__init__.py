"""SU(N) for N above 2: its representations, and their coupling from the generators alone."""
