"""The spectrum of an orbit or a steady state: essential, discrete and trivial."""
