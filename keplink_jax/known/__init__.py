"""Catalogued objects: which tracklets and linkages are theirs."""
