"""Building the sky indexes of `stages/sky.py`: by night for pairs, and by visit for forecasts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages.matches import VisitTable
from keplink_jax.kernels.stages.pair_choice import Nights, Rates
from keplink_jax.kernels.stages.sky import SkyGroups, SkyPoints
from keplink_jax.orbits.thresholds import WORST_RATE_SIGMA
from keplink_jax.runtime.groups import group_numbers, run_starts
from keplink_jax.runtime.tables import resident, table_capacity


class _TrackletGroups:
    """Tracklets by groups that are numbered from 0 without a gap."""

    def __init__(self, moving: Int[np.ndarray, "n"], group: Int[np.ndarray, "n"]) -> None:
        order = np.argsort(group, kind="stable")
        self.members, self.group = moving[order], group[order]
        self.begin = run_starts(self.group)
        self.end = np.append(self.begin[1:], len(order))

    @property
    def middle(self) -> Int[np.ndarray, "groups"]:
        return self.members[(self.begin + self.end - 1) // 2]

    def widest(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, self.begin)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(values, self.begin).T / (self.end - self.begin)).T

    def carried(self, tracklets: TrackletTable, moment: np.ndarray) -> Float[np.ndarray, "n 3"]:
        """Each one's place at its group's moment."""
        wait = moment[self.group] - tracklets.epoch[self.members]
        return tracklets.sight[self.members] + tracklets.rate[self.members] * wait[:, None]

    def indexed(self, place: Float[np.ndarray, "n 3"]) -> tuple[SkyPoints, SkyGroups]:
        axis = (self.mean(place**2) - self.mean(place) ** 2).argmax(axis=1)
        place = place.astype(np.float32)
        along = place[np.arange(len(place)), axis[self.group]]
        order = np.lexsort((along, self.group))
        points = SkyPoints(self.members[order], Vec.of(place[order]), along[order])
        return points, SkyGroups(self.begin, self.end, axis)


class NightIndex(NamedTuple):
    number: Int[np.ndarray, "nights"]  # as in `TrackletTable.night`, ascending
    points: SkyPoints  # this and the rest are on the device
    rates: Rates
    nights: Nights


class VisitIndex(NamedTuple):
    leader: Int[np.ndarray, "visits"]  # ascending, and so in order of time
    points: SkyPoints  # this and the next are on the device
    visits: VisitTable
    waits: Float[np.ndarray, "points"]  # days after its leader, unless it was carried there


def index_nights(tracklets: TrackletTable, moving: Int[np.ndarray, "n"]) -> NightIndex:
    """Of any part of the table, it has the same shapes on the device."""
    number, night = np.unique(tracklets.night[moving], return_inverse=True)
    nights = _TrackletGroups(moving, night)
    epoch = tracklets.epoch[nights.members]
    moment, span = nights.mean(epoch), nights.widest(epoch) + nights.widest(-epoch)
    points, groups = nights.indexed(nights.carried(tracklets, moment))
    rate, sigma = (
        x[points.tracklet].astype(np.float32) for x in (tracklets.rate, tracklets.rate_sigma)
    )
    rates, table = Rates(Vec.of(rate), sigma), Nights(groups, moment, span)
    points, rates = resident((points, rates), table_capacity(len(tracklets)))
    return NightIndex(number, points, rates, resident(table))


def index_visits(tracklets: TrackletTable, among: Int[np.ndarray, "n"]) -> VisitIndex:
    visit = group_numbers(tracklets.night[among], tracklets.station[among])
    visits = _TrackletGroups(among, _TrackletGroups(among, visit).middle.argsort().argsort()[visit])
    members, leader = visits.members, visits.middle
    place = visits.carried(tracklets, tracklets.epoch[leader])
    wait = np.abs(tracklets.epoch[leader[visits.group]] - tracklets.epoch[members])
    has_rate = tracklets.has_rate[members]
    rate_sigma = np.minimum(tracklets.rate_sigma[members], WORST_RATE_SIGMA) * has_rate
    points, groups = visits.indexed(place)
    table = VisitTable(
        groups=groups,
        leader=leader,
        extent=visits.widest(length(place - tracklets.sight[leader[visits.group]])),
        wait=visits.widest(wait),
        misplacement=visits.widest(tracklets.position_sigma[members] + wait * rate_sigma),
        uncarried=visits.widest(wait * ~has_rate),
    )
    waits = (tracklets.epoch[points.tracklet] - tracklets.epoch[leader[visits.group]]).astype("f4")
    waits[tracklets.has_rate[points.tracklet]] = 0
    return VisitIndex(leader, resident(points), resident(table), waits)
