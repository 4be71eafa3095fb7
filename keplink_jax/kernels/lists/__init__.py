"""Work of a varying amount in arrays of a fixed shape: lists, their order, and ranges."""
