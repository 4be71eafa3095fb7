"""A small survey, a night at a time, and what an archive of it holds."""

from collections import defaultdict

import numpy as np
import pyarrow as pa
from sky import START, belt_states, survey_of

import keplink_jax as kl

STATES = belt_states(4, np.random.default_rng(11))
DAYS = (0, 2, 5, 9, 12, 16)


def by_night(table):
    table = pa.table(table)
    day = np.floor(table["mjd_tt"].to_numpy() - START + 0.5).astype(int)
    return {own: table.filter(day == own) for own in np.unique(day).tolist()}


def nights_of(states=STATES, days=DAYS, exposures=3, **options):
    return by_night(survey_of(states, dict.fromkeys(days, exposures), **options))


def of_object(table, number, *, keep=True):
    keys = table["detection_id"].to_pylist()
    return table.filter([key.startswith(f"object{number}@") == keep for key in keys])


def add(archive, *tables, **options):
    return kl.add(archive, list(tables), progress=False, **options)


def holdings(archive):
    """The keys of each linkage's detections."""
    keys = defaultdict(set)
    for row in kl.read_result(archive).residuals.to_pylist():
        keys[row["linkage"]].add(row["detection_id"])
    return dict(keys)


def name_of(archive, number):
    (name,) = (
        name for name, keys in holdings(archive).items() if min(keys).startswith(f"object{number}@")
    )
    return name


def changes(result):
    return {row["linkage"]: row["change"] for row in result.changes.to_pylist()}


def news(result):
    return "\n".join(result.record["archive"]["news"])
