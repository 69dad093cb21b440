"""From a measured curve to the parameters of a model."""
