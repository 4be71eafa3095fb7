"""From identities to the tables that users read."""

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.observations import Observations, details_of, keyed_records
from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.io.results.mpc_designated import broken_rules_of_matches
from keplink_jax.io.results.mpc_tracklets import detection_faults, first_faults
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.known.identities import Identities


def _tracklet_faults(observations: Observations, asked: np.ndarray) -> np.ndarray:
    records, owner = keyed_records(observations), observations.tracklet
    rows, loose = asked[owner] & ~records.unnamed, details_of(observations).loose
    faults = detection_faults(records[rows], formed=loose[rows], others=records[~rows & ~loose])
    return first_faults(faults, owner[rows], len(asked))[asked]


def identity_table(observations: Observations, catalogue: Catalogue, found: Identities) -> pa.Table:
    """A detection that is in no tracklet goes by its key. Time and place are of the first."""
    details, named = details_of(observations), found.orbit >= 0
    first = details.records[details.first_row]
    tracklet, lone = observations.tracklets.copy(), observations.tracklets == ""
    tracklet[lone] = first[lone].keys()
    name, rule = np.full(len(found), "", object), np.full(len(found), "not identified", object)
    own = catalogue[found.orbit[named]]
    name[named] = own.name
    faults = _tracklet_faults(observations, named)
    rule[named] = broken_rules_of_matches(first[named], own, shape_of(own.state).q, faults)
    return make_table(
        {
            "tracklet": tracklet,
            "object": name,
            "separation_arcsec": np.round(found.separation / ARCSEC, 3),
            "chi2": np.round(found.chi2, 2),
            "status": found.status,
            "probability": np.round(found.probability, 6),
            "candidates": found.candidates,
            "expected_magnitude": np.round(found.magnitude, 2),
            "trkSub": first.name,
            "station": first.station,
            "mjd_utc": first.mjd_utc,
            "ra_deg": first.ra_deg,
            "dec_deg": first.dec_deg,
            "mpc_acceptable": rule == "",
            "mpc_rule": rule,
            "format_version": np.full(len(found), FORMAT_VERSION),
        }
    )
