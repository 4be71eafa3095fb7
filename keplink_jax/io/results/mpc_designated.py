"""The Minor Planet Center's rules for a link that holds a designated object.

None of those for isolated tracklets apply to it. What the MPC already has of an object is known
only from a catalogue or its number; otherwise its tracklets in the input are taken to be all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.records import Records
from keplink_jax.io.observations.designations import mpc_names
from keplink_jax.io.results.mpc import APPARITION_DAYS
from keplink_jax.kernels.constants import NEAR_EARTH_AU
from keplink_jax.runtime.groups import factorize, runs

_ONE_NIGHT_DAYS = 0.75
_DISTANT_AU = 5.5  # of the perihelion


class Designated(NamedTuple):
    """An object that the MPC has."""

    name: str
    dates: np.ndarray  # MJD at which it is known to have been seen
    recovered: bool  # in a second apparition

    @classmethod
    def seen_at(cls, name: str, dates: np.ndarray) -> "Designated":
        twice = (np.diff(np.sort(dates)) > APPARITION_DAYS).any()
        return cls(name, dates, recovered=bool(twice or name.isdigit()))

    @classmethod
    def listed(cls, catalogue: Catalogue, row: int) -> "Designated":
        dates = catalogue.last_seen[row : row + 1]
        return cls(catalogue.name[row], dates, bool(catalogue.recovered[row]))


def broken_rule(objects: Sequence[Designated], new_dates: np.ndarray, q_au: float) -> str:
    """The rule that a link of these objects and of new tracklets fails, or nothing."""
    recovered = any(own.recovered for own in objects)
    if len(objects) > 1:
        is_refused = q_au > _DISTANT_AU and not recovered
        return "distant objects of one apparition cannot be joined" if is_refused else ""
    if not len(new_dates):
        return "nothing new for this designation"
    is_apart = np.abs(new_dates[:, None] - objects[0].dates).min() > APPARITION_DAYS
    one_night = np.ptp(new_dates) < _ONE_NIGHT_DAYS and q_au >= NEAR_EARTH_AU
    is_refused = one_night and is_apart and not recovered
    return "one night cannot give a second apparition" if is_refused else ""


def broken_rules_of_matches(
    first: Records, objects: Catalogue, q_au: np.ndarray, faults: np.ndarray
) -> np.ndarray:
    """For tracklets, by their `first` detections and own `faults`, each one of these objects."""
    unfit = {
        "the tracklet has a designation": first.mpc_name != "",
        "the detection is in no tracklet": first.unnamed,
        "the object has no designation": mpc_names(objects.name) == "",
    }
    rules = np.select(list(unfit.values()), list(unfit), faults).astype(object)
    new = np.flatnonzero(rules == "")
    which = factorize(objects.name[new]).which
    for run in runs(which[order := np.argsort(which, kind="stable")]):
        rows = new[order[run]]
        own = Designated.listed(objects, rows[0])
        rules[rows] = broken_rule([own], first.mjd_tt[rows], q_au[rows[0]])
    return rules
