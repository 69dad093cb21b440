"""A bath from Matsubara or broadened data."""
