"""How far the evidence goes that some tracklets are one object: the statistic behind `log_odds`.

A good chi-square is not enough, since three nights and one tracklet years away often fit by chance.
So ask how many objects one would expect to fit a set P of tracklets. By Laplace's approximation,

    log Z(P) = log f + 3 log(2 pi) - log det R - chi2 / 2.

R is the triangular factor of P's whitened derivatives in the state, and chi2 is P's least
chi-square, both linearised about the whole linkage's orbit. Where P is too short to fix an orbit
the prior must, so R also holds its widths s_rho and s_v at one member k. f is the number of objects
per unit of phase space there, which the motion conserves:

    f = n / (rho^4 2 pi s_rho s_v),

where n is the density of tracklets like k in place and rate. The measurements' own normalisation is
left out, because it cancels in the log odds that A and B are one object rather than two:

    log Z(A + B) - log Z(A) - log Z(B).

Each way to part a linkage in two is a *joint*: one member from the rest, or the members before a
gap from those after it. `log_odds` is that of the weakest joint.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.constants import TWO_PI
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.fits import prior
from keplink_jax.kernels.fits.corrections import RESIDUAL, SLOPES, SYSTEM_COLUMNS, Correction
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.search.thresholds import BAD_DETECTION_ODDS
from keplink_jax.tracklets.table import TrackletTable

_TINY = 1e-300  # keeps the logarithm of a singular R finite


class Joints(NamedTuple):
    """Log odds, for n linkages of m members."""

    support: Float[np.ndarray, "n m"]  # that each member belongs with the others
    cuts: Float[np.ndarray, "n m-1"]  # that the members before each gap belong with those after it
    odds: Float[np.ndarray, "n"]  # that all are one object, rather than all different


class _Members(NamedTuple):
    """What each member brings to Z."""

    system: Float[np.ndarray, "n m rows 7"]  # a triangle with the information of its detections
    prior: Float[np.ndarray, "n m 4 7"]  # the prior's rows, if it is the member k
    crowding: Float[np.ndarray, "n m"]  # log f + 3 log(2 pi), likewise

    def log_z(
        self, parts: Bool[np.ndarray, "parts m"], k: Int[np.ndarray, "parts"]
    ) -> Float[np.ndarray, "n parts"]:
        chosen = self.system[:, None] * parts[None, :, :, None, None]
        chosen = chosen.reshape(len(self.system), len(parts), -1, SYSTEM_COLUMNS)
        triangle = np.linalg.qr(np.concatenate([chosen, self.prior[:, k]], axis=2), "r")
        diagonal = np.abs(np.diagonal(triangle, axis1=2, axis2=3))
        log_det = np.log(diagonal[..., SLOPES] + _TINY).sum(axis=-1)
        return self.crowding[:, k] - log_det - 0.5 * diagonal[..., RESIDUAL] ** 2


def _owners(seen: Detections, count: int) -> Bool[np.ndarray, "n m slots"]:
    return np.asarray(seen.tracklet)[:, None, :] == np.arange(count)[:, None]


def _members(
    tracklets: TrackletTable, members: np.ndarray, seen: Detections, fits: Correction
) -> _Members:
    first = _owners(seen, members.shape[1]).argmax(axis=2)  # each one's first slot
    lane, size = np.arange(len(members))[:, None], tracklets.size[members]
    within = np.arange(size.max())
    slots = np.minimum(first[..., None] + within, fits.rejected.shape[1] - 1)
    own = fits.system[lane[..., None], slots] * (within < size[..., None])[..., None, None]
    system = np.linalg.qr(own.reshape(*members.shape, -1, SYSTEM_COLUMNS), "r")

    position, transition = fits.path[lane, first][..., POSITION], fits.transition[lane, first]
    rho = length(position - tracklets.observer[members])
    s_rho, s_v = prior.distance_sigma(rho), prior.speed_sigma(length(position))
    radial = np.einsum("nki,nkij->nkj", tracklets.sight[members], transition[..., POSITION, :])
    velocity = transition[..., VELOCITY, :] / s_v[..., None, None]
    # The prior is centred on the fitted orbit, so its rows have no residual.
    rows = np.zeros((*members.shape, 4, SYSTEM_COLUMNS))
    rows[..., SLOPES] = np.concatenate([(radial / s_rho[..., None])[:, :, None], velocity], axis=2)
    crowding = tracklets.log_density[members] - np.log(rho**4 * s_rho * s_v / TWO_PI**2)
    return _Members(system=np.asarray(system), prior=rows, crowding=crowding)


def weigh_joints(
    tracklets: TrackletTable, members: Int[np.ndarray, "n m"], seen: Detections, fits: Correction
) -> Joints:
    """For linkages of one size with their fits. Each outlier counts against its member.

    A part takes its prior at the member next to the joint, and the whole at that of the part that
    it is compared with, so that most of f cancels.
    """
    count = members.shape[1]
    each, alone = np.arange(count), np.eye(count, dtype=bool)
    outliers = BAD_DETECTION_ODDS * (_owners(seen, count) & fits.rejected[:, None]).sum(axis=2)
    log_z = _members(tracklets, members, seen=seen, fits=fits).log_z
    whole, single = log_z(np.ones((count, count), bool), each), log_z(alone, each)

    neighbour = np.where(each > 0, each - 1, 1)
    last_before, first_after = each[:-1], each[1:]
    before = each <= last_before[:, None]
    return Joints(
        support=outliers + (whole[:, neighbour] - log_z(~alone, neighbour)) - single,
        cuts=whole[:, last_before] - log_z(before, last_before) - log_z(~before, first_after),
        odds=whole.mean(axis=1) + (outliers - single).sum(axis=1),
    )


def weigh_seasons(
    tracklets: TrackletTable,
    members: Int[np.ndarray, "n m"],
    season: Int[np.ndarray, "m"],
    *,
    seen: Detections,
    fits: Correction,
) -> Float[np.ndarray, "n"]:
    """The log odds that the members are one object, rather than one for each season."""
    log_z, parts = (
        _members(tracklets, members, seen, fits).log_z,
        season == np.unique(season)[:, None],
    )
    first = parts.argmax(axis=1)
    whole = log_z(np.ones_like(parts), first)
    return np.asarray(whole.mean(axis=1) - log_z(parts, first).sum(axis=1))
