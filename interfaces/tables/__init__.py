"""Columns of numbers in text files, and the function that they hold."""
