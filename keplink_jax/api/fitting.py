"""One orbit for each designation, with no first guess: the job of `keplink fit`."""

from collections.abc import Container, Sequence

import numpy as np
import pyarrow as pa
from jaxtyping import Shaped

from keplink_jax.api.observations import Observations
from keplink_jax.api.reading import as_table, require_tracklets
from keplink_jax.astrometry.solar_system import FIRST_MJD, LAST_MJD
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.observations.recognise import Input
from keplink_jax.orbits.determination.quality import judge
from keplink_jax.orbits.determination.table import fit_rows
from keplink_jax.runtime.bars import Bars, progress_bars
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.groups import factorize, runs

_OBJECTS_AT_ONCE = 100  # enough to fill the tiles, and few enough for progress to move


def object_names(observations: DetectionTable) -> Shaped[np.ndarray, "tracklets"]:
    """Each tracklet's designation, or else its name or key."""
    first = observations.records[observations.first_row]
    name = np.where(first.name != "", first.name, first.track_id)
    return np.where(first.designation != "", first.designation, name)


def _objects(tracklets: TrackletTable) -> dict[str, np.ndarray]:
    labels, which = factorize(object_names(tracklets.stated))
    owner = which[tracklets.source]
    order = np.argsort(owner, kind="stable")
    return dict(zip(labels, (order[rows] for rows in runs(owner[order])), strict=True))


def fit_objects(
    observations: DetectionTable,
    epoch: float | None,
    bars: Bars,
    only: Container[str] | None = None,
) -> list[pa.Table]:
    """The table of `fit`, in parts."""
    tracklets = TrackletTable(observations, () if epoch is None else (epoch,))
    objects = [own for own in _objects(tracklets).items() if only is None or own[0] in only]
    parts = []
    for start in range(0, len(objects), _OBJECTS_AT_ONCE):
        bars.update("fitting", start, len(objects))
        some = dict(objects[start : start + _OBJECTS_AT_ONCE])
        parts.append(fit_rows(tracklets, some, judge(tracklets, list(some.values())), epoch))
    bars.update("fitting", len(objects), len(objects))
    return parts


def fit(
    observations: Observations | Input | Sequence[Input],
    *,
    epoch: float | None = None,
    progress: bool = True,
) -> pa.Table:
    """The n-body orbit of each designation or name, with no first guess, and how sure it is.

    Args:
        observations: From `read_observations`, or anything that it reads.
        epoch: MJD in TT; by default each object's middle detection.
        progress: Show it on stderr.

    Returns:
        A row for each object, in au, days and degrees. Its `quality` is "good", "ambiguous" or
        "undetermined"; the last two come with a `reason` and with the range of orbits that fit.

    >>> from keplink_jax.paper import LAPLACE
    >>> seen = LAPLACE.observations()
    >>> table = {"mjd_tt": seen.mjd_tt, "ra_rad": seen.ra, "dec_rad": seen.dec}
    >>> table |= {"object": ["4628"] * 12, "station": seen.station}
    >>> (row,) = fit(table, epoch=seen.mjd_tt[0]).to_pylist()
    >>> print(row["quality"], f"{row['a_au']:.2f} {row['e']:.2f}")
    good 2.64 0.12
    """
    if epoch is not None and not FIRST_MJD < epoch < LAST_MJD:
        raise InputError(
            f"{Option.EPOCH} {epoch} is outside the ephemeris; it is an MJD, such as 60000"
        )
    named = require_tracklets(as_table(observations, told=progress))
    with progress_bars(progress) as bars:
        return pa.concat_tables(fit_objects(named, epoch, bars))
