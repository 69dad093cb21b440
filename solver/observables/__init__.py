"""Static values, thermodynamics, Matsubara values and error estimates."""
