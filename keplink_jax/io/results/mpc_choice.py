"""The Minor Planet Center's links for the linkages that a person has chosen."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Bool

from keplink_jax.astrometry.observers import place_observers
from keplink_jax.astrometry.records import Records
from keplink_jax.astrometry.stations import mpc_stations
from keplink_jax.io.results import mpc
from keplink_jax.io.results.link_result import LinkResult, owners_of, records_of
from keplink_jax.io.results.mpc_files import Link, links_of_linkages
from keplink_jax.io.results.mpc_tracklets import detection_faults, first_faults
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.groups import Ragged, factorize, runs


class Choice(NamedTuple):
    links: list[Link]
    refused: dict[str, str]  # the rule, by linkage
    shortened: int  # links that go without the lone detections at one end


def _without_a_lone_end(r: Records, orbit: dict[str, float]) -> tuple[Bool[np.ndarray, "n"], str]:
    """Which of a linkage's detections stay if its shorter such end goes, and the rule then."""
    tracklet = factorize(r.track_id).which  # they are in order of time
    _, first, size = np.unique(tracklet, return_index=True, return_counts=True)
    if not len(whole := np.flatnonzero(size > 1)):
        return np.ones(len(r), bool), mpc.LONE_ENDS
    kept = max(np.arange(whole[-1] + 1), np.arange(whole[0], len(size)), key=len)
    stays, night = np.isin(tracklet, kept), place_observers(r[first], mpc_stations()).night
    columns = {name: np.array([own], float) for name, own in orbit.items()}
    columns["arc_days"] = np.ptp(r.mjd_tt[stays], keepdims=True)
    return stays, mpc.broken_rules(Ragged.of([kept]), night, size, columns)[0]


def _refuse_rivals(members: pa.Table) -> None:
    owners: dict[str, str] = {}
    for row in members.select(["linkage", "tracklet"]).to_pylist():
        if (rival := owners.setdefault(row["tracklet"], row["linkage"])) != row["linkage"]:
            shared = f"share the tracklet {row['tracklet']}"
            raise InputError(f"{rival} and {row['linkage']} {shared}; choose one")


def chosen_links(result: LinkResult, chosen: Bool[np.ndarray, "linkages"], name: str) -> Choice:
    """A choice overrules keplink's doubt of a candidate, but no rule of the MPC's."""
    table, owner = result.linkages, owners_of(result)
    rows = np.flatnonzero(chosen[owner])
    rows = rows[np.argsort(owner[rows], kind="stable")]
    records, owner = records_of(result, name)[rows], owner[rows]
    stated, note = (table[column].to_numpy() for column in ("mpc_rule", "note"))
    rules, stays = np.where(stated == note, "", stated), np.ones(len(rows), bool)
    for own in runs(owner):
        if rules[k := owner[own.start]] == mpc.LONE_ENDS:
            (orbit,) = table.select(mpc.ORBIT_COLUMNS).slice(k, 1).to_pylist()
            stays[own], rules[k] = _without_a_lone_end(records[own], orbit)
    # An earlier release did not check the tracklets.
    faults = detection_faults(records, formed=np.ones(len(records), bool), others=records[:0])
    rules = np.where(rules == "", first_faults(faults, owner, len(table)), rules)
    kept, failed = chosen & (rules == ""), chosen & (rules != "")
    _refuse_rivals(residuals := result.residuals.take(rows[stays & kept[owner]]))
    return Choice(
        links=links_of_linkages(table.filter(kept), residuals),
        refused=dict(zip(table["linkage"].to_numpy()[failed], rules[failed], strict=True)),
        shortened=int((kept & (stated == mpc.LONE_ENDS)).sum()),
    )
