"""Periodic orbits and steady states, from the self-consistency equation for the drive."""
