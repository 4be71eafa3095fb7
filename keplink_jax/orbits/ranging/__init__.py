"""Systematic ranging: the orbits that fit an arc at each distance and radial speed."""
