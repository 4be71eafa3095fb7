"""Orbits for tracklets that someone has put together: a user, or the search."""
