"""The field in time, and the spiking network behind it."""
