"""What one would use instead of nfjax, for timing beside it. Nothing here imports JAX."""
