"""The Minor Planet Center's rules for linking isolated tracklets.

The numbers here are the MPC's own; docs/submitting.md lists them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from keplink_jax.runtime.groups import Ragged

BETWEEN_NAMES = "; "  # in one cell, since a designation has a space in it
APPARITION_DAYS = 237  # between two nights, beyond which a new apparition begins
_ROUGH_ARCSEC = 0.25  # RMS, above which a poor orbit counts against a short arc
# An orbit is poor unless each of these columns is below its limit.
_GOOD_ORBIT = {
    "sigma_a_au": 0.05,
    "sigma_q_au": 0.05,
    "sigma_i_deg": 0.5,
    "sigma_e": 0.05,
    "e": 0.5,
}
ORBIT_COLUMNS = [*_GOOD_ORBIT, "rms_arcsec"]  # that the rules look at, beside the arc
LONE_ENDS = "starts and ends with a single detection"
NO_ASTEROID = "bound to a planet"
_WITHOUT_LONE = "without its lone detections, "  # before the rule that the rest then fails


class LinkTracklets(NamedTuple):
    """What the rules ask of each."""

    night: np.ndarray
    size: np.ndarray  # in detections
    begins: np.ndarray  # MJD
    ends: np.ndarray


def sole_designation(designations: str) -> str:
    """Of a linkage that is one known object; else nothing."""
    return "" if BETWEEN_NAMES in designations else designations


class _Apparitions(NamedTuple):
    nights: np.ndarray
    seasons: np.ndarray
    most: np.ndarray  # nights in one season
    second: np.ndarray  # in the next richest
    in_last_season: np.ndarray  # tracklets


def _apparitions(members: Ragged, night: np.ndarray) -> _Apparitions:
    owner, night = members.owner, night[members.values]
    gap = np.diff(night[np.lexsort((night, owner))].astype(float), prepend=0)
    gap[members.first] = np.inf
    begins = np.flatnonzero(gap > APPARITION_DAYS)
    owner, nights = owner[begins], np.add.reduceat((gap > 0).astype(int), begins)
    seasons = np.bincount(owner)
    last, ranked = np.cumsum(seasons) - 1, nights[np.lexsort((nights, owner))]
    return _Apparitions(
        nights=np.bincount(owner, nights),
        seasons=seasons,
        most=ranked[last],
        second=np.where(seasons > 1, ranked[last - 1], 0),
        in_last_season=np.diff(begins, append=len(gap))[last],
    )


def _too_few_nights(seen: _Apparitions) -> dict[str, np.ndarray]:
    _, seasons, most, second, _ = seen
    return {
        "2 apparitions need 3 nights in one and 2 in the other": (
            (seasons == 2) & ((most < 3) | (second < 2))
        ),
        "3 or 4 apparitions need 3 nights in one": np.isin(seasons, (3, 4)) & (most < 3),
        "5 or more apparitions need 3 nights in one or 2 in each of two": (
            (seasons > 4) & (most < 3) & (second < 2)
        ),
    }


def has_the_nights(members: Ragged, night: np.ndarray) -> np.ndarray:
    """Whether each linkage has enough in its apparitions, which takes no orbit to tell."""
    return np.asarray(~np.any(list(_too_few_nights(_apparitions(members, night)).values()), axis=0))


def broken_rules(
    members: Ragged, night: np.ndarray, detections: np.ndarray, orbit: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The first rule that each linkage fails, or "".

    Its members are rows of `night` and `detections`, in order of time. `orbit` holds the columns of
    the linkages.
    """
    nights, seasons, _, _, in_last_season = seen = _apparitions(members, night)
    ends = members.values[np.stack([members.first, members.first + members.length - 1])]
    arc = orbit["arc_days"]
    good = np.all([orbit[name] < limit for name, limit in _GOOD_ORBIT.items()], axis=0)
    doubtful = ~good & (orbit["rms_arcsec"] > _ROUGH_ARCSEC)
    rules = {
        "fewer than 3 nights": nights < 3,
        "arc shorter than 3 days": arc < 3,
        "3 nights over more than 15 days": (nights == 3) & (arc > 15),
        "the second of 2 apparitions has a single tracklet": (seasons == 2) & (in_last_season == 1),
        LONE_ENDS: (detections[ends] == 1).all(axis=0),
        **_too_few_nights(seen),
        "unbound orbit": orbit["e"] >= 1,
        "3 nights with rms over 0.25 arcsec and a poor orbit": (
            (nights == 3) & (arc < 15) & doubtful
        ),
        "arc under 10 days with rms over 0.25 arcsec and a poor orbit": (
            (nights > 3) & (arc < 10) & doubtful
        ),
    }
    return np.select(list(rules.values()), list(rules), "").astype(object)


def broken_by_the_rest(
    rest: Ragged, tracklets: LinkTracklets, orbit: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The same for linkages that have lost their lone detections, and may have nothing left."""
    rules, some = np.full(len(rest), "fewer than 3 nights", object), rest.length > 0
    if len(rest := rest[some]):
        arc = rest.reduce(np.maximum, tracklets.ends) - rest.reduce(np.minimum, tracklets.begins)
        columns = {name: orbit[name][some] for name in ORBIT_COLUMNS} | {"arc_days": arc}
        rules[some] = broken_rules(rest, tracklets.night, tracklets.size, columns)
    return np.where(np.isin(rules, ("", LONE_ENDS)), rules, _WITHOUT_LONE + rules)
