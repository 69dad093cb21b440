"""Impurity models and the Fock space that they act on."""
