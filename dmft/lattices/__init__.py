"""Bands and hoppings, and their local Green's function for a given self-energy."""
