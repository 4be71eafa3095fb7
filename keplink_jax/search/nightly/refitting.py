"""Fitting and judging an archive's linkages again, as the end of a search would."""

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.weights import ErrorTable, FaintErrors
from keplink_jax.data.density import log_density_among_tracklets
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.linkages import OrbitGuesses
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY, Orbit
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.orbits.views import views_of
from keplink_jax.runtime.groups import Ragged, best_in_group
from keplink_jax.search.decide.conflicts import resolve_conflicts
from keplink_jax.search.decide.probability import add_probabilities
from keplink_jax.search.decide.verdict import confirm
from keplink_jax.search.grow.lone_detections import refit_and_grow
from keplink_jax.search.results.tables import ResultTables, fit_final_orbits, result_tables
from keplink_jax.search.thresholds import CANDIDATE_NIGHTS

_STRAIGHT_DAYS = 0.5  # over which an orbit may be moved along a line


def _members_table(table: DetectionTable, errors: ErrorTable, faint: FaintErrors) -> TrackletTable:
    """As at the end of a search: given tracklets, and every other detection by itself."""
    table = table.with_errors(errors)
    lone = np.flatnonzero(table.regroupable & (table.original == np.arange(len(table))))
    whole = np.flatnonzero(~table.regroupable[table.first_row])
    given = Ragged(table.rows_of(whole), table.size[whole])
    groups = Ragged.concatenate([Ragged(lone, np.ones_like(lone)), given])
    split = table.regrouped(groups, table.names[table.tracklet[groups.values[groups.first]]])
    return TrackletTable(split.with_faint_errors(faint)).with_lone_chance()


def _as_members(members: TrackletTable, ids: Ragged) -> Ragged:
    """Without the detections that the table lacks."""
    own = members.stated.ids().view(np.int64)
    order = np.argsort(own, kind="stable")
    rows = order[np.searchsorted(own, ids.values, sorter=order) % len(own)]
    present = own[rows] == ids.values
    member = np.argsort(members.source)[members.stated.tracklet[rows]]
    return Ragged.sets(ids.owner[present], member[present], len(ids))


def _guesses(members: TrackletTable, groups: Ragged, orbits: Orbit) -> OrbitGuesses:
    """An orbit's epoch is that of a detection, unless that one has gone."""
    wait = np.abs(members.epoch[groups.values] - orbits.epoch[groups.owner])
    anchor = groups.values[nearest := best_in_group(groups.owner, wait)]
    state, epoch = np.array(orbits.state), np.array(orbits.epoch)
    far = np.flatnonzero(wait[nearest] > _STRAIGHT_DAYS)
    epoch[far] = members.epoch[anchor[far]]
    state[far] = views_of(None, orbits, far, epoch[far]).state
    return OrbitGuesses.from_epochs(members, groups, anchor, Orbit(state, epoch))


def _log_densities(members: TrackletTable, guesses: OrbitGuesses) -> Float[np.ndarray, "n"]:
    """Of tracklets that move like each: the other linkages have one on each of their nights."""
    offset = guesses.state[:, POSITION] - members.observer[guesses.anchor]
    velocity = guesses.state[:, VELOCITY] - members.observer_velocity[guesses.anchor]
    sight = offset / length(offset)[:, None]
    rate = (velocity - sight * dot(velocity, sight)[:, None]) / length(offset)[:, None]
    of_objects = log_density_among_tracklets(sight, rate, sight[:0], rate[:0])
    return np.asarray(of_objects + np.log(members.nights(guesses.members).mean()))


def fit_again(
    table: DetectionTable,
    *,
    held: Ragged,
    hoped: Ragged,
    orbits: Orbit,
    errors: tuple[ErrorTable, FaintErrors],
    catalogue: Catalogue | None,
) -> ResultTables | None:
    """Linkages of the ids that they `held` and those `hoped` for, grown within the table."""
    members = _members_table(table, *errors)
    held, hoped = (_as_members(members, own) for own in (held, hoped))
    if not (enough := members.nights(held) >= CANDIDATE_NIGHTS).any():
        return None
    guesses = _guesses(members, held[enough], Orbit(orbits.state[enough], orbits.epoch[enough]))
    density = _log_densities(members, guesses)[guesses.members.owner]
    members = members.with_densities(guesses.members.values, density)
    longer = guesses.with_members(guesses.members.union(hoped[enough]))
    if not len(linkages := refit_and_grow(members, longer, guesses)):
        return None
    judged = resolve_conflicts(members, linkages)
    judged = confirm(members, add_probabilities(members, judged, members))
    final = fit_final_orbits(members, judged)
    return result_tables(members, judged, final, members, catalogue, table)
