"""The periodic solution of one Riccati equation. Nothing here knows of neurons."""
