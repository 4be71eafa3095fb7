"""From an orbit under the search's forces to the final one.

Each iteration integrates all unfinished objects at once, with the derivatives by every force. All
choices are then made for each object from its linear equations, without integrating again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.astrometry.non_gravitational import ForceModel
from keplink_jax.astrometry.radar import Radar
from keplink_jax.astrometry.weights import era_floor
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.dynamics.non_gravitational import UNKNOWNS
from keplink_jax.kernels.dynamics.planets import PrecisePlanets
from keplink_jax.kernels.dynamics.state import POSITION, STATE_SIZE, Orbit
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.kernels.thresholds import SEASON_DAYS
from keplink_jax.orbits.precise import doubts, thresholds
from keplink_jax.orbits.precise.choices import Adjustment, adjusted, solved, with_forces_needed
from keplink_jax.orbits.precise.echoes import radar_residuals
from keplink_jax.orbits.precise.nights import Equations, Kept, NightMeans
from keplink_jax.orbits.precise.paths import paths_of, sky_rows
from keplink_jax.orbits.ranging.arcs import Arc
from keplink_jax.runtime.groups import Ragged, group_numbers, run_starts

_UNREACHED = 1e3  # rad or sigmas: stands for the residual of what lies beyond an impact


class Beginning(NamedTuple):
    """Of one object's final fit."""

    orbit: Orbit
    members: Int[np.ndarray, "tracklets"]  # all of the object's, ascending
    kept: Arc  # the detections that the orbit fits
    radar: Radar  # without faults
    models: Sequence[ForceModel]  # the first is fitted, and the data may call for the others
    may_add: bool  # one of those; else the orbit is then in doubt
    has_coma: bool


class FinalFit(NamedTuple):
    model: ForceModel
    orbit: Orbit  # its state holds all the unknowns
    factor: Float[np.ndarray, "unknowns unknowns"]  # F, where their covariance is F F'
    doubt: str  # what the residuals say against it
    distance: float  # au, from the observer of the middle detection
    arc: Arc  # all of the object's detections; the next three are for each
    kept: Bool[np.ndarray, "n"]
    sigma: Float[np.ndarray, "n 2"]  # rad
    night_sigma: Float[np.ndarray, "n"]
    radar_residuals: Float[np.ndarray, "echoes"]  # in their own units
    radar_kept: Bool[np.ndarray, "echoes"]


@dataclass
class _Iteration:
    """Where one object's fit stands."""

    begun: Beginning
    arc: Arc  # in the order of `equations`
    equations: Equations
    unknowns: Float[np.ndarray, "unknowns"]
    kept: dict[ForceModel, Kept]  # as each model that was chosen left it
    model: ForceModel

    @classmethod
    def of(cls, tracklets: TrackletTable, begun: Beginning) -> "_Iteration":
        members = begun.members
        visit = group_numbers(tracklets.night[members], tracklets.station[members])
        arc = Arc.of(tracklets, members := members[np.argsort(visit, kind="stable")])
        night = np.repeat(np.sort(visit), tracklets.size[members])
        seen, first = tracklets.timed, run_starts(night)
        sigma, correlation = seen.sigma[arc.rows], seen.correlation[arc.rows, None, None]
        leading = arc.tracklet[first]
        # An unbroken run of nights is cut too, or a survey of years would be a single season.
        begins = tracklets.epoch[leading]
        opens = np.diff(begins, prepend=-np.inf) > SEASON_DAYS
        run = np.cumsum(opens) - 1
        season = group_numbers(run, (begins - begins[opens][run]) // thresholds.LONGEST_SEASON_DAYS)
        shared = np.maximum.reduceat(seen.shared_sigma[arc.rows], first)
        plates = era_floor(seen.records.mode[arc.rows[first]], begins)
        least = thresholds.COMA_SEASON_SIGMA if begun.has_coma else thresholds.SEASON_SIGMA
        equations = Equations(
            optical=np.zeros(0),
            covariance=sigma[:, None] * sigma[..., None] * np.where(np.eye(2), 1.0, correlation),
            station=np.unique_inverse(tracklets.station[arc.tracklet]).inverse_indices,
            night=night,
            first=first,
            season=season,
            season_sigma=np.maximum(least, thresholds.OLD_CATALOGUE_SHARE * plates * ARCSEC),
            has_coma=begun.has_coma,
            shared_sigma=np.maximum(shared, thresholds.COMA_SIGMA * begun.has_coma),
            rate=dot(tracklets.axes(leading).across, tracklets.rate[leading, None]),
            radar=np.zeros(0),
        )
        fits = np.isin(arc.rows, begun.kept.rows)
        nights = equations.by_night(fits) > 0
        everything = np.append(nights, np.ones(len(begun.radar), bool))
        kept = Kept(fits | ~nights[night], everything, scale=np.ones(len(night)))
        unknowns = np.pad(begun.orbit.state, (0, UNKNOWNS - STATE_SIZE))
        return cls(begun, arc, equations, unknowns, {begun.models[0]: kept}, begun.models[0])

    def _take(self, optical: np.ndarray, radar: np.ndarray) -> None:
        """As equations in the forces' parameters themselves, and not in their changes."""
        for rows in (optical, radar):
            rows[..., -1] -= rows[..., STATE_SIZE:-1] @ self.unknowns[STATE_SIZE:]
            rows[~np.isfinite(rows).all(axis=-1)] = _UNREACHED * np.eye(UNKNOWNS + 1)[-1]
        self.equations = self.equations._replace(optical=optical, radar=radar)

    def _chosen(self, is_free: bool) -> tuple[Adjustment, Adjustment]:
        """What is fitted, and what the data call for."""
        equations, (plainest, *others) = self.equations, self.begun.models
        first = plainest if is_free else self.model
        nights = NightMeans(equations, self.kept[first])
        fitted = adjusted(equations, first, nights) if is_free else solved(first, nights)
        needed = with_forces_needed(equations, fitted, others if first == plainest else ())
        self.kept |= {own.model: own.nights.kept for own in (fitted, needed)}
        return needed if self.begun.may_add and is_free else fitted, needed

    def advance(
        self, optical: np.ndarray, radar: np.ndarray, distance: float, is_free: bool
    ) -> FinalFit | None:
        """One step. It gives the fit once that is small."""
        self._take(optical, radar)
        found, needed = self._chosen(is_free)
        step = found.fit.solution - np.where(np.arange(UNKNOWNS) < STATE_SIZE, 0.0, self.unknowns)
        free = found.fit.factor.any(axis=1)
        sigmas = np.linalg.solve(found.fit.factor[np.ix_(free, free)], step[free])
        is_settled = sigmas @ sigmas < thresholds.SETTLED_STEP and found.model == self.model
        step /= max(1.0, length(step[POSITION]) / (thresholds.LONGEST_STEP * distance))
        self.unknowns, self.model = np.where(free, self.unknowns + step, 0.0), found.model
        return self._finished(found, needed.model, distance) if is_settled else None

    def _finished(self, found: Adjustment, needed: ForceModel, distance: float) -> FinalFit:
        equations, kept, fit = self.equations, found.nights.kept, found.fit
        is_enough = needed == found.model
        return FinalFit(
            found.model,
            Orbit(self.unknowns, self.begun.orbit.epoch),
            found.nights.widened(fit),
            doubt=doubts.misfit(equations, found) if is_enough else doubts.missing_force(needed),
            distance=distance,
            arc=self.arc,
            kept=kept.detections & kept.nights[equations.night],
            sigma=np.sqrt(np.diagonal(found.nights.own_covariance, axis1=1, axis2=2)),
            night_sigma=np.hypot(equations.shared_sigma, fit.night_sigma)[equations.night],
            radar_residuals=fit.residuals(equations.radar) * self.begun.radar.sigma,
            radar_kept=kept.nights[len(equations.first) :],
        )


def _radar_rows(
    tracklets: TrackletTable, planets: PrecisePlanets, orbits: Orbit, radar: Sequence[Radar]
) -> list[np.ndarray]:
    """For each orbit, as `Equations` has them."""
    counts, rows = [len(own) for own in radar], np.zeros((0, UNKNOWNS + 1))
    if any(counts):
        which, whole = np.repeat(np.arange(len(radar)), counts), Radar.concatenate(radar)
        found = radar_residuals(planets, orbits, which, whole, tracklets.stated.stations)
        rows = np.column_stack([found.slopes, found.value]) / whole.sigma[:, None]
    return np.split(rows, np.cumsum(counts)[:-1])


def final_fits(
    tracklets: TrackletTable, planets: PrecisePlanets, beginnings: Sequence[Beginning]
) -> list[FinalFit | None]:
    """None for one that does not converge."""
    seen, fits = tracklets.timed, list[FinalFit | None]([None] * len(beginnings))
    busy = {k: _Iteration.of(tracklets, own) for k, own in enumerate(beginnings)}
    for iteration in range(thresholds.MOST_ITERATIONS):
        if not (going := list(busy.values())):
            break
        epochs = np.array([own.begun.orbit.epoch for own in going])
        orbits = Orbit(np.array([own.unknowns for own in going]), epochs)
        rows = Ragged.of([own.arc.rows for own in going])
        path = paths_of(planets, orbits, rows.owner, seen.mjd_tt[rows.values])
        optical = np.split(sky_rows(path, seen, rows.values), rows.first[1:])
        radar = _radar_rows(tracklets, planets, orbits, [own.begun.radar for own in going])
        anchors = [own.begun.kept.anchor for own in going]
        distance = length(orbits.state[:, POSITION] - tracklets.observer[anchors])
        is_free = iteration < thresholds.FREE_ITERATIONS
        for j, k in enumerate(list(busy)):
            try:
                fits[k] = busy[k].advance(optical[j], radar[j], distance[j], is_free)
                has_ended = fits[k] is not None or not np.isfinite(busy[k].unknowns).all()
            except np.linalg.LinAlgError:  # what is left fixes no orbit
                has_ended = True
            if has_ended:
                del busy[k]
    return fits
