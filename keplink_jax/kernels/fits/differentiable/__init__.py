"""The public fits that users differentiate: one orbit by least squares, or anything by optax."""
