"""A scan for each value of a second parameter."""
