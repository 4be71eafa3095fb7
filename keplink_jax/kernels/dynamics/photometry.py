"""How much fainter than its absolute magnitude H an asteroid looks, in NumPy or JAX as given."""

from jaxtyping import Float

from keplink_jax.kernels.numerics.arrays import AnyArray, Numbers

SLOPE = 0.15  # G, as the MPC assumes it where none was measured
# A and B of the two phase functions exp(-A tan(phase / 2)^B) of Bowell and others (1989).
_STEEP, _SHALLOW = (3.33, 0.63), (1.87, 1.22)
_WIDEST_HALF_PHASE = 3.7  # a tangent: 150 degrees, beyond which the functions mean nothing


def dimming(position: Numbers, observer: Float[AnyArray, "... 3"]) -> Numbers:
    """In magnitudes, from heliocentric places in au."""
    xp, offset = position.__array_namespace__(), position - observer
    product = xp.sqrt((position**2).sum(axis=-1) * (offset**2).sum(axis=-1))
    cos_phase = xp.clip((position * offset).sum(axis=-1) / product, -1 + 1e-9, 1)
    half_phase = xp.minimum(xp.sqrt((1 - cos_phase) / (1 + cos_phase)), _WIDEST_HALF_PHASE)
    steep, shallow = (xp.exp(-a * half_phase**b) for a, b in (_STEEP, _SHALLOW))
    return 5 * xp.log10(product) - 2.5 * xp.log10((1 - SLOPE) * steep + SLOPE * shallow)
