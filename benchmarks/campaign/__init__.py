"""Random models of every family, solved by nfjax and by independent dense code."""
