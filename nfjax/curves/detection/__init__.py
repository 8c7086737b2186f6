"""Finding the events between two points of a curve, and the end that lies beyond its last."""
