"""N-body fits to all the detections of many groups of tracklets at once."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.forces import Forces
from keplink_jax.kernels.dynamics.state import POSITION, Orbit
from keplink_jax.kernels.fits.corrections import Controls, Correction
from keplink_jax.kernels.fits.splits import ChanceDensity, SplitOdds
from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.stages import n_body
from keplink_jax.kernels.stages.n_body import TILES, Corrected, Group, Rounds
from keplink_jax.kernels.status import Status
from keplink_jax.orbits.thresholds import MOST_REJECTED
from keplink_jax.runtime import devices
from keplink_jax.runtime.groups import Ragged, ranges
from keplink_jax.runtime.lists import ListStep, fetch, in_batches, send, size_of
from keplink_jax.runtime.steps import Step, fetched

Detail = TypeVar("Detail", "Residuals", SplitOdds)
# Detections are padded to this many slots, times a power of 4: each size is one more compilation.
FEWEST_SLOTS, _SLOT_RATIO = 32, 4
_TILE_SLOTS = 512  # over all lanes, which fits a processor's cache
PROPAGATED_AT_ONCE = TILES * _TILE_SLOTS // FEWEST_SLOTS  # orbits, at scale 1
_MOST_ROUNDS = 4
_LONGEST_STEPS_AU = 2.5  # beyond about here the integrator's steps grow no further
# A fixed loop has a step for so many days of the survey, in whole dozens. The main belt's are 60.
_DAYS_PER_STEP, _STEPS_ROUNDED = 40, 12
_CORRECT, _UNSEEN = Step(n_body.correct_groups, stays_open=True), Step(n_body.unseen_groups)
_BLANK, _ONCE = Step(n_body.blank_fits), ListStep(n_body.correct_once, sized_by="busy")
_STRAGGLERS = Step(n_body.correct_stragglers, stays_open=True)
_WEIGH = ListStep(n_body.weigh_fits, sized_by="groups")


class FitPlan(NamedTuple):
    """The defaults are the search's, which wants only a verdict. See `Controls` for the rest."""

    rounds: Sequence[int] = (3, 4, 5, 6)  # iterations, between which unfinished lanes are repacked
    most_rejected: float = MOST_REJECTED  # a fit that sheds more gets no further round
    tolerance: float = 1e-2
    leniency: float = 1.0
    prior_weight: float = 1.0


ONE_ITERATION = FitPlan(rounds=(1,), tolerance=np.inf)  # for an orbit that is at its best fit


class Residuals(NamedTuple):
    """For each detection."""

    sky: Float[AnyArray, "detections 2"]  # observed minus computed, rad
    state: Float[AnyArray, "detections 6"]


class GroupFits(NamedTuple, Generic[Detail]):
    state: Float[np.ndarray, "groups unknowns"]
    factor: Float[np.ndarray, "groups unknowns unknowns"]  # F, where its covariance is F F'
    chi2: Float[np.ndarray, "groups"]
    status: Int[np.ndarray, "groups"]
    rejected: Ragged  # for each detection
    detail: Detail  # each column has a row for each detection, like `rejected.values`

    @property
    def kept(self) -> Int[np.ndarray, "groups"]:
        return self.rejected.count(~self.rejected.values)

    @property
    def freedom(self) -> Int[np.ndarray, "groups"]:
        """Of the chi-square; 1 at least."""
        return np.maximum(2 * self.kept - self.state.shape[1], 1)


def _capacity(slots: int) -> int:
    """The lanes in a buffer. One of a single lane is compiled into code that is 50 times slower.

    Lanes are so few that a device's scale counts twice: here, and as for any list.
    """
    return devices.tile_scale() * max(2, TILES * _TILE_SLOTS // slots)


def _correct_in_calls(
    forces: Forces, how: Controls, rounds: Rounds, groups: Buffer[Group], most_steps: int
) -> Correction:
    """One iteration to a call, so that its loops are fixed. Only the busy fits go on."""
    (fits, busy), limited = _BLANK(groups=groups), replace(forces, most_steps=most_steps)
    ends_of_rounds = np.cumsum(rounds.iterations)
    for iteration in range(1, ends_of_rounds[-1] + 1):
        most_rejected = rounds.most_rejected if iteration in ends_of_rounds else 1.0
        fits, busy = _ONCE(
            forces=limited,
            how=how,
            groups=groups,
            fits=fits,
            busy=busy,
            most_rejected=most_rejected,
        )
        if not size_of(busy):
            break
    if Status.TOO_MANY_STEPS in fetched(fits.status):
        fits = _STRAGGLERS(forces=forces, how=how, rounds=rounds, groups=groups, fits=fits)
    return fits


def _correct(
    tracklets: TrackletTable, groups: Buffer[Group], plan: FitPlan, weigh: bool = False
) -> Buffer[Corrected]:
    """Splits are void, or None, unless they are weighed."""
    how = Controls(plan.tolerance, leniency=plan.leniency, prior_weight=plan.prior_weight)
    iterations = np.array([*plan.rounds, *[0] * (_MOST_ROUNDS - len(plan.rounds))])
    rounds = Rounds(iterations, most_rejected=plan.most_rejected, weigh=weigh)
    forces = Forces(tracklets.planets)
    if not devices.wants_fixed_loops() or groups.rows.outliers.shape[1] > FEWEST_SLOTS:
        return _CORRECT(forces=forces, how=how, rounds=rounds, groups=groups)
    needed = (tracklets.epoch[-1] - tracklets.epoch[0]) / _DAYS_PER_STEP
    most_steps = _STEPS_ROUNDED * (math.floor(needed / _STEPS_ROUNDED) + 1)
    fits = _correct_in_calls(forces, how, rounds, groups, most_steps)
    return (
        _WEIGH(groups=groups, fits=fits, weigh=True) if weigh else groups.of(Corrected(fits, None))
    )


class _Padded(NamedTuple):
    """Each group's detections. Padding repeats the last."""

    seen: Detections
    tracklet: Int[np.ndarray, "lanes slots"]  # its row in the table
    sighting: Int[np.ndarray, "lanes slots"]  # from 0 on in each lane


def _padded(
    tracklets: TrackletTable, errors: DetectionTable, groups: Ragged, slots: int
) -> _Padded:
    rows, slot = tracklets.detections_of(groups), np.arange(slots)
    flat = rows.first[:, None] + np.minimum(slot, rows.length[:, None] - 1)
    member = np.repeat(np.arange(len(groups.values)), tracklets.size[groups.values])[flat]
    merged, sighting = tracklets.merged(groups)[member], tracklets.sightings(groups)[member]
    seen = errors.for_kernels(rows.values[flat])
    seen = seen._replace(used=slot < rows.length[:, None], tracklet=merged - merged[:, :1])
    return _Padded(seen, groups.values[member], sighting - sighting[:, :1])


def _chance_of(tracklets: TrackletTable, members: Int[np.ndarray, "lanes slots"]) -> ChanceDensity:
    """A detection that was in no tracklet has the mean density of its group's."""
    moving, lone = (np.asarray(column)[members] for column in tracklets.chance)
    known = np.isfinite(moving)
    mean = moving.sum(axis=1, where=known) / np.maximum(known.sum(axis=1), 1)
    return ChanceDensity(np.where(known, moving, mean[:, None]), lone)


def fit_groups(
    tracklets: TrackletTable,
    groups: Ragged,
    guess: Orbit,
    plan: FitPlan,
    detail: type[Detail],
    *,
    errors: DetectionTable | None = None,
    rejected: Ragged | None = None,
    largest: int = 0,
) -> GroupFits[Detail]:
    """Each group's fit from its own guess. There must be some.

    Args:
        detail: What else to bring back. `SplitOdds` are void unless a fit has converged.
        errors: The table's detections with other errors than the usual, which have floors.
        rejected: Each group's outliers, which then stay as they are.
        largest: Groups beyond the fewest slots are padded to so many detections. That spares the
            compilations for the sizes between, which cost more than a few groups' padding.
    """
    plan, weigh = plan if rejected is None else plan._replace(leniency=0.0), detail is SplitOdds
    size, errors = groups.reduce(np.add, tracklets.size), errors or tracklets.floored
    _ = tracklets.chance if weigh else tracklets.stand_in  # before the workers all want them

    def fit(same: np.ndarray, slots: int, most: int, some: np.ndarray, scale: int) -> tuple:
        which = same[some]
        seen, members, sighting = _padded(tracklets, errors, groups[which], slots)
        chance = _chance_of(tracklets, members) if weigh else ChanceDensity(*[0.0 * members] * 2)
        outliers: Bool[np.ndarray, "lanes slots"] = np.zeros(members.shape, bool)
        if rejected is not None:
            outliers[seen.used] = rejected[which].values
        start = Orbit(guess.state[which], guess.epoch[which])
        given = Group(start, outliers, seen, sighting, chance)
        found = _correct(tracklets, send(given, scale * most), plan, weigh)
        fits, splits = found.rows
        more = splits if weigh else Residuals(fits.residuals, fits.path)
        wanted = (fits.unknowns, fits.factor, fits.chi2, fits.status), (fits.rejected, more)
        by_group, by_slot = fetch(found.of(wanted))
        # What `more` has once for a group is repeated for each of its detections.
        lane, _ = used = np.nonzero(seen.used)
        return which, by_group, jax.tree.map(lambda x: x[used if x.ndim > 1 else lane], by_slot)

    needed = np.where(size > FEWEST_SLOTS, np.maximum(size, largest), FEWEST_SLOTS)
    power = np.ceil(np.log2(needed / FEWEST_SLOTS) / np.log2(_SLOT_RATIO)).astype(int)
    # A tile waits for its slowest lane, so those of about as many steps go together.
    distance = np.minimum(length(guess.state[:, POSITION]), _LONGEST_STEPS_AU)
    order = np.argsort(np.nan_to_num(groups.span(tracklets.epoch) / distance**1.5), kind="stable")
    parts = []
    for own in np.unique(power).tolist():
        slots, same = FEWEST_SLOTS * _SLOT_RATIO**own, order[power[order] == own]
        most, tile = _capacity(slots), max(1, _TILE_SLOTS // slots)
        parts += in_batches(partial(fit, same, slots, most), len(same), most=most, least=tile)

    which, by_group, by_slot = jax.tree.map(lambda *own: np.concatenate(own), *parts)
    back = np.argsort(which)
    slot_back = ranges((np.cumsum(size[which]) - size[which])[back], size)
    outliers, more = jax.tree.map(lambda column: column[slot_back], by_slot)
    state, factor, chi2, status = (column[back] for column in by_group)
    return GroupFits(state, factor, chi2, status, Ragged(outliers, size), more)


def paths_on_device(
    tracklets: TrackletTable, orbits: Buffer[Orbit], times: Float[np.ndarray, "few"]
) -> Buffer[Correction]:
    """Each path begins with the states at these times, of which there are FEWEST_SLOTS at most.

    They are NaN for an orbit that cannot be integrated to them all.
    """
    unused = tracklets.floored.for_kernels(np.zeros(FEWEST_SLOTS, int))._replace(
        mjd_tt=np.resize(times, FEWEST_SLOTS),
        used=np.zeros(FEWEST_SLOTS, bool),
        tracklet=np.zeros(FEWEST_SLOTS, np.int32),
    )
    found = _correct(tracklets, _UNSEEN(orbits=orbits, unused=unused), ONE_ITERATION)
    return found.of(found.rows.fit)
