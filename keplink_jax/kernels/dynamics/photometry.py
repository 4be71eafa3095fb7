"""How bright an asteroid looks, and what equal brightness proves. In NumPy or JAX, as given."""

from typing import NamedTuple

from jaxtyping import Float

from keplink_jax.kernels.constants import TWO_PI
from keplink_jax.kernels.numerics.arrays import AnyArray, Numbers

SLOPE = 0.15  # G, as the MPC assumes it where none was measured
# A and B of the two phase functions exp(-A tan(phase / 2)^B) of Bowell and others (1989).
_STEEP, _SHALLOW = (3.33, 0.63), (1.87, 1.22)
_WIDEST_HALF_PHASE = 3.7  # a tangent: 150 degrees, beyond which the functions mean nothing
# mag: the scatter of one night's mean about its object's, from the light curve, the colour, the
# phase curve and the photometry. One night in ten is allowed to be anything.
NIGHT_SIGMA, WILD_SHARE = 0.35, 0.1


class Magnitudes(NamedTuple):
    """Of tracklets; NaN where unknown."""

    visual: Float[AnyArray, "..."]
    log_chance: Float[AnyArray, "..."]  # the density of unrelated magnitudes there


def dimming(position: Numbers, observer: Float[AnyArray, "... 3"]) -> Numbers:
    """How much fainter than its absolute magnitude H, from heliocentric places in au."""
    xp, offset = position.__array_namespace__(), position - observer
    product = xp.sqrt((position**2).sum(axis=-1) * (offset**2).sum(axis=-1))
    cos_phase = xp.clip((position * offset).sum(axis=-1) / product, -1 + 1e-9, 1)
    half_phase = xp.minimum(xp.sqrt((1 - cos_phase) / (1 + cos_phase)), _WIDEST_HALF_PHASE)
    steep, shallow = (xp.exp(-a * half_phase**b) for a, b in (_STEEP, _SHALLOW))
    return 5 * xp.log10(product) - 2.5 * xp.log10((1 - SLOPE) * steep + SLOPE * shallow)


def log_normal(difference: Numbers, variance: Numbers | float) -> Numbers:
    log_variance = difference.__array_namespace__().log(TWO_PI * variance)
    return -0.5 * (difference**2 / variance + log_variance)


def agreement_odds(
    difference: Numbers,
    variance: Numbers | float,
    log_chance: Numbers,
    wild_share: float = WILD_SHARE,
) -> Numbers:
    """Log odds for one object, given the density of an unrelated magnitude. Zero where unknown."""
    xp = difference.__array_namespace__()
    ratio = xp.exp(log_normal(difference, variance) - log_chance)
    return xp.nan_to_num(xp.log((1 - wild_share) * ratio + wild_share))
