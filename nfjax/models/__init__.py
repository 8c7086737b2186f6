"""The model interface, its parts, and the built-in models."""
