"""The last step of `fit`: orbits are fitted again, with every force and with radar."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from keplink_jax.astrometry.non_gravitational import AUTO, ForceModel
from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.astrometry.radar import Radar
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.observations.designations import is_comet
from keplink_jax.kernels.dynamics.planets import PrecisePlanets
from keplink_jax.kernels.dynamics.state import STATE_SIZE, Orbit
from keplink_jax.kernels.numerics.matrices import triangle_of
from keplink_jax.orbits import thresholds
from keplink_jax.orbits.determination.linearity import held_bound, widths
from keplink_jax.orbits.determination.residuals import sky_misses
from keplink_jax.orbits.determination.verdicts import (
    KEPT_BOUND,
    NOT_LINEAR,
    Quality,
    Verdict,
)
from keplink_jax.orbits.precise.echoes import at_centre_of_mass
from keplink_jax.orbits.precise.fitting import Beginning, FinalFit, final_fits
from keplink_jax.orbits.precise.thresholds import COMET_INVERSE_A, COMET_PERIHELION
from keplink_jax.orbits.ranging.arcs import Arc

_NO_CONVERGENCE = "the final fit, with every force and any radar, does not converge"


def _models(name: str, forces: str) -> list[ForceModel]:
    """What is fitted first, and then the richer ones. A comet has no use for those of sunlight."""
    first, models = ForceModel.GRAVITY if forces == AUTO else ForceModel(forces), list(ForceModel)
    richer = models[models.index(first) + 1 :]
    return [first, *(richer[-1:] if is_comet(name) else richer)]


def _has_coma(name: str, orbit: Orbit) -> bool:
    """A new comet has no such designation yet, but its orbit may tell."""
    shape = shape_of(np.asarray(orbit.state))
    return is_comet(name) or bool(shape.inverse_a < COMET_INVERSE_A and shape.q < COMET_PERIHELION)


def _start(verdict: Verdict, has_radar: bool) -> Verdict | None:
    """Radar can settle an orbit that is in doubt, and a force one that fits only some nights."""
    if verdict.quality == Quality.GOOD or (has_radar and verdict.orbit and not verdict.partial):
        return verdict
    return verdict.partial


def _verdict_after(before: Verdict, fit: FinalFit | None) -> Verdict:
    was_good = before.quality == Quality.GOOD
    if fit is None:
        failed = replace(before, quality=Quality.UNDETERMINED, reason=_NO_CONVERGENCE)
        return failed if was_good else before
    unknowns = held_bound(np.asarray(fit.orbit.state), fit.factor)
    state, factor = unknowns[:STATE_SIZE], triangle_of(fit.factor[:STATE_SIZE].T).T
    (width,) = widths(np.array([fit.distance]), state[None], factor[None])
    holds_enough = fit.kept.mean() >= 1 - thresholds.FIT_MOST_REJECTED
    if not was_good and not (holds_enough and width < thresholds.SURE_WIDTH):
        return replace(before, reason="; ".join(filter(None, (before.reason, fit.doubt))))
    doubt = fit.doubt or NOT_LINEAR * bool(width > thresholds.WIDEST_FINAL)
    if not holds_enough:
        doubt = doubt or f"it misses {(~fit.kept).sum()} of the {len(fit.kept)} observations"
    kept = fit.arc.without(~fit.kept)
    return Verdict(
        Arc(*(own[np.argsort(kept.tracklet, kind="stable")] for own in kept)),
        Quality.UNDETERMINED if doubt else Quality.GOOD,
        reason=doubt or KEPT_BOUND * (not np.array_equal(unknowns, fit.orbit.state)),
        orbit=Orbit(state, fit.orbit.epoch),
        factor=factor,
        final=fit._replace(orbit=fit.orbit._replace(state=unknowns)),
    )


def with_final_fits(
    tracklets: TrackletTable,
    planets: PrecisePlanets,
    objects: Mapping[str, np.ndarray],
    verdicts: Sequence[Verdict],
    radar: Sequence[Radar],
    forces: str,
) -> list[Verdict]:
    """`objects` are the tracklets under each name, and `forces` is as for `fit`."""
    radar, beginnings = list(radar), {}
    for k, (name, members) in enumerate(objects.items()):
        if not (start := _start(verdicts[k], "" in radar[k].fault)) or start.orbit is None:
            continue
        if not radar[k].from_centre.all():
            (h,) = sky_misses(tracklets, planets, [start], [start.kept]).h_mag
            radar[k] = at_centre_of_mass(radar[k], h)
        usable, models = radar[k][radar[k].fault == ""], _models(name, forces)
        beginnings[k] = Beginning(
            start.orbit,
            members,
            start.kept,
            usable,
            models,
            may_add=forces == AUTO,
            has_coma=_has_coma(name, start.orbit),
        )
    fits = dict(
        zip(beginnings, final_fits(tracklets, planets, [*beginnings.values()]), strict=True)
    )
    return [
        replace(_verdict_after(own, fits[k]) if k in fits else own, radar=radar[k])
        for k, own in enumerate(verdicts)
    ]
