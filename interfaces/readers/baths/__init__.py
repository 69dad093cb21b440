"""Hybridizations from tables and arrays."""
