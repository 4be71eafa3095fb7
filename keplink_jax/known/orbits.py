"""Linkages whose orbit is a catalogued one, though that was too poor to find their tracklets."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.astrometry.solar_system import earth_position, planets
from keplink_jax.io.results.mpc_designated import Designated
from keplink_jax.kernels.constants import MU, NEAR_EARTH_AU, TWO_PI
from keplink_jax.kernels.dynamics.state import POSITION, Orbit
from keplink_jax.kernels.fits.evidence import log_gaussian
from keplink_jax.kernels.numerics.sphere import angle_between, length
from keplink_jax.kernels.stages.known import integral_slopes, orbit_integrals
from keplink_jax.known import thresholds
from keplink_jax.orbits.final import FinalOrbits
from keplink_jax.orbits.views import views_of
from keplink_jax.runtime.groups import best_in_group, factorize, group_numbers
from keplink_jax.runtime.tiles import Tiled

_INTEGRALS, _SLOPES = Tiled(orbit_integrals, lanes=4096), Tiled(integral_slopes, lanes=512)
_FREE_ELEMENTS = 5  # among those seven integrals
_ELEMENT_ERRORS = 3.0  # times the share by which a state is wrong
_LINKAGE_WIDENING = 1.5  # of its sigmas, which on a short arc are only roughly linear


def _relative_error(state: np.ndarray, factor: np.ndarray) -> Float[np.ndarray, "n"]:
    errors = np.sqrt((factor**2).reshape(-1, 2, 18).sum(axis=2)) / length(state.reshape(-1, 2, 3))
    return np.asarray(errors.max(axis=1))


def _log_density(
    state: np.ndarray, factor: np.ndarray, theirs: np.ndarray, sigma: np.ndarray
) -> Float[np.ndarray, "n"]:
    """Of their elements, which are wrong by `sigma`, about those of an uncertain state."""
    changes = (_SLOPES(state=state) @ factor).mT / sigma[:, None, None]
    matrix = _LINKAGE_WIDENING**2 * changes.mT @ changes + np.eye(7)
    miss = np.subtract(_INTEGRALS(state=theirs), _INTEGRALS(state=state)) / sigma[:, None]
    # Two of the seven integrals follow from the others, and are no further evidence.
    density = log_gaussian(miss, np.asarray(matrix))[0] + (7 - _FREE_ELEMENTS) / 2 * np.log(TWO_PI)
    return np.asarray(density - _FREE_ELEMENTS * np.log(sigma))


def _odds(orbits: Orbit, factor: np.ndarray, listed: Catalogue) -> Float[np.ndarray, "n"]:
    """For each orbit and the catalogued one beside it."""
    state, epoch = map(np.asarray, orbits)
    dates, earth = np.append(epoch, listed.epoch), earth_position(epoch)
    table = planets(dates.min(), dates.max())
    theirs = views_of(table, listed.orbits, np.arange(len(epoch)), epoch).state
    stated = _relative_error(listed.state, listed.factors())
    sigma = np.where(listed.has_covariance, stated, listed.relative_sigma)
    sigma, shape = _ELEMENT_ERRORS * np.nan_to_num(sigma), shape_of(state)
    density = _log_density(state, factor, theirs, np.hypot(sigma, thresholds.LEAST_ELEMENT_SIGMA))

    # The phase is judged on the sky: a short linkage may have the distance wrong, but not that.
    radians = np.sqrt(MU * np.abs(shape.inverse_a) ** 3) * np.abs(epoch - listed.last_seen)
    drift = np.clip(sigma * (1 + 1.5 * radians), thresholds.LEAST_ELEMENT_SIGMA, TWO_PI**0.5)
    own, other = state[:, POSITION] - earth, theirs[:, POSITION] - earth
    nearer = np.minimum(length(own), length(other))
    aside = angle_between(own, other) * nearer / length(state[:, POSITION])
    density -= ((aside / drift) ** 2 + np.log(TWO_PI * drift**2)) / 2
    in_belt = (shape.q > NEAR_EARTH_AU) & (shape.inverse_a > 1 / thresholds.BELT_ENDS_AU)
    common = np.where(in_belt, thresholds.BELT_DENSITY, thresholds.OTHER_DENSITY)
    return np.asarray(np.nan_to_num(density - np.log(common), nan=-np.inf))


def _catalogued_as(
    catalogue: Catalogue, orbits: Orbit, factor: Float[np.ndarray, "n 6 6"]
) -> Int[np.ndarray, "n"]:
    """For each orbit, its row in the catalogue, or -1."""
    state, found = np.asarray(orbits.state), np.full(len(factor), -1)
    listed = np.flatnonzero(np.isfinite(catalogue.state[:, 0]))
    if not (len(found) and len(listed)):
        return found
    tree = KDTree(_INTEGRALS(state=catalogue.state[listed]), balanced_tree=False)
    ranks, reach = np.arange(thresholds.ORBIT_NEIGHBOURS) + 1, thresholds.ELEMENT_REACH
    apart, near = tree.query(_INTEGRALS(state=state), ranks, distance_upper_bound=reach)
    which, rank = np.nonzero(np.isfinite(apart))
    if not len(which):
        return found
    row, own = listed[near[which, rank]], Orbit(state[which], orbits.epoch[which])
    odds = _odds(own, factor[which], catalogue[row])
    distinct = best_in_group(group_numbers(which, factorize(catalogue.name[row]).which), -odds)
    which, row, odds, total = which[distinct], row[distinct], odds[distinct], np.zeros(len(found))
    np.logaddexp.at(total, which, odds)
    sure = odds - total[which] > np.log(thresholds.IDENTIFIED)
    found[which[sure]] = row[sure]
    return found


def recognised(catalogue: Catalogue | None, orbits: FinalOrbits) -> dict[int, Designated]:
    """The catalogued objects among the orbits, by their places."""
    if catalogue is None:
        return {}
    rows = _catalogued_as(catalogue, orbits.orbit, orbits.factor).tolist()
    return {k: Designated.listed(catalogue, row) for k, row in enumerate(rows) if row >= 0}
