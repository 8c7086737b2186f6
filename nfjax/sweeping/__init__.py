"""Solutions over a grid of parameter values, on one device or many."""
