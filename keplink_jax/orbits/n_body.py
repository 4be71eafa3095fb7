"""N-body fits to all the detections of many groups of tracklets at once."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.astrometry.observations import Observations, detections_at
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.forces import Forces
from keplink_jax.kernels.dynamics.state import POSITION, Orbit
from keplink_jax.kernels.fits.corrections import Controls, Correction
from keplink_jax.kernels.fits.splits import ChanceDensity, SplitOdds
from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.numerics.lanes import row_of
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.stages.n_body import (
    TILES,
    Corrected,
    Group,
    Rounds,
    correct_groups,
    unseen_groups,
)
from keplink_jax.orbits.thresholds import MOST_REJECTED
from keplink_jax.runtime.groups import Ragged, ranges
from keplink_jax.runtime.lists import fetch, in_batches, row_for_row, send
from keplink_jax.runtime.steps import Step
from keplink_jax.tracking.table import TrackletTable

Detail = TypeVar("Detail", "Path", SplitOdds)
# Detections are padded to this many slots, times a power of 4: each size is one more compilation.
FEWEST_SLOTS, _SLOT_RATIO = 32, 4
_TILE_SLOTS = 512  # over all lanes, which fits a processor's cache
CARRIED_AT_ONCE = TILES * _TILE_SLOTS // FEWEST_SLOTS  # orbits, at scale 1
_MOST_ROUNDS = 4
_LONGEST_STEPS_AU = 2.5  # beyond about here the integrator's steps grow no further
_CORRECT, _UNSEEN = Step(correct_groups), Step(unseen_groups)


class FitPlan(NamedTuple):
    """The defaults are the search's, which wants only a verdict. See `Controls` for the rest."""

    rounds: Sequence[int] = (3, 4, 5, 6)  # iterations, between which unfinished lanes are repacked
    most_rejected: float = MOST_REJECTED  # a fit that sheds more gets no further round
    tolerance: float = 1e-2
    leniency: float = 1.0
    prior_weight: float = 1.0


ONE_ITERATION = FitPlan(
    rounds=(1,), tolerance=np.inf
)  # at an orbit that is at its best fit already
_CARRYING = FitPlan(rounds=(1,), tolerance=0.0, leniency=0.0, prior_weight=0.0)


class Fits(NamedTuple):
    """What comes back of a `Correction`."""

    state: Float[AnyArray, "lanes 6"]
    factor: Float[AnyArray, "lanes 6 6"]
    rejected: Bool[AnyArray, "lanes k"]
    chi2: Float[AnyArray, "lanes"]
    status: Int[AnyArray, "lanes"]


class Path(NamedTuple):
    residuals: Float[AnyArray, "lanes k 2"]
    states: Float[AnyArray, "lanes k 6"]


class FitBatch(NamedTuple, Generic[Detail]):
    which: Int[np.ndarray, "lanes"]  # of the groups
    seen: Detections  # in the order of the members; `tracklet` is the place among their sightings
    member: Int[np.ndarray, "lanes k"]  # each detection's, by its place in the group
    rows: Int[np.ndarray, "lanes k"]  # of the observations
    tracklet: Int[np.ndarray, "lanes k"]  # of the table
    fits: Fits
    detail: Detail


class Carried(NamedTuple):
    state: Float[np.ndarray, "n 6"]
    factor: Float[np.ndarray, "n 6 6"]  # F, where its covariance is F F'


class Anchored(Protocol):
    """A state at the epoch of a tracklet, its anchor."""

    @property
    def anchor(self) -> int: ...

    @property
    def state(self) -> Float[np.ndarray, "6"]: ...


def orbits_at_anchors(tracklets: TrackletTable, items: Sequence[Anchored]) -> Orbit:
    """As one batch, such as `fit_groups` takes for its guess."""
    return Orbit(
        state=np.array([item.state for item in items]),
        epoch=tracklets.epoch[[item.anchor for item in items]],
    )


def _lanes(slots: int) -> int:
    """In a tile."""
    return max(1, _TILE_SLOTS // slots)


def _capacity(slots: int) -> int:
    """The lanes in a list, which has fewer tiles where one lane alone is larger than a tile.

    A list of one lane is compiled into code that is fifty times slower.
    """
    return max(2, TILES * _TILE_SLOTS // slots)


def _correct(
    tracklets: TrackletTable, groups: Buffer[Group], plan: FitPlan, weigh: bool = False
) -> Buffer[Corrected]:
    how = Controls(plan.tolerance, leniency=plan.leniency, prior_weight=plan.prior_weight)
    iterations = np.array([*plan.rounds, *[0] * (_MOST_ROUNDS - len(plan.rounds))])
    rounds = Rounds(iterations, most_rejected=plan.most_rejected, weigh=weigh)
    return _CORRECT(forces=Forces(tracklets.planets), how=how, rounds=rounds, groups=groups)


class _Padded(NamedTuple):
    """Each is (lanes, slots), and padding repeats the last detection. See `FitBatch`."""

    seen: Detections
    member: np.ndarray
    rows: np.ndarray
    tracklet: np.ndarray


class _Groups:
    """Groups of tracklets, end to end."""

    def __init__(self, tracklets: TrackletTable, groups: Sequence[Sequence[int]]) -> None:
        self.tracklets, lists = tracklets, Ragged.of(groups)
        self.members, self.length, self.first = lists.values, lists.length, lists.first
        self.detections, self.span = (
            lists.reduce(np.add, tracklets.size),
            lists.span(tracklets.epoch),
        )

    def by_slots(self, guess: Orbit, largest: int) -> Iterator[tuple[int, np.ndarray]]:
        """Each number of slots, with the groups that need it. A tile waits for its slowest lane."""
        needed = np.where(self.detections > FEWEST_SLOTS, np.maximum(self.detections, largest), 1)
        octaves = np.log2(np.maximum(needed / FEWEST_SLOTS, 1))
        power = np.ceil(octaves / np.log2(_SLOT_RATIO)).astype(int)
        sizes = FEWEST_SLOTS * _SLOT_RATIO**power
        steps = self.span / np.minimum(length(guess.state[:, POSITION]), _LONGEST_STEPS_AU) ** 1.5
        for slots in np.unique(sizes).tolist():
            same = np.flatnonzero(sizes == slots)
            yield slots, same[np.argsort(np.nan_to_num(steps[same]), kind="stable")]

    def padded(self, observations: Observations, which: np.ndarray, slots: int) -> _Padded:
        lengths, totals = self.length[which], self.detections[which]
        members = self.members[ranges(self.first[which], lengths)]
        sizes, slot = self.tracklets.size[members], np.arange(slots)
        flat = (np.cumsum(totals) - totals)[:, None] + np.minimum(slot, totals[:, None] - 1)
        rows = self.tracklets.rows_of(members)[flat]
        tracklet = np.repeat(members, sizes)[flat]
        sighting = self.tracklets.sighting[tracklet]
        place = np.cumsum(np.diff(sighting, axis=1, prepend=sighting[:, :1]) != 0, axis=1)
        seen = detections_at(observations, rows)._replace(
            used=slot < totals[:, None], tracklet=place
        )
        return _Padded(seen, np.repeat(ranges(0 * lengths, lengths), sizes)[flat], rows, tracklet)


def _chance_of(tracklets: TrackletTable, members: Int[np.ndarray, "lanes slots"]) -> ChanceDensity:
    """A detection that was in no tracklet has the mean density of its group's."""
    moving, lone = (np.asarray(column)[members] for column in tracklets.chance)
    known = np.isfinite(moving)
    mean = moving.sum(axis=1, where=known) / np.maximum(known.sum(axis=1), 1)
    return ChanceDensity(np.where(known, moving, mean[:, None]), lone)


def fit_groups(
    tracklets: TrackletTable,
    groups: Sequence[Sequence[int]],
    guess: Orbit,
    plan: FitPlan,
    detail: type[Detail],
    *,
    observations: Observations | None = None,
    rejected: Sequence[np.ndarray] | None = None,
    largest: int = 0,
) -> Iterator[FitBatch[Detail]]:
    """Each group's fit from its own guess, in batches of one padded size.

    Args:
        detail: What else to bring back. `SplitOdds` are void unless a fit has converged.
        observations: Whose errors to use; by default those with floors.
        rejected: Each group's outliers, which then stay as they are.
        largest: Groups beyond the fewest slots get room for so many detections. That spares the
            compilations for the sizes between, which cost more than a few groups' padding.
    """
    errors = tracklets.observations if observations is None else observations
    plan, weigh = plan if rejected is None else plan._replace(leniency=0.0), detail is SplitOdds
    everyone = _Groups(tracklets, groups)
    if weigh:
        _ = tracklets.chance  # before the workers all want it

    def fit(same: np.ndarray, slots: int, some: np.ndarray, scale: int) -> FitBatch:
        which = same[some]
        seen, member, rows, owner = everyone.padded(errors, which, slots)
        chance = _chance_of(tracklets, owner) if weigh else ChanceDensity(0.0 * owner, 0.0 * owner)
        outliers = np.zeros((len(which), slots), bool)
        if rejected is not None:
            outliers[seen.used] = np.concatenate([rejected[k] for k in which])
        own = Orbit(guess.state[which], guess.epoch[which])
        sent = send(Group(own, outliers, seen, chance), scale * _capacity(slots))
        found = _correct(tracklets, sent, plan, weigh)
        whole, splits = found.rows
        fits = Fits(whole.unknowns, whole.factor, whole.rejected, whole.chi2, whole.status)
        more = splits if weigh else Path(whole.residuals, whole.path)
        return FitBatch(which, seen, member, rows, owner, *fetch(found.of((fits, more))))

    for slots, same in everyone.by_slots(guess, largest):
        most, least = _capacity(slots), _lanes(slots)
        yield from in_batches(partial(fit, same, slots), len(same), most=most, least=least)


def carry_on_device(
    tracklets: TrackletTable, orbits: Buffer[Orbit], times: Float[np.ndarray, "few"]
) -> Buffer[Correction]:
    """Its paths begin with the states at these times, of which there are FEWEST_SLOTS at most.

    They are NaN for an orbit that cannot be integrated to them all.
    """
    seen, *_ = _Groups(tracklets, [[0]]).padded(
        tracklets.observations, np.zeros(1, int), FEWEST_SLOTS
    )
    unused = row_of(seen, 0)._replace(
        mjd_tt=np.resize(times, FEWEST_SLOTS),
        used=np.zeros(FEWEST_SLOTS, bool),
        tracklet=np.zeros(FEWEST_SLOTS, np.int32),
    )
    found = _correct(tracklets, _UNSEEN(orbits=orbits, unused=unused), _CARRYING)
    return found.of(found.rows.fit)


def carry_orbits(
    tracklets: TrackletTable, orbit: Orbit, factor: Float[np.ndarray, "n 6 6"], epoch: float
) -> Carried:
    """To one epoch; NaN for an orbit that cannot be integrated to it."""

    def carry(which: np.ndarray, scale: int) -> Carried:
        own = send(jax.tree.map(lambda leaf: leaf[which], orbit), scale * CARRIED_AT_ONCE)
        found = carry_on_device(tracklets, own, np.array([epoch]))
        path, transition = fetch(found.of((found.rows.path, found.rows.transition)))
        return Carried(np.asarray(path[:, 0]), np.asarray(transition[:, 0] @ factor[which]))

    return row_for_row(carry, len(factor), most=CARRIED_AT_ONCE)
