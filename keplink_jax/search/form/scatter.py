"""Each station's errors before any linking, from how three detections scatter about a line."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri

from keplink_jax.astrometry.weights import ErrorTable, default_errors
from keplink_jax.data.detections import DetectionTable
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.fits.tracklet import fit_tracklet
from keplink_jax.runtime.groups import Ragged, factorize, group_numbers, rank_in_group, runs
from keplink_jax.search.form import thresholds
from keplink_jax.search.form.field import Field, field_of, neighbours_in, still_and_repeated

_TRIPLES_AT_ONCE = 1 << 13  # bounds the memory for their fits


def _chi2(detections: DetectionTable, rows: Int[np.ndarray, "n 3"]) -> Float[np.ndarray, "n"]:
    """About each triple's line, for errors of one arcsec. It has two degrees of freedom."""
    parts = [np.zeros(0)]
    for start in range(0, len(rows), _TRIPLES_AT_ONCE):
        some = rows[start : start + _TRIPLES_AT_ONCE]
        seen = detections.for_kernels(some)._replace(sigma=np.full((*some.shape, 2), ARCSEC))
        parts.append(np.asarray(fit_tracklet(np, seen, np.ones(len(some), int)).chi2.sum(axis=1)))
    return np.concatenate(parts)


def _triples(detections: DetectionTable, tracks: Ragged) -> Int[np.ndarray, "n 3"]:
    """The first, middle and last detection of each track that has three."""
    middle = tracks.first + tracks.length // 2
    rows = tracks.values[np.column_stack([tracks.first, middle, tracks.last])]
    return rows[(np.diff(detections.mjd_tt[rows], axis=1) > 0).all(axis=1)]


def _sample(detections: DetectionTable, rows: np.ndarray) -> np.ndarray:
    """Of these rows, SCATTER_SAMPLE or so of each station, in squares of a degree across the sky.

    Whole nights would not do: the scatter changes with the weather.
    """
    station = factorize(detections.station[rows]).which
    column, row = (np.floor(np.degrees(x[rows])) for x in (detections.ra, detections.dec))
    turn = (np.sqrt(2) * column + np.sqrt(3) * row) % 1  # far apart for neighbouring squares
    order, square = np.lexsort((turn, station)), group_numbers(station, column, row)
    early = order[rank_in_group(station[order]) < thresholds.SCATTER_SAMPLE]
    return rows[np.isin(square, square[early])]


def _in_line(detections: DetectionTable, night: Field) -> Int[np.ndarray, "n 3"]:
    """Each of the field between its nearest earlier and later neighbours, if about in line."""
    near = neighbours_in(night, thresholds.NEIGHBOURS, farthest=thresholds.WIDEST_TRIPLE)
    is_later, own = night.time[near.row] > night.time[:, None], np.arange(len(night))
    sides = [near.pairable & ~is_later, near.pairable & is_later]
    before, after = (near.row[own, side.argmax(axis=1)] for side in sides)
    between = sides[0].any(axis=1) & sides[1].any(axis=1)
    found = np.column_stack([before, own, after])[between]
    sigma = thresholds.SIGMA_MARGIN * night.sigma[between] / ARCSEC
    return found[_chi2(detections, night.row[found]) < thresholds.LINE_CHI2 * sigma**2]


def _chains(detections: DetectionTable, rows: np.ndarray) -> Iterator[Ragged]:
    """For each night, the detections that such triples join: rough tracks, in order of time."""
    if not len(rows):
        return
    field = field_of(detections, _sample(detections, rows))
    field.sigma = np.maximum(field.sigma, thresholds.GENEROUS_ARCSEC * ARCSEC)
    field = field[~np.logical_or(*still_and_repeated(field))]
    for night in (field[own] for own in runs(field.visit)):
        triples = _in_line(detections, night)
        edges = np.ones(triples.size), (triples.ravel(), triples[:, 1].repeat(3))
        _, chain = connected_components(coo_array(edges, (len(night), len(night))), directed=False)
        yield Ragged(night.row[np.argsort(chain, kind="stable")], np.bincount(chain))


def measure_scatter(detections: DetectionTable) -> ErrorTable:
    """Errors for the stations whose defaults do not suit their median scatter.

    The error that a tracklet shares does not show in it, and is scaled with the other.
    """
    wanted, named = detections.by_default[detections.first_row], detections.names != ""
    given = Ragged(np.arange(len(detections)), detections.size)[wanted & named]
    chains = _chains(detections, detections.first_row[wanted & ~named])
    rows = _triples(detections, Ragged.concatenate([given, *chains]))
    chi2, (codes, which) = _chi2(detections, rows), factorize(detections.station[rows[:, 0]])
    found = {}
    for k in np.flatnonzero(np.bincount(which) >= thresholds.FEWEST_SCATTERED):
        median = max(np.sqrt(np.median(chi2[which == k]) / chdtri(2, 0.5)), thresholds.LEAST_ARCSEC)
        default = default_errors(codes[k])
        least, most = np.array(thresholds.SEARCH_SIGMA_RATIOS) * median / default.independent
        if (scale := np.clip(1.0, least, most)) != 1:
            found[codes[k]] = np.round(scale * np.array(default), 3)
    return ErrorTable.from_dict(found)
