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
from keplink_jax.io.results.mpc_tracklets import cannot_be_sent, detection_faults, first_faults
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.groups import Ragged, factorize, group_numbers, runs


class Choice(NamedTuple):
    links: list[Link]
    refused: dict[str, str]  # the rule, by linkage
    shortened: int  # links that go without lone detections


def _without_lone_ones(
    r: Records, is_lone: Bool[np.ndarray, "n"], orbit: dict[str, float]
) -> tuple[Bool[np.ndarray, "n"], str]:
    """Which of a new object's detections stay, and the rule that they fail.

    Those go that cannot be sent. If both ends are then single detections, the shorter end goes too.
    """
    tracklet = factorize(r.track_id).which  # they are in order of time
    _, first, size = np.unique(tracklet, return_index=True, return_counts=True)
    kept = np.flatnonzero(~is_lone[first])
    if len(whole := kept[size[kept] > 1]) and (size[kept[[0, -1]]] == 1).all():
        kept = max(kept[kept <= whole[-1]], kept[kept >= whole[0]], key=len)
    stays, night = np.isin(tracklet, kept), place_observers(r[first], mpc_stations()).night
    tracklets = mpc.LinkTracklets(night, size, r.mjd_tt[first], r.mjd_tt[first + size - 1])
    columns = {name: np.array([own], float) for name, own in orbit.items()}
    return stays, mpc.broken_by_the_rest(Ragged.of([kept]), tracklets, columns)[0]


def _refuse_rivals(members: pa.Table) -> None:
    owners: dict[str, str] = {}
    for row in members.select(["linkage", "tracklet"]).to_pylist():
        if (rival := owners.setdefault(row["tracklet"], row["linkage"])) != row["linkage"]:
            shared = f"share the tracklet {row['tracklet']}"
            raise InputError(f"{rival} and {row['linkage']} {shared}; choose one")


def chosen_links(result: LinkResult, chosen: Bool[np.ndarray, "linkages"], name: str) -> Choice:
    """A choice overrules keplink's doubt of a candidate, but no rule of the MPC's."""
    table, owner = result.linkages, owners_of(result)
    if not len(rows := np.flatnonzero(chosen[owner])):
        return Choice([], {}, 0)
    rows = rows[np.argsort(owner[rows], kind="stable")]
    records, owner = records_of(result, name)[rows], owner[rows]
    stated, note = (table[column].to_numpy() for column in ("mpc_rule", "note"))
    rules, stays = np.where(stated == note, "", stated), np.ones(len(rows), bool)
    rejected = result.residuals["rejected"].to_numpy()[rows] == 1
    tracklet = group_numbers(owner, factorize(records.track_id).which)
    is_lone = cannot_be_sent(records.name, tracklet, rejected)
    has_lone = np.isin(np.arange(len(table)), owner[is_lone])
    if "designations" in table.column_names:
        has_lone &= table["designations"].to_numpy() == ""
    shortened = (rules == mpc.LONE_ENDS) | (has_lone & (rules == ""))
    for own in runs(owner):
        if shortened[k := owner[own.start]]:
            (orbit,) = table.select(mpc.ORBIT_COLUMNS).slice(k, 1).to_pylist()
            stays[own], rules[k] = _without_lone_ones(records[own], is_lone[own], orbit)
    # An earlier release did not check the tracklets.
    faults = detection_faults(records, formed=np.ones(len(records), bool), others=records[:0])
    rules = np.where(rules == "", first_faults(faults, owner, len(table)), rules)
    kept, failed = chosen & (rules == ""), chosen & (rules != "")
    _refuse_rivals(residuals := result.residuals.take(rows[stays & kept[owner]]))
    return Choice(
        links=links_of_linkages(table.filter(kept), residuals),
        refused=dict(zip(table["linkage"].to_numpy()[failed], rules[failed], strict=True)),
        shortened=int((kept & shortened).sum()),
    )
