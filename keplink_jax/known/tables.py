"""From identities to the tables that users read."""

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.data.detections import DetectionTable
from keplink_jax.io.results.mpc_designated import broken_rules_of_matches
from keplink_jax.io.results.mpc_tracklets import detection_faults, first_faults
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.known.identities import Identities


def _tracklet_faults(detections: DetectionTable, asked: np.ndarray) -> np.ndarray:
    records, owner = detections.keyed_records(), detections.tracklet
    rows, formed = asked[owner] & ~records.unnamed, detections.regroupable
    faults = detection_faults(records[rows], formed=formed[rows], others=records[~rows & ~formed])
    return first_faults(faults, owner[rows], len(asked))[asked]


def identity_table(detections: DetectionTable, catalogue: Catalogue, found: Identities) -> pa.Table:
    """A detection that is in no tracklet goes by its key. Time and place are of the first."""
    named = found.orbit >= 0
    first = detections.records[detections.first_row]
    tracklet, lone = detections.names.copy(), detections.names == ""
    tracklet[lone] = first[lone].keys()
    name, rule = np.full(len(found), "", object), np.full(len(found), "not identified", object)
    own = catalogue[found.orbit[named]]
    name[named] = own.name
    faults = _tracklet_faults(detections, named)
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
