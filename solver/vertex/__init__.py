"""Three- and four-point functions of one orbital, on Matsubara frequencies."""
