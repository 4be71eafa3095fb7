"""Detections in no tracklet yet: how crowded their exposures are, and which stand still."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from keplink_jax.astrometry.brightness import visual_magnitudes
from keplink_jax.data.density import sky_density
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.grouping import SAME_PLACE, SAME_TIME
from keplink_jax.kernels.constants import ARCSEC, DAY_S
from keplink_jax.kernels.numerics.sphere import sky_basis
from keplink_jax.runtime.devices import worker_count
from keplink_jax.runtime.groups import factorize, group_numbers
from keplink_jax.runtime.rows import Rows
from keplink_jax.search.form.thresholds import LONGEST_PAIR_DAYS

# days. Times within an exposure differ with a shutter's travel, and go on for ever in a drift scan.
_LONGEST_EXPOSURE = 20 / DAY_S
# Two detections within so many sigmas of their difference, or so many rad, are at one place.
_STILL_SIGMAS, _STILL_RADIUS = 3.0, 1.0 * ARCSEC
_STILL_NEIGHBOURS = 8  # a source with more in one night makes a track that does not move
_DENSITY_NEIGHBOURS = 10  # for an error of a third


@dataclass
class Field(Rows):
    """Sorted by station, time and place, so that the order of the input leaves no trace."""

    row: Int[np.ndarray, "n"]  # of the table of detections
    visit: Int[np.ndarray, "n"]  # a number for each station and night
    exposure: Int[np.ndarray, "n"]
    time: Float[np.ndarray, "n"]  # MJD in TT
    sight: Float[np.ndarray, "n 3"]
    sigma: Float[np.ndarray, "n"]  # rad, the larger of its two
    magnitude: Float[np.ndarray, "n"]  # in V; NaN if unknown
    density: Float[np.ndarray, "n"]  # of its exposure's detections about it, per steradian


def field_of(detections: DetectionTable, rows: Int[np.ndarray, "n"]) -> Field:
    """Its densities are void until `with_densities`."""
    codes, station = factorize(detections.station[rows])
    station = codes.argsort().argsort()[station]
    columns = (detections.dec, detections.ra, detections.mjd_tt)
    order = np.lexsort((*(column[rows] for column in columns), station))
    rows, station = rows[order], station[order]
    time, night = detections.mjd_tt[rows], detections.night[detections.tracklet[rows]]
    visit = group_numbers(station, night)
    burst = np.cumsum(np.abs(np.diff(time, prepend=-np.inf)) > SAME_TIME)
    began = time[np.searchsorted(burst, burst)]
    return Field(
        row=rows,
        visit=visit,
        exposure=group_numbers(visit, burst, (time - began) // _LONGEST_EXPOSURE),
        time=time,
        sight=sky_basis(detections.ra[rows], detections.dec[rows]).sight,
        sigma=detections.sigma[rows].max(axis=1),
        magnitude=visual_magnitudes(
            detections.records.magnitude[rows], detections.records.band[rows]
        ),
        density=np.zeros(len(rows)),
    )


def with_densities(field: Field) -> Field:
    density = sky_density(field.sight, _DENSITY_NEIGHBOURS, within=field.exposure)
    return Field(**field.columns() | {"density": density})


class Neighbours(NamedTuple):
    """Of each detection, nearest first. A missing one is the detection itself, infinitely far."""

    row: Int[np.ndarray, "n k"]  # of the field
    apart: Float[np.ndarray, "n k"]  # rad
    wait: Float[np.ndarray, "n k"]  # days, either way
    pairable: Bool[np.ndarray, "n k"]  # of another exposure, and soon enough


def neighbours_in(night: Field, count: int, *, farthest: float) -> Neighbours:
    tree = KDTree(night.sight, balanced_tree=False)
    apart, row = tree.query(night.sight, count + 1, distance_upper_bound=farthest)
    row = np.where(np.isfinite(apart), row, np.arange(len(night))[:, None])
    wait = np.abs(night.time[row] - night.time[:, None])
    in_time = (wait < LONGEST_PAIR_DAYS) & (wait > 0)
    return Neighbours(row, apart, wait, in_time & (night.exposure[row] != night.exposure[:, None]))


def _close_pairs(field: Field) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each detection, a neighbour at about its place, and the angle between them."""
    radius = np.maximum(_STILL_SIGMAS * np.sqrt(2) * field.sigma, _STILL_RADIUS)
    apart, other = KDTree(field.sight).query(
        field.sight, _STILL_NEIGHBOURS, distance_upper_bound=radius.max(), workers=worker_count()
    )
    own, slot = np.nonzero(apart < radius[:, None])
    return own, other[own, slot], apart[own, slot]


def still_and_repeated(field: Field) -> tuple[Bool[np.ndarray, "n"], Bool[np.ndarray, "n"]]:
    """Those seen at the same place half a day later or earlier, and second copies of the others."""
    own, other, apart = _close_pairs(field)
    wait = np.abs(field.time[own] - field.time[other])
    still, repeated = np.zeros((2, len(field)), bool)
    still[own[wait > 0.5]] = True
    same_exposure = field.exposure[own] == field.exposure[other]
    repeated[own[same_exposure & (apart < SAME_PLACE) & (other < own)]] = True
    return still, repeated & ~still
