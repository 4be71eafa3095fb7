"""Time scales, observers, planets and weights: what makes a detection a measurement."""
