"""Growing linkages until they hold all their object's tracklets."""

from collections import defaultdict

import numpy as np
from jaxtyping import Bool, Int

from keplink_jax.data.linkages import Linkages
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.stages.attribution import UncertainOrbit
from keplink_jax.orbits.forecasts import Forecaster, Matches
from keplink_jax.runtime.groups import Ragged, group_numbers, ranges, rank_in_group
from keplink_jax.search import thresholds
from keplink_jax.search.grow.fitting import fit_linkages
from keplink_jax.search.grow.pruning import prune

_ANY_NUMBER = 1 << 20  # of tracklets to add in one fit


def uncertain_orbits(linkages: Linkages) -> UncertainOrbit:
    return UncertainOrbit(linkages.anchor, linkages.state, linkages.factor)


def _not_redundant(groups: Ragged, predicted: Ragged) -> Bool[np.ndarray, "groups"]:
    """Skip a group whose tracklets an earlier one, itself not skipped, already predicts.

    Both would grow into the same linkage, and growing is the costly step.
    """
    kept = np.ones(len(groups), bool)
    shared = np.flatnonzero(predicted.overlapping())
    predicting: dict[int, list[set[int]]] = defaultdict(list)
    for k, group, own in zip(
        shared, groups[shared].lists(), predicted[shared].lists(), strict=True
    ):
        kept[k] = not any(wider.issuperset(group) for wider in predicting.get(group[0], ()))
        for member in (whole := set(own)) if kept[k] else ():
            predicting[member].append(whole)
    return kept


def _clashes(
    tracklets: TrackletTable, matches: Matches, owner: np.ndarray, other: np.ndarray
) -> tuple[Int[np.ndarray, "pairs"], Int[np.ndarray, "pairs"]]:
    """The places of each match and `other` tracklet of one linkage that overlap in time."""
    both = np.append(matches.tracklet, other)
    linkage = np.append(matches.orbit, owner)
    visit = group_numbers(linkage, tracklets.station[both], tracklets.night[both])
    own_visit, other_visit = np.split(visit, [len(matches)])
    order = np.argsort(other_visit)
    begin, end = (
        np.searchsorted(other_visit[order], own_visit, side) for side in ("left", "right")
    )
    match = np.repeat(np.arange(len(matches)), end - begin)
    place = order[ranges(begin, end - begin)]
    a, b = matches.tracklet[match], other[place]
    overlap = (tracklets.ends[a] >= tracklets.begins[b]) & (
        tracklets.begins[a] <= tracklets.ends[b]
    )
    return match[overlap], place[overlap]


def _forecast(forecaster: Forecaster, linkages: Linkages, which: np.ndarray) -> Matches:
    """The tracklets that these linkages could add, each linkage's best first."""
    members, found = linkages.members[which], forecaster.matches(uncertain_orbits(linkages[which]))
    found = found[found.odds >= thresholds.WORTH_A_FIT_ODDS]
    tracklets = forecaster.tracklets
    taken, held = _clashes(tracklets, found, members.owner, members.values)
    # Formed tracklets of the same exposures are rivals. Given ones may be repeats: a fit decides.
    one, other = found.tracklet[taken], members.values[held]
    taken = taken[(one == other) | tracklets.regroupable[one] | tracklets.regroupable[other]]
    found = found[np.setdiff1d(np.arange(len(found)), taken)]
    found = Matches(which[found.orbit], found.tracklet, found.odds)
    return found[np.lexsort((found.tracklet, -found.odds, found.orbit))]


def _next_members(tracklets: TrackletTable, matches: Matches, at_once: np.ndarray) -> Ragged:
    """For each linkage, its likeliest match and all that are nearly certain; `at_once` at most."""
    matches = matches[np.argsort(matches.orbit, kind="stable")]
    matches = matches[(rank_in_group(matches.orbit) == 0) | (matches.odds >= thresholds.SURE_ODDS)]
    worse, better = _clashes(tracklets, matches, matches.orbit, matches.tracklet)
    matches = matches[np.setdiff1d(np.arange(len(matches)), worse[better < worse])]
    matches = matches[rank_in_group(matches.orbit) < at_once[matches.orbit]]
    return Ragged.sets(matches.orbit, matches.tracklet, len(at_once))


def grow(forecaster: Forecaster, linkages: Linkages) -> Linkages:
    """A forecast proposes tracklets, and an n-body fit with them decides, until none is left.

    An object seen on many nights has many seeds. The longest grows while those that it predicts
    wait, and they are dropped once it holds their tracklets.
    """
    tracklets, count = forecaster.tracklets, len(linkages)
    kept = changed = np.arange(count)
    at_once = np.full(count, _ANY_NUMBER)  # halved when a fit cannot say which tracklet failed
    matches, refused = Matches.none(), Ragged.of([()] * count)
    while True:
        kept = kept[np.argsort(-linkages.members.length[kept], kind="stable")]
        kept = kept[_not_redundant(linkages.members[kept], linkages.members[kept])]
        if len(changed := changed[np.isin(changed, kept)]):
            unchanged = matches[~np.isin(matches.orbit, changed)]
            matches = Matches.concatenate([unchanged, _forecast(forecaster, linkages, changed)])
        size = linkages.members.length
        patience = thresholds.MOST_REFUSALS + size // thresholds.MEMBERS_PER_REFUSAL
        keys = matches.orbit * len(tracklets) + matches.tracklet
        is_refused = np.isin(keys, refused.owner * len(tracklets) + refused.values)
        matches = matches[~is_refused & (refused.length < patience)[matches.orbit]]
        new = _next_members(tracklets, matches, at_once)
        if not len(trying := kept[new.length[kept] > 0]):
            return linkages[kept]

        longer = linkages.members[trying].union(new[trying])
        first = _not_redundant(linkages.members[trying], longer)
        trying, longer, new = trying[first], longer[first], new[trying[first]]
        fits, good, outlying = fit_linkages(tracklets, linkages[trying].with_members(longer))
        weak = good[longer.owner] & (fits.member_odds.values <= thresholds.STRONG_ODDS)
        is_blamed = new.is_in(longer.where(weak).union(outlying))
        blamed = new.count(is_blamed)

        accepted = good & (blamed == 0)
        linkages, changed = linkages.replaced(trying[accepted], fits[accepted]), trying[accepted]
        at_once[changed] = np.minimum(2 * at_once[changed], _ANY_NUMBER)
        is_clear = ~accepted & ((new.length == 1) | ((blamed > 0) & (2 * blamed <= new.length)))
        refuse = is_clear[new.owner] & (is_blamed | (new.length == 1)[new.owner])
        refused = refused.union(Ragged.sets(trying[new.owner[refuse]], new.values[refuse], count))
        at_once[trying[~accepted & ~is_clear]] = new.length[~accepted & ~is_clear] // 2


def add_repeats(tracklets: TrackletTable, linkages: Linkages) -> Linkages:
    """Give each linkage its members' repeats, but for those that its orbit does not fit."""
    wanted, which = tracklets.with_repeats(linkages.members), np.arange(len(linkages))
    while (is_longer := wanted.length > linkages.members.length[which]).any():
        wanted, which = wanted[is_longer], which[is_longer]
        fits, good, outlying = fit_linkages(tracklets, linkages[which].with_members(wanted))
        linkages = linkages.replaced(which[good], fits[good])
        misfits = wanted.is_in(outlying) & ~wanted.is_in(linkages.members[which])
        again = wanted.count(misfits) > 0
        wanted, which = wanted.where(~misfits)[again], which[again]
    return linkages


def grow_and_prune(forecaster: Forecaster, linkages: Linkages) -> Linkages:
    tracklets = forecaster.tracklets
    return prune(tracklets, add_repeats(tracklets, grow(forecaster, linkages)))
