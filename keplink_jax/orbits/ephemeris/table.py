"""From named orbits and a list of viewpoints to the rows of `keplink ephemeris`."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry import solar_system
from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.circumstances import Viewpoints, circumstances, viewpoints_of
from keplink_jax.astrometry.stations import Station
from keplink_jax.astrometry.timescales import iso_dates, utc_and_tt
from keplink_jax.io.orbits.requests import Requests
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table
from keplink_jax.kernels.constants import ARCSEC, DAY_S, TWO_PI
from keplink_jax.kernels.dynamics.photometry import dimming
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.numerics.sphere import dot, length, sky_angles, sky_basis
from keplink_jax.orbits.ephemeris.ellipses import Ellipse
from keplink_jax.orbits.ephemeris.impacts import find_impacts
from keplink_jax.orbits.ephemeris.regions import (
    Looks,
    Region,
    find_regions,
    forecast_places,
    planets_for,
)
from keplink_jax.runtime.bars import Bars
from keplink_jax.runtime.groups import spread_evenly

IMPACT_DAYS = 30.0  # for an impact, beyond an object's last date
_CERTAIN = 0.99  # the probability of an impact from which no place is given after it
_ARCSEC_A_MINUTE = ARCSEC * 1440  # in rad/day


def seconds_text(mjd_utc: np.ndarray) -> np.ndarray:
    """ISO 8601, to the nearest second."""
    return iso_dates(mjd_utc + 0.5 / DAY_S, "s")


def _motion_columns(
    viewpoints: Viewpoints, state: np.ndarray, offset: np.ndarray
) -> dict[str, np.ndarray]:
    axes, distance = sky_basis(*sky_angles(offset)), length(offset)
    rate = (state[:, VELOCITY] - viewpoints.velocity) / distance[:, None] / _ARCSEC_A_MINUTE
    east, north = dot(rate, axes.east), dot(rate, axes.north)
    return {
        "ra_rate_arcsec_min": east,
        "dec_rate_arcsec_min": north,
        "rate_arcsec_min": np.hypot(east, north),
        "motion_angle_deg": np.degrees(np.arctan2(east, north) % TWO_PI),
        "distance_au": distance,
        "sun_distance_au": length(state[:, POSITION]),
    }


class Ephemeris:
    def __init__(
        self, catalogue: Catalogue, requests: Requests, stations: Mapping[str, Station]
    ) -> None:
        """Every object of the catalogue is among the requests."""
        self._catalogue, (self._which, self._records) = catalogue, requests
        self._viewpoints = viewpoints_of(self._records, stations)
        self._looks = Looks(self._which, self._viewpoints.mjd_tt, self._viewpoints.position)
        last = np.full(len(catalogue), np.nan)
        latest = np.fmax(self._viewpoints.mjd_tt, catalogue.epoch[self._which])
        np.fmax.at(last, self._which, latest)
        self._impact_until = np.minimum(last + IMPACT_DAYS, solar_system.LAST_MJD)
        self._planets = planets_for(catalogue, np.append(self._looks.mjd_tt, self._impact_until))

    def panels(self, most: int) -> Iterator[tuple[str, Region]]:
        """Rows spread evenly over the table, each with a title."""
        rows = np.flatnonzero(np.isfinite(self._catalogue.state[self._which, 0]))
        for row in spread_evenly(len(rows), most):
            own = rows[row : row + 1]
            look = Looks._make(column[own] for column in self._looks)
            regions = find_regions(self._planets, self._catalogue, look)
            region = next(region for region in regions if len(region.rows))
            (name,), (station,) = self._catalogue.name[self._which[own]], self._records.station[own]
            (time,) = seconds_text(self._records.mjd_utc[own])
            ra, dec = np.degrees(sky_angles(region.offset[0]))
            yield f"{name} from {station}, {time}Z\nabout RA {ra:.4f}°, Dec {dec:+.4f}°", region

    def table(self, bars: Bars) -> pa.Table:
        catalogue, which, viewpoints = self._catalogue, self._which, self._viewpoints
        count = len(which)
        bars.update("predicting", 0, count)
        state, offset, covariance = forecast_places(
            self._planets,
            catalogue,
            self._looks,
            lambda done: bars.update("predicting", done, count + 1),
        )
        impacts = find_impacts(self._planets, catalogue, self._impact_until)
        bars.update("predicting", count, count)

        chance, impact = impacts.probability[which], impacts.mjd_tt[which]
        is_over = (viewpoints.mjd_tt > impact) & ~(chance < _CERTAIN)
        state[is_over], offset[is_over], covariance[is_over] = np.nan, np.nan, np.nan
        note = np.select(
            [np.isnan(catalogue.state[which, 0]), is_over, np.isnan(offset[:, 0])],
            ["no orbit", "after its impact on the Earth", "its orbit hits the Sun or a planet"],
            "",
        )
        (ra, dec), ellipse = np.degrees(sky_angles(offset)), Ellipse.of(covariance)
        magnitude = catalogue.h[which] + dimming(state[:, POSITION], viewpoints.position)
        return make_table(
            {
                "object": np.where(
                    self._records.name == "", catalogue.name[which], self._records.name
                ),
                "mjd_utc": self._records.mjd_utc,
                "station": self._records.station,
                "ra_deg": ra,
                "dec_deg": dec,
                "sigma_major_arcsec": ellipse.major / ARCSEC,
                "sigma_minor_arcsec": ellipse.minor / ARCSEC,
                "position_angle_deg": np.degrees(ellipse.position_angle),
                **_motion_columns(viewpoints, state, offset),
                "magnitude": np.round(magnitude, 2),
                **circumstances(viewpoints, offset),
                "quality": catalogue.quality[which],
                "impact_probability": np.round(chance, 6),
                "impact_mjd_utc": utc_and_tt(impact, "tt").utc,
                "note": note,
                "format_version": np.full(count, FORMAT_VERSION),
            }
        )
