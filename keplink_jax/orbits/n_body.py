"""N-body fits to all the detections of many groups of tracklets at once."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.astrometry.observations import Observations, detections_at
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.state import POSITION, Orbit
from keplink_jax.kernels.fits.corrections import Controls, Correction, correct_tile
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.status import Status
from keplink_jax.orbits.thresholds import MOST_REJECTED
from keplink_jax.runtime.groups import ranges
from keplink_jax.runtime.tiles import Tiled
from keplink_jax.tracklets.table import TrackletTable

# Detections are padded to this many slots, times a power of 4: each size is one more compilation.
_FEWEST_SLOTS, _SLOT_RATIO = 32, 4
_TILE_SLOTS = 512  # over all lanes, which fits a processor's cache
_BATCH_SLOTS = 1 << 15  # over all lanes, which bounds the memory for their results
_LONGEST_STEPS_AU = 2.5  # beyond about here the integrator's steps grow no further


class FitPlan(NamedTuple):
    """The defaults are the search's, which wants only a verdict. See `Controls` for the rest."""

    rounds: Sequence[int] = (3, 4, 5, 6)  # iterations, between which unfinished lanes are repacked
    most_rejected: float = MOST_REJECTED  # a fit that sheds more gets no further round
    tolerance: float = 1e-2
    leniency: float = 1.0
    prior_weight: float = 1.0


class FitBatch(NamedTuple):
    which: Int[np.ndarray, "lanes"]  # of the groups
    seen: Detections  # in the order of the members; `tracklet` is the place among them
    fits: Correction


class Carried(NamedTuple):
    state: Float[np.ndarray, "orbits times 6"]
    factor: Float[np.ndarray, "orbits times 6 6"]  # F, where its covariance is F F'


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


@cache
def _corrector(slots: int) -> Tiled[Correction]:
    return Tiled(correct_tile, lanes=max(1, _TILE_SLOTS // slots), common=("planets", "how"))


def _padded_detections(
    tracklets: TrackletTable,
    observations: Observations,
    groups: Sequence[Sequence[int]],
    slots: int,
) -> Detections:
    members = np.concatenate(groups)
    sizes, lengths = tracklets.size[members], np.array([len(group) for group in groups])
    totals = np.add.reduceat(sizes, np.cumsum(lengths) - lengths)
    # Padding repeats each group's last detection.
    flat = (np.cumsum(totals) - totals)[:, None] + np.minimum(np.arange(slots), totals[:, None] - 1)
    return detections_at(observations, ranges(tracklets.first_row[members], sizes)[flat])._replace(
        used=np.arange(slots) < totals[:, None],
        tracklet=np.repeat(ranges(0 * lengths, lengths), sizes)[flat],
    )


def _batches(
    tracklets: TrackletTable, groups: Sequence[Sequence[int]], guess: Orbit
) -> Iterator[tuple[int, np.ndarray]]:
    """A number of slots, and groups that need it. A tile waits for its slowest lane, so by cost."""
    totals = np.array([tracklets.size[list(group)].sum() for group in groups])
    power = np.ceil(np.log2(np.maximum(totals / _FEWEST_SLOTS, 1)) / np.log2(_SLOT_RATIO))
    sizes = _FEWEST_SLOTS * _SLOT_RATIO ** power.astype(int)
    span = np.array([tracklets.epoch[max(group)] - tracklets.epoch[min(group)] for group in groups])
    steps = span / np.minimum(length(guess.state[:, POSITION]), _LONGEST_STEPS_AU) ** 1.5
    for slots in np.unique(sizes).tolist():
        same = np.flatnonzero(sizes == slots)
        same = same[np.argsort(np.nan_to_num(steps[same]), kind="stable")]
        for which in np.array_split(same, -(-len(same) * slots // max(slots, _BATCH_SLOTS))):
            yield slots, which


def _in_rounds(
    tracklets: TrackletTable,
    plan: FitPlan,
    *,
    guess: Orbit,
    outliers: Bool[np.ndarray, "lanes slots"],
    seen: Detections,
) -> Correction:
    corrector, allowed = _corrector(outliers.shape[1]), plan.most_rejected * seen.used.sum(axis=1)

    def correct(iterations: int, start: Orbit, rejected: np.ndarray, own: Detections) -> Correction:
        how = Controls(
            iterations=iterations,
            tolerance=plan.tolerance,
            leniency=plan.leniency,
            prior_weight=plan.prior_weight,
        )
        planets = tracklets.planets
        return corrector(planets=planets, how=how, guess=start, outliers=rejected, seen=own)

    first, *later = plan.rounds
    fits = correct(first, start=guess, rejected=outliers, own=seen)
    for iterations in later:
        busy = (fits.status == Status.NOT_CONVERGED) & (fits.rejected.sum(axis=1) <= allowed)
        if not busy.any():
            break
        standing = (Orbit(fits.state, guess.epoch), fits.rejected, seen)
        new = correct(iterations, *jax.tree.map(lambda leaf, lanes=busy: leaf[lanes], standing))
        for whole, part in zip(fits, new, strict=True):
            whole[busy] = part
    return fits


def fit_groups(
    tracklets: TrackletTable,
    groups: Sequence[Sequence[int]],
    guess: Orbit,
    plan: FitPlan,
    *,
    observations: Observations | None = None,
    rejected: Sequence[np.ndarray] | None = None,
) -> Iterator[FitBatch]:
    """Each group's fit from its own guess, in batches of one padded size.

    Args:
        observations: Whose errors to use; by default those with floors.
        rejected: Each group's outliers, which then stay as they are.
    """
    observations = tracklets.observations if observations is None else observations
    plan = plan if rejected is None else plan._replace(leniency=0.0)
    for slots, which in _batches(tracklets, groups, guess):
        seen = _padded_detections(
            tracklets, observations, groups=[groups[k] for k in which], slots=slots
        )
        outliers = np.zeros((len(which), slots), bool)
        if rejected is not None:
            outliers[seen.used] = np.concatenate([rejected[k] for k in which])
        own = Orbit(guess.state[which], guess.epoch[which])
        fits = _in_rounds(tracklets, plan, guess=own, outliers=outliers, seen=seen)
        yield FitBatch(which, seen, fits)


def carry_orbits(
    tracklets: TrackletTable,
    orbit: Orbit,
    factor: Float[np.ndarray, "orbits 6 6"],
    times: Float[np.ndarray, "times"],
) -> Carried:
    """Each orbit at each of the times; NaN for one that cannot be integrated to them all.

    The corrector works these out at any detection, so unused ones spare compiling another kernel.
    """
    blank = _padded_detections(tracklets, tracklets.observations, groups=[[0]], slots=_FEWEST_SLOTS)
    blank = blank._replace(used=np.zeros_like(blank.used))
    look_once = Controls(iterations=1, tolerance=0.0, leniency=0.0, prior_weight=0.0)
    states, factors = [], []
    for part in np.array_split(times, -(-len(times) // _FEWEST_SLOTS)):
        seen = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (len(factor), *leaf.shape[1:])),
            blank._replace(mjd_tt=np.resize(part, (1, _FEWEST_SLOTS))),
        )
        found = _corrector(_FEWEST_SLOTS)(
            planets=tracklets.planets, how=look_once, guess=orbit, outliers=seen.used, seen=seen
        )
        states.append(found.path[:, : len(part)])
        factors.append(found.transition[:, : len(part)] @ factor[:, None])
    return Carried(np.hstack(states), np.hstack(factors))
