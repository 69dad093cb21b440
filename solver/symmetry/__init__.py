"""Groups, multiplets and recoupling. Knows nothing of the renormalization group."""
