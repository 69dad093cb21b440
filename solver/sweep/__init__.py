"""One impurity, solved for each value of a parameter."""
