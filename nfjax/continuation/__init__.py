"""Following solutions through a parameter, and the bifurcations on the way."""
