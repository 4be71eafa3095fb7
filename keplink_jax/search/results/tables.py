"""From the judged linkages to the three tables that users read."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from keplink_jax.astrometry.brightness import absolute_magnitudes
from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.centres import SUN, centres_of
from keplink_jax.astrometry.records import Records
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.linkages import NOTE_TEXTS, JudgedLinkages, Note
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.observations.ades import note_columns, stated_columns
from keplink_jax.io.observations.designations import packed
from keplink_jax.io.results import mpc
from keplink_jax.io.results.members import EVIDENCE, members_of
from keplink_jax.io.results.mpc_designated import Designated, broken_rule
from keplink_jax.io.results.mpc_tracklets import (
    cannot_be_sent,
    detection_faults,
    first_faults,
    may_be_duplicates,
)
from keplink_jax.io.results.orbit_columns import ANGLE_SIGMAS, OBSERVER
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.known.orbits import recognised
from keplink_jax.orbits.description import describe_arcs, describe_orbits
from keplink_jax.orbits.final import FinalOrbits, final_orbits
from keplink_jax.runtime.groups import Ragged
from keplink_jax.search.results.tracklets import ResultTracklets, result_tracklets


class ResultTables(NamedTuple):
    linkages: pa.Table
    members: pa.Table
    residuals: pa.Table


class _DesignatedParts(NamedTuple):
    """Of a linkage."""

    objects: list[Designated]
    new_dates: np.ndarray  # of its other tracklets


class _Linked(NamedTuple):
    """The detections of all linkages, one after another."""

    rows: np.ndarray  # of the tracklets' observations
    records: Records  # under their tracklets' names in the result
    formed: np.ndarray  # its tracklet was not given
    owner: np.ndarray
    rejected: np.ndarray


def linkage_names(count: int, first: int = 0) -> np.ndarray:
    return np.array([f"L{k + 1:06d}" for k in range(first, first + count)], object)


def _linked(tracklets: TrackletTable, judged: JudgedLinkages, parts: ResultTracklets) -> _Linked:
    stated, rows = tracklets.stated, tracklets.rows_of(judged.members.values)
    records, names = stated.records[rows], np.repeat(parts.name, parts.size)
    records.track_id, records.name = names, np.where(stated.regroupable[rows], names, records.name)
    owner = np.repeat(parts.of_linkage.owner, parts.size)
    return _Linked(rows, records, stated.regroupable[rows], owner, judged.rejected.values)


def _tracklet_faults(linked: _Linked, given: DetectionTable, linkages: int) -> np.ndarray:
    """Raw detections that are in no linkage will never reach the MPC, and duplicate nothing."""
    names, linked_names = (pa.array(x, pa.string()) for x in (given.names, linked.records.track_id))
    is_linked = pc.is_in(names, linked_names).to_numpy(zero_copy_only=False)[given.tracklet]
    is_near = may_be_duplicates(given.records, of=linked.records)
    others = given.keyed_records()[is_near & ~is_linked & ~given.regroupable]
    faults = detection_faults(linked.records, formed=linked.formed, others=others)
    return first_faults(faults, linked.owner, linkages)


def _designated(
    tracklets: TrackletTable, members: Ragged, known: Mapping[int, Designated]
) -> dict[int, _DesignatedParts]:
    """By linkage, for those that hold a designated object or are a `known` one."""
    names = tracklets.stated.records.mpc_name[tracklets.first_row]
    known = {k: own for k, own in known.items() if packed(own.name)}
    holders, first, found = np.unique(members.owner[names[members.values] != ""]), members.first, {}
    for k in {*holders.tolist(), *known}:
        own = members.values[first[k] : first[k] + members.length[k]]
        name, dates = names[own], tracklets.epoch[own]
        objects = {one: Designated.seen_at(one, dates[name == one]) for one in name[name != ""]}
        objects |= {known[k].name: known[k]} if k in known else {}
        found[k] = _DesignatedParts(list(objects.values()), dates[name == ""])
    return found


def _rules_of_new_objects(
    parts: ResultTracklets, linked: _Linked, columns: dict[str, np.ndarray]
) -> np.ndarray:
    """A linkage must pass as it is, and without the tracklets that a submission leaves out."""
    broken = mpc.broken_rules(parts.of_linkage, parts.night, parts.size, columns)
    rows, dates = Ragged(linked.rejected, parts.size), linked.records.mjd_tt
    is_lone = cannot_be_sent(linked.records.name, rows.owner, linked.rejected)[rows.first]
    dated = mpc.LinkTracklets(parts.night, parts.size, dates[rows.first], dates[rows.last])
    rest = mpc.broken_by_the_rest(parts.of_linkage.where(~is_lone), dated, columns)
    return np.where((broken == "") & (parts.of_linkage.count(is_lone) > 0), rest, broken)


def _mpc_rules(
    tracklets: TrackletTable,
    members: Ragged,
    broken: np.ndarray,
    columns: dict[str, np.ndarray],
    designated: Mapping[int, _DesignatedParts],
    faults: np.ndarray,
) -> np.ndarray:
    """Why each linkage is not to be sent to the MPC, or nothing. Three nights alone are no bar."""
    given = tracklets.stated.records.ready_covariance[tracklets.first_row]
    ready_made = np.array([covariance is not None for covariance in given])
    doubt = np.where(columns["note"] == NOTE_TEXTS[Note.THREE_NIGHTS], "", columns["note"])
    doubt = np.where(faults == "", doubt, faults)
    doubt[members.reduce(np.logical_or, ready_made)] = "made from attributables, not observations"
    for k, (objects, new_dates) in designated.items():
        broken[k] = broken_rule(objects, new_dates, columns["q_au"][k])
    # An export can mend lone ends, so that rule must not hide a fault that it cannot.
    hides_fault = (broken == mpc.LONE_ENDS) & (faults != "")
    return np.where((broken == "") | hides_fault, doubt, broken)


def _linkage_columns(
    tracklets: TrackletTable,
    judged: JudgedLinkages,
    parts: ResultTracklets,
    linked: _Linked,
    orbits: FinalOrbits,
    known: Mapping[int, Designated],
    faults: np.ndarray,
) -> dict[str, np.ndarray]:
    notes, rejected = NOTE_TEXTS[judged.note], judged.rejected
    arcs = describe_arcs(tracklets, judged.members) | {"n_tracklets": parts.of_linkage.length}
    columns = {
        "linkage": linkage_names(len(orbits)),
        "status": np.where(notes == "", "confirmed", "candidate"),
        **arcs,
        "rms_arcsec": orbits.rms_arcsec,
        **describe_orbits(orbits.orbit, orbits.factor, angles=True),
        "n_rejected": rejected.count(rejected.values),
        "log_odds": judged.log_odds,
        "note": notes,
    }
    angle_sigmas = {name: columns.pop(name) for name in ANGLE_SIGMAS}
    designated = _designated(tracklets, judged.members, known)
    broken = _rules_of_new_objects(parts, linked, columns)
    rules = _mpc_rules(tracklets, judged.members, broken, columns, designated, faults)
    centre = centres_of(orbits.orbit, orbits.factor)
    rules[centre != SUN] = mpc.NO_ASTEROID
    designations, known_object = np.full((2, len(orbits)), "", object)
    for k, own in designated.items():
        designations[k] = mpc.BETWEEN_NAMES.join(one.name for one in own.objects)
    known_object[list(known)] = [own.name for own in known.values()]
    absolute = tracklets.magnitude[linked.rows] - orbits.dimming.values
    absolute[rejected.values] = np.nan
    part = np.repeat(np.arange(len(parts.size)), parts.size)
    # Later columns go last, so that the released ones keep their places.
    return columns | {
        "mpc_acceptable": rules == "",
        "mpc_rule": rules,
        "format_version": np.full(len(orbits), FORMAT_VERSION),
        "probability": np.round(judged.probability, 6),
        "h_mag": absolute_magnitudes(absolute, part, linked.owner, len(orbits)),
        "designations": designations,
        "known_object": known_object,
        **angle_sigmas,
        "centre": centre,
    }


def _residual_columns(
    tracklets: TrackletTable, linked: _Linked, orbits: FinalOrbits, h_mag: np.ndarray
) -> dict[str, np.ndarray]:
    stated, rows, records = tracklets.stated, linked.rows, linked.records
    east, north = orbits.residuals.values.T / ARCSEC
    east_sigma, north_sigma = orbits.sigma.values.T / ARCSEC
    return {
        "tracklet": records.track_id,
        "station": records.station,
        "mjd_utc": records.mjd_utc,
        "ra_deg": records.ra_deg,
        "dec_deg": records.dec_deg,
        "residual_ra_arcsec": east,
        "residual_dec_arcsec": north,
        "rejected": linked.rejected,
        "sigma_ra_arcsec": east_sigma,
        "sigma_dec_arcsec": north_sigma,
        "mjd_tt": stated.mjd_tt[rows],
        **dict(zip(OBSERVER, stated.observer_position[rows].T, strict=True)),
        # The rest is the input under its ADES names, for a later run or another fitter to take up.
        "trkSub": records.name,
        **stated_columns(records),
        "format_version": np.full(len(rows), FORMAT_VERSION),
        "detection_id": records.detection_id,
        "rmsTime": records.rms_time,
        "designation": records.mpc_name,
        **note_columns(records),
        "expected_magnitude": np.round(h_mag[linked.owner] + orbits.dimming.values, 2),
    }


def _evidence_columns(judged: JudgedLinkages, parts: ResultTracklets) -> dict[str, np.ndarray]:
    """For each detection, that of its tracklet. The last has no gap after it."""

    def by_detection(odds: Ragged) -> np.ndarray:
        least = Ragged(odds.values, parts.merged).fold(np.minimum)
        return np.repeat(np.where(np.isfinite(least), np.round(least, 2), np.nan), parts.size)

    return dict(
        zip(EVIDENCE, map(by_detection, (judged.member_odds, judged.gap_odds)), strict=True)
    )


def for_the_mpc(tracklets: TrackletTable, judged: JudgedLinkages) -> JudgedLinkages:
    """The confirmed ones that have the nights which it asks for, or extend a designated object."""
    if not len(confirmed := judged[judged.note == Note.CONFIRMED]):
        return confirmed
    is_designated = confirmed.members.reduce(np.maximum, tracklets.designation) >= 0
    return confirmed[mpc.has_the_nights(confirmed.members, tracklets.night) | is_designated]


def fit_final_orbits(tracklets: TrackletTable, judged: JudgedLinkages) -> FinalOrbits:
    return final_orbits(tracklets, judged, judged.rejected)


def result_tables(
    tracklets: TrackletTable,
    judged: JudgedLinkages,
    orbits: FinalOrbits,
    searched: TrackletTable,
    catalogue: Catalogue | None,
    given: DetectionTable,
) -> ResultTables:
    """Describe the linkages, their members and their residuals.

    Tracklets keep the names that they have among the `searched` ones. Those of the `given`
    detections may be near-duplicates of theirs.
    """
    parts = result_tracklets(tracklets, judged.members, searched)
    linked = _linked(tracklets, judged, parts)
    faults = _tracklet_faults(linked, given, len(orbits))
    known = recognised(catalogue, orbits)
    linkages = _linkage_columns(tracklets, judged, parts, linked, orbits, known, faults)
    columns = {"linkage": np.repeat(linkages["linkage"], linkages["n_observations"])}
    columns |= _residual_columns(tracklets, linked, orbits, linkages["h_mag"])
    residuals = make_table(columns | _evidence_columns(judged, parts))
    return ResultTables(make_table(linkages), members_of(residuals), residuals)
