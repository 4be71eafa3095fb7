"""Arithmetic that knows no astronomy: small vectors, polynomials, roots and derivatives."""
