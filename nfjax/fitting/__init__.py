"""Fitting parameters to a loss or to data."""
