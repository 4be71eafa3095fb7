"""N-body fits to a short arc, in unknowns that can hold its distance and its radial speed.

The unknowns are those of Bernstein and Khushalani (2000). In a frame at the observer whose third
axis is the line of sight, they are the body's x, y, x', y' and z', each over its z, and 1 / z. What
is seen is nearly linear in them, so Gauss-Newton converges from afar, and at any distance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.fits.corrections import (
    RESIDUAL,
    SLOPES,
    SYSTEM_COLUMNS,
    compute,
    linear_system,
)
from keplink_jax.kernels.fits.whitening import whiten
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.numerics.derivatives import linearize_with_extra
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import select_rows
from keplink_jax.kernels.numerics.matrices import solve_least_squares
from keplink_jax.kernels.status import Status

# Among the unknowns: the four that any tracklet gives, and the two that it leaves open.
PLACE, RATE, MEASURED, OPEN = slice(0, 2), slice(2, 4), slice(0, 4), slice(4, 6)
RECESSION, NEARNESS = 4, 5  # 1/day and 1/au
_LONGEST_STEP = 0.5  # the share by which a step may change the distance, anywhere along the arc
_TOLERANCE = 0.05  # squared sigmas of a last step, whose effect on chi-square is then linear


class Frame(NamedTuple):
    epoch: Float[AnyArray, "..."]  # MJD in TT
    origin: Float[AnyArray, "... 6"]  # a heliocentric state: the observer, moving with the Earth
    axes: Float[AnyArray, "... 3 3"]  # rows: east, north and outward


class Hold(NamedTuple):
    """A Gaussian prior on the two open unknowns. A narrow one fixes them."""

    centre: Float[AnyArray, "lanes 2"]
    sigma: Float[AnyArray, "lanes 2"]


class HeldFit(NamedTuple):
    unknowns: Float[AnyArray, "lanes 6"]
    # F, where their covariance is F F'. It is upper triangular, so its first columns give the
    # covariance of the first unknowns when the later ones are known.
    factor: Float[AnyArray, "lanes 6 6"]
    chi2: Float[AnyArray, "lanes k"]  # of each detection; NaN if the orbit hits something
    converged: Bool[AnyArray, "lanes"]


def state_in(frame: Frame, unknowns: Float[AnyArray, "... 6"]) -> Float[AnyArray, "... 6"]:
    """Heliocentric, in NumPy or JAX as given."""
    xp, across = unknowns.__array_namespace__(), frame.axes[..., :2, :]
    position = (unknowns[..., PLACE, None] * across).sum(axis=-2) + frame.axes[..., 2, :]
    velocity = (unknowns[..., RATE.start : NEARNESS, None] * frame.axes).sum(axis=-2)
    return frame.origin + xp.concat([position, velocity], axis=-1) / unknowns[..., NEARNESS, None]


def _improve(now: Array, frame: Frame, hold: Hold, seen: Detections, planets: Planets) -> HeldFit:
    def residuals(unknowns: list[Array]) -> tuple[Array, Array]:
        state = stored(State.of(state_in(frame, jnp.stack(unknowns, axis=-1))))
        computed, status = compute(state, frame.epoch, seen, planets)
        return computed.residuals, status

    value, slopes, status = stored(linearize_with_extra(residuals, list(now.T)))
    raw = stored(linear_system(jnp.moveaxis(slopes, 0, -1), value))
    white = stored(whiten(raw, seen, jnp.asarray(seen.used)).independent)
    own_slopes = jnp.broadcast_to(jnp.eye(6)[OPEN], (len(now), 2, 6))
    held = linear_system(own_slopes, now[:, OPEN] - hold.centre) / hold.sigma[..., None]
    rows = white.reshape(len(now), -1, SYSTEM_COLUMNS)
    step, gain, factor = solve_least_squares(jnp.concatenate([rows, held], axis=1))

    span = jnp.abs(seen.mjd_tt - frame.epoch[:, None]).max(axis=1)
    receding = jnp.abs(step[:, RECESSION]) * span / (1 + jnp.abs(now[:, RECESSION]) * span)
    size = jnp.maximum(receding, jnp.abs(step[:, NEARNESS]) / now[:, NEARNESS]) / _LONGEST_STEP
    step = step / jnp.maximum(size, 1.0)[:, None]
    left = jnp.einsum("bkcm,bm->bkc", white[..., SLOPES], step) + white[..., RESIDUAL]
    chi2 = jnp.where((status == Status.OK)[:, None], (left**2).sum(axis=-1), jnp.nan)
    scatter = jnp.maximum(1.0, chi2.mean(axis=1))
    return HeldFit(now + step, factor, chi2, converged=(gain < _TOLERANCE * scatter) & (size < 1))


def fit_held(
    *,
    planets: Planets,
    iterations: Int[Array, ""],
    frame: Frame,
    start: Float[Array, "lanes 6"],
    hold: Hold,
    seen: Detections,
) -> HeldFit:
    def busy(fit: HeldFit) -> Array:
        return jnp.isfinite(fit.chi2).all(axis=1) & ~fit.converged

    def iterate(carried: tuple[Array, HeldFit]) -> tuple[Array, HeldFit]:
        count, now = carried
        # A lane that is done gets no times to reach, since a tile waits for its slowest.
        times = jnp.where(busy(now)[:, None], seen.mjd_tt, frame.epoch[:, None])
        new = _improve(jnp.asarray(now.unknowns), frame, hold, seen._replace(mjd_tt=times), planets)
        return count + 1, select_rows(busy(now), new, now)

    def unfinished(carried: tuple[Array, HeldFit]) -> Array:
        count, now = carried
        return (count < iterations) & busy(now).any()

    lanes = len(start)
    first = HeldFit(
        start, jnp.zeros((lanes, 6, 6)), jnp.zeros(seen.used.shape), jnp.zeros(lanes, bool)
    )
    return jax.lax.while_loop(unfinished, iterate, (jnp.zeros((), int), first))[1]
