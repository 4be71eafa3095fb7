"""An arc as ranging takes it: a few places on the sky, and a frame at its middle tracklet."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from keplink_jax.astrometry.solar_system import earth_velocity
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.fits.ranging import ObserverFrame
from keplink_jax.kernels.numerics.sphere import sky_angles, sky_basis
from keplink_jax.runtime.groups import Ragged, median_in_groups, runs, spread_evenly

PLACES = 16  # eight tracklets keep their rates, and most short arcs keep every detection


class Arc(NamedTuple):
    """Detections of one object, by tracklet and then by time."""

    rows: Int[np.ndarray, "detections"]  # of the observations
    tracklet: Int[np.ndarray, "detections"]

    @classmethod
    def of(cls, tracklets: TrackletTable, members: Sequence[int] | np.ndarray) -> "Arc":
        members = np.asarray(members)
        return cls(tracklets.rows_of(members), np.repeat(members, tracklets.size[members]))

    @property
    def anchor(self) -> int:
        return int(self.tracklet[len(self.rows) // 2])

    def without(self, unwanted: np.ndarray) -> "Arc":
        return Arc(self.rows[~unwanted], self.tracklet[~unwanted])

    def bins(self) -> list[np.ndarray]:
        """At most PLACES runs of its detections, each within a tracklet, by their places here."""
        own = [np.arange(run.start, run.stop) for run in runs(self.tracklet)]
        own = [own[k] for k in spread_evenly(len(own), PLACES)]
        size = np.array([len(part) for part in own])
        count = np.minimum(size, min(PLACES // len(own), 2))
        for _ in range(min(PLACES, size.sum()) - count.sum()):
            count[np.argmax(size / count)] += 1
        return [run for part, n in zip(own, count, strict=True) for run in np.array_split(part, n)]


class RangingArcs(NamedTuple):
    anchor: Int[np.ndarray, "arcs"]  # the tracklet that has the frame
    frame: ObserverFrame
    seen: Detections  # (arcs, PLACES)
    magnitude: Float[np.ndarray, "arcs"]  # in V; NaN where none is given

    @property
    def span(self) -> Float[np.ndarray, "arcs"]:
        """In days."""
        return np.asarray(np.ptp(self.seen.mjd_tt, axis=1))

    @property
    def freedom(self) -> Int[np.ndarray, "arcs"]:
        """Of chi-square, once the place and the rate on the sky are fitted."""
        return np.asarray(2 * self.seen.used.sum(axis=1) - 4)


def _normal_places(detections: DetectionTable, bins: Ragged) -> Detections:
    """Each bin's mean. The observer is averaged too, which keeps most of a path's curve in it."""
    seen = detections.for_kernels(bins.values)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.asarray((np.add.reduceat(values, bins.first).T / bins.length).T)

    sigma = np.asarray(seen.sigma)
    spread = np.sqrt(mean(sigma**2))
    ra, dec = sky_angles(mean(sky_basis(np.asarray(seen.ra), np.asarray(seen.dec)).sight))
    return Detections(
        mjd_tt=mean(np.asarray(seen.mjd_tt)),
        ra=ra,
        dec=dec,
        observer_position=mean(np.asarray(seen.observer_position)),
        sigma=spread / np.sqrt(bins.length)[:, None],
        used=np.ones(len(ra), bool),
        correlation=mean(seen.correlation * sigma.prod(axis=1)) / spread.prod(axis=1),
        shared_sigma=mean(np.asarray(seen.shared_sigma)),
        tracklet=detections.tracklet[bins.values[bins.first]],
    )


def gather_arcs(
    tracklets: TrackletTable, arcs: Sequence[Arc], *, thinned: bool = False
) -> RangingArcs:
    """`thinned` takes one detection of each bin: less precise, but true to any curve."""
    own_bins = [[arc.rows[run] for run in arc.bins()] for arc in arcs]
    bins = [rows[[len(rows) // 2]] if thinned else rows for own in own_bins for rows in own]
    count, slot = np.array([len(own) for own in own_bins])[:, None], np.arange(PLACES)
    place = np.cumsum(count)[:, None] - count + np.minimum(slot, count - 1)
    # The floor under a tracklet's shared error is for what differs between fields and stations. It
    # hardly does along a short arc, and would double the size of a precise one's region.
    shared_sigma = tracklets.timed.shared_sigma
    errors = replace(tracklets.floored, shared_sigma=shared_sigma)
    seen = jax.tree.map(lambda leaf: leaf[place], _normal_places(errors, Ragged.of(bins)))

    anchor = np.array([arc.anchor for arc in arcs])
    epoch = tracklets.epoch[anchor]
    origin = np.hstack([tracklets.observer[anchor], earth_velocity(epoch)])
    axes = np.stack(tracklets.axes(anchor), axis=1)
    frame = ObserverFrame(epoch, origin, axes)

    rows = Ragged.of([arc.rows for arc in arcs])
    known = np.isfinite(magnitude := tracklets.magnitude[rows.values])
    typical = median_in_groups(rows.owner[known], magnitude[known], len(arcs))
    return RangingArcs(anchor, frame, seen._replace(used=slot < count), typical)
