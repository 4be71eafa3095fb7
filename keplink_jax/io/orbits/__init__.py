"""Tables of orbits, and lists of where to look for them."""
