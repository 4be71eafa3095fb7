"""One orbit for each designation, with no first guess: the job of `keplink fit`."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.observations import Observations, details_of
from keplink_jax.astrometry.solar_system import FIRST_MJD, LAST_MJD
from keplink_jax.errors import InputError, Option
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.orbits.description import describe_arcs, describe_orbits
from keplink_jax.orbits.determination import determine
from keplink_jax.orbits.final import final_orbits
from keplink_jax.orbits.n_body import carry_orbits
from keplink_jax.orbits.thresholds import FIT_PRIOR_WEIGHT
from keplink_jax.runtime.groups import Ragged, factorize, runs
from keplink_jax.tracking.table import TrackletTable

_OBJECTS_AT_ONCE = 200  # enough to fill the tiles, and few enough for progress to move


def _objects(tracklets: TrackletTable) -> dict[str, np.ndarray]:
    """The tracklets under each designation, or else under each name or key."""
    details = details_of(tracklets.stated)
    first = details.records[details.first_row]
    name = np.where(first.name != "", first.name, first.track_id)
    labels, which = factorize(np.where(first.designation != "", first.designation, name))
    owner = which[tracklets.source]
    order = np.argsort(owner, kind="stable")
    return dict(zip(labels, (order[rows] for rows in runs(owner[order])), strict=True))


def fit_designations(
    observations: Observations, epoch: float | None, report: Callable[[int, int], None]
) -> pa.Table:
    """At `epoch` (MJD in TT), or else at each object's middle detection.

    `report` hears how many objects are done, and of how many.
    """
    if epoch is not None and not FIRST_MJD < epoch < LAST_MJD:
        raise InputError(
            f"{Option.EPOCH} {epoch} is outside the ephemeris; it is an MJD, such as 60000"
        )
    tracklets = TrackletTable(observations, () if epoch is None else (epoch,))
    named = _objects(tracklets)
    objects, outcomes = list(named.values()), []
    for start in range(0, len(objects), _OBJECTS_AT_ONCE):
        report(start, len(objects))
        outcomes += determine(tracklets, objects[start : start + _OBJECTS_AT_ONCE])
    report(len(objects), len(objects))

    reason = np.array([outcome if isinstance(outcome, str) else "" for outcome in outcomes], object)
    fitted = np.flatnonzero(reason == "")
    attempts = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    orbits = final_orbits(tracklets, attempts, FIT_PRIOR_WEIGHT)
    orbit, factor = orbits.orbit, orbits.factor
    if epoch is not None and orbits:
        state, factor = carry_orbits(tracklets, orbit, factor, epoch)
        orbit = Orbit(state, np.full(len(state), epoch))
        lost = fitted[np.isnan(state).any(axis=1)]
        reason[lost] = "the orbit hits the Sun or a planet before that epoch"

    arcs = describe_arcs(tracklets, Ragged.of(objects))
    of_the_fitted = {
        "rms_arcsec": orbits.rms_arcsec,
        "n_rejected": arcs["n_observations"][fitted] - orbits.kept,
        **describe_orbits(orbit, factor),
    }
    columns = {"object": np.array(list(named), object), "converged": reason == "", **arcs}
    for name, values in of_the_fitted.items():
        columns[name] = np.full(len(objects), np.nan)
        columns[name][fitted] = values
    versions = np.full(len(objects), FORMAT_VERSION)
    return make_table(columns | {"reason": reason, "format_version": versions})
