"""The evidence of `evidence.py` for each way to split a linkage in two.

A split takes one member from the rest, or the members before a gap from those after it. A linkage's
`log_odds` are those of its weakest split. Each part is linearised about the whole linkage's orbit.
Where a part is too short to fix an orbit the prior must, so R also holds the prior's widths s_rho
and s_v at one member k. f is the number of objects per unit of phase space there, which the motion
conserves:

    f = n / (rho^4 2 pi s_rho s_v),

where n is the density of tracklets like k in place and rate. The measurements' own normalisation is
left out, because it cancels. A lone detection has no rate, and its Z is 2 pi sigma^2 times the
density of detections on the sky.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.constants import TWO_PI
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.photometry import dimming
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.fits import prior
from keplink_jax.kernels.fits.corrections import Correction
from keplink_jax.kernels.fits.evidence import log_laplace
from keplink_jax.kernels.lists.room import loops_are_fixed
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.thresholds import BAD_DETECTION_ODDS, SEASON_DAYS

_TINY = 1e-300  # keeps the logarithm of a singular R finite


class SplitOdds(NamedTuple):
    """Log odds. Of the k places, the first are the members' and the rest are void."""

    member_odds: Float[AnyArray, "lanes k"]  # that each member belongs with the others
    gap_odds: Float[AnyArray, "lanes k"]  # that the members up to each belong with those after it
    odds: Float[AnyArray, "lanes"]  # that all are one object, rather than all different
    season_odds: Float[AnyArray, "lanes"]  # rather than one object for each season
    dimming: Float[AnyArray, "lanes k"]  # mag, at each detection; for the evidence of brightness


class ChanceDensity(NamedTuple):
    """Logarithms of how many unrelated things there are like each detection's member."""

    moving: Float[AnyArray, "lanes k"]  # n: tracklets, per steradian and (rad/day)^2
    lone: Float[AnyArray, "lanes k"]  # detections, per steradian; used only for a lone one


class _Parts(NamedTuple):
    """About one member: the detections in each, or its log Z. The prior is at that member."""

    whole: Array
    single: Array
    others: Array  # the prior is at the member's neighbour
    before: Array  # with the member
    after: Array  # the prior is at the next
    season: Array


class _Terms(NamedTuple):
    """What each detection brings to Z."""

    system: Float[Array, "n+1 rows lanes"]
    prior: Float[Array, "lanes k 4 n+1"]  # its rows, if it is at this detection
    crowding: Float[Array, "lanes k"]  # log f, likewise
    lone_crowding: Float[Array, "lanes k"]  # what stands for that in a part of one detection

    def log_z(
        self, chosen: Bool[Array, "parts lanes k"], at: Int[Array, "parts lanes"]
    ) -> Float[Array, "parts lanes"]:
        lane = jnp.arange(at.shape[1])
        weight = stored(jnp.repeat(chosen, 2, axis=2).transpose(2, 0, 1).astype(float))
        own_prior = stored(self.prior[lane, at]).transpose(3, 2, 0, 1)
        table = jnp.concatenate([stored(self.system[:, :, None] * weight), own_prior], axis=1)
        table, log_det = table.reshape(len(table), -1, at.size), jnp.zeros(())
        while len(table) > 1:  # modified Gram-Schmidt
            products = stored(stored(table[0] * table).sum(axis=1))
            square = products[0] + _TINY
            table = stored(table[1:] - table[0] * (products[1:] / square)[:, None])
            log_det += 0.5 * jnp.log(square)
        chi2 = stored(table[0] ** 2).sum(axis=0)
        lone = chosen.sum(axis=-1) == 1
        crowding = jnp.where(lone, self.lone_crowding[lane, at], self.crowding[lane, at])
        return crowding + log_laplace(chi2, log_det, len(self.system) - 1).reshape(at.shape)


def _terms(fit: Correction, seen: Detections, chance: ChanceDensity) -> _Terms:
    position = jnp.asarray(fit.path[..., POSITION])
    offset = position - seen.observer_position
    rho = jnp.linalg.norm(offset, axis=-1)
    s_rho, s_v = prior.distance_sigma(rho), prior.speed_sigma(jnp.linalg.norm(position, axis=-1))
    along = offset / (rho * s_rho)[..., None]
    radial = (along[..., None] * fit.transition[..., POSITION, :]).sum(axis=2, keepdims=True)
    rows = jnp.concatenate([radial, fit.transition[..., VELOCITY, :] / s_v[..., None, None]], 2)
    per_density = -jnp.log(rho**4 * s_rho * s_v * TWO_PI)
    prior_rates = jnp.log(TWO_PI * (s_v / rho) ** 2)  # their area, in (rad/day)^2
    return stored(
        _Terms(
            system=jnp.reshape(fit.system, (len(rho), -1, fit.system.shape[-1])).T,
            # The prior is centred on the fitted orbit, so its rows have no residual.
            prior=jnp.pad(rows, ((0, 0), (0, 0), (0, 0), (0, 1))),
            crowding=per_density + chance.moving,
            lone_crowding=per_density + chance.lone - prior_rates,
        )
    )


def weigh_splits(fit: Correction, seen: Detections, chance: ChanceDensity) -> SplitOdds:
    """For linkages whose detections are in the order of their members, and those in that of time.

    Each outlier counts against its member. A part takes its prior at the member next to the split,
    and the whole at that of the part that it is compared with, so that most of f cancels.
    """
    terms, used = _terms(fit, seen, chance), jnp.asarray(seen.used)
    (lanes, slots), owner = used.shape, jnp.where(used, seen.tracklet, -1)
    lane, place = jnp.arange(lanes), jnp.arange(slots)
    first = jnp.full(used.shape, slots - 1).at[lane[:, None], seen.tracklet].min(place)
    neighbour = jnp.abs(place - 1)
    new_season = jnp.diff(seen.mjd_tt, axis=1, prepend=-jnp.inf) > SEASON_DAYS
    season = jnp.cumsum(new_season, axis=1, dtype=jnp.int32)

    def about(member: Array, found: Array) -> Array:
        own, beside = first[:, member], first[:, neighbour[member]]
        at = _Parts(own, own, others=beside, before=own, after=first[:, member + 1], season=own)
        chosen = _Parts(
            whole=used,
            single=owner == member,
            others=owner != member,
            before=owner <= member,
            after=owner > member,
            season=season == season[lane, own, None],
        )
        return found.at[..., member].set(terms.log_z(jnp.stack(chosen) & used, jnp.stack(at)))

    blank = jnp.zeros((len(_Parts._fields), lanes, slots))
    members = slots if loops_are_fixed() else owner.max() + 1
    z = _Parts._make(jax.lax.fori_loop(0, members, about, blank))
    rejected = jnp.zeros(used.shape, jnp.int32).at[lane[:, None], owner].add(fit.rejected & used)
    outliers, is_member = BAD_DETECTION_ODDS * rejected, place <= owner.max(axis=1, keepdims=True)
    opens = is_member & new_season[lane[:, None], first]
    return SplitOdds(
        member_odds=outliers + (z.whole[:, neighbour] - z.others) - z.single,
        gap_odds=z.whole - z.before - z.after,
        odds=z.whole.mean(1, where=is_member) + (outliers - z.single).sum(1, where=is_member),
        season_odds=z.whole.mean(axis=1, where=opens) - z.season.sum(axis=1, where=opens),
        dimming=dimming(jnp.asarray(fit.path[..., POSITION]), seen.observer_position),
    )
