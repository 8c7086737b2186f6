"""How a steady state answers weak currents and noise."""
