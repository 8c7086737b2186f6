"""Curves of solutions: their points, their equations, their events and the results for users."""
