"""One orbit per designation, with no first guess."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.ephemeris import FIRST_MJD, LAST_MJD
from keplink_jax.astrometry.observations import Observations
from keplink_jax.errors import InputError
from keplink_jax.io.tables import make_table
from keplink_jax.io.versions import FORMAT_VERSION
from keplink_jax.rows import factorize, runs
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.determination import PRIOR, determine
from keplink_jax.search.final_orbits import final_orbits
from keplink_jax.search.orbit_fits import carry_orbits
from keplink_jax.tabulation import arc_columns, describe_orbits, rms_arcsec, stacked

_OBJECTS_AT_ONCE = 200


def fit_designations(observations: Observations, epoch: float | None, report: Callable[[int, int], None]) -> pa.Table:
    """At `epoch` (MJD, TT), or else at each object's middle detection. `report` hears how many objects are done."""
    if epoch is not None and not FIRST_MJD < epoch < LAST_MJD:
        raise InputError(f"--epoch {epoch} is outside the ephemeris; it is an MJD, such as 60000")
    catalog = Catalog.of(observations, () if epoch is None else (epoch,))
    first = observations._records[observations._starts]
    label = np.where(first.designation != "", first.designation, np.where(first.name != "", first.name, first.track_id))
    names, owner = factorize(label)
    order = np.argsort(owner[catalog.source], kind="stable")
    objects = [order[rows] for rows in runs(owner[catalog.source][order])]
    outcomes = []
    for start in range(0, len(objects), _OBJECTS_AT_ONCE):
        report(start, len(objects))
        outcomes += determine(catalog, objects[start : start + _OBJECTS_AT_ONCE])
    report(len(objects), len(objects))

    reason = np.array([outcome if isinstance(outcome, str) else "" for outcome in outcomes], object)
    fitted = np.flatnonzero(reason == "")
    orbits = final_orbits(catalog, [outcomes[k] for k in fitted], PRIOR)
    epochs, state, factor = stacked(orbits, "epoch"), stacked(orbits, "state", 6), stacked(orbits, "factor", 6, 6)
    if epoch is not None and orbits:
        state, factor = (part[:, 0] for part in carry_orbits(catalog, epochs, state, factor, np.array([epoch])))
        epochs[:] = epoch
        reason[fitted[np.isnan(state[:, 0])]] = "the orbit hits the Sun or a planet before that epoch"
    arcs = arc_columns(catalog, objects)
    results = {
        "rms_arcsec": np.array([rms_arcsec(orbit) for orbit in orbits]),
        "n_rejected": arcs["n_observations"][fitted] - np.array([(~orbit.rejected).sum() for orbit in orbits]),
        **describe_orbits(epochs, state, factor),
    }
    columns = {"object": names, "converged": reason == "", **arcs}
    for name, values in results.items():
        columns[name] = np.full(len(objects), np.nan)
        columns[name][fitted] = values
    return make_table(columns | {"reason": reason, "format_version": np.full(len(objects), FORMAT_VERSION)})
