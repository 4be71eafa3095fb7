"""From settled linkages and their orbits to the three tables that users read."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from keplink_jax.astrometry.brightness import absolute_magnitudes
from keplink_jax.astrometry.observations import Observations, details_of, keyed_records
from keplink_jax.astrometry.records import Records
from keplink_jax.io.observations.ades import note_columns, stated_columns
from keplink_jax.io.observations.designations import packed
from keplink_jax.io.results import mpc
from keplink_jax.io.results.link_result import OBSERVER
from keplink_jax.io.results.mpc_designated import Designated, broken_rule
from keplink_jax.io.results.mpc_tracklets import detection_faults, first_faults
from keplink_jax.io.results.orbit_columns import ANGLE_SIGMAS
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.orbits.description import describe_arcs, describe_orbits
from keplink_jax.orbits.final import FinalOrbits, final_orbits
from keplink_jax.runtime.groups import Ragged
from keplink_jax.search.conclusion import Conclusion
from keplink_jax.search.conflicts import THREE_NIGHTS
from keplink_jax.search.sightings import Sightings, sightings_of
from keplink_jax.tracking.table import TrackletTable


class ResultTables(NamedTuple):
    linkages: pa.Table
    members: pa.Table
    residuals: pa.Table


class _Holdings(NamedTuple):
    """Of a linkage."""

    objects: list[Designated]
    new_dates: np.ndarray  # of its other tracklets


class _Linked(NamedTuple):
    """The detections of all linkages, one after another."""

    rows: np.ndarray  # of the tracklets' observations
    records: Records  # under their tracklets' names in the result
    formed: np.ndarray  # its tracklet was not given
    owner: np.ndarray


def _linked(tracklets: TrackletTable, members: Ragged, sightings: Sightings) -> _Linked:
    details, rows = details_of(tracklets.stated), tracklets.rows_of(members.values)
    records, names = details.records[rows], np.repeat(sightings.name, sightings.size)
    records.track_id, records.name = names, np.where(details.loose[rows], names, records.name)
    owner = np.repeat(sightings.of_linkage.owner, sightings.size)
    return _Linked(rows, records, formed=details.loose[rows], owner=owner)


def _tracklet_faults(linked: _Linked, given: Observations, linkages: int) -> np.ndarray:
    """Raw detections that are in no linkage will never reach the MPC, and duplicate nothing."""
    is_linked = pc.is_in(
        pa.array(given.tracklets, pa.string()), pa.array(linked.records.track_id, pa.string())
    )
    apart = ~is_linked.to_numpy(zero_copy_only=False)[given.tracklet] & ~details_of(given).loose
    faults = detection_faults(
        linked.records, formed=linked.formed, others=keyed_records(given)[apart]
    )
    return first_faults(faults, linked.owner, linkages)


def _designated(
    tracklets: TrackletTable, members: Ragged, known: Mapping[int, Designated]
) -> dict[int, _Holdings]:
    """By linkage, for those that hold a designated object or are a `known` one."""
    names = details_of(tracklets.stated).records.mpc_name[tracklets.first_row]
    known = {k: own for k, own in known.items() if packed(own.name)}
    holders, first, found = np.unique(members.owner[names[members.values] != ""]), members.first, {}
    for k in {*holders.tolist(), *known}:
        own = members.values[first[k] : first[k] + members.length[k]]
        name, dates = names[own], tracklets.epoch[own]
        objects = {one: Designated.seen_at(one, dates[name == one]) for one in name[name != ""]}
        objects |= {known[k].name: known[k]} if k in known else {}
        found[k] = _Holdings(list(objects.values()), dates[name == ""])
    return found


def _mpc_rules(
    tracklets: TrackletTable,
    members: Ragged,
    sightings: Sightings,
    columns: dict[str, np.ndarray],
    designated: Mapping[int, _Holdings],
    faults: np.ndarray,
) -> np.ndarray:
    """Why each linkage is not to be sent to the MPC, or nothing. Three nights alone are no bar."""
    given = details_of(tracklets.stated).records.ready_covariance[tracklets.first_row]
    ready_made = np.array([covariance is not None for covariance in given])
    doubt = np.where(columns["note"] == THREE_NIGHTS, "", columns["note"])
    doubt = np.where(faults == "", doubt, faults)
    doubt[members.reduce(np.logical_or, ready_made)] = "made from attributables, not observations"
    broken = mpc.broken_rules(sightings.of_linkage, sightings.night, sightings.size, columns)
    for k, (objects, new_dates) in designated.items():
        broken[k] = broken_rule(objects, new_dates, columns["q_au"][k])
    # An export can mend lone ends, so that rule must not hide a fault that it cannot.
    hides_fault = (broken == mpc.LONE_ENDS) & (faults != "")
    return np.where((broken == "") | hides_fault, doubt, broken)


def _linkage_columns(
    conclusion: Conclusion,
    sightings: Sightings,
    linked: _Linked,
    orbits: FinalOrbits,
    known: Mapping[int, Designated],
    faults: np.ndarray,
) -> dict[str, np.ndarray]:
    tracklets, settled, probability = conclusion
    notes = np.array([item.note for item in settled], object)
    arcs = describe_arcs(tracklets, orbits.members) | {"n_tracklets": sightings.of_linkage.length}
    columns = {
        "linkage": np.array([f"L{k + 1:06d}" for k in range(len(orbits))], object),
        "status": np.where(notes == "", "confirmed", "candidate"),
        **arcs,
        "rms_arcsec": orbits.rms_arcsec,
        **describe_orbits(orbits.orbit, orbits.factor, angles=True),
        "n_rejected": arcs["n_observations"] - orbits.kept,
        "log_odds": np.array([item.log_odds for item in settled]),
        "note": notes,
    }
    angle_sigmas = {name: columns.pop(name) for name in ANGLE_SIGMAS}
    designated = _designated(tracklets, orbits.members, known)
    rules = _mpc_rules(tracklets, orbits.members, sightings, columns, designated, faults)
    designations, known_object = np.full((2, len(orbits)), "", object)
    for k, own in designated.items():
        designations[k] = mpc.BETWEEN_NAMES.join(one.name for one in own.objects)
    known_object[list(known)] = [own.name for own in known.values()]
    absolute = np.where(orbits.rejected, np.nan, tracklets.magnitude[linked.rows] - orbits.dimming)
    sighting = np.repeat(np.arange(len(sightings.size)), sightings.size)
    # Later columns go last, so that the released ones keep their places.
    return columns | {
        "mpc_acceptable": rules == "",
        "mpc_rule": rules,
        "format_version": np.full(len(orbits), FORMAT_VERSION),
        "probability": np.round(probability, 6),
        "h_mag": absolute_magnitudes(absolute, sighting, linked.owner, len(orbits)),
        "designations": designations,
        "known_object": known_object,
        **angle_sigmas,
    }


def _residual_columns(
    tracklets: TrackletTable, linked: _Linked, orbits: FinalOrbits, h_mag: np.ndarray
) -> dict[str, np.ndarray]:
    observations, rows, records = tracklets.stated, linked.rows, linked.records
    (east, north), (east_sigma, north_sigma) = orbits.residuals.T / ARCSEC, orbits.sigma.T / ARCSEC
    return {
        "tracklet": records.track_id,
        "station": records.station,
        "mjd_utc": records.mjd_utc,
        "ra_deg": records.ra_deg,
        "dec_deg": records.dec_deg,
        "residual_ra_arcsec": east,
        "residual_dec_arcsec": north,
        "rejected": orbits.rejected,
        "sigma_ra_arcsec": east_sigma,
        "sigma_dec_arcsec": north_sigma,
        "mjd_tt": observations.mjd_tt[rows],
        **dict(zip(OBSERVER, observations.observer_position[rows].T, strict=True)),
        # The rest is the input under its ADES names, for a later run or another fitter to take up.
        "trkSub": records.name,
        **stated_columns(records),
        "format_version": np.full(len(rows), FORMAT_VERSION),
        "detection_id": records.detection_id,
        "rmsTime": records.rms_time,
        "designation": records.mpc_name,
        **note_columns(records),
        "expected_magnitude": np.round(h_mag[linked.owner] + orbits.dimming, 2),
    }


def result_tables(
    conclusion: Conclusion,
    searched: Observations,
    recognise: Callable[[FinalOrbits], Mapping[int, Designated]],
    given: Observations,
) -> ResultTables:
    """Tracklets keep the names that they have among the `searched` ones.

    `recognise` gives the catalogued objects among the orbits, by their places. Tracklets
    of the `given` observations may be near-duplicates of theirs.
    """
    tracklets = conclusion.tracklets
    orbits = final_orbits(tracklets, [item.linkage for item in conclusion.settled])
    sightings = sightings_of(tracklets, orbits.members, searched)
    linked = _linked(tracklets, orbits.members, sightings)
    faults = _tracklet_faults(linked, given, len(orbits))
    linkages = _linkage_columns(conclusion, sightings, linked, orbits, recognise(orbits), faults)

    def owners(count: str) -> dict[str, np.ndarray]:
        return {"linkage": np.repeat(linkages["linkage"], linkages[count])}

    residuals = _residual_columns(tracklets, linked, orbits, linkages["h_mag"])
    return ResultTables(
        linkages=make_table(linkages),
        members=make_table(owners("n_tracklets") | {"tracklet": sightings.name}),
        residuals=make_table(owners("n_observations") | residuals),
    )
