"""Running kernels over many lanes, and the arrays that drivers keep between calls."""
