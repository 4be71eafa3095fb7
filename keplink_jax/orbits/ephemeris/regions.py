"""The region of the sky in which an object may be, and the ellipse that stands for it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.sample_orbits import SampleOrbits
from keplink_jax.kernels.dynamics.planets import Perturbers, PrecisePlanets
from keplink_jax.kernels.dynamics.state import STATE_SIZE, Orbit
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.stages.index.draws import even_points
from keplink_jax.orbits.ephemeris.ellipses import (
    AXIS_SIGMAS,
    holding_covariance,
    linear_covariance,
    offsets_about,
)
from keplink_jax.orbits.precise.asteroids import precise_planets
from keplink_jax.orbits.ranging.draws import DRAWS
from keplink_jax.orbits.views import stacked, views_of
from keplink_jax.runtime.groups import ranges, runs
from keplink_jax.runtime.tables import on_every_device

_WIDEST_CARRIED = np.radians(1.0)  # a sigma beyond this takes draws instead
_LEAST_SURVIVING = 0.01  # of the weight: with less, the object is taken to have hit
_AXIS_ORBITS = 13  # orbits: its own, and both ends of each axis
_VIEWS_AT_ONCE = 500_000  # of 72 bytes each, and several times that while they are sorted


class Looks(NamedTuple):
    """Which object is looked at, when, and from where."""

    which: Int[np.ndarray, "n"]
    mjd_tt: Float[np.ndarray, "n"]
    observer: Float[np.ndarray, "n 3"]  # heliocentric ICRF, au


class Places(NamedTuple):
    """As in `Region`, for each look."""

    state: Float[np.ndarray, "n 6"]
    offset: Float[np.ndarray, "n 3"]
    covariance: Float[np.ndarray, "n 2 2"]


class Region(NamedTuple):
    """Of one object at some times. NaN where it has hit something."""

    rows: Int[np.ndarray, "times"]  # of the looks
    state: Float[np.ndarray, "times 6"]  # of the orbit at its centre
    offset: Float[np.ndarray, "times 3"]  # of that from the observer
    covariance: Float[np.ndarray, "times 2 2"]  # to the east and north, rad^2; NaN if unknown
    points: Float[np.ndarray, "times draws 2"]  # about the centre; none if a covariance serves
    samples: SampleOrbits | None  # their orbits

    def at(self, times: np.ndarray) -> "Region":
        rows, state, offset, covariance, points = (np.asarray(own)[times] for own in self[:-1])
        return Region(rows, state, offset, covariance, points, self.samples)


def _orbit_and_axes(
    catalogue: Catalogue, k: int
) -> tuple[Orbit, Float[np.ndarray, "axes columns"]]:
    """One-sigma offsets, the first along the weakest line: where the orbits bend most."""
    own, factor = catalogue[[k]].followed, catalogue.followed_factor(k)
    scale = np.repeat(length(catalogue.state[k].reshape(2, 3)), 3)[:, None]
    return own, np.asarray(np.linalg.svd(factor[:STATE_SIZE] / scale).Vh @ factor.T)


def axis_orbits(catalogue: Catalogue, k: int) -> Orbit:
    """An object's own; and if it has a covariance, those ahead on each axis, then those behind."""
    if catalogue.factor[k] is None:
        return catalogue[[k]].followed
    (state, epoch), axes = _orbit_and_axes(catalogue, k)
    states = np.vstack([state, state + AXIS_SIGMAS * axes, state - AXIS_SIGMAS * axes])
    return Orbit(states, np.repeat(epoch, len(states)))


def drawn_samples(catalogue: Catalogue, k: int, draws: int = DRAWS) -> SampleOrbits | None:
    """An object's own range of orbits, or else draws from its covariance, if it has one."""
    if catalogue.samples[k] is not None or catalogue.factor[k] is None:
        return catalogue.samples[k]
    (state, _), axes = _orbit_and_axes(catalogue, k)
    half = ndtri(even_points(draws // 2, len(axes)).astype(float)).T
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    states = np.asarray(state + np.vstack([half, -half]) @ axes)
    return SampleOrbits(states, np.full(draws, 1 / draws), catalogue.epoch[k])


def planets_for(catalogue: Catalogue, dates: np.ndarray) -> PrecisePlanets:
    """The table that takes these orbits to these dates."""
    epochs = [own.epoch for own in catalogue.samples if own is not None]
    dates = np.hstack([dates, catalogue.epoch, epochs])
    return on_every_device(precise_planets(np.nanmin(dates), np.nanmax(dates)))


class _Job(NamedTuple):
    object: int
    rows: np.ndarray
    samples: SampleOrbits | None  # None to propagate its covariance, if it has one

    def orbits(self, catalogue: Catalogue) -> Orbit:
        """The object's own first."""
        if self.samples:
            return stacked([catalogue[[self.object]].followed, self.samples.orbits])
        return axis_orbits(catalogue, self.object)

    def region(self, state: np.ndarray, offset: np.ndarray) -> Region:
        """Given the views of its orbits, each shaped (times, orbits, ...)."""
        time, centre = np.arange(len(self.rows)), np.zeros(len(self.rows), np.int64)
        if self.samples:  # the quoted orbit may have hit the Earth, though the object need not
            surviving = np.where(np.isnan(offset[:, 1:, 0]), 0.0, self.samples.weight)
            stand_in = np.isnan(offset[:, 0, 0]) & (surviving.sum(axis=1) >= _LEAST_SURVIVING)
            centre[stand_in] = 1 + surviving.argmax(axis=1)[stand_in]
        points = offsets_about(offset[time, centre], offset[:, 1:])
        if self.samples:
            covariance = holding_covariance(points, self.samples.weight)
        elif points.size:
            covariance, points = linear_covariance(points), points[:, :0]
        else:
            covariance = np.full((len(time), 2, 2), np.nan)
        covariance[np.isnan(offset[time, centre, 0])] = np.nan
        return Region(
            self.rows, state[time, centre], offset[time, centre], covariance, points, self.samples
        )


def _run(
    planets: Perturbers, catalogue: Catalogue, looks: Looks, jobs: Sequence[_Job]
) -> Iterator[Region]:
    own = [job.orbits(catalogue) for job in jobs]
    count, times = np.array([(len(a.epoch), len(b.rows)) for a, b in zip(own, jobs, strict=True)]).T
    first = np.cumsum(count) - count
    which = ranges(np.repeat(first, times), np.repeat(count, times))
    rows = np.repeat(np.concatenate([job.rows for job in jobs]), np.repeat(count, times))
    views = views_of(planets, stacked(own), which, looks.mjd_tt[rows], looks.observer[rows])
    states, offsets = (np.split(leaf, np.cumsum(count * times)) for leaf in views)
    for job, state, offset in zip(jobs, states, offsets, strict=False):
        yield job.region(state.reshape(len(job.rows), -1, 6), offset.reshape(len(job.rows), -1, 3))


def _in_batches(
    planets: Perturbers, catalogue: Catalogue, looks: Looks, jobs: Sequence[_Job]
) -> Iterator[tuple[_Job, Region]]:
    most = _VIEWS_AT_ONCE // DRAWS
    jobs = [
        job._replace(rows=job.rows[k : k + most])
        for job in jobs
        for k in range(0, len(job.rows), most)
    ]
    load = np.cumsum([len(job.rows) * (DRAWS if job.samples else _AXIS_ORBITS) for job in jobs])
    for batch in runs(load // _VIEWS_AT_ONCE):
        yield from zip(jobs[batch], _run(planets, catalogue, looks, jobs[batch]), strict=True)


def find_regions(
    planets: Perturbers, catalogue: Catalogue, looks: Looks, *, draws: bool = True
) -> Iterator[Region]:
    """For every look at an object that has an orbit, in no order.

    Without `draws`, a region that is too wide for a covariance is only roughly right.
    """
    which = looks.which
    order = np.flatnonzero(np.isfinite(catalogue.state[which, 0]))
    order = order[np.argsort(which[order], kind="stable")]
    objects = [(int(which[order[own.start]]), order[own]) for own in runs(which[order])]
    jobs, again = [_Job(k, rows, catalogue.samples[k]) for k, rows in objects], []
    for job, region in _in_batches(planets, catalogue, looks, jobs):
        narrow = np.trace(region.covariance, axis1=1, axis2=2) < _WIDEST_CARRIED**2
        if job.samples or catalogue.factor[job.object] is None or narrow.all() or not draws:
            yield region
            continue
        yield region.at(narrow)
        again.append(_Job(job.object, job.rows[~narrow], drawn_samples(catalogue, job.object)))
    yield from (region for _, region in _in_batches(planets, catalogue, looks, again))


def forecast_places(
    planets: Perturbers,
    catalogue: Catalogue,
    looks: Looks,
    report: Callable[[int], None] = lambda _: None,
    *,
    draws: bool = True,
) -> Places:
    """`report` hears how many looks are done."""
    places = Places._make(np.full((len(looks.which), *own), np.nan) for own in ((6,), (3,), (2, 2)))
    done = 0
    for region in find_regions(planets, catalogue, looks, draws=draws):
        for name, column in zip(Places._fields, places, strict=True):
            column[region.rows] = getattr(region, name)
        report(done := done + len(region.rows))
    return places
